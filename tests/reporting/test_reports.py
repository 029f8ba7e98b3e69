import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from sklearn_medshift import (
    IPSI,
    MTPShift,
    StudyWarning,
)
from sklearn_medshift.datasets import make_mediation
from tests.helpers import fit, model_for, words

HOSTILE = r"<script>$\bad{x$ & y"


def test_the_summary_says_what_was_changed_and_which_way_the_sign_runs():
    model = fit("ordinal", MTPShift(1, lower=None))
    text, overall = words(model.summary(alpha=0.1)), model.overall_effect()["estimate"].iloc[0]
    for phrase in (
        "A is raised by 1",
        "lower: none; upper: 3, as observed",
        "90% intervals",
        "raises Y has a negative effect",
        f"Raising A by 1, within bounds, raises the mean of Y by {-overall:.3g}",
        f"the change is {-model.total_effect_:+.3g}",
        "equal and opposite",
        "not the plain mean of Y",
    ):
        assert phrase in text
    assert (model.summary(0.1).effects["ci_lower"] > model.effects_["ci_lower"]).all()
    with pytest.raises(ValueError, match="alpha"):
        model.summary(95)


@pytest.mark.parametrize("sign", ["natural_minus_intervened", "intervened_minus_natural"])
@pytest.mark.parametrize(("delta", "verb"), [(4, "raises"), (0.25, "lowers")])
def test_the_answer_leads_and_reads_alike_under_either_sign(sign, delta, verb):
    model = fit("no_intermediate", IPSI(delta), 1000, sign=sign, baseline="null")
    summary, (natural, _, intervened, _) = model.summary(), model.means_["estimate"]
    assert words(summary).split("= ", 1)[1].lstrip("= ").startswith(summary.answer)
    assert summary.answer.startswith(
        f"Multiplying the odds of A = 1 by {delta} {verb} the mean of Y by"
    )
    numbers = [float(x) for x in re.findall(r"[-+]?\d+\.\d+", summary.answer.partition("Y by")[2])]
    total, near, far, indirect, lower, upper, direct, *_ = numbers
    assert near < total == pytest.approx(abs(intervened - natural), abs=1e-3)
    assert total < far
    assert lower < indirect < upper
    assert direct + indirect == pytest.approx(intervened - natural, abs=2e-3)
    assert "through Z1, Z2 and Z3" in summary.answer


def test_the_answer_claims_no_more_than_the_data_show():
    study = make_mediation("no_intermediate", 500, 0)
    noise = 1e-5 * np.random.default_rng(0).normal(size=500)
    unclear = model_for(study).fit(study.data, noise).summary().answer
    assert "has no clear effect" in unclear
    assert "e-0" not in unclear
    assert "offset" in unclear
    assert "leaves the mean of Y unchanged" in fit(intervention=IPSI(1)).summary().answer
    assert "nan" not in fit(method="plugin").summary().answer


def test_diagnostics_lead_with_a_verdict():
    assert "= No check found a reason" in words(fit("no_intermediate").diagnostics())
    with pytest.warns(StudyWarning):
        model = fit("dose", MTPShift(6, None, None))
    assert "= The numbers may be wrong" in words(model.diagnostics())
    text = words(model.summary())
    assert text.index("Of that change") < text.index("Warnings") < text.index("std_error")


def test_panels_titles_and_the_best_delta():
    model = fit("no_intermediate", cv=2)
    curve = model.effect_curve([0.5, 1, 2])
    assert curve.plot(best=curve.best("total", greater_is_better=False)) is curve
    assert [ax.get_title() for ax in curve.axes_] == ["Direct", "Indirect", "Total"]
    assert [len(ax.collections) for ax in curve.axes_] == [1, 1, 1]
    assert curve.ax_.get_lines()[-1].get_xdata() == [2, 2]
    for report in model.summary(), model.effects_by_mediator():
        assert report.plot().ax_.get_title() == "Multiplying the odds of A = 1 by 2"


def test_in_a_notebook_a_plot_does_not_show_its_report(monkeypatch):
    monkeypatch.setitem(
        sys.modules, "IPython", SimpleNamespace(get_ipython=object, version_info=(9,))
    )
    model = fit("no_intermediate", cv=2)
    reports = model.summary(), model.diagnostics(), model.effect_curve([2]), model.sensitivity()
    for report in *reports, model.effects_by_mediator():
        shown = report.plot(Figure().subplots())
        assert shown._ipython_display_() is None
        assert not hasattr(report, "_ipython_display_")
        assert (shown.ax_, shown.to_html()) == (report.ax_, report.to_html())


def test_users_text_stays_text():
    study = make_mediation("no_intermediate", 300, 0)
    X = study.data.assign(A=np.where(study.data["A"], HOSTILE, "b")).rename(columns={"A": HOSTILE})
    model = model_for(study, IPSI(2, HOSTILE), exposure=HOSTILE).fit(
        X, study.target.rename(HOSTILE)
    )
    for report in model.summary(), model.diagnostics(), model.effect_curve([0.5, 2]):
        assert "<script>" not in report._repr_html_()
        report.plot().figure_.canvas.draw()  # mathtext would raise on these labels
    assert "&lt;script&gt;" in model.summary()._repr_html_()


def test_plots_take_axes_and_never_show(monkeypatch):
    monkeypatch.setattr(pyplot, "show", pytest.fail)
    model = fit("no_intermediate")
    for report in model.summary(), model.diagnostics(), model.effect_curve([0.5, 2]):
        figure, ax = pyplot.subplots()
        display = report.plot(ax=ax)
        assert (display.ax_, display.figure_) == (ax, figure)
    assert ax.get_xscale() == "log"
    assert "odds of A" in ax.get_xlabel()
    assert ax.get_legend_handles_labels()[1] == ["Direct", "Indirect", "Total", "No change"]


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        fit().summary().plot()
