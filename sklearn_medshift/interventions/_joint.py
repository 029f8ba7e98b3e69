"""Interventions on several columns at once."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._checks import is_number, listing
from .._typing import Array
from ._base import Domain, Intervention
from ._policies import ModifiedTreatmentPolicy


class JointIntervention(Intervention):
    """Change several exposures at once, each in its own way.

    Tilts and odds multipliers act first and together. Then each shift, policy or fixed level moves
    its own column. To move the columns by one rule that reads them all, give the estimator a
    `ModifiedTreatmentPolicy` instead.

    Parameters
    ----------
    interventions : list of (column, intervention)
        Columns are named as in X. An exposure that is not listed is left as it is. As in a
        ``Pipeline``, a search reaches each by name: ``intervention__price__delta``.

    Examples
    --------
    >>> from sklearn_medshift import IPSI, MTPShift
    >>> joint = JointIntervention([("price", MTPShift(-1)), ("coupon", IPSI(2))])
    >>> joint.set_params(price__delta=-2).get_params()["price"]
    MTPShift(delta=-2)
    """

    def __init__(self, interventions: list[tuple[Any, Intervention]]) -> None:
        self.interventions = interventions

    def _pairs(self) -> list[tuple[Any, Any]]:
        """Return the (column, intervention) pairs.

        The list is empty if they are malformed, which only `fit` may refuse.
        """
        given = self.interventions
        is_pairs = isinstance(given, list | tuple) and all(
            isinstance(pair, list | tuple) and len(pair) == 2 for pair in given
        )
        return [(name, intervention) for name, intervention in given] if is_pairs else []

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters.

        With ``deep``, they include each column's intervention and its parameters, by name.
        """
        params: dict[str, Any] = {"interventions": self.interventions}
        for name, intervention in self._pairs() if deep else ():
            nested = intervention.get_params() if isinstance(intervention, Intervention) else {}
            params = {
                str(name): intervention,
                **{f"{name}__{key}": value for key, value in nested.items()},
            } | params
        return params

    def set_params(self, **params: Any) -> "JointIntervention":
        """Set the list, replace a column's intervention, or set one of its parameters."""
        self.interventions = params.pop("interventions", self.interventions)
        if any(str(name) in params for name, _ in self._pairs()):
            self.interventions = [
                (name, params.pop(str(name), part)) for name, part in self._pairs()
            ]
        named = {str(name): part for name, part in self._pairs()}
        for key, value in params.items():
            # A column's own name may hold two underscores, as after a ColumnTransformer.
            name, _, parameter = key.rpartition("__")
            if name not in named:
                raise ValueError(
                    f"Invalid parameter {key!r} for JointIntervention. Valid parameters are "
                    f"{listing(self.get_params())}."
                )
            named[name].set_params(**{parameter: value})
        return self

    @property
    def delta(self) -> tuple[Any, ...]:
        """The delta of each column's intervention."""
        return tuple(getattr(intervention, "delta", None) for _, intervention in self._pairs())

    @property
    def _changes_nothing(self) -> bool:
        return all(intervention._changes_nothing for _, intervention in self._pairs())

    @property
    def _has_own_function(self) -> bool:
        return any(intervention._has_own_function for _, intervention in self._pairs())

    @property
    def _delta_in_words(self) -> str:
        if all(map(is_number, self.delta)) and len(self.delta) > 1:
            return f"delta=({', '.join(f'{delta:.6g}' for delta in self.delta)})"
        parts = ((name, part._delta_in_words) for name, part in self._pairs())
        return " and ".join(f"{words} for {name}" for name, words in parts if words)

    def _check_delta(self) -> None:
        pairs = self._pairs()
        if not pairs or not all(
            isinstance(part, Intervention) and part._for(name) is part for name, part in pairs
        ):
            raise TypeError(
                "JointIntervention takes a list of (column, intervention), such as "
                f"[('price', MTPShift(-1)), ('coupon', IPSI(2))]; got {self.interventions!r}."
            )
        names = [str(name) for name, _ in pairs]
        if twice := [name for j, name in enumerate(names) if name in names[:j]]:
            raise ValueError(f"JointIntervention names {listing(twice)} twice. Name it once.")
        for _, intervention in pairs:
            intervention._check_delta()

    def _check_columns(self, exposures: Collection[Any]) -> None:
        if stray := [name for name, _ in self._pairs() if name not in exposures]:
            raise ValueError(
                f"JointIntervention changes {listing(stray)}, which is not among the exposures "
                f"({listing(exposures)}). List it in `exposure`, or take it out."
            )

    def _for(self, column: Any) -> Intervention | None:
        return next((intervention for name, intervention in self._pairs() if name == column), None)

    def _parts(self, domains: Sequence[Domain]) -> list[Intervention | None]:
        return [self._for(domain.name) for domain in domains]

    def _by_column(self) -> list[Intervention]:
        return [intervention for _, intervention in self._pairs()]

    @property
    def _option(self) -> Any:
        return tuple(part._option for part in self._by_column())

    @property
    def _idle_option(self) -> Any:
        return tuple(part._idle_option for part in self._by_column())

    def _offering(self, option: Any) -> "JointIntervention":
        names = [name for name, _ in self._pairs()]
        if not (isinstance(option, tuple) and len(option) == len(names)):
            raise ValueError(
                f"An option of a JointIntervention is a tuple with a delta for each of "
                f"{listing(names)}."
            )
        parts = (part._offering(x) for part, x in zip(self._by_column(), option, strict=True))
        return JointIntervention(list(zip(names, parts, strict=True)))

    def _at(self, delta: Any) -> "JointIntervention":
        if not isinstance(delta, Mapping):
            raise TypeError(
                "With a JointIntervention, deltas must be a dict from some of its columns "
                f"({listing(name for name, _ in self._pairs())}) to lists of numbers."
            )
        return JointIntervention(
            [
                (name, part._at(delta[name]) if name in delta else part)
                for name, part in self._pairs()
            ]
        )


@dataclass(frozen=True)
class Change:
    """An intervention together with the domains of the exposure's columns.

    Tilts act first and together, and then rules move the result. Arrays of the exposure's values
    are of shape (..., columns).
    """

    intervention: Intervention
    domains: tuple[Domain, ...] = field(compare=False)

    @cached_property
    def parts(self) -> list[tuple[int, Intervention, Domain]]:
        """The position, the intervention and the domain of each column that is changed."""
        pairs = zip(self.intervention._parts(self.domains), self.domains, strict=True)
        return [(j, part, domain) for j, (part, domain) in enumerate(pairs) if part is not None]

    @property
    def tilts(self) -> bool:
        """Whether any column's distribution is reweighed."""
        return any(part._is_tilt for _, part, _ in self.parts)

    @property
    def moves(self) -> bool:
        """Whether any column's values are moved by a rule."""
        return not all(part._is_tilt for _, part, _ in self.parts)

    @cached_property
    def constant(self) -> Array | None:
        """The values that every row gets, of shape (columns,), or None unless all are fixed."""
        constants = (part._constant(domain) for _, part, domain in self.parts)
        levels = [level for level in constants if level is not None]
        return np.array(levels) if len(levels) == len(self.domains) else None

    @property
    def shared_rule(self) -> ModifiedTreatmentPolicy | None:
        """The policy, if one reads and moves several columns together."""
        if isinstance(self.intervention, ModifiedTreatmentPolicy) and len(self.domains) > 1:
            return self.intervention
        return None

    def in_words(self) -> list[tuple[Intervention, Domain]]:
        """Return the (intervention, domain) pairs to describe. A shared rule comes once."""
        if self.shared_rule is None:
            return [(part, domain) for _, part, domain in self.parts]
        names = f"({', '.join(str(domain.name) for domain in self.domains)})"
        return [(self.shared_rule, replace(self.domains[0], name=names))]

    @property
    def description(self) -> str:
        """What is changed, as a clause."""
        return ", and ".join(part._describe(domain) for part, domain in self.in_words())

    @property
    def action(self) -> str:
        """What is done, in words that can begin a sentence."""
        first, *others = (part._action(domain) for part, domain in self.in_words())
        return " and ".join([first, *(action[0].lower() + action[1:] for action in others)])

    def check(self, observed: Array, history: pd.DataFrame) -> None:
        """Refuse a change that cannot be applied to the `observed` values (rows, columns)."""
        if (rule := self.shared_rule) is not None:
            rule._check_rule(lambda a, W: self.move(a[None], W)[0], self.domains, observed, history)
            return
        for j, part, domain in self.parts:
            part._check(domain, observed[:, j], history)

    def exponent(self, values: Array) -> Array:
        """Return the log of the tilts' joint factor, with the last axis of `values` summed out."""
        total = np.zeros(values.shape[:-1])
        for j, part, domain in self.parts:
            if (exponent := part._exponent(domain)) is not None:
                total += exponent(values[..., j])
        return total

    def move(self, values: Array, history: pd.DataFrame) -> Array:
        """Return where the rules send `values`, both of shape (atoms, rows, columns)."""
        if (rule := self.shared_rule) is not None:
            return np.array([rule._apply_to_all(atom, self.domains, history) for atom in values])
        moved = values.copy()
        for j, part, domain in self.parts:
            if (move := part._move(domain, history)) is not None:
                moved[..., j] = [move(atom) for atom in values[..., j]]
                if domain.is_discrete and (domain.codes(moved[..., j]) < 0).any():
                    raise ValueError(
                        f"The intervention sends {domain.name!r} to a level that was not seen in "
                        "fit. Bound it to the observed levels."
                    )
        return moved
