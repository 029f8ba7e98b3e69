"""Predict each row from the fold model that did not see it."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass, is_dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from .._runtime.workers import Runner, Task
from .._study.sample import Sample
from .._tables import Atoms, Grid, Predictions
from .._typing import Array
from .fold import FoldModel

Table = TypeVar("Table")

_PIECE_ROWS = 60_000


@dataclass
class CrossFit:
    """One repeat of cross-fitting: each fold's models, and the rows of `sample` that they predict.

    New rows have no fold, so any one model predicts them all.
    """

    sample: Sample
    models: list[FoldModel]
    rows: list[Array]

    def map(
        self, function: Callable[..., Table], *per_row: Array, run: Runner | None = None
    ) -> Table:
        """function(model, sample, *per_row) on each fold, joined in the order of the rows.

        It returns an array with the rows last, or a dataclass of such.
        """
        parts = self.parts()
        tasks = [
            Task(
                f"the predictions of fold {fold + 1}",
                _on_rows,
                (function, self.models[fold], self.sample, rows, *(x[..., rows] for x in per_row)),
            )
            for fold, rows in parts
        ]
        return _join((run or Runner())(tasks), [rows for _, rows in parts], len(self.sample))

    def parts(self) -> list[tuple[int, Array]]:
        """Each fold's rows, in pieces small enough to share out evenly and to hold at once."""
        return [
            (fold, piece)
            for fold, rows in enumerate(self.rows)
            for piece in np.array_split(rows, 1 + len(rows) // _PIECE_ROWS)
        ]

    @cached_property
    def predictions(self) -> Predictions:
        return self.predict()

    def predict(self, run: Runner | None = None) -> Predictions:
        return self.map(partial(type(self.models[0]).predict, n_atoms=self._n_atoms()), run=run)

    def exposure_atoms(self) -> Atoms:
        return self.map(partial(FoldModel.exposure_atoms, at_least=self._n_atoms()))

    def grid(self, atoms: Array, n_jobs: int | None = None, *, shared_draws: bool = False) -> Grid:
        predict = partial(type(self.models[0]).grid, shared_draws=shared_draws)
        return self.map(predict, atoms, run=Runner(n_jobs))

    def with_models(self, models: list[FoldModel]) -> "CrossFit":
        """The same predictions, with models that have gained a nuisance."""
        other = copy.copy(self)
        other.models = models
        return other

    def _n_atoms(self) -> int:
        """Folds can differ in how many atoms their densities have."""
        return self.sample.schema.exposure.n_levels or max(
            len(model.exposure_atoms(model.preparation.apply(self.sample, rows[:1])).values)
            for model, rows in zip(self.models, self.rows, strict=True)
        )


def _on_rows(
    function: Callable[..., Table], model: FoldModel, sample: Sample, rows: Array, *rest: Array
) -> Table:
    return function(model, model.preparation.apply(sample, rows), *rest)


def _join(parts: Iterable[Table], positions: list[Array], n_rows: int) -> Table:
    """Each part is copied as it comes, so that all are never held at once."""
    whole: Any = None
    for part, rows in zip(parts, positions, strict=True):
        whole = _fill(whole, part, rows, n_rows)
    return whole


def _fill(whole: Any, part: Any, rows: Array, n_rows: int) -> Any:
    if part is None:
        return None
    if is_dataclass(part):
        items = vars(part).items()
        return part.__class__(*(_fill(getattr(whole, k, None), v, rows, n_rows) for k, v in items))
    whole = np.empty((*part.shape[:-1], n_rows)) if whole is None else whole
    whole[..., rows] = part
    return whole
