"""A tree of rules as one standard SQL expression."""

import re
import unicodedata
from typing import Any

import numpy as np

from .._checks import user_name
from .._results.rules import Condition, Rule, RuleColumn, Tree

# Some databases keep NaN apart from NULL, and sort it above every number.
_ABOVE_ALL = "1e38"
_YES_AND_NO = ("yes", "y", "true", "1"), ("no", "n", "false", "0")
_FRESH_DRAW = re.compile(r"\brand\w*\s*\(", re.IGNORECASE)


def sql_of(rule: Rule, random: str | None) -> str:
    """Return the CASE expression that gives what `predict` gives, with lots drawn by `random`."""
    _check(rule, random)
    columns, choices = {column.name: column for column in rule.columns}, rule.choices
    if any(isinstance(choice, str | tuple) for choice in choices):
        choices = [choice if choice is None else str(choice) for choice in choices]
    # Without an exponent, some databases would return a fraction as a decimal type.
    idle, *options = (re.sub(r"^(-?\d+\.\d+)$", r"\1e0", _literal(x)) for x in choices)

    def expression(node: Tree, indent: str) -> str:
        if node.condition is None:
            if 1 in node.chances or not any(node.chances):
                return options[node.chances.index(1)] if any(node.chances) else idle
            ends = np.cumsum(node.chances).round(12).tolist()
            cases = [
                (f"({random}) < {end!r}", option)
                for end, chance, option in zip(ends, node.chances, options, strict=True)
                if chance
            ]
            otherwise = cases.pop()[1] if ends[-1] >= 1 else idle
        else:
            # The test is of the side that gaps do not take, since NULL fails every test.
            side = int(node.condition.missing_left)
            test = _test(node.condition, side, columns[node.condition.column])
            cases = [(test, expression(node.children[side], indent + "  "))]
            otherwise = expression(node.children[1 - side], indent + "  ")
        lines = [*(f"WHEN {test} THEN {value}" for test, value in cases), f"ELSE {otherwise}"]
        return "CASE" + "".join(f"\n{indent}  {line}" for line in lines) + f"\n{indent}END"

    whole = expression(rule.tree, "")
    return whole if whole.startswith("CASE") else f"CASE WHEN 1 = 1 THEN {whole} END"


def _check(rule: Rule, random: str | None) -> None:
    """Refuse a rule that SQL cannot express, and a `random` that cannot serve it."""
    for column in rule.columns:
        if column.length:
            raise ValueError(
                f"The rules use one number of the embedding {user_name(column.name)!r}, which "
                "standard SQL cannot read. Give each number a column of its own, and fit again."
            )
    if not (random is None or (isinstance(random, str) and random.strip())):
        raise TypeError(f"random must be an SQL expression, as text; got {random!r}.")
    n_outcomes = np.count_nonzero(rule.leaf_chances, axis=1).max()
    if n_outcomes > 1 and random is None:
        raise ValueError(
            "The budget takes a leaf in part, so the SQL must draw lots. Pass `random`: an SQL "
            "expression for a number in [0, 1), such as a column of random numbers."
        )
    if n_outcomes > 2 and _FRESH_DRAW.search(random or ""):
        raise ValueError(
            "A leaf has three outcomes, so `random` is read twice and must give the same number "
            "both times. Store the random numbers in a column, and pass its name."
        )


def _test(condition: Condition, side: int, column: RuleColumn) -> str:
    """The test for one side of a condition. No gap passes it, nor does an unseen label."""
    name = _quoted(str(condition.column), '"')
    if condition.threshold is None:
        spellings = dict(column.spellings)
        return _among(
            name, [x for label in condition.labels[side] for x in spellings[label]], column
        )
    if column.is_text:
        name = f"CAST(NULLIF(TRIM({name}), '') AS DOUBLE PRECISION)"
    if not np.isfinite(condition.threshold):
        return f"{name} < {_ABOVE_ALL}" if (condition.threshold > 0) != side else "1 = 0"
    cut = _literal(condition.threshold)
    return f"{name} > {cut} AND {name} < {_ABOVE_ALL}" if side else f"{name} <= {cut}"


def _among(name: str, values: list[Any], column: RuleColumn) -> str:
    """The test that a column has one of some values."""
    tests = []
    if column.is_text or not all(isinstance(x, int | float) for x in values):
        texts = [str(x).strip(" ") for x in values]
        for words in (x for x in _YES_AND_NO if {*x} & {text.lower() for text in texts}):
            tests.append(f"LOWER(TRIM({name})) IN ({', '.join(map(_literal, words))})")
            texts = [text for text in texts if text.lower() not in words]
        name, values = f"TRIM({name})", [*texts, *map(_without_odd_spaces, texts)]
    for value in [x for x in values if isinstance(x, float) and not x.is_integer()]:
        # A fraction may be stored in single precision.
        tests.append(f"ABS({name} - {float(f'{value:.7g}')!r}) < {abs(value) * 1e-6:.1g}")
        values = [x for x in values if x != value]
    if values:
        tests.append(f"{name} IN ({', '.join(dict.fromkeys(map(_literal, values)))})")
    return " OR ".join(tests) or "1 = 0"


def _without_odd_spaces(text: str) -> str:
    """Return text in its usual Unicode form, less the blanks that some databases' TRIM takes."""
    return unicodedata.normalize("NFC", text).strip()


def _literal(value: Any) -> str:
    if value is None:
        return "NULL"
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return repr(int(value) if value == int(value) and abs(value) < 1e15 else value)
    return _quoted(str(value), "'")


def _quoted(text: str, mark: str) -> str:
    """Return text between quotation marks, with any such mark in it doubled."""
    if "\x00" in text:
        raise ValueError(f"{text!r} holds a null character, which SQL cannot. Remove it.")
    return mark + text.replace(mark, 2 * mark) + mark
