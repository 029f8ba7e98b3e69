"""The reports of whom to intervene on: the gain curve, and a tree of rules in words and drawn."""

import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._checks import shown
from .._results.answer import Answer
from .._results.rules import Rule, Tree
from .._typing import Array
from .document import Document, Section, decimals_for, with_axes
from .plots import BLACK, COLOURS, GREY, label_axes, plain_axes

_INTERVENE, _LEAVE_ALONE, _LOW_SUPPORT = "#CDE8DD", "#EEEEEE", "#F8E3B5"  # the leaves' colours
_LONGEST_CONDITION = 70  # characters


class GainCurve(Document):
    """The gain from intervening on those who are predicted to gain most.

    Attributes
    ----------
    p_value : float
        The p-value of the one-sided test that this order does no better than a random one.
    ax_, figure_ : matplotlib Axes and Figure
        Set by `plot`.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        p_value: float,
        label: str,
        warnings: list[str],
        alpha: float,
        order: str,
    ) -> None:
        self.p_value, self._label, self._alpha = p_value, label, alpha
        self._order = order
        self._table = table.assign(at_random=table["share"] * table["estimate"].iloc[-1])
        verdict = "beats chance" if p_value < alpha else "cannot be told from chance"
        self._verdict = f"The order of {order} {verdict} (p {_p_value_text(p_value)})."
        shown = self._table[2::2].set_index("share").rename("{:.0%}".format)
        notes = [f"The {label}, averaged over everybody, from intervening on each top share."]
        sections = [
            Section(lines=[self._verdict], is_lead=True),
            Section("Warnings", warnings, is_caveat=True),
            Section("", notes, shown[["estimate", "band_lower", "band_upper", "at_random"]]),
        ]
        super().__init__("Gain curve", sections)

    def to_frame(self) -> pd.DataFrame:
        """Return a table with one row for each ``share`` of people that is intervened on.

        It has the columns of ``effects_``, a band that holds for all the shares at once, and the
        gain of as many people taken ``at_random``.
        """
        return self._table.copy()

    def plot(self, ax: Any = None) -> "GainCurve":
        """Draw the curve with its band, beside the line of a random order; return this report."""
        ax, table = plain_axes(ax, (6.4, 4)), self._table
        shares, band = 100 * table["share"], f"{100 * (1 - self._alpha):g}% simultaneous band"
        ax.plot(shares, table["estimate"], color=COLOURS[0], lw=2, label=f"By {self._order}")
        limits = table["band_lower"], table["band_upper"]
        ax.fill_between(shares, *limits, color=COLOURS[0], alpha=0.15, lw=0, label=band)
        ax.plot(shares, table["at_random"], color=GREY, linestyle="--", label="At random")
        ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
        label = textwrap.fill(f"Mean {self._label}", 48)
        label_axes(ax, "Share of people intervened on, %", label)
        ax.set_title(self._verdict, fontsize="medium")
        ax.legend(frameon=False, fontsize="small")
        return with_axes(self, ax)


def gain_label(answer: Answer, effect: str, greater_is_better: bool, costs: Array) -> str:
    """Return the words for what counts as a gain, such as "rise in y (direct effect)"."""
    label = f"{'rise' if greater_is_better else 'fall'} in {answer.outcome.name} ({effect} effect)"
    if np.ptp(costs):
        return f"{label}, less the cost"
    return label + f", less a cost of {costs.flat[0]:g}" * bool(costs.any())


def verdict_on(rule: Rule, shares: Array, spend: float | None, gains_differ: bool) -> str:
    """Return what a tree does, in a sentence or two. `shares` (leaves,) are those of people."""
    given = shares @ rule.leaf_chances / shares.sum()
    action = f"intervene on {given[1:].sum():.0%} of people"
    if rule.options is not None:
        pairs = zip(rule.options, given[1:], strict=True)
        action = f"give {', '.join(f'{shown(x)} to {share:.0%}' for x, share in pairs)} of people"
    cost = "" if spend is None else f" The mean cost is {spend:.3g}."
    if len(shares) > 1:
        return f"The rules {action}.{cost}"
    if given[0] == 1:
        action = "intervenes on nobody"
    elif given.max() == 1:
        option = shown(rule.choices[given.argmax()])
        action = "intervenes on everybody" if rule.options is None else f"gives everybody {option}"
    else:
        action = f"to spend the budget it would {action}, chosen at random"
    found = "The data cannot tell people apart by what they gain."
    if gains_differ:
        found = "People differ in what they gain, but not so that a split would pay."
    return f"{found} The tree is a single leaf, and {action}.{cost}"


def tree_report(rule: Rule, rules: pd.DataFrame, gain: pd.DataFrame, verdict: str) -> Document:
    """Return the summary of a tree. `rules` has a row for each leaf."""
    leaves = zip(_decisions(rule), rules["share"], rules["rule"], strict=True)
    lines = [f"{decision} ({share:.0%} of people): {where}." for decision, share, where in leaves]
    notes = [f"The {rule.label}, on the third of the rows that did not choose the rules."]
    if rule.options is not None:
        best = shown(rule.options[rule.best])
        notes.append(f"against_everybody is against giving everybody {best}, the best option.")
    sections = [
        Section(lines=[verdict], is_lead=True),
        Section("Warnings", list(rule.warnings), is_caveat=True),
        Section("Rules", lines),
        Section("Gain, averaged over everybody", notes, gain),
    ]
    return Document("Whom to intervene on", sections)


def _decisions(rule: Rule) -> list[str]:
    """Return what each leaf is given, in words."""
    verbs = ["intervene"] if rule.options is None else [f"give {shown(x)}" for x in rule.options]
    decisions = []
    for chances in rule.tree.leaf_chances:
        parts = [
            verb + f" with a chance of {100 * chance:.3g}%" * bool(chance < 1)
            for verb, chance in zip(verbs, chances, strict=True)
            if chance
        ]
        text = ", or ".join(parts) or "leave alone"
        decisions.append(text[0].upper() + text[1:])
    return decisions


def draw_tree(rule: Rule, rules: pd.DataFrame, title: str, ax: Any) -> Any:
    """Draw a tree from left to right, and return the Axes. `rules` has a row for each leaf."""
    tree, rules = rule.tree, rules.assign(decision=_decisions(rule))
    depth = _depth(tree)
    ax = plain_axes(ax, (max(3.4 + 2 * depth, 6), 1.5 + 0.95 * len(rules)))
    ax.set(xlim=(-0.1, depth + 1.5), ylim=(len(rules) - 0.5, -0.6))
    ax.set_axis_off()
    text = {"parse_math": False, "fontsize": "small"}

    def draw(node: Tree, level: int, leaves: Iterator[tuple[int, pd.Series]]) -> float:
        """Draw a node and all below it, and return the node's height."""
        if node.condition is None:
            row, leaf = next(leaves)
            colour = _INTERVENE if leaf["intervene"] else _LEAVE_ALONE
            colour = _LOW_SUPPORT if leaf["low_support"] else colour
            box = {"boxstyle": "round,pad=0.5", "fc": colour, "ec": GREY}
            ax.text(level + 0.04, row, _leaf_text(leaf), va="center", bbox=box, **text)
            return row
        heights = [draw(child, level + 1, leaves) for child in node.children]
        for side, height in enumerate(heights):
            ax.plot(
                [level, level, level + 1], [np.mean(heights), height, height], color=BLACK, lw=1
            )
            label = textwrap.shorten(
                node.condition.text(side), _LONGEST_CONDITION, placeholder=" ..."
            )
            ax.text(level + 0.05, height - 0.04, textwrap.fill(label, 26), va="bottom", **text)
        return float(np.mean(heights))

    draw(tree, 0, rules.iterrows())
    ax.set_title(textwrap.fill(title, 40 + 20 * max(depth, 1)), fontsize="medium", parse_math=False)
    return ax


def _p_value_text(p_value: float) -> str:
    return "< 0.001" if p_value < 0.001 else f"= {p_value:.2g}"


def _depth(tree: Tree) -> int:
    return max((1 + _depth(child) for child in tree.children), default=0)


def _leaf_text(leaf: pd.Series) -> str:
    """Return a leaf's label: its decision, its share of people, and its gain if estimated."""
    lines = [f"{leaf['share']:.0%} of people", textwrap.fill(leaf["decision"], 36)]
    if np.isfinite(leaf.get("estimate", np.nan)):
        decimals = decimals_for(leaf["std_error"], digits=2)
        numbers = (f"{leaf[name]:+,.{decimals}f}" for name in ("estimate", "ci_lower", "ci_upper"))
        subject = f"{shown(leaf['gain_of'])} gains" if "gain_of" in leaf else "gain"
        lines.append("{} {} ({} to {})".format(subject, *numbers))
    return "\n".join(lines + ["little support in the data"] * bool(leaf["low_support"]))
