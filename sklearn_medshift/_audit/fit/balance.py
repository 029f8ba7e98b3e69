"""Confounding that the learners left, because they could not follow the data."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._analysis.effects import Estimates
from ..._analysis.grid.analysis import GridAnalysis
from ..._estimation.means import EFFICIENT_METHODS
from ..._results.finding import Finding
from ..._results.intervals import standard_errors
from ..._results.variance import Sampling
from ..._study.sample import Sample
from ..._typing import Array
from ...learners._features import Kind, Problem
from ...learners._libraries import QUICK
from ...learners._preset import resolve

_FIRST_ROWS, _SECOND_CELLS = 8000, 2_500_000
FEWEST_ROWS, _MANY_COLUMNS = 60, 20
# An imbalance counts beyond so many of its own standard errors, and so many of an effect's. The
# second look asks more, since with many rows the smallest flaw passes the first.
_FIRST_LOOK, _SECOND_LOOK = (2.5, 0.5), (3.0, 1.0)
CURE = 'Use more flexible learners (the preset "auto", or "thorough"), or add terms to X.'


def check(analysis: GridAnalysis, estimates: Estimates) -> Iterator[Finding]:
    whole = analysis.complete.sample
    if whole.schema.timeline is not None:
        whole = replace(whole, outcome=np.mean([each.outcome for each in analysis.repeats], axis=0))
    if estimates.method not in EFFICIENT_METHODS or whole.seen.sum() < FEWEST_ROWS:
        return
    errors = scaled_errors(estimates)
    order = np.random.default_rng(0).permutation(np.flatnonzero(whole.seen))
    found = list(_unbalanced(analysis, estimates, whole, order[:_FIRST_ROWS], errors, _FIRST_LOOK))
    # Any chance pattern in a few rows is large beside the standard error of all: look again.
    if found and len(order) > _FIRST_ROWS:
        again = order[-max(_FIRST_ROWS, _SECOND_CELLS // (whole.covariates.shape[1] + 20)) :]
        found = list(_unbalanced(analysis, estimates, whole, again, errors, _SECOND_LOOK))
    yield from found


def scaled_errors(estimates: Estimates) -> Array:
    """Of the effects on the scaled outcome; infinite where an effect cannot vary."""
    errors = estimates.effects().errors / estimates.outcome.span
    return np.where(errors > 0, errors, np.inf)


def _unbalanced(
    analysis: GridAnalysis,
    estimates: Estimates,
    whole: Sample,
    rows: Array,
    errors: Array,
    look: tuple[float, float],
) -> Iterator[Finding]:
    evidence, harmful = look
    if whole.clusters is not None:  # so that halves of the rows share no cluster
        shuffled = np.random.default_rng(0).permutation(whole.clusters.max() + 1)
        rows = rows[np.argsort(shuffled[whole.clusters[rows]], kind="stable")]
    sample = analysis.repeats[0].models[0].preparation.apply(whole, rows)
    weights = np.array([mean.outcome_weight[rows] for mean in estimates.means.values()])

    within = np.mean([each.predictions.observed.within[rows] for each in analysis.repeats], axis=0)
    missed = predictable(sample, sample.outcome - within, slice(None))
    # Right weights balance every function of the covariates.
    bias, noise = mean_and_error(estimates.matrix @ weights * missed, sample)
    if (sizes := np.abs(bias) / errors * (np.abs(bias) > evidence * noise)).max() > harmful:
        yield Finding(
            "unbalanced",
            (),
            "The outcome model misses a pattern in the covariates, and the weights leave that "
            f"pattern unbalanced. This biases the {estimates.names[sizes.argmax()]} effect by "
            f"about {sizes.max():.1f} standard errors. {CURE}",
        )
    elif estimates.laws and estimates.laws[0].score_has_ratio:
        total = estimates.matrix[-1] @ [mean.estimate for mean in estimates.means.values()]
        yield from _about_tilt(
            sample, estimates.laws[0].ratio()[rows] - 1, abs(total) / errors[-1], look
        )


def _about_tilt(
    sample: Sample, excess: Array, effect_size: float, look: tuple[float, float]
) -> Iterator[Finding]:
    """A tilt needs g. Its relative bias is about the share of R's variance that W explains."""
    half, (evidence, harmful) = len(excess) // 2, look
    excess = np.clip(excess, -1, 10)
    predicted = predictable(sample, excess, slice(half))
    (explained,), (noise,) = mean_and_error(
        (predicted * excess)[None, half:], sample.take(np.arange(half, len(excess)))
    )
    size = effect_size * explained / (np.average(excess**2, weights=sample.weights) or 1)
    if explained > evidence * noise and size > harmful:
        yield Finding(
            "unbalanced",
            (sample.schema.exposure.name,),
            "The model of the exposure misses a pattern in the covariates, which its weights "
            "leave unbalanced. A tilt is defined by that model, so this biases the total effect "
            f"by about {size:.1f} standard errors. {CURE}",
        )


def predictable(sample: Sample, residuals: Array, train: slice) -> Array:
    """The part of some residuals that the covariates predict, centred."""
    layout = sample.layout
    if layout.count(Kind.MAJOR) > _MANY_COLUMNS:
        layout = tuple(Kind.MINOR if kind == Kind.MAJOR else kind for kind in layout)
    model = resolve(QUICK, len(sample), Problem(False, layout=layout))
    model.fit(sample.covariates[train], residuals[train], sample.weights[train])
    predicted = model.predict(sample.covariates)
    return predicted - np.average(predicted, weights=sample.weights)


def mean_and_error(values: Array, sample: Sample) -> tuple[Array, Array]:
    means = values @ sample.share
    terms = Sampling(sample.share, sample.clusters).terms(values - means[:, None])
    return means, standard_errors(terms)
