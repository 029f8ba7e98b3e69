"""A category with very many levels is adjusted for, at the cost of one column."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from sklearn_medshift import FixedExposure, InterventionalMediation, LongitudinalMediation
from sklearn_medshift.learners import _glm
from tests.helpers import LINEAR, assert_near

TRUTH = [1, 0.5, 1.5]


def shops(n_rows, n_shops):
    rng = np.random.default_rng(0)
    shop = rng.integers(n_shops, size=n_rows)
    quality = rng.normal(size=n_shops)[shop]
    X = pd.DataFrame({"shop": pd.Categorical(shop), "a": rng.binomial(1, expit(0.7 * quality))})
    X["z"] = 0.5 * X["a"] + 0.5 * quality + rng.normal(size=n_rows)
    return X, X["a"] + X["z"] + quality + rng.normal(size=n_rows)


def test_a_confounder_of_thousands_of_levels_on_both_engines():
    X, y = shops(20_000, 2600)
    X["shop"] = X["shop"].mask(X.index % 500 == 0)
    options, weights = LINEAR | {"missing": "adjust"}, np.linspace(1, 3, len(X))
    for model in (
        InterventionalMediation(exposure="a", mediators="z", **options),
        LongitudinalMediation(
            FixedExposure(1), reference=FixedExposure(0), exposure=["a"], mediators=["z"], **options
        ),
    ):
        assert_near(model.fit(X, y, weights).effects_, TRUTH)
        assert len(model.diagnostics().balance) == 51
    with pytest.raises(ValueError, match=r"'shop', which holds 2,\d+ categories"):
        model.effect_modifiers("shop")


def test_no_level_of_several_rows_is_hidden_from_a_fold():
    X, y = shops(9000, 3000)
    model = InterventionalMediation(exposure="a", mediators="z", **LINEAR).fit(X, y)
    shop = X["shop"].to_numpy()
    for train, test in model._analysis.specification.folds[0]:
        assert (np.bincount(shop)[np.setdiff1d(shop[test], shop[train])] == 1).all()


def test_the_effects_of_100_000_levels_are_those_of_the_exact_likelihood(monkeypatch):
    rng = np.random.default_rng(0)
    codes, weights = rng.integers(100_000, size=300_000), rng.uniform(0.2, 3, (1, 300_000))
    y = rng.normal(size=100_000)[codes] + rng.normal(size=300_000)
    arguments = codes, np.zeros((1, 100_000)), weights * y, weights, 1
    tracemalloc.start()
    pooled = _glm.level_effects(*arguments)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50 * len(codes)
    monkeypatch.setattr(_glm, "_MANY_LEVELS", np.inf)
    np.testing.assert_allclose(pooled, _glm.level_effects(*arguments)[0], rtol=1e-3)
