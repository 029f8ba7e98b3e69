"""The base class of interventions, with what one is given and what it returns.

It is given the values that the exposure takes and their natural law, and returns a new law.
"""

import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from traceback import walk_tb
from typing import Any, ClassVar, Protocol

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from .._checks import is_number, listing
from .._typing import Array

YES_OR_NO = {"yes": 1.0, "y": 1.0, "true": 1.0, "no": 0.0, "n": 0.0, "false": 0.0}
_INVISIBLE = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None})
Move = Callable[[Array], Array]  # one exposure per row to one new exposure per row


@dataclass(frozen=True)
class Domain:
    """The values that a variable takes, as numbers. Levels that are labels stand as their ranks."""

    name: Any
    lower: float
    upper: float
    levels: Array | None  # ascending; None for a continuous variable
    labels: Array | None  # the levels as the user wrote them
    ordered: bool
    step: float | None  # the spacing of a continuous variable that lies on a lattice
    heaps: Array  # values at which a continuous variable piles up

    @property
    def is_discrete(self) -> bool:
        return self.levels is not None

    @property
    def n_levels(self) -> int:
        return len(self.values)

    @property
    def values(self) -> Array:
        """The levels, of which a continuous variable has none."""
        return np.empty(0) if self.levels is None else self.levels

    @property
    def tolerance(self) -> float:
        """The distance below which two values differ by rounding alone."""
        return 1e-9 * (self.upper - self.lower) + 1e-15 * max(abs(self.lower), abs(self.upper))

    def codes(self, values: Array) -> Array:
        """The position of each value among the levels, or -1."""
        codes = np.searchsorted(self.values[:-1], values - self.tolerance)
        return np.where(np.abs(self.values[codes] - values) <= self.tolerance, codes, -1)

    def to_labels(self, values: Array) -> Array:
        """Return the user's label for each value, or a copy of the values if there are none."""
        return values.copy() if self.labels is None else self.labels[self.codes(values)]

    def from_labels(self, labels: Any) -> Array:
        """The number that stands for each label, or NaN."""
        assert self.labels is not None
        position, distinct = pd.factorize(labels)
        known = dict(zip(map(meaning, self.labels), self.values, strict=True))

        def number(key: Any) -> float:
            if key in known or not isinstance(key, float):
                return known.get(key, np.nan)
            close = (
                value
                for known_key, value in known.items()
                if isinstance(known_key, float) and _close(known_key, key)
            )
            return next(close, np.nan)

        return np.array([*(number(meaning(label)) for label in distinct), np.nan])[position]

    def level(self, label: Any, parameter: str) -> float:
        """The number for the level that a parameter names."""
        assert self.labels is not None
        value = self.from_labels(np.array([label], object))[0] if np.ndim(label) == 0 else np.nan
        if np.isnan(value):
            raise ValueError(
                f"{parameter}={label!r} is not a level of {self.name!r} in the data. Choose "
                f"among {listing(self.labels)}."
            )
        return float(value)

    def label(self, value: float) -> str:
        """Return a value's label as it is quoted in messages."""
        return listed_labels(self.to_labels(np.array([value])))

    def require_order(self, intervention: str) -> None:
        """Refuse a variable whose levels have no order, on behalf of the named intervention."""
        if not self.ordered:
            assert self.labels is not None
            raise ValueError(
                f"{intervention} needs an exposure with an order, but the levels of "
                f"{self.name!r} ({listing(self.labels)}) have none. Make it numeric or an "
                "ordered categorical, or use IPSI with `level`."
            )


def plain_text(text: str) -> str:
    """Return text in a normal form, so that strings that look the same on the page are equal."""
    return unicodedata.normalize("NFC", text).translate(_INVISIBLE).strip()


def meaning(label: Any) -> Any:
    """One key for all spellings of a label: " Yes", True and "1" all mean 1.0."""
    if isinstance(label, Real | np.bool_) and not isinstance(label, np.timedelta64):
        return float(label)
    text = plain_text(str(label))
    if text.casefold() in YES_OR_NO:
        return YES_OR_NO[text.casefold()]
    try:
        return text if "_" in text or np.isnan(float(text)) else float(text)
    except ValueError:
        return text


def listed_labels(labels: Array) -> str:
    """Return labels as a list in words, in which whole numbers lose their decimal point."""
    return listing(
        [
            int(label) if isinstance(label, float) and label.is_integer() else label
            for label in labels
        ]
    )


def _close(first: float, second: float) -> bool:
    return abs(first - second) <= 1e-9 * abs(first)


@dataclass(frozen=True)
class IntervenedLaw:
    """The exposure's law under an intervention, on atoms that each hold one value per row."""

    probabilities: Array  # (exposure atoms, rows): g_delta
    observed_atom: Array  # (rows,): the atom of the observed exposure
    scored_atom: Array  # (rows,): the atom at which the exposure's score is taken
    ratio: Callable[[], Array]  # R = g_delta / g at the observed row; `predict` has no need of it
    score_has_ratio: bool  # whether R multiplies the exposure's score
    atoms: Array | None = None  # (exposure atoms, rows), where the atoms are not the natural ones
    unsupported: Array | None = None  # (rows,): the chance of being sent where data are absent
    correction: Array | None = None  # (exposure atoms, rows): see `tilt_correction`

    def of_observed(self) -> "IntervenedLaw":
        """Return the law in which each row goes for certain where its observed exposure is sent.

        It applies to a policy for a continuous exposure.
        """
        n_atoms = self.scored_atom[0] + 1
        certain = np.broadcast_to(np.eye(n_atoms)[-1, :, None], (n_atoms, len(self.observed_atom)))
        atoms = None if self.atoms is None else self.atoms[:n_atoms]
        return replace(self, probabilities=certain, atoms=atoms)


class NaturalExposure(Protocol):
    """The fitted law g of the exposure, at the rows being scored."""

    domain: Domain
    covariates: pd.DataFrame
    observed: Array  # (rows,)
    atoms: Array  # (exposure atoms, rows)
    probabilities: Array  # (exposure atoms, rows)
    observed_atom: Array  # (rows,): the atom of the observed exposure

    def unchanged(self) -> IntervenedLaw:
        """The law that leaves the exposure alone."""

    def relative_density(self, values: Array) -> Array:
        """Return g(values) / g(observed), of shape (rows,); zero outside the exposure's range."""

    def unsupported_gain(self, probabilities: Array) -> Array | None:
        """The probability that a new law adds to levels which rows like these do not have."""

    def tilt_correction(self, tilted: Array) -> Array | None:
        """What to add to a tilted law, against the bias that the square of g's error gives.

        If g errs by a factor exp(eta h(a)), with eta of variance V, the one-step estimate
        integrates over the tilted law q times 1 + V (E_q h - E_g h) (h - E_q h), to second order.
        It serves only where `bias_correction` is off.
        """

    def push_forward(self, move: Move, ratio: Callable[[], Array] | None = None) -> IntervenedLaw:
        """Return the law of move(A).

        `ratio` gives the density ratio of a continuous exposure, where none was learned.
        """


class Intervention(BaseEstimator):
    """The base class of interventions. Its methods are for the estimators, and are not public."""

    delta: Any
    _no_change: ClassVar[float | None] = 0.0
    _log_scale: ClassVar[bool] = False
    _has_ratio_formula: ClassVar[bool] = True  # whether R has a formula in the density g
    _is_tilt: ClassVar[bool] = False  # whether it reweighs g, and moves no row
    _has_units: ClassVar[bool] = True  # whether delta depends on the units of the exposure
    # How to ask less of the data, as a clause of advice.
    _gentler: ClassVar[str] = "use a delta that is nearer to no change"

    def _check_delta(self) -> None:
        if not is_number(self.delta) or not np.isfinite(self.delta):
            raise ValueError(
                f"delta of {type(self).__name__} must be a finite number; got {self.delta!r}."
            )

    def _check(self, domain: Domain, observed: Array, covariates: pd.DataFrame) -> None:
        """Refuse, before any learner is fitted, what cannot be applied to these data."""
        raise NotImplementedError

    def _law(self, natural: NaturalExposure) -> IntervenedLaw:
        """Return the exposure's law under the intervention, given its natural law."""
        raise NotImplementedError

    def _move(self, domain: Domain, covariates: pd.DataFrame) -> Move | None:
        """The rule that gives each row its new exposure, if there is one."""
        return None

    def _parts(self, domains: Sequence[Domain]) -> list["Intervention | None"]:
        """Return the intervention on each of the exposure's columns, or None for one left alone."""
        if len(domains) > 1:
            raise ValueError(
                f"{type(self).__name__} changes one column, but the exposure has "
                f"{listing(domain.name for domain in domains)}. Say which, as in "
                f"JointIntervention([({domains[0].name!r}, {self!r})])."
            )
        return [self]

    def _check_columns(self, exposures: Collection[Any]) -> None:
        """Refuse any column that the intervention names and that is not among `exposures`."""

    def _for(self, column: Any) -> "Intervention | None":
        """Return the intervention on one column, or None if that is left alone."""
        return self

    def _by_column(self) -> list["Intervention"]:
        """Return the interventions of which this one is made."""
        return [self]

    def _at(self, delta: Any) -> "Intervention":
        """A copy with another delta."""
        if isinstance(delta, Mapping):
            (delta,) = delta.values()
        return clone(self).set_params(delta=delta)

    @property
    def _option(self) -> Any:
        """What sets it apart from others of its kind, as a `PolicyTree` names it."""
        return self.delta

    @property
    def _idle_option(self) -> Any:
        """The `_option` at which its kind changes nothing, or None if that is not known."""
        return self._no_change

    def _offering(self, option: Any) -> "Intervention":
        """A copy with another `_option`."""
        if not (is_number(option) and np.isfinite(option)):
            raise ValueError(f"An option of {type(self).__name__} is a delta, so pass numbers.")
        return self._at(option)

    def _exponent(self, domain: Domain) -> Callable[[Array], Array] | None:
        """Return the function that gives the log of a tilt's factor, or None if it is no tilt."""
        return None

    def _constant(self, domain: Domain) -> float | None:
        """The exposure that every row gets, if there is just one."""
        return None

    def _is_smooth(self, domain: Domain) -> bool:
        """Whether its effects are known to be smooth in delta."""
        return self._is_tilt

    @property
    def _changes_nothing(self) -> bool:
        return is_number(self.delta) and self.delta == self._no_change

    @property
    def _has_own_function(self) -> bool:
        """Whether it calls a function of the user's, so that its parameters do not say it all."""
        return any(map(callable, self.get_params(deep=False).values()))

    @property
    def _delta_in_words(self) -> str:
        """The delta as a warning names it, or nothing if there is none."""
        if self.delta is None:
            return ""
        return f"delta={self.delta:.6g}" if is_number(self.delta) else f"delta={self.delta!r:.40}"

    def _room(self, domain: Domain, observed: Array, covariates: pd.DataFrame) -> Array | None:
        """Return the largest size of delta at which each row still moves, of shape (rows,).

        It is None if no bounds can stop a row.
        """
        return None

    def _as_quantity(self, domain: Domain, values: Array) -> Array:
        """Return the exposure as numbers whose mean has a meaning, or NaN if there are none."""
        return values if domain.ordered else np.full(values.shape, np.nan)

    def _describe(self, domain: Domain) -> str:
        """What is changed, as a clause."""
        raise NotImplementedError

    def _action(self, domain: Domain) -> str:
        """Say what is done, in a few words that can begin a sentence."""
        raise NotImplementedError

    def _axis_label(self, domain: Domain) -> str:
        """Return the label of delta on the axis of a curve."""
        raise NotImplementedError


@contextmanager
def reading_covariates(reader: str, covariates: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Give the user's function a copy of the covariates.

    If it asks for some other column, the error is a plain one that names it as `reader`.
    """
    try:
        yield covariates.copy()
    except (KeyError, AttributeError) as error:
        from_frame = isinstance(getattr(error, "obj", None), pd.DataFrame) or (
            isinstance(error, KeyError) and _raised_by_pandas(error)
        )
        if not from_frame:
            raise
        raise ValueError(
            f"{reader} asked for {getattr(error, 'name', None) or error}, which is not among the "
            f"covariates ({listing(covariates.columns) or 'none'}). It may depend on covariates "
            "alone: add the column to `covariates`, if it is fixed before the exposure."
        ) from error


def row_by_row(result: Any, covariates: pd.DataFrame, reader: str) -> Any:
    """Return the result of a user's function in the order of the rows.

    A Series that has the rows' labels, in any order, is matched to them by those.
    """
    index = covariates.index
    if not isinstance(result, pd.Series) or result.index.equals(index):
        return result
    if not (result.index.is_unique and index.isin(result.index).all()):
        return result
    if len(result) == len(index) and result.index.equals(pd.RangeIndex(len(index))):
        raise ValueError(
            f"{reader} returned a Series numbered 0, 1, ..., and X's index holds those numbers in "
            "another order, so rows could be matched by label or by position. Return "
            "series.loc[W.index] for the first, or series.to_numpy() for the second."
        )
    return result.reindex(index)


def _raised_by_pandas(error: Exception) -> bool:
    *_, (frame, _) = walk_tb(error.__traceback__)
    return str(frame.f_globals.get("__name__")).startswith("pandas")
