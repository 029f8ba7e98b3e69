"""The defaults on studies shaped like real ones, with each feature of a design."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold

from benchmarks import field
from sklearn_medshift import (
    IPSI,
    ExponentialTilt,
    InterventionalMediation,
    ModifiedTreatmentPolicy,
    MTPShift,
    StochasticInterventionalMediation,
    StudyWarning,
)
from sklearn_medshift._crossfit import folds
from sklearn_medshift._grid.exposure import natural_exposure
from sklearn_medshift._grid.tables import Atoms
from sklearn_medshift.datasets import make_mediation
from sklearn_medshift.learners import LocationScaleDensity
from sklearn_medshift.learners._features import Kind
from tests.helpers import AUTO, assert_near, fit, model_for

ROLES = {"exposure": "A", "mediators": "Z1", "n_repeats": 1, "random_state": 0}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "law",
    ["cities", "cigarettes", "wide", "many_mediators", "hospital_doses", "scattered", "laboratory"],
)
def test_the_defaults_find_the_truth_in_silence(law):
    assert_near(field.fit(law, 0, n_repeats=1).effects_, field.truth(law))


@pytest.mark.parametrize("preset", ["auto", "linear"])
def test_many_categories_work_with_weights_clusters_gaps_and_new_rows(preset):
    X, y = field.SCENARIOS["cities"].sample(3000, 1)
    X, y = X.assign(W4=X["W4"].mask(X.index % 50 == 0)), y.mask(y.index % 9 == 0)
    model = InterventionalMediation(**ROLES, missing="adjust", classifier=preset, regressor=preset)
    model.fit(X, y, np.linspace(1, 2, 3000), np.arange(3000) // 10)
    assert_near(model.effects_, [0.5, 0.3, 0.8])
    assert model._analysis.study.sample.covariates.shape == (3000, 5)
    assert np.isfinite(model.predict(X.assign(W4="elsewhere"))).all()


def test_ones_own_learner_still_gets_indicators_and_every_column():
    X, y = field.SCENARIOS["cities"].sample(3000, 1)
    model = InterventionalMediation(**ROLES, outcome_learner=LinearRegression(), cv=2).fit(X, y)
    assert model._analysis.engine.repeats[0].models[0].direct.outcome.learner.n_features_in_ == 205
    assert_near(model.effects_, [0.5, 0.3, 0.8])


def test_the_screen_keeps_the_confounders_and_drops_most_others():
    model = field.fit("scattered", 1, n_repeats=1, cv=2)._analysis.engine.repeats[0].models[0]
    major = model.preparation.kept[np.equal(model.preparation.layout, Kind.MAJOR)]
    assert {17, 55, 88, 140, 201, 263} <= set(major)
    assert len(model.preparation.kept) < 30


def test_the_tilts_correction_is_the_bias_that_a_noisy_exposure_law_gives():
    model, variance = fit("no_intermediate", n=50), 0.05
    fitted = np.linspace(0.1, 0.9, 50)
    repeat = model._analysis.engine.repeats[0]
    atoms = Atoms(
        repeat.predictions.exposure.values, np.array([1 - fitted, fitted]), np.full(50, variance)
    )
    law = IPSI(3)._law(natural_exposure(repeat, atoms, None))
    noise, chances = np.polynomial.hermite_e.hermegauss(20)
    true = expit(np.log(fitted / (1 - fitted)) + np.sqrt(variance) * noise[:, None])
    one_step = law.probabilities[1] + 3 / (1 + 2 * fitted) ** 2 * (true - fitted)
    bias = chances @ (one_step - 3 * true / (1 + 2 * true)) / chances.sum()
    np.testing.assert_allclose(law.correction, [bias, -bias], rtol=0.1)


def test_the_learned_ratio_of_a_gaussian_shift_is_near_the_true_one():
    model = field.fit("strong_dose", 0, n_repeats=1)
    X, _ = field.SCENARIOS["strong_dose"].sample(1000, 0)
    true = np.exp(0.5 * (X["A"] - 0.5 * X["W1"]) - 0.125)
    assert np.corrcoef(model.nuisance_predictions_["weight_intervened"], true)[0, 1] > 0.97


@pytest.mark.filterwarnings("ignore::sklearn_medshift.PositivityWarning")
def test_a_curve_does_not_jump_at_the_lattice():
    curve = field.fit("questionnaire", 0, n_repeats=1).effect_curve([0.79, 0.8, 0.81]).to_frame()
    for _, points in curve.groupby("effect"):
        assert np.ptp(points["estimate"]) < 0.15 * points["std_error"].mean()
        assert np.ptp(points["std_error"]) < 0.1 * points["std_error"].mean()


def test_a_count_that_nothing_predicts_gets_a_smooth_density():
    rng = np.random.default_rng(0)
    density = LocationScaleDensity(DummyRegressor()).fit(np.zeros((1000, 1)), rng.poisson(12, 1000))
    assert np.ptp(density.score_samples(np.zeros((3, 1)), [12, 12.5, 13])) < 0.2


@pytest.mark.parametrize("change", [MTPShift(0.5), ExponentialTilt(0.3)])
def test_an_exposure_and_nothing_else(change):
    dose, noise = np.random.default_rng(0).normal(size=(2, 500))
    model = StochasticInterventionalMediation(change, exposure=0, mediators=[], random_state=0)
    assert_near(model.fit(dose[:, None], dose + noise).effects_.loc[["total"]], [-change.delta])


def test_a_named_learner_still_gives_the_ratio():
    shift = fit("dose", MTPShift(0.5), exposure_learner=LinearRegression(), cv=2)
    assert shift._analysis.engine.repeats[0].models[0].policy_ratio is None
    policy = ModifiedTreatmentPolicy(lambda a, W, delta: a + 0.5)
    named, default = (
        fit("dose", policy, policy_ratio_learner=x, cv=2) for x in (LogisticRegression(), None)
    )
    losses = [each.diagnostics().learners.loc["policy_ratio"] for each in (named, default)]
    assert [each["metric"] for each in losses] == ["log loss", "Riesz loss"]
    assert all(each["loss"] < each["constant_loss"] for each in losses)


@pytest.mark.parametrize(
    ("n", "cv", "count"),
    [(200, 2, 8), (2500, 2, 4), (6000, 2, 1), (200, False, 1), (200, KFold(2), 1)],
)
def test_the_automatic_number_of_repeats(n, cv, count):
    assert len(fit("no_intermediate", n=n, cv=cv, n_repeats="auto").effects_by_repeat_) == count


def test_the_standard_error_counts_the_splits_noise_everywhere():
    model = fit("no_intermediate", n=150, n_repeats=4)
    variance = model.influence_.var(ddof=0) / 150 + (1 + 1 / 4) * model.effects_by_repeat_.var()
    np.testing.assert_allclose(model.effects_["std_error"] ** 2, variance)
    np.testing.assert_allclose(model.effects_by(np.zeros(150)), model.effects_)
    np.testing.assert_allclose(model.effect_curve([2]).to_frame()["std_error"] ** 2, variance)


def test_large_studies_train_on_part_of_their_rows_unless_a_level_is_rare(monkeypatch):
    monkeypatch.setattr(folds, "_TRAINING_ROWS", 1000)
    study = make_mediation("no_intermediate", 4000, 0)
    model = model_for(study, IPSI(3), cv=2, **AUTO).fit(study.data, study.target)
    assert_near(model.effects_, [-0.2406, -0.1684, -0.4089])
    wanted = model._analysis.specification
    assert folds.training_rows(wanted.sample, wanted.learners) == 1000
    wanted.sample.exposure[5:] = 0
    assert folds.training_rows(wanted.sample, wanted.learners) == 4000


@pytest.mark.parametrize("law", ["confounded_dose", "thresholds", "laboratory"])
def test_lines_on_curved_data_are_told_so(law):
    with pytest.warns(StudyWarning, match="unbalanced.*more flexible"):
        field.fit(law, 0, classifier="linear", regressor="linear", n_repeats=1)


def test_a_tilt_with_a_wrong_exposure_model_is_told_so():
    rng = np.random.default_rng(0)
    w, noise = rng.normal(size=4000), rng.normal(size=(2, 4000))
    a = rng.binomial(1, expit(1.5 * (w**2 - 1)))
    X = pd.DataFrame({"A": a, "Z1": a + noise[0], "W": w})
    model = model_for(
        make_mediation(), ExponentialTilt(1), **ROLES, covariates="W", intermediate=None
    )
    with pytest.warns(StudyWarning, match="model of the exposure misses"):
        model.fit(X, a + X["Z1"] + noise[1])


def test_a_large_correction_is_reported():
    with pytest.warns(StudyWarning, match="moved the .* effect by"):
        fit("no_intermediate", IPSI(3), 2000, outcome_learner=DummyRegressor())


def test_a_wrong_model_is_still_told_so_on_a_second_look():
    with pytest.warns(StudyWarning, match="unbalanced.*more flexible"):
        field.fit("confounded_dose", 0, 20_000, classifier="linear", regressor="linear")


def test_a_chance_pattern_in_the_first_rows_is_no_finding():
    """In this sound sample, the 8,000 rows of the first look show one."""
    assert not field.fit("no_path", 100, 400_000).diagnostics().findings["kind"].tolist()


def test_the_audit_knows_what_share_of_the_rows_trained_the_models(monkeypatch):
    monkeypatch.setattr(folds, "_TRAINING_ROWS", 100)
    repeat = fit("paper", n=5000, **AUTO)._analysis.engine.repeats[0]
    assert repeat.trained_share() == pytest.approx(len(repeat.trainings[0].rows) / 4000)
    assert (
        repeat.trained_share()
        < 1
        == fit("paper", n=5000)._analysis.engine.repeats[0].trained_share()
    )
