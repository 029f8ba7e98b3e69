"""What the intervention did to the exposure."""

from functools import partial

import numpy as np
import pandas as pd

from ..._estimation.influence import integrate
from ..._typing import Array
from ..analysis import Analysis
from ..effects import Estimates
from ..evidence import Exposed

CHANGE = ["share_moved", "mean_before", "mean_after"]

_BINS = 24


def change_in(exposed: Exposed) -> pd.Series:
    """A policy is applied to the observed rows; a tilt, to the fitted law of the exposure."""
    sample, variable = exposed.study.sample, exposed.asked.exposure
    assert exposed.intervention is not None
    quantity = partial(exposed.intervention._as_quantity, variable)
    observed = quantity(sample.exposure)
    if exposed.moved is None:
        gained = exposed.intervened - exposed.natural
        moved = np.abs(gained).sum(axis=0) / 2
        after = sample.share @ (observed + integrate(quantity(exposed.values), gained))
        after = np.clip(after, observed.min(), observed.max())
    else:
        moved = np.abs(exposed.moved - sample.exposure) > variable.tolerance
        after = sample.share @ quantity(exposed.moved)
    values = sample.share @ moved, sample.share @ observed, after
    return pd.Series(values, CHANGE, name=variable.name)


def exposure_change(analysis: Analysis, estimates: Estimates) -> pd.Series | pd.DataFrame | None:
    """The mean over the repeats and the visits. Exposures that act together each have a row."""
    changes, together = [], False
    for repeat in range(len(estimates.by_repeat)):
        for each in analysis.exposures(estimates, repeat):
            together |= len(each.asked.columns) > 1
            changes += [] if each.intervention is None else [change_in(each)]
    if not changes:
        return None
    if together:
        return pd.DataFrame(changes).groupby(level=0, sort=False).mean().rename_axis("exposure")
    names = {each.name for each in changes}
    return pd.Series(
        np.mean(changes, axis=0), CHANGE, name=names.pop() if len(names) == 1 else None
    )


def in_one_row(change: pd.Series | pd.DataFrame) -> pd.Series:
    """Of several exposures: the largest share that is moved, and each one's new mean."""
    if isinstance(change, pd.Series):
        return change
    means = {f"mean_after_{name}": mean for name, mean in change["mean_after"].items()}
    return pd.Series({"share_moved": change["share_moved"].max(), **means})


def exposures_under(exposed: Exposed) -> dict[str, tuple[Array, Array]]:
    """Each row's exposure and weight: as observed, and under any intervention."""
    observed, weights = exposed.study.sample.exposure, exposed.study.sample.weights
    weighted = {"natural": (observed, weights)}
    if exposed.moved is not None:
        weighted["intervened"] = exposed.moved, weights
    elif exposed.ratio is not None:
        weighted["intervened"] = observed, weights * exposed.ratio
    return weighted


def exposure_table(exposed: Exposed) -> pd.DataFrame:
    """The share of rows at each level or in each bin, under each of those."""
    variable, weighted = exposed.asked.exposure, exposures_under(exposed)
    if variable.labels is not None:
        index = pd.Index(variable.labels)
        shares = {
            k: np.bincount(variable.codes(a), w, len(index)) for k, (a, w) in weighted.items()
        }
    else:
        edges = _bin_edges(
            np.concatenate([values for values, _ in weighted.values()]), variable.step
        )
        index = pd.IntervalIndex.from_breaks(edges)
        shares = {k: np.histogram(a, edges, weights=w)[0] for k, (a, w) in weighted.items()}
    table = pd.DataFrame(shares, index=index.rename(variable.name))
    return table / table.sum()


def _bin_edges(values: Array, step: float | None) -> Array:
    """For a count, each bin holds the same number of its values."""
    if step is None:
        return np.histogram_bin_edges(values, _BINS)
    width = step * np.ceil(np.ptp(values) / step / _BINS)
    return np.arange(values.min() - step / 2, values.max() + width, width)
