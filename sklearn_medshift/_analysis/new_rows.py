"""Estimates and predictions for rows that were not in the fit."""

from dataclasses import replace

import numpy as np

from .._nuisance.out_of_fold import CrossFit, predicting
from .._study.sample import Study
from .._typing import Array
from .analysis import Analysis


def on_new_rows(analysis: Analysis, study: Study) -> Analysis:
    """Each fold's models predict every new row, and count as one repeat."""
    rows = np.arange(len(study.sample))
    models = [model for repeat in analysis.repeats for model in repeat.models]
    return replace(
        analysis,
        study=study,
        repeats=[predicting(study.sample, [model], [rows]) for model in models],
        estimation=replace(analysis.estimation, method="onestep"),
        n_jobs=None,
    )


def expected_outcome(analysis: Analysis, study: Study) -> Array:
    outcome, rows = study.sample.schema.outcome, np.arange(len(study.sample))
    scaled = [
        analysis.estimand.expected_outcome(
            CrossFit(study.sample, [model], [rows]), study.covariates
        )
        for repeat in analysis.repeats
        for model in repeat.models
    ]
    return outcome.lower + outcome.span * np.mean(scaled, axis=0)
