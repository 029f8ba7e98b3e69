"""What both engines use: folds, the choice of learners, conditional laws, censoring and gaps.

Start with `engine.py`, which says what an engine is asked, and `record.py`, which is its answer.
The docstrings use the paper's letters: W for the covariates, A for the exposure, L for the
intermediate confounders, Z for the mediators and Y for the outcome.
"""
