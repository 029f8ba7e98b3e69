"""Carry a mean from the complete rows to all rows, where some lack A, L or Z."""

from dataclasses import replace

import numpy as np

from .._typing import Array
from .means import Mean


def over_all_rows(
    mean: Mean,
    complete: Array,
    chances: Array,
    share: Array,
    expected: Array | None,
    *,
    bounded: bool,
) -> Mean:
    """Influence values complete / chances * (D - expected) + expected, all (rows,).

    `expected` is the mean of D given what every row has. The methods with no influence values have
    none, and are only weighted.
    """
    inverse, values = complete / chances, np.zeros(len(share))
    inverse /= share @ inverse
    values[complete] = mean.values
    if expected is None:
        inverse[complete] *= 1 if mean.averaging is None else mean.averaging
        return replace(mean, values=values, averaging=inverse)
    gap, residuals = float(share @ ((1 - inverse) * expected)), values - expected
    estimate = float(np.clip(mean.estimate + gap, 0, 1)) if bounded else mean.estimate + gap
    # Centring the residuals allows for the weights' having been divided by their mean.
    values = expected + inverse * (residuals - (share * inverse) @ residuals)
    values += estimate - share @ values
    return replace(mean, estimate=estimate, initial=mean.initial + gap, values=values)
