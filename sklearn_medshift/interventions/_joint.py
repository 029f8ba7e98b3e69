"""An intervention for each of several exposures."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from .._checks import listing
from ._base import Intervention
from ._domain import Domain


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
