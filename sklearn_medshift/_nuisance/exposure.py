"""The exposure's fitted law, in the form in which interventions act on it."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from .._study.sample import Sample
from .._study.variables import Variable
from .._tables import Atoms
from .._typing import Array
from ..interventions._base import IntervenedLaw, Move
from ..interventions._domain import Domain
from .fold import FoldModel
from .models.riesz import RieszRatio
from .out_of_fold import CrossFit

UNSEEN_LEVEL = 0.005  # a level this improbable for a row says next to nothing about it
_STANDS_OUT, _FEW_VALUES = 4, 30
_COARSE_LATTICE = 0.02  # step, in standard deviations


class _FittedExposure:
    own: Array

    def __init__(self, repeat: CrossFit, atoms: Atoms, covariates: pd.DataFrame) -> None:
        self.repeat = repeat
        self.domain: Domain = repeat.sample.schema.exposure
        self.covariates = covariates
        self.observed = repeat.sample.exposure
        self.atoms, self.probabilities = atoms.values, atoms.probabilities
        self.uncertainty = atoms.uncertainty
        discrete = self.domain.is_discrete
        self.own = (
            self.domain.codes(self.observed) if discrete else np.zeros(len(self.observed), int)
        )

    def unchanged(self) -> IntervenedLaw:
        ones = np.ones(len(self.own))
        return IntervenedLaw(
            self.probabilities, self.own, self.own, lambda: ones, score_has_ratio=False
        )

    def relative_density(self, values: Array) -> Array:
        def log_density(model: FoldModel, sample: Sample, values: Array) -> Array:
            return model.direct.exposure.log_density(sample.covariates, values)

        log_observed = self.repeat.predictions.observed.log_exposure
        return np.exp(self.repeat.map(log_density, values) - log_observed) * _in_range(
            self.domain, values
        )


class DiscreteExposure(_FittedExposure):
    def tilt_correction(self, tilted: Array) -> Array | None:
        if not self.uncertainty.any():
            return None
        gained = tilted - self.probabilities
        # Two levels share one log odds.
        variance = self.uncertainty / (2 if len(tilted) == 2 else 1)
        return -variance * tilted * (gained - (tilted * gained).sum(axis=0))

    def unsupported_gain(self, probabilities: Array) -> Array:
        gained = np.zeros(len(self.own))
        for new, old in zip(probabilities, self.probabilities, strict=True):
            rare = np.flatnonzero(old < UNSEEN_LEVEL)
            gained[rare] += np.maximum(new[rare] - old[rare], 0)
        return gained

    def push_forward(self, move: Move, ratio: Callable[[], Array] | None = None) -> IntervenedLaw:
        rows, scored = np.arange(len(self.own)), np.empty_like(self.own)
        moved = np.zeros_like(self.probabilities)
        for level, chance in enumerate(self.probabilities):
            target = self.domain.codes(move(self.atoms[level]))
            if (first := target.min()) < 0:
                raise ValueError(
                    f"The intervention sends {self.domain.name!r} to a level that was not seen in "
                    "fit. Bound it to the observed levels."
                )
            moved[first if first == target.max() else (target, rows)] += chance
            np.copyto(scored, target, where=self.own == level)
        exact = moved[self.own, rows] / self.probabilities[self.own, rows]
        unsupported = self.unsupported_gain(moved)
        return IntervenedLaw(
            moved, self.own, scored, lambda: exact, score_has_ratio=False, unsupported=unsupported
        )


class ContinuousExposure(_FittedExposure):
    def tilt_correction(self, tilted: Array) -> Array | None:
        if not self.uncertainty.any():
            return None
        centred = self.atoms - (self.probabilities * self.atoms).sum(axis=0)
        variance, change = (
            (self.probabilities * centred**2).sum(axis=0),
            (tilted * centred).sum(axis=0),
        )
        return (
            -self.uncertainty * change * tilted * (centred - change) / np.maximum(variance, 1e-300)
        )

    def unsupported_gain(self, probabilities: Array) -> None:
        """An atom's probability reflects its width, so only the weights can tell."""

    def push_forward(self, move: Move, ratio: Callable[[], Array] | None = None) -> IntervenedLaw:
        atoms = np.empty((1 + len(self.atoms), len(self.own)))
        atoms[0] = self.observed
        for row, values in zip(atoms[1:], self.atoms, strict=True):
            row[:] = move(values)
        if all(map(np.array_equal, atoms[1:], self.atoms)):
            return self.unchanged()
        if ratio is None or self.repeat.models[0].policy_ratio is not None:
            ratio = partial(self.repeat.map, _learned_ratio, atoms[1])
        return IntervenedLaw(
            np.vstack([np.zeros(len(self.own)), self.probabilities]),
            self.own,
            self.own + 1,
            ratio,
            score_has_ratio=False,
            atoms=atoms,
            unsupported=self._unsupported(atoms[1]),
        )

    def _unsupported(self, moved: Array) -> Array:
        lost = off_support(self.repeat.sample.schema.exposure, self.observed, moved)
        if isinstance(self.repeat.models[0].policy_ratio, RieszRatio):
            return np.maximum(lost, self.repeat.map(_out_of_reach, moved) > 0)
        return lost


def off_support(variable: Variable, observed: Array, moved: Array) -> Array:
    """Rows sent out of range, into a hole, between a count's steps, or off with their heap."""
    seen, counts = np.unique(observed, return_counts=True)
    right = np.minimum(np.searchsorted(seen, moved), len(seen) - 1)
    distance = np.minimum(
        np.abs(seen[right] - moved), np.abs(seen[np.maximum(right - 1, 0)] - moved)
    )
    # One empty step of a count is chance, and no hole.
    lost = distance > max(variable.scale / 4, 1.5 * (variable.step or 0))
    if variable.step is None:
        # Rounding gives many values that are each common, and a heap stands out from those.
        around = np.maximum(np.r_[counts[1:], 0], np.r_[0, counts[:-1]])
        apart = seen[(counts > _STANDS_OUT * around) | (len(seen) <= _FEW_VALUES)]
        on_heap = np.isin(observed, np.intersect1d(variable.heaps, apart))
        lost |= on_heap & (distance > variable.tolerance)
    elif variable.step > _COARSE_LATTICE * variable.scale:
        lost |= np.abs(variable.snap(moved) - moved) > 1e-4 * variable.step
    # Any sample's range falls a little short of the law's.
    return np.maximum(lost, 0.25 * ~_in_range(variable, moved))


def _in_range(domain: Domain, values: Array) -> Array:
    return (values >= domain.lower - domain.tolerance) & (values <= domain.upper + domain.tolerance)


def _learned_ratio(model: FoldModel, sample: Sample, moved: Array) -> Array:
    assert model.policy_ratio is not None
    return model.policy_ratio.predict(sample, moved)


def _out_of_reach(model: FoldModel, sample: Sample, moved: Array) -> Array:
    assert isinstance(model.policy_ratio, RieszRatio)
    return model.policy_ratio.out_of_reach(sample, moved)


def natural_exposure(
    repeat: CrossFit, atoms: Atoms, covariates: pd.DataFrame
) -> DiscreteExposure | ContinuousExposure:
    discrete = repeat.sample.schema.exposure.is_discrete
    return (DiscreteExposure if discrete else ContinuousExposure)(repeat, atoms, covariates)
