"""Weights, clusters, strata and other metadata, on their way through the wrappers."""

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context, get_config
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import AdaBoostRegressor
from sklearn.feature_selection import SelectFromModel
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_medshift import (
    IPSI,
    ConditionalEffects,
    InterventionalMediation,
    LongitudinalMediation,
    PolicyTree,
)
from sklearn_medshift.metrics import effect_scorer
from tests.helpers import LINEAR, assert_same_effects, survey_design


def trial(n, seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"age": rng.normal(size=n), "arm": rng.integers(2, size=n)})
    X["opens"] = 0.5 * X["arm"] + rng.normal(size=n)
    return X, 2 * X["arm"] + X["opens"] + X["age"] + rng.normal(size=n)


def model(**parameters):
    return InterventionalMediation(exposure="arm", mediators="opens", cv=2, **LINEAR, **parameters)


def scaled(scaler, last):
    front = make_column_transformer(
        (scaler, ["age"]), remainder="passthrough", verbose_feature_names_out=False
    )
    return make_pipeline(front.set_output(transform="pandas"), last)


def mean_of_scaler(wrapper):
    return wrapper.estimator_[0].transformers_[0][1].mean_[0]


def conditional(estimator):
    return ConditionalEffects(estimator, "linear")


def tree(estimator):
    return PolicyTree(estimator, greater_is_better=True)


class Offset(TransformerMixin, BaseEstimator):
    """Needs its metadata in every call, and renames the covariate."""

    def fit(self, X, y=None):
        self.routing_ = get_config()["enable_metadata_routing"]
        return self

    def transform(self, X, offset):
        return X.assign(years=X["age"] + offset).drop(columns="age")

    def fit_transform(self, X, y=None, offset=None):
        return self.fit(X).transform(X, offset)


X, Y = trial(300, 0)
DESIGN = survey_design(300)
WEIGHTS = np.where(X["age"] > 0, 3.0, 1.0)
MEANS = {True: np.average(X["age"], weights=WEIGHTS), False: X["age"].mean()}


@pytest.fixture
def routing():
    with config_context(enable_metadata_routing=True):
        yield


@pytest.mark.parametrize("wrap", [conditional, tree])
@pytest.mark.parametrize(("routed", "asks"), [(True, True), (True, None), (False, True)])
def test_the_design_reaches_the_estimator_and_the_steps_that_ask(wrap, routed, asks):
    design = DESIGN | {"sample_weight": WEIGHTS}
    with config_context(enable_metadata_routing=True):
        pipeline = scaled(StandardScaler().set_fit_request(sample_weight=asks), model())
    with config_context(enable_metadata_routing=routed):
        wrapper = wrap(make_pipeline("passthrough", pipeline)).fit(X, Y, **design)
    front, inner = wrapper.estimator_[-1]
    assert front.transformers_[0][1].mean_[0] == pytest.approx(MEANS[bool(routed and asks)])
    assert_same_effects(inner, model().fit(X, Y, **design), tolerance=1e-6)
    assert set(inner.get_metadata_routing().fit.requests.values()) == {None}


@pytest.mark.parametrize(
    ("scaler", "last", "metadata", "is_weighted"),
    [
        (True, False, {"sample_weight": WEIGHTS}, False),
        ("scale", None, {"scale": WEIGHTS}, False),
        (True, "survey", {"sample_weight": WEIGHTS, "survey": DESIGN["sample_weight"]}, True),
        ("scale", None, {"scale": WEIGHTS, "sample_weight": DESIGN["sample_weight"]}, True),
    ],
)
def test_steps_may_decline_or_use_other_names(routing, scaler, last, metadata, is_weighted):
    scaler = StandardScaler().set_fit_request(sample_weight=scaler)
    wrapper = conditional(scaled(scaler, model().set_fit_request(sample_weight=last)))
    assert mean_of_scaler(wrapper.fit(X, Y, **metadata)) == pytest.approx(MEANS[True])
    expected = model().fit(X, Y, DESIGN["sample_weight"] if is_weighted else None)
    assert_same_effects(wrapper.estimator_[-1], expected, tolerance=1e-6)


@pytest.mark.parametrize("frozen", [False, True])
def test_a_transform_gets_its_metadata_in_every_method(routing, frozen):
    offset = 5 * X["opens"].to_numpy()[::-1]
    by_hand, plain = Offset().transform(X, offset), model()
    pipeline = make_pipeline(Offset().set_transform_request(offset=True), model())
    if frozen:
        pipeline = FrozenEstimator(pipeline.fit(X, Y, offset=offset))
        plain = FrozenEstimator(plain.fit(by_hand, Y))
    for wrap in tree, conditional:
        wrapper, expected = wrap(pipeline).fit(X, Y, offset=offset), wrap(plain).fit(by_hand, Y)
        assert wrapper.estimator_[0].routing_
        np.testing.assert_allclose(wrapper.predict(X, offset=offset), expected.predict(by_hand))
    score = wrapper.score(X, Y, WEIGHTS, offset=offset)
    assert score == pytest.approx(expected.score(by_hand, Y, WEIGHTS))


def test_a_scorer_hands_its_weights_to_a_transform_that_asks(routing):
    step = Offset().set_transform_request(offset="sample_weight")
    pipeline = make_pipeline(step, model().set_fit_request(sample_weight=False))
    pipeline.fit(X, Y, sample_weight=WEIGHTS)
    score = effect_scorer("outcome", greater_is_better=True)(pipeline, X, Y, WEIGHTS)
    assert score == pytest.approx(pipeline[-1].score(step.transform(X, WEIGHTS), Y, WEIGHTS))


def test_metadata_that_would_be_lost_is_refused():
    with pytest.raises(TypeError, match=r"'weights', which no step.*enable_metadata_routing"):
        tree(model()).fit(X, Y, weights=WEIGHTS)
    with pytest.raises(TypeError, match="predict got 'sample_weight'"):
        conditional(model()).fit(X, Y).predict(X, sample_weight=WEIGHTS)
    with config_context(enable_metadata_routing=True):
        wrapper = tree(model().set_fit_request(sample_weight="survey"))
        with pytest.raises(TypeError, match="'weights', which no step"):
            wrapper.fit(X, Y, weights=WEIGHTS)
        with pytest.raises(ValueError, match="takes its sample_weight from 'survey'"):
            wrapper.fit(X, Y, WEIGHTS, survey=WEIGHTS[::-1])


@pytest.mark.parametrize("who_asks", ["wrapper", "estimator", "nobody"])
def test_a_wrapper_inside_cross_validation(routing, who_asks):
    groups, inner = np.arange(300) % 60, model()
    wrapper = conditional(scaled(StandardScaler().set_fit_request(sample_weight="scale"), inner))
    asks = who_asks != "nobody"
    (inner if who_asks == "estimator" else wrapper).set_fit_request(groups=asks)
    metadata = {"groups": groups, "scale": WEIGHTS}
    results = cross_validate(
        wrapper, X, Y, cv=GroupKFold(2), params=metadata, return_estimator=True, return_indices=True
    )
    fitted, rows = results["estimator"][0], results["indices"]["train"][0]
    assert mean_of_scaler(fitted) == pytest.approx(
        np.average(X["age"][rows], weights=WEIGHTS[rows])
    )
    expected = model().fit(X.iloc[rows], Y.iloc[rows], groups=groups[rows] if asks else None)
    assert_same_effects(fitted.estimator_[-1], expected, tolerance=1e-6)


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize(
    "estimator",
    [
        model(missing="adjust"),
        LongitudinalMediation(
            IPSI(3), exposure=["arm"], mediators=["opens"], missing="adjust", cv=2, **LINEAR
        ),
    ],
    ids=["grid", "chain"],
)
def test_a_frozen_estimators_wrapper_reads_the_design_as_evaluate_does(estimator, clustered):
    fitted, (new, y) = clone(estimator).fit(X, Y), trial(300, 1)
    # The gains differ by stratum, some rows have no weight, and some have unforeseen gaps.
    y = (y + new["arm"] * DESIGN["strata"] / 2).mask(new.index % 50 == 0)
    design = DESIGN | {"sample_weight": DESIGN["sample_weight"] * (new.index % 7 > 0)}
    design["groups"] = design["groups"] if clustered else None
    wrapper = conditional(FrozenEstimator(fitted)).fit(new, y, **design)
    everybody = wrapper.gain_curve(greater_is_better=True).to_frame().iloc[-1]
    expected = fitted.evaluate(new, y, **design, overall=True).loc["overall"]
    np.testing.assert_allclose(everybody[expected.index[:4]], expected[:4], rtol=1e-6)


def test_labels_of_clusters_may_start_afresh_for_a_frozen_tree():
    wrapper, new = tree(FrozenEstimator(model().fit(X, Y))), trial(300, 1)
    distinct = DESIGN | {"groups": DESIGN["groups"] + 100 * DESIGN["strata"]}
    expected = clone(wrapper).fit(*new, **distinct).gain_
    pd.testing.assert_frame_equal(wrapper.fit(*new, **DESIGN).gain_, expected)


@pytest.mark.parametrize("routed", [False, True])
def test_a_pipeline_that_ends_frozen_learns_from_the_rows_that_it_is_given(routed):
    frozen, (new, y) = FrozenEstimator(model().fit(X, Y)), trial(300, 1)
    expected = tree(frozen).fit(new, -y, **DESIGN).gain_
    with config_context(enable_metadata_routing=routed):
        pipeline = scaled(StandardScaler(with_mean=False, with_std=False), frozen)
        pd.testing.assert_frame_equal(tree(pipeline).fit(new, -y, **DESIGN).gain_, expected)


def test_a_step_that_cannot_route_does_not_stop_the_weights():
    booster = SelectFromModel(AdaBoostRegressor(n_estimators=2, random_state=0), threshold=0)
    pipeline = scaled(booster, model(accepted_findings="outcome_leak"))
    with config_context(enable_metadata_routing=True):
        fitted = conditional(pipeline).fit(X, Y, sample_weight=WEIGHTS)
    assert_same_effects(fitted.estimator_[-1], model().fit(X, Y, sample_weight=WEIGHTS))
