import sys

import numpy as np
import pytest
from matplotlib import pyplot

from sklearn_medshift import (
    IPSI,
    MTPShift,
)
from sklearn_medshift.datasets import make_mediation
from tests.helpers import fit, model_for, words

HOSTILE = r"<script>$\bad{x$ & y"


def test_the_summary_says_what_was_changed_and_which_way_the_sign_runs():
    model = fit("ordinal", MTPShift(1, lower=None))
    text = words(model.summary(alpha=0.1))
    for phrase in (
        "A is raised by 1",
        "lower: none; upper: 3, as observed",
        "90% intervals",
        "raises Y has a negative effect",
        f"intervention raises the mean of Y by {-model.total_effect_:.3g}",
        "equal and opposite",
        "not the plain mean of Y",
    ):
        assert phrase in text
    assert (model.summary(0.1).effects["ci_lower"] > model.effects_["ci_lower"]).all()
    with pytest.raises(ValueError, match="alpha"):
        model.summary(95)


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
