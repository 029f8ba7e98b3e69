"""A result says what its model says, and its file gives it back."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal, assert_series_equal
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import PredefinedSplit

from sklearn_medshift import EffectCurve, Result
from tests.helpers import REFERENCE
from tests.storage.samples import OTHERS, imputed, two_levels
from tests.storage.studies import ROWS, SHAPES, dose, fitted, survey

VERSION_1 = REFERENCE.parent / "storage/version_1"


def reloaded(saved, folder):
    saved.save(folder / "saved.json")
    return type(saved).load(str(folder / "saved.json"))


@pytest.mark.parametrize("shape", SHAPES)
def test_a_loaded_result_answers_as_the_model_does(shape, tmp_path):
    model = fitted(shape, n_repeats=2, accepted_findings=["no_total_effect", "arbitrary_zero"])
    result = reloaded(model.result(), tmp_path)
    assert result == model.result()
    assert (tmp_path / "saved.json").stat().st_size < 10_000
    for name in "effects_", "means_":
        assert_frame_equal(getattr(result, name), getattr(model, name), check_exact=True)
    assert_frame_equal(result.findings, model.diagnostics().findings)
    for ask in (
        lambda x: x.effects_table("ratio", 0.2),
        lambda x: x.overall_effect(0.01),
        lambda x: x.proportion_mediated(0.3).to_frame(),
        lambda x: x.paper_table(["difference", "ratio"]),
    ):
        assert_frame_equal(ask(result), ask(model), check_exact=True)
    assert result.summary(0.1).to_html() == model.summary(0.1).to_html()
    assert repr(result) == repr(model.summary())


def test_the_record_is_that_of_the_fit_and_repeats_it():
    model, X, y, _ = dose(random_state=None, regressor=Ridge(3), cv=PredefinedSplit(ROWS % 3))
    again = clone(model.fit(X, y))
    study = model.set_params(regressor__alpha=9, intervention__delta=1).result().study
    assert study["question"]["delta"] == 0.3
    assert study["question"]["mediators"] == ["Z1", "Z2"]
    assert study["parameters"]["regressor"]["alpha"] == 3
    assert study["parameters"]["cv"]["test_fold"].startswith("ndarray ")
    assert study["counts"]["folds"] == 3
    assert study["versions"]["numpy"] == np.__version__
    again.set_params(random_state=study["fit"]["seed"]).fit(X, y)
    assert_frame_equal(again.effects_, model.effects_, check_exact=True)


@pytest.mark.parametrize("shape", [each for each in SHAPES if each is not survey])
@pytest.mark.filterwarnings("ignore::sklearn_medshift.StudyWarning")
def test_a_loaded_curve_answers_as_the_original_does(shape, tmp_path):
    curve = fitted(shape).effect_curve([0.2, 0.5, 1, 5], alpha=0.1)
    loaded = reloaded(curve, tmp_path)
    assert_frame_equal(loaded.to_frame(True), curve.to_frame(True), check_exact=True)
    assert_frame_equal(loaded.support, curve.support)
    assert_frame_equal(loaded.msm(2), curve.msm(2), check_exact=True)
    assert_series_equal(*(x.best("outcome", greater_is_better=True) for x in (loaded, curve)))
    assert repr(loaded.test_no_effect()) + repr(loaded) == repr(curve.test_no_effect()) + repr(
        curve
    )
    assert loaded.study == curve.study


TEXTS = st.text(
    st.characters(exclude_categories=["Cs"]) | st.sampled_from('"\\<$%\x00'), max_size=9
)
LABELS = st.recursive(
    TEXTS | st.integers() | st.just("NaN"), lambda x: st.tuples(x, x), max_leaves=3
)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.floats(), min_size=3, max_size=3), LABELS, TEXTS)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_any_numbers_and_labels_come_back_exactly(tmp_path_factory, numbers, label, text):
    old = Result.load(VERSION_1 / "survey.json")
    values, terms = old._answer.means.values.copy(), old._answer.means.terms.copy()
    values[0], terms[1, 0], terms[2, 1] = numbers
    answer = replace(
        old._answer,
        means=replace(old._answer.means, values=values, terms=terms),
        outcome=replace(old._answer.outcome, name=label),
        warnings=[text + "\ud800"],
    )
    folder = tmp_path_factory.getbasetemp()
    loaded = reloaded(Result(answer, [], old.study), folder)._answer
    np.testing.assert_array_equal(loaded.means.values, values)
    np.testing.assert_array_equal(loaded.means.terms, terms)
    assert (loaded.outcome.name, loaded.warnings) == (label, answer.warnings)
    json.loads((folder / "saved.json").read_bytes(), parse_constant=pytest.fail)


@pytest.mark.parametrize("name", ["dose", "survey", "plug_in", "pooled", "curve"])
def test_files_of_version_1_open_with_their_numbers(name):
    """The tables are those that the models gave when the files were written."""
    path = VERSION_1 / f"{name}.json"
    if name == "curve":
        found = EffectCurve.load(path).to_frame(overall=True)
    else:
        result = Result.load(path)
        tables = result.effects_, result.means_, result.overall_effect()
        found = pd.concat([*tables, result.proportion_mediated().to_frame().T]).reset_index()
    expected = pd.read_csv(path.with_suffix(".csv"))
    bands = list(found.filter(like="band"))  # simulated
    assert_frame_equal(found.drop(columns=bands), expected.drop(columns=bands), rtol=1e-9)
    assert_frame_equal(found[bands], expected[bands], atol=0.005)


@pytest.mark.parametrize("name", ["pooled", "curve"])
def test_files_of_version_2_open_with_their_numbers(name):
    """These are the files of version 1, loaded and saved again."""
    kind = EffectCurve if name == "curve" else Result
    old, new = (kind.load(VERSION_1.parent / f"version_{k}/{name}.json") for k in (1, 2))
    assert (repr(new), new.study) == (repr(old), old.study)


def test_a_file_of_version_3_opens_with_its_family():
    stored = Result.load(VERSION_1.parent / "version_3/thresholds.json").effects_table()
    assert_frame_equal(stored, OTHERS["thresholds"](imputed(0)).result().effects_table(), atol=0.05)
    assert "band_lower" in stored


@pytest.mark.filterwarnings("ignore::sklearn_medshift.StudyWarning")
def test_the_overall_effect_of_every_saved_table(tmp_path):
    X, y = imputed(0)
    X["arm"] = X["arm"].mask(X.index % 3 == 0, 2)
    model = two_levels(intermediate="z2").fit(X, y)
    for table, rows in [
        (model.effects_by_path(), ["overall"]),
        (model.controlled_direct_effect(0), ["overall"]),
        (model.four_way(0), ["overall", "gap"]),
    ]:
        found = reloaded(table.result(), tmp_path).overall_effect()
        assert_frame_equal(found, model.overall_effect().loc[rows])
    by_level = model.effects_by_level().result()
    assert "The ordinary total effect of 2\n" in repr(by_level)
    with pytest.warns(UserWarning, match=r"several levels.*last alone, 2.*`treated`"):
        by_level.overall_effect()


OUTCOMES = {
    "risk": (lambda y: y > 0, True),
    "count": (lambda y: np.floor(np.exp(y / 3)), True),
    "rate": (lambda y: np.floor(np.exp(y / 3)) / 7.3, True),
    "celsius": (lambda y: y + 20, False),
    "whole kelvins": (lambda y: np.round(y + 293), False),
    "above the coldest": (lambda y: y - y.min(), False),
}


@pytest.mark.parametrize("outcome", OUTCOMES)
def test_only_risks_and_rates_have_e_values(outcome, tmp_path):
    (X, y), (measured, has_them) = imputed(0), OUTCOMES[outcome]
    result = reloaded(two_levels().fit(X, measured(y)).result(), tmp_path)
    table = result.effects_table("ratio").loc["total"]
    ratio = max(table["estimate"], 1 / table["estimate"]) if has_them else np.nan
    np.testing.assert_allclose(table["e_value"], ratio + np.sqrt(ratio * (ratio - 1)))
    assert np.isnan(table["e_value_ci"]) != has_them


def test_a_file_of_version_1_has_e_values_only_for_a_risk():
    risk, warmth = (Result.load(VERSION_1 / f"{name}.json") for name in ("survey", "boosted"))
    assert risk.effects_table("ratio")["e_value"].notna().all()
    assert warmth.effects_table("ratio")["e_value"].isna().all()
