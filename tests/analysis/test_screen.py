"""The screen of many mediators."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax
from scipy.stats import false_discovery_control
from sklearn.base import clone

from sklearn_medshift import (
    IPSI,
    ExponentialTilt,
    InterventionalMediation,
    JointIntervention,
    MTPShift,
    StochasticInterventionalMediation,
    StudyWarning,
    pool,
)
from tests.audit.test_every_question import model_of, sound
from tests.helpers import LINEAR, words

HALVES = {"effect_on_mediator": "effect_std_error", "slope": "slope_std_error"}
# The fits are linear and rightly warn of it, which leaves the bends to the screen.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn_medshift.StudyWarning")


def markers(n=1000, count=12, seed=0):
    """Both exposures move Z0 to Z3 by 0.5. Z0, Z1, Z4 and Z5 have a slope of 0.5."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"W": rng.normal(size=n)})
    X["A"], X["dose"] = rng.binomial(1, expit(0.5 * X["W"])), rng.normal(0.3 * X["W"])
    z = rng.normal(size=(n, count)) + (0.5 * rng.normal(size=n) + np.sin(X[["W"]].values.T)).T
    z[:, :4] += 0.5 * (X["A"] + X["dose"]).to_numpy()[:, None]
    y = 0.5 * z[:, [0, 1, 4, 5]].sum(axis=1) + X["A"] + np.sin(X["W"]) + rng.normal(size=n)
    return X.join(pd.DataFrame(z).add_prefix("Z")), y


def model_for(X, intervention=None, exposure="A", **parameters):
    roles = {"exposure": exposure, "mediators": list(X.filter(like="Z")), "cv": 3}
    parameters = roles | LINEAR | parameters
    if intervention is None:
        return InterventionalMediation(**parameters)
    return StochasticInterventionalMediation(intervention, **parameters)


def assert_halves(table, effect, slope=0.5):
    places = np.arange(len(table))
    truths = effect * (places < 4), slope * np.isin(places, [0, 1, 4, 5])
    for (half, error), truth in zip(HALVES.items(), truths, strict=True):
        assert ((table[half] - truth).abs() < 3.5 * table[error]).all(), half


def found(table):
    return table.index[table["q_value"] <= 0.05].tolist()


@pytest.mark.parametrize(
    ("intervention", "exposure", "effect"),
    [
        (None, "A", 0.5),
        (IPSI(3), "A", -0.5 * 0.24),
        (MTPShift(0.4), "dose", -0.2),
        (ExponentialTilt(0.4), "dose", -0.2),
        (JointIntervention([("A", IPSI(3)), ("dose", MTPShift(0.4))]), ["A", "dose"], -0.32),
    ],
)
def test_known_halves(intervention, exposure, effect):
    X, y = markers()
    model = model_for(X, intervention, exposure).fit(X, y)
    table = model.screen_mediators()
    assert table.warnings == model.summary().warnings
    assert_halves(table, effect)
    assert found(table) == ["Z0", "Z1"]
    np.testing.assert_allclose(table["product"], table["effect_on_mediator"] * table["slope"])
    np.testing.assert_allclose(table["q_value"], false_discovery_control(table["p_value"]))


def test_the_effect_on_a_mediator_is_that_of_a_fit_with_it_as_the_outcome():
    X, y = markers(3000, 6)
    X["Z0"] += X["A"] * X["W"]
    design = {"sample_weight": np.exp(X["W"] / 3), "groups": X.index // 5}
    for population in "all", "treated":
        model = model_for(X, population=population)
        row = model.fit(X, y, **design).screen_mediators().loc["Z0"]
        own = clone(model).set_params(mediators=[], classifier="auto", regressor="auto")
        expected = own.fit(X[["W", "A", "dose"]], X["Z0"], **design).effects_.loc["total"]
        assert abs(row["effect_on_mediator"] - expected["estimate"]) < expected["std_error"] / 2
        assert row["effect_std_error"] == pytest.approx(expected["std_error"], rel=0.1)


def test_copies_in_a_cluster_add_nothing_and_units_do_not_matter():
    X, y = markers(500, 6)
    plain, rows = model_for(X).fit(X, y).screen_mediators(), np.repeat(X.index, 3)
    copied = model_for(X).fit(X.loc[rows], y[rows], groups=rows).screen_mediators()
    np.testing.assert_allclose((copied / plain)[[*HALVES.values()]].mean(), 1, atol=0.1)
    scaled = model_for(X).fit(X.assign(Z0=1e6 + 1e3 * X["Z0"]), 10 * y).screen_mediators()
    np.testing.assert_allclose(scaled["product"], 10 * plain["product"], rtol=1e-3, atol=1e-5)


def test_outcomes_and_mediators_that_are_missing_at_random():
    X, y = markers(3000)
    rng = np.random.default_rng(1)
    gaps = X.assign(Z3=X["Z3"].mask(rng.random(3000) < expit(X["W"] - 2)))
    y = y.mask(rng.random(3000) < expit(X["Z0"] - 2))
    assert_halves(model_for(X, missing="adjust").fit(gaps, y).screen_mediators(), 0.5)


def test_binary_and_censored_outcomes():
    X, y = markers(2000)
    assert found(model_for(X).fit(X, y > 1).screen_mediators()) == ["Z0", "Z1"]
    X, y, _ = sound(0, censored=True)
    model = model_of(False, True).fit(X, y)
    gap = model.screen_mediators()["product"].sum() - model.effects_.loc["indirect"]
    assert abs(gap["estimate"]) < 2 * model.effects_.loc["indirect", "std_error"]


def test_more_mediators_than_rows():
    X, y = markers(500, 1100)
    X[["Z0", "Z1"]] += X[["A"]].to_numpy() / 2
    model = model_for(X).fit(X, y + X["A"] / 2)
    table = model.screen_mediators().plot()
    assert found(table) == ["Z0", "Z1"]
    assert {text.get_text() for text in table.ax_.texts} == {"Z0", "Z1"}
    for half, error in HALVES.items():
        assert (table[half] / table[error])[6:].std() == pytest.approx(1, abs=0.15)
    for phrase in "2 of 1,100", "linear approximation", "flatters":
        assert phrase in table.to_markdown()
    assert "many_mediators" in words(model.diagnostics())


def test_levels_and_duplicates():
    X, y = markers(600, 6)
    X["Z6"], X["Z7"] = 2 * X["Z5"], pd.cut(X["Z2"].sample(frac=1, random_state=0).values, 3)
    X["Z7"] = X["Z7"].cat.rename_categories(list("abc"))
    model = model_for(X).fit(X, y)
    with pytest.warns(StudyWarning, match="no test, for 'Z5'.*'Z6'"):
        table = model.screen_mediators()
    assert table.index[-2:].tolist() == ["Z7=b", "Z7=c"]
    assert table.index[table["q_value"].isna()].tolist() == ["Z5", "Z6"]


def test_shares_of_a_whole_have_no_slope():
    X, y = markers(600, 6)
    X[["Z0", "Z1", "Z2"]] = softmax(X[["Z0", "Z1", "Z2"]].to_numpy(), axis=1)
    with pytest.warns(StudyWarning, match="no test, for 'Z0', 'Z1', 'Z2'"):
        assert model_for(X).fit(X, y).screen_mediators()["slope"].isna().sum() == 3


def null_studies(kind, seed):
    """No mediator is both moved and of any effect. The last value is the design."""
    rng, n, count = np.random.default_rng(seed), 1200 if kind == "corner" else 400, 20
    w, a, z = rng.normal(size=(n, 3)), rng.binomial(1, 0.15, n), rng.normal(size=(n, count))
    y, design = rng.normal(size=n), {}
    if kind == "rare":
        z = 1.0 * (z > 1.9)
        y += 3 * z[:, :10].sum(axis=1)
    elif kind == "corner":
        z, y = z + (corner := 3 * (w > -0.2).all(axis=1))[:, None] * (np.arange(20) < 1), y + corner
    else:
        design["groups"] = groups = np.arange(n) % 25
        z, y = z + rng.normal(size=(25, count))[groups], y + rng.normal(size=25)[groups]
    X = pd.DataFrame(w).add_prefix("W").assign(A=a).join(pd.DataFrame(z).add_prefix("Z"))
    return X, y, design


@pytest.mark.parametrize(("kind", "half"), [("rare", "effect_on_mediator"), ("clusters", "slope")])
def test_a_half_that_is_zero_is_not_found_in_hard_studies(kind, half):
    scores = []
    for X, y, design in (null_studies(kind, seed) for seed in range(6)):
        table = model_for(X).fit(X, y, **design).screen_mediators()
        scores += list(table[half] / table[HALVES[half]])
    assert np.mean(np.square(scores)) < 1 + 3 * np.sqrt(2 / len(scores))


def test_a_confounder_that_acts_in_a_corner_of_three_covariates():

    studies = [null_studies("corner", seed) for seed in range(3)]
    slopes = [model_for(X).fit(X, y).screen_mediators().loc["Z0", "slope"] for X, y, _ in studies]
    assert abs(np.mean(slopes)) < 0.12


def test_screens_pool_by_their_halves():
    X, y = markers(600, 6)
    draws = [X["Z0"].mask(X.index < 60, np.roll(X["Z0"], k)) for k in (100, 200, 300)]
    models = [model_for(X).fit(X.assign(Z0=draw), y) for draw in draws]
    tables = [model.screen_mediators() for model in models]
    pooled = pool(models, question=lambda model: model.screen_mediators())
    slopes, errors = (np.array([x[name] for x in tables]) for name in ("slope", "slope_std_error"))
    np.testing.assert_allclose(pooled["slope"], slopes.mean(axis=0))
    variance = np.square(errors).mean(axis=0) + 4 / 3 * slopes.var(axis=0, ddof=1)
    np.testing.assert_allclose(pooled["slope_std_error"], np.sqrt(variance))
    assert found(pooled) == ["Z0", "Z1"]


def test_no_mediators():
    X, y = markers(300, 6)
    with pytest.raises(ValueError, match=r"mediators=\[\]"):
        model_for(X, mediators=[], covariates="W").fit(X, y).screen_mediators()
