"""Frames as people bring them give the result of the clean frame."""

import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from sklearn_medshift import (
    IPSI,
    ExponentialTilt,
    ModifiedTreatmentPolicy,
    MTPShift,
    PositivityWarning,
)
from sklearn_medshift.datasets import make_mediation
from tests.helpers import assert_same_effects, model_for

STUDY = make_mediation("paper", 300, 0)
RNG = np.random.default_rng(0)
X = STUDY.data.assign(age=RNG.normal(50, 9, 300).round(2), site=RNG.choice(["é", "b", "c"], 300))
Y = STUDY.target
COVARIATES = ["W1", "W2", "W3", "age", "site"]


def fit(X, y=Y, intervention=None, **parameters):
    return model_for(STUDY, intervention, **{"covariates": COVARIATES, "cv": 2} | parameters).fit(
        X, y
    )


@pytest.fixture(scope="module")
def clean():
    return fit(X)


def yes_or_no(column):
    return [
        ("no", " No", "NO ", "yes", "Yes ", " YES")[3 * int(v) + j % 3]
        for j, v in enumerate(column)
    ]


FRAMES = {
    "booleans": X.astype(dict.fromkeys(["A", "L1", "Z1", "W1"], bool)),
    "one and two": X.assign(A=X["A"] + 1),
    "yes and no": X.assign(A=yes_or_no(X["A"]), W1=yes_or_no(X["W1"])),
    "numbers as text": X.astype(str),
    "objects": X.astype(object),
    "padded text": X.astype(str).map(" {} ".format),
    "nullable": X.convert_dtypes(),
    "arrow": X.convert_dtypes(dtype_backend="pyarrow"),
    "unused categories": X.assign(
        A=pd.Categorical(X["A"], [7.0, 1.0, 0.0]), site=pd.Categorical(X["site"], [*"zéac", "b"])
    ),
    "ordered": X.assign(
        A=pd.Categorical.from_codes(2 * X["A"].astype(int), ["no", "maybe", "yes"], ordered=True)
    ),
    "no role": X.assign(when=pd.Timestamp(0), notes=[[1]] * 300, gap=np.nan, id=range(300)),
    "polars": pl.DataFrame({name: X[name].tolist() for name in X}),
    "pyarrow": pa.table(X),
    "pyarrow dictionary": pa.table(X.astype({"site": "category"})),
    "polars odd types": pl.from_pandas(X).with_columns(key=pl.lit([1]), blob=pl.lit(b"1")),
    "polars categories": pl.from_pandas(X).cast({"site": pl.Categorical, "A": pl.Boolean}),
}


@pytest.mark.parametrize("form", list(FRAMES))
def test_forms_of_x(clean, form):
    model = fit(FRAMES[form])
    assert_same_effects(model, clean)
    assert model.score(FRAMES[form], Y) == pytest.approx(clean.score(X, Y))


@pytest.mark.parametrize("index", [[0] * 300, range(300, 0, -1), [f"p{j % 7}" for j in range(300)]])
def test_any_index(clean, index):
    model = fit(X.set_axis(index), Y.set_axis(index))
    assert_same_effects(model, clean)
    assert list(model.influence_.index) == list(model.nuisance_predictions_.index) == list(index)


@pytest.mark.parametrize("rename", ["{}[é]: $x$".format, lambda name: 7 - list(X).index(name)])
def test_any_column_names(clean, rename):
    roles = {"exposure": rename("A"), "intermediate": rename("L1"), "mediators": [rename("Z1")]}
    assert_same_effects(fit(X.rename(columns=rename), covariates=None, **roles), clean)


def test_an_array_with_roles_by_position(clean):
    assert_same_effects(
        fit(X.to_numpy(), exposure=0, intermediate=4, mediators=5, covariates=None), clean
    )


@pytest.mark.parametrize(
    "y",
    [
        Y.to_frame(),
        Y == 1,
        yes_or_no(Y),
        Y.astype("Int8"),
        Y.tolist(),
        pl.Series(Y.tolist()),
        pa.chunked_array([Y]),
    ],
)
def test_forms_of_y(clean, y):
    assert_same_effects(fit(X, y), clean)


def test_a_lazy_frame_is_told_to_collect():
    with pytest.raises(TypeError, match=r"\.collect\(\)"):
        fit(pl.from_pandas(X).lazy())


def test_predict_needs_only_the_covariates(clean):
    expected = clean.predict(X)
    for frame in (
        X[COVARIATES[::-1]],
        X[COVARIATES].to_numpy(),
        X.drop(columns="A"),
        pa.table(X[COVARIATES]),
    ):
        np.testing.assert_allclose(clean.predict(frame), expected)
    with pytest.raises(ValueError, match="site"):
        clean.predict(X[COVARIATES[:-1]])


def test_labels_with_a_level_or_a_policy(clean):
    labelled = X.assign(A=np.where(X["A"], "Drug", "Placebo"))
    assert_same_effects(
        fit(labelled, intervention=IPSI(2, "Drug"), cv=False), fit(X, cv=False), 1e-6
    )
    treat = ModifiedTreatmentPolicy(lambda a, W, delta: np.where(W["site"] == "é", "Drug", a))
    coded = ModifiedTreatmentPolicy(lambda a, W, delta: np.where(W["site"] == "é", 1, a))
    assert_same_effects(fit(labelled, Y, treat, cv=False), fit(X, Y, coded, cv=False), 1e-6)


@pytest.mark.parametrize("change", [MTPShift(1), ExponentialTilt(0.4)])
def test_an_ordered_categorical_goes_by_rank(change):
    study = make_mediation("ordinal", 300, 0)
    ranked = pd.Categorical.from_codes(study.data["A"].astype(int), [100, 5, 20, 1], ordered=True)
    fits = (
        model_for(study, change).fit(X, study.target)
        for X in (study.data, study.data.assign(A=ranked))
    )
    assert_same_effects(*fits)


def test_rare_categories_do_not_break_a_fit(clean):
    rare = X.index == 3
    model = fit(X.assign(site=X["site"].mask(rare, "once"), L1=X["L1"].mask(rare, 2)))
    np.testing.assert_allclose(model.effects_["estimate"], clean.effects_["estimate"], atol=0.03)
    assert np.isfinite(model.predict(X.assign(site="new"))).all()


def test_a_rare_exposure_level_warns():
    with pytest.warns(PositivityWarning, match=r"few rows \(2\) at the level 2"):
        model = fit(X.assign(A=X["A"].mask(X.index < 2, 2)), intervention=IPSI(2, level=1))
    assert model.nuisance_predictions_["fold"].head(2).nunique() == 2


def test_labels_that_differ_in_case_stay_apart_with_a_warning(clean):
    with pytest.warns(UserWarning, match="differ only in case"):
        assert_same_effects(fit(X.replace({"site": {"b": "AA", "c": "Aa"}})), clean)


def test_categorical_overrules_the_automatic_choice():
    study = make_mediation("ordinal", 300, 0)
    model = model_for(study, MTPShift(1), categorical=["L1"], cv=2).fit(study.data, study.target)
    assert "A (continuous, 0 to 3, in steps of 1)" in str(model.summary())
    assert "L1 (discrete" in str(model.summary())


TEXT = X.assign(Y=Y).to_csv(index=False)
SAVED = {
    "bom and crlf": ("\ufeff" + TEXT.replace("\n", "\r\n"), {}, None),
    "quoted": (X.assign(Y=Y).to_csv(index=False, quoting=1), {}, None),
    "spaces after commas": (TEXT.replace(",é", ", é").replace(",b", ", b"), {}, None),
    "semicolons": (TEXT.replace(",", ";"), {}, "separator"),
    "decimal commas": (TEXT.replace(",", ";").replace(".", ","), {"sep": ";"}, "decimal=','"),
    "row numbers": (X.assign(Y=Y).to_csv(), {}, "'Unnamed: 0' looks like an identifier"),
    "empty last row": (TEXT + "," * 8 + "\n", {}, "1 missing values"),
    "empty last column": (TEXT.replace("\n", ",\n"), {}, "'Unnamed: 9' is missing"),
    "repeated header": (TEXT + TEXT.splitlines()[0], {}, "looks numeric"),
}


@pytest.mark.parametrize("form", list(SAVED))
def test_files_as_spreadsheets_save_them(clean, form):
    text, options, refusal = SAVED[form]
    frame = pd.read_csv(io.BytesIO(text.encode()), **options)
    y = frame.pop("Y") if "Y" in frame else Y
    if refusal is None:
        assert_same_effects(fit(frame, y, covariates=None), clean)
    else:
        with pytest.raises(ValueError, match=refusal):
            fit(frame, y, covariates=None)


def column(kind, n, rng):
    return {
        "binary": lambda: rng.integers(2, size=n),
        "rare": lambda: np.arange(n) == 0,
        "constant": lambda: np.ones(n),
        "levels": lambda: rng.integers(4, size=n),
        "count": lambda: rng.poisson(20, n),
        "normal": lambda: rng.normal(size=n),
        "huge": lambda: rng.standard_cauchy(n) * 1e12,
        "tiny": lambda: 1 + rng.normal(size=n) * 1e-9,
        "heaped": lambda: np.maximum(rng.normal(size=n), 0),
        "text": lambda: rng.choice(["a", "b", "yes"], n),
        "gaps": lambda: np.where(rng.random(n) < 0.3, np.nan, rng.normal(size=n)),
    }[kind]()


KINDS = [
    "binary",
    "normal",
    "levels",
    "count",
    "huge",
    "tiny",
    "heaped",
    "rare",
    "text",
    "constant",
    "gaps",
]


@settings(max_examples=150)
@example(
    ["binary", "rare", "gaps", "binary", "binary"], 4, ExponentialTilt(0.3), "linear", False, 1
)
@given(
    st.lists(st.sampled_from(KINDS), min_size=5, max_size=5),
    st.sampled_from([4, 12, 40, 120]),
    st.sampled_from([ExponentialTilt(0.3), MTPShift(1), IPSI(2, level=1)]),
    st.sampled_from(["linear", "linear", "auto"]),
    st.booleans(),
    st.integers(0, 1000),
)
def test_any_frame_gives_finite_results_or_our_own_refusal(kinds, n, change, preset, design, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            k: column(kind, n, rng)
            for k, kind in zip(["A", "L1", "Z1", "W", "y"], kinds, strict=True)
        }
    )
    y, refusal = frame.pop("y"), None
    model = model_for(
        STUDY, change, covariates=None, missing="adjust", cv=2, classifier=preset, regressor=preset
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            model.fit(frame, y, *((rng.random(n), rng.integers(6, size=n)) if design else ()))
        except ValueError as error:
            refusal = error.__traceback__
    if refusal is None:
        assert np.isfinite(model.effects_).all().all()
        return
    while refusal.tb_next:
        refusal = refusal.tb_next
    assert refusal.tb_frame.f_globals["__name__"].startswith(
        tuple(f"sklearn_medshift.{x}" for x in ("_data", "_crossfit.folds", "interventions"))
    )
