"""The overall effect, by the step at which it enters some ordered mediators."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.base import clone
from sklearn.dummy import DummyClassifier, DummyRegressor

from sklearn_medshift import InterventionalMediation, Result, pool
from tests.analysis.test_outcomes import exact_model, shop, shop_model
from tests.audit.test_every_question import model_of, sound
from tests.helpers import LINEAR, assert_matches, assert_near, survey_design
from tests.reference import cell_questions as cq

X, Y = cq.three_mediators(6000, 0)
STEPS = ["Z1", "Z2", "Z3"]
LEVELS = exact_model("levels")[1]
ROLES = {"mediators": STEPS, "intermediate": None}
pytestmark = pytest.mark.filterwarnings("error::sklearn_medshift.StudyWarning")


def assert_adds_up(table):
    assert table["estimate"].iloc[:-1].sum() == pytest.approx(table.loc["overall", "estimate"])


@pytest.mark.parametrize("kind", ["levels", "odds"])
@pytest.mark.parametrize("design", [{}, survey_design(len(X))], ids=["plain", "survey"])
def test_exact(kind, design):
    model, moves = exact_model(kind, **ROLES)
    table = model.fit(X, Y, **design).effects_in_order()
    assert table.index.tolist() == [*STEPS, "direct", "overall"]
    assert_matches(table, cq.in_order(X, Y, *moves, **design))


@pytest.mark.parametrize("kind", ["levels", "odds"])
def test_blocks_intermediate_confounders_and_unlisted_mediators(kind):
    model, moves = exact_model(kind, mediators=["Z3", "Z2"], intermediate="Z1")
    table = model.fit(X, Y).effects_in_order({"second": "Z2", 3: ["Z3"]})
    assert table.index.tolist() == ["intermediate", "second", 3, "direct", "overall"]
    assert_matches(table, cq.in_order(X, Y, *moves))
    assert_matches(
        model.effects_in_order({"z": "Z2"}), cq.in_order(X.drop(columns="Z3"), Y, *moves)
    )
    joined = X.assign(Z2=2 * X["Z2"] + X["Z3"]).drop(columns="Z3")
    assert_matches(model.effects_in_order({"z": ["Z2", "Z3"]}), cq.in_order(joined, Y, *moves))


@pytest.mark.parametrize(
    "wrong",
    [
        {"classifier": DummyClassifier(), "outcome_learner": exact_model("odds")[0].regressor},
        {"regressor": DummyRegressor(), "outcome_learner": DummyRegressor()},
    ],
    ids=["weights", "regressions"],
)
@pytest.mark.filterwarnings("ignore::sklearn_medshift.StudyWarning")
def test_either_half_may_be_wrong(wrong):
    model, moves = exact_model("levels", **ROLES, **wrong, method="onestep")
    expected = cq.in_order(X, Y, *moves)["estimate"]
    np.testing.assert_allclose(model.fit(X, Y).effects_in_order()["estimate"], expected, atol=1e-6)


def test_a_funnel_is_credited_to_its_first_step_in_silence():
    rng, n = np.random.default_rng(0), 3000
    X = pd.DataFrame({"age": rng.normal(size=n), "banner": rng.integers(2, size=n)})
    X["viewed"] = rng.binomial(1, 0.4 + 0.3 * X["banner"])
    X["added"] = X["viewed"] * rng.binomial(1, 0.5, n)
    X["paid"] = X["added"] * rng.binomial(1, expit(X["age"]))
    roles = {"exposure": "banner", "mediators": ["viewed", "added", "paid"]}
    model = InterventionalMediation(**roles, n_repeats=1, random_state=0)
    table = model.fit(X, X["paid"] * rng.gamma(4, 1, n)).effects_in_order().plot()
    assert_near(table, [0.3, 0, 0, 0, 0.3])
    assert "must come in this order" in table.to_markdown()
    bars = [(bar.get_x(), bar.get_width()) for bar in table.ax_.patches]
    np.testing.assert_allclose(sum(bars[-2]), sum(bars[-1]))


@pytest.mark.filterwarnings("ignore::sklearn_medshift.StudyWarning")
@pytest.mark.parametrize("kind", ["levels", "shift", "both"])
def test_gaps_clusters_repeats_saving_and_pooling(kind, tmp_path):
    X, y, outcomes = shop()
    X["gain"], y = outcomes["gain"].mask(X.index % 9 == 0), y.mask(X.index % 7 == 0)
    model = shop_model(kind, mediators=["use", "gain"], missing="adjust", n_repeats=2)
    models = [clone(model).fit(X, y + k * X["age"] / 99, groups=X.index // 4) for k in (0, 1)]
    table = models[0].effects_in_order()
    assert_adds_up(table)
    assert_near(table[-1:], models[0].overall_effect()["estimate"][:1], errors=0.5)
    table.result().save(path := tmp_path / "steps.json")
    np.testing.assert_allclose(Result.load(path).effects_table(), table)
    assert_adds_up(pool(models, question=lambda model: model.effects_in_order()))
    backwards = models[1].effects_in_order({"use": "gain", "gain": "use"})
    with pytest.raises(ValueError, match="differ in steps"):
        Result.pool([path, backwards.result()])


@pytest.mark.parametrize("stochastic", [False, True])
def test_censored_times(stochastic):
    X, y, _ = sound(0, censored=True)
    model = model_of(stochastic, True).fit(X, y)
    assert_adds_up(table := model.effects_in_order())
    assert_near(table[-1:], model.overall_effect()["estimate"][:1], errors=0.5)


def test_among_the_treated():
    model = exact_model("levels", **ROLES, population="treated")[0].fit(X, Y)
    by_w = [cq.in_order(X[X["W"] == w].assign(W=0), Y[X["W"] == w], *LEVELS) for w in (0, 1)]
    share = X.loc[X["A"] == 1, "W"].mean()
    expected = (1 - share) * by_w[0]["estimate"] + share * by_w[1]["estimate"]
    np.testing.assert_allclose(model.effects_in_order()["estimate"], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ({"direct": "Z1"}, "name of another row"),
        ({"a": "Z1", "b": ["Z1"]}, "'Z1' twice"),
        ({"a": "W"}, "must list mediators"),
    ],
)
def test_bad_blocks(blocks, message):
    model = InterventionalMediation(exposure="A", **ROLES, **LINEAR).fit(X[:600], Y[:600])
    with pytest.raises(ValueError, match=message):
        model.effects_in_order(blocks)
