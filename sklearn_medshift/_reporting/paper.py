"""The table of effects for a paper, with each estimate and its interval as text."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._results.answer import Answer
from .document import LATEX, MARKDOWN, decimals_for, rounded

_MOST_DECIMALS = 6


class PaperTable(pd.DataFrame):
    """A DataFrame of text. Its Markdown, LaTeX and Excel writers keep that text as it reads."""

    @property
    def _constructor(self) -> type["PaperTable"]:
        return PaperTable

    def to_markdown(self, *arguments: Any, **options: Any) -> Any:
        """Write the table as Markdown through pandas, with every label escaped."""
        return self._escaped(MARKDOWN.escape).to_markdown(*arguments, **options)

    def to_latex(self, *arguments: Any, **options: Any) -> Any:
        """Write the table as LaTeX through pandas, with every label escaped."""
        options |= {"escape": False}
        return self._escaped(LATEX.escape).to_latex(*arguments, **options)

    def to_excel(self, *arguments: Any, **options: Any) -> Any:
        """Write the table to Excel, with no label that Excel would run as a formula or refuse."""
        return self._escaped(_for_excel).to_excel(*arguments, **options)

    def _escaped(self, escape: Callable[[str], str]) -> pd.DataFrame:
        def text(value: Any) -> Any:
            return escape(value) if isinstance(value, str) else value

        frame = pd.DataFrame(self).map(text).rename(index=text, columns=text)
        names = ([*map(text, axis.names)] for axis in frame.axes)
        return frame.rename_axis(**dict(zip(["index", "columns"], names, strict=True)))


def paper_table(answer: Answer, tables: dict[str, pd.DataFrame], alpha: float) -> PaperTable:
    """Return a table with a row for each effect and a column for each scale.

    `tables` maps each scale to the table of the effects on it.
    """
    columns = {}
    for scale, table in tables.items():
        level = f" ({100 * (1 - alpha):g}% CI)" if table["ci_lower"].notna().any() else ""
        heading = scale.replace("_", " ").capitalize() + level
        columns[heading] = _cells(table, 0 if scale == "difference" else 2)
    name = f"Effect on {answer.outcome.name} ({answer.words.sign})"
    return PaperTable(columns, pd.Index(list(answer.contrasts), name=name))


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
        if decimals > _MOST_DECIMALS and 0 < abs(value) < 1e-3:
            return f"{value:.2e}"
        return rounded(value, decimals, sign="-")

    return [
        number(estimate) + ("" if np.isnan(lower) else f" ({number(lower)} to {number(upper)})")
        for estimate, lower, upper in table[["estimate", "ci_lower", "ci_upper"]].to_numpy()
    ]


def _for_excel(text: str) -> str:
    return re.sub("^=", " =", re.sub(r"[\x00-\x1f]", " ", text))
