"""Searches reach into the lists that have an entry for each visit."""

import joblib
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import Pipeline, make_pipeline

from sklearn_medshift import (
    IPSI,
    FixedExposure,
    JointIntervention,
    LongitudinalMediation,
    MTPShift,
    PolicyTree,
)
from sklearn_medshift.learners import KnownPropensity
from tests.helpers import LINEAR


@pytest.mark.parametrize("name", ["intervention", "reference"])
@pytest.mark.parametrize("kind", [list, tuple])
@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"delta": 3}, [IPSI(3), None, IPSI(3), FixedExposure(1)]),
        ({"visit3__delta": 3}, [IPSI(2), None, IPSI(3), FixedExposure(1)]),
        ({"visit1__delta": 5, "delta": 3}, [IPSI(5), None, IPSI(3), FixedExposure(1)]),
        (
            {"delta": 3, "visit2": MTPShift(1), "visit4": None},
            [IPSI(3), MTPShift(3), IPSI(3), None],
        ),
    ],
)
def test_entries_are_set_and_the_callers_list_is_not(name, kind, changes, expected):
    shared = IPSI(2)
    given = kind([shared, None, shared, FixedExposure(1)])
    before = joblib.hash([given, changes])
    model = LongitudinalMediation(**{name: given})
    assert model.set_params(**{f"{name}__{key}": changes[key] for key in changes}) is model
    assert repr(getattr(model, name)) == repr(kind(expected))
    assert joblib.hash([given, changes]) == before


def test_a_new_list_is_set_before_its_entries_also_through_a_wrapper():
    given = [JointIntervention([("price", MTPShift(1)), ("coupon", IPSI(2))]), None]
    tree = PolicyTree(LongitudinalMediation(IPSI(2)), greater_is_better=True)
    tree.set_params(estimator__intervention__price__delta=4, estimator__intervention=given)
    assert tree.get_params()["estimator__intervention__visit1__price__delta"] == 4
    assert given[0].delta == (1, 2)


def test_lists_of_learners():
    model = LongitudinalMediation(
        exposure_learner=[KnownPropensity(0.5), "linear", LogisticRegression()],
        outcome_learner=[Pipeline([("fit", Ridge())])] * 2,
    )
    model.set_params(exposure_learner__probability=0.3, exposure_learner__C=7)
    assert repr(model.exposure_learner) == repr(
        [KnownPropensity(0.3), "linear", LogisticRegression(C=7)]
    )
    part = Lasso()
    model.set_params(
        outcome_learner__fit=part,
        outcome_learner__fit__precompute=True,
        outcome_learner__visit2__fit__alpha=9,
    )
    steps = [learner["fit"] for learner in model.outcome_learner]
    expected = [Lasso(precompute=True), Lasso(9, precompute=True), Lasso()]
    assert repr([*steps, part]) == repr(expected)


def test_setting_what_was_got_changes_nothing():
    frozen = FrozenEstimator(Ridge().fit([[0], [1]], [0, 1]))
    model = LongitudinalMediation(
        [IPSI(2), IPSI(3), None],
        [IPSI(1), IPSI(1), None],
        outcome_learner=[frozen, make_pipeline(frozen), "linear"],
    )
    parameters, before = model.get_params(), repr(model)
    assert "intervention__delta" not in parameters
    assert parameters["reference__delta"] == 1
    assert parameters["outcome_learner__visit3"] == "linear"
    assert not any("__" in key for key in model.get_params(deep=False))
    assert repr(model.set_params(**parameters)) == repr(clone(model)) == before
    assert hasattr(frozen, "coef_")


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("intervention__detla", "no entry of intervention has.*'visit2', 'delta'"),
        ("censoring_learner__visit1", "censoring_learner is not a list"),
        ("intervention__visit3__delta", "no entry of intervention has"),
        ("intervention__0__delta", "may come 'visit1'"),
        ("intervention__visit2__delta", "entry of intervention is None"),
        ("intervention__visit1__detla", "Invalid parameter 'detla'"),
        ("exposure_learner__visit2__C", "is 'linear'.*by exposure_learner__visit2"),
    ],
)
def test_refusals(key, message):
    model = LongitudinalMediation([IPSI(2), None], exposure_learner=[None, "linear"])
    with pytest.raises(ValueError, match=message):
        model.set_params(**{key: 1})


def test_a_search_scores_what_lists_written_out_would():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.integers(2, size=(400, 2)), rng.normal(size=400)])
    y = X[:, 1] - X[:, 0] + rng.normal(size=400)

    def model(first, second):
        known = [KnownPropensity(0.5), "linear"]
        settings = {"exposure": [0, 1], "mediators": [], "exposure_learner": known, "cv": 2}
        return LongitudinalMediation([IPSI(first), IPSI(second)], **settings, **LINEAR)

    grid = {"intervention__delta": [3], "intervention__visit1__delta": [3, 0.3]}
    search = GridSearchCV(model(1, 1), grid, cv=2, refit=False).fit(X, y)
    assert search.best_params_["intervention__visit1__delta"] == 0.3
    assert search.best_score_ == pytest.approx(cross_val_score(model(0.3, 3), X, y, cv=2).mean())
