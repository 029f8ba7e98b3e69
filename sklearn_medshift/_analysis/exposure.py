"""What the intervention did to the exposure."""

import numpy as np
import pandas as pd

from .._study.sample import Sample
from .._typing import Array
from ..interventions._base import IntervenedLaw

_BINS = 24


def exposure_table(sample: Sample, laws: list[IntervenedLaw]) -> pd.DataFrame:
    """The share of rows at each level or in each bin: as observed, and under the intervention."""
    variable, observed, weights = sample.schema.exposure, sample.exposure, sample.weights
    weighted = {"natural": (observed, weights)}
    for law in laws[:1]:
        if law.atoms is None:
            weighted["intervened"] = observed, weights * law.ratio()
        else:
            weighted["intervened"] = law.atoms[law.scored, np.arange(len(sample))], weights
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
