"""Effects of a category's many levels, shrunk as far as the data say, with no indicator matrix."""

import numpy as np

from ..._typing import Array

_VARIANCES = np.geomspace(1e-3, 1e4, 71)  # over the sampling variance of a typical level


def level_effects(
    codes: Array, effects: Array, residuals: Array, precisions: Array, loosen: float
) -> tuple[Array, Array, float]:
    """One Newton step on `effects`, (equations, levels); their posterior variances; and
    the degrees of freedom that they take.

    Their common variance is estimated by marginal likelihood, and multiplied by `loosen`.
    """
    size = effects.shape[1]
    information = np.array([np.bincount(codes, each, size) for each in precisions])
    scores = np.array([np.bincount(codes, each, size) for each in residuals])
    # Several classes' equations move together, and would overshoot.
    scores = scores * max(1 - 1 / len(effects), len(effects) == 1) + information * effects
    variances = _VARIANCES / np.median(information[information > 0])
    spread = 1 + variances[:, None, None] * information
    evidence = (variances[:, None, None] * scores**2 / spread - np.log(spread)).sum(axis=(1, 2)) / 2
    posterior = np.exp(evidence - evidence.max())
    variance = loosen * np.exp(posterior @ np.log(variances) / posterior.sum())
    left = 1 / (information + 1 / variance)
    return scores * left, left, float((information * left).sum())


def look_up(effects: list[Array], codes: Array | list[Array]) -> list[Array]:
    """Each category's effect, (equations, rows). A level that was not fitted has none."""
    return [
        each[:, np.where(column < each.shape[1], column, 0)]
        for each, column in zip(effects, codes, strict=True)
    ]
