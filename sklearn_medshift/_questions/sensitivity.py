"""How far a hidden confounder could move each effect. `_results/bounds.py` has the notation."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._crossfit.engine import Work
from .._crossfit.nuisances import layout_for
from .._crossfit.preparation import mean_imputation
from .._crossfit.record import Representers
from .._data.encoding import expanded, split_features
from .._data.roles import EXPOSURE, MEDIATORS
from .._data.sample import Sample
from .._results.answer import OVERALL
from .._results.intervals import JointEstimate, stacked
from .._typing import Array
from ..interventions._joint import Change
from ..learners._features import Problem
from ..learners._preset import QUICK, resolve
from .analysis import Analysis, Estimates

_MOST_ROWS = 50_000
_LEAST_KEPT = 0.5  # of the weights' mean square; a larger correction comes from a few wild ones
_E_VALUES = (
    'Use E-values instead: for a ratio r > 1 from effects_table("ratio"), a confounder would need '
    "risk ratios of r + sqrt(r (r - 1)) with both sides. For r < 1 take 1 / r."
)


def check_bounded(analysis: Analysis, of: str) -> None:
    """Refuse a study in which no bound is known for a confounder `of` the mediators or exposure."""
    analysis.estimates.require_influence("sensitivity")
    if not analysis.schema.over_time:
        return
    blocks = analysis.study.longitudinal.blocks
    if any(block.ends and not later.ends for block, later in pairwise(blocks)):
        raise ValueError(
            "No bound on hidden confounding is known where events fall between visits, since they "
            f"change who is left. {_E_VALUES}"
        )
    exposures = [block for block in blocks if block.role == EXPOSURE]
    regimes = {getattr(mean, "regime", ()) for mean in analysis.estimand.means.values()}
    for regime in filter(any, regimes) if of == EXPOSURE and len(exposures) > 1 else ():
        for block in exposures:
            given = regime[block.visit - 1]
            parts = [] if given is None else Change(given, block.variables).parts
            fresh = [part._is_tilt or part._constant(x) is not None for _, part, x in parts]
            if block.gaps or sum(fresh) < len(block.variables):
                raise ValueError(
                    f'No bound is known for of="exposure" here. At visit {block.visit} an exposure '
                    "is shifted, follows a policy or is left alone, and so keeps something of its "
                    "natural value, on which the confounder acts. Over visits, every exposure must "
                    f"be fixed or tilted. {_E_VALUES}"
                )


def bias_scale(analysis: Analysis, of: str) -> JointEstimate:
    """The effects, and then sigma times nu for each, in the outcome's units."""
    estimates, repeats = _bounded(analysis, of), analysis.record.representers()
    noise, noise_values = _residual_variances(analysis, repeats, of)
    squares, square_values = _mean_squares(analysis, repeats, of)
    scale = np.sqrt(np.maximum(noise * squares, 0))
    scale[scale < 1e-10] = 0
    influence = noise[:, None] * square_values + squares[:, None] * noise_values
    influence = analysis.record.on_all_rows(influence / np.where(scale, 2 * scale, np.inf)[:, None])
    effects, span = estimates.effects(), estimates.outcome.span
    sizes = replace(effects, values=span * scale, terms=span * estimates.sampling.terms(influence))
    return stacked([effects, sizes], 2 * estimates.names).compressed()


def benchmarks_table(analysis: Analysis, names: Any, of: str) -> pd.DataFrame:
    """The strength that each covariate would have, were it hidden.

    It is that for the mediated effect or, for a confounder of the exposure, for the overall one.
    """
    named = {} if names is None else analysis.schema.covariates_named(names, "benchmark")
    rows, known = [], analysis.record.representers() if named else []
    for positions in named.values():
        without = _without(analysis, positions)
        hidden = without.record.representers()
        long, short = (
            _residual_variances(*x, of)[0][-1] for x in ((analysis, known), (without, hidden))
        )
        if of == EXPOSURE:
            rows.append([1 - long / short, _exposure_share(analysis, known, hidden)])
        else:
            rows.append([1 - long / short, _mediators_share(analysis, without, known[0])])
    index = pd.Index(list(named), tupleize_cols=False)
    return pd.DataFrame(rows, index, ["cf_y", "cf_d"], dtype=float).clip(0, 0.99)


def _bounded(analysis: Analysis, of: str) -> Estimates:
    """The effects that get bounds. A confounder of the mediators cannot move the overall one."""
    return analysis.estimates.with_overall if of == EXPOSURE else analysis.estimates


def _averages(sample: Sample, by_repeat: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The means (effects,) and their centred influence values (effects, rows), over the repeats.

    Each repeat has some values (effects, rows), and how many rows each row stands for.
    """
    means, influence = [], []
    for values, standing in by_repeat:
        weights = standing / (sample.share @ standing)
        means.append(values @ (weights * sample.share))
        influence.append(weights * (values - means[-1][:, None]))
    return np.mean(means, axis=0), np.mean(influence, axis=0)


def _residual_variances(
    analysis: Analysis, repeats: list[Representers], of: str
) -> tuple[Array, Array]:
    """Each effect's sigma^2, with its influence values."""
    schema, by_repeat = analysis.schema, []
    for repeat in repeats:
        fitted = np.tile(repeat.fitted, (len(_bounded(analysis, of).names), 1))
        if of == EXPOSURE and not schema.over_time and (schema.mediators or schema.intermediate):
            # For the overall effect, the confounder may act on all that follows the exposure.
            fitted[-1] = repeat.given_exposure()
        outcome = np.nan_to_num(repeat.outcome)
        # For an event the square is linear in Y, so Y* serves where times are censored.
        squares = (outcome if schema.horizon else outcome**2) - 2 * outcome * fitted + fitted**2
        by_repeat.append((squares, repeat.known))
    return _averages(analysis.record.complete.sample, by_repeat)


def _mean_squares(analysis: Analysis, repeats: list[Representers], of: str) -> tuple[Array, Array]:
    """Each effect's nu^2, with its influence values."""
    sample, estimates = analysis.record.complete.sample, _bounded(analysis, of)
    matrix, asked = estimates.matrix, list(estimates.estimand.means.values())
    if of == EXPOSURE:
        return _averages(sample, [(_whole_squares(analysis, x), x.reached) for x in repeats])
    following, squares, corrected = [asked.index(mean.following) for mean in asked], [], []
    for repeat in repeats:
        weights = np.array([repeat.weights[name] for name in estimates.means])
        ratios = np.array([repeat.exposure_ratios[name] for name in estimates.means])
        by_exposure = matrix @ (weights - weights[following])
        by_confounders = matrix @ (weights[following] - ratios)
        squares.append(((by_exposure + by_confounders) ** 2, repeat.reached))
        # The ratios were themselves estimated. This is the leading term of that error.
        crossed = matrix * np.not_equal(following, range(len(asked)))
        error = by_exposure * (crossed @ weights) + by_confounders * (matrix @ weights)
        corrected.append((squares[-1][0] - 2 * error, repeat.reached))
    return _averages(sample, squares)[0], _averages(sample, corrected)[1]


def _whole_weights(analysis: Analysis, repeat: Representers) -> Array:
    """Each effect's whole weight on its residual, (effects, rows), with the overall effect last."""
    estimates = analysis.estimates.with_overall
    weights = estimates.matrix @ [repeat.weights[name] for name in estimates.means]
    contrast = estimates.estimand.contrasts[OVERALL]
    weights[-1] = sum(sign * repeat.exposure_ratios[name] for name, sign in contrast.items())
    return weights


def _whole_squares(analysis: Analysis, repeat: Representers) -> Array:
    """Each row's term (effects, rows) of nu^2, for a confounder of the exposure.

    For two levels, the overall effect of its own weights is known, and corrects their mean square
    for their error. Elsewhere that error would leave the terms' variance about as it is.
    """
    weights, estimand = _whole_weights(analysis, repeat), analysis.estimates.with_overall.estimand
    squares = weights**2
    if repeat.at_levels:
        corrected = 2 * sum(repeat.at_levels[x] for x in estimand.contrasts[OVERALL]) - squares[-1]
        if corrected @ analysis.record.complete.sample.share > _LEAST_KEPT * squares[-1].mean():
            squares[np.isclose(weights, weights[-1]).all(axis=1)] = corrected
    return squares


def _exposure_share(
    analysis: Analysis, known: list[Representers], hidden: list[Representers]
) -> float:
    """A covariate's strength cf_d, from the overall effect's weights with it `known` and `hidden`.

    The second are the mean of the first, so what the covariate adds to their mean square is that of
    their difference, which is far less noisy.
    """
    parts = (part for whole in analysis.estimand.interventions for part in whole._by_column())
    tilts, squares = any(part._is_tilt for part in parts), []
    for with_it, without in zip(known, hidden, strict=True):
        long, short = (_whole_weights(analysis, x)[-1] for x in (with_it, without))
        if tilts:  # A tilt acts on the law that does not see the confounder.
            cap = analysis.engine.estimation.cap(len(long))
            long = short * np.minimum(np.exp(without.log_exposure - with_it.log_exposure), cap)
        squares.append((np.square([short, long - short]), with_it.reached))
    (plain, added), _ = _averages(analysis.record.complete.sample, squares)
    return float(added / (plain + added or np.nan))


def _mediators_share(analysis: Analysis, without: Analysis, first: Representers) -> float:
    """A covariate's strength cf_d, from its share of the residual variance of the mediators.

    The weights themselves are far too noisy to compare. So the mediators are taken as Gaussian
    along the line on which the exposure moves them. If that move is d residual standard deviations,
    the weights' relative variance is exp(d^2) - 1, and hiding the covariate shortens d.
    """
    estimand, estimates = analysis.estimand, analysis.estimates
    if not (analysis.schema.mediators and estimand.held_back):
        return np.nan
    rows = np.random.default_rng(0).permutation(np.flatnonzero(first.reached))[:_MOST_ROWS]
    preparation = mean_imputation(analysis.record.complete.sample, rows)
    sample, blind = (
        preparation.apply(x.record.complete.sample.with_placeholders(), rows)
        for x in (analysis, without)
    )
    contrast = estimates.matrix[-1] @ [first.exposure_ratios[name] for name in estimates.means]
    root, shares = np.sqrt(sample.weights), []
    for j, block in enumerate(sample.schema.blocks):
        if block.role == MEDIATORS:
            mediators = expanded(block.encoders, sample.values[j])
            given = np.column_stack([mediators, np.ones(len(rows)), sample.covariates])
            slopes = np.linalg.lstsq(given * root[:, None], contrast[rows] * root, rcond=None)[0]
            line = mediators @ slopes[: mediators.shape[1]]
            long, short = (_unexplained(x, j, line) for x in (sample, blind))
            shares.append(1 - long / (short or np.nan))

    held = estimand.held_back[0]
    following = next(k for k, v in estimand.means.items() if v == estimand.means[held].following)
    weights = np.array([first.weights[name] for name in (held, following)])[:, rows]
    variance = sample.share @ np.subtract(*weights) ** 2 / (sample.share @ weights[1] ** 2)
    variance = max(variance, 1e-6)
    return float(1 - np.expm1((1 - np.mean(shares)) * np.log1p(variance)) / variance)


def _unexplained(sample: Sample, block: int, values: Array) -> float:
    """The variance of `values` that the columns before a block leave unexplained."""
    pairs = zip(sample.schema.blocks[:block], sample.values, strict=False)
    features = np.hstack([*(x.features(given) for x, given in pairs), sample.covariates])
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
