"""Events, gaps and visits are told apart: each fault is named, and its sound twin is left alone."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from sklearn_medshift import FixedExposure, InterventionalMediation, LongitudinalMediation, to_wide
from tests.helpers import LINEAR
from tests.over_time.studies import findings

QUICK = LINEAR | {"cv": 2}
TWICE = {"exposure": ["drug_1", "drug_2"], "mediators": []}


def always(**parameters):
    return LongitudinalMediation(FixedExposure(1), FixedExposure(0), **QUICK | parameters)


def warned(model, X, y, **design):
    found = findings(model, X, y, **design)
    return {kind: text for (severity, kind), text in found.items() if severity == "warning"}


def followed(time, end):
    return pd.DataFrame({"time": np.minimum(time, end), "event": 1 * (time < end)})


def trial(n=2500):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.integers(2, size=(n, 2)), columns=TWICE["exposure"])
    X["age"] = rng.normal(size=n)
    return rng, X, X["drug_1"] + X["drug_2"] + X["age"] ** 2 + rng.normal(size=n)


GAPS = {
    "high outcomes": (lambda X, y: expit(y - 3), True),
    "either extreme": (lambda X, y: np.where(abs(y - 1 - X["age"] ** 2) > 1.2, 0.6, 0.05), True),
    "opposite ends": (lambda X, y: expit((y - 2) * (2 * X["drug_1"] - 1) - 1), True),
    "a bend in the past": (lambda X, y: expit(X["age"] ** 2 + X["drug_1"] - 2.5), False),
}


@pytest.mark.parametrize("name", GAPS)
def test_gaps_that_the_outcome_explains(name):
    (rng, X, y), (chance, is_linked) = trial(), GAPS[name]
    X["marker"] = np.where(rng.random(len(X)) < chance(X, y), np.nan, rng.normal(size=len(X)))
    found = findings(always(**TWICE | {"mediators": [[], "marker"]}, missing="adjust"), X, y)
    assert (("warning", "linked_gaps") in found) == is_linked
    key = ("warning", "linked_gaps") if is_linked else ("note", "after_gap")
    assert 'missing="continue"' in found[key]


@pytest.mark.parametrize("cause", ["outcome", "past"])
def test_gaps_in_a_confounder(cause):
    rng, X, y = trial()
    chance = expit(1.5 * (y - 3) if cause == "outcome" else X["age"] + X["drug_1"] - 1)
    X["pressure"] = np.where(rng.random(len(X)) < chance, np.nan, rng.normal(size=len(X)))
    model = always(**TWICE, confounders=[[], "pressure"], missing="adjust")
    assert ("'pressure'" in warned(model, X, y).get("linked_gaps", "")) == (cause == "outcome")
    assert "linked_gaps" not in warned(model.set_params(missing="continue"), X, y)


@pytest.mark.parametrize("cause", ["chance", "leaving soon", "lateness"])
def test_gaps_among_deaths_and_censoring(cause):
    rng, X, _ = trial(4000)
    X, skips = X.drop(columns="drug_2"), rng.random(len(X)) < 0.2
    dies = rng.exponential(1 / (0.3 * np.exp(0.7 * X["age"] - X["drug_1"])))
    leaves = 1 + rng.exponential(np.where(skips & (cause == "leaving soon"), 0.7, 10))
    day = 1 + (cause == "lateness") * rng.uniform(0, 0.6, len(X))
    X["marker"] = np.where((dies > day) & ~skips, rng.normal(size=len(X)), np.nan)
    roles = {"exposure": ["drug_1", []], "mediators": [[], "marker"], "times": [0, 1], "horizon": 3}
    y = pd.DataFrame({"time": np.minimum(dies, leaves), "event": dies < leaves})
    assert ("linked_gaps" in warned(always(**roles, missing="adjust"), X, y)) == (
        cause == "lateness"
    )


@pytest.mark.parametrize("cause", ["death", "death, as 0 or 1", "a likelier gap after an event"])
def test_deaths_before_the_mediator_at_one_time(cause):
    rng, X, _ = trial(1500)
    time = rng.exponential(4, len(X))
    lacks = time < rng.uniform(0.7, 1.3, len(X))
    if cause.startswith("a likelier"):
        lacks = rng.random(len(X)) < np.where(time < 2, 0.7, 0.2)
    X["marker"], y = np.where(lacks, np.nan, rng.normal(size=len(X))), followed(time, 2)
    model = InterventionalMediation(
        exposure="drug_1", mediators="marker", missing="adjust", **QUICK
    )
    outcome = y["event"] if "0 or 1" in cause else y
    found = warned(model.set_params(horizon=None if "0 or 1" in cause else 2), X, outcome)
    assert ("LongitudinalMediation" in found.get("early_events", "")) == cause.startswith("death")


@pytest.mark.parametrize("dating", ["own month", "own month, after a baseline", "found at a visit"])
def test_events_at_the_very_time_of_a_visit(dating):
    rng, people, months, drug = np.random.default_rng(0), np.arange(2000), [], np.zeros(2000)
    for month in range(4):
        before, drug = drug, rng.integers(2, size=len(people))
        risk = 0.25 - 0.15 * (before if dating == "found at a visit" else drug)
        event = (rng.random(len(people)) < risk) & (month > 0 or dating == "own month")
        months.append(pd.DataFrame({"id": people, "month": month, "drug": drug, "event": event}))
        people, drug = people[~event], drug[~event]
    long = pd.concat(months)
    X = to_wide(long.drop(columns="event"), person="id", visit="month", varying=["drug"]).iloc[
        :, :3
    ]
    y = long.groupby("id").agg(time=("month", "max"), event=("event", "max"))
    found = warned(always(exposure=list(X), mediators=[], times=[0, 1, 2], horizon=3), X, y)
    assert ("after_end" in found) == dating.startswith("own month")


@pytest.mark.parametrize(
    ("names", "visits", "is_named"),
    [
        (["pressure_1", "pressure_2"], ["drug_1", "drug_2"], True),
        (["bp_start", "bp_year"], ["drug_start", "drug_year"], True),
        (["L1", "L2"], ["A1", "A2"], True),
        (["pressure_1", "height"], ["drug_1", "drug_2"], False),
    ],
)
def test_a_later_column_with_no_role(names, visits, is_named):
    rng, X, y = trial(1000)
    X[names[0]] = rng.normal(size=len(X))
    X[names[1]] = 0.5 * X[names[0]] + 0.5 * X["drug_1"] + rng.normal(size=len(X))
    X, model = X.rename(columns=dict(zip(X, visits, strict=False))), always(**TWICE)
    found = warned(model.set_params(exposure=visits), X, y)
    assert (repr(names[1]) in found.get("wrong_visit", "")) == is_named
    assert "wrong_visit" not in warned(model.set_params(covariates=names), X, y)


def test_numbered_covariates_are_no_visits():
    rng, X, y = trial(1000)
    X = X.assign(W1=rng.normal(size=1000), W2=rng.normal(size=1000) + X["drug_1"])
    X = X.assign(**{f"score_{j}": X["W2"] + rng.normal(size=1000) for j in range(1, 6)})
    renamed = X.rename(columns={"drug_1": "A1", "drug_2": "A2"})
    assert "wrong_visit" not in warned(always(**TWICE), X, y)
    assert "wrong_visit" not in warned(always(exposure=["A1", "A2"], mediators=[]), renamed, y)


@pytest.mark.parametrize(("n_open", "severity"), [(4, "warning"), (9, "note"), (15, None)])
def test_clusters_that_close(n_open, severity):
    rng, X, y = trial(1500)
    site = rng.integers(30, size=len(X))
    X, y = X.assign(drug_2=X["drug_2"].where(site < n_open)), y.where(site < n_open)
    found = findings(always(**TWICE, missing="adjust", cv=5), X, y, groups=site)
    closing = {key[0] for key, text in found.items() if "Whole clusters stop" in text}
    assert closing == {severity} - {None}
    assert not any(kind == "few_clusters" for _, kind in found)


def test_the_table_has_the_visits_with_no_exposure():
    rng, X, y = trial(1000)
    stays = (rng.random((2, len(X))) > 0.2).cumprod(axis=0) == 1
    X = X.assign(
        **{f"marker_{k}": np.where(stays[k], rng.normal(size=len(X)), np.nan) for k in (0, 1)}
    )
    roles = {"exposure": ["drug_1", [], []], "mediators": [[], "marker_0", "marker_1"]}
    model = always(**roles, covariates=["age"], missing="adjust").fit(X, y.where(stays[1]))
    report = model.diagnostics()
    assert report.visits["dropped_out"].tolist() == [0, *(~stays).sum(axis=1)]
    assert report.visits["intervened"].is_monotonic_decreasing
    assert report.natural_course.loc["observed", "estimate"] == pytest.approx(y[stays[1]].mean())
    assert abs(report.natural_course.loc["natural", "estimate"] - y.mean()) < 0.2
    assert len(report.plot_visits().ax_.lines[0].get_xdata()) == 3
