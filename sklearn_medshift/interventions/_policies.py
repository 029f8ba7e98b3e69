"""A user's own rule for changing the exposure."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._checks import is_number, listing
from .._typing import Array
from ._base import (
    Domain,
    IntervenedLaw,
    Intervention,
    Move,
    NaturalExposure,
    reading_covariates,
    row_by_row,
)


class ModifiedTreatmentPolicy(Intervention):
    """Replace each row's exposure by a function of it and of the covariates.

    Parameters
    ----------
    policy : callable
        ``policy(a, W, delta)`` gets the exposures as an array (labels, if the exposure has
        them) and the covariates as a DataFrame on X's index, and returns the new exposures. It
        must treat each row on its own, and not at random. For a discrete exposure it must return
        levels that are in the data. With several exposures, ``a`` is a DataFrame of them all, and
        it returns one like it.
    delta : optional
        Passed to the policy; the value that searches and curves vary.

    Examples
    --------
    >>> def cut(a, W, delta):
    ...     return a * (1 - delta)
    >>> ModifiedTreatmentPolicy(cut, delta=0.2).delta
    0.2
    """

    _no_change = None
    _has_ratio_formula = False
    _gentler = "have the policy move fewer rows, or move them less far"

    def __init__(
        self, policy: Callable[[Array, pd.DataFrame, Any], Any], delta: Any = None
    ) -> None:
        self.policy = policy
        self.delta = delta

    @property
    def _name(self) -> str:
        return getattr(self.policy, "__name__", type(self.policy).__name__)

    def _check_delta(self) -> None:
        if is_number(self.delta):
            super()._check_delta()

    def _apply(self, values: Array, domain: Domain, covariates: pd.DataFrame) -> Array:
        """Apply the policy to one exposure's values, of shape (rows,)."""
        with reading_covariates(reader := f"The policy {self._name}", covariates) as copy:
            moved = self.policy(domain.to_labels(values), copy, self.delta)
        return self._numbers(row_by_row(moved, covariates, reader), domain, len(values))

    def _apply_to_all(
        self, values: Array, domains: Sequence[Domain], covariates: pd.DataFrame
    ) -> Array:
        """Apply the policy to several exposures at once, of shape (rows, columns)."""
        names, reader = [domain.name for domain in domains], f"The policy {self._name}"
        exposures = {
            domain.name: domain.to_labels(column)
            for domain, column in zip(domains, values.T, strict=True)
        }
        with reading_covariates(reader, covariates) as copy:
            moved = self.policy(pd.DataFrame(exposures, covariates.index), copy, self.delta)
        if isinstance(moved, np.ndarray) and moved.shape == values.shape:
            moved = pd.DataFrame(moved, covariates.index, names)
        if not (isinstance(moved, pd.DataFrame) and Counter(moved.columns) == Counter(names)):
            raise ValueError(
                f"{reader} is given several exposures as a DataFrame, and must return one with the "
                f"same columns: {listing(names)}. To change just one, use a JointIntervention."
            )
        columns = (row_by_row(moved[name], covariates, reader) for name in names)
        pairs = zip(columns, domains, strict=True)
        return np.column_stack(
            [self._numbers(column, domain, len(values)) for column, domain in pairs]
        )

    def _numbers(self, moved: Any, domain: Domain, n_rows: int) -> Array:
        """Check what the policy returned for one exposure, and return it as numbers."""
        moved = np.asarray(moved)
        if moved.shape != (n_rows,):
            raise ValueError(
                f"The policy {self._name} returned shape {moved.shape} for {n_rows} rows. "
                "It must return one new exposure per row."
            )
        if pd.isna(moved).any():
            raise ValueError(
                f"The policy {self._name} returned NaN for {pd.isna(moved).sum()} rows. It must "
                f"give a value for every {domain.name!r} in the observed range."
            )
        if domain.labels is not None:
            numbers = domain.from_labels(moved)
            if np.isnan(numbers).any():
                unknown = listing(pd.unique(moved[np.isnan(numbers)]))
                raise ValueError(
                    f"The policy {self._name} returned {unknown}, an unknown level of "
                    f"{domain.name!r}. From any level, it must return one of "
                    f"{listing(domain.labels)}."
                )
            return numbers
        numbers = np.asarray(pd.to_numeric(moved, errors="coerce"), float)
        if not np.isfinite(numbers).all():
            raise ValueError(
                f"The policy {self._name} returned text or infinite values. It must return finite "
                f"numbers for {domain.name!r}."
            )
        return numbers

    def _check(self, domain: Domain, observed: Array, covariates: pd.DataFrame) -> None:
        self._check_rule(
            lambda a, W: self._apply(a[:, 0], domain, W)[:, None],
            [domain],
            observed[:, None],
            covariates,
        )
        for level in domain.values:
            self._apply(np.full(len(observed), level), domain, covariates)

    def _check_rule(
        self,
        rule: Callable[[Array, pd.DataFrame], Array],
        domains: Sequence[Domain],
        observed: Array,
        covariates: pd.DataFrame,
    ) -> None:
        """Refuse a policy that is not callable, is random, or lets one row affect another.

        `rule` applies the policy to values of shape (rows, columns).
        """
        if not callable(self.policy):
            raise TypeError(f"policy must be a function policy(a, W, delta); got {self.policy!r}.")
        self._check_delta()
        moved, tolerances = rule(observed, covariates), [domain.tolerance for domain in domains]
        # The policy is also applied to exposures that were not observed, and must mean the same.
        for rows in np.array_split(np.argsort(observed[:, 0], kind="stable"), 2):
            if (
                np.abs(rule(observed[rows], covariates.iloc[rows]) - moved[rows]) > tolerances
            ).any():
                raise ValueError(
                    f"The policy {self._name} is random, or its answer for a row depends on other "
                    "rows. Compute any mean or quantile beforehand, and pass it as delta or as a "
                    "constant."
                )

    def _parts(self, domains: Sequence[Domain]) -> list[Intervention | None]:
        return [self] * len(domains)

    def _law(self, natural: NaturalExposure) -> IntervenedLaw:
        return natural.push_forward(self._move(natural.domain, natural.covariates))

    def _move(self, domain: Domain, covariates: pd.DataFrame) -> Move:
        return lambda a: self._apply(a, domain, covariates)

    def _describe(self, domain: Domain) -> str:
        delta = "" if self.delta is None else f", with delta = {self.delta}"
        return f"{domain.name} is set by the policy {self._name}{delta}"

    def _action(self, domain: Domain) -> str:
        delta = "" if self.delta is None else f" (delta = {self.delta})"
        return f"Setting {domain.name} by the policy {self._name}{delta}"

    def _axis_label(self, domain: Domain) -> str:
        return f"delta of the policy for {domain.name}"
