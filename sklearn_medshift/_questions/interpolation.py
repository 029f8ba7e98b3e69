"""Estimate a smooth curve at a few of its points, and fill in the others where that is safe.

A mean and its influence values are smooth in the delta of a tilt or a shift. So a polynomial
through nearby points stands for a further one, if leaving out one of them hardly changes it.
"""

from collections.abc import Callable, Collection

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from .._results.intervals import JointEstimate, standard_errors
from .._typing import Array
from .bias import Measured

FEWEST_POINTS = 13  # of a curve, for any to be filled in
_FIRST = 6  # points that are estimated before any is judged
_FEWEST_NEAR, _NEAREST = 4, 6  # points of one polynomial
_ROUNDING = 1e-9
# The doubt that is allowed in an effect and in its influence values, in its standard errors.
_OF_ESTIMATE, _OF_INFLUENCE = 0.07, 0.2


def along_curve(
    places: Array,
    needed: Collection[int],
    estimate: Callable[[int], tuple[Measured, bool]],
    effects_of: Callable[[Measured], JointEstimate],
) -> list[Measured]:
    """The means at each of some distinct, rising `places`, of which 0 is no change.

    `estimate` gives those at a position, and whether the data support it. It is called for the
    `needed` positions, and for any other whose neighbours are unsupported or leave it in doubt.
    """
    middle, reach = (places[-1] + places[0]) / 2, (places[-1] - places[0]) / 2
    nodes = middle + reach * np.cos(np.linspace(0, np.pi, _FIRST))  # Chebyshev's
    first = {*needed, *np.abs(places - nodes[:, None]).argmin(axis=1).tolist()}
    known = {j: estimate(j) for j in sorted(first)}
    while True:
        filled, doubts, anchors = {}, {}, np.array(sorted(known))
        for j in (j for j in range(len(places)) if j not in known):
            # Bounds, like caps on weights, act on other rows on the two sides of no change.
            nearest = anchors[places[anchors] * np.sign(places[j]) > -_ROUNDING * reach]
            nearest = nearest[np.argsort(np.abs(places[nearest] - places[j]), kind="stable")]
            if len(nearest) < _FEWEST_NEAR or np.ptp(np.sign(places[nearest] - places[j])) < 2:
                doubts[j] = np.inf
                continue
            filled[j], rougher = (
                _polynomial(places[some], [known[k][0] for k in some], places[j])
                for some in (nearest[:_NEAREST], nearest[:_NEAREST][:-1])
            )
            after = np.searchsorted(anchors, j)
            is_supported = all(known[k][1] for k in anchors[after - 1 : after + 1])
            doubts[j] = (
                _doubt(effects_of(filled[j]), effects_of(rougher)) if is_supported else np.inf
            )
        if not (doubtful := [j for j in doubts if not doubts[j] <= 1]):
            return [known[j][0] if j in known else filled[j] for j in range(len(places))]
        # A point in the middle of a gap says most about the rest of it.
        j = max(doubtful, key=lambda j: (np.abs(places[anchors] - places[j]).min(), doubts[j]))
        known[j] = estimate(j)


def _polynomial(places: Array, values: list[Measured], place: float) -> Measured:
    """The value at one `place` of the polynomial through some others."""
    gaps = places[:, None] - places + np.eye(len(places))
    weights = BarycentricInterpolator(places, np.eye(len(places)), wi=1 / gaps.prod(axis=1))(place)
    return Measured.blend(values, weights)


def _doubt(first: JointEstimate, second: JointEstimate) -> float:
    """How far two interpolations differ, as a multiple of what is allowed."""
    of_estimate = np.abs(first.values - second.values) / _OF_ESTIMATE
    of_influence = standard_errors(first.terms - second.terms) / _OF_INFLUENCE
    return float((np.maximum(of_estimate, of_influence) / first.errors.clip(1e-300)).max())
