"""Markdown and LaTeX, in which the user's text stays text."""

import re
from collections.abc import Callable
from dataclasses import dataclass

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
