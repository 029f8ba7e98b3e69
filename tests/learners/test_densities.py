import numpy as np
import pytest
from scipy import stats
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from sklearn_medshift.learners import HazardDensity, LocationScaleDensity

SCENARIOS = {
    "gaussian": lambda x: stats.norm(2 * x, 0.7),
    "heteroscedastic": lambda x: stats.norm(x, np.exp(0.8 * x)),
    "skewed": lambda x: stats.gamma(3, scale=np.exp(0.5 * x)),
}
densities = pytest.mark.parametrize("density", [LocationScaleDensity, HazardDensity])


def draw(law, n, seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n, 2))
    return X, SCENARIOS[law](X[:, 0]).rvs(random_state=rng)


@densities
@pytest.mark.parametrize("law", list(SCENARIOS))
def test_integrates_to_one_and_recovers_the_law(density, law):
    model = density(random_state=0).fit(*draw(law, 4000, 0))
    grid, row = np.linspace(-40, 60, 20_001), np.array([[0.4, 0.0]])
    values = np.exp(model.score_samples(np.repeat(row, len(grid), axis=0), grid))
    assert values.sum() * (grid[1] - grid[0]) == pytest.approx(1, abs=0.005)
    X, y = draw(law, 5000, 1)
    assert 0 < SCENARIOS[law](X[:, 0]).logpdf(y).mean() - model.score(X, y) < 0.06
    draws = model.sample(row, n_samples=4000, random_state=0)[0]
    assert stats.kstest(draws, SCENARIOS[law](0.4).cdf).statistic < 0.06
    points, chances = (each[:, 0] for each in model._atoms(row))
    assert chances.sum() == pytest.approx(1)
    assert points @ chances == pytest.approx(draws.mean(), abs=0.1)
    assert points**2 @ chances == pytest.approx((draws**2).mean(), rel=0.08)


def test_a_heaped_count_gets_its_probabilities():
    rng = np.random.default_rng(0)
    X, counts = rng.normal(size=(4000, 1)), rng.poisson(20, 4000)
    y = np.where(rng.random(4000) < 0.4, 5 * (counts // 5), counts) * (rng.random(4000) > 0.25)
    model = HazardDensity(LogisticRegression()).fit(X, y)
    chances = np.exp(model.score_samples(np.zeros((y.max() + 1, 1)), np.arange(y.max() + 1)))
    np.testing.assert_allclose(chances, np.bincount(y) / 4000, atol=0.03)
    assert chances.sum() == pytest.approx(1, abs=1e-3)


def test_a_heap_in_a_continuous_variable_is_drawn_exactly():
    X, y = draw("gaussian", 3000, 0)
    draws = HazardDensity().fit(X, np.maximum(y, 0)).sample(X, random_state=0)
    assert draws.min() == 0
    assert (draws == 0).mean() == pytest.approx((y < 0).mean(), abs=0.03)


def test_a_learner_that_interpolates_does_not_shrink_the_scale():
    X, y = draw("gaussian", 1000, 0)
    model = LocationScaleDensity(ExtraTreesRegressor(20), random_state=0).fit(X, y)
    assert 0.65 < model.sample(X[:1], 2000, random_state=0).std() < 0.95


@densities
def test_weights_change_the_law(density):
    X, y = draw("gaussian", 4000, 0)
    model = density(random_state=0).fit(X, y, sample_weight=np.exp(y - 2 * X[:, 0]))
    assert model.sample(np.zeros((1, 2)), 4000, random_state=0).mean() == pytest.approx(
        0.49, abs=0.12
    )


def test_a_hazard_needs_a_classifier():
    with pytest.raises(TypeError, match="LocationScaleDensity"):
        HazardDensity(LinearRegression()).fit(*draw("gaussian", 100, 0))
