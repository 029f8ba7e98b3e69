"""Rows together with the fold models that score them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np

from .._study.sample import Sample
from .._typing import Array
from .design import prepare
from .fold import FoldModel, Grid, Observed, Slots
from .workers import Runner, Task


@dataclass(frozen=True)
class Tables:
    """All that the means need, apart from what a policy adds. Nothing here depends on delta."""

    observed: Observed
    slots: Slots
    grid: Grid


@dataclass(frozen=True)
class Scoring:
    """Each row of `sample` belongs to one part: its own fold, or for new rows any one model."""

    sample: Sample
    parts: list[tuple[FoldModel, Array]]

    def map(
        self,
        function: Callable[..., list[Array]],
        *per_row: Array,
        run: Runner | None = None,
    ) -> list[Array]:
        """function(model, rows, *per_row) for each part, joined along the last axis."""
        tasks = [
            Task(
                f"the predictions of fold {number}",
                _on_rows,
                (function, model, self.sample, rows, *(each[..., rows] for each in per_row)),
            )
            for number, (model, rows) in enumerate(self.parts, start=1)
        ]
        return _join((run or Runner())(tasks), [rows for _, rows in self.parts], len(self.sample))

    def tables(self, run: Runner | None = None) -> Tables:
        arrays = self.map(partial(_tabulate, self._n_slots()), run=run)
        first = len(fields(Observed))
        slots = Slots(*arrays[first : first + 2])
        return Tables(Observed(*arrays[:first]), slots, Grid(*arrays[first + 2 :]))

    def slots(self) -> Slots:
        n_slots = self._n_slots()
        return Slots(*self.map(lambda model, sample: _arrays(model.slots(sample, n_slots))))

    def _n_slots(self) -> int:
        """Folds can differ in how many atoms their densities have."""
        return self.sample.schema.exposure.n_levels or max(
            len(model.slots(prepare(self.sample, rows[:1], model.imputation)).atoms)
            for model, rows in self.parts
        )

    def grid(self, atoms: Array, n_jobs: int | None = None, *, shared_draws: bool = False) -> Grid:
        def predict(model: FoldModel, sample: Sample, atoms: Array) -> list[Array]:
            return _arrays(model.grid(sample, atoms, shared_draws=shared_draws))

        return Grid(*self.map(predict, atoms, run=Runner(n_jobs)))


def _arrays(table: Any) -> list[Array]:
    return list(vars(table).values())


def _on_rows(
    function: Callable[..., list[Array]],
    model: FoldModel,
    sample: Sample,
    rows: Array,
    *rest: Array,
) -> list[Array]:
    return function(model, prepare(sample, rows, model.imputation), *rest)


def _tabulate(n_slots: int, model: FoldModel, sample: Sample) -> list[Array]:
    slots = model.slots(sample, n_slots)
    return (
        _arrays(model.observed(sample)) + _arrays(slots) + _arrays(model.grid(sample, slots.atoms))
    )


def _join(results: Iterable[list[Array]], positions: list[Array], n_rows: int) -> list[Array]:
    joined: list[Array] = []
    for arrays, rows in zip(results, positions, strict=True):
        joined = joined or [np.empty((*array.shape[:-1], n_rows)) for array in arrays]
        for whole, array in zip(joined, arrays, strict=True):
            whole[..., rows] = array
    return joined
