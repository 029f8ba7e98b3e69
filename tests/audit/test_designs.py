"""Ordinary designs get the right number, or a warning that names the cause."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.exceptions import ConvergenceWarning

from benchmarks import ordinary_designs
from sklearn_medshift import IPSI, MTPShift, PositivityWarning, StudyWarning
from sklearn_medshift._results.finding import KINDS
from tests.audit.studies import (
    AGE,
    DOSES,
    NOISE,
    N,
    X,
    Y,
    assert_quiet,
    assert_warns,
    audited,
    found,
)
from tests.helpers import AUTO, assert_near, fit, words


@pytest.mark.parametrize("name", ordinary_designs.DESIGNS)
def test_a_design(name):
    model, kinds = ordinary_designs.fit(name, 1000, n_repeats=1)
    expected = ordinary_designs.DESIGNS[name][1]
    assert expected in kinds if isinstance(expected, str) else not kinds
    if isinstance(expected, tuple):
        assert_near(model.effects_, expected)


@pytest.mark.parametrize("days_in_a_unit", [7, 365.25])
def test_a_mediator_cut_short_in_other_units(days_in_a_unit):
    X, y, _ = ordinary_designs.survival(np.random.default_rng(0), stops=True)
    y["time"] /= days_in_a_unit
    assert_warns(audited(X, y, horizon=200 / days_in_a_unit), "cut_short", "'marker'")


@pytest.mark.parametrize("column", ["treated", "marker"])
@pytest.mark.parametrize("value", [-400, 400])
def test_a_mistyped_value(column, value):
    model = audited(
        DOSES.assign(**{column: DOSES[column].mask(X.index == 3, value)}), Y, MTPShift(1)
    )
    assert_warns(model, "outlier", repr(column), str(value))


def test_a_mostly_zero_covariate_is_no_leak():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        chance, size = expit(1.5 * AGE - 2.3), np.exp(3 + AGE + rng.normal(size=(2, N)))
        before, after = (rng.random((2, N)) < chance) * size
        assert found(audited(X.assign(spent=before), after), "outcome_leak").empty


def test_a_rounded_reading_may_be_logged_and_shifted_but_a_heap_may_not():
    reading = np.maximum(np.exp(0.5 + 0.5 * AGE + 0.8 * NOISE).round(1), 0.1)
    assert_quiet(audited(X.assign(treated=np.log(reading)), Y, MTPShift(-0.29), **AUTO))
    heaped = DOSES.assign(treated=DOSES["treated"].mask(X.index % 5 == 0, 20.0))
    assert_warns(audited(heaped, Y, MTPShift(1)), "no_support", "At delta=1:")


def test_an_overfitted_exposure_model_is_not_told_that_the_total_is_sound():
    with pytest.warns(StudyWarning) as caught:
        fit("no_intermediate", IPSI(3), 600, classifier=HistGradientBoostingClassifier())
    assert "is sound" not in " ".join(str(each.message) for each in caught)


def test_an_accepted_finding_is_a_note_and_the_others_still_warn():
    spoilt = X.assign(copy=2 * X["marker"], age=X["age"].mask(X.index == 0, -999))
    with pytest.warns(StudyWarning) as caught:
        model = audited(spoilt, accepted_findings=["giveaway"]).fit(spoilt, Y)
    kinds = [each.message.kind for each in caught]
    assert "missing_code" in kinds
    assert "giveaway" not in kinds
    assert all(str(each.message).endswith(f"[{each.message.kind}]") for each in caught)
    assert len(found(model, "giveaway", "note")) == 1
    assert "Accepted findings ----------------- The covariate 'copy'" in words(model.summary())


def test_later_questions_accept_findings_too():
    with pytest.warns(PositivityWarning) as caught:
        model = fit("dose", MTPShift(5, None, None))
    model.set_params(accepted_findings=[each.message.kind for each in caught] + ["unsolved"])
    with warnings.catch_warnings():
        warnings.simplefilter("error", StudyWarning)
        warnings.simplefilter("error", ConvergenceWarning)
        curve = model.effect_curve([0.1, 5])
        assert curve.best("outcome", greater_is_better=True)["delta"] == 5
    assert curve.support["low_support"].tolist() == [False, True]


@pytest.mark.parametrize(("given", "message"), [(["overlaps"], "mean 'overlap'"), (3, "must list")])
def test_an_unknown_kind_is_refused(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(accepted_findings=given)


def test_every_kind_can_be_accepted_and_is_in_the_manual():
    root = Path(__file__).parents[2]
    source = "".join(path.read_text() for path in (root / "sklearn_medshift").rglob("*.py"))
    assert set(re.findall(r'Finding\(\s*"(\w+)"', source)) <= set(KINDS)
    manual = (root / "docs/guide/diagnostics.md").read_text()
    assert [kind for kind in KINDS if f"`{kind}`" not in manual] == []
