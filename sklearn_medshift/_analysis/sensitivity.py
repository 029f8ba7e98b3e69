"""How far a hidden confounder could move each effect. `_answers.bounds` has the notation."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._inference.intervals import JointEstimate, stacked
from .._nuisance.crossfit import cross_fit
from .._study.encoding import blocks_of
from .._typing import Array
from .analysis import Analysis
from .effects import Estimates


def _variances(analysis: Analysis, estimates: Estimates) -> tuple[Array, Array]:
    """sigma^2 and then each effect's nu^2, with their influence values (those, rows)."""
    sample, matrix = analysis.complete.sample, estimates.matrix
    share, asked = sample.share, list(analysis.estimand.means.values())
    following = [asked.index(mean.following) for mean in asked]
    rows, corrections = np.zeros((2, 1 + len(matrix), len(sample)))
    for repeat, means in zip(analysis.repeats, estimates.by_repeat, strict=True):
        observed = repeat.predictions.observed
        outcome, predicted = repeat.outcome, observed.outcome_mean
        seen = ~np.isnan(outcome) / np.maximum(observed.seen_probability, 1e-3)
        squares = np.nan_to_num(outcome - predicted) ** 2
        if observed.follow_up is not None:  # for an event the square is linear in Y, so Y* serves
            squares = outcome * (1 - 2 * predicted) + predicted**2
        noise = share * seen @ squares / (share @ seen)
        rows[0] += noise + seen / (share @ seen) * (squares - noise)
        weights = np.array([mean.complete_weight for mean in means.values()])
        ratios = np.array([mean.exposure_ratio for mean in means.values()])
        by_exposure, by_confounders = (
            matrix @ (weights - weights[following]),
            matrix @ (weights[following] - ratios),
        )
        rows[1:] += (by_exposure + by_confounders) ** 2
        # The ratios were themselves estimated. This is the leading term of that error.
        crossed = matrix * np.not_equal(following, range(len(asked)))
        corrections[1:] -= 2 * (
            by_exposure * (crossed @ weights) + by_confounders * (matrix @ weights)
        )
    rows, influence = rows / len(analysis.repeats), (rows + corrections) / len(analysis.repeats)
    return rows @ share, analysis.on_all_rows(influence - (influence @ share)[:, None])


def bias_scale(analysis: Analysis, estimates: Estimates) -> JointEstimate:
    """The effects, and then sigma times nu for each, in the outcome's units."""
    variances, influence = _variances(analysis, estimates)
    scale = np.sqrt(variances[0] * variances[1:])
    scale[scale < 1e-10] = 0
    influence = variances[0] * influence[1:] + variances[1:, None] * influence[0]
    influence /= np.where(scale > 0, 2 * scale, np.inf)[:, None]
    effects, span = estimates.effects(), estimates.outcome.span
    sizes = replace(effects, values=span * scale, terms=span * estimates.sampling.terms(influence))
    return stacked([effects, sizes], 2 * estimates.names)


def benchmarks_table(analysis: Analysis, estimates: Estimates, names: Any) -> pd.DataFrame:
    """The strength that each covariate would have, for the mediated effect, were it hidden."""
    schema, estimand = analysis.study.sample.schema, analysis.estimand
    row = 1 + estimates.names.index(estimand.mediated or estimand.whole)
    positions = [] if names is None else schema.covariates_named(names, "benchmark")
    known, rows = _variances(analysis, estimates)[0], []
    for position in positions:
        without = _without(analysis, position)
        hidden = _variances(without, without.estimate())[0]
        rows.append([1 - known[0] / hidden[0], 1 - hidden[row] / (known[row] or np.nan)])
    index = pd.Index([schema.covariates[j].name for j in positions], tupleize_cols=False)
    return pd.DataFrame(rows, index, ["cf_y", "cf_d"], dtype=float).clip(0, 0.99)


def _without(analysis: Analysis, position: int) -> Analysis:
    """The covariate is made constant, so that learners which ask for it by name still work."""
    sample = analysis.study.sample
    sample = replace(sample, covariates=sample.covariates.copy())
    block = blocks_of(sample.schema.covariates, sample.covariates)[position]
    block[:] = block[np.isfinite(block).all(axis=1).argmax()]
    wanted = replace(analysis.specification, sample=sample)
    repeats = cross_fit(wanted, None, analysis.n_jobs, 0)
    study = replace(analysis.study, sample=sample)
    return replace(analysis, study=study, specification=wanted, repeats=repeats).asking(
        analysis.estimand
    )
