"""A study as blocks of columns in the order of time, with how far each row is followed."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ..learners._features import Kind, is_table
from .blocks import EXPOSURE, INTERVAL, OUTCOME, ROLES, Block
from .encoding import layout_of
from .follow_up import CENSORED, COMPETING, EVENT, Timeline, Times, timeline_on
from .raw.visits import VisitRoles
from .sample import Schema, Study

_EXACT_TICKS, _MOST_PIECES = 3, 6  # between two visits
_PIECE_HAZARD = 0.15  # of being censored inside one piece


@dataclass(frozen=True)
class Plan:
    """What `fit` learned about the visits, with which new rows are read in the same way."""

    roles: VisitRoles
    blocks: tuple[Block, ...]  # without the outcome
    fills: tuple[Array, ...]  # for each block, what stands in a gap
    starts: Array  # the visits' times, if the outcome is a time
    read_as: Schema | None = None  # if it was read as a study of one time


@dataclass(frozen=True, kw_only=True)
class Course(Study):
    """With several visits, its sample has the first exposure, and all that follows as mediators."""

    plan: Plan
    blocks: tuple[Block, ...]
    # For each block, (rows, columns), with placeholders in the rows that lack it. An outcome is
    # scaled, and an interval has the code of the event that falls in it, or else 0.
    values: tuple[Array, ...]
    depth: Array  # (rows,) the number of blocks that are observed
    history: pd.DataFrame  # every role's columns, as policies and bounds see them
    visits: "Course | None" = None  # before the intervals were put among them

    def __len__(self) -> int:
        return len(self.depth)

    @cached_property
    def ended(self) -> Array:
        """Whether a row's last block tells its outcome. The others have dropped out."""
        ended = self.depth == len(self.blocks)
        for j, block in enumerate(self.blocks):
            if block.role == INTERVAL:
                ended |= (self.depth == j + 1) & (self.values[j][:, 0] > 0)
        return ended

    @cached_property
    def is_table(self) -> bool:
        """Whether the rows fall in few cells."""
        return is_table(np.hstack(self.values[:-1]))

    @property
    def exposures(self) -> list[int]:
        return [j for j, block in enumerate(self.blocks) if block.role == EXPOSURE]

    @property
    def modelled(self) -> list[int]:
        """The blocks whose laws are fitted, so that they can be drawn."""
        return [j for j, block in enumerate(self.blocks) if block.variables]

    @property
    def n_visits(self) -> int:
        return len(self.plan.roles.visits)

    @property
    def roles_by_visit(self) -> dict[str, Any]:
        if self.plan.read_as is not None:
            return {"exposure": ", ".join(str(each.name) for each in self.sample.schema.exposures)}

        def named(role: str) -> str:
            own = (each for each in self.plan.blocks if each.role == role)
            return "; ".join(f"{x.visit}: {', '.join(sorted(map(str, x.names)))}" for x in own)

        times = ", ".join(f"{each:g}" for each in self.plan.starts)
        return {name: named(role) for name, role in ROLES.items()} | {"times": times}

    @property
    def other_values(self) -> list[Array]:
        return [self.values[j] for j in self.exposures]

    def take(self, rows: Array) -> "Course":
        return replace(
            super().take(rows),
            values=tuple(each[rows] for each in self.values),
            depth=self.depth[rows],
            history=self.history.iloc[rows],
            visits=None,
        )

    def seen(self, block: int) -> Array:
        return self.depth > block

    def leaves(self, block: int) -> Array:
        """The rows that drop out just before a block."""
        return (self.depth == block) & ~self.ended

    def reaches(self, block: int) -> Array:
        return self.seen(block) | self.leaves(block)

    def before(self, block: int) -> list[int]:
        """The earlier blocks that have features."""
        return [j for j in range(block) if self.blocks[j].encoders]

    def history_at(self, block: int, rows: Array) -> pd.DataFrame:
        names = [name for j in self.before(block) for name in self.blocks[j].names]
        return self.history.loc[rows, self.history.columns.isin(names)].copy()

    def around(self, block: int, column: int) -> Study:
        """One exposure as a small study: the rows that have it, with their past as covariates."""
        seen, past = self.seen(block), self.before(block)
        encoders = tuple(each for j in past for each in self.blocks[j].encoders)
        features = [self.blocks[j].features(self.values[j][seen]) for j in past]
        variable = self.blocks[block].variables[column]
        sample = replace(
            self.sample.take(seen),
            schema=replace(
                self.sample.schema, exposure=variable, covariates=encoders, other_exposures=()
            ),
            exposure=self.values[block][seen, column],
            covariates=np.hstack(features or [np.zeros((seen.sum(), 1))]),
            layout=layout_of(encoders, Kind.MAJOR),
        )
        clusters = None if self.clusters is None else self.clusters[seen]
        history = self.history_at(block, seen)
        return Study(sample, history, self.index, self.indexed, self.kept, clusters)

    def with_outcome(self) -> "Course":
        """With the study's outcome as a last block, or with intervals of time among the visits."""
        if (timeline := self.sample.schema.timeline) is not None:
            return self._with_intervals(timeline)
        sample, last = self.sample, Block(OUTCOME, self.blocks[-1].visit)
        return replace(
            self,
            blocks=(*self.blocks, last),
            values=(*self.values, np.nan_to_num(sample.outcome)[:, None]),
            depth=self.depth + ((self.depth == len(self.blocks)) & sample.seen),
        )

    def _with_intervals(self, timeline: Timeline) -> "Course":
        times, starts, ticks = self.times, self.plan.starts, timeline.ticks
        assert times is not None
        last, ending = timeline.place(times, ticks[-1]).T
        code = np.where((ending == EVENT) | (ending == COMPETING), ending, 0)
        # Each entry is a time, a block, its values and who has it. At a tie the interval is first.
        entries = []
        for i in range(1, len(ticks)):
            block = Block(INTERVAL, int((starts < ticks[i]).sum()), until=ticks[i])
            entries.append((ticks[i], block, (code * (last == i))[:, None], last >= i))
        for j, block in enumerate(self.blocks):
            if (start := starts[block.visit - 1] if block.visit else -np.inf) < ticks[-1]:
                entries.append((start, block, self.values[j], self.seen(j) & (times.time > start)))
        _, blocks, values, seen = zip(*sorted(entries, key=lambda entry: entry[0]), strict=True)
        depth = np.logical_and.accumulate(seen).sum(axis=0)
        return replace(self, blocks=blocks, values=values, depth=depth, visits=self)


def timeline_between(starts: Array, times: Times, horizon: float) -> Timeline:
    """The visits, and enough times between them that few rows are censored inside a piece.

    The first tick is before time 0, for rows that are never followed.
    """
    if horizon <= starts[0]:
        raise ValueError(
            f"horizon={horizon:g} is not after the first visit, at time {starts[0]:g}, so no "
            "exposure can change the risk by then. Choose a later horizon."
        )
    edges, early = np.r_[starts[starts < horizon], horizon], times.time <= starts[0]
    ticks = [np.array([-1.0]), edges if times.event[early].any() else edges[1:]]
    censored = times.time[times.endings(horizon) == CENSORED]
    for lower, upper in pairwise(edges):
        inside = censored[(censored > lower) & (censored < upper)]
        if len(distinct := np.unique(inside)) <= _EXACT_TICKS:
            ticks.append(distinct)
            continue
        hazard = -np.log1p(-len(inside) / ((times.time > lower).sum() + 1))
        pieces = min(int(np.ceil(hazard / _PIECE_HAZARD)), _MOST_PIECES)
        ticks.append(np.quantile(inside, np.arange(1, pieces) / pieces, method="lower"))
    return timeline_on(np.unique(np.concatenate(ticks)), times)
