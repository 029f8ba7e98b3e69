"""What the audit needs to know of any set of rows: a study, a subgroup, a visit, or new rows."""

from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from .._estimation.weights import Weighting, WeightReport, merge_reports
from .._study.census import Census, Counts
from .._study.sample import Study
from .._study.variables import Variable
from .._typing import Array
from ..interventions._base import Intervention


@dataclass(frozen=True)
class Asked:
    """Which exposure some rows are asked about."""

    exposure: Variable
    levels: list[float]  # at which some mean puts everyone
    columns: tuple[Any, ...]  # it, and the exposures that are changed with it
    visit: int | None = None  # if there are several


@dataclass(frozen=True)
class Exposed:
    """One exposure as a small study: the rows that have it, with their past as its covariates."""

    asked: Asked
    study: Study
    values: Array  # (atoms, rows), which are its levels if it is discrete
    natural: Array  # (atoms, rows) their chances
    # The rest are None if it is only set to some levels, or left alone.
    intervention: Intervention | None = None
    intervened: Array | None = None  # the chances under a tilt, or of a discrete exposure
    ratio: Array | None = None  # (rows,) R
    moved: Array | None = None  # (rows,) where a rule sends each row; None for a tilt


@dataclass(frozen=True)
class Evidence:
    """Apart from the census, it is of the complete rows, under the weights by which they stand."""

    asked: Asked
    census: Census
    weight: float
    effective_size: float
    reports: dict[str, WeightReport]  # by mean
    unsupported: float  # the share that is sent where the data have no rows
    intervened: Array  # (levels,) the share at each level after an intervention, or else zeros
    unfollowed: float  # the share that would be free of the event, and is hardly ever followed
    moments: Array  # (3, 3) the mean products of 1, m and Y, where Y is seen
    # For a mean that fixes or holds some columns: their names, and the rows that keep to it.
    followers: dict[str, tuple[tuple[Any, ...], Counts]] = field(default_factory=dict)

    @classmethod
    def of_counts(cls, asked: Asked, census: Census) -> "Evidence":
        """Of rows none of which is complete."""
        return cls(asked, census, 0, 0, {}, 0, np.zeros(len(census.by_level)), 0, np.zeros((3, 3)))


def moments_of(pair: Array, share: Array) -> Array:
    """Of Y and m, (2, rows), with NaN where Y is not seen."""
    terms = np.array([np.ones(len(share)), pair[1], np.nan_to_num(pair[0])]) * ~np.isnan(pair[0])
    return terms * share @ terms.T


def reports_within(
    used: dict[str, Array], residuals: Array, weights: Array
) -> dict[str, WeightReport]:
    """On each mean's weights as `used`, in a subgroup that has these sampling `weights`."""
    if not len(weights):
        return {}
    weighting = Weighting(weights / weights.sum(), np.inf, stabilize=False)
    return {name: weighting.report(np.nan_to_num(residuals), each) for name, each in used.items()}


def merged(parts: list[Evidence]) -> Evidence:
    """Of parts whose weights were not stabilised."""
    asked, census = parts[0].asked, reduce(add, (each.census for each in parts))
    if not (parts := [each for each in parts if each.weight]):
        return Evidence.of_counts(asked, census)
    weight = sum(each.weight for each in parts)
    shares = np.array([each.weight for each in parts]) / weight
    means = {
        name: np.tensordot(shares, [getattr(each, name) for each in parts], 1)[()]
        for name in ("unsupported", "intervened", "unfollowed", "moments")
    }
    reports = {k: merge_reports([x.reports[k] for x in parts], shares) for k in parts[0].reports}
    size = 1 / float(shares**2 @ [1 / each.effective_size for each in parts])
    followers = {
        name: (columns, reduce(add, (each.followers[name][1] for each in parts)))
        for name, (columns, _) in parts[0].followers.items()
    }
    return Evidence(asked, census, weight, size, reports, followers=followers, **means)  # type: ignore[arg-type]
