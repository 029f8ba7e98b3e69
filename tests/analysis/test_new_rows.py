"""evaluate: against the fit's own formulas, and however the rows are partitioned."""

import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression

from benchmarks import incomplete as scenario
from sklearn_medshift import (
    IPSI,
    MTPShift,
    PositivityWarning,
    StochasticInterventionalMediation,
    StudyWarning,
)
from sklearn_medshift.datasets import make_mediation
from sklearn_medshift.metrics import effect_scorer
from tests.helpers import (
    AUTO,
    LINEAR,
    assert_matches,
    assert_near,
    exact_question,
    fit,
    model_for,
    survey_design,
)
from tests.reference import cell_extensions as exact
from tests.reference import cell_frequencies as cf

pytestmark = pytest.mark.filterwarnings("error::sklearn_medshift.StudyWarning")


def in_parts(values, cuts):
    values = pd.Series(values) if isinstance(values, np.ndarray) else values
    edges = [0, *sorted(cuts), len(values)]
    return dd.from_map(
        lambda j: values.iloc[edges[j] : edges[j + 1]], range(len(edges) - 1), meta=values.iloc[:0]
    )


def assert_same(first, second):
    pd.testing.assert_frame_equal(first, second, rtol=0, atol=1e-9)


@pytest.mark.parametrize("static", [False, True])
@pytest.mark.parametrize("left_out", [(), ("strata",), ("groups",), ("groups", "strata")])
def test_exact_on_the_rows_of_the_fit(static, left_out):
    X, y = exact.with_missing_mediator(3000, 0)
    design = survey_design(len(y)) | ({"groups": X.index % 30} if "strata" in left_out else {})
    design = {name: each for name, each in design.items() if name not in left_out}
    design["sample_weight"][:100] = 0
    estimator, ask = exact_question(static, missing="adjust")
    table = estimator.fit(X, y, **design).evaluate(X, y, **design)
    assert_matches(table, exact.missing_mediator(X, y, ask, **design))
    pd.testing.assert_frame_equal(table, estimator.effects_, rtol=1e-6)


def test_a_row_of_the_fit_is_scored_by_the_model_that_did_not_see_it():
    study = make_mediation("no_intermediate", 500, random_state=0)
    model = model_for(study, method="onestep").fit(study.data, study.target)
    table = model.evaluate(study.data, study.target)
    np.testing.assert_allclose(table["estimate"], model.effects_["estimate"], atol=1e-12)
    np.testing.assert_allclose(table["std_error"], model.effects_["std_error"], rtol=1e-2)


@pytest.mark.parametrize(
    ("name", "change"), [("dose", MTPShift(0.5)), ("many_intermediates", IPSI(3))]
)
def test_it_finds_the_truth_and_agrees_with_the_scorer(name, change):
    model, new = (
        fit(name, change, 1500, **AUTO, accepted_findings=["reversed_sign"]),
        make_mediation(name, 3000, 1),
    )
    table = model.evaluate(new.data, new.target)
    assert_near(table, new.true_effects(change))
    for effect, estimate in table["estimate"].items():
        score = effect_scorer(effect, greater_is_better=True)(model, new.data, new.target)
        assert score == pytest.approx(estimate, abs=1e-12)
    backwards = model.evaluate(new.data[::-1], new.target[::-1])
    assert_same(backwards, table)


def test_no_change_has_no_effect():
    new = make_mediation("paper", 500, 1)
    table = fit(intervention=IPSI(1), baseline="null").evaluate(new.data, new.target)
    assert table.to_numpy().tolist() == [[0, 0, 0, 0, 1]] * 3


@pytest.fixture(scope="module")
def hard():
    """Censoring, gaps, labels, single precision, drawn confounders, and rows with no weight."""

    def rows(seed, n):
        rng = np.random.default_rng(seed)
        X, y = scenario.with_censoring(rng, n)
        X = X.assign(Z=X["Z"].mask(rng.random(n) < 0.2), L2=rng.normal(size=n).astype("float32"))
        return X.assign(site=rng.choice(["north", "south", "west"], n)), y

    parameters = scenario.SETTINGS | LINEAR | {"intermediate": ["L", "L2"], "cv": 2}
    model = StochasticInterventionalMediation(IPSI(2), **parameters, horizon=1, missing="adjust")
    design = survey_design(400)
    design["sample_weight"][:20] = 0
    design["groups"] = np.char.add("town", design["groups"].astype(str)).astype(object)
    model.fit(*rows(0, 600))
    return model, *rows(1, 400), design, model.evaluate(*rows(1, 400), **design)


CUTS = st.lists(st.sampled_from([0, 1, 10, 20, 21, 22, 150, 399, 400]), max_size=4)


@settings(max_examples=5)
@given(CUTS, CUTS)
def test_partitions_do_not_matter(hard, cuts, other_cuts):
    model, X, y, design, expected = hard
    parts = {name: in_parts(each, other_cuts) for name, each in design.items()}
    parts["strata"] = design["strata"]
    assert_same(model.evaluate(in_parts(X, cuts), in_parts(y, other_cuts), **parts), expected)


def test_every_row_alone(hard):
    model, X, y, *_ = hard
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StudyWarning)
        assert_same(
            model.evaluate(in_parts(X[:12], range(12)), y[:12]), model.evaluate(X[:12], y[:12])
        )


def test_arrays_and_many_clusters(monkeypatch):
    monkeypatch.setattr("sklearn_medshift._questions.sums._CELLS_PER_BUCKET", 2e7)
    monkeypatch.setattr("sklearn_medshift._questions.sums._CHUNK_ROWS", 170)
    X, y = (each.to_numpy() for each in cf.sample(1000, 0))
    groups = np.arange(1000) % 300
    model, ask = exact_question(True, covariates=0, exposure=1, intermediate=2, mediators=3)
    parts = da.from_array(X, (400, 3)), da.from_array(y, 250)
    table = model.fit(X, y).evaluate(*parts, groups=da.from_array(groups, 600))
    assert_matches(table, cf.effects(*cf.sample(1000, 0), ask, groups=groups))


def test_too_many_new_rows_and_rows_unlike_the_fits():
    model, new = fit("no_intermediate", n=300), make_mediation("no_intermediate", 6000, 1)
    with pytest.warns(StudyWarning, match="6,000 new rows so outnumber the 300"):
        model.evaluate(new.data, new.target)
    with pytest.warns(PositivityWarning, match="weights average"):
        fit("no_intermediate", IPSI(20), 2000, **AUTO, accepted_findings="rare_level").evaluate(
            new.data[:3000].assign(A=0), new.target[:3000]
        )


class Grumbling(LinearRegression):
    grumbles = False

    def predict(self, X):
        if self.grumbles:
            warnings.warn("grumble", RuntimeWarning, stacklevel=1)
        return super().predict(X)


def test_warnings_errors_and_progress_come_back(monkeypatch, capsys):
    model, new = (
        fit("no_intermediate", regressor=Grumbling()),
        make_mediation("no_intermediate", 300, 1),
    )
    X, y = in_parts(new.data, [100]), in_parts(new.target, [100])
    refused = {
        "each of the 300 rows of X; it has 299": (X, new.target[1:]),
        "'W1' has 100 missing": (in_parts(new.data.assign(W1=new.data["W1"][100:]), [100]), y),
        "feature names should match": (X.drop(columns="W1"), y),
        "y is a Dask collection, but X is not": (new.data, y),
        "groups has 1 cluster": (X, y, None, np.zeros(300)),
        "no row with a positive weight": (X, y, np.zeros(300)),
    }
    for message, arguments in refused.items():
        with pytest.raises((ValueError, TypeError), match=message):
            model.evaluate(*arguments)
    monkeypatch.setattr(Grumbling, "grumbles", True)
    with pytest.warns(RuntimeWarning, match="grumble"):
        model.set_params(verbose=1).evaluate(X, y)
    assert "Evaluating" in capsys.readouterr().err
