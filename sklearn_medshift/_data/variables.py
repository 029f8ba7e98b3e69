"""Variables that get a fitted law, blocks of columns, and the names of their features.

The exposure and the intermediate confounders are such variables. A block is the columns that have
one role at one visit.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import Element, by_user_name, distinct_names, listing
from .._typing import Array
from ..interventions._base import Domain, meaning
from ..learners._density import heaps, lattice_step
from ..learners._scaling import rounded_outwards
from .columns import Column, require_numbers, row_labels
from .encoding import Coding, Encoder, split_features
from .objects import look_up
from .roles import INTERVAL, OUTCOME

MOST_LEVELS = 100
_MOST_AUTOMATIC_LEVELS = 10
BIN_COLUMNS = ["bin_position", "bin_log_odds"]  # the features that a density of hazards adds
_CONSTANT = Encoder("constant")


@dataclass(frozen=True)
class Variable(Domain):
    """A column that gets a fitted law: its domain, and the features by which learners see it."""

    centre: float
    scale: float
    dtype: Any = None  # see `Encoder`

    @property
    def encoder(self) -> Encoder:
        """The variable's encoder. Ordered levels get one step each, so neighbours look alike."""
        labels = () if self.labels is None else tuple(self.labels.tolist())
        return Encoder(
            self.name, labels, Coding.STEPS if self.ordered else Coding.CONTRASTS, dtype=self.dtype
        )

    @property
    def width(self) -> int:
        return self.encoder.width

    @property
    def placeholder(self) -> float:
        """A value that it can take, which it is given at a visit where it was not recorded."""
        return self.lower if self.is_discrete else float(self.snap(np.array(self.centre)))

    def standardise(self, values: Array) -> Array:
        return round_noise((values - self.centre) / self.scale)

    def features(self, values: Array) -> Array:
        """The features (..., width) of values (...): coded levels, or standardised numbers."""
        return self.encoder.from_values(
            (self.codes if self.is_discrete else self.standardise)(values)
        )

    def from_features(self, features: Array) -> Array:
        """The values (rows,) that features (rows, width) stand for."""
        if self.levels is None:
            values = self.centre + self.scale * features[:, 0]
            snapped = self.snap(values)
            return np.where(np.abs(snapped - values) < 1e-8 * self.scale, snapped, values)
        return self.levels[self.encoder.to_values(features).astype(int)]

    def snap(self, values: Array) -> Array:
        """The nearest values that a continuous variable can take, free of rounding error.

        A policy may well test for `a == 0`.
        """
        if self.step is not None:
            values = self.lower + self.step * np.round((values - self.lower) / self.step)
            values = values.round(10 - int(np.log10(self.step)))
        for heap in self.heaps:
            values = np.where(np.abs(values - heap) < 1e-6 * self.scale, heap, values)
        return np.clip(values, self.lower, self.upper)

    def read(self, column: Column) -> Array:
        """The values of a column of new rows."""
        if self.labels is None:
            return require_numbers(column)
        labels = row_labels(column)
        values = self.from_labels(labels)
        if (stray := np.isnan(values) & ~np.isnan(column.numbers)).any():
            unknown = dict.fromkeys(labels[stray])
            raise ValueError(
                f"{self.name!r} has levels that were not seen in fit: {listing(unknown)}. Merge "
                "rare levels, or stratify the split by this column."
            )
        return values


@dataclass(frozen=True)
class Gap:
    """How rows go on without one of a visit's columns."""

    owner: Any  # the column whose marker shows the gap: this one, or one that is missing with it
    carried: Any  # the earlier column whose value fills the gap, or None for a constant


@dataclass(frozen=True)
class Block:
    """The columns that have one role at one visit. The baseline is visit 0."""

    role: str
    visit: int
    encoders: tuple[Encoder, ...] = ()  # of its features
    variables: tuple[Variable, ...] = ()  # if it can be changed or drawn
    until: float = np.nan  # the end of an interval
    gaps: tuple[Gap | None, ...] = ()  # by column, if rows go on without some of them
    marks: tuple[Any, ...] = ()  # for a block of markers, the names of their owners
    awaited_until: float = -np.inf  # a row that is censored without it before then did not skip it

    @classmethod
    def of_variables(cls, role: str, visit: int, variables: tuple[Variable, ...]) -> "Block":
        """The block of columns that can be changed or drawn."""
        return cls(role, visit, tuple(map(_block_encoder, variables)), variables)

    @property
    def ends(self) -> bool:
        """Whether a row's follow-up can end in this block."""
        return self.role in {OUTCOME, INTERVAL}

    @property
    def names(self) -> list[Any]:
        return [encoder.name for encoder in self.encoders]

    @property
    def label(self) -> str:
        """A short name for the block in messages."""
        if self.role == INTERVAL:
            return f"time {self.until:g}"
        names = list(by_user_name(self.user_names))
        listed = ", ".join(map(str, names[:2])) + ", ..." * (len(names) > 2) or self.role
        return f"the record of {listed}" if self.marks else listed

    @property
    def user_names(self) -> list[Any]:
        """The user's columns that the block holds or, for markers, tells of."""
        return list(self.marks) or self.names

    def place(self, n_visits: int) -> str:
        """The words " at visit k" for messages, or none if there is only one visit."""
        return f" at visit {self.visit}" * (n_visits > 1)

    def features(self, values: Array) -> Array:
        """The features (..., features) of the block's values (..., columns).

        The values of a block with no variables are features already.
        """
        if not any(encoder.labels for encoder in self.encoders[: len(self.variables)]):
            return values
        parts = [
            encoder.from_values(variable.codes(column) if encoder.labels else column)
            for encoder, variable, column in zip(
                self.encoders, self.variables, np.moveaxis(values, -1, 0), strict=True
            )
        ]
        return np.concatenate(parts, axis=-1, dtype=float)


@dataclass(frozen=True)
class Decoder:
    """Turns a learner's features back into a frame with the user's names and labels.

    The features hold the `variables`, then the `covariates`, then the `mediators`.
    """

    variables: tuple[Variable, ...]
    covariates: tuple[Encoder, ...]
    mediators: tuple[Encoder, ...] = ()
    whole: frozenset[Any] = frozenset()  # the embeddings that stay one column, of arrays

    @property
    def _encoders(self) -> tuple[Encoder, ...]:
        return (self.covariates or (_CONSTANT,)) + self.mediators

    def array_names(self) -> list[Any]:
        """The name of each feature, for a learner that is given an array."""
        names = []
        for variable in self.variables:
            plain = variable.values.tolist() == [0, 1] and not _is_labelled(variable)
            names += [variable.name] if plain else variable.encoder.column_names()
        return names + [name for encoder in self._encoders for name in encoder.column_names()]

    def frame_names(self) -> list[Any]:
        """The name of each column, for a learner that is given a frame."""
        return list(self(np.zeros((0, len(self.array_names())))))

    def __call__(self, features: Array) -> pd.DataFrame:
        columns: list[tuple[Any, Any]] = []
        parts: list[Variable | Encoder] = [*self.variables, *self._encoders]
        user_columns = []  # These keep their names, should the name of an added column clash.
        for part, block in zip(parts, split_features(parts, features), strict=True):
            user_columns += [len(columns)] * (
                part is not _CONSTANT and not isinstance(part.name, Element)
            )
            if isinstance(part, Variable):
                columns.append((part.name, _decoded_variable(part, block)))
                continue
            columns.append((part.name, _decoded_column(part, block)))
            if part.marks_missing:
                columns.append((f"{_in_frame(part.name)}_missing", block[:, -1]))
        columns += zip(BIN_COLUMNS, features.T[sum(part.width for part in parts) :], strict=False)
        names = distinct_names([_in_frame(name) for name, _ in columns], user_columns)
        frame: dict[Any, Any] = {}
        for name, (given, values) in zip(names, columns, strict=True):
            if isinstance(given, Element) and given.column in self.whole:
                frame.setdefault(given.column, []).append(values)
            else:
                frame[name] = values
        for name in (name for name, values in frame.items() if isinstance(values, list)):
            frame[name] = np.fromiter(np.column_stack(frame[name]), object, len(features))
        return pd.DataFrame(frame)

    def as_in_x(self, frame: pd.DataFrame, *, with_gaps: bool) -> pd.DataFrame:
        """A decoded frame with X's own categories, for a model that was trained elsewhere.

        If `with_gaps`, numbers that were imputed become NaN again.
        """
        frame = frame.copy()
        for encoder in (*(variable.encoder for variable in self.variables), *self._encoders):
            if encoder.dtype is not None:
                place = {meaning(label): j for j, label in enumerate(encoder.dtype.categories)}
                codes, labels = pd.factorize(frame[encoder.name])
                places = np.array([*(place.get(meaning(label), -1) for label in labels), -1])
                frame[encoder.name] = pd.Categorical.from_codes(places[codes], dtype=encoder.dtype)
            elif with_gaps and encoder.marks_missing and not encoder.labels:
                name = _in_frame(encoder.name)
                if name in frame:  # An embedding that stays whole keeps its fills.
                    marks = frame.iloc[:, frame.columns.get_loc(name) + 1]
                    frame[name] = frame[name].mask(marks > 0)
        return frame


def make_variable(column: Column, discrete: bool | None, *, exact: bool = True) -> Variable:
    """The variable that describes a column of the fit.

    With `discrete=None`, the dtype and the number of levels decide. The exposure's range must be
    `exact`, since it is part of what an intervention means.
    """
    if column.objects is not None:
        raise _has_no_law(column.name)
    values, distinct = column.seen, column.distinct
    if discrete is None:
        few = len(distinct) <= min(_MOST_AUTOMATIC_LEVELS, len(values) / 2)
        discrete = column.labels is not None or few
    # Labels have no density, and two values are described exactly by their chances.
    discrete = discrete or column.ranked or len(distinct) <= 2
    if discrete and len(distinct) > MOST_LEVELS:
        raise ValueError(
            f"{column.name!r} has {len(distinct):,} levels, and a column that gets a fitted law "
            f"(the exposure, an intermediate confounder, or a mediator with gaps) may have "
            f"{MOST_LEVELS}. Merge levels, or give it as numbers and leave it out of `categorical`."
        )
    labels = column.labels
    if labels is None:
        labels = distinct.astype(int) if column.integer else distinct
    step = None if discrete else lattice_step(values)
    lower, upper = distinct[[0, -1]] if exact or discrete or step else range_of(column)
    return Variable(
        name=column.name,
        lower=float(lower),
        upper=float(upper),
        levels=distinct if discrete else None,
        labels=labels if discrete else None,
        ordered=column.ordered,
        step=step,
        heaps=np.empty(0) if discrete else heaps(values),
        centre=float(values.mean()),
        scale=float(values.std()),
        dtype=column.dtype,
    )


def range_of(column: Column) -> tuple[float, float]:
    """A column's range, widened a little at an end that one row holds alone.

    That keeps the range from revealing the row's value. It is not widened past 0 or 1.
    """
    values, ends = column.seen, column.distinct[[0, -1]]
    lower, upper = rounded_outwards(ends, values.mean(), values.std())
    wider = max(lower, 0) if ends[0] >= 0 else lower, min(upper, 1) if ends[1] <= 1 else upper
    alone = [(values == end).sum() == 1 and len(column.distinct) > 2 for end in ends]
    lower, upper = np.where(alone, wider, ends)
    return float(lower), float(upper)


def round_noise(values: Array) -> Array:
    """Round off the noise that a change of units leaves, so that learners see the same data."""
    return values.round(10)


def as_variable(encoder: Encoder, block: Array) -> Variable:
    """An encoded column as a variable that can get a law, from its features (rows, width)."""
    if encoder.holds_objects:
        raise _has_no_law(encoder.name)
    values = encoder.to_values(block)
    if not encoder.labels:
        return make_variable(Column(encoder.name, values), None)
    labels = np.array(encoder.labels, object)[np.unique(values[~np.isnan(values)]).astype(int)]
    return make_variable(
        Column(encoder.name, values, labels, False, True, dtype=encoder.dtype), True
    )


def _has_no_law(name: Any) -> ValueError:
    return ValueError(
        f"{name!r} holds free text or other objects, which cannot get a fitted law. An "
        "intermediate confounder needs one, and so does a mediator that has gaps. Turn it into "
        'numbers or a few categories; or, if a gap means that there was no text, fill it with "".'
    )


def as_encoder(variable: Variable) -> Encoder:
    """The encoder of a variable that serves as a plain feature: a number, or indicators."""
    if variable.labels is None or variable.labels.dtype.kind in "iuf":
        return Encoder(variable.name)
    return replace(variable.encoder, coding=Coding.INDICATORS)


def as_encoded(variable: Variable, values: Array) -> Array:
    """The features (rows, width) that `as_encoder` gives to a variable's values (rows,)."""
    encoder = as_encoder(variable)
    return encoder.from_values(variable.codes(values) if encoder.labels else values)


def _block_encoder(variable: Variable) -> Encoder:
    """A variable's encoder in a block. Ordered levels take one column, as a history has many."""
    if not _is_labelled(variable):
        return Encoder(variable.name)
    return replace(variable.encoder, coding=Coding.CODES) if variable.ordered else variable.encoder


def _is_labelled(variable: Variable) -> bool:
    """Whether a variable has labels that are neither numbers nor booleans."""
    return variable.labels is not None and variable.labels.dtype.kind not in "iufb"


def _decoded_variable(variable: Variable, block: Array) -> Any:
    values = variable.from_features(block)
    if _is_labelled(variable):
        codes = variable.codes(values)
        return pd.Categorical.from_codes(codes, variable.labels, ordered=variable.ordered)
    return variable.to_labels(values)


def _in_frame(name: Any) -> Any:
    """A column's name in a learner's frame. The boosters refuse an element's brackets."""
    return f"{name.column}_{name.position}" if isinstance(name, Element) else name


def _decoded_column(encoder: Encoder, block: Array) -> Any:
    if encoder.holds_objects:
        return look_up(block[:, 0], encoder.blank)
    return _decoded_categories(encoder, block) if encoder.labels else block[:, 0]


def _decoded_categories(encoder: Encoder, block: Array) -> Any:
    codes = encoder.to_values(block)
    if encoder.marks_missing:
        codes = np.where(block[:, -1], -1, codes)
    elif all(isinstance(label, bool) for label in encoder.labels):
        return np.array(encoder.labels)[codes.astype(int)]
    return pd.Categorical.from_codes(codes.astype(int), encoder.labels)
