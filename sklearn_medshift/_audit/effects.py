"""Checks of each effect by itself: that one row decides it, or that targeting moved it far.

An effect can have almost no error, as has a path that is absent, and anything looks large beside
that. So no error is taken to be less than a share of the whole effect's.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._checks import shown
from .._questions.analysis import Analysis, Estimates
from .._results.answer import OVERALL, Answer
from .._results.finding import Finding
from .._typing import Array
from .counts import FEWEST_ROWS

# For `check_deciding_row`.
_MOST_OF_ONE_ROW = 0.9  # share of the variance; more than for a mean, as these tails are heavier
_LEAST_FOR_A_ROW = 0.25  # share of the whole effect's error

# For `check_correction` and `largest_correction`.
_LARGE_CORRECTION, _HUGE_CORRECTION = 3.0, 5.0  # standard errors: for a note, and for a warning
_LEAST_FOR_A_CORRECTION = 0.25  # share of the whole effect's error
FEWEST_OUTCOMES = 60
FLEXIBLE_CURE = 'Use more flexible learners (the preset "auto", or "thorough"), or add terms to X.'
_FAR_OFF = (
    "The outcome model is then far off, and the estimate and its interval hold only if the weights "
    "are right."
)

_OF_OVERALL = "For overall_effect()"


@dataclass(frozen=True)
class Correction:
    """How far targeting moved one effect."""

    effect: str
    size: float  # in standard errors

    @property
    def finding(self) -> Finding:
        return Finding(
            "large_correction",
            (),
            f"Targeting, or the one-step correction, moved the effect {shown(self.effect)} by "
            f"{self.size:.1f} standard errors. {_FAR_OFF}",
            cure=FLEXIBLE_CURE,
        )


def check_deciding_row(
    analysis: Analysis, names: Collection[str] | None = None
) -> Iterator[Finding]:
    """Find one row that carries one of the effects, or of those with these `names`.

    It reads the whole influence values, so it sees the terms of the mediators too.
    """
    estimates, study = analysis.estimates, analysis.study
    if study.counts.whole.events < FEWEST_ROWS:  # The checks of counts speak of these.
        return
    squares = np.square(np.nan_to_num(estimates.effect_values()[1]) * estimates.sampling.share)
    largest, variances = squares.max(axis=1), squares.sum(axis=1)
    others = np.maximum(variances - largest, _LEAST_FOR_A_ROW**2 * (variances - largest)[-1])
    shares = _among(estimates, names) * largest / np.maximum(largest + others, 1e-300)
    if shares[j := shares.argmax()] > _MOST_OF_ONE_ROW:
        label = study.index[np.flatnonzero(study.kept)[squares[j].argmax()]]
        yield Finding(
            "one_row",
            (study.schema.outcome.name,),
            f"One row makes {largest[j] / variances[j]:.0%} of the variance of the effect "
            f"{shown(estimates.names[j])}, by its outcome or its weight. That effect then rests on "
            "the row, and its interval does not hold.",
            cure="Look at all its columns. If it is no mistake, report the effects with and "
            "without it.",
            private=f"It is row {shown(label)} of X.",
        )


def check_correction(analysis: Analysis) -> Iterator[Finding]:
    """Find an outcome model so far off that only the weights support one of a fit's effects."""
    if analysis.record.complete.sample.has_outcome.sum() < FEWEST_OUTCOMES:
        return
    estimates = analysis.estimates
    sizes = np.abs(_moved(estimates)) / scaled_errors(estimates)
    if sizes.max() > _LARGE_CORRECTION * _allowance(analysis):
        yield Finding(
            "large_correction",
            (),
            f"Targeting, or the one-step correction, moved the {estimates.names[sizes.argmax()]} "
            f"effect by {sizes.max():.1f} standard errors. {_FAR_OFF} {FLEXIBLE_CURE}",
            serious=bool(sizes.max() > _HUGE_CORRECTION * _allowance(analysis)),
        )


def largest_correction(
    estimates: Estimates, fit: Analysis, names: Collection[str] | None = None
) -> Correction | None:
    """The largest correction to one of a question's effects, if it is large enough for a warning.

    Effects that the `fit` has too were judged with it, and are passed over.
    """
    if fit.record.complete.sample.has_outcome.sum() < FEWEST_OUTCOMES:
        return None
    moved = _moved(estimates)
    same = np.isclose(np.abs(moved)[:, None], np.abs(_moved(fit.estimates)), rtol=1e-9, atol=0)
    counts = _among(estimates, names) & ~same.any(axis=1)
    if not counts.any():
        return None
    errors = estimates.effects().errors
    errors = np.maximum(errors, _LEAST_FOR_A_CORRECTION * errors[-1]) / estimates.outcome.span
    sizes = counts * np.abs(moved) / np.where(errors > 1e-12, errors, np.inf)
    if sizes.max() > _HUGE_CORRECTION * _allowance(fit):
        return Correction(estimates.names[sizes.argmax()], float(sizes.max()))
    return None


def check_further_correction(
    estimates: Estimates, fit: Analysis, names: Collection[str] | None = None
) -> Iterator[Finding]:
    """Find an effect of a further question that only the weights support."""
    if (correction := largest_correction(estimates, fit, names)) is not None:
        yield correction.finding


def note_overall(analysis: Analysis) -> Iterator[Finding]:
    """Note a large correction to the overall effect, which is a warning only when it is asked for.

    It is sought with the fit, since a saved result gives that effect too and has no rows.
    """
    for finding in check_further_correction(analysis.estimates.with_overall, analysis, [OVERALL]):
        yield replace(finding.about(_OF_OVERALL), serious=False)


def check_overall(answer: Answer) -> Iterator[Finding]:
    """Yield, as a warning, what `note_overall` found."""
    for finding in answer.findings:
        if finding.kind == "large_correction" and _OF_OVERALL in finding.text:
            yield replace(finding, serious=True)


def scaled_errors(estimates: Estimates) -> Array:
    """The effects' standard errors on the scaled outcome; infinite where an effect cannot vary."""
    errors = estimates.effects().errors / estimates.outcome.span
    return np.where(errors > 0, errors, np.inf)


def _allowance(fit: Analysis) -> float:
    """How much noisier models are, and no worse founded, if trained on a part of the rows."""
    return fit.record.trained_share**-0.5


def _among(estimates: Estimates, names: Collection[str] | None) -> Array:
    """A mask of the effects that have these names, or of all."""
    return np.array([names is None or name in names for name in estimates.names])


def _moved(estimates: Estimates) -> Array:
    """How far each effect is from its plug-in, on the scaled outcome."""
    return estimates.matrix @ [mean.estimate - mean.initial for mean in estimates.means.values()]
