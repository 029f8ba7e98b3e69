"""A value, or a window, that few rows have."""

from collections.abc import Iterator

from ..._analysis.analysis import Analysis
from ..._analysis.evidence import Evidence
from ..._checks import listing
from ..._results.finding import Finding
from ..._warnings import PositivityWarning
from .size import FEWEST_ROWS


def check(rows: Evidence, asked: Analysis) -> Iterator[Finding]:
    for mean, (columns, near) in rows.followers.items():
        if near.rows < FEWEST_ROWS <= rows.census.whole.rows:
            yield Finding(
                "few_near",
                columns,
                f"Only {near.rows} rows have {listing(columns)} at or near the values of the mean "
                f"{mean!r}, so it rests on them or on extrapolation.",
                category=PositivityWarning,
                cure=asked.estimand.overlap_cure,
            )
