"""The table of effects for a paper, with each estimate and its interval as text."""

from typing import Any

import numpy as np
import pandas as pd

from .._results.answer import Answer
from .._results.frames import Table, escaped
from .document import LATEX, MARKDOWN, decimals_for, rounded, row_label

_MOST_DECIMALS = 6


class PaperTable(Table):
    """A DataFrame of text. Its Markdown, LaTeX and Excel writers keep that text as it reads."""

    @property
    def _constructor(self) -> type["PaperTable"]:
        return PaperTable

    def to_markdown(self, *arguments: Any, **options: Any) -> Any:
        """Write the table as Markdown through pandas, with every label escaped."""
        return escaped(self, MARKDOWN.escape).to_markdown(*arguments, **options)

    def to_latex(self, *arguments: Any, **options: Any) -> Any:
        """Write the table as LaTeX through pandas, with every label escaped."""
        options |= {"escape": False}
        return escaped(self, LATEX.escape).to_latex(*arguments, **options)


def paper_table(answer: Answer, tables: dict[str, pd.DataFrame], alpha: float) -> PaperTable:
    """Return a table with a row for each effect and a column for each scale.

    `tables` maps each scale to the table of the effects on it.
    """
    columns, step = {}, len(answer.contrasts)  # Each outcome of a family has its own decimals.
    for scale, table in tables.items():
        level = f" ({100 * (1 - alpha):g}% CI)" if table["ci_lower"].notna().any() else ""
        heading = scale.replace("_", " ").capitalize() + level
        starts, fewest = range(0, len(table), step), 0 if scale == "difference" else 2
        columns[heading] = [x for j in starts for x in _cells(table.iloc[j : j + step], fewest)]
    name = f"Effect on {answer.outcome.name} ({answer.words.sign})"
    if answer.family is None:
        return PaperTable(columns, pd.Index(list(answer.contrasts), name=name))
    name = f"{answer.family.axis.capitalize()} and effect ({answer.words.sign})"
    return PaperTable(columns, pd.Index(map(row_label, table.index), name=name))


def _cells(table: pd.DataFrame, fewest_decimals: int) -> list[str]:
    """Return each estimate with its interval, as text.

    The decimals show half of the narrowest interval to two digits.
    """
    sizes = (table["ci_upper"] - table["ci_lower"]) / 2
    sizes = sizes if (sizes > 0).any() else table["estimate"].abs() / 10
    sizes = sizes[(sizes > 0) & np.isfinite(sizes)]
    decimals = decimals_for(sizes.min(), digits=2) if len(sizes) else 0
    decimals = max(decimals, fewest_decimals)

    def number(value: float) -> str:
        if np.isnan(value):
            return ""
        if decimals > _MOST_DECIMALS and 0 < abs(value) < 1e-3:
            return f"{value:.2e}"
        return rounded(value, decimals, sign="-")

    return [
        number(estimate) + ("" if np.isnan(lower) else f" ({number(lower)} to {number(upper)})")
        for estimate, lower, upper in table[["estimate", "ci_lower", "ci_upper"]].to_numpy()
    ]
