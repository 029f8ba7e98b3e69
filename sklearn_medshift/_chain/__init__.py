"""The engine for any graph of blocks: visits, several exposures, windows and paths.

It estimates a mean by a chain of regressions, from the outcome back to the covariates. Start with
`engine.py`. A mean becomes a graph and its steps in `graph.py`, and `stages.py` lays those out in
the rows. `estimation.py` fits and weighs them, by `models.py` and `riesz.py`, and `record.py` writes
down what was found.
"""
