"""With saturated learners the estimators must equal the function of the cell frequencies."""

import numpy as np
import pytest

from sklearn_medshift import (
    IPSI,
    ExponentialTilt,
    InterventionalMediation,
    ModifiedTreatmentPolicy,
    MTPShift,
    StochasticInterventionalMediation,
)
from tests.helpers import SATURATED, assert_matches
from tests.reference import cell_frequencies as cf

efficient = pytest.mark.parametrize("method", ["onestep", "tmle"])


def favour_first(g):
    tilted = g * np.r_[3, np.ones(g.shape[1] - 1)]
    return tilted / tilted.sum(axis=1, keepdims=True)


def rotate_where_w(g):
    return np.array([g[0], np.roll(g[1], 1)])


def interventions(k):
    rotate = ModifiedTreatmentPolicy(lambda a, W, delta: (a + delta * W["W"]) % k, 1)
    return {
        "ipsi": (IPSI(3, level=0), favour_first),
        "tilt": (ExponentialTilt(0.5), cf.tilt(0.5)),
        "up": (MTPShift(1), cf.policy([*range(1, k), k - 1])),
        "down": (MTPShift(-1), cf.policy([0, *range(k - 1)])),
        "policy": (rotate, rotate_where_w),
    }


@efficient
@pytest.mark.parametrize("kind", list(interventions(2)))
@pytest.mark.parametrize("baseline", ["natural", "null"])
@pytest.mark.parametrize("n_levels", [2, 3, 4])
@pytest.mark.parametrize("intermediate_levels", [1, 3])
def test_stochastic(method, kind, baseline, n_levels, intermediate_levels):
    X, y = cf.sample(3000, 0, n_levels, intermediate_levels)
    intervention, move = interventions(n_levels)[kind]
    intermediate = "L" if intermediate_levels > 1 else None
    model = StochasticInterventionalMediation(
        intervention, intermediate=intermediate, method=method, baseline=baseline, **SATURATED
    )
    assert_matches(model.fit(X, y).effects_, cf.effects(X, y, cf.stochastic(move, baseline)))


@efficient
@pytest.mark.parametrize("static", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("incomplete", [False, True])
def test_study_designs(method, static, weighted, clustered, incomplete):
    X, y = cf.sample(4000, 1, exposure_levels=3)
    rng = np.random.default_rng(0)
    design = {
        "sample_weight": rng.uniform(0.2, 3, len(y)) * (1 + y) if weighted else None,
        "groups": rng.integers(25, size=len(y)) if clustered else None,
    }
    y = y.mask(rng.random(len(y)) < incomplete * (0.15 + 0.3 * X["Z"]))
    settings = {"intermediate": "L", "method": method, "missing": "adjust", **SATURATED}
    model = StochasticInterventionalMediation(ExponentialTilt(-0.4), **settings)
    contrasts = cf.stochastic(cf.tilt(-0.4))
    if static:
        model, contrasts = (
            InterventionalMediation(treated=2, control=0, **settings),
            cf.static(2, 0),
        )
    assert_matches(model.fit(X, y, **design).effects_, cf.effects(X, y, contrasts, **design))


@efficient
@pytest.mark.parametrize("levels", [(1, 0), (0, 1)])
def test_natural_effects(method, levels):
    X, y = cf.sample(2000, 2, intermediate_levels=1)
    model = InterventionalMediation(
        treated=levels[0], control=levels[1], method=method, **SATURATED
    )
    assert_matches(model.fit(X, y).effects_, cf.effects(X, y, cf.static(*levels)))


@efficient
def test_two_intermediate_columns_equal_their_joint_levels(method):
    X, y = cf.sample(4000, 3, intermediate_levels=4)
    model = StochasticInterventionalMediation(
        IPSI(2), intermediate=["L1", "L2"], method=method, **SATURATED
    ).fit(X.assign(L1=X["L"] // 2, L2=X["L"] % 2), y)
    assert_matches(model.effects_, cf.effects(X, y, cf.stochastic(cf.tilt(np.log(2)))))


@pytest.mark.parametrize("method", ["onestep", "tmle", "plugin", "ipw"])
def test_subgroups_and_the_comparison_methods(method):
    X, y = cf.sample(3000, 4)
    model = StochasticInterventionalMediation(IPSI(2), intermediate="L", method=method, **SATURATED)
    by_w = model.fit(X, y).effects_by("W")
    everyone = slice(None), model.effects_
    for rows, effects in everyone, *((X["W"] == w, by_w.loc[w]) for w in (0, 1)):
        part = X[rows] if effects is model.effects_ else X[rows].assign(W=0)
        expected = cf.effects(part, y[rows], cf.stochastic(cf.tilt(np.log(2))))
        if method in {"plugin", "ipw"}:
            expected["std_error"] = np.nan
        assert_matches(effects, expected)


@pytest.mark.parametrize("method", ["tmle", "onestep", "plugin"])
def test_predict_and_score_are_of_the_outcome_that_would_be_seen(method):
    X, y = cf.sample(3000, 5)
    model = StochasticInterventionalMediation(MTPShift(1), intermediate="L", **SATURATED)
    model.set_params(method=method).fit(X, y)
    expected = y[X["A"] == 1].groupby(X["W"]).mean()[X["W"]]
    np.testing.assert_allclose(model.predict(X), expected, atol=1e-8)
    assert model.score(X, y) == pytest.approx(expected.mean())
    assert model.overall_effect()["estimate"].iloc[0] == pytest.approx(y.mean() - expected.mean())
    assert abs(model.means_.loc["intervened", "estimate"] - expected.mean()) > 1e-3
