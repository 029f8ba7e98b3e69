"""How far a hidden confounder could move each effect. `_results/bounds.py` has the notation."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._crossfit.engine import Work
from .._crossfit.nuisances import layout_for, observed_features, without_mediators
from .._crossfit.preparation import mean_imputation
from .._data.encoding import expanded, split_features
from .._data.sample import Sample
from .._results.intervals import JointEstimate, stacked
from .._typing import Array
from ..learners._features import Problem
from ..learners._preset import QUICK, resolve
from .analysis import Analysis

_MOST_ROWS = 50_000


def bias_scale(analysis: Analysis) -> JointEstimate:
    """The effects, and then sigma times nu for each, in the outcome's units."""
    (variances, influence), estimates = _variances(analysis), analysis.estimates
    scale = np.sqrt(variances[0] * variances[1:])
    scale[scale < 1e-10] = 0
    influence = variances[0] * influence[1:] + variances[1:, None] * influence[0]
    influence /= np.where(scale > 0, 2 * scale, np.inf)[:, None]
    effects, span = estimates.effects(), estimates.outcome.span
    sizes = replace(effects, values=span * scale, terms=span * estimates.sampling.terms(influence))
    return stacked([effects, sizes], 2 * estimates.names)


def benchmarks_table(analysis: Analysis, names: Any) -> pd.DataFrame:
    """The strength that each covariate would have, for the mediated effect, were it hidden."""
    schema = analysis.schema
    named = {} if names is None else schema.covariates_named(names, "benchmark")
    known, rows = _variances(analysis)[0][0], []
    for positions in named.values():
        without = _without(analysis, positions)
        hidden = _variances(without)[0][0]
        rows.append([1 - known / hidden, _weights_share(analysis, without)])
    index = pd.Index(list(named), tupleize_cols=False)
    return pd.DataFrame(rows, index, ["cf_y", "cf_d"], dtype=float).clip(0, 0.99)


def _variances(analysis: Analysis) -> tuple[Array, Array]:
    """The variances sigma^2 and each effect's nu^2, and their influence (1 + effects, rows)."""
    record, estimates = analysis.record, analysis.estimates
    sample, matrix = record.complete.sample, estimates.matrix
    share, asked = sample.share, list(analysis.estimand.means.values())
    following = [asked.index(mean.following) for mean in asked]
    rows, corrections = np.zeros((2, 1 + len(matrix), len(sample)))
    for fit, repeat in zip(record.outcomes, estimates.repeats, strict=True):
        outcome, predicted, means = fit.observed, fit.fitted, repeat.means
        assert fit.seen_probability is not None
        seen = ~np.isnan(outcome) / np.maximum(fit.seen_probability, 1e-3)
        squares = np.nan_to_num(outcome - predicted) ** 2
        if fit.uncensored is not None:  # For an event the square is linear in Y, so Y* serves.
            squares = outcome * (1 - 2 * predicted) + predicted**2
        noise = share * seen @ squares / (share @ seen)
        rows[0] += noise + seen / (share @ seen) * (squares - noise)
        weights = np.array([mean.complete_weight for mean in means.values()])
        ratios = np.array([mean.exposure_ratio for mean in means.values()])
        by_exposure = matrix @ (weights - weights[following])
        by_confounders = matrix @ (weights[following] - ratios)
        rows[1:] += (by_exposure + by_confounders) ** 2
        # The ratios were themselves estimated. This is the leading term of that error.
        crossed = matrix * np.not_equal(following, range(len(asked)))
        corrections[1:] -= 2 * (
            by_exposure * (crossed @ weights) + by_confounders * (matrix @ weights)
        )
    rows, influence = rows / len(record.outcomes), (rows + corrections) / len(record.outcomes)
    return rows @ share, record.on_all_rows(influence - (influence @ share)[:, None])


def _weights_share(analysis: Analysis, without: Analysis) -> float:
    """A covariate's strength cf_d, from its share of the residual variance of the mediators.

    The weights themselves are far too noisy to compare. So the mediators are taken as Gaussian
    along the line on which the exposure moves them. If that move is d residual standard deviations,
    the weights' relative variance is exp(d^2) - 1, and hiding the covariate shortens d.
    """
    estimand, estimates = analysis.estimand, analysis.estimates
    means = estimates.repeats[0].means
    if not (analysis.schema.mediators and estimand.held_back):
        return np.nan
    rows = np.random.default_rng(0).permutation(len(analysis.record.complete.sample))[:_MOST_ROWS]
    preparation = mean_imputation(analysis.record.complete.sample, rows)
    sample, blind = (preparation.apply(x.record.complete.sample, rows) for x in (analysis, without))
    contrast = estimates.matrix[-1] @ [mean.exposure_ratio for mean in means.values()]
    mediators = expanded(sample.schema.mediators, sample.mediators)
    given = np.column_stack([mediators, np.ones(len(rows)), sample.covariates])
    root = np.sqrt(sample.weights)
    slopes = np.linalg.lstsq(given * root[:, None], contrast[rows] * root, rcond=None)[0]
    line = mediators @ slopes[: mediators.shape[1]]
    share = 1 - _residual_variance(sample, line) / (_residual_variance(blind, line) or np.nan)

    held = estimand.held_back[0]
    (following,) = (k for k, v in estimand.means.items() if v == estimand.means[held].following)
    weights = np.array([means[name].complete_weight for name in (held, following)])[:, rows]
    variance = sample.share @ np.subtract(*weights) ** 2 / (sample.share @ weights[1] ** 2)
    variance = max(variance, 1e-6)
    return float(1 - np.expm1((1 - share) * np.log1p(variance)) / variance)


def _residual_variance(sample: Sample, values: Array) -> float:
    """The variance of `values` that the confounders, exposure and covariates leave unexplained."""
    features = without_mediators(observed_features(sample), sample)
    problem = Problem(False, layout=layout_for(features, sample, mediators=False), adjusts=True)
    model = resolve(QUICK, len(sample), problem).fit(features, values, sample.weights)
    return float(sample.share @ np.square(values - model.predict(features)))


def _without(analysis: Analysis, positions: list[int]) -> Analysis:
    """The fit with one covariate made constant, so that learners which ask for it still work."""
    sample = replace(analysis.study.sample, covariates=analysis.study.sample.covariates.copy())
    blocks = split_features(sample.schema.covariates, sample.covariates)
    for block in (blocks[j] for j in positions):
        block[:] = block[np.isfinite(block).all(axis=1).argmax()]
    # Only its residuals and weights are read, so it needs no correction for bias.
    engine, study = analysis.engine, replace(analysis.study, sample=sample)
    specification = replace(engine.specification, sample=sample, quarters=[])
    arguments = study, engine.request, specification, engine.estimation, Work(engine.n_jobs)
    return Analysis.of(analysis.estimand, engine.fit(*arguments, predicts=False))
