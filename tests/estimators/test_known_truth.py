import numpy as np
import pytest
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.tree import DecisionTreeClassifier

from sklearn_medshift import (
    IPSI,
    InterventionalMediation,
    MTPShift,
    PositivityWarning,
)
from sklearn_medshift.datasets import load_nhefs, make_mediation
from sklearn_medshift.learners import HazardDensity, LocationScaleDensity
from tests.helpers import (
    AUTO,
    KINDS,
    LINEAR,
    RECORDING,
    SATURATED,
    TRUTHS,
    Recording,
    assert_near,
    fit,
    model_for,
)


@pytest.mark.parametrize(
    "row", TRUTHS.groupby("scenario").tail(1).itertuples(), ids=lambda r: r.scenario
)
def test_the_defaults_find_the_truth(row):
    means = row.theta_1_0, row.theta_2_delta, row.theta_1_delta
    model = fit(row.scenario, KINDS[row.kind](row.delta), 1500, **AUTO)
    assert_near(model.effects_, [*-np.diff(means), means[0] - means[2]])


@pytest.mark.parametrize("method", ["onestep", "tmle"])
@pytest.mark.parametrize(
    "nuisance",
    ["outcome", "exposure_given_mediators", "intermediate", "intermediate_given_mediators"],
)
def test_one_constant_nuisance_leaves_the_estimate_on_the_truth(nuisance, method):
    trees = {name: SATURATED[name] for name in ("classifier", "regressor")}
    constant = {f"{nuisance}_learner": DummyClassifier()}
    model = fit("paper", IPSI(2), 60_000, method=method, cv=2, **trees, **constant)
    assert_near(model.effects_, [-0.036394, 0.044790, 0.008396])
    losses = model.diagnostics().learners.loc[nuisance]
    assert losses["loss"] == pytest.approx(losses["constant_loss"], abs=1e-3)


@pytest.mark.parametrize(
    ("learner", "density"),
    [
        (LinearRegression(), LocationScaleDensity),
        (LogisticRegression(), HazardDensity),
        (
            GridSearchCV(HazardDensity(LogisticRegression()), {"n_bins": [4, 8]}, cv=2),
            HazardDensity,
        ),
    ],
)
def test_a_plain_learner_is_wrapped_in_the_density_that_fits_it(learner, density):
    model = fit("dose", MTPShift(0.5), 1000, exposure_learner=learner, cv=2, outcome_learner="auto")
    fold = model._analysis.engine.repeats[0].models[0]
    assert isinstance(fold.direct.exposure.density, density)
    assert_near(model.effects_, [-0.2525, -0.2486, -0.5011])


def test_a_structural_zero_is_ordinary_data(recwarn):
    study = make_mediation("paper", 2000, 0)
    X = study.data.assign(L1=study.data["L1"] * study.data["A"])
    for learner in "linear", DecisionTreeClassifier(min_samples_leaf=50):
        effects = model_for(study, classifier=learner).fit(X, study.target).effects_
        assert (effects["std_error"] < 0.03).all()
    assert PositivityWarning not in [each.category for each in recwarn]


def test_missing_covariates_are_imputed_within_folds():
    study = make_mediation("no_intermediate", 300, 0)
    X = study.data.assign(W4=(1000 + study.data["W4"]).mask(study.data.index % 4 == 0))
    Recording.reset()
    model = model_for(study, missing="adjust", **RECORDING).fit(X, study.target)
    for features, _ in Recording.fits:
        column = features.max(axis=0).argmax()
        missing = features[:, column + 1] == 1
        np.testing.assert_allclose(features[missing, column], features[~missing, column].mean())
    assert "Missing covariates (W4)" in str(model.summary())


@pytest.mark.parametrize("law", ["no_intermediate", "many_intermediates"])
def test_one_level_against_another(law):
    study = make_mediation(law, 2000, 0)
    model = InterventionalMediation(**study.roles, **LINEAR | {"regressor": "auto"})
    truth = study.true_interventional_effects()
    assert_near(model.fit(study.data, study.target).effects_, truth)
    proportion = model.proportion_mediated()
    assert proportion["estimate"] == pytest.approx(model.indirect_effect_ / model.total_effect_)
    assert (
        abs(proportion["estimate"] - truth["indirect"] / truth["total"])
        < 3.5 * proportion["std_error"]
    )
    width = proportion["ci_upper"] - proportion["ci_lower"]
    assert width == pytest.approx(3.92 * proportion["std_error"], rel=0.05)
    treated = model.means_.loc["treated"]
    assert abs(model.predict(study.data).mean() - treated["estimate"]) < 3 * treated["std_error"]


def test_the_proportion_mediated_is_declined_without_a_total_effect():
    nhefs = load_nhefs()
    model = InterventionalMediation(**nhefs.roles, **LINEAR).fit(nhefs.data, nhefs.target)
    assert model.effects_.loc["total", "p_value"] > 0.05
    with pytest.warns(UserWarning, match="cannot be told from zero"):
        assert model.proportion_mediated().isna().all()
    assert "treated minus control" in str(model.summary())
