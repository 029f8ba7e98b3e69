"""An intervention bound to the columns that it changes, of which there may be several."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._typing import Array
from ._base import Intervention
from ._domain import Domain
from ._policies import ModifiedTreatmentPolicy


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
