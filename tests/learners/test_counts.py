"""The law of a count, from a regression of its mean."""

import numpy as np
import pytest
from scipy import stats
from sklearn.tree import DecisionTreeRegressor

from sklearn_medshift._crossfit import laws
from sklearn_medshift.learners._counts import TiltedCounts
from tests.analysis.test_outcomes import shop, shop_model
from tests.helpers import AUTO, assert_near

FAMILIES = {
    "poisson": stats.poisson,
    "binomial": lambda mean: stats.binom(8, mean / 8),
    "negative binomial": lambda mean: stats.nbinom(3, 3 / (3 + mean)),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_the_usual_families_are_recovered(family):
    means = np.resize([1.0, 2.0, 4.0], 30_000)[:, None]
    counts = FAMILIES[family](means[:, 0]).rvs(random_state=0)
    points = (np.arange(counts.max() + 1) - counts.mean()) / counts.std()
    learner = DecisionTreeRegressor().fit(means, points[counts])
    law = TiltedCounts(learner, points, means, counts, np.ones(len(counts)))
    expected = FAMILIES[family](means[:3]).pmf(np.arange(len(points)))
    np.testing.assert_allclose(law.predict_proba(means[:3]), expected, atol=0.015)


@pytest.mark.parametrize("spreads", [False, True])
def test_a_count_whose_spread_alone_is_moved_keeps_its_classifier(spreads, monkeypatch):
    X, _, _ = shop(1500)
    rng, used = np.random.default_rng(1), []
    X["visits"] = rng.poisson(2 + X["arm"])
    if spreads:
        X["visits"] = (
            4 + rng.integers(-1, 2, 1500) * (1 + 2 * X["arm"]) + rng.integers(2, size=1500)
        )
    y = X["visits"] + X["use"] + rng.normal(size=1500)
    monkeypatch.setattr(laws, "TiltedCounts", lambda *x: used.append(1) or TiltedCounts(*x))
    model = shop_model(mediators=["visits", "use"], intermediate=None, **AUTO, covariates="age")
    table = model.fit(X, y).effects_by_mediator()
    assert (len(used) == 1) == spreads  # The first is the trial of whether it suits.
    assert_near(table[:2], [1 - spreads, 0.5])
