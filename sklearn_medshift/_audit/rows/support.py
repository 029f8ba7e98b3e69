"""An intervention that sends rows where the data have none."""

from collections.abc import Iterator

from ..._analysis.analysis import Analysis
from ..._analysis.evidence import Evidence
from ..._checks import listing
from ..._results.finding import Finding
from ..._warnings import PositivityWarning

_MOST_UNSUPPORTED = 0.02


def check(rows: Evidence, asked: Analysis) -> Iterator[Finding]:
    if rows.unsupported > _MOST_UNSUPPORTED:
        exposure = listing(rows.asked.columns)
        yield Finding(
            "no_support",
            rows.asked.columns,
            f"The intervention sends {rows.unsupported:.0%} of rows to values of {exposure} "
            "where the data have no support: outside its range, between its steps or heaps, or "
            "where rows like them are not seen. The effects there are extrapolated. Use a smaller "
            "delta, bounds, or whole steps.",
            category=PositivityWarning,
        )
