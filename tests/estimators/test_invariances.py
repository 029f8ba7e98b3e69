import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sklearn_medshift import IPSI, ExponentialTilt, ModifiedTreatmentPolicy, MTPShift
from sklearn_medshift.datasets import make_mediation
from tests.helpers import assert_same_effects, fit, model_for

METHODS = ["tmle", "onestep", "plugin", "ipw"]


@settings(max_examples=15)
@given(st.floats(-3, 3), st.sampled_from(METHODS), st.sampled_from(["natural", "null"]))
def test_direct_and_indirect_sum_to_the_total(delta, method, baseline):
    model = fit("ordinal", ExponentialTilt(delta), 200, method=method, baseline=baseline, cv=2)
    assert model.direct_effect_ + model.indirect_effect_ == pytest.approx(model.total_effect_)
    influence = model.influence_
    np.testing.assert_allclose(influence.direct + influence.indirect, influence.total, atol=1e-10)


@pytest.mark.parametrize(
    ("method", "preset", "scale"),
    [*((m, "linear", -250.0) for m in METHODS), ("tmle", "auto", 1e-4)],
)
def test_rescaling_the_outcome_rescales_the_effects(method, preset, scale):
    study = make_mediation("no_intermediate", 400, 0)
    first, second = (
        model_for(study, method=method, classifier=preset, regressor=preset).fit(study.data, y)
        for y in (study.target, scale * study.target + 17)
    )
    old, new = first.effects_, second.effects_
    np.testing.assert_allclose(new.estimate, scale * old.estimate, rtol=1e-6)
    np.testing.assert_allclose(new.std_error, abs(scale) * old.std_error, rtol=1e-6)
    np.testing.assert_allclose(second.means_.estimate, scale * first.means_.estimate + 17)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("law", "intervention"),
    [
        ("paper", IPSI(1)),
        ("ordinal", MTPShift(0)),
        ("dose", ExponentialTilt(0)),
        ("dose", MTPShift(0)),
        ("dose", ModifiedTreatmentPolicy(lambda a, W, delta: a * delta, 1)),
        ("many_intermediates", ModifiedTreatmentPolicy(lambda a, W, delta: a)),
    ],
)
def test_no_change_has_no_effect(law, intervention, method):
    effects = fit(law, intervention, 200, baseline="null", method=method, cv=2).effects_
    assert (effects["estimate"] == 0).all()
    if method in METHODS[:2]:
        assert (effects["p_value"] == 1).all()


@pytest.mark.parametrize("method", METHODS[:2])
def test_without_an_intermediate_the_natural_mean_is_that_of_y(method):
    y = make_mediation("no_intermediate", 500, 0).target
    natural = fit("no_intermediate", method=method).means_.loc["natural"]
    assert natural["estimate"] == pytest.approx(y.mean())
    assert natural["std_error"] == pytest.approx(y.std(ddof=0) / np.sqrt(len(y)))


@pytest.mark.parametrize("counts", [False, True])
@pytest.mark.parametrize("preset", ["linear", "auto"])
@pytest.mark.parametrize(("kind", "power"), [(MTPShift, 1), (ExponentialTilt, -1)])
def test_the_exposures_units_do_not_matter(kind, power, preset, counts):
    study = make_mediation("skewed_dose", 400, 0)
    dose = (4 * study.data["A"]).round() if counts else 4 * study.data["A"]
    delta, fits = -1.0 if kind is MTPShift else -0.05, []
    for unit, origin in (1, 0), (1000 / 3, 5e4):
        model = model_for(
            study, kind(delta * unit**power), classifier=preset, regressor=preset, cv=2
        )
        fits.append(model.fit(study.data.assign(A=origin + unit * dose), study.target))
    assert_same_effects(*fits, tolerance=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_the_weights_scale_does_not_matter_and_zero_leaves_a_row_out(method):
    study = make_mediation("ordinal", 400, 0)
    weights = np.random.default_rng(0).choice([0, 0.5, 1, 3], 400)
    X, y, kept = study.data.copy(), study.target, weights > 0
    X.loc[~kept, "A"] = 9  # a level that only the weightless rows have
    whole, part = (model_for(study, MTPShift(1), method=method) for _ in range(2))
    whole.fit(X, y, sample_weight=1e6 * weights)
    part.fit(X[kept], y[kept], sample_weight=weights[kept] / 7)
    assert_same_effects(whole, part)
    assert whole.influence_.index.equals(X.index)
    assert whole.nuisance_predictions_[~kept].isna().all().all()


def test_influence_values_follow_the_callers_rows_and_give_the_standard_error():
    study = make_mediation("ordinal", 300, 0)
    weights = pd.Series(np.random.default_rng(0).uniform(1, 3, 300))
    order = np.random.default_rng(1).permutation(300)
    first, second = (
        model_for(study, MTPShift(1), cv=False).fit(
            study.data.loc[rows], study.target.loc[rows], sample_weight=weights.loc[rows]
        )
        for rows in (study.data.index, order)
    )
    np.testing.assert_allclose(second.influence_.sort_index(), first.influence_, atol=1e-5)
    np.testing.assert_allclose(first.influence_.mean(), 0, atol=1e-10)
    np.testing.assert_allclose(
        first.influence_.std(ddof=0) / np.sqrt(300), first.effects_.std_error
    )


def test_repeats_are_averaged_and_their_spread_reported():
    model = fit(n_repeats=3)
    np.testing.assert_allclose(model.effects_by_repeat_.mean(), model.effects_["estimate"])
    assert (model.effects_by_repeat_.std() > 0).all()
    assert "3 repeated splits" in str(model.summary())
