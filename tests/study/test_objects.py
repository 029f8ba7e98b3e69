"""Free text and other objects reach the user's own learners, which find numbers in them."""

import gc
import pickle
import uuid
from weakref import WeakValueDictionary

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sklearn_medshift import (
    IPSI,
    ConditionalEffects,
    InterventionalMediation,
    JointIntervention,
    LongitudinalMediation,
    StochasticInterventionalMediation,
)
from sklearn_medshift._data import objects
from sklearn_medshift._runtime import workers
from tests.helpers import assert_near, assert_same_effects

N = 400
DESIGN = {"sample_weight": np.linspace(0, 2, N), "groups": np.arange(N) // 4}
WRAPPERS = {
    "text": lambda topic, j: f" a secret {topic} of number {j} ",
    "list": lambda topic, j: [topic] * (1 + j % 3),
    "dict": lambda topic, j: {topic: j},
}
pytestmark = pytest.mark.filterwarnings("error::sklearn_medshift.StudyWarning")


def table(seed=0, form="text", gaps=False):
    """Rows in which `query` confounds, and `review` carries 0.4 of the total effect of 1.9."""
    rng = np.random.default_rng(seed)
    topic = rng.integers(2, size=N)
    X = pd.DataFrame({"a": rng.binomial(1, 0.3 + 0.4 * topic), "b": rng.integers(2, size=N)})
    X["z"], liked = 0.5 * X["a"] + rng.normal(size=N), rng.binomial(1, 0.3 + 0.4 * X["a"])
    for name, values in ("query", topic), ("review", liked):
        X[name] = [WRAPPERS[form](["no", "yes"][x], N * seed + j) for j, x in enumerate(values)]
    if gaps:
        X["query"] = X["query"].mask(rng.random(N) < 0.1)
    return X, X["a"] + X["z"] + 3 * topic + liked + rng.normal(size=N)


def understood(frame):
    """Each object as whether it says yes."""
    names = frame.columns.intersection(["query", "review"])
    return frame.assign(**{name: [float("yes" in x) for x in frame[name]] for name in names})


def as_number(value):
    return float("yes" in value) if hasattr(value, "__len__") else np.nan


def zero_filled(frame):
    marked = [name for name in frame if f"{name}_missing" in frame]
    return frame.assign(**{x: frame[x].mask(frame[f"{x}_missing"] > 0, 0) for x in marked})


def own(step=understood):
    return {
        "classifier": make_pipeline(FunctionTransformer(step), LogisticRegression(C=10)),
        "regressor": make_pipeline(FunctionTransformer(step), LinearRegression()),
        "learner_input": "frame",
        "cv": 2,
        "n_repeats": 1,
        "random_state": 0,
    }


def grid(**options):
    roles = {"exposure": "a", "mediators": ["z", "review"]}
    return InterventionalMediation(**own() | roles | options)


def two_exposures(**options):
    both = JointIntervention([("a", IPSI(2)), ("b", IPSI(2))])
    roles = {"exposure": ["a", "b"], "mediators": ["z", "review"]}
    return StochasticInterventionalMediation(both, **own() | roles | options)


def over_time(**options):
    roles = {"exposure": ["a", "b"], "mediators": ["review", "z"]}
    return LongitudinalMediation(IPSI(3), **own() | roles | options)


@pytest.mark.parametrize("form", WRAPPERS)
def test_objects_give_the_effects_of_the_numbers_in_them(form):
    X, y = table(form=form, gaps=True)
    numbers = X.assign(query=X["query"].map(as_number), review=X["review"].map(as_number))
    model = grid(missing="adjust").fit(X, y, **DESIGN)
    assert_same_effects(model, grid(**own(zero_filled), missing="adjust").fit(numbers, y, **DESIGN))


@pytest.mark.usefixtures("distant_workers")
@pytest.mark.parametrize("make", [grid, two_exposures, over_time])
def test_new_text_is_scored_by_a_model_that_holds_none(make):
    (X, y), (new, new_y) = table(gaps=True), table(1, gaps=True)
    numbers = X.assign(query=X["query"].map(as_number), review=X["review"].map(as_number))
    plain = make(classifier="linear", regressor="linear", missing="adjust").fit(
        numbers, y, **DESIGN
    )
    model = make(missing="adjust").fit(X, y, **DESIGN)
    assert_near(model.effects_, plain.effects_["estimate"], errors=1)
    stored = pickle.dumps(model.without_data())
    assert b"secret" not in stored
    del model
    gc.collect()
    light = pickle.loads(stored)
    assert_near(light.evaluate(new, new_y, **DESIGN), plain.effects_["estimate"])
    numbers = new.assign(query=new["query"].map(as_number))[["b", "query"]]
    assert np.corrcoef(light.predict(new), numbers["query"].fillna(0.5))[0, 1] > 0.9


@pytest.fixture
def distant_workers(monkeypatch):
    """Each task knows only the objects that are pickled with it, as in another process."""
    perform = workers._perform

    def apart(*call):
        with monkeypatch.context() as patch:
            patch.setattr(objects, "_TABLES", WeakValueDictionary())
            return perform(*pickle.loads(pickle.dumps(call)))

    monkeypatch.setattr(workers, "_perform", apart)


def test_rows_go_on_without_their_text():
    X, y = table()
    X["review"] = X["review"].mask(X.index % 10 == 0)
    model = over_time(missing="continue", exposure=["a"], mediators=["review"], covariates="query")
    # The intervention raises the share of the exposed by 0.22.
    assert_near(model.fit(X, y).effects_.loc[["total"]], [0.22 * 1.9])


def test_the_text_arrives_as_it_was_and_serves_later_questions():
    X, y = table()
    seen = set()

    def looking(frame):
        seen.update(frame["query"])
        return understood(frame)

    grid(**own(looking)).fit(X, y)
    assert seen == set(X["query"])
    model = pickle.loads(pickle.dumps(grid().fit(X, y)))
    assert_near(model.effects_by_mediator().loc[["z", "review"]], [0.5, 0.4])
    assert model.diagnostics().balance.index.tolist() == ["b"]
    wrapper = ConditionalEffects(FrozenEstimator(model), own()["regressor"]).fit(*table(1))
    assert wrapper.predict(table(2)[0])["total"].mean() == pytest.approx(1.9, abs=0.6)
    with pytest.raises(ValueError, match=r"'query' holds free text.*regressor of Conditional"):
        ConditionalEffects(FrozenEstimator(model)).fit(*table(1))


def test_text_that_repeats_is_a_category_unless_a_step_asks_for_it():
    X, y = table()
    X = X.drop(columns="review").assign(query=X["query"].str[:13])
    kinds = set()

    def looking(frame):
        kinds.add(frame["query"].dtype.name)
        return understood(frame)

    grid(**own(looking), mediators="z").fit(X, y)
    assert kinds == {"category"}
    words = make_column_transformer((CountVectorizer(), "query"), remainder="passthrough")
    model = grid(
        mediators="z",
        classifier=make_pipeline(words, LogisticRegression()),
        regressor=make_pipeline(words, LinearRegression()),
    ).fit(X, y)
    assert_near(model.evaluate(X.assign(query="unheard " + X["query"]), y), [1.4, 0.5, 1.9])


@pytest.mark.parametrize(
    ("message", "columns", "options"),
    [
        ("'user' looks like an identifier", {"user": [f"u{j}" for j in range(N)]}, {}),
        ("'user' looks like an identifier", {"user": [f"User {j}" for j in range(N)]}, {}),
        ("'row' looks like an identifier", {"row": range(N)}, {}),
        (
            "'user_id' looks like an identifier",
            {"user_id": [f"u{j}" for j in range(N)]},
            {"covariates": "user_id"},
        ),
        ("'user' holds objects", {"user": [uuid.UUID(int=j) for j in range(N)]}, {}),
        ("'query' looks like an.*free text.*\"frame\"", {}, {"learner_input": "array"}),
        ("'query' holds free text.*no preset, as classifier;", {}, {"classifier": "auto"}),
        ("'query' holds free text.*as outcome_learner;", {}, {"outcome_learner": "linear"}),
        ("'query' holds free text.*no.* fitted law", {}, {"intermediate": "query"}),
        ("'review' holds free text.*gaps", {"review": [None, {}] * 200}, {"missing": "adjust"}),
        ("covariate 'query' has 200 missing", {"query": [None, {}] * 200}, {}),
    ],
)
def test_refusals(message, columns, options):
    X, y = table()
    with pytest.raises((ValueError, TypeError), match=message):
        grid(**options).fit(X.assign(**columns), y)
