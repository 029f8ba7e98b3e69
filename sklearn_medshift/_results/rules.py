"""A tree of rules, in the user's own columns and labels."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._typing import Array


@dataclass(frozen=True)
class Condition:
    """A split on one column. Rows go left if they are at most a threshold, or among some labels."""

    column: Any
    threshold: float | None
    labels: tuple[tuple[Any, ...], tuple[Any, ...]]  # on the left and on the right
    missing_left: bool
    had_missing: bool  # whether any row of the fit had a gap in the column

    def goes_left(self, values: pd.Series) -> Array:
        """Return whether each row goes left, of shape (rows,)."""
        if self.threshold is not None:
            left = values.to_numpy(float) <= self.threshold
        else:
            # A label that is new goes where the gaps go.
            left = (
                ~values.isin(self.labels[1]) if self.missing_left else values.isin(self.labels[0])
            )
        return np.where(values.isna(), self.missing_left, left)

    def text(self, side: int) -> str:
        """Return in words the condition of the left side, which is 0, or of the right."""
        missing = self.had_missing and self.missing_left != bool(side)
        if self.threshold is None:
            labels = self.labels[side]
            clause = (
                f"is {'one of ' * (len(labels) > 1)}{listing(labels, most=len(labels))}"
                if labels
                else ""
            )
        elif np.isfinite(self.threshold):
            clause = f"{'>' if side else '<='} {self.threshold:,.12g}"
        else:
            clause = "" if side else "is recorded"
        return f"{self.column} " + " or ".join(filter(None, [clause, "is missing" * missing]))


@dataclass(frozen=True)
class Tree:
    """A node of a decision tree, with all below it. A leaf has a decision and no condition."""

    intervene: bool = False
    condition: Condition | None = None
    children: tuple["Tree", ...] = ()

    def leaves(self, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], bool]]:
        """Yield each leaf's conditions in words and its decision, from left to right."""
        if self.condition is None:
            yield path, self.intervene
        else:
            for side, child in enumerate(self.children):
                yield from child.leaves((*path, self.condition.text(side)))

    @property
    def conditions(self) -> list[Condition]:
        """The conditions of all the splits, with each node's before its children's."""
        at_root = [] if self.condition is None else [self.condition]
        return at_root + [condition for child in self.children for condition in child.conditions]

    def place(self, columns: Mapping[Any, pd.Series], n_rows: int) -> Array:
        """Return the number of each row's leaf, counted from the left, of shape (rows,)."""
        if self.condition is None:
            return np.zeros(n_rows, int)
        left, right = (child.place(columns, n_rows) for child in self.children)
        n_left = len([*self.children[0].leaves()])
        return np.where(
            self.condition.goes_left(columns[self.condition.column]), left, n_left + right
        )

    def decide(self, columns: Mapping[Any, pd.Series], n_rows: int) -> Array:
        """Return whether to intervene on each row, of shape (rows,)."""
        return np.array([intervene for _, intervene in self.leaves()])[self.place(columns, n_rows)]
