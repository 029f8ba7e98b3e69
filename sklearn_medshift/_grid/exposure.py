"""The exposure's fitted law, in the form in which interventions act on it."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from .._crossfit.laws import UNSEEN_LEVEL, in_range, off_support, off_ties
from .._data.sample import Sample
from .._typing import Array
from ..interventions._base import Domain, IntervenedLaw, Move
from .fold import FoldModel
from .out_of_fold import CrossFit
from .ratios import RieszRatio
from .tables import Atoms


def natural_exposure(
    repeat: CrossFit, atoms: Atoms, covariates: pd.DataFrame
) -> "_DiscreteExposure | _ContinuousExposure":
    """One repeat's fitted law of the exposure, for an intervention to act on."""
    discrete = repeat.sample.schema.exposure.is_discrete
    return (_DiscreteExposure if discrete else _ContinuousExposure)(repeat, atoms, covariates)


class _FittedExposure:
    """One repeat's natural law of the exposure, g, as atoms of shape (atoms, rows)."""

    observed_atom: Array

    def __init__(self, repeat: CrossFit, atoms: Atoms, covariates: pd.DataFrame) -> None:
        self.repeat = repeat
        self.domain: Domain = repeat.sample.schema.exposure
        self.covariates = covariates
        self.observed = repeat.sample.exposure
        self.atoms, self.probabilities = atoms.values, atoms.probabilities
        self.uncertainty = atoms.uncertainty
        discrete = self.domain.is_discrete
        self.observed_atom = (
            self.domain.codes(self.observed) if discrete else np.zeros(len(self.observed), int)
        )

    def unchanged(self) -> IntervenedLaw:
        """The law under no intervention."""
        ones = np.ones(len(self.observed_atom))
        return IntervenedLaw(
            self.probabilities,
            self.observed_atom,
            self.observed_atom,
            lambda: ones,
            score_has_ratio=False,
        )

    def relative_density(self, values: Array) -> Array:
        """The density at `values` (rows,) over that at the observed exposure; 0 out of range."""

        def log_density(model: FoldModel, sample: Sample, values: Array) -> Array:
            return model.direct.exposure.log_density(sample.covariates, values)

        log_observed = self.repeat.predictions.observed.log_exposure
        return np.exp(self.repeat.map(log_density, values) - log_observed) * in_range(
            self.domain, values
        )


class _DiscreteExposure(_FittedExposure):
    """The natural law of a discrete exposure, whose atoms are its levels."""

    def tilt_correction(self, tilted: Array) -> Array | None:
        if not self.uncertainty.any():
            return None
        gained = tilted - self.probabilities
        # Two levels share one log odds.
        variance = self.uncertainty / (2 if len(tilted) == 2 else 1)
        return -variance * tilted * (gained - (tilted * gained).sum(axis=0))

    def unsupported_gain(self, probabilities: Array) -> Array:
        gained = np.zeros(len(self.observed_atom))
        for new, old in zip(probabilities, self.probabilities, strict=True):
            rare = np.flatnonzero(old < UNSEEN_LEVEL)
            gained[rare] += np.maximum(new[rare] - old[rare], 0)
        return gained

    def push_forward(self, move: Move, ratio: Callable[[], Array] | None = None) -> IntervenedLaw:
        rows, scored = np.arange(len(self.observed_atom)), np.empty_like(self.observed_atom)
        moved = np.zeros_like(self.probabilities)
        for level, chance in enumerate(self.probabilities):
            target = self.domain.codes(move(self.atoms[level]))
            if (first := target.min()) < 0:
                raise ValueError(
                    f"The intervention sends {self.domain.name!r} to a level that was not seen in "
                    "fit. Bound it to the observed levels."
                )
            moved[first if first == target.max() else (target, rows)] += chance
            np.copyto(scored, target, where=self.observed_atom == level)
        exact = moved[self.observed_atom, rows] / self.probabilities[self.observed_atom, rows]
        unsupported = self.unsupported_gain(moved)
        return IntervenedLaw(
            moved,
            self.observed_atom,
            scored,
            lambda: exact,
            score_has_ratio=False,
            unsupported=unsupported,
        )


class _ContinuousExposure(_FittedExposure):
    """The natural law of a continuous exposure, whose first atom is the observed value."""

    def tilt_correction(self, tilted: Array) -> Array | None:
        if not self.uncertainty.any():
            return None
        centred = self.atoms - (self.probabilities * self.atoms).sum(axis=0)
        variance = (self.probabilities * centred**2).sum(axis=0)
        change = (tilted * centred).sum(axis=0)
        return (
            -self.uncertainty * change * tilted * (centred - change) / np.maximum(variance, 1e-300)
        )

    def unsupported_gain(self, probabilities: Array) -> None:
        """Return None: an atom's probability reflects its width, and so cannot show support."""

    def push_forward(self, move: Move, ratio: Callable[[], Array] | None = None) -> IntervenedLaw:
        atoms = np.empty((1 + len(self.atoms), len(self.observed_atom)))
        atoms[0] = self.observed
        for row, values in zip(atoms[1:], self.atoms, strict=True):
            row[:] = move(values)
        if all(map(np.array_equal, atoms[1:], self.atoms)):
            return self.unchanged()
        if ratio is None or self.repeat.models[0].policy_ratio is not None:
            ratio = partial(self.repeat.map, _learned_ratio, atoms[1])
        return IntervenedLaw(
            np.vstack([np.zeros(len(self.observed_atom)), self.probabilities]),
            self.observed_atom,
            self.observed_atom + 1,
            ratio,
            score_has_ratio=False,
            atoms=atoms,
            unsupported=self._unsupported(atoms[1]),
        )

    def _unsupported(self, moved: Array) -> Array:
        sample = self.repeat.sample
        move = sample.schema.exposure, self.observed, moved
        lost = np.maximum(off_support(*move), off_ties(*move, sample.covariates))
        if isinstance(self.repeat.models[0].policy_ratio, RieszRatio):
            return np.maximum(lost, self.repeat.map(_out_of_reach, moved) > 0)
        return lost


def _learned_ratio(model: FoldModel, sample: Sample, moved: Array) -> Array:
    assert model.policy_ratio is not None
    return model.policy_ratio.predict(sample, moved)


def _out_of_reach(model: FoldModel, sample: Sample, moved: Array) -> Array:
    assert isinstance(model.policy_ratio, RieszRatio)
    return model.policy_ratio.out_of_reach(sample, moved)
