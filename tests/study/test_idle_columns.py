"""New rows may lack the columns that have no role."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.frozen import FrozenEstimator

from sklearn_medshift import (
    IPSI,
    ConditionalEffects,
    InterventionalMediation,
    LongitudinalMediation,
    PolicyTree,
)
from sklearn_medshift.datasets import make_mediation
from sklearn_medshift.metrics import effect_scorer, nuisance_scorer
from tests.helpers import LINEAR

STUDY = make_mediation("no_intermediate", 400, 0)
X, Y = STUDY.data.assign(user=range(400)).iloc[:, ::-1], STUDY.target
FEWER = X[["Z1", "W1", "A", "W2"]]
SETTINGS = LINEAR | {"cv": 2, "covariates": ["W2", "W1"]}
MODELS = [
    InterventionalMediation(exposure="A", mediators="Z1", **SETTINGS),
    LongitudinalMediation(IPSI(2), exposure=["A"], mediators=["Z1"], **SETTINGS),
]


@pytest.mark.parametrize("model", MODELS)
def test_every_method_gives_what_it_does_with_all_the_columns(model):
    model.fit(X, Y)
    expected = model.evaluate(X, Y)
    for fewer in FEWER, pl.from_pandas(FEWER), dd.from_pandas(FEWER, npartitions=2):
        np.testing.assert_allclose(model.evaluate(fewer, Y), expected, atol=1e-9)
    total = effect_scorer("total", greater_is_better=True)
    for score in type(model).score, total, nuisance_scorer:
        assert score(model, FEWER, Y) == score(model, X, Y)
    np.testing.assert_array_equal(model.predict(FEWER), model.predict(X))
    with pytest.raises(ValueError, match=r"now missing:\n- Z1\n$"):
        model.evaluate(FEWER.drop(columns="Z1"), Y)


def test_so_do_the_wrappers():
    frozen = FrozenEstimator(MODELS[0].fit(X, Y))
    effects = [ConditionalEffects(frozen, "linear").fit(given, Y) for given in (X, FEWER)]
    assert effects[0].score(FEWER, Y) == effects[1].score(X, Y)
    trees = [PolicyTree(frozen, greater_is_better=True).fit(given, Y) for given in (X, FEWER)]
    pd.testing.assert_frame_equal(trees[0].gain_, trees[1].gain_)
