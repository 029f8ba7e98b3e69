"""Lay out each step of a mean as a stage: its rows, their weights, and what it regresses."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from .._crossfit.counterfactuals import Hold
from .._data.roles import INTERVAL
from .._typing import Array
from .copies import Room, features_of
from .graph import Key, Step
from .models import FeatureArrays, FeatureLayout, observed_arrays
from .weights import Weigher


@dataclass(frozen=True)
class Stage:
    """A step laid out in the rows of one repeat, before anything is fitted to it.

    Its regression is fitted on `arrays`. The target is `outcome`, plus the next stage's regression
    at `next_arrays`, summed over the atoms under `atom_weights`.
    """

    features: FeatureLayout
    sees: tuple[Key, ...]  # the parents of the step's first node
    block: int  # the position of the step's first block
    role: str  # of that block
    seen: Array  # (rows,) whether a row has all of the step's blocks
    arrays: FeatureArrays  # the past, observed or drawn
    copy_chances: Array  # (copies, rows)
    next_arrays: FeatureArrays  # that past, with the step's nodes after any intervention
    atom_weights: Array  # (atoms, 1, rows); 0 where a row's follow-up ends
    is_terminal: Array  # (rows,) whether a row's outcome becomes known here
    outcome: Array  # (rows,) the scaled outcome, if it becomes known in the step; else 0
    weights: Array  # (copies, rows) alpha, before it is capped, refined or stabilised
    reuses_weights: bool  # whether its rows and their weights are those of the stage before

    def by_row(self, values: Array) -> Array:
        """Average values (copies, rows) over the copies, with 0 in rows that the stage lacks."""
        return (self.copy_chances * values).sum(axis=0) * self.seen


def stages_of(steps: list[Step], weigher: Weigher, room: Room) -> list[Stage]:
    """The stage of each of a graph's steps, in the repeat of the `weigher`."""
    stages = [
        _stage(step, before, weigher, room) for before, step in pairwise([None, *steps]) if step
    ]
    return [*map(_within_windows, stages, steps[1:]), stages[-1]]


def _stage(step: Step, before: Step | None, weigher: Weigher, room: Room) -> Stage:
    copier, last = weigher.copier, step.nodes[-1]
    data, plan = copier.data, tuple((node, room) for node in step.drawn)
    block, values = data.blocks[last.block], data.values[last.block]
    arrays = copier.arrays(step.features, copier.copies(plan))
    next_arrays = arrays | observed_arrays(data, (node.key for node in step.nodes))
    next_arrays |= features_of(data, copier.constants)
    atom_weights, outcome = np.ones((1, 1, len(data))), np.zeros(len(data))
    if block.role == INTERVAL:
        atom_weights = atom_weights * (values[:, 0] == 0)
        outcome = np.where(values[:, 0] > 0, data.sample.outcome, 0)
    elif block.ends:
        outcome = values[:, 0]
    elif last.change is not None:
        law = weigher.shared.changed_law(last.block, last.change)
        next_arrays[last.key] = block.features(law.values)[:, None]
        atom_weights = law.weights[:, None]
    # The weights carry over if nothing is changed or drawn, and nobody drops out, in between.
    reuses_weights = (
        before is not None
        and before.drawn == step.drawn
        and before.nodes[-1].change is None
        and set(step.sees) - set(before.sees) <= {node.key for node in before.nodes}
        and set(before.sees) <= set(step.sees)
        and not any(
            map(copier.factors.has_dropout, range(before.nodes[-1].block + 1, step.block + 1))
        )
    )
    return Stage(
        features=FeatureLayout.of(data, step.features, step.block),
        sees=step.sees,
        block=step.block,
        role=data.blocks[step.block].role,
        seen=data.seen(last.block),
        arrays=arrays,
        copy_chances=copier.copies(plan).chances,
        next_arrays=next_arrays,
        atom_weights=atom_weights,
        is_terminal=data.ended & (data.depth == last.block + 1) & block.ends,
        outcome=outcome,
        weights=weigher.weights(step.sees, step.block, plan),
        reuses_weights=reuses_weights,
    )


def _within_windows(stage: Stage, after: Step) -> Stage:
    """The stage, with its `next_arrays` clipped to any window that the next step draws from.

    A regression on draws from a window knows nothing beyond it, where no row has weight.
    """
    next_arrays = dict(stage.next_arrays)
    for node in after.drawn:
        if isinstance(node.change, Hold) and node.key in next_arrays:
            next_arrays[node.key] = node.change.clipped(next_arrays[node.key])
    return replace(stage, next_arrays=next_arrays)
