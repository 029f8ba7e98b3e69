"""Estimate the effects at each delta of a grid, from one set of nuisances."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from .._reporting.curve import CurveContext, CurveData, EffectCurve, read_grid
from .._reporting.results import EFFECTS
from .._study.sample import Study
from .._typing import Array
from .._warnings import PositivityWarning
from ..interventions._base import Intervention
from .analysis import Analysis, Estimates
from .estimands import Stochastic


def sweep(analysis: Analysis, fitted: Estimates, deltas: Any, alpha: float) -> EffectCurve:
    estimand, sampling = analysis.estimand, fitted.results.sampling
    assert isinstance(estimand, Stochastic)
    grid = read_grid(deltas, sampling.n_units)
    interventions = [_at(estimand.intervention, delta, analysis.study) for delta in grid]

    estimates = np.empty((len(EFFECTS), len(grid)))
    terms = np.empty((*estimates.shape, sampling.n_units))
    reasons = []
    for j, intervention in enumerate(interventions):
        point = analysis.asking(replace(estimand, intervention=intervention)).estimate(fitted)
        estimates[:, j], influence = point.results.effect_values()
        terms[:, j] = sampling.terms(influence)
        reasons.append(" ".join(text for _, text in point.caveats))

    points = np.array(grid, float)
    weak = [bool(reason) for reason in reasons]
    support = pd.DataFrame({"low_support": weak, "reason": reasons}, pd.Index(points, name="delta"))
    if any(weak):
        first = weak.index(True)
        warnings.warn(
            f"The data give little support at {sum(weak)} of the {len(grid)} deltas; the curve's "
            f".support lists them. At delta={grid[first]:.4g}: {reasons[first]}",
            PositivityWarning,
            stacklevel=3,
        )
    schema, intervention = analysis.study.sample.schema, estimand.intervention
    context = CurveContext(
        _no_change(intervention, points, estimates),
        intervention._log_scale,
        intervention._axis_label(schema.exposure),
        schema.outcome.name,
        estimand.baseline,
    )
    data = CurveData(points, estimates, terms, sampling.degrees_of_freedom, support)
    return EffectCurve(data, context, alpha, analysis.recipe.seed)


def _at(intervention: Intervention, delta: float, study: Study) -> Intervention:
    changed = clone(intervention).set_params(delta=delta)
    try:
        changed._check(study.sample.schema.exposure, study.sample.exposure, study.covariates)
    except ValueError as error:
        raise ValueError(f"deltas holds {delta!r}, which cannot be used. {error}") from error
    return changed


def _no_change(intervention: Intervention, points: Array, estimates: Array) -> float | None:
    """A user's policy shows where it changes nothing by a total effect of exactly zero."""
    if intervention._no_change is not None:
        return intervention._no_change
    return next(iter(points[estimates[EFFECTS.index("total")] == 0]), None)
