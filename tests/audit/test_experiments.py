"""A/B tests with zeros, long tails and funnels: sound ones are quiet, and faulty ones named."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.preprocessing import TargetEncoder

from sklearn_medshift import InterventionalMediation, StudyWarning
from sklearn_medshift.learners import KnownPropensity
from tests.audit.studies import assert_warns, audited, found
from tests.helpers import LINEAR, assert_near

N = 4000


def shop(seed=0, n=N, share=0.5):
    """The arm raises conversion from 10 to 13%, and the mean basket from 40 to 48."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"age": rng.normal(size=n), "treated": 1 * (rng.random(n) < share)})
    X["marker"] = 1 * (rng.random(n) < 0.1 + 0.03 * X["treated"])
    return rng, X, (X["marker"] * rng.gamma(4, 10 + 2 * X["treated"])).rename("score")


def model(**parameters):
    roles = {"exposure": "treated", "mediators": "marker"}
    return InterventionalMediation(**LINEAR | roles | {"cv": 2} | parameters)


def warnings_of(X, y, kind, **parameters):
    findings = found(audited(X, y, **parameters), kind)
    return findings[findings["severity"] == "warning"]


@pytest.mark.filterwarnings("error")
def test_conversion_splits_the_effect_on_revenue():
    assert_near(model().fit(*shop(n=20_000)[1:]).effects_, [0.1 * 8, 0.03 * 48, 2.24])


@pytest.mark.parametrize("prices", ["any", "listed"])
@pytest.mark.parametrize("role", ["mediators", "intermediate"])
def test_orders_are_no_other_form_of_revenue(role, prices):
    rng, X, y = shop()
    X["orders"] = X["marker"] * rng.geometric(0.7, N)
    price = y if prices == "any" else rng.choice([4.99, 9.99, 19.99, 49.99, 99.99], N)
    X, y = X.assign(marker=rng.normal(size=N)), (X["orders"] * price).round(2).rename("score")
    assert found(audited(X, y, **{role: "orders"}), "giveaway").empty


@pytest.mark.parametrize(
    "form",
    [
        lambda y: y > 50,
        lambda y: np.digitize(y, [0.01, 30, 60]),
        lambda y: y.between(30, 60),
        np.log1p,
        np.round,
    ],
)
def test_a_mediator_that_is_made_from_the_revenue_is_named(form):
    _, X, y = shop()
    assert_warns(audited(X.assign(marker=form(y)), y), "giveaway", "'marker'", "'score'")


def test_conversion_is_named_as_a_covariate_or_beside_its_own_copy():
    rng, X, y = shop()
    as_covariate = X.assign(bought=X["marker"], marker=rng.normal(size=N))
    assert_warns(audited(as_covariate, y), "giveaway", "'bought'")
    assert_warns(audited(X, y > 0), "giveaway", "'marker'")
    y = y.sample(frac=1, random_state=0).reset_index(drop=True)
    assert_warns(audited(X.assign(bought=y > 15), y), "giveaway", "'bought'")


def test_a_subscription_seldom_changes_but_a_copy_shows_the_effect():
    rng, X, _ = shop()
    before, flips = 1 * (rng.random(N) < 0.4), rng.random(N) < 0.006
    assert warnings_of(X.assign(before=before), pd.Series(before ^ flips), "giveaway").empty
    after = pd.Series(1 * (rng.random(N) < 0.3 + 0.15 * X["treated"]))
    assert len(warnings_of(X.assign(copy=after ^ flips), after, "giveaway")) == 1


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([np.log1p, np.sqrt]), st.sampled_from([0.02, 0.1]))
def test_an_earlier_reading_is_no_leak(seed, form, chance):
    rng, X, _ = shop(seed, 2000)
    before, after = ((rng.random((2, 2000)) < chance) * rng.lognormal(3, 1.5, (2, 2000))).round(2)
    assert found(audited(X.assign(before=form(before)), after), "outcome_leak").empty
    before, after = rng.binomial(trials := rng.integers(1, 20, (2, 2000)), 0.3) / trials
    assert found(audited(X.assign(before=before), after), "outcome_leak").empty


@pytest.mark.parametrize("n_shops", [10, 300])
def test_a_shop_s_mean_revenue_is_a_leak(n_shops):
    rng, X, y = shop()
    means = y.groupby(rng.integers(n_shops, size=N)).transform("mean")
    assert_warns(audited(X.assign(shop=means), y), "outcome_leak", "'shop'")


@pytest.mark.parametrize("rows_a_user", [1, 3])
def test_a_rare_country_may_miss_the_small_arm(rows_a_user):
    rng, X, y = shop(share=0.9)
    users = np.arange(N) // rows_a_user
    X["treated"] = X["treated"].to_numpy()[users]
    X["country"] = rng.integers(100, size=N).astype(str).astype(object)[users] + "a"
    fitted = model(exposure_learner=KnownPropensity(0.9)).fit(X, y, groups=users)
    assert found(fitted, "moved_covariate").empty


def test_known_chances_keep_the_total_sound_in_any_number_of_new_rows():
    (_, X, y), (_, new, outcome) = shop(n=1500), shop(1, 30_000)
    known = model(exposure_learner=KnownPropensity(0.5))
    with pytest.warns(StudyWarning, match="of the split.*That of the total effect holds"):
        assert_near(known.fit(X, y).evaluate(new, outcome).loc[["total"]], [2.24])
    lost = y.mask(X["age"] > 1)
    for other in model().fit(X, y), known.set_params(missing="adjust").fit(X, lost):
        with pytest.warns(StudyWarning, match="the intervals are too narrow"):
            other.evaluate(new, outcome)


@pytest.mark.filterwarnings("error")
def test_rare_countries_are_expected_among_new_users():
    def visits(seed):
        (rng, X, y), users = shop(seed, 3000), np.arange(3000) // 5
        country = pd.Series(rng.zipf(1.6, 3000)[users]).map("c{}".format).astype("category")
        return X.assign(country=country), y, users

    (X, y, users), (new, outcome, _) = visits(0), visits(1)
    fitted = model().fit(X, y, groups=users)
    assert_near(fitted.evaluate(new, outcome, groups=users).loc[["total"]], [2.24])
    with pytest.raises(StudyWarning, match="unfamiliar_rows"):
        fitted.evaluate(new.assign(country=new["country"].str.upper()), outcome)


@pytest.mark.parametrize("other", ["currency", "a session", "unrelated"])
def test_an_amount_that_shares_the_revenue_s_zeros(other):
    rng, X, y = shop()
    amounts = {
        "currency": y * rng.choice([1, 0.8, 7], N),
        "a session": y / rng.integers(1, 6, N),
        "unrelated": (y > 0) * rng.lognormal(size=N),
    }
    findings = warnings_of(X.assign(marker=amounts[other]), y, "giveaway")
    assert findings.empty == (other == "unrelated")


@pytest.mark.parametrize("form", ["encoder", "any", "log", "eligible"])
def test_means_of_a_mostly_zero_outcome_in_small_groups(form):
    rng, X, y = shop()
    user = rng.integers(N // 3, size=N)
    columns = {
        "encoder": TargetEncoder(target_type="continuous").fit(user[:, None], y),
        "any": (y > 0).groupby(user).transform("mean"),
        "log": np.log1p(y).groupby(user).transform("mean"),
        "eligible": ((y > 0) | (rng.random(N) < 0.3)) * rng.integers(1, 400, N),
    }
    columns["encoder"] = columns["encoder"].transform(user[:, None])[:, 0]
    findings = found(audited(X.assign(user=columns[form]), y), "outcome_leak")
    assert findings.empty == (form == "eligible")


def test_the_same_customers_may_go_on_paying_listed_prices():
    rng, X, _ = shop()
    before = (rng.random(N) < 0.3) * rng.lognormal(3, 1.5, N)
    y = pd.Series(before * rng.lognormal(0, 0.15, N) * (rng.random(N) > 0.01))
    assert warnings_of(X.assign(before=before), y, "giveaway").empty
    assert found(audited(X, rng.choice([0, 9, 19, 49, 999], N)), "missing_code").empty
    assert_warns(audited(X, rng.choice([0, 9, 20, 49, 999], N)), "missing_code")


@pytest.mark.parametrize("is_needed", [True, False])
def test_a_step_that_needs_the_intermediate_confounder(is_needed):
    rng, X, y = shop()
    X["cart"] = (rng.random(N) < 0.2) | ((X["marker"] == 1) & (rng.random(N) < 0.7 + is_needed))
    findings = found(audited(X, y, intermediate="cart"), "no_support")
    assert findings["columns"].tolist() == [["cart", "marker"]] * is_needed
    assert found(audited(X, y, mediators=["cart", "marker"]), "no_support").empty
