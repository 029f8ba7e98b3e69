"""Columns as files give them."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

from sklearn_medshift import ModifiedTreatmentPolicy, MTPShift
from tests.audit.studies import AGE, DOSES, N, X, Y, assert_quiet, assert_warns, audited, found
from tests.helpers import assert_same_effects

STEPS = DOSES["treated"].round()


@pytest.mark.parametrize("per_unit", [10, 3, 100])
@pytest.mark.parametrize("steps", [STEPS, STEPS // 6], ids=["many", "few"])
@pytest.mark.parametrize(
    "store",
    [
        lambda k, n: (k / n).astype("float32"),
        lambda k, n: (k / n).astype("Float32"),
        lambda k, n: (k / n).astype("float32").astype(float),
        lambda k, n: k.astype("float32") * np.float32(1 / n),
        lambda k, n: (k / n).where(k.index % 2 == 0, k * (1 / n)),
    ],
)
def test_a_lattice_survives_its_storage(store, steps, per_unit):
    change = MTPShift(1 / per_unit)
    stored, clean = (
        audited(X.assign(treated=a), Y, change) for a in (store(steps, per_unit), steps / per_unit)
    )
    assert_same_effects(stored, clean)


def test_a_single_precision_delta():
    frame = X.assign(treated=STEPS // 6 / 10)
    assert_same_effects(*(audited(frame, Y, MTPShift(d)) for d in (np.float32(0.1), 0.1)))


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("role", ["age", "marker"])
def test_a_number_with_a_value_label(role, ordered):
    years = np.minimum(45 + 10 * X[role], 60).round().astype(int)
    labelled = pd.Categorical(years, ordered=ordered).rename_categories({60: "60 or older"})
    assert_warns(audited(X.assign(**{role: labelled})), "value_label", repr(role), "60 or older")


def test_a_labelled_dose_would_be_shifted_by_rank():
    doses = pd.Categorical(5 * (np.arange(N) % 5), ordered=True).rename_categories({0: "abstains"})
    assert_warns(audited(X.assign(treated=doses), Y, MTPShift(1)), "value_label", "abstains")


def test_a_rating_scale_with_labelled_ends_is_sound():
    rating = pd.Categorical.from_codes(np.arange(N) % 5, ["low", 2, 3, 4, "high"], ordered=True)
    assert_quiet(audited(X.assign(rating=rating)))


@pytest.mark.parametrize(
    "respell",
    [
        lambda s: unicodedata.normalize("NFD", s),
        lambda s: s.replace(" ", "\u00a0"),
        "\ufeff{}".format,
    ],
)
def test_one_label_in_two_forms(respell):
    def both(labels):
        return labels, [respell(label) if j % 3 else label for j, label in enumerate(labels)]

    cities, clinics = (
        both(np.where(AGE > 0, "La Défense", "Lyon")),
        both([f"é {j % 31}" for j in range(N)]),
    )
    fits = [audited(X.assign(city=c), groups=g) for c, g in zip(cities, clinics, strict=True)]
    assert_same_effects(*fits)
    assert len(fits[1].effects_by(cities[1])) == 2 * 3


def test_a_policy_sees_the_form_that_is_typed():
    city = [unicodedata.normalize("NFD" if j % 3 else "NFC", "é") for j in range(N)]
    change = ModifiedTreatmentPolicy(lambda a, W, delta: a + (W["city"] == "é"))
    assert audited(DOSES.assign(city=city), Y, change).exposure_change_[
        "share_moved"
    ] == pytest.approx(1)


def test_an_outcome_of_numbered_categories():
    codes = pd.Series(np.digitize(Y, [0, 2]) + 1)
    assert_warns(audited(X, codes.astype("category")), "coded_outcome", "categories")
    assert len(found(audited(X, codes), "coded_outcome", "note")) == 1
    assert_quiet(audited(X, codes.astype(pd.CategoricalDtype(ordered=True))))
    assert_quiet(audited(X, (Y > 1).astype("category")))


def test_a_code_for_missing():
    model = audited(X.assign(age=X["age"].mask(X.index < 9, -999)))
    assert_warns(model, "missing_code", "'age'", "-999")


@pytest.mark.parametrize(
    ("name", "y"), [("marker_2", Y.rename("marker_2")), ("marker_2", np.exp(Y).to_numpy())]
)
def test_the_outcome_is_never_the_suggestion(name, y):
    with pytest.raises(ValueError, match=r"Did you mean 'marker'\?"):
        audited(X.assign(**{name: Y}), y, mediators="marker_1")
