"""The structural equations of the simulated studies.

They use the paper's letters: covariates w, exposure a, intermediate confounders l and mediators z.
The exposure and the outcome are (rows,), and the others are (rows, columns).
"""

import numpy as np
from numpy.random import Generator
from scipy.special import expit, softmax

from .._typing import Array


def coin(rng: Generator, p: Array) -> Array:
    """Draw 0 or 1 for each row, with the probabilities `p` of a 1."""
    return (rng.random(len(p)) < p).astype(float)


def choice(rng: Generator, logits: Array) -> Array:
    """Draw a level 0, 1, ... for each row, from `logits` of shape (rows, levels)."""
    cdf = softmax(logits, axis=1).cumsum(axis=1)[:, :-1]
    return (rng.random((len(cdf), 1)) > cdf).sum(axis=1).astype(float)


class Scenario:
    """The equations of one study, W -> A -> L -> Z -> Y.

    Users see a subclass's docstring, in the study's ``DESCR``.
    """

    binary_outcome = False
    n_levels = 0  # the number of a discrete exposure's levels, coded 0, 1, ...
    lower = -np.inf  # the lower bound of a continuous exposure

    def covariates(self, rng: Generator, n: int) -> Array:
        return rng.uniform(-1, 1, (n, 4))

    def exposure(self, rng: Generator, w: Array, tilt: float) -> Array:
        """A draw from the exposure's law tilted by exp(tilt * a)."""
        raise NotImplementedError

    def intermediate(self, rng: Generator, a: Array, w: Array) -> Array:
        raise NotImplementedError

    def mediators(self, rng: Generator, l: Array, a: Array, w: Array) -> Array:
        raise NotImplementedError

    def outcome(self, z: Array, l: Array, a: Array, w: Array) -> Array:
        """The outcome's mean."""
        raise NotImplementedError


class Paper(Scenario):
    """The scenario of the published simulation: every variable is binary."""

    n_levels = 2
    binary_outcome = True

    def covariates(self, rng: Generator, n: int) -> Array:
        w1, w2 = coin(rng, np.full(n, 0.6)), coin(rng, np.full(n, 0.3))
        return np.c_[w1, w2, coin(rng, 0.2 + (w1 + w2) / 3)]

    def exposure(self, rng: Generator, w: Array, tilt: float) -> Array:
        return coin(rng, expit(2 - 1 / (1 - w.sum(1) / 4) + tilt))

    def intermediate(self, rng: Generator, a: Array, w: Array) -> Array:
        return coin(rng, expit(w.sum(1) / 3 - a - np.log(2) + 0.2))[:, None]

    def mediators(self, rng: Generator, l: Array, a: Array, w: Array) -> Array:
        return coin(rng, expit(np.log(3) * (w[:, 0] + w[:, 1]) + a - l[:, 0]))[:, None]

    def outcome(self, z: Array, l: Array, a: Array, w: Array) -> Array:
        with np.errstate(divide="ignore"):  # a zero denominator gives probability 0
            return expit(1 - 3 / (2 + w.sum(1) / 3 - l[:, 0] - 3 * a + z[:, 0]))


class NoIntermediate(Scenario):
    """Binary exposure, three mediators, no L."""

    n_levels = 2

    def exposure(self, rng: Generator, w: Array, tilt: float) -> Array:
        return coin(rng, expit(0.8 * w[:, 0] - w[:, 1] ** 2 + 0.2 + tilt))

    def intermediate(self, rng: Generator, a: Array, w: Array) -> Array:
        return np.empty((len(a), 0))

    def mediators(self, rng: Generator, l: Array, a: Array, w: Array) -> Array:
        z1 = 0.6 * a + 0.5 * w[:, 0] + rng.normal(size=len(a))
        z2 = coin(rng, expit(0.8 * a - w[:, 2] - 0.4))
        return np.c_[z1, z2, 0.3 * z1 - 0.3 * a + rng.normal(size=len(a))]

    def outcome(self, z: Array, l: Array, a: Array, w: Array) -> Array:
        path = 0.7 * z[:, 0] + z[:, 1] * (0.4 + 0.6 * a) - 0.3 * z[:, 2]
        return 0.8 * a + path + np.sin(2 * w[:, 0]) + w[:, 1] ** 2


class Ordinal(Scenario):
    """Exposure with four levels, L with three, one binary and one continuous mediator."""

    n_levels = 4

    def exposure_logits(self, w: Array, tilt: float = 0.0) -> Array:
        slope = 0.4 * w[:, 0] - 0.3 * np.abs(w[:, 1]) + 0.1 + tilt
        return slope[:, None] * np.arange(4)

    def exposure(self, rng: Generator, w: Array, tilt: float) -> Array:
        return choice(rng, self.exposure_logits(w, tilt))

    def intermediate(self, rng: Generator, a: Array, w: Array) -> Array:
        return choice(rng, (0.3 * a - 0.5 + 0.4 * w[:, 2])[:, None] * np.arange(3))[:, None]

    def mediators(self, rng: Generator, l: Array, a: Array, w: Array) -> Array:
        z1 = coin(rng, expit(0.4 * a - 0.5 * l[:, 0] + 0.5 * w[:, 0]))
        z2 = 0.2 * a + 0.3 * l[:, 0] + 0.4 * w[:, 1] + rng.normal(size=len(a))
        return np.c_[z1, z2]

    def outcome(self, z: Array, l: Array, a: Array, w: Array) -> Array:
        path = z[:, 0] + (0.5 + 0.2 * l[:, 0]) * z[:, 1]
        return 0.5 * a - 0.08 * a**2 + 0.5 * l[:, 0] + path + w[:, 0] + np.abs(w[:, 1])


class Dose(Scenario):
    """Gaussian exposure, binary L, two continuous mediators."""

    def exposure(self, rng: Generator, w: Array, tilt: float) -> Array:
        return 0.6 * w[:, 0] + 0.5 * w[:, 1] ** 2 + tilt + rng.normal(size=len(w))

    def intermediate(self, rng: Generator, a: Array, w: Array) -> Array:
        return coin(rng, expit(0.6 * a - 0.5 * w[:, 2]))[:, None]

    def mediators(self, rng: Generator, l: Array, a: Array, w: Array) -> Array:
        z1 = 0.5 * np.tanh(a) + 0.4 * l[:, 0] + 0.4 * w[:, 0] + rng.normal(size=len(a))
        z2 = 0.2 * np.tanh(a) - 0.3 * l[:, 0] + 0.3 * w[:, 3] + rng.normal(size=len(a))
        return np.c_[z1, z2]

    def outcome(self, z: Array, l: Array, a: Array, w: Array) -> Array:
        path = (0.9 + 0.2 * a) * z[:, 0] + 0.5 * z[:, 1]
        return np.sin(a) + 0.6 * l[:, 0] + path + w[:, 0] + w[:, 1] ** 2


class SkewedDose(Scenario):
    """Gamma exposure bounded below by zero, binary L and outcome."""

    binary_outcome = True
    lower = 0.0

    def exposure(self, rng: Generator, w: Array, tilt: float) -> Array:
        rate = 1.5 * np.exp(-0.3 * w[:, 0] + 0.2 * w[:, 1])
        if tilt >= rate.min():
            raise ValueError(f"A tilt by delta={tilt} has no finite law here. Use a smaller one.")
        return rng.gamma(3.0, 1 / (rate - tilt))

    def intermediate(self, rng: Generator, a: Array, w: Array) -> Array:
        return coin(rng, expit(np.log1p(a) - 1 + 0.5 * w[:, 2]))[:, None]

    def mediators(self, rng: Generator, l: Array, a: Array, w: Array) -> Array:
        z = 0.8 * np.log1p(a) + 0.4 * l[:, 0] + 0.4 * w[:, 0] + rng.normal(size=len(a))
        return z[:, None]

    def outcome(self, z: Array, l: Array, a: Array, w: Array) -> Array:
        return expit(-2.2 + 0.9 * np.log1p(a) + 0.5 * l[:, 0] + 0.8 * z[:, 0] + 0.6 * w[:, 0])


class ManyIntermediates(Scenario):
    """Binary exposure, two continuous L and one binary, five mediators."""

    n_levels = 2

    def exposure(self, rng: Generator, w: Array, tilt: float) -> Array:
        return coin(rng, expit(0.7 * w[:, 0] + 0.6 * w[:, 1] * w[:, 2] + tilt))

    def intermediate(self, rng: Generator, a: Array, w: Array) -> Array:
        l1 = 0.6 * a + 0.4 * w[:, 0] + rng.normal(size=len(a))
        l2 = 0.3 * l1 - 0.4 * a + 0.3 * w[:, 1] + rng.normal(size=len(a))
        return np.c_[l1, l2, coin(rng, expit(0.7 * a + 0.3 * l2 - 0.3))]

    def mediators(self, rng: Generator, l: Array, a: Array, w: Array) -> Array:
        z = rng.normal(size=(len(a), 5)) + 0.3 * w[:, [0, 1, 2, 3, 0]]
        z[:, 0] += 0.5 * a + 0.4 * np.tanh(l[:, 0])
        z[:, 1] += 0.3 * a - 0.3 * np.tanh(l[:, 1])
        z[:, 2] += 0.3 * l[:, 2]
        return z

    def outcome(self, z: Array, l: Array, a: Array, w: Array) -> Array:
        path = (0.8 + 0.3 * l[:, 0]) * z[:, 0] + 0.5 * z[:, 1] + 0.4 * z[:, 2]
        return 0.5 * a + l @ [0.5, -0.3, 0.4] + path + w[:, 0] + w[:, 1] * w[:, 2]


SCENARIOS: dict[str, Scenario] = {
    "paper": Paper(),
    "no_intermediate": NoIntermediate(),
    "ordinal": Ordinal(),
    "dose": Dose(),
    "skewed_dose": SkewedDose(),
    "many_intermediates": ManyIntermediates(),
}
