"""The effects among the treated or the controls, and in a target population."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.base import clone
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression

from sklearn_medshift import (
    IPSI,
    ConditionalEffects,
    InterventionalMediation,
    LongitudinalMediation,
    PolicyTree,
    PositivityWarning,
    Result,
    StudyWarning,
    pool,
)
from tests.analysis.test_outcomes import EXACT, exact_model, shop, shop_model
from tests.helpers import AUTO, LINEAR, SATURATED, assert_matches, assert_near, survey_design, words
from tests.reference import cell_extensions as ce
from tests.reference import cell_frequencies as cf
from tests.reference import cell_paths as cp
from tests.reference import cell_questions as cq

X, Y = cf.sample(8000, 0, exposure_levels=3)
LEVELS = cp.level(1), cp.level(0)
ARMS = {"treated": 1, "control": 0}


def among(functional, index, X=X, y=Y, arm=1):
    """The exact answer of any functional, with W's law replaced by that in one arm."""

    def reweighted(p):
        in_arm = p[:, arm].sum(axis=(1, 2, 3)) / p.sum(axis=(1, 2, 3, 4))
        return functional((p.T * in_arm).T / p[:, arm].sum())

    return ce.table(ce.columns(X, y), reweighted, index)


@pytest.fixture(scope="module")
def treated():
    return exact_model("levels", population="treated")[0].fit(X, Y)


@pytest.mark.parametrize("method", ["tmle", "onestep"])
@pytest.mark.parametrize("population", ARMS)
def test_exact_in_a_survey(population, method):
    design, model = survey_design(len(X)), exact_model("levels", population=population)[0]
    model.set_params(method=method).fit(X, Y, **design)
    assert_matches(model.effects_, cq.among(X, Y, *LEVELS, ARMS[population], **design))


@pytest.mark.parametrize("method", ["plugin", "ipw"])
def test_the_methods_with_no_errors(treated, method):
    model = clone(treated).set_params(method=method).fit(X, Y)
    for ask in lambda x: x.effects_, lambda x: x.effects_by("W"):
        np.testing.assert_allclose(ask(model)["estimate"], ask(treated)["estimate"], atol=1e-6)


@pytest.mark.parametrize("method", ["tmle", "onestep"])
def test_two_exposures_on_the_chain(method):
    both = X.assign(A=X["A"] % 2, B=X["A"] // 2)
    settings = {"exposure": ["A", "B"], "treated": (1, 0), "control": (0, 0), "method": method}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StudyWarning)  # One pair of levels never occurs.
        model = InterventionalMediation(**EXACT | settings, population="treated").fit(both, Y)
    assert_matches(model.effects_, cq.among(X, Y, *LEVELS, 1))


@pytest.mark.parametrize("wrong", ["outcome", "exposure"])
def test_either_side_may_be_wrong(wrong):
    learners = {"outcome_learner": DummyClassifier()}
    if wrong == "exposure":
        learners = {"exposure_learner": DummyClassifier()}
    model = exact_model("levels", population="treated", **learners)[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StudyWarning)
        found = model.fit(X, Y).effects_["estimate"]
    np.testing.assert_allclose(found, cq.among(X, Y, *LEVELS, 1)["estimate"], atol=1e-5)


def test_every_further_question_is_about_the_population(treated):
    paths = among(lambda p: cp.path_effects(p, *LEVELS), cp.PATHS)
    assert_matches(treated.effects_by_path(), paths)
    assert_matches(treated.overall_effect()[:1], paths[-1:])
    held = among(lambda p: np.array([cp.controlled_effect(p, *LEVELS, 0)]), ["held"])
    assert_matches(treated.controlled_direct_effect(0), held)
    assert_matches(treated.four_way(0)[:1], held)
    assert_matches(treated.effects_by_level().loc[2], cq.among(X, Y, cp.level(2), cp.level(0), 1))
    assert_matches(treated.effects_on(2 - Y.rename("other")), cq.among(X, 1 - Y, *LEVELS, 1))
    assert_matches(treated.evaluate(X, Y), treated.effects_)
    assert treated.score(X, Y) == pytest.approx(Y[X["A"] == 1].mean())
    for table in treated.effects_by_path(), treated.effects_by_level(), treated.summary():
        assert "among those with A = 1" in table.to_markdown()


def test_subgroups_modifiers_and_new_rows():
    rows = ce.draw(12_000, 0, W=4, A=2, L=2, Z=2, Y=2)
    y, half = rows.pop("Y"), rows["W"] // 2
    model = exact_model("levels", population="treated", covariates=["W", "half"])[0]
    by_half = model.fit(rows := rows.assign(half=half), y).effects_by("half")
    low = half == 0
    assert_matches(by_half.loc[0], cq.among(rows[low], y[low], *LEVELS, 1))
    assert_matches(model.effect_modifiers("half").xs("intercept", level="term"), by_half.loc[0])
    parts = dd.from_pandas(rows.join(y)[low], npartitions=3)
    assert_matches(model.evaluate(parts[list(rows)], parts["Y"]), by_half.loc[0])
    assert model.score(rows[low], y[low]) == pytest.approx(y[low & (rows["A"] == 1)].mean())


def test_each_mediator_among_the_treated():
    rows, y = ce.two_mediators(20_000, 0)
    model = exact_model("levels", population="treated", mediators=["Z1", "Z2"])[0].fit(rows, y)
    # With Z2 among the confounders, that is the indirect effect through Z1.
    recast = rows.assign(L=2 * rows["Z2"] + rows["L"], Z=rows["Z1"])
    assert_matches(model.effects_by_mediator()[:1], cq.among(recast, y, *LEVELS, 1)[1:2])


def test_gaps_among_the_treated():
    rows, y = ce.with_missing_mediator(20_000, 0)
    model = exact_model("levels", population="treated", missing="adjust")[0].fit(rows, y)

    def expected(effects, index):
        def functional(p):
            seen = p[:, :, :, :-1]
            return effects(seen * p.sum(axis=3, keepdims=True) / seen.sum(axis=3, keepdims=True))

        return among(functional, index, rows.fillna(2), y)

    ask = cf.static(1, 0)
    assert_matches(model.effects_, expected(lambda p: ask(*cf.factors(p, ce.BINARY)), ce.EFFECTS))
    paths = expected(lambda p: cp.path_effects(p, *LEVELS), cp.PATHS)
    assert_matches(model.effects_by_path(), paths)
    with pytest.raises(ValueError, match="must know who is in it"):
        clone(model).fit(rows.assign(A=rows["A"].mask(rows.index < 9)), y)


def never_treated(n=1500, flipped=False):
    """Nobody over a cut is treated. The effect grows with age, and averages 1 in the treated."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.uniform(-1, 1, n), "site": rng.choice(["east", "west"], n)})
    X["arm"] = rng.binomial(1, 0.5 * (X["age"] < 0.5))
    X["use"] = 0.5 * X["arm"] + rng.normal(size=n)
    y = X["arm"] * (0.75 + X["age"]) + X["use"] + X["age"] + rng.normal(size=n)
    return X.assign(arm=1 - X["arm"]) if flipped else X, y


@pytest.mark.parametrize("population", ARMS)
def test_overlap_is_judged_for_the_population(population):
    X, y = never_treated(flipped=population == "control")
    model = shop_model(**AUTO, intermediate=None, cv=5)
    with pytest.warns(PositivityWarning, match=f'pass population="{population}"'):
        model.fit(X, y)
    assert not model.set_params(population=population).fit(X, y).summary().warnings
    assert_near(model.effects_, np.array([0.5, 0.5, 1]) * (2 * ARMS[population] - 1))
    with warnings.catch_warnings():
        warnings.simplefilter("error", StudyWarning)
        model.effects_by(X["age"] > 0)
    (other,) = set(ARMS) - {population}
    with pytest.warns(PositivityWarning, match="of the population's rows are in that region"):
        model.set_params(population=other).fit(X, y)


def test_what_a_population_refuses(treated):
    with pytest.raises(ValueError, match=r'effects_in .* population="treated"'):
        treated.effects_in(X)
    for wrapper in ConditionalEffects(treated), PolicyTree(treated, greater_is_better=True):
        with pytest.raises(ValueError, match='population="treated"'):
            wrapper.fit(X, Y)
    with pytest.raises(ValueError, match="population must be one of"):
        clone(treated).set_params(population="att").fit(X, Y)
    with pytest.raises(ValueError, match="no window"):
        clone(treated).set_params(window=0.5).fit(X, Y)
    with pytest.raises(ValueError, match="differ in population"):
        pool([treated, clone(treated).set_params(population="all").fit(X, 1 - Y)])


# A target population.


@pytest.mark.parametrize("kind", ["levels", "odds"])
def test_a_target_is_exact(kind):
    rows = ce.draw(10_000, 0, W=3, A=2, L=2, Z=2, Y=2)
    y, target = rows.pop("Y"), pd.DataFrame({"W": np.repeat([0, 1, 2], [100, 300, 900])})
    model, moves = exact_model(kind)
    table = model.fit(rows, y).effects_in(target)
    assert_matches(table, cq.in_population(rows, y, target, *moves))
    weighted = model.effects_in(pd.DataFrame({"W": [0, 1, 2] * 20}), [1, 3, 9] * 20)
    np.testing.assert_allclose(weighted["estimate"], table["estimate"], atol=1e-6)


def test_a_target_over_visits_weighs_the_subgroups():
    rows = cp.visits(10_000, 0)
    roles = {"exposure": ["A1", "A2"], "mediators": ["Z1", "Z2"], "confounders": [[], "C2"]}
    model = LongitudinalMediation(IPSI(2), **SATURATED | roles, intermediate=["L1", []])
    by_w = model.fit(rows, rows.pop("Y")).effects_by("W")["estimate"]
    table = model.effects_in(pd.DataFrame({"W": np.repeat([0, 1], [100, 400])}))
    np.testing.assert_allclose(table["estimate"], 0.2 * by_w[0] + 0.8 * by_w[1], atol=1e-6)


@pytest.mark.parametrize(
    "wrong", [{"classifier": DummyClassifier()}, {"regressor": DummyRegressor()}]
)
def test_the_weights_or_the_regression_may_be_wrong(wrong):
    rows = ce.draw(10_000, 0, W=3, A=2, L=2, Z=2, Y=2)
    y, target = rows.pop("Y"), pd.DataFrame({"W": np.repeat([0, 1, 2], [100, 300, 900])})
    names = "outcome", "exposure", "exposure_given_mediators", "intermediate"
    right = {
        f"{x}_learner": SATURATED["classifier"] for x in (*names, "intermediate_given_mediators")
    }
    model = exact_model("levels", **wrong, **right, pseudo_outcome_learner=SATURATED["regressor"])[
        0
    ]
    found = model.fit(rows, y).effects_in(target)["estimate"]
    expected = cq.in_population(rows, y, target, *LEVELS)["estimate"]
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("kind", ["levels", "shift", "both"])
def test_a_target_with_gaps_clusters_and_repeats(kind, tmp_path):
    X, y, _ = shop()
    X["use"], X["age"] = X["use"].mask(X.index % 7 == 0), X["age"].mask(X.index % 11 == 0)
    model = shop_model(kind, missing="adjust", n_repeats=2, bias_correction=True, cv=5)
    table = model.fit(X, y, groups=X.index // 4).effects_in(X.assign(use=np.nan, idle=1))
    assert not table.warnings
    assert table.details["effective_rows"] > 450
    assert_near(table, model.effects_["estimate"], errors=0.7)
    table.result().save(path := tmp_path / "target.json")
    assert "the same law in both" in words(Result.load(path))
    with pytest.raises(ValueError, match="differ in population"):
        Result.pool([table.result(), model.effects_in(X[:400]).result()])


@pytest.fixture(scope="module")
def market():
    X, y = never_treated()
    X["arm"], X["income"] = X.index % 2, X["age"] + np.random.default_rng(1).normal(0, 0.3, len(X))
    return shop_model(intermediate=None, classifier=LogisticRegression()).fit(X, y), X


@pytest.mark.parametrize(
    ("move", "message"),
    [
        (lambda X: X.assign(age=X["age"] + 0.2), "10% of the target 'age' is outside"),
        (lambda X: X.assign(site=X["site"].mask(X.index < 150, "north")), "'site' has values"),
        (lambda X: X.assign(income=-X["income"]), "'income'|'age'"),
        (
            lambda X: X.assign(age=X["age"].mask(X.index < 3, 999)),
            "In 3 of .* 'age'",
        ),
        (lambda X: X[:10], "only 10 rows"),
    ],
)
def test_a_target_beyond_the_study_is_named(market, move, message):
    with pytest.warns(StudyWarning, match=message):
        market[0].effects_in(move(market[1]))


def test_a_target_within_the_study_is_quiet(market):
    model, X = market
    assert not model.effects_in(X[X["age"] > 0.3]).warnings
    with pytest.raises(ValueError, match="not so 'site'"):
        model.effects_in(X[["age", "income"]])


@pytest.mark.parametrize("rounded", [lambda x: x.round(1), lambda x: 0 * x + x.median()])
def test_a_classifier_does_not_learn_the_rounding_of_a_target(market, rounded):
    X, y = market[1].drop(columns="income"), never_treated()[1]
    forest = RandomForestClassifier(30, min_samples_leaf=30, random_state=0)
    model = shop_model(intermediate=None, classifier=forest).fit(X, y)
    target = X.sample(20 * len(X), replace=True, random_state=0)
    table = model.effects_in(target.assign(age=rounded(target["age"])))
    assert table.details["effective_rows"] > len(X) / 20
    assert not table.warnings


def test_imputations_of_a_target_pool_and_other_targets_do_not(market):
    model, X = market
    draws = [X["age"].mask(X.index < 100, np.roll(X["age"], k)) for k in (100, 200)]
    results = [model.effects_in(X.assign(age=draw)).result() for draw in draws]
    mean = sum(result.effects_table()["estimate"] for result in results) / 2
    np.testing.assert_allclose(Result.pool(results).effects_table()["estimate"], mean)
    older = X[X["age"] > 0.3].sample(len(X), replace=True, random_state=0)
    with pytest.raises(ValueError, match="differ in population: the mean of age"):
        Result.pool([results[0], model.effects_in(older).result()])


def test_a_baseline_that_is_no_covariate():
    X, y, _ = shop()
    roles = {
        "exposure": ["arm"],
        "mediators": ["use"],
        "confounders": ["age"],
        "covariates": "dose",
    }
    model = LongitudinalMediation(IPSI(2), **LINEAR, **roles).fit(X, expit(y))
    with pytest.warns(StudyWarning, match="'age', which the fit lists at visit 1"):
        model.effects_in(X)
