"""Hidden confounding of the exposure, and both kinds on every estimator."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from sklearn_medshift import (
    IPSI,
    FixedExposure,
    InterventionalMediation,
    JointIntervention,
    LongitudinalMediation,
    MTPShift,
    StochasticInterventionalMediation,
    StudyWarning,
    pool,
)
from tests.analysis.test_outcomes import (
    EXACT,
    PLAIN,
    course,
    course_model,
    exact_model,
    shop,
    shop_model,
)
from tests.helpers import LINEAR, SATURATED, words
from tests.reference import cell_extensions as ce
from tests.reference import cell_frequencies as cf
from tests.reference import cell_paths as cp
from tests.reference import cell_questions as cq

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_medshift.StudyWarning")
ALWAYS = FixedExposure(1), FixedExposure(0)
TWO = {"exposure": ["A1", "A2"], "mediators": ["Z1", "Z2"], "confounders": [[], "C2"]}


def assert_bounds_are_the_truth(model, truth, of):
    for effect, row in truth.iterrows():
        bounds = model.sensitivity(row["cf_y"], row["cf_d"], row["rho"], of=of).bounds.loc[effect]
        side = "bound_lower" if row["rho"] > 0 else "bound_upper"
        assert bounds[side] == pytest.approx(row["known"], abs=1e-6)


def on_the_chain(X, y, weights, **settings):
    """A fit with a second exposure that is left alone, and is independent of all else."""
    rows = pd.concat([X.assign(B=0), X.assign(B=1)], ignore_index=True)
    settings = EXACT | PLAIN | {"exposure": ["A", "B"]} | settings
    model = StochasticInterventionalMediation(JointIntervention([("A", IPSI(3))]), **settings)
    return model.fit(rows, pd.concat([y, y], ignore_index=True), np.tile(weights, 2))


@pytest.mark.parametrize("kind", ["levels", "odds", "shift", "chain"])
def test_the_bound_is_the_true_bias_of_a_confounder_of_the_exposure(kind):
    model, moves = exact_model("levels" if kind == "levels" else "odds")
    if kind == "shift":
        moves = (cf.policy([1, 1]),)
        model.set_params(intervention=MTPShift(1))
    X, y, weights, truth = cq.confounded_exposure(*(*moves, cp.natural)[:2], seed=1)
    model = on_the_chain(X, y, weights) if kind == "chain" else model.fit(X, y, weights)
    assert_bounds_are_the_truth(model, truth, "exposure")


def test_a_confounder_of_the_mediators_with_two_exposures():
    ask = cf.stochastic(cf.tilt(np.log(3)), "null")
    X, y, weights, truth = ce.hidden_confounder(ask, 0)
    model = on_the_chain(X, y, weights, sign="natural_minus_intervened")
    assert_bounds_are_the_truth(model, truth, "mediators")


@pytest.mark.parametrize("of", ["exposure", "mediators"])
def test_the_bound_is_the_true_bias_over_visits(of):
    X, y, weights, truth = cq.confounded_visits(of, 0)
    settings = SATURATED | TWO | {"covariates": [], "max_weight": None}
    model = LongitudinalMediation(*ALWAYS, **settings).fit(X, y, weights)
    assert_bounds_are_the_truth(model, truth, of)
    moved = model.sensitivity(0.2, 0.2).bounds.eval("bound_upper - estimate")
    assert moved["total"] == 0


def scale_of(model, of):
    """Sigma times nu, which is the bias at these strengths."""
    return model.sensitivity(1, 0.5, of=of).bounds.eval("bound_upper - estimate")


@pytest.mark.parametrize("population", ["all", "treated"])
@pytest.mark.parametrize("chain", [False, True])
def test_the_overall_bound_is_that_of_a_study_with_no_mediator(population, chain):
    X, y = cf.sample(6000, 0)
    g, a = X.groupby("W")["A"].transform("mean"), X["A"]
    weight = (a / g - (1 - a) / (1 - g)) * (1 if population == "all" else g / a.mean())
    residual = y - y.groupby([X["W"], a]).transform("mean")
    settings = EXACT | {"population": population}
    if chain:  # A copy of the exposure takes the fit to the chain, and changes nothing else.
        settings |= {"exposure": ["A", "B"], "treated": (1, 1), "control": (0, 0)}
    model = InterventionalMediation(**settings).fit(X.assign(B=a), y)
    expected = np.sqrt(np.mean(weight**2) * np.mean(residual**2))
    assert scale_of(model, "exposure")["overall"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("of", ["exposure", "mediators"])
@pytest.mark.parametrize("lack", ["outcome", "censoring"])
def test_the_engines_agree_on_incomplete_outcomes(of, lack):
    X, time, event = ce.with_censoring(8000, 0)
    y, settings = pd.DataFrame({"time": time, "event": event}), {"horizon": 3}
    if lack == "outcome":
        y, settings = event.mask(time == 1), {"missing": "adjust"}
    grid = exact_model("odds", **settings)[0].fit(X, y)
    chain = on_the_chain(X, y, np.ones(len(X)), **settings)
    np.testing.assert_allclose(scale_of(chain, of), scale_of(grid, of), rtol=1e-5)


@pytest.mark.parametrize("kind", ["levels", "odds", "visit"])
def test_a_benchmark_finds_a_confounders_known_strength(kind):
    rng = np.random.default_rng(0)
    strong, idle, *noise = rng.normal(size=(4, 10_000))
    g = expit(0.6 * strong)
    X = pd.DataFrame(
        {"A": (a := rng.binomial(1, g)), "Z": a + noise[0], "strong": strong, "idle": idle}
    )
    settings = LINEAR | {"exposure": "A", "mediators": "Z", "cv": 2}
    model = {
        "levels": InterventionalMediation(**settings),
        "odds": StochasticInterventionalMediation(IPSI(2), **settings),
        "visit": LongitudinalMediation(
            *ALWAYS, **settings | {"exposure": ["A"], "mediators": ["Z"]}
        ),
    }[kind].fit(X, a + 0.5 * strong + noise[1])
    found = model.sensitivity(benchmark=["strong", "idle"], of="exposure").benchmarks
    explained = 0.25 * (strong - pd.Series(strong).groupby(a).transform("mean")).var()
    expected = [explained / (1 + explained), 1 - 4 / np.mean(1 / (g * (1 - g)))]
    np.testing.assert_allclose(found, [expected, [0, 0]], atol=0.025)


@pytest.mark.parametrize("of", ["exposure", "mediators"])
def test_every_estimator_has_both_kinds(of):
    X, y, _ = shop()
    gaps = X.assign(use=X["use"].mask(X.index % 7 == 0))
    window = shop_model().set_params(exposure="dose", treated=1, control=-1, window=0.7)
    models = [shop_model("both", missing="adjust", n_repeats=2).fit(gaps, y), window.fit(X, y)]
    rows = course(gaps=True)[0].assign(age=np.random.default_rng(3).normal(size=600))
    models.append(course_model(3, missing="adjust", covariates=["age"]).fit(rows, rows["c4"]))
    for model in models:
        report = model.sensitivity(0, 0, benchmark="age", of=of)
        columns = ["estimate", "ci_lower", "ci_upper"]
        np.testing.assert_allclose(report.bounds[columns][:3], model.effects_[columns])
        assert ("overall" in report.bounds.index) == (of == "exposure")
        assert report.benchmarks.stack().between(0, 0.3).sum() == 2
        assert f"confounding of {of} and outcome" in words(report.plot())


@pytest.mark.parametrize("intervention", [MTPShift(1), [IPSI(2), None]])
def test_no_bound_where_an_exposure_keeps_its_natural_value(intervention):
    X = course()[0]
    model = course_model(2, intervention).fit(X, X["c3"])
    with pytest.raises(ValueError, match=r"No bound is known.*E-values"):
        model.sensitivity(of="exposure")
    assert model.sensitivity().bounds.notna().all(axis=None)


def test_no_bound_with_events_between_visits():
    X, y = cp.as_survival(cp.visits(2000, 1, survival=True))
    model = LongitudinalMediation(*ALWAYS, **LINEAR | TWO, times=[0, 1], horizon=2).fit(X, y)
    for of in "exposure", "mediators":
        with pytest.raises(ValueError, match=r"events fall between visits.*E-values"):
            model.sensitivity(of=of)
    assert model.effects_table("ratio")["e_value"].notna().all()
    with pytest.raises(ValueError, match="of must be one of"):
        model.sensitivity(of="treatment")


@pytest.mark.parametrize("of", ["exposure", "mediators"])
def test_pooling(of):
    (X, y, _), fits = shop(), []
    for seed in range(3):
        noise = np.random.default_rng(seed).normal(size=len(X))
        fits.append(shop_model().fit(X.assign(use=X["use"].mask(X.index < 80, noise)), y))
    with warnings.catch_warnings():
        warnings.simplefilter("error", StudyWarning)
        plain = pool(fits, question=lambda model: model.sensitivity(0, 0, of=of).bounds)
    columns = ["estimate", "ci_lower", "ci_upper"]
    np.testing.assert_allclose(plain[columns][:3], pool(fits)[columns])
    reports = {id(x): x.sensitivity(0.1, 0.1, benchmark="age", of=of) for x in fits}
    report = pool(fits, question=lambda model: reports[id(model)])
    lowest = np.mean([x.bounds["bound_lower"] for x in reports.values()], axis=0)
    np.testing.assert_allclose(report.bounds["bound_lower"], lowest)
    assert "Pooled over 3 imputations" in words(report.plot())
