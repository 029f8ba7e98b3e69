"""The table and the plots that go into a paper."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from matplotlib import pyplot as plt
from pylatexenc.latex2text import LatexNodes2Text
from scipy.special import expit

from sklearn_medshift import IPSI, InterventionalMediation, MTPShift
from tests.helpers import LINEAR, fit
from tests.storage.studies import SHAPES, dose, survey

HOSTILE = r"=a|b_c_ <i>$\x{ 5% & *d*"


@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
def test_the_cells_are_the_effects_rounded_by_their_precision(unit):
    model, X, y, _ = dose()
    effects = model.fit(X, unit * y).effects_table(alpha=0.1)
    cells = model.paper_table(alpha=0.1)["Difference (90% CI)"]
    numbers = [re.findall(r"-?\d[\d.e-]*", cell.replace(",", "")) for cell in cells]
    expected = effects[["estimate", "ci_lower", "ci_upper"]]
    np.testing.assert_allclose(
        np.array(numbers, float), expected, atol=effects["std_error"].min() / 8
    )
    assert max(map(len, cells)) < 36


def test_labels_stay_text_in_every_writer(tmp_path):
    model, X, y, _ = survey()
    table = model.fit(X, y.rename(HOSTILE)).paper_table(["difference", "odds_ratio"])
    table = table.rename(index={"direct": HOSTILE})
    page = MarkdownIt().enable("table").render(table.to_markdown())
    assert page.count(r"=a|b_c_ &lt;i&gt;$\x{ 5% &amp; *d*") == 2
    assert LatexNodes2Text().latex_to_text(table.to_latex()).count("5% & *d*") == 2
    assert r"Odds ratio (95\% CI)" in table.to_latex(escape=True)
    table.to_excel(tmp_path / "table.xlsx")
    cells = [x for row in openpyxl.load_workbook(tmp_path / "table.xlsx").active for x in row]
    assert {cell.data_type for cell in cells} == {"s"}
    assert sum(HOSTILE in cell.value for cell in cells) == 2


def test_the_balance_of_two_levels_is_the_usual_weighted_difference():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"age": rng.normal(size=3000), "town": rng.choice([*"abcdefghijklmnopqrst"], 3000)}
    )
    X["a"] = treated = rng.random(3000) < expit(X["age"])
    X["z"], weights = treated + rng.normal(size=3000), rng.integers(1, 4, 3000)
    model = InterventionalMediation(exposure="a", mediators="z", **LINEAR)
    report = model.fit(X, X["z"] + rng.normal(size=3000), sample_weight=weights).diagnostics()
    fitted_weights = model.nuisance_predictions_[["weight_treated", "weight_control"]].T.to_numpy()
    for name, values in ("age", X["age"]), ("town=k", 1.0 * (X["town"] == "k")):
        spread = np.sqrt(np.cov(values, aweights=weights, ddof=0))
        for when, arms in ("before", [treated, ~treated]), ("after", fitted_weights):
            means = [np.average(values, weights=weights * arm) for arm in arms]
            assert report.balance.loc[name, when] == pytest.approx((means[0] - means[1]) / spread)


def test_right_weights_balance_a_dose():
    balance = fit("dose", MTPShift(0.3), 6000).diagnostics().balance.loc["W1"]
    assert balance["before"] > 0.4
    assert abs(balance["after"]) < 0.1


@pytest.mark.parametrize("shape", SHAPES)
def test_both_plots_are_drawn_with_any_names(shape):
    model, X, y, design = shape()
    X = X.rename(columns={"W1": r"$\bad{$", "A": r"_$\dose{$"})
    report = (
        model.set_params(exposure=r"_$\dose{$", covariates=None).fit(X, y, **design).diagnostics()
    )
    report.plot_balance().figure_.canvas.draw()
    assert r"$\bad{$" in [each.get_text() for each in report.ax_.get_yticklabels()]
    report.plot_overlap().figure_.canvas.draw()
    assert len(report.axes_[1].get_legend().get_texts()) == 2
    np.testing.assert_allclose(report._tables_of(None)[1].sum(), 1)
    plt.close("all")


def test_no_change_has_no_balance_to_draw():
    with pytest.raises(ValueError, match="changes the exposure"):
        fit("no_intermediate", IPSI(1)).diagnostics().plot_balance()
