"""Whatever chooses or predicts uses the outcome that would really be seen."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.model_selection import GridSearchCV

from sklearn_medshift import IPSI, ExponentialTilt, MTPShift, PositivityWarning, StudyWarning
from sklearn_medshift import StochasticInterventionalMediation as Stochastic
from sklearn_medshift.datasets import make_mediation
from sklearn_medshift.metrics import effect_scorer
from tests.helpers import AUTO, assert_matches, exact_question, fit, model_for, survey_design
from tests.reference import cell_extensions as exact
from tests.reference import cell_frequencies as cf

DELTAS, PROFITS = [0.2, 1, 5], [3.14, 3.30, 3.46]  # the paper's mean falls


@pytest.fixture(scope="module")
def shop():
    rng, n = np.random.default_rng(1), 12_000
    tenure = rng.normal(size=n)
    coupon = rng.binomial(1, expit(0.5 * tenure))
    member = rng.binomial(1, 0.1 + 0.4 * coupon)
    orders = rng.poisson(2 + 3 * member)
    X = pd.DataFrame({"tenure": tenure, "coupon": coupon, "member": member, "orders": orders})
    profit = orders * (1 + 1.5 * member) - 3.7 * coupon + tenure + rng.normal(size=n)
    roles = {"exposure": "coupon", "intermediate": "member", "mediators": "orders"}
    model = Stochastic(IPSI(5), **roles, cv=2, sign="intervened_minus_natural", random_state=0)
    with pytest.warns(StudyWarning, match="At delta=5: The total effect .* differ in sign"):
        return model.fit(X, profit), X, profit


@pytest.mark.filterwarnings("ignore:.*differ in sign")
def test_a_search_scores_the_real_profit(shop, tmp_path):
    model, X, profit = shop
    grid = {"intervention__delta": DELTAS, "memory": [tmp_path]}
    scores = GridSearchCV(model, grid, cv=2, refit=False).fit(X, profit).cv_results_
    np.testing.assert_allclose(scores["mean_test_score"], PROFITS, atol=0.15)
    assert (np.diff(scores["mean_test_score"]) > 0).all()


def test_predictions_the_sentence_and_the_best_delta(shop):
    model, X, _ = shop
    assert model.total_effect_ < 0
    assert model.predict(X).mean() == pytest.approx(PROFITS[-1], abs=0.15)
    assert "by 5 raises the mean" in model.summary().answer
    curve = model.effect_curve(DELTAS)
    best = curve.best("outcome", greater_is_better=True)
    assert best["delta"] == curve.best("overall", greater_is_better=True)["delta"] == 5
    assert best["ci_lower"] < PROFITS[-1] < best["ci_upper"]
    for name in "intervened", "total":
        with pytest.warns(StudyWarning, match="best delta is 5 and not 0.2"):
            curve.best(name, greater_is_better=True)


@pytest.mark.parametrize("static", [False, True])
def test_the_overall_effect_is_exact_wherever_it_is_given(static):
    X, y = cf.sample(3000, 0)
    (model, ask), design = (
        exact_question(static, accepted_findings="reversed_sign"),
        survey_design(3000),
    )
    expected = exact.overall(X, y, ask, **design)[:1]
    model.fit(X, y, **design)
    assert_matches(model.evaluate(X, y, **design, overall=True)[3:], expected)
    score = effect_scorer("overall", greater_is_better=True)(model, X, y, design["sample_weight"])
    assert score == pytest.approx(expected["estimate"].item())
    if not static:
        table = model.effect_curve([3]).to_frame(overall=True)
        assert table["effect"].tolist() == ["direct", "indirect", "total", "overall"]
        assert_matches(table[3:], expected)


@pytest.mark.parametrize("change", [MTPShift(0.5), ExponentialTilt(0.4)])
def test_for_a_dose_it_is_the_total_of_the_analysis_with_no_confounder(change):
    roles = make_mediation("dose").roles
    merged = {"intermediate": None, "mediators": [*roles["intermediate"], *roles["mediators"]]}
    found = fit("dose", change, 2000, **AUTO).overall_effect().loc["overall"]
    plain = fit("dose", change, 2000, **AUTO, **merged).effects_.loc["total"]
    assert found["estimate"] == pytest.approx(plain["estimate"], abs=0.4 * plain["std_error"])
    assert found["std_error"] == pytest.approx(plain["std_error"], rel=0.1)


def test_choosing_by_an_effect_in_the_papers_sign_warns():
    model, new = fit("no_intermediate"), make_mediation("no_intermediate", 300, 1)
    with pytest.warns(StudyWarning, match="largest total effect goes with the lowest outcome"):
        effect_scorer("total", greater_is_better=True)(model, new.data, new.target)
    with pytest.warns(StudyWarning, match="smallest overall effect goes with the highest outcome"):
        model.effect_curve([1, 2]).best("overall", greater_is_better=False)


def test_in_a_search_each_warning_names_its_delta():
    study = make_mediation("dose", 600, 0)
    model = model_for(study, MTPShift(0, None, None), cv=2)
    search = GridSearchCV(model, {"intervention__delta": [0.2, 6]}, cv=2, refit=False)
    with pytest.warns(PositivityWarning) as caught:
        assert search.fit(study.data, study.target).best_index_ == 1
    assert all("At delta=6:" in str(each.message) for each in caught)
