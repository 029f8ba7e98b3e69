"""What the intervention did to the exposure."""

from functools import partial

import numpy as np
import pandas as pd

from ..._estimation.influence import at_atom, integrate
from ..._study.sample import Sample
from ..._typing import Array
from ...interventions._base import IntervenedLaw
from ..analysis import Analysis
from ..effects import Estimates

CHANGE = ["share_moved", "mean_before", "mean_after"]

_BINS = 24


def exposure_change(analysis: Analysis, estimates: Estimates) -> pd.Series:
    """A policy is applied to the observed rows; a tilt, to the fitted law of the exposure."""
    sample, intervention = analysis.complete.sample, analysis.estimand.changed_by
    assert intervention is not None
    share, variable = sample.share, sample.schema.exposure
    quantity = partial(intervention._as_quantity, variable)
    observed, changes = quantity(sample.exposure), []
    for repeat, law in zip(analysis.repeats, estimates.laws, strict=True):
        natural = repeat.predictions.exposure
        if law.score_has_ratio:
            gained = law.probabilities - natural.probabilities
            moved, change = (
                np.abs(gained).sum(axis=0) / 2,
                integrate(quantity(natural.values), gained),
            )
        else:
            new = at_atom(natural.values if law.atoms is None else law.atoms, law.scored)
            moved = np.abs(new - sample.exposure) > variable.tolerance
            change = quantity(new) - observed
        changes.append([share @ moved, share @ change])
    (moved, change), before = np.mean(changes, axis=0), share @ observed
    after = before + change
    if estimates.laws[0].score_has_ratio:
        after = np.clip(after, observed.min(), observed.max())
    return pd.Series([moved, before, after], CHANGE, name=variable.name)


def exposures_under(sample: Sample, laws: list[IntervenedLaw]) -> dict[str, tuple[Array, Array]]:
    """Each row's exposure and weight: as observed, and under any intervention."""
    observed, weights = sample.exposure, sample.weights
    weighted = {"natural": (observed, weights)}
    for law in laws[:1]:
        if law.atoms is None:
            weighted["intervened"] = observed, weights * law.ratio()
        else:
            weighted["intervened"] = law.atoms[law.scored, np.arange(len(sample))], weights
    return weighted


def exposure_table(sample: Sample, laws: list[IntervenedLaw]) -> pd.DataFrame:
    """The share of rows at each level or in each bin, under each of those."""
    variable, weighted = sample.schema.exposure, exposures_under(sample, laws)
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
