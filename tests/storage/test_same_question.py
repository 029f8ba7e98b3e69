"""Imputations of one question pool, and clearly different questions do not."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

from sklearn_medshift import (
    IPSI,
    JointIntervention,
    ModifiedTreatmentPolicy,
    MTPShift,
    Result,
    pool,
)
from sklearn_medshift._questions.provenance import as_json_value
from tests.helpers import REFERENCE
from tests.storage.samples import (
    OTHERS,
    QUESTIONS,
    at_one_time,
    imputed,
    over_time,
    policy,
    shifted,
    two_levels,
)

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_medshift.StudyWarning")
STORED = REFERENCE.parent / "storage"
# Each makes two interventions of one name and one delta, from the sign 1 or -1.
PAIRS = {
    "who is moved": lambda sign: at_one_time(policy(lambda a, W: a + 0.3 * (sign * W["w"] > 0))),
    "which site": lambda sign: at_one_time(
        policy(lambda a, W: a + 0.3 * (W["site"] == ("east" if sign > 0 else "south")))
    ),
    "a band": lambda sign: at_one_time(
        policy(lambda a, W: a + 0.3 * (sign * (W["w"].abs() - 0.67) > 0))
    ),
    "the same mean": lambda sign: at_one_time(policy(lambda a, W: a * (1 + 0.2 * sign))),
    "a rule": lambda sign: at_one_time(policy(lambda a, W: 1 * (sign * W["w"] > 0)), "arm"),
    "labels": lambda sign: at_one_time(
        policy(lambda a, W: np.where(W["w"] > 0, "east" if sign > 0 else "south", a)), "site"
    ).set_params(covariates="w"),
    "a bound": lambda sign: at_one_time(MTPShift(0.5, upper=lambda W: sign * W["w"])),
    "a shared rule": lambda sign: at_one_time(
        policy(lambda a, W: a.assign(a=a["a"] + 0.3 * (a["arm"] == (sign > 0)))), ["a", "arm"]
    ),
    "a joint one": lambda sign: at_one_time(
        JointIntervention([("arm", IPSI(2)), ("a", shifted(0.3 * sign))]), ["a", "arm"]
    ),
    "one visit": lambda sign: over_time([MTPShift(0.1), shifted(0.3 * sign)]),
    "the reference": lambda sign: over_time(MTPShift(0.1), reference=shifted(0.3 * sign)),
}


@pytest.mark.parametrize("pair", PAIRS)
def test_a_function_is_known_by_what_it_did(pair):
    first, again, other = (
        PAIRS[pair](sign).fit(*imputed(seed)) for seed, sign in enumerate([1, 1, -1])
    )
    assert Result.pool([first.result(), again.result()]).study["counts"]["imputations"] == 2
    with pytest.raises(ValueError, match=r"models\[0\] and models\[2\] differ in what the \w+ did"):
        pool([first, again, other])


def test_a_policy_is_judged_as_it_was_at_the_fit():
    outside, models = {}, []
    for seed, outside["step"] in enumerate([0.2, 0.201, -0.2]):
        intervention = ModifiedTreatmentPolicy(lambda a, W, delta: a + outside["step"])
        models.append(at_one_time(intervention).fit(*imputed(seed)))
    assert np.mean(models[0].result().study["moves"]["intervention"]["a"]["mean move"]) == (
        pytest.approx(0.2)
    )
    pool(models[:2])
    with pytest.raises(ValueError, match=r"mean move \(about 0.2 and about -0.2\)"):
        Result.pool([model.result() for model in models])


def test_a_column_that_is_imputed_for_whole_clusters_may_move_more():
    X, y = imputed(0, 2000)
    groups = np.arange(2000) % 20
    model = at_one_time(shifted(0.3))
    pool_of = [model.fit(X.assign(w=k - groups), y, groups=groups).result() for k in (8.5, 12.5)]
    assert Result.pool(pool_of).study["counts"]["imputations"] == 2


def test_the_digest_of_a_set_does_not_depend_on_its_order():
    one, same, other = frozenset([0, 8]), frozenset([8, 0]), frozenset([0, 9])
    assert list(one) != list(same)
    assert as_json_value(one) == as_json_value(same) != as_json_value(other)


def test_windows_and_levels_are_compared():
    models = [two_levels().fit(*imputed(seed)) for seed in range(2)]
    spread_out = two_levels().fit(imputed(2)[0].eval("z = 1.5 * z"), imputed(2)[1])
    pool([*models, spread_out], question=lambda model: model.controlled_direct_effect(0))
    for widths in (0.4, 0.45), (None, 0.45):
        with pytest.raises(ValueError, match=r"differ in the window of z .* same `window`"):
            pool(models, question=lambda x, w=widths: x.four_way(0, window=w[models.index(x)]))
    doses = [
        two_levels(exposure="a", treated=1, control=-1, window=width).fit(*imputed(0))
        for width in (0.5, 0.4)
    ]
    with pytest.raises(ValueError, match=r"differ in window \(0.5 and 0.4\)"):
        pool(doses)
    X, y = imputed(0)
    by_level = [
        two_levels().fit(X.assign(arm=X["arm"].mask(X.index % 3 == 0, level)), y).effects_by_level()
        for level in (2, 3)
    ]
    with pytest.raises(ValueError, match="differ in their effects"):
        Result.pool([table.result() for table in by_level])


@pytest.mark.parametrize("name", QUESTIONS)
@pytest.mark.filterwarnings("error::UserWarning", "ignore::sklearn_medshift.StudyWarning")
def test_stored_files_pool_with_new_fits_of_their_question(name, tmp_path):
    same, other = (QUESTIONS[name](imputed(1), setting).result() for setting in (0.4, -0.4))
    old, stored = (STORED / f"version_{version}/{name}.json" for version in (1, 2))
    Result.load(old).save(saved_again := tmp_path / "again.json")
    expected = (Result.load(old).effects_["estimate"] + same.effects_["estimate"]) / 2
    for path in old, saved_again, stored:
        pooled = Result.pool([path, same]).effects_
        np.testing.assert_allclose(pooled["estimate"], expected, atol=0.02)
        with pytest.raises(ValueError, match=r"differ in (what the intervention did|the window)"):
            Result.pool([other, path])


def test_two_files_of_version_1_are_compared_by_their_words():
    old = Result.load(STORED / "version_1/policy.json")

    def rewritten(result, digest):
        """The result as version 1 recorded it, in which a set gave each process its own digest."""
        study = {name: record for name, record in result.study.items() if name != "moves"}
        study["question"] = study["question"] | {"policy": digest}
        return Result(result._answer, [], study)

    same, other = (QUESTIONS["policy"](imputed(1), step).result() for step in (0.4, -0.4))
    for digest in old.study["question"]["policy"], f"<lambda> {16 * '0'}":
        Result.pool([old, rewritten(same, digest)])
        with pytest.raises(ValueError, match="its mean move"):
            Result.pool([old, rewritten(other, digest)])


def test_a_file_that_quotes_no_move_is_not_taken_on_trust():
    old = STORED / "version_1/policy_paths.json"
    with pytest.raises(ValueError, match="cannot be shown to ask the same question"):
        Result.pool([old, OTHERS["policy_paths"](imputed(1)).result()])
    with pytest.warns(UserWarning, match="same code"):
        pooled = Result.pool([old, old])
    assert_frame_equal(pooled.effects_[["estimate"]], Result.load(old).effects_[["estimate"]])
