"""Predict each row from the fold model that did not see it."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._crossfit.folds import Fold
from .._crossfit.gaps import GapModels
from .._crossfit.pieces import Table, assembled, rows_of
from .._data.gaps import filled, stayed, without_outcome
from .._data.sample import Sample, concatenated
from .._runtime.workers import Runner, Task
from .._typing import Array
from .fold import FoldModel, LinkedModel, kept_atoms
from .tables import Atoms, Grid, Predictions, StreamedGrid, grid_precision, piece_rows


@dataclass
class CrossFit:
    """One repeat of cross-fitting: each fold's models, and the rows of `sample` that they predict.

    New rows have no fold, so any one model predicts them all. Where rows have gaps, `sample` holds
    the complete ones, weighted to stand for all.
    """

    sample: Sample
    models: list[FoldModel]
    rows: list[Array]
    gaps: "Gaps | None" = None
    # A fit keeps its folds, to fit the nuisances that later questions add.
    trainings: Sequence[Fold] = ()
    pilot: Fold | None = None
    # These are made when first needed, and shared with copies.
    moments: dict[int, Array] = field(default_factory=dict)  # `fit_riesz_ratio`'s, by fold
    _natural: list[Grid] = field(default_factory=list)
    linked: "CrossFit | None" = None  # the same rows under a `LinkedModel`

    def map(
        self, function: Callable[..., Table], *per_row: Array, run: Runner | None = None
    ) -> Table:
        """Call `function(model, sample, *per_row)` on each fold, and join the results by row.

        The function returns an array with the rows last, or a dataclass of such arrays.
        """
        return assembled(len(self.sample), self._pieces(function, per_row, run or Runner()))

    def _pieces(
        self, function: Callable[..., Table], per_row: tuple[Array, ...], run: Runner
    ) -> Iterator[tuple[Array, Table]]:
        """The rows and the result of each piece of a fold, which is small enough to hold."""
        pieces = [
            (fold, piece)
            for fold, rows in enumerate(self.rows)
            for piece in np.array_split(rows, 1 + len(rows) // piece_rows(self.sample))
            if len(piece)
        ]
        tasks = [
            Task(
                f"the predictions of fold {fold + 1}",
                _on_rows,
                (function, self.models[fold], self.sample, rows, *per_row),
            )
            for fold, rows in pieces
        ]
        return zip((rows for _, rows in pieces), run.stream(tasks), strict=True)

    def trained_share(self) -> float:
        """The share of the training rows that was used. Presets use part of a large sample."""
        if not self.trainings:  # These are new rows.
            return 1.0
        used = np.mean([len(fold.rows) for fold in self.trainings]) / len(self.sample)
        return float(min(used / (1 - 1 / len(self.trainings) or 1), 1))

    @cached_property
    def predictions(self) -> Predictions:
        """The out-of-fold tables of all the rows."""
        return self._predict()

    @property
    def outcome(self) -> Array:
        """The scaled outcome (rows,), with NaN where it is missing, or Y* for censored times."""
        follow_up = self.predictions.observed.follow_up
        return self.sample.outcome if follow_up is None else follow_up.outcome

    def predicted(self, run: Runner) -> "CrossFit":
        """Make every prediction afresh, and return this same object."""
        self.predictions, self._natural = self._predict(run), []
        self.linked = None if self.models[0].linked is None else self._link(run)
        if self.gaps is not None:
            self.gaps.copies.predicted(run)
        return self

    def _link(self, run: Runner) -> "CrossFit":
        linked = CrossFit(
            self.sample, [LinkedModel(**vars(model)) for model in self.models], self.rows
        )
        observed, exposure = self.predictions.observed, self.predictions.exposure
        atoms = kept_atoms(self.sample, exposure)
        grid = linked.grid(atoms, run)
        observed_atom = np.abs(atoms - self.sample.exposure).argmin(axis=0)
        observed = replace(
            observed,
            within=grid.within[observed_atom, 0, np.arange(len(observed_atom))],
            log_intermediate=observed.log_intermediate_given_mediators,  # so that b / d is one
        )
        linked.predictions = Predictions(observed, exposure, grid)
        return linked

    def _predict(self, run: Runner | None = None) -> Predictions:
        return self.map(partial(type(self.models[0]).predict, n_atoms=self._n_atoms()), run=run)

    def exposure_atoms(self) -> Atoms:
        """The exposure's out-of-fold natural law, without the other tables."""
        return self.map(partial(FoldModel.exposure_atoms, at_least=self._n_atoms()))

    def grid(self, atoms: Array, run: Runner | None = None, **options: Any) -> Grid:
        """The out-of-fold grid at `atoms` (atoms, rows), with the options of `FoldModel.grid`."""
        return self.map(partial(type(self.models[0]).grid, **options), atoms, run=run)

    def natural_grid(self, run: Runner) -> Grid:
        """The grid at all of the exposure's natural atoms.

        A continuous exposure's is large, and so is made only when it is first asked for.
        """
        if self.sample.schema.exposure.is_discrete:
            return self.predictions.grid
        if not self._natural:
            predict = partial(_grid_in, grid_precision(len(self.sample)))
            self._natural.append(self.map(predict, self.predictions.exposure.values, run=run))
        return self._natural[0]

    def streamed_grid(self, atoms: Array, run: Runner, *, follows: bool) -> StreamedGrid:
        """The streamed grid at a continuous exposure's `atoms`, of which the first is observed."""
        predict = partial(type(self.models[0]).grid, follows=follows)
        return StreamedGrid(self.predictions.grid, partial(self._pieces, predict, (atoms,), run))

    def with_models(self, models: list[FoldModel]) -> "CrossFit":
        """A copy that keeps the predictions, and has other models that would make the same."""
        other = copy.copy(self)
        other.models = models
        if self.linked is not None:
            other.linked = self.linked.with_models(
                [LinkedModel(**vars(x)) for x in models if x.linked]
            )
        if self.gaps is not None:
            other.gaps = replace(self.gaps, copies=self.gaps.copies.with_models(models))
        return other

    def _n_atoms(self) -> int:
        """The most atoms that any fold gives the exposure, since their densities can differ."""
        return self.sample.schema.exposure.n_levels or max(
            len(model.exposure_atoms(model.preparation.apply(self.sample, rows[:1])).values)
            for model, rows in zip(self.models, self.rows, strict=True)
            if len(rows)
        )


@dataclass(frozen=True)
class Gaps:
    """One repeat's predictions about the gaps, for all rows, complete or not."""

    complete: Array  # (rows,)
    chances: Array  # (rows,) of being complete
    # Each (atoms, rows): the weights of the copies in `Completion.expected`, and in its `base`.
    probabilities: Array
    base: Array
    copies: CrossFit  # every row filled by each atom in turn


def repeat_on(
    sample: Sample, models: list[FoldModel], rows: list[Array], run: Runner | None = None
) -> CrossFit:
    """One repeat in which each model is to predict its `rows` of a sample that may have gaps."""
    whole, complete = CrossFit(sample, models, rows), sample.complete
    if not sample.schema.gaps:
        return whole
    chances, filling, probabilities = _stage(whole, run, later=False)
    base = probabilities
    if sample.schema.stayers_have_gaps:
        # A row counts by the second stage's copies as far as it stayed, and else by the first's.
        later_chances, later_filling, later_probabilities = _stage(whole, run, later=True)
        staying = stayed(sample) / chances
        chances = chances * np.where(sample.has_outcome, later_chances, 1)
        base = np.vstack([(1 - staying) * probabilities, staying * later_probabilities])
        filling = concatenated([filling, later_filling])
        probabilities = np.vstack([0 * probabilities, later_probabilities])
    weights = filling.weights * np.maximum(probabilities.ravel(), 1e-300)
    copies = replace(filling, weights=weights)
    starts, position = len(sample) * np.arange(len(base))[:, None], np.cumsum(complete) - 1
    copied = CrossFit(copies, models, [(starts + fold_rows).ravel() for fold_rows in rows])
    return CrossFit(
        sample.take(complete).standing_for_all(chances[complete]),
        models,
        [position[fold_rows[complete[fold_rows]]] for fold_rows in rows],
        Gaps(complete, chances, probabilities, base, copied),
    )


def _stage(whole: CrossFit, run: Runner | None, *, later: bool) -> tuple[Array, Sample, Array]:
    """Each row's chance of passing a stage of gaps, its filled copies, and their probabilities."""
    chances, atoms = (
        whole.map(partial(predict, later), run=run) for predict in (_chances, _gap_atoms)
    )
    sample = whole.sample
    sample = without_outcome(sample) if sample.schema.drops_out and not later else sample
    return chances, filled(sample, atoms[:, :-1].swapaxes(1, 2)), atoms[:, -1].copy()


def _gap_models(later: bool, model: FoldModel) -> GapModels:
    models = model.gaps and (model.gaps.among_stayers if later else model.gaps)
    assert models is not None
    return models


def _chances(later: bool, model: FoldModel, sample: Sample) -> Array:
    return _gap_models(later, model).completeness.predict(sample)


def _gap_atoms(later: bool, model: FoldModel, sample: Sample) -> Array:
    return _gap_models(later, model).atoms(sample, model.seed)


def _grid_in(precision: type, model: FoldModel, sample: Sample, atoms: Array) -> Grid:
    return model.grid(sample, atoms).astype(precision)


def _on_rows(
    function: Callable[..., Table], model: FoldModel, sample: Sample, rows: Array, *per_row: Array
) -> Table:
    return function(model, model.preparation.apply(sample, rows), *rows_of(per_row, rows))
