import warnings

import numpy as np
import pytest
from scipy.special import expit

from sklearn_medshift import (
    IPSI,
    InterventionalMediation,
    ModifiedTreatmentPolicy,
    MTPShift,
    PositivityWarning,
)
from sklearn_medshift.datasets import make_mediation
from tests.audit import studies
from tests.helpers import LINEAR, fit, model_for, words


def test_good_overlap_raises_no_alarm():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        report = fit(
            "no_intermediate", IPSI(3), 2000, classifier="auto", regressor="auto"
        ).diagnostics()
    assert not report.warnings
    assert report.weights["converged"].all()
    assert (report.weights["share_capped"] == 0).all()
    assert (report.learners["loss"] < report.learners["constant_loss"]).all()
    np.testing.assert_allclose(report.learners.filter(like="weight_").sum(axis=1), 1)


@pytest.mark.parametrize("separated_by", ["Z3", "W4"])
@pytest.mark.parametrize("static", [False, True])
def test_poor_overlap_is_reported(separated_by, static):
    study = make_mediation("no_intermediate", 2000, 0)
    noise = np.random.default_rng(0).normal(size=2000)
    X = study.data.assign(**{separated_by: 4 * study.data["A"] + noise})
    model = (
        InterventionalMediation(**study.roles, **LINEAR)
        if static
        else model_for(study, MTPShift(1))
    )
    with pytest.warns(PositivityWarning, match="Poor overlap"):
        model.fit(X, study.target)
    assert "Poor overlap" in words(model.summary())
    assert "Poor overlap" in words(model.diagnostics())
    assert model.diagnostics().weights["effective_sample_size"].min() < 400


def test_one_capped_row_is_a_note():
    raw = fit("no_intermediate", stabilize=False, max_weight=None).nuisance_predictions_
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = fit("no_intermediate", max_weight=raw["weight_exposure_only"].nlargest(2).mean())
    findings = model.diagnostics().findings
    assert list(findings) == ["severity", "kind", "columns", "message"]
    assert findings[["severity", "kind"]].to_numpy().tolist() == [["note", "overlap"]]
    assert "were capped" in words(model.diagnostics())


def test_two_levels_are_not_told_to_make_a_smaller_change():
    study = make_mediation("no_intermediate", 1000, 0)
    X = study.data.assign(W4=4 * study.data["A"] + np.random.default_rng(0).normal(size=1000))
    with pytest.warns(PositivityWarning, match="IPSI") as caught:
        InterventionalMediation(**study.roles, **LINEAR).fit(X, study.target)
    assert not any("smaller" in str(each.message) for each in caught)


def test_weights_are_capped_counted_and_stabilised():
    raw = fit("no_intermediate", stabilize=False, max_weight=None).nuisance_predictions_
    with pytest.warns(PositivityWarning, match="capped"):
        model = fit("no_intermediate", max_weight=2)
    expected = raw["weight_exposure_only"].clip(upper=2)
    np.testing.assert_allclose(
        model.nuisance_predictions_["weight_exposure_only"], expected / expected.mean()
    )
    report = model.diagnostics().weights.loc["exposure_only"]
    assert report["share_capped"] == (expected == 2).mean()
    assert report["effective_sample_size"] == pytest.approx(
        expected.sum() ** 2 / (expected**2).sum()
    )


@pytest.mark.parametrize(
    ("message", "dose", "change"),
    [
        ("no support", lambda a: a, MTPShift(2.5, upper=None)),
        ("no support", lambda a: (5 * a).round(), MTPShift(0.5)),
        ("no support", lambda a: a.clip(lower=0), MTPShift(0.2)),
        (
            "point mass.*not to be trusted",
            lambda a: a,
            ModifiedTreatmentPolicy(lambda a, W, d: np.maximum(a, d), 0),
        ),
    ],
)
def test_changes_that_leave_the_data_behind_warn(message, dose, change):
    study = make_mediation("dose", 600, 0)
    model = model_for(study, change, cv=2)
    with pytest.warns(PositivityWarning, match=message):
        model.fit(study.data.assign(A=dose(study.data["A"])), study.target)
    assert len(model.diagnostics().plot().axes_) == 2


def test_large_odds_for_rows_that_are_never_treated_warn():
    study = make_mediation("no_intermediate", 2000, 0)
    X = study.data.assign(W4=(study.data["A"] == 0) & (study.data["W4"] > 0.7))
    with pytest.warns(PositivityWarning, match="no support"):
        model_for(study, IPSI(1e6)).fit(X, study.target)


@pytest.mark.parametrize("confounding", [0, 1])
def test_an_irregular_confounder_that_only_the_outcome_model_follows(confounding):
    rng = np.random.default_rng(0)
    w = rng.uniform(-1, 1, size=(8000, 2))
    ripple = np.sin(7 * w[:, 0]) * np.sin(7 * w[:, 1])
    X, y = studies.study(rng.random(len(w)) < expit(confounding * ripple), 2 * ripple)
    model = studies.audited(
        X.assign(east=w[:, 0], north=w[:, 1]), y, regressor="auto", bias_correction=False
    )
    total = model.effects_.loc["total"]
    biased = abs(total["estimate"] - 1.5) > 3 * total["std_error"]
    assert len(studies.found(model, "slow_learning")) == biased == confounding
