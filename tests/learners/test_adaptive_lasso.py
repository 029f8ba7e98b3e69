import numpy as np
import pytest
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression

from sklearn_medshift.learners import HighlyAdaptiveLassoClassifier, HighlyAdaptiveLassoRegressor

RNG = np.random.default_rng(0)
X, FRESH = RNG.uniform(-1, 1, (2, 800, 3))
SHAPES = {
    "step": lambda X: 2.0 * (np.abs(X[:, 0]) > 0.5),
    "interaction": lambda X: 2.0 * ((X[:, 0] > 0) ^ (X[:, 1] > 0)),
}


@pytest.mark.parametrize("shape", list(SHAPES))
def test_recovers_what_a_line_cannot(shape):
    y = SHAPES[shape](X) + np.random.default_rng(1).normal(0, 0.3, 800)
    model = HighlyAdaptiveLassoRegressor(random_state=0).fit(X, y)
    assert model.score(FRESH, SHAPES[shape](FRESH)) > 0.85
    assert LinearRegression().fit(X, y).score(FRESH, SHAPES[shape](FRESH)) < 0.05


def test_three_classes():
    def labels(X):
        return np.where(X[:, 2] > 0.4, "top", SHAPES["interaction"](X).astype(str))

    model = HighlyAdaptiveLassoClassifier(max_degree=3, n_knots=(20, 3), random_state=0)
    assert model.fit(X, labels(X)).score(FRESH, labels(FRESH)) > 0.9
    assert LogisticRegression().fit(X, labels(X)).score(FRESH, labels(FRESH)) < 0.75


def test_the_solution_is_the_weighted_lassos():
    y, weights = np.sin(3 * X[:, 0]) + RNG.normal(size=800), RNG.uniform(0.2, 3, 800)
    model = HighlyAdaptiveLassoRegressor(n_knots=(10, 3), random_state=0).fit(X, y, weights)
    basis = model._basis.transform(X).toarray().astype(float)
    plain = Lasso(model.alpha_, tol=1e-8, max_iter=100_000).fit(basis, y, weights)
    np.testing.assert_allclose(model.predict(X), plain.predict(basis), atol=0.03)


def test_the_classifier_meets_the_optimality_conditions():
    y = RNG.random(800) < 0.2 + 0.6 * (X[:, 0] > 0)
    model = HighlyAdaptiveLassoClassifier(random_state=0).fit(X, y)
    slope = model._basis.transform(X).T @ (y - model.predict_proba(X)[:, 1]) / 800 / model.alpha_
    used = model.coef_[0] != 0
    np.testing.assert_allclose(slope[used], np.sign(model.coef_[0, used]), atol=0.06)
    assert np.abs(slope).max() < 1.06


def test_duplicate_and_empty_columns_are_removed():
    binary = X[:, 0] > 0
    model = HighlyAdaptiveLassoRegressor().fit(np.c_[binary, binary, ~binary], X[:, 1])
    assert model.n_basis_ == 2


def test_a_basis_too_large_is_refused_before_it_is_built():
    with pytest.raises(ValueError, match="Lower max_degree or n_knots"):
        HighlyAdaptiveLassoRegressor(max_degree=8, n_knots=50).fit(np.tile(X, 30), X[:, 0])
