"""The paper's estimator, for one exposure at one time.

It predicts the nuisances on a grid of exposures and intermediate confounders, and integrates each
mean over that grid. Start with `engine.py`. It fits by `crossfit.py`, which gives the `tables.py`
of predictions. `means.py` turns those into means by `influence.py`, and `record.py` writes them
down. The letters for the nuisances are given in `tables.Observed`.
"""
