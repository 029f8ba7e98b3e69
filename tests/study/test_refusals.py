"""Bad input is refused by name, before any learner is fitted."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold, ShuffleSplit
from sklearn.svm import LinearSVC

from sklearn_medshift import (
    IPSI,
    ExponentialTilt,
    InterventionalMediation,
    ModifiedTreatmentPolicy,
    MTPShift,
)
from sklearn_medshift._data import encoding
from sklearn_medshift._grid import tables
from sklearn_medshift._runtime import workers
from sklearn_medshift.datasets import make_mediation
from tests.helpers import RECORDING, Recording, model_for

N = 200
STUDY = make_mediation("no_intermediate", N, 0)
X, Y = STUDY.data, STUDY.target
DOSE, ARMS = X.assign(A=X["W1"] + X["Z1"]), X.assign(A=np.where(X["A"], "drug", "placebo"))
SHUFFLED = np.random.default_rng(0).permutation(N)


def spoil(name, value):
    return X.assign(**{name: X[name].astype(object).mask(X.index < 3, value)})


def policy(function):
    return ModifiedTreatmentPolicy(function, 1)


def assert_refused(message, X=X, y=Y, sample_weight=None, groups=None, **parameters):
    Recording.reset()
    model = model_for(STUDY, **RECORDING | {"covariates": None} | parameters)
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(X, y, sample_weight, groups)
    assert not Recording.fits


@pytest.mark.parametrize(
    ("message", "frame"),
    [
        ("'W1' has numbers with commas.*decimal=','", spoil("W1", "0,5")),
        ("'W1' has 'NA' among its numbers.*na_values", spoil("W1", "NA")),
        (r"'Z2' has '\.' among its numbers", spoil("Z2", ".")),
        ("'W1' looks numeric.*'<0.1'", spoil("W1", "<0.1")),
        ("'W1' looks numeric.*%", X.assign(W1=["5%", "10%"] * (N // 2))),
        ("'W1' has 3 infinite", spoil("W1", np.inf)),
        ("'W1' has 3 missing values.*missing=\"adjust\"", spoil("W1", None)),
        ("'W1' has 3 missing values", spoil("W1", " ")),
        ("'row' looks like an identifier", X.assign(row=SHUFFLED)),
        ("'patient_id' looks like an identifier", X.assign(patient_id=SHUFFLED * 977.0)),
        ("'name' looks like an identifier", X.assign(name=[f"p{j}" for j in range(N)])),
        ("'when' holds dates", X.assign(when=pd.date_range("2020", periods=N))),
        ("'when' holds dates", X.assign(when=["03/01/2020", "04/01/2020"] * (N // 2))),
        ("'copy' is identical to the outcome", X.assign(copy=Y)),
        ("'A.1' is identical to the exposure", X.assign(**{"A.1": X["A"]})),
        ("'A' is constant", X.assign(A=1)),
        ("level=.*'drug', 'placebo'", ARMS),
        ("level=.*'drug', 'placebo'", ARMS.astype({"A": pd.CategoricalDtype(ordered=True)})),
        ("'A' is taken as continuous. Use ExponentialTilt", DOSE),
        ("2 columns named 'Z1'", pd.concat([X, X["Z1"]], axis=1)),
        ("two columns named 'W1'", pd.concat([X, X["W1"]], axis=1)),
        ("0 samples", X.head(0)),
    ],
)
def test_frames(message, frame):
    assert_refused(message, X=frame)


@pytest.mark.parametrize(
    ("name", "role"), [("A", "exposure"), ("Z1", "mediator"), ("W1", "intermediate confounder")]
)
def test_gaps_after_the_covariates(name, role):
    assert_refused(
        f"{role} '{name}' has 3 missing.*adjust", X=spoil(name, np.nan), intermediate="W1"
    )


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("outcome 'Y' has 1 missing.*adjust", {"y": Y.mask(Y.index == 0)}),
        ("y is constant", {"y": 0 * Y}),
        ("y holds the labels 'alive', 'dead'", {"y": np.where(Y > 1, "dead", "alive")}),
        ("y must hold one value", {"y": Y[:-1]}),
        ("y has the index labels of X in another order", {"y": Y.iloc[SHUFFLED]}),
        ("sample_weight has the index labels", {"sample_weight": Y.abs().iloc[SHUFFLED]}),
        ("groups has the index labels", {"groups": pd.Series(SHUFFLED, SHUFFLED)}),
        ("sample_weight has negative", {"sample_weight": Y}),
        ("Every sample_weight is zero", {"sample_weight": np.zeros(N)}),
        ("groups has 1 missing", {"groups": [None, *range(N - 1)]}),
        ("3 clusters, fewer than cv=5", {"groups": np.arange(N) % 3}),
        ("200 rows, fewer than cv=201", {"cv": N + 1}),
        ("cv must be at least 2", {"cv": 1}),
        ("cv must be an integer", {"cv": True}),
        ("must partition the rows", {"cv": ShuffleSplit(3)}),
        ("shares rows with its test set", {"cv": [(np.arange(N), np.arange(N))]}),
        ("cv splits clusters", {"cv": KFold(2), "groups": np.arange(N) % 9}),
        ("needs new folds", {"cv": KFold(2), "n_repeats": 2}),
        ("Did you mean 'Z1'", {"mediators": ["z1"]}),
        ("'Z1' is in two roles", {"intermediate": "Z1"}),
        ("'Z1' twice", {"mediators": ["Z1", 5]}),
        ("exposure must name a column", {"exposure": None}),
        ("mediators must name at least one", {"mediators": None}),
        ("positions 0 to 7", {"exposure": 8}),
        ("categorical names 'W1'", {"categorical": ["W1"]}),
        ("'A' has 200 levels", {"X": DOSE, "categorical": ["A"]}),
        ("method must be one of", {"method": "aipw"}),
        ("baseline must be one of", {"baseline": None}),
        ("missing must be one of", {"missing": "drop"}),
        ("n_repeats must be", {"n_repeats": 0}),
        ("max_weight must be", {"max_weight": 0.5}),
        ("stabilize must be", {"stabilize": "no"}),
        ("n_jobs must be", {"n_jobs": 0}),
        ("random_state", {"random_state": "seed"}),
        ("classifier must be.*'linear'", {"classifier": "fast"}),
        ("not a class", {"regressor": LinearRegression}),
        ("classifier gives no probabilities: LinearSVC", {"classifier": LinearSVC()}),
        ("exposure_learner is a regressor", {"exposure_learner": LinearRegression()}),
        ("outcome_learner is a classifier", {"outcome_learner": LogisticRegression()}),
    ],
)
def test_arguments(message, arguments):
    assert_refused(message, **arguments)


@pytest.mark.parametrize(
    ("message", "intervention", "frame"),
    [
        ("intervention must be", "ipsi", X),
        ("delta of IPSI.*above 0", IPSI(0), X),
        ("delta of ExponentialTilt must be a finite", ExponentialTilt(np.nan), X),
        ("level=2 is not a level.*0.0, 1.0", IPSI(2, level=2), X),
        ("needs an exposure with an order", ExponentialTilt(1), ARMS),
        ("from 0 to 0.5, which is not a level", MTPShift(0.5), X),
        ("lower='age' of MTPShift is neither", MTPShift(1, lower="age"), DOSE),
        ("upper=.* must give one number", MTPShift(1, upper=lambda W: W), DOSE),
        ("lies above", MTPShift(1, lower=2, upper=1), DOSE),
        ("policy must be a function", policy(None), X),
        ("<lambda> returned shape", policy(lambda a, W, d: a[:, None]), DOSE),
        ("<lambda> returned NaN", policy(lambda a, W, d: a * np.nan), DOSE),
        ("returned 2.0, an unknown level", policy(lambda a, W, d: a + d), X),
        ("depends on other rows", policy(lambda a, W, d: np.minimum(a, a.mean())), DOSE),
    ],
)
def test_interventions(message, intervention, frame):
    assert_refused(message, X=frame, intervention=intervention)


def test_work_that_would_not_fit_in_memory_is_refused(monkeypatch):
    assert workers.available_memory() > 1e8
    monkeypatch.setattr(workers, "available_memory", lambda: 1e4)
    assert_refused("Encoding 200 rows.*GB more memory")
    monkeypatch.setattr(workers, "available_memory", lambda: 1e5)
    assert_refused("The predictions for 200 rows.*GB more memory")
    monkeypatch.setattr(workers, "available_memory", lambda: 2e5)
    assert_refused(
        "Fitting on.*widest is 'site'", X=X.assign(site=[f"s{j % 25}" for j in range(N)])
    )


def test_limits_are_checked_before_allocation(monkeypatch):
    monkeypatch.setattr(tables, "MOST_TABLE_CELLS", 100)
    assert_refused("the limit is")
    monkeypatch.setattr(encoding, "MOST_CATEGORIES", 3)
    assert_refused("'site' has 4 categories", X=X.assign(site=[*"abcd"] * (N // 4)))
    monkeypatch.setattr(encoding, "MOST_CELLS", 100)
    assert_refused("over the limit")


@pytest.mark.parametrize(
    ("message", "levels"),
    [
        ("treated=1 is not a level.*'drug', 'placebo'", {}),
        ("same level", {"treated": "drug", "control": "drug"}),
    ],
)
def test_two_levels(message, levels):
    with pytest.raises(ValueError, match=message):
        InterventionalMediation(**STUDY.roles, **levels).fit(ARMS, Y)


def test_new_rows():
    model = model_for(STUDY).fit(X, Y)
    with pytest.raises(ValueError, match="'A' has levels that were not seen in fit: 5"):
        model.score(spoil("A", 5), Y)
    with pytest.raises(ValueError, match="feature names should match"):
        model.predict(X.rename(columns={"W1": "other"}))
