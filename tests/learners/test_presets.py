"""The parts of the presets, each against a plain second implementation or a known truth."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from sklearn_medshift.learners._features import Kind, Problem
from sklearn_medshift.learners._glm import GLMClassifier, GLMRegressor, level_effects
from sklearn_medshift.learners._glm_terms import Candidates
from sklearn_medshift.learners._preset import PresetRegressor, Tuning, resolve
from sklearn_medshift.learners._solvers import Logistic


@pytest.mark.parametrize(
    ("n_classes", "n_rows", "n_terms"), [(2, 300, 4), (4, 300, 4), (3, 40_000, 4), (40, 900, 16)]
)
def test_the_logistic_solver_agrees_with_scikit_learns(n_classes, n_rows, n_terms):
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(n_rows, n_terms)), rng.uniform(0.5, 2, n_rows)
    y = (X[:, :1] * rng.normal(size=n_classes) + rng.gumbel(size=(n_rows, n_classes))).argmax(
        axis=1
    )
    design, likelihood = np.vstack([np.ones(n_rows), X.T]), Logistic(y, weights, n_classes)
    start = np.zeros((likelihood.n_equations, n_terms + 1))
    coef = likelihood.solve(design, np.r_[1e-8, np.ones(n_terms)], 0.0, start)
    plain = LogisticRegression(tol=1e-9, max_iter=2000).fit(X, y, weights)
    np.testing.assert_allclose(coef[:, 1:], plain.coef_, atol=3e-3)


@settings(max_examples=20)
@given(st.integers(0, 1000))
def test_a_candidates_score_and_information_are_those_of_a_full_regression(seed):
    rng = np.random.default_rng(seed)
    fixed, precision, y = rng.normal(size=(3, 50)), rng.uniform(0.5, 2, 50), rng.normal(size=50)
    term, coef = rng.normal(size=(1, 50)) + fixed[0], rng.normal(size=(1, 3))
    found = Candidates(fixed, np.zeros(3), coef, term, precision, precision * (y - coef @ fixed))
    plain = LinearRegression(fit_intercept=False).fit(np.vstack([fixed, term]).T, y, precision)
    assert found.scores.item() / found.information.item() == pytest.approx(plain.coef_[-1])


def test_level_effects_are_shrunk_as_their_true_variance_would_have_them():
    rng = np.random.default_rng(0)
    codes = rng.integers(1000, size=5000)
    y, counts = 0.5 * rng.normal(size=1000)[codes] + rng.normal(size=5000), np.bincount(codes)
    effects, doubts, _ = level_effects(codes, np.zeros((1, 1000)), y[None], np.ones((1, 5000)), 1)
    np.testing.assert_allclose(effects[0], np.bincount(codes, y) / (counts + 4), rtol=0.15)
    np.testing.assert_allclose(doubts[0], 1 / (counts + 4), rtol=0.15)


def test_codes_that_adjust_give_the_slope_of_a_regression_on_indicators():
    rng = np.random.default_rng(0)
    codes, effects = rng.integers(60, size=3000), rng.normal(size=60)
    x = 0.7 * effects[codes] + rng.normal(size=3000)
    y = 2 * x + effects[codes] + rng.normal(size=3000)
    model = GLMRegressor(layout=(Kind.CORE, Kind.CODES), adjusts=True).fit(np.c_[x, codes], y)
    plain = LinearRegression().fit(np.c_[x, np.eye(60)[codes]], y)
    assert np.diff(model.predict([[0, 5], [1, 5]])).item() == pytest.approx(
        plain.coef_[0], abs=0.02
    )
    assert np.ptp(model.predict([[0, -1], [0, 99]])) == 0


SHAPES = {
    "logarithm": lambda X: np.log(X[:, 2]),
    "wave": lambda X: np.sin(2 * X[:, 0]),
    "step": lambda X: 1.0 * (X[:, 1] > 0.63),
    "product": lambda X: X[:, 0] * X[:, 1],
    "corner": lambda X: 2.0 * (X[:, 0] > 0) * (X[:, 1] < 0.3),
}


@pytest.mark.parametrize("shape", list(SHAPES))
def test_the_default_regressor_follows_common_shapes(shape):
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(6000, 2)), rng.lognormal(0, 1.5, 6000), rng.normal(size=6000)]
    mean = SHAPES[shape](X)
    model = resolve("auto", 2000, Problem(False)).fit(
        X[:2000], (mean + rng.normal(size=6000))[:2000]
    )
    assert np.mean((model.predict(X[2000:]) - mean[2000:]) ** 2) < 0.04


def test_noise_earns_hardly_a_term_even_when_they_are_chosen_on_part_of_the_rows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200_000, 4))
    model = GLMClassifier(interactions=True).fit(X, rng.random(200_000) < expit(X[:, 0]))
    assert len(model.terms_) <= 2
    assert np.abs(np.subtract(*model.scores(X))).std() < 0.01


def test_a_tuning_is_used_as_it_is_given():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(300, 3)), rng.integers(2, size=300)
    problem = Problem(True, layout=(Kind.MAJOR,) * 3)
    first = resolve("auto", 300, problem).fit(X, y)
    assert sum(first.tuning_.weights.values()) == pytest.approx(1)
    assert first.tuning_.weights["unadjusted"] > 0.5
    again = resolve("auto", 300, problem, first.tuning_).fit(X, y)
    np.testing.assert_array_equal(again.predict_proba(X), first.predict_proba(X))


def test_noise_does_not_widen_a_density_on_many_rows():
    """A line cannot overfit 15,000 rows, so its held-out residuals are no larger."""
    found = []
    for seed in range(8):
        x, noise = np.random.default_rng(seed).normal(size=(2, 15_000))
        model = PresetRegressor("auto", Problem(False), len(x)).fit(x[:, None], x + noise)
        found.append(model.tuning_.optimism)
    assert np.mean(found) < 1.002


def test_a_term_that_the_levels_nearly_explain_gets_its_own_slope():
    rng = np.random.default_rng(0)
    person = np.arange(2000) // 10
    own = 2 * rng.normal(size=200)[person]
    marker = own + rng.normal(size=2000)
    problem = Problem(False, layout=(Kind.MAJOR, Kind.CODES), adjusts=True)
    y = marker + 2 * own + rng.normal(size=2000)
    model = resolve("linear", 2000, problem).fit(np.c_[marker, person], y)
    within = marker - np.bincount(person, marker)[person] / 10
    slope = np.diff(model.predict(np.array([[0.0, 0], [1, 0]]))).item()
    assert slope == pytest.approx(within @ y / (within @ within), abs=0.03)


@pytest.mark.parametrize("n_classes", [0, 2, 3])
def test_boosters_go_on_where_the_surface_is_rough_and_stop_where_it_is_not(n_classes):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 4))
    rough = 3 * np.sign(np.sin(3 * X[:, 0]) * (X[:, 1] + 0.5)) + 2 * np.sin(4 * X[:, 2] * X[:, 3])
    for mean, is_rough in (rough, True), (X[:, 0], False):
        y = mean + rng.normal(size=4000)
        y = np.digitize(y, [0, 2][: n_classes - 1]) if n_classes else y
        model = resolve("auto", 4000, Problem(bool(n_classes))).fit(X, y)
        assert ("boosting" in model.tuning_.efforts) == is_rough


@pytest.mark.parametrize("n_classes", [0, 2, 3])
def test_xgboost_corrects_what_lines_leave(n_classes):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 3))
    y = 3 * ((X[:, 0] > 0.5) ^ (X[:, 1] > -0.5)) + X[:, 2]
    y = np.digitize(y, [1.5, 3][: n_classes - 1]) if n_classes else y
    scores = [
        resolve("thorough", 1000, Problem(bool(n_classes)), Tuning({name: 1.0}, 1, {name: 4}))
        .fit(X[:1000], y[:1000])
        .score(X[1000:], y[1000:])
        for name in ("glm", "xgboost")
    ]
    assert scores[0] < 0.8 < 0.85 < scores[1]
