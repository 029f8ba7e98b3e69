import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.model_selection import GroupKFold

from sklearn_medshift import IPSI
from sklearn_medshift.learners._splits import deal_folds, splits_a_cluster
from tests.audit.studies import (
    AGE,
    NOISE,
    N,
    X,
    Y,
    assert_quiet,
    assert_warns,
    audited,
    found,
    study,
)
from tests.helpers import assert_near

TOWN = np.repeat(np.arange(25), 40)
WEALTH = NOISE[:25][TOWN]
TOWNS, TOWN_Y = study(np.random.default_rng(2).binomial(1, expit(WEALTH)), WEALTH)
NAMES = pd.Series([f"t{town}" for town in TOWN])


@pytest.mark.parametrize(
    "covariates",
    [
        NAMES.to_frame("town"),
        pd.DataFrame({"town": TOWN}),
        pd.DataFrame({"street": NAMES + np.where(np.arange(N) % 2, "a", "b")}),
        pd.get_dummies(NAMES, dtype=int),
    ],
)
def test_a_covariate_nested_in_the_clusters_is_adjusted_for(covariates):
    model = audited(TOWNS.join(covariates), TOWN_Y, groups=TOWN, cv=5)
    assert_near(model.effects_, [1, 0.5, 1.5], errors=3)
    assert len(found(model, "nested_covariate", "note")) == 1
    robust = np.sqrt((model.influence_.groupby(TOWN).sum() ** 2).sum()) / N
    np.testing.assert_allclose(model.effects_["std_error"], robust)
    assert "25 clusters" in str(model.summary())


def test_a_covariate_that_spans_clusters_leaves_them_whole():
    model = audited(TOWNS.assign(region=[*"ab"] * (N // 2), wealth=WEALTH), TOWN_Y, groups=TOWN)
    assert (model.nuisance_predictions_["fold"].groupby(TOWN).nunique() == 1).all()


def test_folds_that_hide_a_nested_covariate_are_named():
    model = audited(TOWNS.assign(town=NAMES), TOWN_Y, groups=TOWN, cv=GroupKFold(3))
    assert_warns(model, "nested_covariate", "'town'", "not adjusted for")


def test_a_trial_of_matched_pairs_keeps_its_clusters_whole():
    clinic = np.arange(N) // 25
    frame, y = study(clinic % 2, NOISE[clinic // 2])
    frame = frame.assign(pair=pd.Categorical(clinic // 2), size=AGE[clinic])
    model = audited(frame, y, groups=clinic, cv=5, classifier="auto", regressor="auto")
    assert (model.nuisance_predictions_["fold"].groupby(clinic).nunique() == 1).all()
    assert_near(model.effects_, [1, 0.5, 1.5])
    assert_quiet(model)


def test_a_nested_covariate_that_decides_the_exposure_is_named():
    frame, y = study(TOWN % 2, 0)
    model = audited(frame.assign(town=NAMES), y, IPSI(2), groups=TOWN)
    assert_warns(model, "nested_covariate", "'town'", "decides the exposure")


@pytest.mark.parametrize(
    ("groups", "words"),
    [
        (np.arange(N) % 2, "stratum"),
        (np.arange(N) % 8, "only 8 clusters"),
        (np.maximum(np.arange(N) - 600, 0), "largest holds 60%"),
        (np.where(X["treated"], np.arange(N) % 3, 3 + np.arange(N) % 30), "Only 3 clusters have"),
    ],
)
def test_too_few_clusters(groups, words):
    assert_warns(audited(groups=groups), "few_clusters", words)


def test_survey_labels_are_not_told_to_lower_cv():
    with pytest.raises(ValueError, match="each stratum") as caught:
        audited(groups=np.arange(N) % 2, cv=5)
    assert "Lower cv" not in str(caught.value)


def test_labels_that_restart_are_noted():
    model = audited(groups=np.arange(N) // 5 % 40)
    assert len(found(model, "restarting_labels", "note")) == 1
    assert_quiet(model)


@settings(max_examples=40)
@given(st.integers(0, 1000), st.integers(12, 80), st.integers(2, 6))
def test_uneven_clusters_make_even_folds(seed, n_clusters, n_folds):
    sizes = np.ceil(np.random.default_rng(seed).lognormal(2, 1.3, n_clusters)).astype(int)
    groups = np.repeat(np.arange(n_clusters), sizes)
    folds = deal_folds(len(groups), n_folds, seed, groups=groups)
    tested = [len(test) for _, test in folds]
    assert sum(tested) == len(groups)
    assert min(tested) > 0
    assert not splits_a_cluster(folds, groups)
    assert max(tested) <= 1.5 * max(len(groups) / n_folds, sizes.max())


def test_lopsided_folds_of_ones_own_are_named():
    few, many = np.arange(100), np.arange(100, N)
    assert_warns(audited(cv=[(few, many), (many, few)]), "lopsided_folds", "only 100")


@pytest.mark.parametrize("change", [None, IPSI(2)])
@pytest.mark.parametrize(
    ("y", "phrase"),
    [
        ((Y > 1) & (X["treated"] == 0), "has no events"),
        ((Y > 1) | (X["treated"] == 1), "has no rows without the event"),
        (np.exp(AGE) * (NOISE > 1) * (1 - X["treated"]), "commonest value in none of"),
        (Y.mask(X["treated"] == 1), "is never observed"),
    ],
)
def test_an_arm_with_no_event(y, phrase, change):
    assert_warns(audited(X, y, change, missing="adjust"), "few_events", "'treated' = 1", phrase)


def test_a_rare_outcome_with_enough_events_is_sound():
    assert_quiet(audited(X, NOISE > 1.8))
