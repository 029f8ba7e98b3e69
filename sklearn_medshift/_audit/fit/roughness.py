"""Confounding too irregular for the learners to remove as fast as the intervals shrink.

Take the part of the fitted outcome, as a function of the covariates, that no GLM follows. Flexible
learners close in on such a part slowly, and what they leave is much like it. Right weights would
balance both. Where the weights leave the part unbalanced, neither model guards against the other's
error, and the imbalance gives the order of the bias.
"""

from collections.abc import Iterator

import numpy as np

from ..._analysis.effects import Estimates
from ..._analysis.grid.analysis import GridAnalysis
from ..._estimation.influence import integrate
from ..._estimation.means import EFFICIENT_METHODS
from ..._nuisance.out_of_fold import CrossFit
from ..._results.finding import Finding
from ..._results.intervals import JointEstimate
from ..._tables import rows_of
from ..._typing import Array
from .balance import mean_and_error, predictable

_FEWEST_ROWS, _MOST_ROWS, _FITTED_ROWS = 5000, 40_000, 2000  # with fewer, noise hides it
_EVIDENCE, _HARMFUL = 4.0, 1.5  # standard errors: its own, and an effect's


def check(analysis: GridAnalysis, estimates: Estimates) -> Iterator[Finding]:
    if estimates.method in EFFICIENT_METHODS:
        yield from judge(imbalance_of(analysis, estimates), estimates.effects())


def judge(imbalance: Array, effects: JointEstimate) -> Iterator[Finding]:
    """The `effects` are those of the fit, or of new rows."""
    sizes = imbalance / np.where(effects.errors > 0, effects.errors, np.inf)
    if sizes.max() > _HARMFUL:
        yield Finding(
            "slow_learning",
            (),
            "The outcome depends on the covariates in an irregular way, which the weights leave "
            f"unbalanced by {sizes.max():.1f} standard errors of the "
            f"{effects.names[sizes.argmax()]} effect. The estimate then rests on the outcome "
            "model alone, and with this many rows its interval may not cover that model's error. "
            "Transform or combine the covariates so that they act more simply, or use a more "
            "flexible exposure_learner.",
        )


def imbalance_of(analysis: GridAnalysis, estimates: Estimates) -> Array:
    """Its size for each effect, in the outcome's units; 0 where it could be noise."""
    repeat, whole = analysis.repeats[0], analysis.complete.sample
    if len(whole) < _FEWEST_ROWS:
        return np.zeros(len(estimates.names))
    rng, most, rough = np.random.default_rng(0), _MOST_ROWS // len(repeat.rows), []
    folds = [rng.permutation(rows)[:most] for rows in repeat.rows]
    rows = np.concatenate(folds)
    by_fold = np.split(_given_covariates(repeat, folds), np.cumsum([*map(len, folds)])[:-1])
    # Fold by fold, or the differences between the folds' models would count as rough.
    for model, own, fitted in zip(repeat.models, folds, by_fold, strict=True):
        if len(own) >= _FEWEST_ROWS / 10:
            sample = model.preparation.apply(whole, own)
            smooth = predictable(sample, fitted, slice(_FITTED_ROWS))
            rough.append(fitted - sample.share @ fitted - smooth)
        else:
            rough.append(np.zeros(len(own)))
    weights = np.array([mean.outcome_weight[rows] for mean in estimates.repeats[0].means.values()])
    imbalance, noise = mean_and_error(
        estimates.matrix @ weights * np.concatenate(rough), whole.take(rows)
    )
    return estimates.outcome.span * np.abs(imbalance) * (np.abs(imbalance) > _EVIDENCE * noise)


def _given_covariates(repeat: CrossFit, folds: list[Array]) -> Array:
    """The fitted outcome of these rows of each fold, averaged over all but the covariates."""
    rows, variable = np.concatenate(folds), repeat.sample.schema.exposure
    exposure = rows_of(repeat.predictions.exposure, rows)
    if variable.is_discrete:
        grid = rows_of(repeat.predictions.grid, rows)
        return integrate(integrate(grid.within, grid.probabilities), exposure.probabilities)
    # Two values with g's mean and variance stand in for all its atoms.
    mean = integrate(exposure.values, exposure.probabilities)
    spread = np.sqrt(integrate(np.square(exposure.values - mean), exposure.probabilities))
    atoms = np.clip([mean - spread, mean + spread], variable.lower, variable.upper)
    positions = np.split(np.arange(len(rows)), np.cumsum([*map(len, folds)])[:-1])
    chosen = CrossFit(repeat.sample.take(rows), repeat.models, positions)
    grid = chosen.grid(variable.snap(atoms), follows=True)
    return integrate(grid.within, grid.probabilities).mean(axis=0)
