"""Interventions on several columns at once."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._typing import Array
from ._base import Intervention
from ._domain import Domain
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
        """Empty if they are malformed, which only `fit` may refuse."""
        given = self.interventions
        is_pairs = isinstance(given, list | tuple) and all(
            isinstance(each, list | tuple) and len(each) == 2 for each in given
        )
        return [(name, each) for name, each in given] if is_pairs else []

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """With ``deep``, also each column's intervention and its parameters, by name."""
        params: dict[str, Any] = {"interventions": self.interventions}
        for name, each in self._pairs() if deep else ():
            own = each.get_params() if isinstance(each, Intervention) else {}
            params = {str(name): each, **{f"{name}__{k}": v for k, v in own.items()}} | params
        return params

    def set_params(self, **params: Any) -> "JointIntervention":
        """Set the list, replace a column's intervention, or set one of its parameters."""
        self.interventions = params.pop("interventions", self.interventions)
        if any(str(name) in params for name, _ in self._pairs()):
            self.interventions = [(name, params.pop(str(name), x)) for name, x in self._pairs()]
        named = {str(name): each for name, each in self._pairs()}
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
        """Each column's."""
        return tuple(getattr(each, "delta", None) for _, each in self._pairs())

    @property
    def _changes_nothing(self) -> bool:
        return all(each._changes_nothing for _, each in self._pairs())

    def _check_delta(self) -> None:
        pairs = self._pairs()
        if not pairs or not all(isinstance(x, Intervention) and x._for(k) is x for k, x in pairs):
            raise TypeError(
                "JointIntervention takes a list of (column, intervention), such as "
                f"[('price', MTPShift(-1)), ('coupon', IPSI(2))]; got {self.interventions!r}."
            )
        names = [str(name) for name, _ in pairs]
        if twice := [name for j, name in enumerate(names) if name in names[:j]]:
            raise ValueError(f"JointIntervention names {listing(twice)} twice. Name it once.")
        for _, each in pairs:
            each._check_delta()

    def _check_columns(self, exposures: Collection[Any]) -> None:
        if stray := [name for name, _ in self._pairs() if name not in exposures]:
            raise ValueError(
                f"JointIntervention changes {listing(stray)}, which is not among the exposures "
                f"({listing(exposures)}). List it in `exposure`, or take it out."
            )

    def _for(self, column: Any) -> Intervention | None:
        return next((each for name, each in self._pairs() if name == column), None)

    def _parts(self, domains: Sequence[Domain]) -> list[Intervention | None]:
        return [self._for(each.name) for each in domains]

    def _at(self, delta: Any) -> "JointIntervention":
        if not isinstance(delta, Mapping):
            raise TypeError(
                "With a JointIntervention, deltas must be a dict from some of its columns "
                f"({listing(name for name, _ in self._pairs())}) to lists of numbers."
            )
        return JointIntervention(
            [(k, x._at(delta[k]) if k in delta else x) for k, x in self._pairs()]
        )


@dataclass(frozen=True)
class Change:
    """Tilts act first and together, and then rules move the result. Values are (..., columns)."""

    intervention: Intervention
    domains: tuple[Domain, ...] = field(compare=False)

    @cached_property
    def parts(self) -> list[tuple[int, Intervention, Domain]]:
        """For each column that is changed: its position, its intervention and its domain."""
        each = zip(self.intervention._parts(self.domains), self.domains, strict=True)
        return [(j, own, domain) for j, (own, domain) in enumerate(each) if own is not None]

    @property
    def tilts(self) -> bool:
        return any(own._is_tilt for _, own, _ in self.parts)

    @property
    def moves(self) -> bool:
        return not all(own._is_tilt for _, own, _ in self.parts)

    @cached_property
    def constant(self) -> Array | None:
        """The values that every row gets, if they are fixed."""
        levels = [x for _, own, domain in self.parts if (x := own._constant(domain)) is not None]
        return np.array(levels) if len(levels) == len(self.domains) else None

    @property
    def shared_rule(self) -> ModifiedTreatmentPolicy | None:
        """The policy, if one reads and moves several columns together."""
        own = self.intervention
        return own if isinstance(own, ModifiedTreatmentPolicy) and len(self.domains) > 1 else None

    def in_words(self) -> list[tuple[Intervention, Domain]]:
        if self.shared_rule is None:
            return [(own, domain) for _, own, domain in self.parts]
        names = f"({', '.join(str(each.name) for each in self.domains)})"
        return [(self.shared_rule, replace(self.domains[0], name=names))]

    @property
    def description(self) -> str:
        return ", and ".join(own._describe(domain) for own, domain in self.in_words())

    @property
    def action(self) -> str:
        first, *others = (own._action(domain) for own, domain in self.in_words())
        return " and ".join([first, *(each[0].lower() + each[1:] for each in others)])

    def check(self, observed: Array, history: pd.DataFrame) -> None:
        if (rule := self.shared_rule) is not None:
            rule._check_rule(lambda a, W: self.move(a[None], W)[0], self.domains, observed, history)
            return
        for j, own, domain in self.parts:
            own._check(domain, observed[:, j], history)

    def exponent(self, values: Array) -> Array:
        total = np.zeros(values.shape[:-1])
        for j, own, domain in self.parts:
            if (exponent := own._exponent(domain)) is not None:
                total += exponent(values[..., j])
        return total

    def move(self, values: Array, history: pd.DataFrame) -> Array:
        """Of values (atoms, rows, columns)."""
        if (rule := self.shared_rule) is not None:
            return np.array([rule._apply_to_all(each, self.domains, history) for each in values])
        moved = values.copy()
        for j, own, domain in self.parts:
            if (move := own._move(domain, history)) is not None:
                moved[..., j] = [move(each) for each in values[..., j]]
                if domain.is_discrete and (domain.codes(moved[..., j]) < 0).any():
                    raise ValueError(
                        f"The intervention sends {domain.name!r} to a level that was not seen in "
                        "fit. Bound it to the observed levels."
                    )
        return moved
