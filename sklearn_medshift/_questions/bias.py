"""The bias that the learners leave in the means, from how the means move with fewer training rows.

"The learners' bias" in `docs/method.md` gives the method.
"""

import numpy as np

from .._results.intervals import Contrasts, JointEstimate
from .._typing import Array

# With a quarter of the rows, a bias that falls as 1/n grows by three times its size, and one that
# falls as 1/sqrt(n) by once. So the bias is from a third of its growth to all of it, and this
# is the middle.
_OF_GROWTH = 2 / 3
# The growth's standard error is that of the held-out rows, and leaves out the luck of training.
_NOISE = 1.5  # times its variance
_SINGULAR = 1e-6  # of the correlations' eigenvalues


def bias_factors(means: Array, growth: JointEstimate, contrasts: Contrasts) -> Array:
    """The bias of each scaled mean, as a multiple of its `growth` with a quarter of the rows.

    The effects, which the `contrasts` make, choose one factor for all. It is lowered for a mean
    that would go over half of the way to an end of the outcome's range, so risks stay positive.
    """
    factor = _OF_GROWTH * _beyond_noise(growth.contrast(contrasts))
    room = np.maximum(np.where(growth.values > 0, means, 1 - means), 0) / 2
    return np.minimum(factor, room / np.maximum(np.abs(growth.values), 1e-300))


def _beyond_noise(growth: JointEstimate) -> float:
    """The share of some estimates that is not noise, by James and Stein's rule."""
    errors = growth.errors
    if not (varies := errors > 0).any():
        return 0.0
    terms = growth.terms[varies] / errors[varies, None]
    variances, directions = np.linalg.eigh(terms @ terms.T)
    kept = variances > _SINGULAR  # The total effect is the sum of the others.
    scores = (growth.values[varies] / errors[varies]) @ directions[:, kept]
    evidence, noise = scores**2 @ (1 / variances[kept]), _NOISE * kept.sum()
    return float(1 - noise / evidence) if evidence > noise else 0.0
