"""One row that carries the result."""

from collections.abc import Iterator

from ..._analysis.analysis import Analysis
from ..._analysis.evidence import Evidence
from ..._results.finding import Finding
from .size import FEWEST_ROWS

_MOST_SHARE = 0.85  # of the variance


def check(rows: Evidence, asked: Analysis) -> Iterator[Finding]:
    """The weights of a mean that holds the mediators back have heavy tails of their own."""
    if rows.census.whole.events < FEWEST_ROWS:  # other checks speak of these
        return
    reports = [x for name, x in rows.reports.items() if name not in asked.estimand.held_back]
    share = max(((x.largest_term / x.error) ** 2 for x in reports if x.error), default=0)
    if share > _MOST_SHARE:
        name = asked.study.sample.schema.outcome.name
        yield Finding(
            "one_row",
            (name,),
            f"One row makes {share:.0%} of the variance of a mean of {name!r}, by its outcome or "
            "its weight. The effects then rest on that row, and their intervals do not hold. Look "
            "for the largest of the outcome and of influence_. If it is no mistake, report the "
            "effects with and without it, or on a capped outcome.",
        )
