"""An exposure that is no longer in the units that delta was meant in."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._checks import quoted_range
from ..._results.finding import Finding
from ..._typing import Array
from .inputs import Inputs

_CLOSE = 1e-5


def check(inputs: Inputs) -> Iterator[Finding]:
    intervention, exposure = inputs.estimand.at_visit(inputs.visit), inputs.columns.exposure
    intervention = intervention and intervention._for(exposure.name)
    if intervention is None or not intervention._has_units:
        return
    given, values = inputs.before_pipeline(exposure), exposure.numbers
    if given is not None and pd.api.types.is_numeric_dtype(given) and not exposure.ranked:
        before = given.to_numpy(float, na_value=np.nan)
        if not (np.abs(before - values) > _CLOSE * np.nanmax(np.abs(values))).any():
            return
        sign = f"it ran from {_range(before)} before the pipeline"
    elif not (sign := _trace(exposure.seen)):
        return
    # With no pipeline in front, it was the user who scaled it, and perhaps on purpose.
    yield Finding(
        "rescaled_exposure",
        (exposure.name,),
        f"The exposure {exposure.name!r} has been rescaled or standardised ({sign}), so delta and "
        f"any bounds move it in the new units, in which it runs from {_range(values)}. To keep "
        "its own units, pass it around the scaler; to mean the new ones, scale it before "
        "the pipeline.",
        serious=inputs.upstream is not None,
    )


def _range(values: Array) -> str:
    return quoted_range(np.nanmin(values), np.nanmax(values))


def _trace(values: Array) -> str:
    if (values == values.round()).all():
        return ""
    if min(abs(values.std(ddof=ddof) - 1) for ddof in (0, 1)) < _CLOSE:
        return "its standard deviation is exactly 1"
    lower, middle, upper = np.quantile(values, [0.25, 0.5, 0.75])
    if abs(middle) < _CLOSE and abs(upper - lower - 1) < _CLOSE:
        return "its median is 0 and its quartiles are 1 apart"
    if abs(np.abs(values).max() - 1) < _CLOSE:
        return "its largest size is exactly 1"
    return ""
