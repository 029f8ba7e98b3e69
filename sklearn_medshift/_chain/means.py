"""A mean and its influence values, from a chain's predictions and weights."""

from dataclasses import dataclass, replace

import numpy as np

from .._estimation.means import SOLVED, Mean
from .._estimation.targeting import scale_odds, solve_odds
from .._estimation.weights import Weighting
from .._typing import Array
from .stages import Stage


@dataclass(frozen=True)
class Link:
    """A stage's out-of-fold values. The first stage has no regression and no weights."""

    stage: Stage
    weights: Array  # (copies, rows), as fitted
    fitted: Array  # (copies, rows) its regression
    onward: Array  # (atoms, copies, rows) the next regression, or 0 after the last

    def target(self, onward: Array) -> Array:
        return self.stage.gain + (self.stage.weights * onward).sum(axis=0)

    def by_row(self, values: Array) -> Array:
        return (self.stage.copies * values).sum(axis=0) * self.stage.seen


def _used(link: Link, weighting: Weighting) -> Array:
    capped = np.clip(link.weights, -weighting.cap, weighting.cap)
    before, after = (link.by_row(each) @ weighting.share for each in (link.weights, capped))
    return capped * (before / after if weighting.stabilize and before * after > 0 else 1)


def chain_mean(links: list[Link], weighting: Weighting, method: str) -> Mean:
    share, factor = weighting.share, None
    corrections, weighted, raw, used, residuals = np.zeros((5, len(share)))
    for link in links[:0:-1]:
        ends = link.stage.tells
        target = link.target(link.onward if factor is None else scale_odds(link.onward, factor))
        weights, fitted = _used(link, weighting), link.fitted
        if method == "tmle":
            mass = weights * link.stage.copies * link.stage.seen * share
            factor = solve_odds(*(x.ravel() for x in np.broadcast_arrays(fitted, target, mass)))
            fitted = scale_odds(fitted, factor)
        corrections += link.by_row(weights * (target - fitted))
        weighted += link.by_row(weights) * link.stage.gain
        raw, used = raw + ends * link.by_row(link.weights), used + ends * link.by_row(weights)
        residuals += ends * link.by_row(target - fitted)
    first, report = links[0], weighting.report(residuals, raw)
    start = first.target(first.onward)[0]
    mean = Mean(
        float(share @ start), float(share @ start), start, None, used, report, converged=True
    )
    if method == "plugin":
        return mean
    if method == "ipw":
        return replace(mean, estimate=float(share @ weighted), values=weighted)
    plug_in = start if factor is None else first.target(scale_odds(first.onward, factor))[0]
    values = plug_in + corrections
    if factor is None:
        return replace(mean, estimate=float(share @ values), values=values)
    estimate, left = float(np.clip(share @ plug_in, 0, 1)), share @ corrections
    values += estimate - share @ values
    converged = abs(left) <= SOLVED * np.linalg.norm(share * (values - estimate)) + 1e-8
    return replace(mean, estimate=estimate, values=values, converged=bool(converged))
