"""Findings name their visit, and bad input is refused at once."""

import numpy as np
import pytest
from sklearn.dummy import DummyRegressor

from sklearn_medshift import IPSI, FixedExposure, MTPShift
from tests.over_time.studies import findings, study

LAGGED = [["C1"], ["C2", "used_1"], ["C3", "used_2"]]
# Parameters, a change to X, the kind of warning, and words that it must hold.
FAULTS = {
    "visits swapped": ({"mediators": ["Z1", "Z3", "Z2"]}, None, "wrong_visit", "At visit 2: 'Z3'"),
    "left among the covariates": (
        {"mediators": ["Z1", "Z2", []]},
        None,
        "wrong_visit",
        "'Z3' is among the baseline",
    ),
    "one visit early": (
        {"confounders": ["C2", "C3", []], "covariates": "W1"},
        None,
        "wrong_visit",
        "At visit 1",
    ),
    "copied": ({}, lambda X: X.assign(Z3=X["Z2"]), "repeated_column", "At visit 3"),
    "no overlap": (
        {"intervention": FixedExposure(1)},
        lambda X: X.assign(A2=1 * (X["C2"] + 0.2 * X["Z3"] > 1.2)),
        "overlap",
        "At visit 2",
    ),
    "off the range": (
        {"intervention": [None, MTPShift(4, lower=None, upper=None), None]},
        lambda X: X.assign(A2=X["A2"] + X["Z3"] / 3),
        "no_support",
        "At visit 2",
    ),
    "a code for missing": (
        {},
        lambda X: X.assign(Z2=X["Z2"].mask(X.index < 9, -999)),
        "missing_code",
        "At visit 2",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_found_at_its_visit(fault):
    parameters, spoil, kind, phrase = FAULTS[fault]
    model, X, y = study(**parameters)
    assert phrase in findings(model, spoil(X) if spoil else X, y)["warning", kind]


def test_sound_habits_raise_no_warning():
    model, X, y = study(confounders=LAGGED)
    found = findings(model, X.assign(used_1=X["Z1"], used_2=X["Z2"]), y)
    assert list(found) == [("note", "repeated_column")]
    model, X, y = study("relapse", 1500)
    # Rows that were last seen at a visit have its values.
    assert ("warning", "after_end") not in findings(model, X.fillna({"C2": 0.5}), y)


def test_values_after_an_event():
    model, X, y = study("relapse")
    assert "At visit 3: 'Z3'" in findings(model, X.fillna({"Z3": 0}), y)["warning", "after_end"]


def test_gaps_give_a_later_column_away():
    model, X, y = study("relapse", 1000, missing="adjust", covariates=["W1", "W2", "weight"])
    found = findings(model, X.assign(weight=X["Z3"] + X["W1"]), y)
    assert "'weight' is missing in just the rows" in found["warning", "wrong_visit"]


def test_dropout_and_skipped_visits():
    model, X, y = study(missing="adjust")
    skips = np.random.default_rng(0).random(len(X))
    found = findings(model, X.assign(Z2=X["Z2"].mask(skips < 0.1)), y)
    assert list(found) == [("note", "after_gap")]
    X.loc[skips < 0.8, "A3":] = np.nan
    assert "at visit 3" in findings(model, X, y.mask(skips < 0.8))["warning", "heavy_dropout"]


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"mediators": ["Z1", "Z2"]}, "mediators has 2 entries and exposure has 3"),
        ({"intervention": [IPSI(2)]}, "intervention has 1 entries"),
        ({"reference": [None, "never", None]}, "reference at visit 2 must be"),
        ({"intervention": None}, "intervention must be"),
        ({"intervention": [None] * 3}, "changes no exposure"),
        ({"exposure": "A1"}, "one entry for each visit"),
        ({"exposure": ["A1"] * 61}, "1 to 60"),
        ({"mediators": ["Z1", "Z1", "Z3"]}, "'Z1'.*visit 1.*visit 2"),
        ({"exposure": ["A1", "A2", "A4"]}, "visit 3.*'A4'"),
        ({"times": [0, 1, 2]}, "times and horizon go together"),
        ({"times": [0, 2, 1], "horizon": 3}, "rise from visit to visit"),
        ({"intervention": FixedExposure(2)}, "At visit 1: .*level"),
    ],
)
def test_refusals(parameters, message):
    model, X, y = study(n=100, **parameters)
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(X, y)


def test_a_gap_is_refused_with_its_visit():
    model, X, y = study(n=100)
    with pytest.raises(ValueError, match=r"'Z2' at visit 2 has 1 missing.*adjust"):
        model.fit(X.assign(Z2=X["Z2"].mask(X.index == 0)), y)


def test_no_events_among_those_who_keep_to_a_regime():
    model, X, y = study(which=1)
    y = 1 * (y > 1) * (X.filter(like="A").sum(axis=1) > 0)
    assert "values of the mean 'reference'" in findings(model, X, y)["warning", "few_events"]


def test_a_fixed_level_has_no_curve():
    model, X, y = study(which=1)
    with pytest.raises(TypeError, match="has no delta"):
        model.fit(X, y).effect_curve([1])


def test_regressions_that_are_far_off():
    model, X, y = study(n=1500, regressor=DummyRegressor())
    assert ("warning", "large_correction") in findings(model, X, y)
