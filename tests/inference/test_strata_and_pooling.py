"""Against exact answers, and against R's survey and mice."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from sklearn_medshift import (
    IPSI,
    InterventionalMediation,
    StochasticInterventionalMediation,
    StudyWarning,
    pool,
)
from sklearn_medshift._results.pooling import pooled_table
from sklearn_medshift.datasets import make_mediation
from tests.helpers import (
    LINEAR,
    REFERENCE,
    SATURATED,
    assert_matches,
    exact_question,
    model_for,
    peer_value,
    survey_design,
    words,
)
from tests.reference import cell_extensions as exact
from tests.reference import cell_frequencies as cf


@pytest.mark.parametrize("static", [False, True])
@pytest.mark.parametrize("clustered", [False, True])
def test_exact_strata(static, clustered):
    X, y = cf.sample(3000, 0)
    design = survey_design(len(y)) | ({} if clustered else {"groups": None})
    design["sample_weight"] *= (design["strata"] > 0) | (X["W"] == 0)
    estimator, ask = exact_question(static)
    assert_matches(estimator.fit(X, y, **design).effects_, exact.effects(X, y, ask, **design))
    inside = design | {"sample_weight": design["sample_weight"] * (X["W"] == 1)}
    first = exact.effects(X.assign(W=0), y, ask, **inside)
    assert_matches(estimator.effects_by("W").loc[1], first)


@pytest.mark.parametrize("unit", ["1", "district"])
@pytest.mark.parametrize("part", ["all", "poor"])
def test_a_stratified_mean_is_that_of_survey(unit, part):
    schools = pd.read_csv(REFERENCE / "survey.csv")
    settings = SATURATED | {"exposure": "awards", "mediators": [], "covariates": []}
    model = StochasticInterventionalMediation(IPSI(1), **settings)
    weights = schools["weight"] * schools.get(part, 1)
    model.fit(schools, schools["score"], weights, schools.get(unit), schools["stratum"])
    natural = model.means_.loc["natural"]
    assert natural["estimate"] == pytest.approx(peer_value(f"mean_{unit}_{part}"))
    assert natural["std_error"] == pytest.approx(peer_value(f"error_{unit}_{part}"))
    assert f"3 strata ({peer_value(f'freedom_{unit}_{part}'):.0f} degrees" in words(model.summary())


def test_a_stratum_with_one_cluster_is_named():
    X, y = cf.sample(200, 0)
    strata = np.where(X.index < 10, "north", "south")
    with pytest.raises(ValueError, match=r"only one cluster \('north'\).*Merge"):
        exact_question(True)[0].fit(X, y, groups=X.index // 10, strata=strata)


@pytest.mark.parametrize(("name", "freedom"), [("Inf", np.inf), ("29", 29)])
def test_pooling_is_that_of_mice(name, freedom):
    estimates, errors = np.array([[0.31, 0.22, 0.40, 0.27, 0.35], [0.11, 0.12, 0.10, 0.13, 0.11]])
    row = pooled_table(estimates[:, None], errors[:, None], freedom, 0.05, ["total"]).iloc[0]
    ours = [row["estimate"], row["std_error"] ** 2, *row.iloc[-2:]]
    parts = "estimate", "variance", "freedom", "fraction"
    np.testing.assert_allclose(ours, [peer_value(f"pooled_{part}_{name}") for part in parts])


STUDY = make_mediation("no_intermediate", 300, random_state=0)


def imputed(seed):
    draws = np.random.default_rng(seed).normal(size=300)
    return STUDY.data.assign(Z1=STUDY.data["Z1"].mask(STUDY.data.index < 60, draws)), STUDY.target


def test_pool_follows_rubins_rules():
    models = [model_for(STUDY).fit(*imputed(seed)) for seed in range(3)]
    pooled = pool(iter([make_pipeline(models[0]), *models[1:]]))
    tables = pd.concat([each.effects_ for each in models]).groupby(level=0)
    variance = tables["std_error"].agg(lambda x: np.mean(x**2)) + 4 / 3 * tables["estimate"].var()
    np.testing.assert_allclose(pooled["estimate"], tables["estimate"].mean())
    np.testing.assert_allclose(pooled["std_error"] ** 2, variance)
    with pytest.warns(StudyWarning, match="same data.*sample_posterior"):
        same = pool([models[0], clone(models[0]).fit(*imputed(0))])
    np.testing.assert_allclose(same.iloc[:, :5], models[0].effects_)


@pytest.mark.parametrize(
    ("message", "other"),
    [
        (r"differ in delta \(2 and 3\)", model_for(STUDY, IPSI(3))),
        ("differ in sign", model_for(STUDY, sign="intervened_minus_natural")),
        ("differ in baseline", model_for(STUDY, baseline="null")),
        ("differ in mediators", model_for(STUDY, mediators="Z1")),
        ("differ in covariates", model_for(STUDY, covariates="W1")),
        ("differ in estimator", InterventionalMediation(**STUDY.roles, **LINEAR)),
        ("pool needs influence values", model_for(STUDY, method="plugin")),
    ],
)
def test_pool_refuses_other_questions(message, other):
    with pytest.raises(ValueError, match=message):
        pool([model_for(STUDY).fit(*imputed(0)), other.fit(*imputed(1))])


def test_pool_refuses_other_studies_and_a_reused_estimator():
    model, (X, y) = model_for(STUDY).fit(*imputed(0)), imputed(1)
    refused = {
        "number of rows": [model, clone(model).fit(X[1:], y[1:])],
        "differ in groups": [model, clone(model).fit(X, y, groups=X.index % 30)],
        "clone": [model, model],
        "2 or more": [model],
        "not fitted": [model, clone(model)],
    }
    for message, models in refused.items():
        with pytest.raises(ValueError, match=message):
            pool(models)
