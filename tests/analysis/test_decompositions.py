"""Paths, held mediators, four parts, every level, and windows."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression

from benchmarks.scenarios.paths import LAWS, truths
from sklearn_medshift import (
    IPSI,
    InterventionalMediation,
    MTPShift,
    PositivityWarning,
    Result,
    StochasticInterventionalMediation,
    pool,
)
from tests.helpers import LINEAR, SATURATED, assert_matches, assert_near, survey_design, words
from tests.reference import cell_frequencies as cf
from tests.reference import cell_paths as cp

pytestmark = pytest.mark.filterwarnings("error::sklearn_medshift.StudyWarning")
EXACT = SATURATED | {"intermediate": "L", "max_weight": None}
X, Y = cf.sample(6000, 0, exposure_levels=3)
RISE = {"sign": "intervened_minus_natural"}
QUESTIONS = {
    "levels": (InterventionalMediation(treated=2, **EXACT), cp.level(2), cp.level(0)),
    "shift": (
        StochasticInterventionalMediation(MTPShift(1), **EXACT, **RISE),
        cf.policy([1, 2, 2]),
        cp.natural,
    ),
    "odds": (
        StochasticInterventionalMediation(IPSI(3, level=2), **EXACT, **RISE, method="onestep"),
        lambda g: g * [1, 1, 3] / (g @ [1, 1, 3])[:, None],
        cp.natural,
    ),
}


def quick(name="lines", n=800, seed=0, **parameters):
    return LAWS[name].model(**LINEAR | {"cv": 2} | parameters), *LAWS[name].sample(n, seed)


@pytest.mark.parametrize("question", QUESTIONS)
def test_exact_answers_in_a_survey(question):
    (model, *moves), design = QUESTIONS[question], survey_design(len(X))
    model = clone(model).fit(X, Y, **design)
    assert_matches(model.effects_by_path(), cp.by_path(X, Y, *moves, **design))
    assert_matches(model.controlled_direct_effect(1), cp.controlled(X, Y, *moves, at=1, **design))
    if question == "levels":
        assert_matches(model.four_way({"Z": 1}), cp.four_way(X, Y, 2, 0, at=1, **design))


def test_every_level_is_a_fit_of_its_own():
    labelled = X.assign(A=X["A"].map({0: "none", 1: "low", 2: "high"}))
    table = (
        InterventionalMediation(treated="low", control="none", **EXACT)
        .fit(labelled, Y)
        .effects_by_level()
    )
    for label, level in ("low", 1), ("high", 2):
        assert_matches(table.loc[label], cf.effects(X, Y, cf.static(level, 0)))
    assert table["p_adjusted"].min() == pytest.approx(min(6 * table["p_value"].min(), 1))
    assert table.plot().ax_.get_yticklabels()[0].get_text() == "high, direct"
    assert len(table.result().effects_) == 6
    assert "high, direct" in table.to_markdown()


def test_the_default_sign_turns_every_row_round():
    model = clone(QUESTIONS["odds"][0])
    ours, theirs = (
        model.set_params(sign=x).fit(X, Y).effects_by_path()
        for x in ("natural_minus_intervened", RISE["sign"])
    )
    np.testing.assert_allclose(ours["estimate"], -theirs["estimate"], atol=1e-12)


def test_on_lines_paths_are_products_of_coefficients():
    model, X, y = quick(n=20_000)
    paths = model.fit(X, y).effects_by_path()
    products = [0.4, 0.6 * 0.5, 0.6 * 0.4 * 0.7, 0.5 * 0.7]
    assert_near(paths, [*products, 0, sum(products)])
    assert paths["estimate"][:5].sum() == pytest.approx(paths["estimate"]["overall"])
    assert_matches(paths[-1:], model.overall_effect()[:1])
    parts = model.four_way(0.5)
    assert_near(parts, [0.7, 0, 0, 0.518, 1.218])
    assert_matches(parts.details["decompositions"][:2], model.effects_[:2])
    assert f"within {parts.details['window']['Z1']:g} of Z1" in words(parts.to_markdown())
    assert parts.details["interaction_p_value"] > 0.001


@pytest.mark.parametrize("left_out", ["intermediate", "mediators"])
def test_a_path_through_nothing_is_exactly_zero(left_out):
    model, X, y = quick("no_paths", covariates=["W1", "W2"], **{left_out: []})
    paths = model.fit(X, y).effects_by_path().plot()
    assert (paths.loc[[left_out, "intermediate_and_mediators", "remainder"], "estimate"] == 0).all()


def test_gaps_that_depend_on_the_outcome():
    model, X, y = quick(n=8000, missing="adjust", n_repeats=2)
    gaps = np.random.default_rng(0).random(len(X)) < expit(y - 2)
    model.fit(X.assign(Z1=X["Z1"].mask(gaps)), y)
    assert_near(model.effects_by_path(), truths("lines")["paths"])
    assert_near(model.four_way(0.5), truths("lines")["four_way"])


def test_censored_and_missing_outcomes():
    rng, model = (
        np.random.default_rng(0),
        clone(QUESTIONS["levels"][0]).set_params(missing="adjust"),
    )
    seen = rng.random(len(X)) < 0.5 + 0.3 * X["Z"]
    missing = clone(model).fit(X, Y.where(seen)).effects_by_path()
    times = pd.DataFrame({"time": np.where(seen, 2 - Y, 0.5), "event": Y * seen})
    assert_matches(model.set_params(horizon=1.5).fit(X, times).effects_by_path(), missing)
    assert_near(missing, cp.by_path(X, Y, cp.level(2), cp.level(0))["estimate"])


def test_tables_are_saved_pooled_and_copied(tmp_path):
    fits = [model.fit(X, y) for model, X, y in (quick(seed=seed) for seed in (0, 1))]
    for ask in (lambda x: x.effects_by_path()), (lambda x: x.four_way(0.5, window=0.4)):
        tables = [ask(each) for each in fits]
        tables[0].result().save(tmp_path / "saved.json")
        saved = Result.load(tmp_path / "saved.json")
        np.testing.assert_allclose(saved.effects_, tables[0], atol=1e-12)
        assert "no hidden confounding" in words(saved.summary().plot())
        pooled = Result.pool([saved, tables[1].result()]).effects_
        np.testing.assert_allclose(pooled, pool(fits, question=ask), rtol=1e-6)
        for other in copy.copy(tables[0]), pickle.loads(pickle.dumps(tables[0])):
            assert other.to_html() == tables[0].to_html()
    with pytest.raises(ValueError, match="question"):
        Result.pool([saved, fits[1].result()])
    with pytest.raises(ValueError, match="no proportion mediated"):
        saved.proportion_mediated()
    held = fits[0].controlled_direct_effect(0).result()
    assert_matches(held.overall_effect()[:1], fits[0].overall_effect()[:1])


def test_the_graph_shows_names_as_text():
    model, X, y = quick(mediators=["$a_$"])
    paths = model.fit(X.rename(columns={"Z1": "$a_$"}), y).effects_by_path().plot()
    paths.figure_.canvas.draw()
    texts = [each.get_text() for each in paths.ax_.texts]
    assert "$a_$" in texts
    assert any(f"{paths['estimate']['mediators']:+.2f}" in each for each in texts)


def test_values_that_few_rows_have_and_questions_with_no_meaning():
    model, X, y = quick()
    model.set_params(accepted_findings=["overlap", "few_events", "one_row", "unsolved"]).fit(X, y)
    with pytest.warns(PositivityWarning, match="Only .* rows have .*'Z1' at or near"):
        model.controlled_direct_effect(2.5)
    for at, message in (50, "No row is near"), ("x", "finite number"), ({"L1": 0}, "mediators are"):
        with pytest.raises(ValueError, match=message):
            model.controlled_direct_effect(at)
    nudged = clone(QUESTIONS["odds"][0]).fit(*cf.sample(6000, 0, exposure_levels=3))
    for ask in nudged.effects_by_level, lambda: nudged.four_way(0):
        with pytest.raises(ValueError, match="Fit InterventionalMediation"):
            ask()
    with pytest.raises(ValueError, match="No row is at"):
        nudged.controlled_direct_effect(0.5)


def test_windows():
    model, X, y = quick("windows", 4000, method="onestep", stabilize=False)
    assert_near(model.fit(X, y).effects_, truths("windows")["effects"])
    assert_near(model.effects_by_path(), truths("windows")["paths"])
    assert "A = 1 ± 0.3 (treated) against A = -0.5 ± 0.3" in words(model.summary())
    model.diagnostics().plot_overlap()
    assert_near(
        model.without_data().evaluate(*LAWS["windows"].sample(3000, 1)),
        truths("windows")["effects"],
    )
    bounds = model.sensitivity(cf_y=0).bounds
    np.testing.assert_allclose(bounds["ci_lower"], model.effects_["ci_lower"])


def test_narrow_windows_around_levels_are_those_levels():
    blurred = X.assign(A=X["A"] + np.random.default_rng(0).uniform(-1e-3, 1e-3, len(X)))
    model = InterventionalMediation(treated=2, window=0.1, **EXACT | LINEAR | {"cv": 2})
    assert_near(model.fit(blurred, Y).effects_, cf.effects(X, Y, cf.static(2, 0))["estimate"], 1.5)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"window": 1}, "overlap"),
        ({"window": 0}, "positive half-width"),
        ({"treated": 40}, "No row has 'A' in the window of treated"),
        ({"treated": "high"}, "must be a number"),
    ],
)
def test_bad_windows(parameters, message):
    model, X, y = quick("windows")
    with pytest.raises(ValueError, match=message):
        model.set_params(**parameters).fit(X, y)


def test_a_thin_window_is_named():
    model, X, y = quick("windows", accepted_findings=["overlap", "no_support", "one_row"])
    with pytest.warns(PositivityWarning, match="rows have 'A' at or near .* 'treated'"):
        model.set_params(treated=2.7).fit(X, y)


def test_windows_on_a_few_whole_numbers():
    model = InterventionalMediation(treated=2, window=0.4, **EXACT)
    assert_matches(model.fit(X, Y).effects_, cf.effects(X, Y, cf.static(2, 0)))
    with pytest.raises(ValueError, match="overlap"):
        model.set_params(window=1).fit(X, Y)


def test_a_frozen_model_must_know_its_columns_by_name():
    model, X, y = quick()
    expected = model.fit(X, y).effects_by_path()["estimate"]
    model.set_params(outcome_learner=FrozenEstimator(LinearRegression().fit(X, y)))
    assert_near(model.fit(X, y).effects_by_path()[:4], expected[:4], 0.5)
    columns = X[["L1", "A", "W1", "W2", "W3", "Z1"]].to_numpy()
    model.set_params(outcome_learner=FrozenEstimator(LinearRegression().fit(columns, y)))
    with pytest.raises(ValueError, match="only by position"):
        model.fit(X, y).effects_by_path()


def test_a_frozen_law_given_the_mediators_must_know_its_columns_by_name():
    by_position = clone(EXACT["classifier"]).fit(X[["W", "Z"]].assign(a=0, b=0).to_numpy(), X["L"])
    frozen = {"intermediate_given_mediators_learner": FrozenEstimator(by_position)}
    kinds = ["overlap", "poor_learner", "unbalanced", "large_correction"]
    model = InterventionalMediation(treated=2, **EXACT, **frozen, accepted_findings=kinds).fit(X, Y)
    with pytest.raises(ValueError, match="intermediate_given_mediators_learner its columns"):
        model.effects_by_path()
