"""Choose a tree of rules on some rows, and judge it on the others."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import by_user_name, listing, user_name
from .._data.columns import Column, require_numbers, row_labels
from .._data.encoding import Encoder
from .._data.forms import Reader, reader_like
from .._data.frames import Frame
from .._data.roles import COVARIATES
from .._results.frames import Table
from .._results.intervals import JointEstimate, LargestError
from .._results.rules import Condition, Tree
from .._typing import Array
from ..interventions._base import meaning
from .gains import Gains
from .holes import Hole
from .tree_search import best_tree, indicators

_CHOOSING_PARTS = 4  # of the six
_MOST_ROWS, _MOST_GROUPS = 30_000, 300  # that a search, or a scan, looks at
# Levels of the two tests that people differ: along one column, and by any pattern.
_SCAN_LEVEL, _RANKING_LEVEL = 0.04, 0.01
# Predicted gains place a smooth boundary well and blur a sharp one. A row's own gain does
# the reverse, so it gets this share of a blend.
_OWN_SHARE = 0.35


@dataclass(frozen=True)
class Policy:
    """A chosen tree of rules, with the rows that are left to judge it."""

    tree: Tree
    gains_differ: bool  # whether the rows that chose it differ in gain by more than chance
    judges: Array  # the positions of the rows that had no part in choosing it
    leaves: Array  # (rows,) the leaf in which each row falls
    unsupported: Array  # (leaves,) whether all the leaf's rows are in holes, and so are left alone


def choose_policy(
    gains: Gains,
    columns: dict[Any, pd.Series],
    depth: int,
    budget: float | None,
    holes: list[Hole],
) -> Policy:
    """Search for a tree on some of the rows. Unless their gains differ, all are treated alike.

    Rows in the `holes` have no gain that the data show. They have no say, and are left alone.
    """
    judging, weights = gains.parts() >= _CHOOSING_PARTS, gains.study.sample.weights
    in_holes = np.zeros(len(weights), bool)
    for hole in holes:
        in_holes |= hole.holds(columns)
    choosing = ~judging & ~in_holes
    if budget is not None and holes:  # It is a share of everybody, and goes to the others alone.
        budget = min(budget / np.average(~in_holes, weights=weights), 1)
    values, rows = gains.values, np.flatnonzero(choosing)
    rows = np.sort(np.random.default_rng(gains.seed).permutation(rows)[:_MOST_ROWS])
    searched = {name: column.iloc[rows] for name, column in columns.items()}
    if gains_differ := _differ(gains, searched, rows):
        predicted = gains.predicted(choosing, np.isin(np.arange(len(values)), rows))
        # Where the search sees only some of the rows, the regressor knows more than they do.
        blend = predicted + _OWN_SHARE * len(rows) / choosing.sum() * (values[rows] - predicted)
        tree = best_tree(searched, blend, weights[rows], depth, budget)
    else:
        tree = Tree(bool(weights[choosing] @ values[choosing] > 0 and budget in (None, 1)))
    for hole in holes:
        tree = _avoiding(tree, hole.edges, columns, np.ones(len(values), bool))
    leaves = tree.place(columns, len(values))
    unsupported = [in_holes[leaves == j] for j, _ in enumerate(tree.leaves())]
    flags = np.array([len(members) > 0 and members.all() for members in unsupported])
    return Policy(tree, gains_differ, np.flatnonzero(judging), leaves, flags)


def _avoiding(
    tree: Tree, edges: tuple[tuple[Condition, int], ...], columns: dict[Any, pd.Series], rows: Array
) -> Tree:
    """The tree with the hole that has these `edges` cut out of its chosen leaves.

    `rows` is a mask of those that come to the tree. An edge that parts none of them is left out.
    """
    if tree.condition is not None:
        left = tree.condition.goes_left(columns[tree.condition.column])
        sides = zip(tree.children, (left, ~left), strict=True)
        children = tuple(_avoiding(child, edges, columns, rows & side) for child, side in sides)
        return replace(tree, children=children)
    if not edges:
        return Tree(False)
    if not (tree.intervene and Hole(edges).holds(columns)[rows].any()):
        return tree
    (condition, side), within = edges[0], Hole(edges[:1]).holds(columns)
    inner = _avoiding(tree, edges[1:], columns, rows & within)
    if within[rows].all():
        return inner
    return Tree(False, condition, (tree, inner) if side else (inner, tree))


def gain_of(policy: Policy, gains: Gains) -> JointEstimate:
    """The policy's mean gain in the judging rows, against intervening on nobody and on all."""
    chosen = np.array([intervene for _, intervene in policy.tree.leaves()])[
        policy.leaves[policy.judges]
    ]
    names = ["against_nobody", "against_everybody"]
    return gains.mean(np.array([chosen, chosen - 1.0]), names, policy.judges)


def leaves_table(policy: Policy, gains: Gains, alpha: float) -> pd.DataFrame:
    """Each leaf's rule and share of rows, with its mean gain in the rows that did not choose it."""
    share, rows = gains.study.sample.share, []
    for leaf, (conditions, intervene) in enumerate(policy.tree.leaves()):
        members = policy.judges[policy.leaves[policy.judges] == leaf]
        rule = {"rule": " and ".join(_bracketed(conditions)) or "everybody", "intervene": intervene}
        rows.append(rule | {"share": share[policy.leaves == leaf].sum()})
        if len(members) > 1 and not policy.unsupported[leaf]:
            rows[-1] |= (
                gains.mean(np.ones((1, len(members))), None, members).table(alpha).iloc[0].to_dict()
            )
    return Table(rows).rename_axis("leaf")


def read_rule_columns(
    frame: Frame, covariates: tuple[Encoder, ...], kept: np.ndarray
) -> dict[Any, pd.Series]:
    """The `kept` rows of the columns that rules may use. Two-valued ones become categories."""
    names, columns = by_user_name(x.name for x in covariates if not x.holds_objects), {}
    read = reader_like(covariates)
    for column in (x for name in names for x in _read(frame, name, read, kept)):
        columns[name := column.name] = pd.Series(column.numbers)
        if column.labels is not None or len(column.distinct) == 2:
            given = column.distinct if column.labels is None else column.labels
            labels = [
                int(x) if isinstance(x, float) and x.is_integer() else x for x in given.tolist()
            ]
            codes = np.where(
                np.isnan(column.numbers), -1, np.searchsorted(column.distinct, column.numbers)
            )
            columns[name] = pd.Series(pd.Categorical.from_codes(codes, labels, column.ordered))
    return columns


def read_like(
    frame: Frame, name: Any, labels: tuple[Any, ...], covariates: tuple[Encoder, ...]
) -> pd.Series:
    """A column of new rows. If it had `labels` in the fit, they are matched in any spelling."""
    column = next(
        x
        for x in _read(frame, user_name(name), reader_like(covariates), slice(None))
        if x.name == name
    )
    if not labels:
        return pd.Series(require_numbers(column))
    known = {meaning(label): label for label in labels}
    given = pd.Series(row_labels(column), dtype=object)
    return given.map({x: known.get(meaning(x), x) for x in given.dropna().unique()})


def _differ(gains: Gains, columns: dict[Any, pd.Series], rows: Array) -> bool:
    """Whether the gains differ by more than chance, along one column or by any pattern."""
    if not len(groups := indicators(columns, _MOST_GROUPS)):
        return False
    weights, values = gains.study.sample.weights[rows], gains.values[rows]
    groups -= np.average(groups, axis=1, weights=weights)[:, None]
    gaps = gains.mean(groups, None, rows, -groups * np.average(values, weights=weights))
    if np.abs(gaps.values).max() <= 1e-9 * np.abs(values).max():
        return False
    if LargestError(gaps, gains.seed).test()[1] < _SCAN_LEVEL:
        return True
    return gains.test_ranking(gains.parts(), _CHOOSING_PARTS) < _RANKING_LEVEL


def _bracketed(conditions: tuple[str, ...]) -> list[str]:
    """The conditions, with brackets around any whose "or" would be ambiguous beside an "and"."""
    return [
        f"({x})" if len(conditions) > 1 and x.endswith("or is missing") else x for x in conditions
    ]


def _read(frame: Frame, name: Any, read: Reader, rows: Any) -> list[Column]:
    """The columns that one of X's counts as: itself, or the numbers of an embedding."""
    return read(frame.column(_position(frame, name))[rows], name, COVARIATES)


def _position(frame: Frame, name: Any) -> int:
    """The position of a column that the table must have exactly once."""
    if (names := frame.columns.tolist()).count(name) != 1:
        raise ValueError(
            f"The rules need one column {name!r}, and X has {listing(names)}. Pass a table with "
            "the columns that rules_ names."
        )
    return names.index(name)
