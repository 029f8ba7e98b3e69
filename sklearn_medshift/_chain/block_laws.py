"""The fitted law of a block given other blocks: its density, its draws and its residuals."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._crossfit.laws import (
    ContinuousLaw,
    Family,
    JointLaw,
    WhereRecorded,
    choose_family,
    fit_law,
    tunings_of,
)
from .._crossfit.nuisances import (
    ending_in,
    fit_levels,
    with_features,
)
from .._crossfit.pieces import SMALLEST_PROBABILITY, integrate
from .._data.variables import Decoder, Variable, round_noise
from .._typing import Array
from ..learners._features import Kind, Problem
from ..learners._fitting import LevelModel
from ..learners._preset import is_flexible, resolve
from .models import FeatureArrays, FeatureLayout, TrainingSet, feature_matrix, screened

_LARGEST_RESIDUAL = 6.0  # standard deviations
_MOST_SHAPES, _FEWEST_FOR_SHAPES, _LEAST_SHAPE_FACTOR = 6, 200, 0.01  # groups; rows; a ratio


@dataclass(frozen=True)
class _Shapes:
    """How the shape of a law's residuals differs between groups of the latest exposure.

    A law of location and scale gives all rows one shape. By Bayes' rule, a group's own is that
    shape times the group's chance given the residuals, over its share of the rows.
    """

    columns: slice  # of that exposure, among the parents
    cuts: Array  # between the groups
    shares: Array
    model: LevelModel

    def log_factor(self, parents: Array, residuals: Array) -> Array:
        groups = np.searchsorted(self.cuts, _as_one_number(parents[:, self.columns]))
        chances = self.model.predict_proba(residuals)[np.arange(len(groups)), groups]
        shares = np.maximum(self.shares[groups], SMALLEST_PROBABILITY)
        return np.log(np.maximum(chances / shares, _LEAST_SHAPE_FACTOR))


@dataclass(frozen=True)
class BlockLaw:
    """The fitted joint law of a block's variables given some other blocks, most often its past.

    Each variable is modelled given those before it in a fixed `order`, so that the user's order
    does not matter. The methods take and return columns in the user's order.
    """

    features: FeatureLayout
    model: JointLaw
    order: list[int]
    families: list[Family]
    markers: dict[int, int]  # for each column that has gaps, the feature that shows them
    shapes: _Shapes | None = None  # only for a law that is never drawn from

    @cached_property
    def _with_gaps(self) -> JointLaw:
        """The law in all rows. The `model` holds only where each variable is recorded."""
        pairs = zip(self.model.laws, map(self.markers.get, self.order), strict=True)
        return JointLaw(tuple(law if j is None else WhereRecorded(law, j) for law, j in pairs))

    def is_whole(self, parents: Array) -> Array:
        """Whether each row has all the block's columns, by the markers among its `parents`."""
        return parents[:, list(self.markers.values())].sum(axis=1) == 0

    def log_density(self, parents: Array, values: Array) -> Array:
        """The log density of `values` (rows, columns), given the features of their `parents`."""
        log_density = self._with_gaps.log_density(parents, values[:, self.order])
        if self.shapes is None:
            return log_density
        factor = self.shapes.log_factor(parents, self.shared_residuals(parents, values))
        return log_density + factor * self.is_whole(parents)

    def shared_residuals(self, parents: Array, values: Array) -> Array:
        """The residuals (rows, some variables) to which the law gives one shape in all rows."""
        values, variables, columns = values[:, self.order], self.model.variables, []
        for j, law in enumerate(self.model.laws):
            if isinstance(law, ContinuousLaw):
                given = with_features(parents, variables[:j], values)
                columns.append(law.standardised(given, values[:, j]))
        residuals = np.array([x for x in columns if x is not None]).reshape(-1, len(values)).T
        return round_noise(residuals.clip(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL))

    def residuals(self, parents: Array, values: Array) -> Array:
        """The standardised residuals (continuous variables, rows) of `values` (rows, columns)."""
        values, variables, residuals = values[:, self.order], self.model.variables, []
        for j, law in enumerate(self._with_gaps.laws):
            if not law.variable.is_discrete:
                points, chances = law.atoms(with_features(parents, variables[:j], values))
                mean = integrate(points, chances)
                variance = (
                    integrate((points - mean) ** 2, chances) + (law.variable.scale / 100) ** 2
                )
                residuals.append((values[:, j] - mean) / np.sqrt(variance))
        return round_noise(np.clip(residuals, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL))

    def draw(self, parents: Array, levels: Array) -> Array:
        """Values (draws, rows, columns) at the quantile `levels`, which have that shape too."""
        return self._with_gaps.draw(parents, levels)[..., np.argsort(self.order)]

    def atoms(self, parents: Array, levels: Array) -> tuple[Array, Array]:
        """Values (atoms, rows, columns) that stand for the law, and their probabilities."""
        if len(self.order) == 1:
            points, chances = self._with_gaps.laws[0].atoms(parents)
            return points[..., None], chances
        points, chances = self._with_gaps.atoms(parents, levels)
        return points[..., np.argsort(self.order)], chances


def fit_block_law(
    training: TrainingSet,
    pilot: BlockLaw | None,
    parameter: str,
    features: FeatureLayout,
    arrays: FeatureArrays,
    seen: Array,
    by_column: dict[int, Variable],
    values: Array,
    markers: dict[int, int],
    *,
    gets_shapes: bool = False,
) -> BlockLaw:
    """Fit a block's law given some features: each variable given those and the ones before it.

    A variable is fitted in the rows where it is recorded, which the features at `markers` show.
    A law that `gets_shapes` has no need of hazards, except for heaps.
    """
    rows, laws, families = training.among(seen), [], []
    past, seed = training.predictors(features, arrays, rows), training.fold.seed
    tunings = {} if pilot is None else {parameter: tunings_of(pilot.model)}
    learners = replace(training.learners.at_visit(features.visit), tunings=tunings)
    order, variables = list(by_column), tuple(by_column.values())
    values = values[rows][:, order]
    for j, variable in enumerate(variables):
        given, known = past, values
        if order[j] in markers:
            has = np.flatnonzero(past.features[:, markers[order[j]]] == 0)
            given, known = past.take(has), values[has]
        parents = with_features(given.features, variables[:j], known)
        encoders = (*(earlier.encoder for earlier in variables[:j]), *features.encoders)
        layout = screened(given, known[:, j], learners.get(parameter, "classifier"))
        predictors = replace(
            given,
            features=parents,
            decoder=Decoder((), encoders),
            layout=ending_in(layout, parents),
        )
        kind = learners.kind(parameter)
        if pilot is not None:
            families.append(pilot.families[j])
        elif variable.is_discrete or kind != "preset":
            families.append(Family("classifier" if kind == "preset" else kind))
        else:
            hazards = not gets_shapes or len(variable.heaps) > 0
            standard = variable.standardise(known[:, j])
            families.append(choose_family(predictors, standard, 0, hazards=hazards))
        laws.append(
            fit_law(variable, known[:, j], predictors, learners, parameter, j, families[j], seed)
        )
    return BlockLaw(features, JointLaw(tuple(laws)), order, families, markers)


def fit_likelihood(
    training: TrainingSet,
    pilot: BlockLaw | None,
    parameter: str,
    features: FeatureLayout,
    arrays: FeatureArrays,
    seen: Array,
    by_column: dict[int, Variable],
    values: Array,
    markers: dict[int, int],
) -> BlockLaw:
    """Fit the law of a block that serves only as a likelihood of the exposures before it.

    An exposure may change a mediator's shape and leave its mean and spread alone. A flexible preset
    looks for that. Other classifiers would find nothing in one column, or only noise.
    """
    rows, learner = training.among(seen), training.learners.classifier
    if markers:
        rows = rows[
            ~feature_matrix(arrays, features.keys, rows)[:, [*markers.values()]].any(axis=1)
        ]
    gets_shapes = is_flexible(learner) and len(rows) >= _FEWEST_FOR_SHAPES
    arguments = training, pilot, parameter, features, arrays, seen, by_column, values, markers
    law = fit_block_law(*arguments, gets_shapes=gets_shapes)
    if not gets_shapes:
        return law
    past = training.predictors(features, arrays, rows)
    residuals = law.shared_residuals(past.features, values[rows])
    if not residuals.size:
        return law
    ends = np.cumsum([0, *(arrays[key].shape[-1] for key in features.keys)])
    latest = max(j for j, block in enumerate(features.blocks) if block.variables)
    columns = slice(ends[latest], ends[latest + 1])
    exposure = _as_one_number(past.features[:, columns])
    levels, counts = np.unique(exposure, return_counts=True)
    if len(levels) > _MOST_SHAPES or counts.min() < _FEWEST_FOR_SHAPES / 4:
        levels = np.unique(np.quantile(exposure, [1 / 3, 2 / 3, 1], method="lower"))
    cuts, seed = levels[:-1], training.fold.seed
    groups, layout = np.searchsorted(cuts, exposure), (Kind.CORE,) * residuals.shape[1]
    tuning = None if pilot is None or pilot.shapes is None else tunings_of(pilot.shapes)[0]
    preset = resolve(learner, len(rows), Problem(True, layout=layout), tuning)
    model = fit_levels(preset, residuals, groups, len(levels), past, seed)
    shares = np.bincount(groups, past.weights, len(levels)) / len(rows)
    return replace(law, shapes=_Shapes(columns, cuts, shares, model))


def _as_one_number(features: Array) -> Array:
    """A number for each row of features (rows, columns), which tells their levels apart."""
    return features @ np.sqrt(2.0 + np.arange(features.shape[1]))
