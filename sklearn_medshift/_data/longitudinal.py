"""A sample laid out as blocks in the order of time, with how far each row is followed."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ..learners._features import is_table
from .encoding import split_features
from .follow_up import COMPETING, EVENT, Timeline, Times
from .roles import COVARIATES, EXPOSURE, INTERVAL, MARKERS, MEDIATORS, OUTCOME
from .sample import Sample
from .skipped import with_markers
from .variables import Block


@dataclass(frozen=True)
class LongitudinalData:
    """The blocks of a sample in which rows drop out, in the order of time.

    The covariates come first, no later block is empty, and the outcome comes last. For a time to an
    event, intervals of time stand among the visits instead of the outcome, and visits that are not
    before the horizon are left out. Where rows go on after gaps, markers precede those blocks.
    """

    sample: Sample
    blocks: tuple[Block, ...]
    # For each block, (rows, columns), with placeholders in the rows that lack it. An outcome is
    # scaled, and an interval has the code of the event that falls in it, or else 0.
    values: tuple[Array, ...]
    depth: Array  # (rows,) the number of blocks that are observed
    history: pd.DataFrame  # the columns as policies and bounds see them

    @classmethod
    def before_outcome(
        cls, sample: Sample, depth: Array, history: pd.DataFrame
    ) -> "LongitudinalData":
        """The covariates and every visit's blocks, with nothing yet for the outcome.

        The `depth` that is given does not count markers.
        """
        schema, covariates = sample.schema, sample.covariates
        assert schema.placeholders is not None
        covariates = np.where(np.isnan(covariates), schema.placeholders[0], covariates)
        baseline = Block(COVARIATES, 0, schema.covariates), covariates
        blocks, values = zip(baseline, *with_markers(sample, covariates), strict=True)
        # A row has a block's markers only if it has the block.
        ends = [j + 1 for j, block in enumerate(blocks) if block.role != MARKERS]
        data = cls(sample, blocks, values, np.array(ends)[depth - 1], history)
        return data._in_steps() if schema.mediators_in_order else data

    def _in_steps(self) -> "LongitudinalData":
        """The same data, with its last block, the mediators, cut into their ordered steps."""
        steps, whole = self.sample.schema.mediators_in_order, self.blocks[-1]
        features = split_features(whole.encoders, self.values[-1])
        blocks = (replace(whole, encoders=tuple(whole.encoders[j] for j in x)) for x in steps)
        values = (np.hstack([features[j] for j in step]) for step in steps)
        return replace(
            self,
            blocks=(*self.blocks[:-1], *blocks),
            values=(*self.values[:-1], *values),
            depth=self.depth + (len(steps) - 1) * (self.depth == len(self.blocks)),
        )

    def __len__(self) -> int:
        return len(self.depth)

    @cached_property
    def ended(self) -> Array:
        """Whether each row was followed until its outcome was known. The others dropped out."""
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
        """The positions of the blocks of exposures."""
        return [j for j, block in enumerate(self.blocks) if block.role == EXPOSURE]

    @property
    def visit_starts(self) -> list[int]:
        """For each visit, the position of its exposures or, if it has none, of its first block."""
        starts: dict[int, int] = {}
        for j, block in enumerate(self.blocks):
            if j and not block.ends and (block.role == EXPOSURE or block.visit not in starts):
                starts[block.visit] = j
        return list(starts.values())

    @property
    def last_mediators(self) -> int:
        """The position of the last block of mediators, or 0 if there is none."""
        return max((j for j, block in enumerate(self.blocks) if block.role == MEDIATORS), default=0)

    @property
    def modelled(self) -> list[int]:
        """The blocks whose laws are fitted, so that they can be drawn."""
        return [j for j, block in enumerate(self.blocks) if block.variables]

    def seen(self, block: int) -> Array:
        """Whether each row has a block."""
        return self.depth > block

    def unrecorded(self, block: int) -> Array:
        """Whether each row goes on without each of a block's columns, of shape (rows, columns)."""
        lacks = np.zeros((len(self), len(self.blocks[block].encoders)), bool)
        for k, gap in enumerate(self.blocks[block].gaps):
            if gap is not None:
                j, column = self._markers[gap.owner]
                lacks[:, k] = self.values[j][:, column] > 0
        return lacks

    @cached_property
    def _markers(self) -> dict[Any, tuple[int, int]]:
        """The block and the column of each marker, by its owner."""
        blocks = enumerate(self.blocks)
        return {name: (j, k) for j, block in blocks for k, name in enumerate(block.marks)}

    def recorded(self, block: int, column: int | None = None, *, whole: bool = False) -> Array:
        """Whether each row has one column of a block, or any, or the `whole` of it."""
        if not self.blocks[block].gaps:
            return self.seen(block)
        has = ~self.unrecorded(block)[:, slice(None) if column is None else [column]]
        return self.seen(block) & (has.all(axis=1) if whole else has.any(axis=1))

    def share_unrecorded(self, role: str) -> float:
        """The share of one role's values that rows go on without, over all the visits."""
        blocks = [j for j, block in enumerate(self.blocks) if block.role == role]
        lacks = [self.unrecorded(j)[self.seen(j)] for j in blocks]
        return sum(int(part.sum()) for part in lacks) / max(sum(part.size for part in lacks), 1)

    def leaves(self, block: int) -> Array:
        """Whether each row drops out just before a block."""
        return (self.depth == block) & ~self.ended

    def reaches(self, block: int) -> Array:
        """Whether each row has a block, or drops out just before it."""
        return self.seen(block) | self.leaves(block)

    def before(self, block: int) -> list[int]:
        """The earlier blocks that have features."""
        return [j for j in range(block) if self.blocks[j].encoders]

    def history_at(self, block: int, rows: Array) -> pd.DataFrame:
        """The user's columns that come before a block, in the rows that a mask picks."""
        blocks = (self.blocks[j] for j in self.before(block))
        names = [name for earlier in blocks if earlier.role != MARKERS for name in earlier.names]
        return self.history.loc[rows, self.history.columns.isin(names)].copy()

    @property
    def n_visits(self) -> int:
        return self.sample.schema.n_visits

    @property
    def dropouts(self) -> list[int]:
        """The blocks just before which some rows drop out."""
        return [j for j in range(len(self.blocks)) if self.leaves(j).any()]

    def with_outcome(self, times: Times | None) -> "LongitudinalData":
        """The same data, with a last block for the outcome or with intervals among the visits."""
        if (timeline := self.sample.schema.timeline) is not None:
            assert times is not None
            return self._with_intervals(timeline, times)
        sample, last = self.sample, Block(OUTCOME, self.blocks[-1].visit)
        return replace(
            self,
            blocks=(*self.blocks, last),
            values=(*self.values, np.nan_to_num(sample.outcome)[:, None]),
            depth=self.depth + ((self.depth == len(self.blocks)) & sample.seen),
        )

    def _with_intervals(self, timeline: Timeline, times: Times) -> "LongitudinalData":
        starts, ticks = self.sample.schema.visit_times, timeline.ticks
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
        data = replace(self, blocks=blocks, values=values, depth=depth)
        return data._leaving_while_waiting(times) if self.sample.schema.goes_on else data

    def _leaving_while_waiting(self, times: Times) -> "LongitudinalData":
        """The same data, in which a row that is censored while a visit is late leaves before it.

        It did not skip the visit. Those who lack one so early have mostly died first, and it would
        be given their risk.
        """
        depth, has_more = self.depth.copy(), np.zeros(len(self), bool)
        for j, block in reversed(list(enumerate(self.blocks))):
            if block.role in {MARKERS, INTERVAL}:
                continue
            has_more |= self.recorded(j)
            waiting = ~has_more & ~self.ended & (times.time < block.awaited_until)
            depth[waiting] = np.minimum(depth[waiting], j - bool(self.blocks[j - 1].marks))
        return replace(self, depth=depth)
