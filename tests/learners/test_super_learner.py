import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_iris, make_friedman1
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import log_loss, mean_squared_error
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.naive_bayes import GaussianNB
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeRegressor

from sklearn_medshift.learners import SuperLearnerClassifier, SuperLearnerRegressor
from sklearn_medshift.learners._glm import GLMClassifier, GLMRegressor
from sklearn_medshift.learners._solvers import gram
from sklearn_medshift.learners._splits import deal_folds

CV = KFold(4, shuffle=True, random_state=0)


@pytest.mark.parametrize("classify", [False, True])
def test_weights_and_risks_match_a_plain_search(classify):
    if classify:
        X, y = load_iris(return_X_y=True)
        X, stack, loss, method = X[:, :2], SuperLearnerClassifier, log_loss, "predict_proba"
        members = [("a", LogisticRegression()), ("b", GaussianNB())]
    else:
        X, y = make_friedman1(300, random_state=0)
        stack, loss, method = SuperLearnerRegressor, mean_squared_error, "predict"
        members = [("a", LinearRegression()), ("b", DecisionTreeRegressor(random_state=0))]
    a, b = (cross_val_predict(member, X, y, cv=CV, method=method) for _, member in members)
    best = min(np.linspace(0, 1, 201), key=lambda share: loss(y, share * a + (1 - share) * b))
    model = stack(members, cv=CV).fit(X, y)
    np.testing.assert_allclose(model.weights_, [best, 1 - best], atol=0.01)
    np.testing.assert_allclose(model.cv_risk_, [loss(y, a), loss(y, b)])
    full = [getattr(member.fit(X, y), method)(X) for _, member in members]
    np.testing.assert_allclose(getattr(model, method)(X), np.tensordot(model.weights_, full, 1))


def test_groups_expose_a_learner_that_memorises():
    rng = np.random.default_rng(0)
    X, y, groups = (
        np.repeat(v, 5, axis=0) for v in (rng.normal(size=(80, 2)), rng.normal(size=80), range(80))
    )
    model = SuperLearnerRegressor(
        [("mean", DummyRegressor()), ("tree", DecisionTreeRegressor())], random_state=0
    )
    assert model.fit(X, y).weights_[1] > 0.9
    assert model.fit(X, y, groups=groups).weights_[1] < 0.3


def test_members_are_parameters():
    model = SuperLearnerClassifier([("glm", LogisticRegression())]).set_params(glm__C=5)
    assert model.get_params()["glm__C"] == 5
    with pytest.raises(TypeError, match="'glm' has no predict_proba"):
        model.set_params(glm=LinearSVC()).fit(*load_iris(return_X_y=True))
    with pytest.raises(ValueError, match="pairs"):
        SuperLearnerClassifier([LogisticRegression()]).fit(*load_iris(return_X_y=True))


@pytest.mark.parametrize("n", [250, 20_000])
def test_the_default_library_is_near_the_true_chances_at_any_size(n):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n + 5000, 8))
    chance = 1 / (1 + np.exp(-(X[:, 0] + 0.5 * X[:, 1] * X[:, 2])))
    y = rng.random(len(X)) < chance
    model = SuperLearnerClassifier(cv=3, random_state=0).fit(X[:n], y[:n])
    excess = log_loss(y[n:], model.predict_proba(X[n:])) - log_loss(y[n:], chance[n:])
    assert excess < 15 / n + 0.002


def test_the_linear_preset_is_a_plain_glm_on_repeated_rows():
    rng = np.random.default_rng(0)
    X, y = rng.integers(3, size=(2000, 2)) * [1, 1000], rng.integers(3, size=2000)
    np.testing.assert_allclose(
        GLMRegressor(10).fit(X, y).predict(X), LinearRegression().fit(X, y).predict(X), atol=1e-4
    )
    plain = LogisticRegression(C=1e6, tol=1e-8).fit(X / [1, 1000], y).predict_proba(X / [1, 1000])
    np.testing.assert_allclose(GLMClassifier(10).fit(X, y).predict_proba(X), plain, atol=1e-3)


def test_a_glm_with_tail_rows_is_the_plain_one_on_winsorised_columns():
    rng = np.random.default_rng(0)
    marker, rare = rng.standard_t(3, 1000), np.arange(1000) < 4
    y = (marker + 2 * rare + rng.logistic(size=1000)) > 0
    bounds = np.sort(marker)[[10, -11]]
    new_marker, new_rare = np.r_[-50, 0, 0, 50], np.r_[0, 0, 1, 0]
    plain = GLMClassifier().fit(np.c_[marker.clip(*bounds), rare], y)
    expected = plain.predict_proba(np.c_[new_marker.clip(*bounds), new_rare])
    model = GLMClassifier(tail_rows=10).fit(np.c_[marker, rare], y)
    np.testing.assert_allclose(
        model.predict_proba(np.c_[new_marker, new_rare]), expected, atol=1e-3
    )
    assert expected[1, 1] != pytest.approx(expected[2, 1])  # the rare indicator still counts


@pytest.mark.parametrize("n", [2, 10, 11, 21])
def test_a_glm_with_fewer_rows_than_its_tails_keeps_them_all(n):
    X, y = np.arange(n)[:, None], np.arange(n) >= n / 2
    np.testing.assert_allclose(
        GLMClassifier(tail_rows=10).fit(X, y).predict_proba(X),
        GLMClassifier().fit(X, y).predict_proba(X),
    )


def test_the_default_stack_is_not_made_certain_by_an_outlier():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 1))
    model = SuperLearnerClassifier(random_state=0).fit(X, X[:, 0] + rng.logistic(size=2000) > 0)
    edge, outlier = model.predict_proba([[X.max()], [100]])
    np.testing.assert_allclose(outlier, edge)


@pytest.mark.parametrize("n_terms", [3, 80])
def test_cross_products_match_a_plain_sum(n_terms):
    rng = np.random.default_rng(0)
    columns, weights = rng.normal(size=(n_terms, 10_500)), rng.uniform(0, 1, 10_500)
    np.testing.assert_allclose(gram(columns, weights), columns * weights @ columns.T, atol=1e-9)


@settings(max_examples=50)
@given(st.integers(10, 200), st.integers(2, 6), st.integers(0, 1000))
def test_folds_partition_the_rows_and_spread_a_rare_level(n, n_folds, seed):
    rng = np.random.default_rng(seed)
    common, rare = (
        np.arange(n) % 2,
        np.isin(np.arange(n), rng.choice(n, 2, replace=False)).astype(int),
    )
    folds = deal_folds(n, n_folds, seed, [rare, common])
    assert sorted(np.concatenate([test for _, test in folds])) == list(range(n))
    assert np.ptp([len(test) for _, test in folds]) <= 1
    assert all(rare[train].any() for train, _ in folds)
