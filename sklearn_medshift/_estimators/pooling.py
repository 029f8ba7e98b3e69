"""Combine the fits to several imputations of one study."""

from collections.abc import Iterable
from typing import Any

import pandas as pd
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._analysis.imputations import check_same_question, pooled_effects
from .._audit.questions import check_imputations
from .._checks import check_alpha
from .wrappers import final_step


def pool(models: Iterable[Any], alpha: float = 0.05) -> pd.DataFrame:
    """The effects over multiple imputations, by Rubin's rules.

    Parameters
    ----------
    models : list of fitted estimators, or of pipelines that end in one
        One for each imputation of the same rows, all asking the same question. The imputations
        must be random draws, with the outcome among their predictors.
    alpha : float, default=0.05

    Returns
    -------
    DataFrame
        As ``effects_``, and then Barnard and Rubin's ``degrees_of_freedom`` and the
        ``fraction_missing`` of the information.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_medshift import InterventionalMediation
    >>> from sklearn_medshift.datasets import make_mediation
    >>> study, rng = make_mediation("no_intermediate", 300, 0), np.random.default_rng(0)
    >>> gaps = rng.random(300) < 0.1
    >>> draws = [study.data["Z3"].mask(gaps, rng.normal(size=300)) for _ in range(2)]  # stand-ins
    >>> models = [
    ...     InterventionalMediation(**study.roles, n_repeats=1).fit(
    ...         study.data.assign(Z3=draw), study.target
    ...     )
    ...     for draw in draws
    ... ]
    >>> pool(models).columns[-2:].tolist()
    ['degrees_of_freedom', 'fraction_missing']
    """
    check_alpha(alpha)
    if isinstance(models, Pipeline) or not isinstance(models, Iterable):
        raise TypeError(f"models must be a list of fitted estimators; got {type(models).__name__}.")
    fits = []
    for model in models:
        model = final_step(model, None, "Each of models must be")[0]
        check_is_fitted(model)
        fits.append(model)
    if len(fits) < 2:
        raise ValueError(
            f"models must hold a fit to each of 2 or more imputations; it has {len(fits)}."
        )
    if len({id(model._analysis) for model in fits}) < len(fits):
        raise ValueError(
            "models holds one estimator more than once: fit returns the estimator itself, so each "
            "fit replaced the last. Fit sklearn.base.clone(model) to each imputation."
        )
    analyses = [model._analysis for model in fits]
    check_same_question(analyses)
    fits[0]._warn(check_imputations(analyses))
    for model in fits:
        model._estimates.require_influence("pool")
    return pooled_effects([model._answer for model in fits], alpha)
