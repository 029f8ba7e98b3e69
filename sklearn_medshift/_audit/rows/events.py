"""An outcome that varies in too few rows for a standard error to mean anything."""

from collections.abc import Iterator

from ..._analysis.analysis import Analysis
from ..._analysis.evidence import Evidence
from ..._results.finding import Finding
from ..._study.census import Counts
from ..._study.sample import Outcome

_FEWEST, _FEWEST_IN_AN_ARM = 10, 3
_ARM_SHARE = 0.1
_HARM, _CURE = (
    "The standard errors are then too small.",
    "More rows or a commoner outcome are needed.",
)


def check(rows: Evidence, asked: Analysis) -> Iterator[Finding]:
    census, schema = rows.census, asked.study.sample.schema
    name, variable = schema.outcome.name, rows.asked.exposure
    if schema.horizon is not None and (rows.asked.visit or 1) > 1:
        return  # the events before this visit count too
    for mean, (_, kept) in rows.followers.items():
        if kept.events < _FEWEST_IN_AN_ARM and _is_to_blame(kept):
            text = (
                f"Among the {kept.rows:,} rows that keep to the values of the mean {mean!r}, the "
                f"outcome {name!r} {_scarcity(kept, schema.outcome)}. {_HARM}"
            )
            yield Finding("few_events", (name,), text, cure=_CURE)
    if census.whole.events < _FEWEST and _is_to_blame(census.whole):
        text = f"The outcome {name!r} {_scarcity(census.whole, schema.outcome)}. {_HARM}"
        yield Finding("few_events", (name,), text, cure=_CURE)
    for level in (levels := rows.asked.levels or list(census.by_level)):
        arm = census.by_level[level]
        matters = len(levels) == 2 or arm.rows > _ARM_SHARE * census.whole.rows
        if matters and arm.events < _FEWEST_IN_AN_ARM and _is_to_blame(arm):
            yield Finding(
                "few_events",
                (name, variable.name),
                f"Among the {arm.rows:,} rows with {variable.name!r} = {variable.label(level)}, "
                f"the outcome {name!r} {_scarcity(arm, schema.outcome)}. {_HARM}",
                serious=len(levels) == 2 or arm.events == 0,
                cure=_CURE,
            )


def _is_to_blame(counts: Counts) -> bool:
    """Not where every row has its own outcome: another check then says that rows are too few."""
    return counts.rows > counts.events + 1


def _scarcity(counts: Counts, outcome: Outcome) -> str:
    if counts.seen <= counts.events + 1:
        return f"is observed in only {counts.seen}" if counts.seen else "is never observed"
    if not outcome.binary:
        return (
            f"differs from its commonest value in {counts.events or 'none'} of {counts.seen:,} rows"
        )
    # The commonest outcome may be the event itself.
    noun = "rows without the event" if counts.outcomes.most_common(1)[0][0] else "events"
    return f"has only {counts.events} {noun}" if counts.events else f"has no {noun}"
