"""Gaps in the exposure, confounders and mediators, alone and with every other feature."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold
from sklearn.neighbors import KNeighborsClassifier

from benchmarks import incomplete as scenario
from sklearn_medshift import (
    IPSI,
    InterventionalMediation,
    MTPShift,
    PositivityWarning,
    StudyWarning,
)
from sklearn_medshift import StochasticInterventionalMediation as Stochastic
from sklearn_medshift.datasets import make_mediation
from sklearn_medshift.metrics import nuisance_scorer
from tests.helpers import (
    AUTO,
    LINEAR,
    Recording,
    RecordingClassifier,
    assert_matches,
    assert_near,
    assert_same_effects,
    exact_question,
    model_for,
    survey_design,
    words,
)
from tests.reference import cell_extensions as exact
from tests.reference import cell_frequencies as cf

pytestmark = pytest.mark.filterwarnings("error::sklearn_medshift.StudyWarning")
X, Y = scenario.with_gaps(np.random.default_rng(1000), 600)


def model(**parameters):
    settings = scenario.SETTINGS | LINEAR | {"missing": "adjust", "cv": 3} | parameters
    return Stochastic(IPSI(scenario.DELTA), **settings)


@pytest.mark.parametrize("method", ["onestep", "tmle"])
@pytest.mark.parametrize("static", [False, True])
@pytest.mark.parametrize("surveyed", [False, True])
def test_exact_for_a_mediator(method, static, surveyed):
    X, y = exact.with_missing_mediator(4000, 0)
    design = survey_design(len(X)) if surveyed else {}
    estimator, ask = exact_question(static, missing="adjust", method=method)
    assert_matches(
        estimator.fit(X, y, **design).effects_, exact.missing_mediator(X, y, ask, **design)
    )


@pytest.mark.parametrize("names", ["A", "L", "AZ", "ALZ"])
def test_exact_for_the_other_roles(names):
    X = exact.draw(6000, 0, W=2, A=2, L=2, Z=2, Y=2, chance=3)
    y, complete = X.pop("Y"), X.pop("chance") <= X["W"]
    axes = tuple("WALZ".index(name) for name in names)
    estimator, ask = exact_question(False, missing="adjust")

    def functional(p):
        seen = p[..., 1]
        full = (
            seen * p.sum(axis=5).sum(axis=axes, keepdims=True) / seen.sum(axis=axes, keepdims=True)
        )
        return ask(*cf.factors(full, exact.BINARY))

    expected = exact.table([*exact.columns(X, y), complete], functional, exact.EFFECTS)
    labelled = X.assign(L=X["L"].map({0: "low", 1: "high"}), Z=X["Z"].map({0: "off", 1: "on"}))
    gappy = labelled.assign(**{name: labelled[name].where(complete) for name in names})
    assert_matches(estimator.fit(gappy, y).effects_, expected)


def test_exact_for_each_mediator_and_for_subgroups():
    X = exact.draw(8000, 0, W=2, A=2, L=2, Z1=2, Z2=3, Y=2, chance=3)
    y = X.pop("Y")
    complete = X.pop("chance") <= y
    estimator, ask = exact_question(False, missing="adjust", mediators=["Z1", "Z2"])
    estimator.fit(X.assign(Z2=X["Z2"].where(complete)), y)
    weights = complete / complete.groupby([X["W"], X["A"], X["L"], X["Z1"], y]).transform("mean")
    expected = exact.by_mediator(X, y, ask, sample_weight=weights)
    each = estimator.effects_by_mediator()
    np.testing.assert_allclose(each["estimate"], expected["estimate"], atol=1e-6)
    assert (each["std_error"] < 1.001 * expected["std_error"]).all()

    X, y = exact.with_missing_mediator(4000, 0)
    estimator, ask = exact_question(True, missing="adjust")
    half = X["W"] == 0
    within = estimator.fit(X, y).effects_by("W").loc[0]
    assert_matches(within, exact.missing_mediator(X[half], y[half], ask))


def test_a_wrong_chance_of_being_complete_is_made_up_for():
    X, y = scenario.with_gaps(np.random.default_rng(1001), 20_000)
    auto = {"classifier": "auto", "regressor": "auto"}
    assert_near(
        model(**auto, missingness_learner=DummyClassifier()).fit(X, y).effects_,
        scenario.truth("gaps"),
    )
    with pytest.raises(AssertionError):
        assert_near(
            model(**auto).fit(X.dropna(), y[X["Z"].notna()]).effects_, scenario.truth("gaps")
        )


def test_an_own_learner_weighs_no_row_that_it_has_seen():
    Recording.reset()
    model(missingness_learner=RecordingClassifier(), cv=2).fit(X, Y)
    assert Recording.predictions
    for seen, predicted in Recording.predictions:
        assert not np.isin(predicted[:, 0], seen[:, 0]).any()


@pytest.mark.parametrize(
    ("name", "change", "columns"),
    [
        ("dose", MTPShift(0.5), ["A"]),
        ("ordinal", MTPShift(1), ["A", "L1"]),
        ("many_intermediates", IPSI(3), ["L1", "L3", "Z1"]),
        ("no_intermediate", IPSI(3), ["Z1", "Z2", "Z3"]),
    ],
)
def test_known_truths(name, change, columns):
    study = make_mediation(name, 2000, random_state=1)
    X, y, rng = study.data.copy(), study.target, np.random.default_rng(0)
    X.loc[rng.random(len(y)) < expit((y - y.mean()) / y.std() - 1), columns] = np.nan
    fitted = model_for(
        study, change, missing="adjust", classifier="auto", regressor="auto", cv=3
    ).fit(X, y)
    assert_near(fitted.effects_, study.true_effects(change))


def test_with_no_gaps_it_is_the_plain_analysis():
    whole = X.fillna({"Z": pd.Series(np.random.default_rng(0).normal(size=len(X)))})
    assert_same_effects(model().fit(whole, Y), model(missing="raise").fit(whole, Y), tolerance=0)


@pytest.mark.parametrize("static", [False, True])
def test_everything_at_once(static):
    rng = np.random.default_rng(0)
    X, y = scenario.with_censoring(rng, 1200)
    X = X.assign(Z2=X["W3"] + rng.normal(size=len(X)), W2=X["W2"].mask(rng.random(len(X)) < 0.1))
    X = X.assign(Z=X["Z"].mask(rng.random(len(X)) < 0.1 + 0.2 * y["event"])).set_index(X.index + 7)
    y, design = y.set_index(X.index), survey_design(len(X))
    design["sample_weight"][:20] = 0
    parameters = model(horizon=1, mediators=["Z", "Z2"], n_repeats=2).get_params(deep=False)
    if static:
        shared = InterventionalMediation().get_params().keys() & parameters
        fitted = InterventionalMediation(**{name: parameters[name] for name in shared})
    else:
        fitted = Stochastic(**parameters)
    effects = fitted.fit(X, y, **design).effects_
    if not static:
        assert_near(effects, scenario.truth("censoring"))
        point = fitted.effect_curve([1, scenario.DELTA]).to_frame().iloc[3:]
        np.testing.assert_allclose(point[effects.columns], effects)
    shares = np.bincount(X["W1"] > 0, design["sample_weight"]) / design["sample_weight"].sum()
    by = fitted.effects_by(X["W1"] > 0)["estimate"].to_numpy().reshape(2, 3)
    np.testing.assert_allclose(shares @ by, effects["estimate"])
    np.testing.assert_allclose(fitted.effect_modifiers([]), effects)
    np.testing.assert_allclose(fitted.sensitivity(0, 0).bounds["ci_lower"], effects["ci_lower"])
    ratios = fitted.effects_table("ratio")["estimate"]
    assert ratios["direct"] * ratios["indirect"] == pytest.approx(ratios["total"])
    each = fitted.effects_by_mediator()
    assert_near(each.loc[["Z", "Z2"]], [effects.loc["indirect", "estimate"], 0])
    assert_near(fitted.overall_effect().loc[["gap"]], [0])
    assert fitted.score(X, y) == pytest.approx(fitted.means_["estimate"].iloc[2], abs=0.05)
    assert fitted.predict(X).mean() == pytest.approx(fitted.score(X, y), abs=0.05)
    assert np.isfinite(nuisance_scorer(fitted, X, y))
    assert fitted.influence_.index.equals(X.index)
    assert (fitted.influence_.iloc[20:] != 0).all(axis=None)
    assert set(fitted.diagnostics().learners.index) == set(fitted.nuisance_models_)
    text = words(fitted.summary())
    assert f"Rows that lack Z: {X['Z'].iloc[20:].isna().sum()}." in text
    assert "missing at random given the columns that every row has" in text


@pytest.mark.parametrize("method", ["plugin", "ipw"])
def test_the_methods_for_comparison_are_weighted(method):
    X, y = exact.with_missing_mediator(4000, 0)
    estimator, ask = exact_question(True, missing="adjust", method=method)
    expected = exact.missing_mediator(X, y, ask)["estimate"]
    np.testing.assert_allclose(estimator.fit(X, y).effects_["estimate"], expected, atol=1e-6)


def test_own_learners_get_what_every_row_has_by_name():
    own = {"classifier": LogisticRegression(), "regressor": LinearRegression()}
    y = pd.Series(Y, name="score").mask(X.index % 20 == 0)
    fitted = model(**own, learner_input="frame").fit(X, y)
    names = ["score", "score_missing", "A", "L", "W1", "W2", "W3", "no_mediator"]
    assert list(fitted.nuisance_models_["completeness"][0].feature_names_in_) == names
    assert fitted.nuisance_features_["completeness"] == names
    with pytest.raises(TypeError, match=r"cannot take sample_weight.*gaps"):
        model(classifier=KNeighborsClassifier()).fit(X, Y)


def test_a_single_gap_and_gaps_that_the_fit_never_saw():
    whole = X.dropna()
    y, one = Y[whole.index], whole.assign(Z=whole["Z"].mask(whole.index == whole.index[0]))
    plain = model(cv=KFold(5)).fit(whole, y)
    assert_near(model(cv=KFold(5)).fit(one, y).effects_, plain.effects_["estimate"], errors=0.3)
    with pytest.warns(StudyWarning, match="'Z' is missing or censored in new rows"):
        assert plain.score(one, y) == pytest.approx(plain.score(whole[1:], y[1:]))


def test_kinds_of_row_that_are_never_complete():
    with pytest.warns(PositivityWarning, match="hardly ever complete"):
        model().fit(X.assign(Z=X["Z"].mask(X["W1"] > 0.5)), Y)
    with pytest.raises(ValueError, match="No training row of a fold has y and all of 'Z'"):
        model().fit(X.assign(Z=X["Z"].where(X.index == X["Z"].first_valid_index())), Y)


def with_dropout(skipped):
    (X, y), chance = cf.sample(8000, 0), np.random.default_rng(0).random((3, 8000))
    early = chance[0] < 0.3 - 0.2 * X["A"] + 0.1 * X["L"]
    late = early | (chance[1] < 0.1 + 0.4 * X["Z"])
    skips = ~late & (chance[2] < skipped * (1 + y))
    return X.assign(Z=X["Z"].mask(early | skips)), y.mask(late)


@pytest.mark.parametrize("static", [False, True])
@pytest.mark.parametrize("skipped", [0, 0.15])
def test_dropout_in_two_waves_is_exact(static, skipped):
    (X, y), (estimator, ask) = with_dropout(skipped), exact_question(static, missing="adjust")
    design = survey_design(len(y))
    found, expected = estimator.fit(X, y, **design).effects_, exact.dropout(X, y, ask, **design)
    np.testing.assert_allclose(found["estimate"], expected["estimate"], atol=1e-6)
    np.testing.assert_allclose(found["std_error"], expected["std_error"], rtol=0.03)
    np.testing.assert_allclose(estimator.evaluate(X, y, **design), found, atol=1e-6)
    assert "dropped out first" in words(estimator.summary())


def test_gaps_that_have_nothing_to_do_with_a_missing_outcome_are_no_dropout():
    (X, y), chance = cf.sample(8000, 0), np.random.default_rng(0).random((2, 8000))
    y, X = y.mask(chance[0] < 0.1 + 0.4 * X["Z"]), X.assign(Z=X["Z"].mask(chance[1] < 0.3))
    estimator = exact_question(True, missing="adjust")[0].fit(X, y)
    assert "the outcome among them" in words(estimator.summary())


def test_dropout_before_a_time_to_an_event():
    rng = np.random.default_rng(5)
    X, y = scenario.with_censoring(rng, 12_000)
    early = rng.random(len(y)) < 0.45 - 0.3 * X["A"]
    late = early | (rng.random(len(y)) < 1 / (1 + np.exp(1.5 - 1.2 * X["Z"])))
    fitted = model(horizon=1, **AUTO).fit(X.assign(Z=X["Z"].mask(early)), y.mask(late, axis=0))
    assert_near(fitted.effects_, scenario.truth("censoring"))
