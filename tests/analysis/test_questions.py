"""Each mediator, ratios, the overall effect, modifiers and sensitivity, against exact answers."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from sklearn_medshift import (
    IPSI,
    ExponentialTilt,
    InterventionalMediation,
    ModifiedTreatmentPolicy,
    MTPShift,
    StochasticInterventionalMediation,
    StudyWarning,
)
from sklearn_medshift._results.intervals import holm
from sklearn_medshift.datasets import make_mediation
from sklearn_medshift.metrics import effect_scorer
from tests.helpers import AUTO, RECORDING, SATURATED, Recording, assert_near, fit, model_for, words
from tests.reference import cell_extensions as exact
from tests.reference import cell_frequencies as cf

ASKS = {
    "tilt": (ExponentialTilt(0.5), {}, cf.stochastic(cf.tilt(0.5))),
    "null": (ExponentialTilt(0.5), {"baseline": "null"}, cf.stochastic(cf.tilt(0.5), "null")),
    "shift": (MTPShift(1), {}, cf.stochastic(cf.policy([1, 1]))),
    "levels": (None, {}, cf.static(1, 0)),
}
asks, designs = (
    pytest.mark.parametrize("ask", list(ASKS)),
    pytest.mark.parametrize("designed", [False, True]),
)


def saturated(ask, **parameters):
    change, settings, _ = ASKS[ask]
    settings = SATURATED | {"intermediate": "L"} | settings | parameters
    if change is None:
        return InterventionalMediation(**settings)
    return StochasticInterventionalMediation(change, **settings)


def design_for(y, designed):
    rng = np.random.default_rng(0)
    design = {
        "sample_weight": rng.uniform(0.3, 2, len(y)) * (1 + y),
        "groups": rng.integers(40, size=len(y)),
    }
    return design if designed else {}


def assert_matches(table, expected):
    np.testing.assert_allclose(table["estimate"], expected["estimate"], atol=1e-6, rtol=0)
    np.testing.assert_allclose(table["std_error"], expected["std_error"], rtol=1e-3)


@asks
@designs
def test_each_mediator(ask, designed):
    X, y = exact.two_mediators(6000, 0)
    design = design_for(y, designed)
    typed = X.assign(Z2=np.array([*"bca"])[X["Z2"]], L=X["L"] == 1) if designed else X
    table = saturated(ask, mediators=["Z1", "Z2"]).fit(typed, y, **design).effects_by_mediator()
    assert list(table.index) == ["Z1", "Z2", "remainder", "indirect"]
    assert_matches(table, exact.by_mediator(X, y, ASKS[ask][2], **design))


def test_a_block_of_two_columns_equals_their_joint_levels():
    X = exact.draw(9000, 1, W=2, A=2, L=2, Z1=2, Z2=4, Y=2)
    y, split = X.pop("Y"), X.assign(high=X["Z2"] // 2, odd=X["Z2"] % 2)
    model = saturated("tilt", mediators=["high", "Z1", "odd"]).fit(split, y)
    table = model.effects_by_mediator({"first": "Z1", "second": ["odd", "high"]})
    assert_matches(table, exact.by_mediator(X, y, ASKS["tilt"][2]))


@pytest.mark.parametrize(
    "change",
    [MTPShift(0.5), ExponentialTilt(0.5), ModifiedTreatmentPolicy(lambda a, W, d: a + 0.5)],
)
def test_continuous_mediators_of_a_dose_with_missing_outcomes_and_repeats(change):
    rng = np.random.default_rng(0)
    w, *noise = rng.normal(size=(5, 1500))
    X = pd.DataFrame({"W": w, "A": 0.5 * w + noise[0]})
    X["Z1"] = 0.4 * X["A"] + noise[1]
    X["Z2"] = 0.3 * X["Z1"] - 0.42 * X["A"] + noise[2]
    y = (X["A"] + X["Z1"] + 0.5 * X["Z2"] + w + noise[3]).mask(rng.random(1500) < 0.15)
    settings = {
        "exposure": "A",
        "mediators": ["Z1", "Z2"],
        "missing": "adjust",
        "cv": 2,
        "n_repeats": 3,
    }
    model = StochasticInterventionalMediation(change, **settings, random_state=0).fit(X, y)
    table = model.effects_by_mediator()
    assert_near(table, [-0.2, 0.075, 0, -0.125])
    np.testing.assert_allclose(table.loc["indirect"], model.effects_.loc["indirect"])


def test_many_mediators_get_adjusted_p_values_and_show_progress(capfd):
    table = fit("many_intermediates", n=300, cv=2, verbose=1).effects_by_mediator()
    assert (table["p_adjusted"][:5] >= table["p_value"][:5]).all()
    assert "Mediators: 100%" in capfd.readouterr().err
    np.testing.assert_allclose(holm(np.array([0.04, 0.01, 0.03, 0.5])), [0.09, 0.04, 0.09, 0.5])


def test_one_mediator_carries_the_whole():
    model = fit()
    table = model.effects_by_mediator()
    assert table["estimate"].tolist() == [model.indirect_effect_, 0, model.indirect_effect_]


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ({"a": "W1"}, "must list mediators"),
        ({"a": "Z1", "b": ["Z1"]}, "twice"),
        (["Z1"], "dict"),
        ({"remainder": "Z1"}, "another row"),
    ],
)
def test_bad_blocks(blocks, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit().effects_by_mediator(blocks)


@asks
@designs
def test_the_overall_effect(ask, designed):
    X, y = cf.sample(3000, 1)
    design = design_for(y, designed)
    model = saturated(ask).fit(X, y, **design)
    assert_matches(model.overall_effect(), exact.overall(X, y, ASKS[ask][2], **design))
    assert "gap" in words(model.summary())
    for roles in {"intermediate": None}, {}:
        alone = saturated(ask, mediators=[], **roles).fit(X, y, **design)
        assert_matches(alone.effects_.loc[["total", "direct"]], model.overall_effect().iloc[[0, 0]])
        assert alone.effects_.loc["indirect", ["estimate", "std_error"]].tolist() == [0, 0]
        assert alone.overall_effect().loc["gap", "estimate"] == 0


def test_the_total_effect_alone_with_the_defaults():
    study = make_mediation("no_intermediate", 1000, 0)
    model = model_for(study, IPSI(3), mediators=[], **AUTO).fit(study.data, study.target)
    assert_near(model.effects_.loc[["total"]], [-0.4089])
    assert "no mediators" in words(model.summary())
    assert model.sensitivity().bounds["robustness_value"].tolist() == [1, 0, 1]


@pytest.mark.parametrize("ask", ["tilt", "shift", "levels"])
@pytest.mark.parametrize("scale", ["ratio", "odds_ratio"])
@designs
def test_ratios(ask, scale, designed):
    X, y = cf.sample(3000, 2)
    design = design_for(y, designed)
    table = saturated(ask).fit(X, y, **design).effects_table(scale)
    logs = table.assign(estimate=np.log(table["estimate"]))
    assert_matches(logs, exact.log_ratios(X, y, ASKS[ask][2], scale, **design))
    np.testing.assert_allclose(table["ci_lower"] * table["ci_upper"], table["estimate"] ** 2)
    assert ("e_value" in table) == (ask == "levels")


def test_an_e_value_is_the_strength_whose_bias_factor_is_the_ratio():
    study = make_mediation("paper", 2000, 0)
    model = InterventionalMediation(**study.roles, n_repeats=2, random_state=0).fit(
        study.data, study.target
    )
    table = model.effects_table("ratio")
    for value, ratio in (
        ("e_value", table["estimate"]),
        ("e_value_ci", np.clip(1, table["ci_lower"], table["ci_upper"])),
    ):
        np.testing.assert_allclose(
            table[value] ** 2 / (2 * table[value] - 1), np.maximum(ratio, 1 / ratio)
        )
    pd.testing.assert_frame_equal(model.effects_table(), model.effects_)


def test_a_scale_that_the_outcome_does_not_allow():
    study = make_mediation("no_intermediate", 300, 0)
    model = model_for(study).fit(study.data, study.target)
    with pytest.raises(ValueError, match=r"odds_ratio.*'Y' has values outside"):
        model.effects_table("odds_ratio")
    with pytest.warns(StudyWarning, match="negative values"):
        model.effects_table("ratio")
    with pytest.raises(ValueError, match=r"'ratio'.*'Y'.*positive"):
        model.fit(study.data, study.target - 9).effects_table("ratio")


@asks
@designs
def test_modifiers_of_a_binary_covariate_are_its_subgroups(ask, designed):
    X, y = cf.sample(3000, 3)
    model = saturated(ask).fit(X.assign(W=np.where(X["W"], "b", "a")), y, **design_for(y, designed))
    table, groups = model.effect_modifiers("W"), model.effects_by("W")
    assert_matches(table.xs("intercept", level="term"), groups.loc["a"])
    slope = groups.loc["b", "estimate"] - groups.loc["a", "estimate"]
    np.testing.assert_allclose(table.xs("W=b", level="term")["estimate"], slope)


def test_modifiers_with_gaps_and_bad_columns():
    study = make_mediation("no_intermediate", 400, 0)
    X = study.data.assign(
        W1=study.data["W1"].mask(study.data.index % 7 == 0), W3=2 * study.data["W2"]
    )
    model = model_for(study, missing="adjust", n_repeats=2).fit(X, study.target)
    assert list(model.effect_modifiers(["W1", "W2"]).loc["total"].index) == [
        "intercept",
        "W1",
        "W1_missing",
        "W2",
    ]
    np.testing.assert_allclose(model.effect_modifiers([]), model.effects_)
    for columns, message in ("Z1", "not a covariate"), (["W2", "W3"], "collinear"):
        with pytest.raises(ValueError, match=message):
            model.effect_modifiers(columns)


@asks
@pytest.mark.parametrize("seed", [0, 1])
def test_the_bound_is_the_true_bias_of_a_hidden_confounder(ask, seed):
    X, y, weights, truth = exact.hidden_confounder(ASKS[ask][2], seed)
    model = saturated(ask, max_weight=None).fit(X, y, weights)
    for effect, row in truth.iterrows():
        bounds = model.sensitivity(row["cf_y"], row["cf_d"], row["rho"]).bounds.loc[effect]
        side = "bound_lower" if row["rho"] > 0 else "bound_upper"
        assert bounds[side] == pytest.approx(row["known"], abs=1e-6)


def test_robustness_values_are_where_the_bounds_reach_zero_and_need_no_learner():
    study = make_mediation("no_intermediate", 1000, 0)
    model = model_for(study, IPSI(3), missing="adjust", n_repeats=2, **RECORDING)
    model.fit(study.data, study.target.mask(study.data["W4"] > 0.8), np.linspace(1, 2, 1000))
    Recording.reset()
    bounds = model.sensitivity(0, 0).bounds
    np.testing.assert_allclose(
        bounds[["ci_lower", "ci_upper"]], model.effects_[["ci_lower", "ci_upper"]]
    )
    for value, limit in ("robustness_value", "bound_upper"), ("robustness_value_ci", "ci_upper"):
        strength = bounds.loc["indirect", value]
        assert model.sensitivity(strength, strength).bounds.loc["indirect", limit] == pytest.approx(
            0, abs=1e-9
        )
    report = model.sensitivity(0.2, 0.2)
    moved = report.bounds["bound_upper"] - report.bounds["estimate"]
    np.testing.assert_allclose(moved, [moved["indirect"], moved["indirect"], 0], atol=1e-12)
    assert "confounding of the exposure is not covered" in words(report)
    assert not Recording.fits


def test_a_benchmark_finds_a_covariates_known_strength():
    rng = np.random.default_rng(0)
    strong, idle, *noise = rng.normal(size=(4, 20_000))
    a = rng.integers(2, size=20_000)
    z = 0.5 * a + 0.5 * strong + noise[0]
    X = pd.DataFrame({"A": a, "Z1": z, "strong": strong, "idle": idle})
    model = model_for(make_mediation(), intermediate=None, covariates=None, cv=2).fit(
        X, a + z + 0.6 * strong + noise[1]
    )
    benchmarks = model.sensitivity(benchmark=["strong", "idle"]).benchmarks
    unexplained = 0.36 * 0.8
    expected = [[unexplained / (1 + unexplained), 1 - np.expm1(0.2) / np.expm1(0.25)], [0, 0]]
    np.testing.assert_allclose(benchmarks, expected, atol=0.04)


@pytest.mark.parametrize(
    "arguments", [{"cf_y": 3}, {"cf_d": 1}, {"rho": 2}, {"benchmark": "Z1"}, {"alpha": 5}]
)
def test_bad_strengths(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        fit().sensitivity(**arguments)


def test_the_proportion_mediated_takes_the_null_baseline():
    natural, null = (fit("ordinal", MTPShift(1), 1500, baseline=b) for b in ("natural", "null"))
    pd.testing.assert_series_equal(natural.proportion_mediated(), null.proportion_mediated())
    proportion = null.proportion_mediated()
    assert proportion["estimate"] == pytest.approx(null.indirect_effect_ / null.total_effect_)
    width = proportion["ci_upper"] - proportion["ci_lower"]
    assert width == pytest.approx(2 * norm.isf(0.025) * proportion["std_error"], rel=0.1)


def test_everything_follows_the_sign():
    study = make_mediation("ordinal", 400, 0)
    paper, other = (
        model_for(study, MTPShift(1), sign=sign, cv=2).fit(study.data, study.target + 9)
        for sign in ("natural_minus_intervened", "intervened_minus_natural")
    )
    for table in (
        lambda m: m.effects_,
        lambda m: m.effect_curve([1]).to_frame(),
        lambda m: m.effects_by_mediator(),
        lambda m: m.overall_effect(),
        lambda m: m.effect_modifiers("W1"),
        lambda m: m.sensitivity().bounds,
        lambda m: np.log(m.effects_table("ratio")),
    ):
        np.testing.assert_allclose(table(other)["estimate"], -table(paper)["estimate"])
    scorer = effect_scorer("total", greater_is_better=True)
    assert scorer(other, study.data, study.target + 9) == -scorer(
        paper, study.data, study.target + 9
    )
    assert "raises Y has a positive effect" in words(other.summary())
    overall = other.overall_effect()["estimate"].iloc[0]
    assert f"raises the mean of Y by {overall:.3g}" in words(other.summary())
    for report in other.summary(), other.effect_curve([1]), other.sensitivity():
        assert "natural minus" not in words(report)
