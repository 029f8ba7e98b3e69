"""Too few rows, or too few complete ones, for intervals that rest on large samples."""

from collections.abc import Iterator

from ..._analysis.analysis import Analysis
from ..._analysis.evidence import Evidence
from ..._checks import listing
from ..._results.finding import Finding
from ..._warnings import PositivityWarning

FEWEST_ROWS = 30


def check(rows: Evidence, asked: Analysis) -> Iterator[Finding]:
    counts, gaps = rows.census.whole, asked.study.sample.schema.gaps
    if counts.rows < FEWEST_ROWS:
        text = f"With fewer than {FEWEST_ROWS} rows ({counts.rows}), the intervals are too narrow."
        yield Finding("few_rows", (), text, cure="More rows are needed.")
    elif gaps and rows.effective_size < min(FEWEST_ROWS, counts.rows / 2):
        names = tuple(each.name for each in gaps.values())
        yield Finding(
            "few_complete",
            names,
            f"{counts.complete:,} of {counts.rows:,} rows have {listing(names)}, and they count as "
            f"only {rows.effective_size:.0f} of equal weight. The effects then lean on few rows.",
            category=PositivityWarning,
            cure="Leave out the columns with the most gaps.",
        )
