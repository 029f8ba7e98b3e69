"""Further outcomes, rates, thresholds, visits and the restricted mean, from one fit."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit
from sklearn.base import clone
from sklearn.dummy import DummyClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression

from sklearn_medshift import (
    IPSI,
    FixedExposure,
    InterventionalMediation,
    JointIntervention,
    LongitudinalMediation,
    MTPShift,
    Result,
    StochasticInterventionalMediation,
    StudyWarning,
    pool,
)
from sklearn_medshift._results.intervals import JointEstimate, holm, jointly_adjusted
from tests.helpers import (
    AUTO,
    LINEAR,
    RECORDING,
    SATURATED,
    Recording,
    assert_matches,
    survey_design,
    words,
)
from tests.reference import cell_extensions as ce
from tests.reference import cell_frequencies as cf
from tests.reference import cell_paths as cp
from tests.reference import cell_questions as cq

COLUMNS = ["estimate", "std_error", "ci_lower", "ci_upper", "p_value"]
EXACT = SATURATED | {"intermediate": "L", "max_weight": None}
PLAIN = {"sign": "intervened_minus_natural", "baseline": "null"}
OWN = {"classifier": LogisticRegression(), "regressor": LinearRegression()}
GRADES = pd.CategoricalDtype(["none", "mild", "moderate", "severe"], ordered=True)


def exact_model(kind, **parameters):
    """A saturated model, and its moves for the exact answers."""
    parameters = EXACT | parameters
    if kind == "levels":
        return InterventionalMediation(**parameters), (cp.level(1), cp.level(0))
    odds = IPSI(3) if kind == "odds" else JointIntervention([("A", IPSI(3))])
    if kind == "chain":
        parameters["exposure"] = ["A", "B"]
    return StochasticInterventionalMediation(odds, **parameters | PLAIN), (cf.tilt(np.log(3)),)


def shop(n=500, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"age": rng.normal(size=n), "dose": rng.normal(size=n)})
    X["arm"] = rng.binomial(1, expit(0.5 * X["age"]))
    X["mood"] = rng.binomial(1, 0.3 + 0.3 * X["arm"])
    X["use"] = 0.5 * X["arm"] + 0.3 * X["dose"] + rng.normal(size=n)
    score = 0.5 * X["arm"] + 0.5 * X["use"] + 0.3 * X["age"]
    outcomes = pd.DataFrame(
        {"views": 1 + rng.poisson(3 + X["arm"]), "gain": score + rng.normal(size=n)}
    )
    outcomes["clicks"] = rng.binomial(outcomes["views"], expit(score - 1))
    outcomes["left"] = rng.random(n) < expit(-score)
    return X, (score + rng.normal(size=n)).rename("spend"), outcomes


def shop_model(kind="levels", **parameters):
    roles = {"mediators": "use", "intermediate": "mood", "cv": 2} | LINEAR | parameters
    if kind == "levels":
        return InterventionalMediation(exposure="arm", **roles)
    if kind == "shift":
        return StochasticInterventionalMediation(MTPShift(0.3), exposure="dose", **roles)
    both = JointIntervention([("arm", IPSI(2)), ("dose", MTPShift(0.3))])
    return StochasticInterventionalMediation(both, exposure=["arm", "dose"], **roles)


def halves(n, groups=None):
    first = (np.arange(n) if groups is None else groups) % 2 == 0
    return [(np.flatnonzero(x), np.flatnonzero(~x)) for x in (first, ~first)]


def assert_same(table, effects):
    np.testing.assert_allclose(table[COLUMNS], effects, rtol=1e-7, atol=1e-9)


@pytest.fixture(scope="module")
def asked():
    X, y, outcomes = shop()
    model = shop_model().fit(X, y)
    return model, outcomes, model.effects_on(outcomes, {"click rate": ("clicks", "views")})


# Exact answers.


@pytest.mark.parametrize("kind", ["levels", "odds"])
@pytest.mark.parametrize("surveyed", [False, True])
def test_a_rate_is_exact(kind, surveyed):
    X = ce.draw(6000, 0, W=2, A=2, L=2, Z=2, top=3, bottom=3)
    outcomes = pd.DataFrame({"top": X.pop("top"), "bottom": 1 + X.pop("bottom")})
    design, (model, moves) = survey_design(len(X)) if surveyed else {}, exact_model(kind)
    model.fit(X, outcomes["top"] > 1, **design)
    table = model.effects_on(outcomes, {"rate": ("top", "bottom")})
    assert_matches(table.loc["rate"], cq.ratio_of_outcomes(X, *outcomes.T.values, *moves, **design))


@pytest.mark.parametrize("method", ["tmle", "onestep"])
@pytest.mark.parametrize("kind", ["levels", "odds"])
@pytest.mark.parametrize("n_causes", [1, 2])
def test_the_restricted_mean_is_exact(kind, n_causes, method):
    X, time, event = ce.with_censoring(12_000, 0, n_causes)
    design, (model, moves) = survey_design(len(X)), exact_model(kind, horizon=4, method=method)
    y = pd.DataFrame({"time": time, "event": event})
    table = model.fit(X, y, **design).restricted_mean()
    assert_matches(table, cq.restricted_mean(X, time, event, 4, *moves, **design))
    assert (
        ("any_event" in table.details) == ("competing event" in table.to_html()) == (n_causes > 1)
    )
    if n_causes > 1:
        expected = cq.restricted_mean(X, time, 1 * (event > 0), 4, *moves, **design)
        assert_matches(table.details["any_event"], expected)


@pytest.mark.parametrize("censored", [False, True])
@pytest.mark.parametrize("over_time", [False, True])
def test_the_restricted_mean_on_the_chain_and_with_no_censoring(over_time, censored):
    X, time, event = ce.with_censoring(12_000, 1, 2)
    event = event if censored else event.replace(0, 2)
    y = pd.DataFrame({"time": time, "event": event})
    model, moves = exact_model("levels", horizon=4, accepted_findings=["event_codes"])
    if over_time:
        roles = {"exposure": ["A"], "mediators": ["Z"], "intermediate": ["L"], "times": [0]}
        X, model = (
            X.assign(L=0 * X["L"]),
            LongitudinalMediation(
                FixedExposure(1),
                FixedExposure(0),
                **EXACT | roles | {"intermediate": None},
                horizon=4,
            ),
        )
    table = model.fit(X, y).restricted_mean()
    assert_matches(table, cq.restricted_mean(X, time, event, 4, *moves))


def test_the_restricted_mean_over_visits_is_the_area_above_the_risks():
    X, y = cp.as_survival(cp.visits(8000, 1, survival=True))
    y["time"] = y["time"].mask((y["time"] == 2) & (y["event"] == 0), 3)
    roles = {"exposure": ["A1", "A2"], "mediators": ["Z1", "Z2"], "confounders": [[], "C2"]}
    model = LongitudinalMediation(IPSI(2), **SATURATED | roles, times=[0, 1], horizon=2.5)
    risks = model.fit(X, y).effects_by_horizon([1, 2]).result().effects_["estimate"]
    expected = -risks.loc[1] - 0.5 * risks.loc[2]
    np.testing.assert_allclose(model.restricted_mean()["estimate"], expected, atol=1e-6)


@pytest.mark.parametrize("wrong", ["outcome", "censoring"])
def test_either_hazard_may_be_wrong(wrong):
    X, time, event = ce.with_censoring(12_000, 2)
    model, moves = exact_model("levels", horizon=4, **{f"{wrong}_learner": DummyClassifier()})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StudyWarning)
        table = model.fit(X, pd.DataFrame({"time": time, "event": event})).restricted_mean()
    expected = cq.restricted_mean(X, time, event, 4, *moves)
    np.testing.assert_allclose(table["estimate"], expected["estimate"], atol=1e-5)


# Each equals a fit of its own.


@pytest.mark.parametrize("kind", ["levels", "shift", "both"])
def test_outcomes_and_thresholds_equal_fits_of_their_own(kind):
    X, y, outcomes = shop()
    groups, rng = np.arange(len(X)) // 5, np.random.default_rng(0)
    design = {"groups": groups, "sample_weight": rng.uniform(0.5, 2, len(X)) * (X.index != 3)}
    y, outcomes = y.mask(X.index % 9 == 0), outcomes[["gain", "left"]].astype(float)
    outcomes["left"] = outcomes["left"].mask(rng.random(len(X)) < 0.1)
    model = shop_model(kind, missing="adjust", cv=halves(len(X), groups)).fit(X, y, **design)
    table = model.effects_on(outcomes)
    for name in outcomes:
        assert_same(table.loc[name], clone(model).fit(X, outcomes[name], **design).effects_)
    alone = clone(model).fit(X, (1.0 * (y >= 0.5)).mask(y.isna()), **design)
    assert_same(model.effects_by_threshold([0.5, 1]).loc[0.5], alone.effects_)


@pytest.mark.parametrize("kind", ["levels", "both"])
def test_with_the_defaults_and_repeats(kind):
    X, y, outcomes = shop()
    model = shop_model(kind, **AUTO, n_repeats=2, cv=5).fit(X, y)
    table = model.effects_on(outcomes[["gain"]].assign(spend=y))
    assert_same(table.loc["gain"], clone(model).fit(X, outcomes["gain"]).effects_)
    assert_same(table.loc["spend"], model.effects_)


@pytest.mark.parametrize("kind", ["levels", "both"])
def test_a_plain_outcome_of_a_fit_with_a_horizon(kind):
    X, y, outcomes = shop()
    times = pd.DataFrame({"time": np.exp(y), "event": X.index % 3 > 0})
    model = shop_model(kind, **OWN, cv=halves(len(X)), outcome_learner=LogisticRegression())
    table = clone(model).set_params(horizon=2).fit(X, times).effects_on(outcomes[["gain"]])
    alone = model.set_params(outcome_learner=None).fit(X, outcomes["gain"])
    assert_same(table.loc["gain"], alone.effects_)


def course(n=600, gaps=False):
    rng, X = np.random.default_rng(0), pd.DataFrame({"c1": np.random.default_rng(1).normal(size=n)})
    for k in 1, 2, 3:
        X[f"a{k}"] = rng.binomial(1, expit(0.4 * X[f"c{k}"]))
        X[f"z{k}"] = np.where(rng.random(n) < 0.3 + 0.3 * X[f"a{k}"], "high", "low")
        X[f"c{k + 1}"] = 0.5 * (X[f"c{k}"] + X[f"a{k}"] + (X[f"z{k}"] == "high")) + rng.normal(
            size=n
        )
    if gaps:
        X.loc[rng.random(n) < 0.1, ["z1"]] = None
        X.loc[rng.random(n) < 0.1, ["a2", "z2"]] = None
        X.loc[rng.random(n) < 0.1, ["c3", "a3", "z3", "c4"]] = None
        X.loc[rng.random(n) < 0.1, ["z2", "c3", "a3", "z3", "c4"]] = None
    return X, X[["c2", "c3", "c4"]]


def course_model(count, intervention=None, **parameters):
    roles = {"exposure": "a", "mediators": "z", "confounders": "c"}
    roles = {role: [f"{x}{k + 1}" for k in range(count)] for role, x in roles.items()}
    # The presets shuffle the rows by all their columns, and so by those of later visits too.
    settings = LINEAR | OWN | {"covariates": [], "cv": halves(600)} | parameters
    return LongitudinalMediation(intervention or IPSI(2), **roles, **settings)


@pytest.mark.parametrize("missing", ["raise", "adjust", "continue"])
def test_a_visit_equals_a_fit_of_the_visits_until_then(missing):
    X, outcomes = course(gaps=missing != "raise")
    table = course_model(3, missing=missing).fit(X, X["c4"]).effects_by_visit(outcomes)
    assert table.index.names == ["visit", "effect"]
    for visit, name in enumerate(outcomes, 1):
        assert_same(table.loc[visit], course_model(visit, missing=missing).fit(X, X[name]).effects_)
    assert (table["band_upper"] > table["ci_upper"]).all()


def test_visits_before_any_change_and_with_no_outcome():
    X, outcomes = course()
    model = course_model(3, [None, IPSI(2), IPSI(2)]).fit(X, X["c4"])
    table = model.effects_by_visit(outcomes.assign(c3=np.nan))
    assert table.index.unique("visit").tolist() == [1, 3]
    assert (table.loc[1, ["estimate", "band_upper"]] == 0).all(axis=None)
    with pytest.raises(ValueError, match="after visit 1: It is identical to the confounder 'c1'"):
        model.effects_by_visit(X[["c1", "c2", "c3"]])
    with pytest.raises(ValueError, match="2 columns, and the fit has 3 visits"):
        model.effects_by_visit(X[["c2", "c3"]])


def test_only_what_depends_on_the_outcome_is_fitted():
    X, y, outcomes = shop()
    for kind in "levels", "shift", "both":
        model = shop_model(kind, exposure_learner=RECORDING["classifier"]).fit(X, y)
        Recording.reset()
        model.effects_on(outcomes[["gain"]])
        assert not Recording.fits


def test_each_outcome_screens_the_covariates_for_itself():
    """The last covariate matters to the second outcome alone, and explains most of it."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(500, 60))).add_prefix("w")
    X["arm"], X["use"] = rng.integers(2, size=500), rng.normal(size=500)
    y, other = X["use"] + rng.normal(size=500), 10 * X["w59"] + rng.normal(size=500)
    model = shop_model(**AUTO, intermediate=None, bias_correction=False).fit(X, y)
    assert model.effects_on(other.rename("other"))["std_error"].max() < 0.15


def test_a_frozen_model_of_y_is_not_used_for_another_outcome():
    X, y, outcomes = shop()
    frozen = FrozenEstimator(LinearRegression().fit(X[["use", "arm", "age"]], y))
    tables = [
        shop_model(outcome_learner=learner).fit(X, y).effects_on(outcomes[["views"]])
        for learner in (frozen, None)
    ]
    np.testing.assert_allclose(*tables, rtol=1e-6)


@pytest.mark.parametrize("chain", [False, True])
def test_gaps_may_still_depend_on_the_fits_outcome(chain):
    """The thresholds' effects add up to the fit's only if they make its assumption on the gaps."""
    X = ce.draw(20_000, 0, W=2, A=2, L=2, Z=2, Y=3, chance=4, B=2)
    y, X["Z"] = X["Y"], X["Z"].where(X["chance"] <= X["Y"])
    model = exact_model("chain" if chain else "odds", missing="adjust", method="onestep")[0]
    by_effect = model.fit(X, y).effects_by_threshold()["estimate"].groupby("effect").sum()
    np.testing.assert_allclose(by_effect, model.effects_["estimate"], atol=1e-6)


def test_gaps_that_depend_on_an_event_after_an_earlier_horizon():
    X = ce.draw(20_000, 0, W=2, A=2, L=2, Z=2, time=3, chance=3)
    y = pd.DataFrame({"time": 1 + X["time"], "event": True})
    X["Z"] = X["Z"].where((y["time"] <= 2) | (X["chance"] == 0))
    model = exact_model("levels", missing="adjust", horizon=2)[0].fit(X, y)
    early = model.effects_on((y["time"] == 1).rename("early"))
    assert_same(model.effects_by_horizon([1]).result().effects_, early[COLUMNS])
    alone = clone(model).set_params(horizon=1).fit(X, y).effects_
    assert not np.allclose(alone["estimate"], early["estimate"], atol=1e-3)


# Joint inference.


def test_adjusted_p_values_use_the_correlation():
    p_values, values = np.array([0.01, 0.02, 0.03, 1]), np.ones(4)
    alike = JointEstimate(None, values, np.array([[1.0], [1], [1], [0]]), np.inf)
    np.testing.assert_allclose(jointly_adjusted(p_values, alike, 0), p_values, atol=0.003)
    apart, sidak = (
        JointEstimate(None, values, np.eye(4), np.inf),
        1 - (1 - p_values) ** [4, 3, 2, 1],
    )
    np.testing.assert_allclose(jointly_adjusted(p_values, apart, 0), sidak, atol=0.004)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 12))
def test_adjusted_p_values_lie_between_the_plain_ones_and_holms(seed, count):
    rng = np.random.default_rng(seed)
    joint = JointEstimate(None, rng.normal(0, 4, count), rng.normal(size=(count, 3)), np.inf)
    p_values = 2 * stats.norm.sf(np.abs(joint.values / joint.errors))
    adjusted = jointly_adjusted(p_values, joint, seed)
    assert ((p_values <= adjusted) & (adjusted <= holm(p_values))).all()
    assert (np.diff(adjusted[np.argsort(p_values)]) >= 0).all()


def test_ratios_are_those_of_each_outcome(asked):
    model, outcomes, table = asked
    with pytest.warns(UserWarning, match="'views', 'gain', 'clicks' are NaN"):
        odds = table.result().effects_table("odds_ratio")
    assert odds["estimate"].notna().groupby("outcome", sort=False).all().tolist() == [0, 0, 0, 1, 1]
    alone = clone(model).fit(shop()[0], outcomes["clicks"]).effects_table("ratio")
    ratios = model.effects_on(outcomes[["views", "clicks"]]).result().effects_table("ratio")
    np.testing.assert_allclose(ratios.loc["clicks", list(alone)], alone)


# Ordered outcomes.


def test_an_ordered_y_is_its_ranks():
    X, y, _ = shop()
    ranks = np.digitize(y, [0, 1]) + (y > 0)  # Nobody is "mild", which still counts as a step.
    grade = pd.Series(pd.Categorical.from_codes(ranks, dtype=GRADES), name="grade")
    model = shop_model().fit(X, grade)
    assert model.effects_.equals(shop_model().fit(X, ranks).effects_)
    assert "taken as the ranks 0 to 3" in words(model.summary())
    assert model.score(X, grade) == shop_model().fit(X, ranks).score(X, ranks)
    table = model.effects_by_threshold()
    assert table.index.unique("threshold").tolist() == ["moderate", "severe"]
    assert_same(model.effects_by_threshold("severe"), table.loc["severe", COLUMNS])
    with pytest.raises(ValueError, match="in fit it had the levels 'none', 'mild'"):
        model.score(X, grade.cat.remove_unused_categories())
    with pytest.raises(ValueError, match="'none', which every value of 'grade' reaches"):
        model.effects_by_threshold(["none"])
    numbers = pd.Categorical(10 * ranks, ordered=True)
    assert_same(shop_model().fit(X, numbers).effects_, shop_model().fit(X, 10 * ranks).effects_)


def test_numbers_that_are_declared_in_another_order():
    X, y, _ = shop()
    with pytest.warns(StudyWarning, match="another order than that of the numbers"):
        shop_model().fit(X, pd.cut(y, [-9, 0, 1, 9], labels=[3, 2, 1]))


# Refusals and findings.


def test_the_manuals_recipe_for_the_dead_raises_no_warning():
    X = course()[0].assign(alive=lambda X: X.index % 5 > 0)
    X["z2"] = X["a2"] + np.random.default_rng(2).normal(size=len(X))
    X.loc[~X["alive"], ["c2", "a2", "z2", "c3"]] = 5, 0, 0, 5
    model = course_model(2).set_params(confounders=["c1", ["c2", "alive"]], cv=2, **AUTO)
    assert "giveaway" not in str(model.fit(X, X["c3"]).summary().warnings)


@pytest.mark.parametrize(
    ("spoil", "ratios", "message"),
    [
        (lambda X, Y: Y[:-1], None, "499 rows, and the fit's X had 500"),
        (lambda X, Y: Y[::-1], None, "another index"),
        (lambda X, Y: Y.set_axis(Y.index + 1), None, "another index"),
        (lambda X, Y: Y[["views", "views"]], None, "'views' is used twice"),
        (lambda X, Y: Y, {"views": ("clicks", "views")}, "'views' is used twice"),
        (lambda X, Y: Y, {"rate": ("clicks", "visits")}, "must be two columns"),
        (lambda X, Y: Y - Y.mean(), {"rate": ("clicks", "gain")}, "'gain'.*could be zero"),
        (lambda X, Y: Y.assign(usage=X["use"]), None, "'usage'.*the mediator 'use', a column of X"),
        (lambda X, Y: X[["age"]], None, "the covariate 'age', a column of X"),
        (lambda X, Y: Y.assign(flat=1), None, "'flat'.*constant"),
        (lambda X, Y: Y.assign(gain=Y["gain"].mask(Y["left"])), None, "'gain'.*missing=.adjust"),
        (lambda X, Y: np.ones((500, 501)), None, "the limit is 500"),
    ],
)
def test_refusals(asked, spoil, ratios, message):
    with pytest.raises(ValueError, match=message):
        asked[0].effects_on(spoil(shop()[0], asked[1]), ratios)


def test_questions_that_do_not_suit_the_fit(asked):
    model, outcomes, _ = asked
    with pytest.raises(ValueError, match="pass the others to effects_on"):
        clone(model).fit(shop()[0], outcomes)
    with pytest.raises(ValueError, match="Pass those that matter as `thresholds`"):
        model.effects_by_threshold()
    with pytest.raises(ValueError, match="restricted_mean needs a time to an event"):
        model.restricted_mean()
    X, times = course()[0], pd.DataFrame({"time": np.arange(600) / 100 + 0.1, "event": True})
    with pytest.raises(ValueError, match="not missing at random"):
        course_model(1, times=[0], horizon=3).fit(X, times).effects_by_visit(X[["c2"]])


def test_each_outcome_is_audited(asked):
    model, outcomes, sound = asked
    assert not sound.warnings
    X, rare = shop()[0], outcomes.index < 6
    bad = outcomes.assign(rare=rare, coded=outcomes["gain"].mask(rare, -999), twin=np.exp(X["use"]))
    with pytest.warns(StudyWarning):
        table = model.effects_on(bad, {"rate": ("clicks", "rare")})
    found = {(row.kind, *row.columns[-1:]) for row in table.result().findings.itertuples()}
    assert found >= {("few_events", "rare"), ("missing_code", "coded"), ("giveaway", "twin")}
    assert ("small_denominator", "rare") in found
    assert not any(name in text for text in table.warnings for name in ("'views'", "'left'"))
    assert "-999" not in str(table.result())


def test_an_outcome_that_death_prevents():
    X, y, outcomes = shop()
    times = pd.DataFrame({"time": np.exp(y), "event": True})
    model = shop_model(horizon=0.5, missing="adjust").fit(X, times)
    assert not model.effects_on(outcomes["gain"].mask(X.index % 4 == 0)).warnings
    with pytest.warns(StudyWarning, match="'gain': It is missing in 100% of the rows that had an"):
        model.effects_on(outcomes["gain"].mask(times["time"] < 0.5))


def test_an_outcome_too_thin_for_the_quarters_says_so():
    X, y, outcomes = shop()
    model = shop_model(bias_correction=True, cv=5, accepted_findings=["few_events"]).fit(X, y)
    table = model.effects_on(outcomes[["gain"]].assign(rare=X.index < 3))
    (note,) = table.result().findings.query("kind == 'uncorrected_bias'")["message"]
    assert note.startswith("For the outcome 'rare'")


def test_time_that_is_gained_by_dying_of_something_else():
    X, rng = shop(1500)[0], np.random.default_rng(0)
    first, other = rng.exponential(1, 1500), rng.exponential(np.where(X["arm"], 0.3, 10))
    y = pd.DataFrame({"time": np.minimum(first, other), "event": 1 + (other < first)})
    with pytest.warns(StudyWarning, match="differ in sign"):
        table = (
            shop_model(horizon=0.8, accepted_findings=["event_codes"]).fit(X, y).restricted_mean()
        )
    assert table.loc["total", "ci_lower"] > 0 > table.details["any_event"].loc["total", "ci_upper"]
    assert "lowers the mean time free of any event" in words(table.result())
    assert "Effects on the mean time free of any event" in table.to_markdown()


# Reports, files and pooling.


def test_any_kind_of_table_serves(asked):
    model, outcomes, table = asked
    for other in pl.from_pandas(outcomes[["views"]]), {"views": outcomes["views"].to_numpy()}:
        assert_same(model.effects_on(other), table.loc["views", COLUMNS])


def test_saving_and_reports(asked, tmp_path):
    model, _, table = asked
    for each in table, model.effects_by_threshold([0, 0.5, 1]):
        each.result().save(path := tmp_path / "saved.json")
        result = Result.load(path)
        assert result == each.result() == pickle.loads(pickle.dumps(each)).result()
        pd.testing.assert_frame_equal(pd.DataFrame(result.effects_), pd.DataFrame(each))
        assert len(result.paper_table()) == len(each) == 3 * len(result.overall_effect()) // 2
        assert each.plot().ax_.lines
        assert result.summary().plot().ax_.lines
    assert "click rate (the mean of clicks over that of views)" in words(table.result())
    assert "click rate, indirect" in table.to_latex()


def test_pooling():
    (X, y, outcomes), fits = shop(), []
    for seed in range(3):
        noise = np.random.default_rng(seed).normal(size=len(X))
        fits.append(shop_model().fit(X.assign(use=X["use"].mask(X.index < 80, noise)), y))

    def question(model):
        return model.effects_on(outcomes[["clicks", "views"]], {"rate": ("clicks", "views")})

    table, result = pool(fits, question=question), Result.pool(question(x).result() for x in fits)
    assert_same(result.effects_, table[COLUMNS])
    assert (result.effects_["p_adjusted"] <= table["p_adjusted"] + 1e-12).all()
    assert result.effects_table("ratio")["fraction_missing"].between(0, 1).all()
    with pytest.raises(ValueError, match="ask different questions"):
        Result.pool([question(fits[0]).result(), fits[1].effects_on(outcomes[["views"]]).result()])


def test_a_method_with_no_errors():
    X, y, outcomes = shop()
    model = shop_model(method="plugin")
    for table in model.fit(X, y).effects_on(outcomes), model.effects_by_threshold([0, 1]):
        assert table["estimate"].notna().all()
        assert table.drop(columns="estimate").isna().all(axis=None)
        assert table.plot().ax_.lines
