"""How much prior variance each optional term of a ridge GLM deserves, given a first fit."""

import numpy as np
from scipy.special import expit, logit

from ..._typing import Array
from .solvers import centred_gram

_ROUNDS = 20


def relevance(design: Array, coef: Array, precisions: Array, noise: float, first: int) -> Array:
    """Factors in [0, 1] on the prior scales of the terms from position `first` on.

    Each term is absent, or has the first fit's standard normal prior, with a common chance that
    is estimated too. The factor makes a second ridge fit shrink the term by its posterior chance
    of being present. `coef` is (terms, equations); `precisions` (equations, rows) and `noise`
    describe each row's information.
    """
    variances = []
    for precision in precisions:
        information = centred_gram(design.T, precision) + np.eye(design.shape[1])
        variances.append(np.diag(np.linalg.inv(information))[first:])
    variance = np.clip(np.transpose(variances), 1e-12, 1 - 1e-9)
    # The Savage-Dickey ratio gives each term's Bayes factor.
    evidence = (np.log(variance) + coef[first:] ** 2 / (noise * variance)).sum(axis=1) / 2
    present = np.full(len(evidence), 0.5)
    for _ in range(_ROUNDS):
        present = expit(evidence + logit((present.sum() + 0.5) / (len(present) + 1)))
    variance = variance.mean(axis=1)
    return np.sqrt(present * variance / (1 - present * (1 - variance)))
