"""Choose a tree of rules on some rows, and judge it on the others."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._results.frames import Table
from .._results.intervals import JointEstimate, interval_table
from .._results.rules import Condition, Tree
from .._runtime.progress import in_steps
from .._typing import Array
from .budget import Allocation, Budget
from .differences import Differences
from .gains import Gains
from .holes import Hole
from .tree_search import best_tree

_CHOOSING_PARTS = 4  # of the six
_MOST_ROWS = 30_000  # that a search looks at
# Predicted gains place a smooth boundary well and blur a sharp one. A row's own gain does
# the reverse, so it gets this share of a blend.
_OWN_SHARE = 0.35
_MOST_SEARCHES = 8  # for the prices at which a budget is kept
_SIMPLICITY = 0.005  # the share of a budget's gain that one more split must add


@dataclass(frozen=True)
class Policy:
    """A chosen tree of rules, with the rows that are left to judge it."""

    tree: Tree
    gains_differ: bool  # whether the rows that chose it differ in gain by more than chance
    best: int  # the option that would gain most if everybody had it
    judges: Array  # the positions of the rows that had no part in choosing it
    leaves: Array  # (rows,) the leaf in which each row falls
    # By leaf: the option that it is given most or else would gain most from, and whether the data
    # show no option in any of its rows.
    leading: Array
    unsupported: Array


@dataclass(frozen=True)
class _Ledger:
    """What each option would gain in the rows that choose, and would use of a budget in all."""

    columns: dict[Any, pd.Series]  # of all the rows
    share: Array  # (rows,) their sampling weights, summing to one
    rows: Array  # the positions of those that choose
    gains: Array  # (options, choosing rows)
    uses: Array  # (2, options, rows) one person, and the cost
    allowed: Array  # (options, rows) whether the data show the option in such a row
    budget: Budget

    def by_leaf(self, tree: Tree) -> tuple[Array, Array]:
        """Each leaf's parts of the mean gain (leaves, options) and uses (2, leaves, options)."""
        leaves, size = tree.place(self.columns, len(self.share)), 1 + len(tree.conditions)
        chosen, weights = leaves[self.rows], self.share[self.rows]
        totals = np.bincount(chosen, weights, size).clip(1e-300)
        means = np.array([np.bincount(chosen, weights * x, size) / totals for x in self.gains])
        uses = [[np.bincount(leaves, self.share * x, size) for x in use] for use in self.uses]
        return (means * np.bincount(leaves, self.share, size)).T, np.swapaxes(uses, 1, 2)

    def allocation(self, tree: Tree) -> Allocation:
        return self.budget.allocate(*self.by_leaf(tree))

    def filled_in(self) -> "_Ledger":
        """The ledger as it will be once the holes are cut out.

        A row then gets the best option that the data show for it, or none, in place of one that
        they do not.
        """
        gains, allowed = self.gains * self.allowed[:, self.rows], self.allowed
        means = np.where(allowed, (gains @ self.share[self.rows])[:, None], -np.inf)
        instead = np.where(means.max(axis=0) > 0, 1 + means.argmax(axis=0), 0)
        given = np.where(allowed, 1 + np.arange(len(allowed))[:, None], instead)
        gains, uses = np.pad(gains, [(1, 0), (0, 0)]), np.pad(self.uses, [(0, 0), (1, 0), (0, 0)])
        return replace(
            self,
            gains=np.take_along_axis(gains, given[:, self.rows], axis=0),
            uses=np.take_along_axis(uses, given[None], axis=1),
        )


def choose_policy(
    gains: Gains,
    columns: dict[Any, pd.Series],
    depth: int,
    budget: Budget,
    holes: list[list[Hole]],
) -> Policy:
    """Search for a tree on some of the rows. Unless their gains differ, all are treated alike.

    Each option has its `holes`, in which the data do not show it. It is not given there.
    """
    parts, share = gains.parts(), gains.sampling.share
    allowed = np.ones(gains.values.shape, bool)
    for of_option, its_holes in zip(allowed, holes, strict=True):
        for hole in its_holes:
            of_option &= ~hole.holds(columns)
    choosing = (parts < _CHOOSING_PARTS) & allowed.any(axis=0)
    rows, uses = np.flatnonzero(choosing), np.array([np.ones(allowed.shape), gains.costs])
    ledger = _Ledger(columns, share, rows, gains.values[:, rows], uses, allowed, budget)
    tree, best = Tree(), int((ledger.gains @ share[rows]).argmax())

    # Where money is short, what counts is the gain for what is spent.
    price = ledger.filled_in().allocation(tree).prices[1]
    rows = np.sort(np.random.default_rng(gains.seed).permutation(rows)[:_MOST_ROWS])
    searched = {name: column.iloc[rows] for name, column in columns.items()}
    charged = replace(gains, costs=(1 + price) * gains.costs)
    differences = Differences.of(charged, rows, searched, allowed[:, rows])
    if gains_differ := differences.exist(parts, _CHOOSING_PARTS):
        ledger = replace(ledger, rows=rows, gains=_blended(gains, choosing, rows))
        tree = _within_budget(ledger.filled_in(), differences, depth)

    tree = _outside_holes(tree, ledger, holes)
    leaves, expected = tree.place(columns, len(share)), ledger.by_leaf(tree)[0]
    shown = np.array([np.bincount(leaves, x, len(expected)) > 0 for x in allowed]).T
    chances, expected = tree.leaf_chances, np.where(shown, expected, -np.inf)
    leading = np.where(chances.any(axis=1), chances.argmax(axis=1), expected.argmax(axis=1))
    judges = np.flatnonzero(parts >= _CHOOSING_PARTS)
    return Policy(tree, gains_differ, best, judges, leaves, leading, shown.sum(axis=1) == 0)


def _blended(gains: Gains, choosing: Array, rows: Array) -> Array:
    """The gains (options, rows) of some of the `choosing` rows, drawn towards their predictions."""
    among = np.isin(np.arange(len(choosing)), rows)
    predicted = np.array(
        [gains.predicted(x, choosing, among) for x in in_steps(np.eye(len(gains.values)))]
    )
    # Where the search sees only some of the rows, the regressor knows more than they do.
    return predicted + _OWN_SHARE * len(rows) / choosing.sum() * (gains.values[:, rows] - predicted)


def _within_budget(ledger: _Ledger, differences: Differences, depth: int) -> Tree:
    """The tree whose leaves gain most when the budget is shared out among them.

    Each search charges prices for what an option uses. The next prices are those at which a mix of
    the trees so far just keeps the budget (Dantzig and Wolfe's method).
    """

    def search(prices: list[Array]) -> Tree:
        charged = ledger.gains - np.tensordot(prices, ledger.uses[..., ledger.rows], 1)
        return best_tree(differences.columns, charged, ledger.share[ledger.rows], depth)

    prices, trees, totals = [np.zeros(2)], [], []
    for _ in range(_MOST_SEARCHES):
        trees.append(search(prices[-1:]))
        gains, uses = ledger.by_leaf(trees[-1])
        totals.append((np.array([gains, *uses]) * trees[-1].leaf_chances).sum(axis=(1, 2)))
        table = np.transpose(totals)[:, None]
        mix = ledger.budget.allocate(table[0], table[1:])
        if np.allclose(mix.prices, prices[-1], rtol=0.01, atol=0):
            break
        prices.append(mix.prices)
    if len(trees) == 1:
        return trees[0]
    # The leaf that is taken in part lies between two prices, and no one price sets it apart.
    trees.append(search([prices[j] for j in np.flatnonzero(mix.chances[0])] + [mix.prices]))
    candidates = dict.fromkeys([Tree(), *map(differences.pruned, dict.fromkeys(trees))])
    return max(
        candidates,
        key=lambda tree: ledger.allocation(tree).gain * (1 - _SIMPLICITY * len(tree.conditions)),
    )


def _outside_holes(tree: Tree, ledger: _Ledger, holes: list[list[Hole]]) -> Tree:
    """The tree with its leaves' chances, once the holes of the options in use are cut out."""
    everyone, uncut = np.ones(len(ledger.share), bool), list(range(len(holes)))
    while True:
        leaves = tree.place(ledger.columns, len(everyone))
        gains, uses = ledger.by_leaf(tree)
        lacks = np.array([np.bincount(leaves, ~x, len(gains)) > 0 for x in ledger.allowed]).T
        is_cut = ~np.isin(np.arange(len(holes)), uncut)
        chances = ledger.budget.allocate(*_without(gains, uses, lacks & is_cut)).chances
        if not (wanted := np.flatnonzero((lacks & (chances > 0)).any(axis=0))).size:
            return tree.with_chances(chances)
        uncut.remove(option := int(wanted[0]))
        for hole in holes[option]:
            tree = _cut_out(tree, hole.edges, ledger.columns, everyone)


def _without(gains: Array, uses: Array, barred: Array) -> tuple[Array, Array]:
    """Gains and uses under which the `barred` (leaves, options) are never chosen."""
    return np.where(barred, -np.abs(gains).max() - 1e-300, gains), uses * ~barred


def _cut_out(
    tree: Tree, edges: tuple[tuple[Condition, int], ...], columns: dict[Any, pd.Series], rows: Array
) -> Tree:
    """The tree with leaves of their own for the hole that has these `edges`.

    `rows` is a mask of those that come to the tree. An edge that parts none of them is left out.
    """
    if tree.condition is not None:
        left = tree.condition.goes_left(columns[tree.condition.column])
        sides = zip(tree.children, (left, ~left), strict=True)
        children = tuple(_cut_out(child, edges, columns, rows & side) for child, side in sides)
        return replace(tree, children=children)
    if not (edges and Hole(edges).holds(columns)[rows].any()):
        return tree
    (condition, side), within = edges[0], Hole(edges[:1]).holds(columns)
    inner = _cut_out(tree, edges[1:], columns, rows & within)
    if within[rows].all():
        return inner
    return Tree((), condition, (tree, inner) if side else (inner, tree))


def gain_of(chances: Array, best: int, gains: Gains, rows: Array | None = None) -> JointEstimate:
    """The mean gain of some `chances` (rows, options), in the rows at these positions or in all.

    It is set against no change, and against giving everybody the `best` option.
    """
    given = chances[slice(None) if rows is None else rows].T
    factors = np.array([given, given - np.eye(len(given))[best][:, None]])
    return gains.mean(factors, ["against_nobody", "against_everybody"], rows)


def leaves_table(policy: Policy, gains: Gains, alpha: float) -> pd.DataFrame:
    """Each leaf's rule and share of rows, and its leading option's gain in the judging rows."""
    share, rows = gains.sampling.share, []
    unknown = interval_table(np.full(1, np.nan), np.full(1, np.nan), np.inf, alpha, None)
    for j, (conditions, leaf) in enumerate(policy.tree.leaves()):
        members, gain = policy.judges[policy.leaves[policy.judges] == j], unknown
        if len(members) > 1 and not policy.unsupported[j]:
            factors = np.eye(len(leaf.chances))[policy.leading[j]][None, :, None]
            gain = gains.mean(factors, None, members).table(alpha)
        rule = " and ".join(_bracketed(conditions)) or "everybody"
        row = {"rule": rule, "share": share[policy.leaves == j].sum(), **gain.iloc[0].to_dict()}
        rows.append(row | {"low_support": policy.unsupported[j], "leading": policy.leading[j]})
    return Table(rows)


def _bracketed(conditions: tuple[str, ...]) -> list[str]:
    """The conditions, with brackets around any whose "or" would be ambiguous beside an "and"."""
    return [
        f"({x})" if len(conditions) > 1 and x.endswith("or is missing") else x for x in conditions
    ]
