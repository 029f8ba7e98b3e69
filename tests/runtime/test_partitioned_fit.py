"""A fit on Dask collections, with Dask's own threads."""

import pickle
import warnings

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import expit
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

from sklearn_medshift import (
    IPSI,
    ConditionalEffects,
    InterventionalMediation,
    JointIntervention,
    LongitudinalMediation,
    MTPShift,
    PolicyTree,
    Result,
    StochasticInterventionalMediation,
    StudyWarning,
)
from tests.helpers import LINEAR, assert_near, words

pytestmark = pytest.mark.filterwarnings("error::sklearn_medshift.StudyWarning")
N, TRAINED = 12_000, 3000
ROLES = LINEAR | {"exposure": "A", "mediators": "Z", "covariates": ["W", "site"], "cv": 2}
LEVELS = InterventionalMediation(**ROLES)
NUDGE = StochasticInterventionalMediation(IPSI(3), **ROLES)


@pytest.fixture(autouse=True)
def small_sample():
    with dask.config.set({"sklearn_medshift.training_rows": TRAINED}):
        yield


def table(seed=0, n=N):
    """The direct effect is 1, and the indirect one 0.5."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"W": rng.normal(size=n), "site": rng.choice(["east", "west", "hill"], n)})
    rows["A"] = 1 * (rng.random(n) < expit(0.5 * rows["W"]))
    rows["dose"], rows["idle"] = 0.3 * rows["W"] + rng.normal(size=n), 1.0
    rows["Z"] = 0.5 * rows["A"] + rng.normal(size=n)
    rows["y"] = rows["A"] + rows["Z"] + rows["W"] + rows["dose"] + rng.normal(size=n)
    design = {"weight": rng.integers(3, size=n), "user": rng.integers(5000, size=n)}
    return rows.assign(**design, stratum=design["user"] % 7)


def fit(model, rows, parts=4, outcome="y", **design):
    rows = dd.from_pandas(rows, npartitions=parts) if isinstance(rows, pd.DataFrame) else rows
    design = {name: rows[column] for name, column in design.items()}
    return clone(model).fit(rows.drop(columns=outcome), rows[outcome], **design)


def in_memory(model, rows, outcome="y", **design):
    design = {name: rows[column] for name, column in design.items()}
    return clone(model).fit(rows.drop(columns=outcome), rows[outcome], **design)


def assert_agrees(found, expected):
    found, expected = (getattr(x, "effects_", x) for x in (found, expected))
    assert (abs(found["estimate"] - expected["estimate"]) <= 0.9 * expected["std_error"]).all()
    np.testing.assert_allclose(found["std_error"], expected["std_error"], rtol=0.25)


DESIGN = {"sample_weight": "weight", "groups": "user", "strata": "stratum"}
VISITS = ROLES | {"exposure": ["A", "dose"], "mediators": ["Z", None]}
MODELS = {
    "levels": LEVELS,
    "the treated": clone(LEVELS).set_params(population="treated"),
    "tilt": NUDGE,
    "shift": clone(NUDGE).set_params(
        intervention=MTPShift(0.3), exposure="dose", baseline="null", mediators=[]
    ),
    "joint": clone(NUDGE).set_params(
        intervention=JointIntervention([("A", IPSI(3)), ("dose", MTPShift(0.2))]),
        exposure=["A", "dose"],
    ),
    "visits": LongitudinalMediation([IPSI(3), None], **VISITS),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("hard", [False, True])
def test_it_agrees_with_the_ordinary_fit_however_the_rows_are_cut(name, hard):
    rows, model, design = table(), clone(MODELS[name]), DESIGN if hard else {}
    if hard:
        rows = rows.assign(
            y=rows["y"].mask(rows.index % 9 == 0), Z=rows["Z"].mask(rows.index % 11 == 0)
        )
        model.set_params(missing="continue" if name == "visits" else "adjust")
    fitted = fit(model, rows, **design)
    assert_agrees(fitted, in_memory(model, rows, **design))
    np.testing.assert_allclose(fit(model, rows, 7, **design).effects_, fitted.effects_, atol=1e-9)
    assert f"Rows: {(rows['weight'] > 0).sum() if hard else N:,}" in words(fitted.summary())


def test_a_time_to_an_event():
    rows, rng = table(), np.random.default_rng(1)
    time, leaves = (
        rng.exponential(np.exp(-0.4 * rows["A"] - 0.3 * rows["Z"])),
        rng.exponential(4, N),
    )
    rows = rows.assign(time=np.minimum(time, leaves), event=time < leaves)
    model, outcome = clone(LEVELS).set_params(horizon=1), ["time", "event"]
    assert_agrees(fit(model, rows, outcome=outcome), in_memory(model, rows, outcome))


def test_rows_that_are_few_get_the_ordinary_fit():
    rows = table(n=TRAINED)
    fitted, expected = fit(NUDGE, rows, **DESIGN), in_memory(NUDGE, rows, **DESIGN)
    pd.testing.assert_frame_equal(fitted.effects_, expected.effects_)
    pd.testing.assert_frame_equal(fitted.influence_, expected.influence_)


def test_arrays_and_other_cuts_of_y():
    rows = table()
    model = clone(LEVELS).set_params(exposure=1, mediators=2, covariates=[0])
    X = rows[["W", "A", "Z"]]
    expected = clone(model).fit(dd.from_pandas(X, npartitions=3), rows["y"]).effects_
    assert_near(expected, [1, 0.5, 1.5])
    found = model.fit(da.from_array(X.to_numpy(), 5000), da.from_array(rows["y"].to_numpy(), 700))
    np.testing.assert_allclose(found.effects_, expected, atol=1e-9)


class Remembering(LinearRegression):
    """Refuses to predict the covariate W of a row that it was trained on."""

    def fit(self, X, y, sample_weight=None):
        self.seen_ = set(X["W"])
        return super().fit(X, y, sample_weight)

    def predict(self, X):
        if self.seen_ & set(X["W"]) and type(self).is_scoring:
            raise AssertionError(f"seen {len(self.seen_ & set(X.W))} of {len(X)}")
        return super().predict(X)


@pytest.mark.parametrize("clustered", [False, True])
def test_no_model_scores_a_row_or_a_cluster_that_it_saw(clustered, monkeypatch):
    rows = table()
    if clustered:
        rows["W"] = np.sin(rows["user"])
    # After a shuffle, the rows come in another order each time that they are read.
    lookup = dd.from_pandas(pd.DataFrame({"user": np.arange(5000), "more": 0}), npartitions=3)
    shuffled = dd.from_pandas(rows, npartitions=4).merge(lookup, on="user", broadcast=False)
    model = clone(LEVELS).set_params(
        outcome_learner=Remembering(), learner_input="frame", covariates=["W"]
    )
    monkeypatch.setattr(Remembering, "is_scoring", False, raising=False)
    fitted = fit(model, shuffled, **{"groups": "user"} if clustered else {})
    Remembering.is_scoring = True
    again = fitted._partitioned.rows.measure([fitted._scorer])[0][0]
    effects = again.less(fitted._partitioned.factors).contrast(fitted._answer.contrasts)
    np.testing.assert_allclose(effects.values, fitted.effects_["estimate"])


def test_rare_events_and_labels_are_well_represented_and_weighed_back():
    rows, rng = table(n=60_000), np.random.default_rng(1)
    rows["y"] = rng.random(60_000) < 0.004 * (1 + rows["A"])
    rows.loc[rows.index % 4000 == 7, "site"] = "isle"
    fitted = fit(LEVELS, rows)
    study = fitted._analysis.study
    assert study.sample.outcome.sum() > 100
    assert (study.covariates["site"] == "isle").sum() == 15
    assert study.sample.share @ study.sample.outcome == pytest.approx(rows["y"].mean(), rel=0.25)
    assert_near(fitted.effects_, [0.004, 0, 0.004])


def test_a_shift_keeps_the_bounds_of_all_the_rows_and_few_clusters_are_all_sampled():
    rows = table().assign(user=lambda x: x["user"] % 60)
    fitted = fit(MODELS["shift"], rows, groups="user")
    exposure, study = fitted._analysis.schema.exposure, fitted._analysis.study
    assert (exposure.lower, exposure.upper) == (rows["dose"].min(), rows["dose"].max())
    assert study.clusters.max() == 59
    assert len(study.sample) == pytest.approx(TRAINED, rel=0.1)


@pytest.mark.parametrize("name", ["tilt", "visits"])
def test_curves_subgroups_and_results_are_of_all_the_rows(name, tmp_path):
    rows, model = table(), MODELS[name]
    fitted, whole = fit(model, rows, **DESIGN), in_memory(model, rows, **DESIGN)
    assert_agrees(fitted.effects_by("site"), whole.effects_by("site"))
    curve = fitted.effect_curve([0.5, 3]).to_frame()
    assert_agrees(curve, whole.effect_curve([0.5, 3]).to_frame())
    own = curve[curve["delta"] == 3][list(fitted.effects_)][:3]
    np.testing.assert_allclose(own, fitted.effects_, atol=1e-9)
    assert_agrees(
        fitted.proportion_mediated().to_frame().T, whole.proportion_mediated().to_frame().T
    )
    fitted.without_data().result().save(tmp_path / "all.json")
    pd.testing.assert_frame_equal(Result.load(tmp_path / "all.json").effects_, fitted.effects_)
    assert "training sample" in words(fitted.diagnostics())


def test_other_questions_say_that_they_are_of_the_sample():
    rows = table()
    fitted, lazy = fit(LEVELS, rows), dd.from_pandas(rows, npartitions=3)
    questions = [
        lambda: fitted.effects_by_threshold([0]),
        lambda: fitted.sensitivity(),
        lambda: fitted.effects_by_mediator(),
        lambda: PolicyTree(LEVELS, greater_is_better=True).fit(lazy, lazy["y"]).summary(),
        lambda: (
            ConditionalEffects(LEVELS, "linear")
            .fit(lazy, lazy["y"])
            .gain_curve(greater_is_better=True)
        ),
    ]
    for question in questions:
        with pytest.warns(StudyWarning, match="from the training sample alone"):
            report = question()
        assert "training sample alone" in " ".join((report.to_markdown()).split())
    with pytest.warns(StudyWarning, match="from the training sample alone"):
        pickle.loads(pickle.dumps(fitted)).effects_by("site")
    for question in fitted.effects_on, fitted.effects_by:
        with pytest.raises(ValueError, match="holds only a sample"):
            question(rows[["idle"]])


def test_only_the_columns_with_a_role_are_read(tmp_path, monkeypatch):
    for j in range(3):
        table(j, 4000).to_parquet(tmp_path / f"{j}.parquet")
    asked = set()
    from dask.dataframe.io.parquet.arrow import ArrowDatasetEngine

    read = ArrowDatasetEngine.read_partition.__func__

    def spy(cls, fs, pieces, columns, *arguments, **options):
        asked.update(columns)
        return read(cls, fs, pieces, columns, *arguments, **options)

    monkeypatch.setattr(ArrowDatasetEngine, "read_partition", classmethod(spy))
    rows = dd.read_parquet(tmp_path)
    fitted = fit(LEVELS, rows)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fitted.evaluate(rows.drop(columns="y"), rows["y"])
    assert asked == {"W", "site", "A", "Z", "y"}
    assert fitted.feature_names_in_.tolist() == list(rows.columns.drop("y"))


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("W", np.nan, "'W' is missing in 1 of all the rows, in partition 2"),
        ("Z", np.inf, "In partition 2: 'Z' has infinite"),
        ("A", 7, "label 7 in only 1 of 12,000 rows, in partition 2"),
        ("W", "n/a", "numbers in partition 0, and text in partition 2"),
    ],
)
def test_a_bad_partition_is_named_before_any_training(column, value, message):
    parts = [table(j, N // 4) for j in range(4)]
    parts[2] = parts[2].astype({column: str}) if isinstance(value, str) else parts[2]
    parts[2].loc[5, column] = value
    rows = dd.from_delayed([*map(dask.delayed, parts)], parts[0][:0], verify_meta=False)
    with pytest.raises(ValueError, match=message):
        fit(clone(LEVELS).set_params(outcome_learner=Remembering()), rows)


def test_refusals():
    rows = table()
    for parameters in {"cv": False}, {"method": "plugin"}:
        with pytest.raises(ValueError, match="With a Dask collection"):
            fit(clone(LEVELS).set_params(**parameters), rows)
    with pytest.raises(TypeError, match=r"\.collect\(\).*sink_parquet"):
        LEVELS.fit(pl.from_pandas(rows).lazy(), rows["y"])
    with pytest.raises(TypeError, match="y is a Dask collection, but X is not"):
        LEVELS.fit(rows, dd.from_pandas(rows["y"], npartitions=2))
    with (
        dask.config.set({"sklearn_medshift.training_rows": 400}),
        pytest.warns(StudyWarning, match="so outnumber"),
    ):
        fit(LEVELS, rows)


def test_a_bias_that_only_all_the_rows_would_show_is_found():
    rng = np.random.default_rng(0)
    rows = table(n=200_000).assign(A=lambda x: 1 * (rng.random(len(x)) < expit(0.1 * x["W"] ** 2)))
    rows["y"] = rows["A"] + 0.15 * rows["W"] ** 2 + rng.normal(size=len(rows))
    with (
        dask.config.set({"sklearn_medshift.training_rows": 30_000}),
        pytest.warns(StudyWarning, match="misses a pattern"),
    ):
        fit(LEVELS, rows)


@pytest.mark.parametrize("name", ["levels", "visits"])
def test_the_default_learners_are_undersmoothed_and_right(name):
    model = clone(MODELS[name]).set_params(classifier="auto", regressor="auto")
    rows = table()
    fitted = fit(model, rows)
    assert (fitted.diagnostics().learners["weight_boosting"] == 1).any()
    assert_near(fitted.effects_, in_memory(MODELS[name], rows).effects_["estimate"], errors=2)


def test_rows_that_dask_has_sorted_are_not_paired_with_others():
    rows = table().sample(frac=1, random_state=0)
    X = dd.from_pandas(rows.drop(columns="y"), npartitions=4)
    for y in rows["y"], dd.from_pandas(rows["y"], npartitions=3, sort=False):
        with pytest.raises(ValueError, match="y has the index labels of X in another order"):
            clone(LEVELS).fit(X, y)
    assert_near(clone(LEVELS).fit(X, rows["y"].sort_index()).effects_, [1, 0.5, 1.5])


def test_a_counter_of_the_rows_and_a_changed_file_are_refused(tmp_path):
    with pytest.raises(ValueError, match="'site' looks like an identifier"):
        fit(LEVELS, table().assign(site=np.arange(N)))
    table().to_parquet(path := tmp_path / "rows.parquet")
    fitted = fit(LEVELS, dd.read_parquet(path))
    table().assign(y=lambda rows: -rows["y"]).to_parquet(path)
    with pytest.raises(ValueError, match="In partition 0: Its rows have changed"):
        fitted.effects_by("site")
