"""Gather the findings at each point of a curve into one."""

from collections.abc import Iterator

import pandas as pd

from .._typing import Array
from .._warnings import PositivityWarning
from .finding import Finding


def support_table(deltas: Array, findings: list[list[Finding]]) -> pd.DataFrame:
    reasons = [" ".join(finding.message for finding in point) for point in findings]
    columns = {"low_support": [bool(reason) for reason in reasons], "reason": reasons}
    return pd.DataFrame(columns, pd.Index(deltas, name="delta"))


def check_curve(support: pd.DataFrame) -> Iterator[Finding]:
    if len(weak := support[support["low_support"]]):
        yield Finding(
            f"The data give little support at {len(weak)} of the {len(support)} deltas; the "
            f"curve's .support lists them. At delta={weak.index[0]:.4g}: {weak['reason'].iloc[0]}",
            PositivityWarning,
        )
