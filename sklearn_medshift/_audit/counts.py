"""Checks for too few rows, clusters, events or followers for an interval to hold.

They read the `Evidence`, and so can judge any set of rows.
"""

from collections.abc import Iterator

import numpy as np

from .._checks import listing
from .._data.design import RESTARTING_LABELS
from .._data.follow_up import CENSORED, SURVIVED
from .._data.sample import Outcome
from .._data.study import MOST_CLUSTERS, Counts
from .._questions.evidence import Evidence, Fit
from .._results.finding import Finding
from .._runtime.callers import subsample_hint
from .._warnings import PositivityWarning

# For `check_size` and `check_held_values`.
FEWEST_ROWS = 30

# For `check_cluster_counts`.
FEWEST_CLUSTERS, _FEWEST_CLUSTERS_IN_AN_ARM = 10, 5
# Fewer effective clusters than the first give a note, and fewer than the second a warning.
_ENOUGH_EFFECTIVE_CLUSTERS, FEWEST_EFFECTIVE_CLUSTERS = 20, 7

# For `check_cluster_counts` and `check_events`. Among several arms, smaller ones are not judged.
_ARM_SHARE = 0.1

# For `check_events`.
_FEWEST_EVENTS, _FEWEST_EVENTS_IN_AN_ARM = 10, 3
_EVENTS_HARM = "The standard errors are then too small."
_EVENTS_CURE = "More rows or a commoner outcome are needed."

# For `check_rare_levels`.
_FEWEST_AT_A_LEVEL = 10  # rows
_MOST_SENT_TO_RARE = 0.05  # share of the rows that the intervention adds to the rare levels

# For `check_censoring`.
_FEWEST_AT_RISK = 10  # rows, at the horizon
_MUCH_CENSORED, _MOST_CENSORED, _MOST_UNFOLLOWED = 0.5, 0.75, 0.1  # shares of the rows


def check_size(evidence: Evidence, fit: Fit) -> Iterator[Finding]:
    """Find too few rows, or too few complete ones, for intervals that rest on large samples."""
    counts, gaps = evidence.counts.whole, fit.schema.gaps
    if counts.rows < FEWEST_ROWS:
        text = f"With fewer than {FEWEST_ROWS} rows ({counts.rows}), the intervals are too narrow."
        yield Finding("few_rows", (), text, cure=f"More rows are needed.{subsample_hint()}")
    elif gaps and evidence.effective_size < min(FEWEST_ROWS, counts.rows / 2):
        names = tuple(column.name for column in gaps.values())
        yield Finding(
            "few_complete",
            names,
            f"{counts.complete:,} of {counts.rows:,} rows have {listing(names)}, and they count as "
            f"only {evidence.effective_size:.0f} of equal weight. The effects then lean on few "
            "rows.",
            category=PositivityWarning,
            cure="Leave out the columns with the most gaps.",
        )


def check_cluster_counts(evidence: Evidence, fit: Fit) -> Iterator[Finding]:
    """Find clusters that are too few or too uneven."""
    # Those that are left at a later visit are judged by `check_closing_clusters`.
    if (whole := evidence.counts.whole).clusters and evidence.asked.visit is None:
        yield from _few_clusters(whole)
    if len(whole.clusters) >= FEWEST_CLUSTERS:
        yield from _few_clusters_in_an_arm(evidence)


def _few_clusters(whole: Counts) -> Iterator[Finding]:
    shares = [weight / whole.weight for weight in whole.clusters.values()]
    count, effective = len(shares), 1 / sum(share**2 for share in shares)
    if count < FEWEST_CLUSTERS:
        yield Finding(
            "few_clusters",
            (),
            f"groups has only {_clusters_in_words(count)}, too few for cluster-robust intervals "
            "to hold.",
            cure=f"{RESTARTING_LABELS} Otherwise make the cluster a covariate instead, and "
            "conclude only about these clusters.",
        )
    elif effective < _ENOUGH_EFFECTIVE_CLUSTERS:
        yield Finding(
            "few_clusters",
            (),
            f"The {_clusters_in_words(count) if count < MOST_CLUSTERS else 'clusters'} of groups "
            f"count as {effective:.0f} of equal size, and the largest holds {max(shares):.0%} of "
            "the data, so the intervals may be too narrow.",
            serious=effective < FEWEST_EFFECTIVE_CLUSTERS,
            cure="Compare with a fit that leaves the largest out.",
        )


def _few_clusters_in_an_arm(evidence: Evidence) -> Iterator[Finding]:
    variable, arms = evidence.asked.exposure, evidence.counts.by_level
    least = _ARM_SHARE * evidence.counts.whole.rows * (len(arms) > 2)
    for level in evidence.asked.levels or [k for k, arm in arms.items() if arm.rows > least]:
        if 0 < (count := len(arms[level].clusters)) < _FEWEST_CLUSTERS_IN_AN_ARM:
            yield Finding(
                "few_clusters",
                (variable.name,),
                f"Only {_clusters_in_words(count)} {'has' if count == 1 else 'have'} "
                f"{variable.name!r} = {variable.label(level)}, so its effect cannot be told from "
                "what else sets them apart, and the intervals are too narrow.",
                cure="More clusters are needed.",
            )


def _clusters_in_words(count: int) -> str:
    return "1 cluster" if count == 1 else f"{count} clusters"


def check_events(evidence: Evidence, fit: Fit) -> Iterator[Finding]:
    """Find an outcome that varies in too few rows for a standard error to mean anything."""
    counts, schema = evidence.counts, fit.schema
    name, variable = schema.outcome.name, evidence.asked.exposure
    if schema.horizon is not None and (evidence.asked.visit or 1) > 1:
        return  # The events before this visit count too, so these rows cannot be judged alone.
    for mean, (_, followers) in evidence.followers.items():
        if followers.events < _FEWEST_EVENTS_IN_AN_ARM and _is_to_blame(followers):
            text = (
                f"Among the {followers.rows:,} rows that keep to the values of the mean {mean!r}, "
                f"the outcome {name!r} {_scarcity(followers, schema.outcome)}. {_EVENTS_HARM}"
            )
            yield Finding("few_events", (name,), text, cure=_EVENTS_CURE)
    if counts.whole.events < _FEWEST_EVENTS and _is_to_blame(counts.whole):
        text = f"The outcome {name!r} {_scarcity(counts.whole, schema.outcome)}. {_EVENTS_HARM}"
        yield Finding("few_events", (name,), text, cure=_EVENTS_CURE)
    for level in (levels := evidence.asked.levels or list(counts.by_level)):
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
    """Whether few events are the outcome's fault, which they are if two rows share an outcome.

    Where every row has its own outcome, another check says that the rows are too few.
    """
    return counts.rows > counts.events + 1


def _scarcity(counts: Counts, outcome: Outcome) -> str:
    """How seldom the outcome varies, as the end of a sentence about it."""
    if counts.seen <= counts.events + 1:
        return f"is observed in only {counts.seen}" if counts.seen else "is never observed"
    if not outcome.binary:
        return (
            f"differs from its commonest value in {counts.events or 'none'} of {counts.seen:,} rows"
        )
    # The commonest outcome may be the event itself.
    noun = "rows without the event" if counts.outcomes.most_common(1)[0][0] else "events"
    return f"has only {counts.events} {noun}" if counts.events else f"has no {noun}"


def check_rare_levels(evidence: Evidence, fit: Fit) -> Iterator[Finding]:
    """Find levels of the exposure that have few rows."""
    variable, levels = evidence.asked.exposure, evidence.asked.levels
    counts = np.array([arm.complete for arm in evidence.counts.by_level.values()])
    if variable.labels is None or not (rare := counts < _FEWEST_AT_A_LEVEL).any():
        return
    if levels:
        serious = rare[variable.codes(np.array(levels))].any()
    else:
        # The thin tail of a count is ordinary; a stray third level beside two is not.
        gained = evidence.intervened - counts / max(counts.sum(), 1)
        serious = (~rare).sum() <= 2 or gained[rare].sum() > _MOST_SENT_TO_RARE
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


def check_held_values(evidence: Evidence, fit: Fit) -> Iterator[Finding]:
    """Find a mean that holds columns at a value, or in a window, that few rows have."""
    for mean, (columns, near) in evidence.followers.items():
        if near.rows < FEWEST_ROWS <= evidence.counts.whole.rows:
            yield Finding(
                "few_near",
                columns,
                f"Only {near.rows} rows have {listing(columns)} at or near the values of the mean "
                f"{mean!r}, so it rests on them or on extrapolation.",
                category=PositivityWarning,
                cure=fit.estimand.overlap_cure,
            )


def check_censoring(evidence: Evidence, fit: Fit) -> Iterator[Finding]:
    """Find censoring so heavy that few rows speak for many."""
    endings, horizon = evidence.counts.endings, fit.schema.horizon
    if not endings[CENSORED]:
        return
    censored, at_risk = endings[CENSORED] / endings.sum(), endings[SURVIVED]
    text = (
        f"Censoring is heavy: {censored:.0%} of rows are censored before horizon={horizon:g}, and "
        f"{at_risk:,} are still at risk there."
    )
    if unfollowed := evidence.unfollowed > _MOST_UNFOLLOWED:
        text += (
            f" About {evidence.unfollowed:.0%} are of kinds that are hardly ever followed so long."
        )
    few = at_risk < min(_FEWEST_AT_RISK, endings[CENSORED])
    if serious := bool(unfollowed or few or censored > _MOST_CENSORED):
        text += " The risk then leans on few rows or on extrapolation. Choose an earlier horizon."
    if serious or censored > _MUCH_CENSORED:
        yield Finding("heavy_censoring", ("time",), text, serious, PositivityWarning)
