import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression

from sklearn_medshift import (
    ExponentialTilt,
    ModifiedTreatmentPolicy,
    MTPShift,
    PositivityWarning,
)
from sklearn_medshift.datasets import load_nhefs, make_mediation
from sklearn_medshift.interventions._base import Domain
from sklearn_medshift.learners import HazardDensity
from tests.helpers import AUTO, assert_near, fit, model_for


def test_a_shift_written_as_a_policy_agrees_with_the_shift():
    policy = ModifiedTreatmentPolicy(lambda a, W, delta: a + delta, 0.5)
    shift, written = (fit("dose", i, 2000, **AUTO) for i in (MTPShift(0.5, None, None), policy))
    assert_near(written.effects_, shift.effects_["estimate"], errors=1)
    np.testing.assert_allclose(written.effects_.std_error, shift.effects_.std_error, rtol=0.25)


def test_a_policy_that_depends_on_a_covariate():
    policy = ModifiedTreatmentPolicy(lambda a, W, delta: np.where(W["W1"] > 0, a * delta, a), 0.8)
    truth = make_mediation("skewed_dose", 10).true_effects(policy)
    assert_near(fit("skewed_dose", policy, 2000, cv=3, **AUTO).effects_, truth)


@pytest.mark.parametrize("lower", ["W1", lambda W: W["W1"]])
def test_a_bound_from_the_covariates(lower):
    shift = MTPShift(-0.5, lower=lower)
    truth = make_mediation("dose", 10).true_effects(shift)
    assert_near(fit("dose", shift, 1500, cv=3, outcome_learner="auto").effects_, truth)


def test_a_count_stays_a_count():
    nhefs, seen = load_nhefs(), []

    def fewer(a, W, delta):
        seen.append(a)
        return np.maximum(a - delta, -W["smokeintensity"])

    policy = ModifiedTreatmentPolicy(fewer, 5)
    model = model_for(nhefs, policy, exposure="smkintensity82_71", cv=2)
    model.fit(nhefs.data, nhefs.target)
    assert all((a == a.round()).all() for a in seen)
    assert "continuous, -80 to 50, in steps of 1" in str(model.summary())
    fold = model._analysis.engine.repeats[0].models[0]
    assert isinstance(fold.direct.exposure.density, HazardDensity)


@pytest.mark.parametrize("delta", [-400, 400])
def test_an_extreme_tilt_stays_finite_and_warns(delta):
    with pytest.warns(PositivityWarning):
        assert np.isfinite(fit("dose", ExponentialTilt(delta)).effects_).all().all()


@pytest.mark.parametrize("grain", [lambda a: a.mask(a.abs() < 0.4, 0.1), lambda a: a.round(1)])
def test_a_policy_sees_heaps_and_steps_exactly(grain):
    study, seen = make_mediation("dose", 600, 0), []
    policy = ModifiedTreatmentPolicy(lambda a, W, delta: seen.extend(a) or a)
    X = study.data.assign(A=grain(study.data["A"]))
    model_for(study, policy, exposure_learner=LogisticRegression(), cv=2).fit(X, study.target)
    assert {a for a in seen if abs(a - 0.1) < 1e-3} == {0.1}


@given(st.lists(st.integers(-50, 50), min_size=2, max_size=14, unique=True))
def test_a_value_finds_its_level_among_few_or_many(tenths):
    levels = np.sort(tenths) / 10
    domain = Domain("A", levels[0], levels[-1], levels, levels, True, None, np.empty(0))
    known = {tenth: code for code, tenth in enumerate(sorted(tenths))}
    values = np.r_[np.arange(-52, 53) * 0.1, np.nan, np.inf, -np.inf]
    expected = [known.get(tenth, -1) for tenth in range(-52, 53)] + [-1] * 3
    assert domain.codes(values).tolist() == expected
