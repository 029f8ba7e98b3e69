import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from sklearn_medshift._results.intervals import (
    JointEstimate,
    LargestError,
    UnitSums,
    projection,
    ratio_interval,
)
from sklearn_medshift.datasets import make_mediation
from tests.helpers import model_for


def largest_of(terms, freedom=np.inf, seed=0):
    """Each estimate is 2.5 of its standard errors."""
    estimates = 2.5 * np.linalg.norm(terms, axis=1)
    return LargestError(JointEstimate(None, estimates, terms, freedom), seed)


@pytest.mark.parametrize("n_points", [1, 8, 400])
def test_independent_points_get_sidaks_critical_value(n_points):
    expected = stats.norm.isf((1 - 0.95 ** (1 / n_points)) / 2)
    assert largest_of(np.eye(n_points)).critical_value(0.05) == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize("freedom", [np.inf, 6])
def test_identical_points_get_the_pointwise_value_and_constant_ones_stay_out(freedom):
    terms = np.outer([0, 1, 2, -3], np.random.default_rng(0).normal(size=50))
    expected = stats.t.isf(0.025, min(freedom, 1e9))
    assert largest_of(terms, freedom).critical_value(0.05) == pytest.approx(expected, rel=0.02)


def test_the_band_equals_the_multiplier_bootstraps():
    rng = np.random.default_rng(0)
    terms = rng.normal(size=(30, 200)).cumsum(axis=0)
    standard = terms / np.linalg.norm(terms, axis=1, keepdims=True)
    maxima = np.abs(standard @ rng.normal(size=(200, 20_000))).max(axis=0)
    largest = largest_of(terms, seed=1)
    assert largest.critical_value(0.1) == pytest.approx(np.quantile(maxima, 0.9), abs=0.04)
    assert largest.test() == pytest.approx((2.5, (maxima > 2.5).mean()), abs=0.01)


def test_the_projection_is_least_squares():
    points, curve = np.linspace(100, 900, 9), np.random.default_rng(0).normal(size=9)
    np.testing.assert_allclose(projection(points, 2) @ curve, np.polyfit(points, curve, 2)[::-1])


def test_fiellers_limits_are_the_ratios_that_are_just_rejected():
    estimates, terms = np.array([1.0, 3.0]), np.random.default_rng(0).normal(0, 0.1, (2, 60))
    pair = JointEstimate(None, estimates, terms, np.inf)
    for limit in ratio_interval(pair, 0.05)[["ci_lower", "ci_upper"]]:
        contrast = np.array([[1, -limit]])
        table = pair.combined(contrast, None).table()
        assert table["p_value"].item() == pytest.approx(0.05)


def test_few_clusters_get_t_quantiles():
    study = make_mediation("paper", 400, 0)
    model = model_for(study).fit(study.data, study.target, groups=np.arange(400) % 8)
    for table in model.effects_, model.effect_curve([3]).to_frame():
        np.testing.assert_allclose(
            (table.ci_upper - table.estimate) / table.std_error, stats.t.isf(0.025, 7)
        )


@settings(max_examples=30)
@given(st.integers(0, 1000), st.lists(st.integers(0, 40), max_size=4), st.booleans())
def test_units_compressed_in_parts_keep_the_textbook_variance(seed, cuts, stratified):
    sums, strata = np.random.default_rng(seed).normal(size=(3, 40)), np.arange(40) % 4
    expected = sums @ sums.T
    if stratified:
        expected = sum(10 * np.cov(sums[:, strata == stratum]) for stratum in range(4))
    parts = [
        UnitSums(sums[:, own], *np.ones((2, len(own))), strata[own] if stratified else None, True)
        for own in np.split(np.arange(40), sorted(cuts))
    ]
    whole = UnitSums.joined([part.compressed() for part in parts])
    np.testing.assert_allclose(whole.terms() @ whole.terms().T, expected)
    assert whole.degrees_of_freedom == (36 if stratified else 39)
