"""Each export is read back by a parser of its own language."""

from html.parser import HTMLParser

import pytest
from markdown_it import MarkdownIt
from pylatexenc.latex2text import LatexNodes2Text, MacroTextSpec, get_default_latex_context_db

from sklearn_medshift import IPSI
from sklearn_medshift.datasets import make_mediation
from tests.helpers import model_for

NAMES = {"Z1": r"[*a_b|c] <i>$5% & #1", "W1": r"~x^2{ \input --`y`_", "Y": r"**é** <b>$\bad{$"}


@pytest.fixture(scope="module")
def reports():
    study = make_mediation("ordinal", 300, 0)
    X = study.data.rename(columns=NAMES).assign(copy=study.target.round())
    roles = {"mediators": [NAMES["Z1"], "Z2"], "covariates": None}
    with pytest.warns(UserWarning, match="one thing in two forms"):
        model = model_for(study, IPSI(2, 1), **roles, cv=2).fit(X, study.target.rename(NAMES["Y"]))
    return [
        (model.summary(), NAMES.values()),
        (model.diagnostics(), [repr(NAMES["Y"])]),
        (model.effect_curve([1, 2]), [NAMES["Y"]]),
        (model.effects_by_mediator(), [NAMES["Z1"], NAMES["Y"]]),
        (model.sensitivity(benchmark=NAMES["W1"]), [NAMES["W1"], NAMES["Y"]]),
    ]


def from_html(text):
    parser, parts, tags = HTMLParser(), [], set()
    parser.handle_data, parser.handle_starttag = parts.append, lambda tag, _: tags.add(tag)
    parser.feed(text)
    assert "table" in tags
    assert not tags & {"i", "b", "em", "strong", "code", "a"}
    return "".join(parts)


def from_markdown(text):
    return from_html(MarkdownIt().enable("table").render(text))


def from_latex(text):
    symbols = {"backslash": "\\", "asciitilde": "~", "asciicircum": "^", "less": "<"}
    symbols |= {"greater": ">", "bar": "|", "asciigrave": "`"}
    context = get_default_latex_context_db()
    macros = [MacroTextSpec(f"text{word}", symbol) for word, symbol in symbols.items()]
    context.add_context_category("symbols", macros, prepend=True)
    return LatexNodes2Text(context).latex_to_text(text, tolerant_parsing=False)


@pytest.mark.parametrize(
    ("method", "read"),
    [("to_html", from_html), ("to_markdown", from_markdown), ("to_latex", from_latex)],
)
def test_names_and_warnings_survive(reports, method, read):
    for report, names in reports:
        text = read(getattr(report, method)())
        assert "one thing in two forms" in text
        for name in names:
            assert name in text


def test_the_new_plots_draw_names_as_text(reports):
    for report, _ in reports[3:]:
        report.plot().figure_.canvas.draw()
    assert NAMES["Z1"] in [label.get_text() for label in reports[3][0].ax_.get_yticklabels()]
    assert NAMES["W1"] in [text.get_text() for text in reports[4][0].ax_.texts]
