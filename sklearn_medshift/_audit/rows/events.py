"""Too few events for a standard error to mean anything."""

from collections.abc import Iterator

from ..._analysis.estimands.base import Estimand
from ..._answers.finding import Finding
from ..._study.census import Census

_FEWEST, _FEWEST_IN_AN_ARM = 10, 3
_ARM_SHARE = 0.1


def check(rows: Census, question: Estimand) -> Iterator[Finding]:
    """An event is any outcome but the commonest, so costs that are mostly zero count too."""
    name, variable = rows.schema.outcome.name, rows.schema.exposure
    cure = "The standard errors are then too small. More rows or a commoner outcome are needed."
    if (count := rows.whole.events) < _FEWEST:
        text = (
            f"The outcome {name!r} has only {count} events (rows off its commonest value). {cure}"
        )
        yield Finding("few_events", (name,), text)
    for level in (levels := question.levels or list(rows.by_level)):
        arm = rows.by_level[level]
        matters = len(levels) == 2 or arm.rows > _ARM_SHARE * rows.whole.rows
        if matters and arm.events < _FEWEST_IN_AN_ARM:
            yield Finding(
                "few_events",
                (name, variable.name),
                f"Among the {arm.seen:,} observed rows with {variable.name!r} = "
                f"{variable.label(level)}, the outcome {name!r} has {arm.events or 'no'} events "
                f"(rows off the commonest value there). {cure}",
                serious=len(levels) == 2 or arm.events == 0,
            )
