"""The bias that the learners leave in the means, from how the means move with fewer training rows.

"The learners' bias" in `docs/method.md` gives the method.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.sample import Outcome
from .._results.intervals import Contrasts, JointEstimate
from .._typing import Array

# With a quarter of the rows, a bias that falls as 1/n grows by three times its size, and one that
# falls as 1/sqrt(n) by once. So the bias is from a third of its growth to all of it, and this
# is the middle.
_OF_GROWTH = 2 / 3
_SINGULAR = 1e-6  # of the correlations' eigenvalues


@dataclass(frozen=True)
class Measured:
    """Some means before any correction for bias, and how they grow with a quarter of the rows.

    Both are in the units of y, and are linear in the rows. The correction is not, so it comes last.
    """

    means: JointEstimate
    growth: JointEstimate | None

    @classmethod
    def of(cls, by_repeat: list[JointEstimate]) -> "Measured":
        """Those of the first repeat, whose quarters are any further ones."""
        if (n_quarters := len(by_repeat) - 1) == 0:
            return cls(by_repeat[0], None)
        weights = np.r_[-1, np.full(n_quarters, 1 / n_quarters)]
        return cls(by_repeat[0], cls.blend([cls(x, None) for x in by_repeat], weights).means)

    @classmethod
    def blend(cls, parts: Sequence["Measured"], weights: Array) -> "Measured":
        """A weighted sum of some that come from the same units."""

        def total(joints: list[Any]) -> JointEstimate:
            values = weights @ [joint.values for joint in joints]
            terms = sum(weight * joint.terms for weight, joint in zip(weights, joints, strict=True))
            return replace(joints[0], values=values, terms=terms)

        growth = parts[0].growth and total([part.growth for part in parts])
        return cls(total([part.means for part in parts]), growth)

    def only(self, names: list[str]) -> "Measured":
        return Measured(self.means.only(names), self.growth and self.growth.only(names))

    def factors(self, contrasts: Contrasts, outcome: Outcome) -> Array:
        """The bias of each mean, as a multiple of its growth."""
        assert self.growth is not None
        means, growth = (
            replace(x, values=(x.values - zero) / outcome.span, terms=x.terms / outcome.span)
            for x, zero in ((self.means, outcome.lower), (self.growth, 0))
        )
        return bias_factors(means, growth, contrasts)

    def corrected(self, contrasts: Contrasts, outcome: Outcome) -> JointEstimate:
        """The means less the learners' bias, all of which counts as error too."""
        return self.less(None if self.growth is None else self.factors(contrasts, outcome))

    def less(self, factors: Array | None) -> JointEstimate:
        """The means, corrected by `factors` that may have been chosen in other rows."""
        if factors is None or self.growth is None:
            return self.means
        bias, means = factors * self.growth.values, self.means
        terms = np.column_stack([means.terms, bias])
        return replace(means, values=means.values - bias, terms=terms)


def bias_factors(means: JointEstimate, growth: JointEstimate, contrasts: Contrasts) -> Array:
    """The bias of each scaled mean, as a multiple of its `growth` with a quarter of the rows.

    The effects, which the `contrasts` make, choose one factor for all. It is lowered for a mean
    that would go over half of the way to an end of the outcome's range, so risks stay positive.
    """
    share = _beyond_noise(growth.contrast(contrasts), means.contrast(contrasts).errors)
    room = np.maximum(np.where(growth.values > 0, means.values, 1 - means.values), 0) / 2
    return np.minimum(_OF_GROWTH * share, room / np.maximum(np.abs(growth.values), 1e-300))


def _beyond_noise(growth: JointEstimate, effect_errors: Array) -> float:
    """The share of the effects' growth that is not noise, by James and Stein's rule."""
    varies = (growth.errors > 0) & (effect_errors > 0)
    values, errors = growth.values[varies], growth.errors[varies]
    if not values.any():
        return 0.0
    terms, scores = growth.terms[varies] / errors[:, None], values / errors
    variances, directions = np.linalg.eigh(terms @ terms.T)
    kept = variances > _SINGULAR  # The total effect is the sum of the others.
    evidence = (scores @ directions[:, kept]) ** 2 @ (1 / variances[kept])
    # Growth that is noisier than the effects themselves comes from models that went astray on few
    # rows. Its noise has heavy tails, so it needs far more evidence.
    noisiness = np.square(values / effect_errors[varies]).sum() / (scores @ scores)
    noise = kept.sum() * (1 + noisiness**2)
    return float(1 - noise / evidence) if evidence > noise else 0.0
