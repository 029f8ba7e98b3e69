"""A report's parts, and how they are written as text, HTML, Markdown and LaTeX."""

import copy
import html
import re
import sys
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pandas as pd

_LATEX_WORDS = {
    "\\": "backslash",
    "~": "asciitilde",
    "^": "asciicircum",
    "<": "less",
    ">": "greater",
    "|": "bar",
    "`": "asciigrave",
}
Report = TypeVar("Report")
_OF_POOLING = "degrees_of_freedom", "fraction_missing"  # columns with no units
_WIDTH, _LONG_HEADING = 92, 18  # characters; the second with its tags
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
class Language:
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


def _one_line(text: object) -> str:
    return " ".join(str(text).split())


def _escape_markdown(text: object) -> str:
    """An underscore inside a word is harmless, and most names have one."""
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


MARKDOWN = Language(_escape_markdown, "## %s", "### %s", _markdown_table)
LATEX = Language(_escape_latex, "\\subsection*{%s}", "\\subsubsection*{%s}", _latex_table)


@dataclass(frozen=True)
class Section:
    heading: str = ""
    lines: list[str] = field(default_factory=list)
    table: pd.DataFrame | None = None
    is_caveat: bool = False
    is_lead: bool = False
    unitless: tuple[str, ...] = ()  # columns that are not in the units of the estimates


class Document:
    ax_: Any
    figure_: Any

    def __init__(self, title: str, sections: list[Section]) -> None:
        self._title = title
        self._sections = [each for each in sections if each.lines or each.table is not None]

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

    def _exported(self, language: Language) -> str:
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


def drawn(report: Report, ax: Any) -> Report:
    """What a report's `plot` returns: itself, with `ax_` and `figure_` set.

    IPython shows a cell's last value, so there it is a quiet that adds nothing to the figure.
    """
    ipython, drawing = sys.modules.get("IPython"), {"ax_": ax, "figure_": ax.figure}
    vars(report).update(drawing)
    if ipython is None or ipython.get_ipython() is None:
        return report
    quiet = copy.copy(report)
    vars(quiet).update(drawing, _ipython_display_=_show_nothing)
    return quiet


def _show_nothing() -> None:
    pass


def _wrap(line: str, indent: str) -> str:
    return textwrap.fill(
        line, _WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def _element(tag: str, text: object) -> str:
    return f"<{tag}>{html.escape(str(text))}</{tag}>"


def _html_table(table: pd.DataFrame) -> str:
    """Long headings may wrap, so that the last column stays in sight."""
    heads = [_element("th", name) for name in ["", *table.columns]]
    rows = ["".join(x.replace("_", "_<wbr>") if len(x) > _LONG_HEADING else x for x in heads)]
    for name, *cells in table.itertuples():
        rows.append(_element("th", name) + "".join(_element("td", cell) for cell in cells))
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f'<div class="scrolls"><table>{body}</table></div>'


def _formatted(section: Section) -> pd.DataFrame:
    """Estimates get the decimals that show their standard error to three digits."""
    table = section.table
    assert table is not None
    sizes = table.get("std_error", pd.Series(dtype=float))
    sizes = sizes[(sizes > 0) & np.isfinite(sizes)]
    decimals = 2 - int(np.floor(np.log10(sizes.min()))) if len(sizes) else None
    in_units = f".{decimals}f" if decimals is not None and 0 <= decimals <= 8 else ".5g"

    def text(value: object, column: str) -> str:
        if not isinstance(value, float):
            return str(value)
        if column.startswith("p_"):
            if np.isnan(value):
                return ""
            return "<0.001" if value < 0.001 else f"{value:.3f}"
        if "std_error" in table and column not in (*section.unitless, *_OF_POOLING):
            return format(value, in_units)
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    cells = {name: [text(value, str(name)) for value in table[name]] for name in table}
    return pd.DataFrame(cells, index=table.index.rename(None))
