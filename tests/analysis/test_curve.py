import numpy as np
import pytest

from sklearn_medshift import (
    IPSI,
    ExponentialTilt,
    ModifiedTreatmentPolicy,
    MTPShift,
    PositivityWarning,
)
from tests.helpers import RECORDING, Recording, fit

GRID = np.geomspace(0.25, 4, 9)


@pytest.fixture(scope="module")
def model():
    return fit("no_intermediate", n=1000)


@pytest.mark.parametrize("method", ["tmle", "onestep", "plugin", "ipw"])
@pytest.mark.parametrize(
    ("law", "make", "refits"),
    [
        ("many_intermediates", lambda d: IPSI(1 + d), False),
        ("ordinal", MTPShift, False),
        ("ordinal", lambda d: ModifiedTreatmentPolicy(lambda a, W, k: np.maximum(a, k), d), False),
        ("dose", lambda d: ExponentialTilt(d / 4), False),
        ("dose", lambda d: MTPShift(d / 4), False),
        ("dose", lambda d: ModifiedTreatmentPolicy(lambda a, W, k: a + k / 4, d), True),
    ],
)
def test_a_point_equals_a_single_fit_and_needs_no_learner(law, make, refits, method):
    settings = {
        "n": 200,
        "method": method,
        "cv": 2,
        "n_repeats": 2,
        "baseline": "null",
        **RECORDING,
    }
    single, other = fit(law, make(1), **settings), fit(law, make(2), **settings)
    Recording.reset()
    table = other.effect_curve([make(2).delta, make(1).delta]).to_frame()
    assert bool(Recording.fits) == refits
    np.testing.assert_allclose(table.tail(3)[single.effects_.columns], single.effects_, atol=1e-10)


def test_the_papers_grid_gives_finite_bands():
    table = fit("paper").effect_curve(np.exp(np.linspace(-10, 10, 41))).to_frame()
    assert list(table)[:2] == ["delta", "effect"]
    assert np.isfinite(table.drop(columns="effect")).all().all()
    assert (table["band_lower"] <= table["ci_lower"]).all()
    assert (table["band_upper"] >= table["ci_upper"]).all()


@pytest.mark.parametrize(
    "deltas", [[], [1, np.nan], [np.inf], [2, -1], ["2"], [[1, 2]], 2, None, np.ones(10_001)]
)
def test_a_bad_grid_is_refused(model, deltas):
    with pytest.raises((ValueError, TypeError), match="deltas"):
        model.effect_curve(deltas)


def test_the_test_states_its_null_and_agrees_with_the_band(model):
    result = model.effect_curve(GRID).test_no_effect("indirect")
    assert result.p_value < 1e-4
    assert "indirect effect is zero at every one" in result.null_hypothesis
    assert 'baseline="null"' in str(result)
    assert model.effect_curve([1]).test_no_effect("total").p_value == 1
    weak = fit("paper", n=300)
    p_value = weak.effect_curve(GRID).test_no_effect("total").p_value
    for alpha in 0.9 * p_value, min(1.1 * p_value, 0.999):
        band = weak.effect_curve(GRID, alpha).to_frame().query("effect == 'total'")
        assert (band["band_lower"] * band["band_upper"] > 0).any() == (alpha > p_value)


def test_the_structural_model_projects_on_log_delta(model):
    curve = model.effect_curve(GRID)
    total = curve.to_frame().query("effect == 'total'")["estimate"]
    expected = np.polyfit(np.log(GRID), total, 2)[::-1]
    np.testing.assert_allclose(curve.msm(2).loc["total", "estimate"], expected)
    np.testing.assert_allclose(model.effect_curve([2]).msm(0), model.effects_)
    with pytest.raises(ValueError, match="degree=9"):
        curve.msm(9)


def test_deltas_with_little_support_are_marked():
    model = fit("dose", MTPShift(0.2, None, None), 1000)
    with pytest.warns(PositivityWarning, match="1 of the 2 deltas"):
        curve = model.effect_curve([0.2, 4])
    assert curve.support["low_support"].tolist() == [False, True]
    assert "Little support" in curve.plot().ax_.get_legend_handles_labels()[1]
