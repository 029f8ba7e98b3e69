"""A tree of rules, in the user's own columns and labels."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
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


def cut_between(lower: float, upper: float) -> float:
    """A number with few digits that is at least `lower`, and is below `upper`.

    It equals `lower` only if that is whole. A fraction is rounded one way in single precision and
    another in double, so rows that lay on the cut would change sides with their type.
    """
    start = -int(np.ceil(np.log10(max(abs(lower), abs(upper)))))
    middle, margin = (lower + upper) / 2, (upper - lower) / 100
    cuts = (round(float(x), n) for n in range(start, start + 17) for x in (lower, upper, middle))
    clear = (x for x in cuts if lower + margin * (not x.is_integer()) <= x < upper - margin)
    return next(clear, float(lower)) + 0.0


@dataclass(frozen=True)
class Tree:
    """A node of a decision tree, with all below it. A leaf has chances and no condition."""

    chances: tuple[float, ...] = ()  # of each option; what is left of one is that of no change
    condition: Condition | None = None
    children: tuple["Tree", ...] = ()

    @classmethod
    def split(cls, condition: Condition, left: "Tree", right: "Tree") -> "Tree":
        """A node with these children, or just one of them if they are the same."""
        return left if left == right else cls((), condition, (left, right))

    def leaves(self, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], "Tree"]]:
        """Yield each leaf with its conditions in words, from left to right."""
        if self.condition is None:
            yield path, self
        else:
            for side, child in enumerate(self.children):
                yield from child.leaves((*path, self.condition.text(side)))

    @property
    def conditions(self) -> list[Condition]:
        """The conditions of all the splits, with each node's before its children's."""
        at_root = [] if self.condition is None else [self.condition]
        return at_root + [condition for child in self.children for condition in child.conditions]

    @property
    def leaf_chances(self) -> Array:
        """The chances of the options, of shape (leaves, options)."""
        return np.array([leaf.chances for _, leaf in self.leaves()], float)

    def with_chances(self, by_leaf: Iterable[Iterable[float]]) -> "Tree":
        """The tree with new chances in its leaves, and no split that they leave idle."""
        by_leaf = iter(by_leaf)
        if self.condition is None:
            return replace(self, chances=tuple(map(float, next(by_leaf))))
        left, right = (child.with_chances(by_leaf) for child in self.children)
        return Tree.split(self.condition, left, right)

    def place(self, columns: Mapping[Any, pd.Series], n_rows: int) -> Array:
        """Return the number of each row's leaf, counted from the left, of shape (rows,)."""
        if self.condition is None:
            return np.zeros(n_rows, int)
        left, right = (child.place(columns, n_rows) for child in self.children)
        n_left = 1 + len(self.children[0].conditions)
        return np.where(
            self.condition.goes_left(columns[self.condition.column]), left, n_left + right
        )


@dataclass(frozen=True)
class RuleColumn:
    """How a column that a tree splits on was stored in the fit."""

    name: Any
    is_text: bool  # whether its values were text, which they may be even if they mean numbers
    spellings: tuple[tuple[Any, tuple[Any, ...]], ...]  # each label, with the values that meant it
    length: int  # of its embedding, or 0
    is_given: bool  # whether X holds it as it is, and it was not made by a pipeline


@dataclass(frozen=True)
class Rule:
    """A finished tree, with all that it takes to apply and describe it. It holds no row."""

    tree: Tree
    options: tuple[Any, ...] | None  # None if the choice is whether to intervene
    idle: Any  # the option of those who are left alone
    best: int  # the position among the options of the best one for everybody
    columns: tuple[RuleColumn, ...]
    names: tuple[Any, ...]  # of all the columns that the estimator was given
    covariates: tuple[Any, ...]
    hashed: tuple[Any, ...]  # the covariates from which a row's draw is made
    seed: int
    label: str  # the words for what counts as a gain
    warnings: tuple[str, ...]

    @property
    def choices(self) -> list[Any]:
        """What a row can be given, with no change first."""
        return [False, True] if self.options is None else [self.idle, *self.options]

    @property
    def leaf_chances(self) -> Array:
        """The chances of the `choices`, of shape (leaves, choices)."""
        chances = self.tree.leaf_chances
        return np.column_stack([(1 - chances.sum(axis=1)).round(12).clip(0), chances])

    def as_array(self) -> Array:
        """The `choices`, in an array of numbers or flags if all are such, and else of objects."""
        choices = pd.Series(self.choices, dtype=object)
        inferred = choices.infer_objects()
        is_plain = inferred.dtype.kind in "biuf" and inferred.notna().all()
        return np.asarray((inferred if is_plain else choices).to_numpy())

    def drawn(self, leaves: Array, lots: Array | float) -> Array:
        """Each row's choice, from its leaf and its lot in [0, 1). The options take the low lots."""
        ends = self.tree.leaf_chances.cumsum(axis=1).round(12)[leaves].T
        return np.asarray(self.as_array()[(1 + (lots >= ends).sum(axis=0)) % len(self.choices)])
