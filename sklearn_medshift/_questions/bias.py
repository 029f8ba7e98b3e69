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
_SINGULAR = 1e-6  # of the correlations' eigenvalues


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
