"""A study as blocks of columns in the order of time, with how far each row is followed."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ..learners._equal_rows import is_table
from .decoding import is_labelled
from .encoding import Coding, Encoder
from .follow_up import CENSORED, COMPETING, EVENT, Times, timeline_on
from .sample import Study
from .variables import Variable

COVARIATES, CONFOUNDERS, EXPOSURE = "covariate", "confounder", "exposure"
INTERMEDIATE, MEDIATORS = "intermediate confounder", "mediator"
OUTCOME, INTERVAL = "outcome", "interval"  # blocks that can end a row's course

_EXACT_TICKS, _MOST_PIECES = 3, 6  # between two visits
_PIECE_HAZARD = 0.15  # of being censored inside one piece


@dataclass(frozen=True)
class Block:
    """Columns that have one role at one visit. The baseline is visit 0."""

    role: str
    visit: int
    encoders: tuple[Encoder, ...] = ()  # of its features
    variables: tuple[Variable, ...] = ()  # if it can be changed or drawn

    @classmethod
    def of_variables(cls, role: str, visit: int, variables: tuple[Variable, ...]) -> "Block":
        return cls(role, visit, tuple(map(_encoder, variables)), variables)

    @property
    def ends(self) -> bool:
        return self.role in {OUTCOME, INTERVAL}

    @property
    def names(self) -> list[Any]:
        return [each.name for each in self.encoders]

    def features(self, values: Array) -> Array:
        """Of values (..., columns), which are features already unless it has variables."""
        if not any(each.labels for each in self.encoders[: len(self.variables)]):
            return values
        parts = [
            encoder.from_values(variable.codes(own) if encoder.labels else own)
            for encoder, variable, own in zip(
                self.encoders, self.variables, np.moveaxis(values, -1, 0), strict=True
            )
        ]
        return np.concatenate(parts, axis=-1, dtype=float)


def _encoder(variable: Variable) -> Encoder:
    """What has an order is one column, since a history holds many such."""
    if not is_labelled(variable):
        return Encoder(variable.name)
    return replace(variable.encoder, coding=Coding.CODES) if variable.ordered else variable.encoder


@dataclass(frozen=True)
class Course:
    study: Study  # for the weights, the clusters and the outcome
    blocks: tuple[Block, ...]
    # For each block, (rows, columns), with placeholders in the rows that lack it. An outcome is
    # scaled, and an interval has the code of the event that falls in it, or else 0.
    values: tuple[Array, ...]
    depth: Array  # (rows,) the number of blocks that are observed
    history: pd.DataFrame  # every role's columns, as policies and bounds see them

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

    def with_outcome(self) -> "Course":
        """With the study's outcome as a last block."""
        sample, last = self.study.sample, Block(OUTCOME, self.blocks[-1].visit)
        return replace(
            self,
            blocks=(*self.blocks, last),
            values=(*self.values, np.nan_to_num(sample.outcome)[:, None]),
            depth=self.depth + ((self.depth == len(self.blocks)) & sample.seen),
        )

    def with_intervals(self, starts: Array, ticks: Array) -> "Course":
        """With a block for the interval before each tick. The visits are at the `starts`."""
        times = self.study.times
        assert times is not None
        last, ending = timeline_on(ticks, times).place(times, ticks[-1]).T
        code = np.where((ending == EVENT) | (ending == COMPETING), ending, 0)
        # Each entry is a time, a block, its values and who has it. At a tie the interval is first.
        entries = []
        for i in range(1, len(ticks)):
            block = Block(INTERVAL, int((starts < ticks[i]).sum()))
            entries.append((ticks[i], block, (code * (last == i))[:, None], last >= i))
        for j, block in enumerate(self.blocks):
            if (start := starts[block.visit - 1] if block.visit else -np.inf) < ticks[-1]:
                entries.append((start, block, self.values[j], self.seen(j) & (times.time > start)))
        _, blocks, values, seen = zip(*sorted(entries, key=lambda entry: entry[0]), strict=True)
        depth = np.logical_and.accumulate(seen).sum(axis=0)
        return replace(self, blocks=blocks, values=values, depth=depth)


def ticks_between(starts: Array, times: Times, horizon: float) -> Array:
    """The visits, and enough times between them that few rows are censored inside a piece.

    The first tick is before time 0, for rows that are never followed.
    """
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
    return np.unique(np.concatenate(ticks))
