import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sklearn_medshift import IPSI, ExponentialTilt
from sklearn_medshift._audit.giveaways import Targets
from tests.audit.studies import (
    AGE,
    DOSES,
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

FORMS = {
    "other units": lambda v: 32 - 1.8 * v,
    "exponential": lambda v: np.exp(v / v.std()),
    "square": lambda v: (v - v.median()) ** 2,
    "rounded": lambda v: (v / v.std()).round(1),
    "cut in two": lambda v: v > v.median(),
    "cut in the tail": lambda v: v > v.quantile(0.97),
    "named bands": lambda v: pd.qcut(v, 4, labels=[*"dacb"]).astype(str),
    "middle band": lambda v: v.between(*v.quantile([0.3, 0.6])),
    "with gaps": lambda v: (2 * v).mask(v.index % 3 == 0),
    "with typos": lambda v: (2 * v).mask(v.index % 200 == 0, 0),
}


@pytest.mark.parametrize("form", list(FORMS))
@pytest.mark.parametrize("source", ["score", "treated", "marker"])
def test_a_covariate_that_is_a_later_column_in_another_form(source, form):
    original = DOSES.assign(score=Y)[source]
    model = audited(
        DOSES.assign(other=FORMS[form](original)), Y, ExponentialTilt(0.02), missing="adjust"
    )
    assert found(model, "giveaway")["columns"].tolist() == [["other", source]]


@pytest.mark.parametrize("role", ["covariates", "mediators", "intermediate"])
@pytest.mark.parametrize("other", [Y, np.where(Y > 1, "case", "control"), 1 - (Y > 1)])
def test_a_binary_outcome_relabelled_or_before_its_cut(role, other):
    roles = {role: ["other", "marker"] if role == "mediators" else "other"}
    assert_warns(audited(X.assign(other=other), Y > 1, **roles), "giveaway", "'other'", "'score'")


@pytest.mark.parametrize(
    "other",
    [
        np.where(X["treated"], "drug", "placebo"),
        X["treated"] * (1 + np.abs(NOISE)),
        [f"site {t}{j % 9}" for j, t in enumerate(X["treated"])],
    ],
)
def test_a_covariate_that_decides_the_exposure(other):
    assert_warns(audited(X.assign(other=other), Y, IPSI(2)), "giveaway", "'other'", "'treated'")


def test_a_covariate_that_is_recorded_only_after_an_event():
    model = audited(X.assign(year=np.where(Y > 1, NOISE, np.nan)), Y > 1, missing="adjust")
    assert_warns(model, "giveaway", "'year'")


def test_a_covariate_that_is_recorded_for_one_sex_is_no_giveaway():
    frame = X.assign(births=np.where(NOISE > 0, np.arange(N) % 4, np.nan), female=NOISE > 0)
    assert_quiet(audited(frame, Y.mask(AGE > 1.8), IPSI(2), missing="adjust"))


def test_a_change_score_beside_both_readings():
    model = audited(X.assign(before=70 + 9 * NOISE, after=70 + 9 * NOISE + Y))
    assert found(model, "giveaway")["columns"].tolist() == [["before", "after", "score"]]


def test_a_rare_outcome_among_many_rows():
    frame, score = study(np.arange(40_000) % 2, 0)
    model = audited(frame.assign(risk=score), score > score.quantile(0.999))
    assert_warns(model, "giveaway", "'risk'")


@pytest.mark.parametrize(
    ("frame", "y"),
    [
        (X, Y + 12 * AGE),
        (X.assign(square=AGE**2, band=AGE > 0), Y),
        (X, Y + 12 * X["treated"]),
        (X.assign(male=NOISE > 0), Y + 15 * (NOISE > 0)),
        (X.assign(rare=np.arange(N) < 3, constant=1.0), Y),
        (X.assign(history=(Y > 1) ^ (NOISE > 1.4)), Y > 1),
        (X.assign(site=[f"s{j % 300}" for j in range(N)]), Y),
    ],
)
def test_strong_honest_predictors_are_no_giveaways(frame, y):
    assert found(audited(frame, y), "giveaway").empty


def test_a_trait_of_randomised_clusters_does_not_give_the_exposure_away():
    school = np.arange(N) % 24
    frame, y = study(school % 2, 0)
    assert found(audited(frame.assign(size=NOISE[school]), y, groups=school), "giveaway").empty


@settings(max_examples=25)
@given(st.integers(0, 1000), st.integers(100, 400))
def test_freedom_is_chatterjees_correlation_rescaled(seed, n):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    y = np.sin(2 * x) + rng.uniform(0, 2) * rng.normal(size=n)
    ranks = y[np.argsort(x)].argsort().argsort()
    xi, best = 1 - 3 * np.abs(np.diff(ranks)).sum() / (n**2 - 1), (n - 2) / (n + 1)
    assert Targets(y[None]).freedom(x, False)[0] == pytest.approx(1 - xi / best, abs=1e-5)
