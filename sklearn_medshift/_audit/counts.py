"""Too few rows, clusters, events or followers for an interval to hold. These judge any set of rows."""

from collections.abc import Iterator

import numpy as np

from .._checks import listing
from .._data.design import RESTARTING_LABELS
from .._data.follow_up import CENSORED, SURVIVED
from .._data.sample import Outcome
from .._data.study import MOST_CLUSTERS, Counts
from .._questions.evidence import Evidence, Fit
from .._results.finding import Finding
from .._warnings import PositivityWarning

FEWEST_ROWS = 30
FEWEST_CLUSTERS, _FEWEST_EFFECTIVE, _FEWEST_IN_AN_ARM, _ENOUGH = 10, 7, 5, 20
_ARM_SHARE = 0.1
_FEWEST_EVENTS, _FEWEST_EVENTS_IN_AN_ARM = 10, 3
_EVENTS_HARM, _EVENTS_CURE = (
    "The standard errors are then too small.",
    "More rows or a commoner outcome are needed.",
)
_FEW_ROWS = 10
_LEANED_ON = 0.05  # of the intervened law
_FEWEST_AT_RISK = 10
_MUCH_CENSORED, _MOST_CENSORED, _MOST_UNFOLLOWED = 0.5, 0.75, 0.1


def check_size(rows: Evidence, fit: Fit) -> Iterator[Finding]:
    """Find too few rows, or too few complete ones, for intervals that rest on large samples."""
    counts, gaps = rows.counts.whole, fit.schema.gaps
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


def check_cluster_counts(rows: Evidence, fit: Fit) -> Iterator[Finding]:
    """Find clusters that are too few or too uneven."""
    if (whole := rows.counts.whole).clusters:
        yield from _too_few(whole)
    if len(whole.clusters) >= FEWEST_CLUSTERS:
        yield from _arms(rows)


def _counted(count: int) -> str:
    return "1 cluster" if count == 1 else f"{count} clusters"


def _too_few(whole: Counts) -> Iterator[Finding]:
    shares = [weight / whole.weight for weight in whole.clusters.values()]
    count, effective = len(shares), 1 / sum(share**2 for share in shares)
    if count < FEWEST_CLUSTERS:
        yield Finding(
            "few_clusters",
            (),
            f"groups has only {_counted(count)}, too few for cluster-robust intervals to hold.",
            cure=f"{RESTARTING_LABELS} Otherwise make the cluster a covariate instead, and "
            "conclude only about these clusters.",
        )
    elif effective < _ENOUGH:
        yield Finding(
            "few_clusters",
            (),
            f"The {_counted(count) if count < MOST_CLUSTERS else 'clusters'} of groups count as "
            f"{effective:.0f} of equal size, and the largest holds {max(shares):.0%} of the data, "
            "so the intervals may be too narrow.",
            serious=effective < _FEWEST_EFFECTIVE,
            cure="Compare with a fit that leaves the largest out.",
        )


def _arms(rows: Evidence) -> Iterator[Finding]:
    variable, arms = rows.asked.exposure, rows.counts.by_level
    least = _ARM_SHARE * rows.counts.whole.rows * (len(arms) > 2)
    for level in rows.asked.levels or [k for k, arm in arms.items() if arm.rows > least]:
        if 0 < (count := len(arms[level].clusters)) < _FEWEST_IN_AN_ARM:
            yield Finding(
                "few_clusters",
                (variable.name,),
                f"Only {_counted(count)} {'has' if count == 1 else 'have'} {variable.name!r} = "
                f"{variable.label(level)}, so its effect cannot be told from what else sets them "
                "apart, and the intervals are too narrow.",
                cure="More clusters are needed.",
            )


def check_events(rows: Evidence, fit: Fit) -> Iterator[Finding]:
    """Find an outcome that varies in too few rows for a standard error to mean anything."""
    counts, schema = rows.counts, fit.schema
    name, variable = schema.outcome.name, rows.asked.exposure
    if schema.horizon is not None and (rows.asked.visit or 1) > 1:
        return  # the events before this visit count too
    for mean, (_, kept) in rows.followers.items():
        if kept.events < _FEWEST_EVENTS_IN_AN_ARM and _is_to_blame(kept):
            text = (
                f"Among the {kept.rows:,} rows that keep to the values of the mean {mean!r}, the "
                f"outcome {name!r} {_scarcity(kept, schema.outcome)}. {_EVENTS_HARM}"
            )
            yield Finding("few_events", (name,), text, cure=_EVENTS_CURE)
    if counts.whole.events < _FEWEST_EVENTS and _is_to_blame(counts.whole):
        text = f"The outcome {name!r} {_scarcity(counts.whole, schema.outcome)}. {_EVENTS_HARM}"
        yield Finding("few_events", (name,), text, cure=_EVENTS_CURE)
    for level in (levels := rows.asked.levels or list(counts.by_level)):
        arm = counts.by_level[level]
        matters = len(levels) == 2 or arm.rows > _ARM_SHARE * counts.whole.rows
        if matters and arm.events < _FEWEST_EVENTS_IN_AN_ARM and _is_to_blame(arm):
            yield Finding(
                "few_events",
                (name, variable.name),
                f"Among the {arm.rows:,} rows with {variable.name!r} = {variable.label(level)}, "
                f"the outcome {name!r} {_scarcity(arm, schema.outcome)}. {_EVENTS_HARM}",
                serious=len(levels) == 2 or arm.events == 0,
                cure=_EVENTS_CURE,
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


def check_rare_levels(rows: Evidence, fit: Fit) -> Iterator[Finding]:
    """Find levels of the exposure that have few rows."""
    variable, levels = rows.asked.exposure, rows.asked.levels
    counts = np.array([arm.complete for arm in rows.counts.by_level.values()])
    if variable.labels is None or not (rare := counts < _FEW_ROWS).any():
        return
    if levels:
        serious = rare[variable.codes(np.array(levels))].any()
    else:
        # The thin tail of a count is ordinary; a stray third level beside two is not.
        gained = rows.intervened - counts / max(counts.sum(), 1)
        serious = (~rare).sum() <= 2 or gained[rare].sum() > _LEANED_ON
    few = f"few rows ({listing(counts[rare])})" if counts[rare].any() else "no row"
    yield Finding(
        "rare_level",
        (variable.name,),
        f"The exposure {variable.name!r} has {few} at the level {listing(variable.labels[rare])}. "
        "Estimates that lean on it are unreliable.",
        bool(serious),
        PositivityWarning,
        cure="Consider merging levels.",
    )


def check_held_values(rows: Evidence, fit: Fit) -> Iterator[Finding]:
    """Find a value, or a window, that few rows have."""
    for mean, (columns, near) in rows.followers.items():
        if near.rows < FEWEST_ROWS <= rows.counts.whole.rows:
            yield Finding(
                "few_near",
                columns,
                f"Only {near.rows} rows have {listing(columns)} at or near the values of the mean "
                f"{mean!r}, so it rests on them or on extrapolation.",
                category=PositivityWarning,
                cure=fit.estimand.overlap_cure,
            )


def check_censoring(rows: Evidence, fit: Fit) -> Iterator[Finding]:
    """Find censoring so heavy that few rows speak for many."""
    endings, horizon = rows.counts.endings, fit.schema.horizon
    if not endings[CENSORED]:
        return
    censored, at_risk = endings[CENSORED] / endings.sum(), endings[SURVIVED]
    text = (
        f"Censoring is heavy: {censored:.0%} of rows are censored before horizon={horizon:g}, and "
        f"{at_risk:,} are still at risk there."
    )
    if lost := rows.unfollowed > _MOST_UNFOLLOWED:
        text += f" About {rows.unfollowed:.0%} are of kinds that are hardly ever followed so long."
    few = at_risk < min(_FEWEST_AT_RISK, endings[CENSORED])
    if serious := bool(lost or few or censored > _MOST_CENSORED):
        text += " The risk then leans on few rows or on extrapolation. Choose an earlier horizon."
    if serious or censored > _MUCH_CENSORED:
        yield Finding("heavy_censoring", ("time",), text, serious, PositivityWarning)
