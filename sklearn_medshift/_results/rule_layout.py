"""The fields of a saved tree of rules, and how each is written and read."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._checks import Element, user_name
from .files import LABEL, from_json, to_json
from .frames import Table
from .rules import Condition, Rule, RuleColumn, Tree

_ESTIMATE = dict.fromkeys(["estimate", "std_error", "ci_lower", "ci_upper", "p_value"], float)
_CONDITION = {
    **{"column": int, "threshold": (float, None), "left": [LABEL], "right": [LABEL]},
    **{"missing_left": bool, "had_missing": bool},
}
_COLUMN = {
    **{"name": LABEL, "position": (int, None), "length": int, "is_text": bool},
    "spellings": [{"label": LABEL, "values": [LABEL]}],
}
_PARAMETERS = {
    **{"greater_is_better": bool, "effect": str, "max_depth": int, "options": ([LABEL], None)},
    **{"budget": (float, None), "max_spend": (float, None), "cost": LABEL},
    "cost_by_option": ([{"option": LABEL, "cost": LABEL}], None),
}
_RULE = {
    "nodes": [{"condition": (_CONDITION, None), "chances": [float]}],
    **{"columns": [_COLUMN], "options": ([LABEL], None), "idle": LABEL, "best": int},
    **{"names": [LABEL], "covariates": [LABEL], "hashed": [LABEL], "seed": int},
    "leaves": [{"rule": str, "share": float, **_ESTIMATE, "low_support": bool, "leading": int}],
    "gain": [{"name": str, **_ESTIMATE}],
    **{"label": str, "verdict": str, "warnings": [str], "parameters": _PARAMETERS},
}


@dataclass(frozen=True)
class JudgedRule:
    """A rule, with what the rows that judged it showed."""

    rule: Rule
    leaves: pd.DataFrame  # the columns of a leaf in `_RULE`
    gain: pd.DataFrame
    verdict: str

    def rules_table(self) -> pd.DataFrame:
        """Return the table of the leaves, with what each is given."""
        rule, chances = self.rule, self.rule.leaf_chances
        table = Table(self.leaves.drop(columns="leading")).rename_axis("leaf")
        table.insert(1, "intervene", chances[:, 0] < 1)
        table["chance"] = (1 - chances[:, 0]).round(12)
        if rule.options is not None:
            leading = 1 + self.leaves["leading"].to_numpy()
            table["option"] = rule.as_array()[leading * table["intervene"].to_numpy()]
            table["gain_of"] = rule.as_array()[leading]
            for option, of_option in zip(rule.options, chances.T[1:], strict=True):
                table[f"chance_{option}"] = of_option
        return table


def rule_out(judged: JudgedRule, parameters: dict[str, Any]) -> Any:
    """Return the JSON content of a saved rule. `parameters` are the tree's own."""
    rule, cost = judged.rule, parameters["cost"]
    costs = {"cost_by_option": None}
    if hasattr(cost, "items"):
        pairs = [{"option": option, "cost": given} for option, given in cost.items()]
        costs = {"cost": None, "cost_by_option": pairs}  # type: ignore[dict-item]
    fields = {
        "nodes": _nodes_out(rule.tree, [column.name for column in rule.columns]),
        "columns": map(_column_out, rule.columns),
        "leaves": judged.leaves.to_dict("records"),
        "gain": judged.gain.reset_index(names="name").to_dict("records"),
        "verdict": judged.verdict,
        "parameters": parameters | costs,
    }
    return to_json(vars(rule) | fields, _RULE)


def rule_in(content: Any) -> tuple[JudgedRule, dict[str, Any]]:
    """Rebuild from a saved rule's content the arguments that `rule_out` was given."""
    saved = from_json(content, _RULE)
    columns, nodes = tuple(map(_column_in, saved.pop("columns"))), iter(saved.pop("nodes"))
    tree, leaves = _tree_in(nodes, columns), Table(saved.pop("leaves"))
    gain = Table(saved.pop("gain")).set_index("name").rename_axis(None)
    verdict, parameters = saved.pop("verdict"), saved.pop("parameters")
    if (pairs := parameters.pop("cost_by_option")) is not None:
        parameters["cost"] = {pair["option"]: pair["cost"] for pair in pairs}
    fields: dict[str, Any] = {
        name: tuple(x) if isinstance(x, list) else x for name, x in saved.items()
    }
    rule = Rule(tree=tree, columns=columns, **fields)
    chances, n_options = tree.leaf_chances, len(rule.choices) - 1
    fits = next(nodes, None) is None and chances.shape == (len(leaves), n_options)
    in_range = np.isin([rule.best, *leaves["leading"]], range(n_options)).all()
    if not (fits and in_range and (chances >= 0).all() and (chances.sum(axis=1) < 1 + 1e-9).all()):
        raise ValueError("its leaves are not valid")
    if not 0 <= rule.seed < 2**64:
        raise ValueError("its seed is not valid")
    return JudgedRule(rule, leaves, gain, verdict), parameters


def _nodes_out(tree: Tree, names: list[Any]) -> Iterator[dict[str, Any]]:
    """Yield a node, and then all that are on its left, and then all that are on its right."""
    condition = None
    if (split := tree.condition) is not None:
        labels = dict(zip(["left", "right"], split.labels, strict=True))
        condition = vars(split) | labels | {"column": names.index(split.column)}
    yield {"condition": condition, "chances": tree.chances}
    for child in tree.children:
        yield from _nodes_out(child, names)


def _tree_in(nodes: Iterator[dict[str, Any]], columns: tuple[RuleColumn, ...]) -> Tree:
    if (node := next(nodes, None)) is None:
        raise ValueError("its tree is cut short")
    if (split := node["condition"]) is None:
        return Tree(tuple(node["chances"]))
    labels = tuple(split.pop("left")), tuple(split.pop("right"))
    column = columns[split.pop("column")]
    if {*sum(labels, ())} != {label for label, _ in column.spellings}:
        raise ValueError("its labels are not valid")
    children = _tree_in(nodes, columns), _tree_in(nodes, columns)
    return Tree((), Condition(column.name, labels=labels, **split), children)


def _column_out(column: RuleColumn) -> dict[str, Any]:
    return vars(column) | {
        "name": user_name(column.name),
        "position": getattr(column.name, "position", None),
        "spellings": [{"label": label, "values": values} for label, values in column.spellings],
    }


def _column_in(saved: dict[str, Any]) -> RuleColumn:
    name = saved["name"]
    if saved["length"]:
        name = Element(name, range(saved["length"])[saved["position"]])
    spellings = tuple((entry["label"], tuple(entry["values"])) for entry in saved["spellings"])
    return RuleColumn(name, saved["is_text"], spellings, saved["length"], is_given=True)
