"""Several exposures that are changed together."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from benchmarks.scenarios.joint import LAWS, truth
from sklearn_medshift import (
    IPSI,
    EffectCurve,
    ExponentialTilt,
    FixedExposure,
    InterventionalMediation,
    JointIntervention,
    LongitudinalMediation,
    ModifiedTreatmentPolicy,
    MTPShift,
    PositivityWarning,
    Result,
    StochasticInterventionalMediation,
)
from tests.helpers import (
    LINEAR,
    SATURATED,
    assert_matches,
    assert_near,
    assert_same_effects,
    survey_design,
    words,
)
from tests.over_time.studies import findings
from tests.reference import cell_extensions as ce
from tests.reference import cell_frequencies as cf
from tests.reference import cell_paths as cp

pytestmark = pytest.mark.filterwarnings("error::sklearn_medshift.StudyWarning")
CODED, Y = cf.sample(12_000, 0, exposure_levels=6)
X = CODED.assign(A1=CODED["A"] // 3, A2=CODED["A"] % 3).drop(columns="A")
EXACT = SATURATED | {"exposure": ["A1", "A2"], "intermediate": "L", "max_weight": None}


def both(a, W, delta):
    return a.assign(A1=1, A2=np.minimum(a["A2"] + a["A1"], 2))


QUESTIONS = {
    "tilts": (
        [("A1", IPSI(2)), ("A2", ExponentialTilt(-0.5))],
        cp.joint((2, 3), (np.log(2), -0.5)),
    ),
    "mixed": (
        [("A2", MTPShift(1)), ("A1", IPSI(3))],
        cp.joint((2, 3), (np.log(3), 0), (None, [1, 2, 2])),
    ),
    "one left alone": ([("A1", FixedExposure(1))], cp.joint((2, 3), policies=([1, 1], None))),
    "one rule": (both, cf.policy([3, 4, 5, 4, 5, 5])),
}


def quick(name="two_doses", n=800, seed=0, **parameters):
    return LAWS[name].model(**LINEAR | {"cv": 2} | parameters), *LAWS[name].sample(n, seed)


@pytest.mark.parametrize("question", QUESTIONS)
def test_exact_answers(question):
    (given, move), design = QUESTIONS[question], survey_design(len(X))
    change = ModifiedTreatmentPolicy(given) if callable(given) else JointIntervention(given)
    model = StochasticInterventionalMediation(change, **EXACT).fit(X, Y, **design)
    assert_matches(model.effects_, ce.effects(CODED, Y, cf.stochastic(move), **design))
    assert_matches(model.overall_effect(), ce.overall(CODED, Y, cf.stochastic(move), **design))
    assert "A1" in model.summary().answer


def test_two_combinations_of_levels():
    model = InterventionalMediation(treated=(1, 2), control=(0, 1), **EXACT).fit(X, Y)
    assert_matches(model.effects_, cf.effects(CODED, Y, cf.static(5, 1)))
    assert model.summary().answer.startswith("Setting (A1, A2) to (1, 2), and not to (0, 1),")
    assert_matches(model.effects_by_path(), cp.by_path(CODED, Y, cp.level(5), cp.level(1)))
    assert_matches(model.four_way(0), cp.four_way(CODED, Y, 5, 1))


def test_a_list_of_one_column_gives_the_released_numbers():
    one = LINEAR | {"exposure": "A1", "mediators": "Z", "cv": 2}
    plain = StochasticInterventionalMediation(IPSI(2), **one).fit(X[:900], Y[:900])
    joint = JointIntervention([("A1", IPSI(2))])
    listed = clone(plain).set_params(intervention=joint, exposure=["A1"]).fit(X[:900], Y[:900])
    assert_same_effects(plain, listed, 0)
    assert listed.effect_curve({"A1": [3]}).to_frame().equals(plain.effect_curve([3]).to_frame())
    levels = InterventionalMediation(**one).fit(X[:900], Y[:900])
    assert_same_effects(
        levels, clone(levels).set_params(treated=(1,), control=(0,)).fit(X[:900], Y[:900]), 0
    )


@pytest.mark.parametrize("name", LAWS)
def test_known_truths_in_either_order(name):
    model, X, y = quick(name, 1500, classifier="auto", regressor="auto")
    assert_near(model.fit(X, y).effects_, truth(name)[:3])
    turned = clone(model).set_params(exposure=model.exposure[::-1]).fit(X, y)
    assert_near(turned.effects_, model.effects_["estimate"], 1)


def test_parameters_behave_as_a_pipelines_do():
    joint = JointIntervention([("num__a", MTPShift(1)), (3, IPSI(2))])
    copy = clone(joint).set_params(num__a__delta=5, **{"3": IPSI(7), "3__level": 1})
    assert joint.get_params()["num__a__delta"] == 1
    assert (copy.get_params()["num__a__delta"], copy.get_params()["3__delta"]) == (5, 7)
    assert copy.interventions[1][1].level == 1
    assert list(joint.get_params(deep=False)) == ["interventions"]
    with pytest.raises(ValueError, match="Invalid parameter 'b__delta'"):
        joint.set_params(b__delta=1)


def test_a_search_and_a_surface_agree(tmp_path):
    model, X, y = quick()
    deltas = {"A1": [-0.3, 0.3], "A2": [0, 0.2]}
    grid = {f"intervention__{name}__delta": each for name, each in deltas.items()}
    search = GridSearchCV(model, grid, cv=2).fit(X, y)
    surface = model.fit(X, y).effect_curve(deltas)
    best = surface.best("outcome", greater_is_better=True)
    assert best["delta_A1"] == search.best_params_["intervention__A1__delta"] == 0.3
    table = surface.plot(best=best).to_frame().set_index(["delta_A1", "delta_A2", "effect"])
    found = table.loc[tuple(search.best_params_.values())]
    assert_matches(found, search.best_estimator_.effects_)
    assert (table["band_upper"] > table["ci_upper"]).all()
    surface.save(tmp_path / "surface.json")
    assert EffectCurve.load(tmp_path / "surface.json").to_frame().equals(surface.to_frame())
    assert "from (-0.3, 0) to (0.3, 0.2)" in surface.test_no_effect().null_hypothesis
    assert model.effect_curve({"A2": [0.1]}).plot().deltas.tolist() == [0.1]
    for deltas, message in ([1], "must be a dict"), ({"Z": [1]}, "no intervention of its own"):
        with pytest.raises((TypeError, ValueError), match=message):
            model.effect_curve(deltas)


def test_a_map_marks_where_support_ends():
    model, X, y = quick()
    with pytest.warns(PositivityWarning, match=r"At delta=\(4, 0\)"):
        surface = model.fit(X, y).effect_curve({"A1": [0, 4], "A2": [0]})
    assert surface.support["low_support"].tolist() == [False, True]
    assert surface.plot().ax_.images[0].get_array().mask.tolist() == [[False, True]]


def test_everything_else_works(tmp_path):
    model, X, y = quick("drug_and_dose", 1500, missing="adjust", horizon=1.0, n_repeats=2)
    rng = np.random.default_rng(0)
    time, leaves = rng.exponential(2 * np.exp(-0.3 * y)), rng.exponential(4, len(X))
    y = pd.DataFrame({"time": np.minimum(time, leaves), "event": time < leaves})
    X = X.assign(A2=X["A2"].mask(X.index % 20 == 0), W2=X["W2"].mask(X.index % 9 == 0))
    model.fit(X, y, **survey_design(len(X)))
    assert "Exposures: A1 (discrete: 0, 1), A2 (continuous" in words(model.summary())
    assert model.exposure_change_["share_moved"]["A2"] == pytest.approx(1)
    model.diagnostics().plot_overlap(exposure="A2").plot_balance()
    assert len(model.effects_by(X["W1"] > 0)) == len(model.effects_by_path()) == 6
    assert len(model.effects_by_horizon([0.5]).to_frame()) == 7
    model.result().save(tmp_path / "result.json")
    np.testing.assert_allclose(Result.load(tmp_path / "result.json").effects_, model.effects_)
    light, rows = pickle.loads(pickle.dumps(model.without_data())), dd.from_pandas(X.join(y), 2)
    np.testing.assert_allclose(
        light.evaluate(rows[list(X)], rows[list(y)]), model.evaluate(X, y), rtol=1e-6
    )
    assert abs(light.predict(X).mean() - model.score(X, y)) < 0.05


def test_a_visit_with_several_exposures():
    rows = cp.visits(20_000, 0)
    roles = SATURATED | {"mediators": ["Z1", "Z2"], "confounders": [[], "C2"]}
    joint = JointIntervention([("A1", IPSI(2)), ("A2", IPSI(2))])
    # A second exposure that is left alone answers to the first path, as far as the total goes.
    model = LongitudinalMediation(joint, **roles | {"exposure": [["A1", "L1"], "A2"]})
    other = LongitudinalMediation(
        IPSI(2), **roles | {"exposure": ["A1", "A2"], "intermediate": ["L1", []]}
    )
    ours, theirs = (x.fit(rows.drop(columns="Y"), rows["Y"]).effects_[2:] for x in (model, other))
    assert_matches(ours, theirs)


@pytest.mark.parametrize(
    ("spoil", "phrase"),
    [
        (lambda X: X.assign(A2=X["A1"] + 0.1 * X["A2"]), "'A1', 'A2' move together"),
        (lambda X: X.assign(A2=np.exp(X["A1"])), "'A2' is a function of 'A1'"),
    ],
)
def test_exposures_that_are_tied(spoil, phrase):
    model, X, y = quick()
    assert phrase in findings(model, spoil(X), y)["warning", "tied_exposures"]


def test_a_product_of_two_others_and_levels_that_never_meet():
    model, rows, y = quick("pollutants")
    found = findings(model, rows.assign(A2=rows["A1"] * rows["A4"]), y)
    assert "'A2' is a function of 'A1', 'A4'" in found["warning", "tied_exposures"]
    kept = (X["A1"] == 0) | (X["A2"] < 2)
    model = StochasticInterventionalMediation(
        JointIntervention([("A1", FixedExposure(1))]), **EXACT
    )
    assert "'A1', 'A2'" in findings(model, X[kept], Y[kept])["warning", "no_support"]


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"exposure": ["A1", "A1"]}, "'A1' twice"),
        ({"intervention": JointIntervention([("A1", IPSI(2)), ("A1", IPSI(3))])}, "'A1' twice"),
        ({"intervention": JointIntervention([("W", IPSI(2))])}, "'W', which is not among the exp"),
        ({"intervention": JointIntervention({"A1": IPSI(2)})}, "takes a list of"),
        ({"intervention": IPSI(2)}, "Say which, as in JointIntervention"),
        ({"intervention": ModifiedTreatmentPolicy(lambda a, W, delta: a["A1"])}, "same columns"),
        ({"exposure": ["A1"] * 21}, "at most 20"),
        ({"treated": (1, 2, 0)}, "needs one for each exposure"),
        ({"treated": (1, 2), "control": (1, 2)}, "same level"),
    ],
)
def test_refusals(parameters, message):
    model = StochasticInterventionalMediation(JointIntervention([("A1", IPSI(2))]), **EXACT)
    model = InterventionalMediation(**EXACT) if "treated" in parameters else model
    with pytest.raises((TypeError, ValueError), match=message):
        model.set_params(**parameters).fit(X, Y)
