"""A report's parts, and how they are written as text, HTML, Markdown and LaTeX."""

import copy
import html
import re
import sys
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._results.frames import Table

_LATEX_WORDS = {
    "\\": "backslash",
    "~": "asciitilde",
    "^": "asciicircum",
    "<": "less",
    ">": "greater",
    "|": "bar",
    "`": "asciigrave",
}
_Report = TypeVar("_Report")
_POOLING_COLUMNS = "degrees_of_freedom", "fraction_missing"  # columns with no units
_WIDTH = 92  # characters in a line of text
_LONG_HEADING = 18  # characters in a column's heading, with its HTML tags
# Colours are inherited or translucent, so that they suit light and dark themes alike.
_STYLE = """<style>
.medshift {line-height: 1.45; color: inherit; overflow-wrap: break-word}
.medshift h3 {margin: .3em 0} .medshift h4 {margin: 1em 0 .3em}
.medshift p {margin: .3em 0; max-width: 56em}
.medshift .lead p {font-size: 1.1em; margin-bottom: .6em}
.medshift .scrolls {overflow-x: auto}
.medshift .scrolls table {border-collapse: collapse; margin: .4em 0; color: inherit;
  font-size: .92em; table-layout: auto}
.medshift .scrolls th, .medshift .scrolls td {padding: .25em .5em; text-align: right;
  color: inherit; max-width: none; vertical-align: bottom; font-variant-numeric: tabular-nums;
  border: 0; border-bottom: 1px solid rgba(128, 128, 128, .35)}
.medshift .scrolls td {white-space: nowrap}
.medshift .scrolls th:first-child {text-align: left; white-space: nowrap}
.medshift .caveat {border-left: 4px solid #e69f00; background: rgba(230, 159, 0, .14);
  padding: .1em .8em .3em; margin: .6em 0}
.medshift .caveat h4 {margin-top: .4em}
</style>"""


@dataclass(frozen=True)
class _Language:
    """A markup language, given by how it escapes text and writes headings and tables."""

    escape: Callable[[object], str]
    title_form: str
    heading_form: str
    layout: Callable[[list[list[str]]], str]

    def title(self, text: str) -> str:
        return self.title_form % self.escape(text)

    def heading(self, text: str) -> str:
        return self.heading_form % self.escape(text)

    def table(self, table: pd.DataFrame) -> str:
        rows = [("", *table.columns), *table.itertuples()]
        return self.layout([[self.escape(cell) for cell in row] for row in rows])


@dataclass(frozen=True)
class Section:
    """One part of a report: a heading, a table and lines of text, any of which may be absent."""

    heading: str = ""
    lines: list[str] = field(default_factory=list)
    table: pd.DataFrame | None = None
    is_caveat: bool = False  # whether it is highlighted as a warning
    is_lead: bool = False  # whether it is the opening statement
    unitless: tuple[str, ...] = ()  # columns that are not in the units of the estimates


class Document:
    """The base of every report: a title and sections, which it writes in each format."""

    ax_: Any
    figure_: Any

    def __init__(self, title: str, sections: list[Section]) -> None:
        # A report has set its own tables by now, and hands them all out in the same type.
        for name, value in vars(self).items():
            if type(value) is pd.DataFrame:
                setattr(self, name, Table(value))
        self._title = title
        self._sections = [
            section for section in sections if section.lines or section.table is not None
        ]

    def __repr__(self) -> str:
        blocks = [f"{self._title}\n{'=' * len(self._title)}"]
        for section in self._sections:
            parts = [f"{section.heading}\n{'-' * len(section.heading)}"] if section.heading else []
            if section.table is not None:
                parts.append(_formatted(section).to_string())
            parts += [_wrap(line, "" if section.is_lead else "  ") for line in section.lines]
            blocks.append("\n".join(parts))
        return "\n\n".join(blocks)

    def to_markdown(self) -> str:
        """The report as Markdown, with its warnings."""
        return self._exported(MARKDOWN)

    def to_latex(self) -> str:
        """The report as a fragment of LaTeX that needs no package, with its warnings."""
        return self._exported(LATEX)

    def _exported(self, language: _Language) -> str:
        blocks = [language.title(self._title)]
        for section in self._sections:
            blocks += [language.heading(section.heading)] if section.heading else []
            blocks += [] if section.table is None else [language.table(_formatted(section))]
            blocks += map(language.escape, section.lines)
        return "\n\n".join(blocks) + "\n"

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_html(self) -> str:
        """The report as a fragment of HTML, with its warnings."""
        # The first two classes keep MathJax away from dollar signs in users' text.
        parts = [_STYLE, '<div class="tex2jax_ignore mathjax_ignore medshift">']
        parts.append(_element("h3", self._title))
        for section in self._sections:
            kind = "caveat" if section.is_caveat else "lead" if section.is_lead else ""
            parts.append(f'<div class="{kind}">' if kind else "<div>")
            parts.append(_element("h4", section.heading) if section.heading else "")
            if section.table is not None:
                parts.append(_html_table(_formatted(section)))
            parts += [*(_element("p", line) for line in section.lines), "</div>"]
        return "\n".join([*parts, "</div>"])


def with_axes(report: _Report, ax: Any) -> _Report:
    """Set a report's `ax_` and `figure_`, and return what its `plot` should return.

    That is the report itself. IPython shows a cell's last value, so there it is a copy that
    displays nothing beside the figure.
    """
    ipython, drawing = sys.modules.get("IPython"), {"ax_": ax, "figure_": ax.figure}
    vars(report).update(drawing)
    if ipython is None or ipython.get_ipython() is None:
        return report
    silent_copy = copy.copy(report)
    vars(silent_copy).update(drawing, _ipython_display_=_show_nothing)
    return silent_copy


def decimals_for(size: float, digits: int) -> int:
    """Return the decimals that show `size` to so many significant digits. Zero counts as one."""
    return max(digits - 1 - int(np.floor(np.log10(size or 1))), 0)


def rounded(value: float, decimals: int, sign: str = "+") -> str:
    """Return a number as text, never as a negative zero. With `sign="-"` no plus is written."""
    return f"{round(value, decimals) + 0.0:{sign},.{decimals}f}"


def _show_nothing() -> None:
    pass


def _wrap(line: str, indent: str) -> str:
    return textwrap.fill(
        line, _WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def _element(tag: str, text: object) -> str:
    return f"<{tag}>{html.escape(str(text))}</{tag}>"


def _html_table(table: pd.DataFrame) -> str:
    """Return a table as HTML. Long headings may wrap, so that the last column stays in sight."""
    heads = [_element("th", name) for name in ["", *table.columns]]
    rows = [
        "".join(
            head.replace("_", "_<wbr>") if len(head) > _LONG_HEADING else head for head in heads
        )
    ]
    for name, *cells in table.itertuples():
        rows.append(_element("th", name) + "".join(_element("td", cell) for cell in cells))
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f'<div class="scrolls"><table>{body}</table></div>'


def _formatted(section: Section) -> pd.DataFrame:
    """Return a section's table as text.

    Estimates get the decimals that show the smallest standard error to three digits. Several
    outcomes each get their own, since their units may differ.
    """
    table = section.table
    assert table is not None
    if table.index.nlevels > 1:
        apart = table.index.names[0] == "outcome"
        parts = [rows for _, rows in table.groupby(level=0, sort=False)] if apart else [table]
        flat = (rows.set_axis([*map(row_label, rows.index)]) for rows in parts)
        return pd.concat(_formatted(replace(section, table=rows)) for rows in flat)
    errors = table.get("std_error", pd.Series(dtype=float))
    errors = errors[(errors > 0) & np.isfinite(errors)]
    decimals = 2 - int(np.floor(np.log10(errors.min()))) if len(errors) else None
    in_units = f".{decimals}f" if decimals is not None and 0 <= decimals <= 8 else ".5g"

    def text(value: object, column: str) -> str:
        if not isinstance(value, float):
            return str(value)
        if column.startswith(("p_", "q_")):
            if np.isnan(value):
                return ""
            return "<0.001" if value < 0.001 else f"{value:.3f}"
        if "std_error" in table and column not in (*section.unitless, *_POOLING_COLUMNS):
            return format(value, in_units)
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    cells = {name: [text(value, str(name)) for value in table[name]] for name in table}
    return pd.DataFrame(cells, index=table.index.rename(None))


def row_label(row: tuple[Any, ...]) -> str:
    """Return the levels of a MultiIndex joined by commas. A whole number has no decimal point."""
    return ", ".join(f"{level:.12g}" if isinstance(level, float) else str(level) for level in row)


def _one_line(text: object) -> str:
    return " ".join(str(text).split())


def _escape_markdown(text: object) -> str:
    """Escape text for Markdown.

    An underscore inside a word is left alone, since it is harmless and most names have one.
    """
    plain = re.sub(
        r"[\\`*\[\]|$~#]|(?<![^\W_])_|_(?![^\W_])|^[-+](?= )", r"\\\g<0>", _one_line(text)
    )
    return plain.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def _markdown_table(rows: list[list[str]]) -> str:
    rule = [":--", *["--:"] * (len(rows[0]) - 1)]
    return "\n".join(f"| {' | '.join(row)} |" for row in [rows[0], rule, *rows[1:]])


def _escape_latex(text: object) -> str:
    def escaped(match: re.Match[str]) -> str:
        word = _LATEX_WORDS.get(match[0])
        return f"\\text{word}{{}}" if word else f"\\{match[0]}"

    # Two hyphens would join into a dash.
    return re.sub("-(?=-)", "-{}", re.sub(r"[\\~^<>|`&%$#_{}]", escaped, _one_line(text)))


def _latex_table(rows: list[list[str]]) -> str:
    # The empty group keeps a name that starts with [ or * from being read as an option.
    head, *body = (f"{{}}{' & '.join(row)} \\\\" for row in rows)
    start = f"\\medskip\\noindent{{\\small\\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}"
    rule = "\\hline"
    return "\n".join([start, rule, head, rule, *body, rule, "\\end{tabular}}\\medskip"])


MARKDOWN = _Language(_escape_markdown, "## %s", "### %s", _markdown_table)

LATEX = _Language(_escape_latex, "\\subsection*{%s}", "\\subsubsection*{%s}", _latex_table)
