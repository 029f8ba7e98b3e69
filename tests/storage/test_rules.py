"""A tree of rules as SQL, as a file, and as a copy without data."""

import json
import pickle
import sqlite3
from contextlib import closing
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from sklearn_medshift import InterventionalMediation, PolicyTree, Result
from sklearn_medshift._results.files import checksum
from tests.helpers import LINEAR, words

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_medshift.StudyWarning")
N, ODD, NAME = 900, "it's; --", 'the "x"; --'
STORED = Path(__file__).parent / "version_3/rule.json"


def learn(column, gains, offers=("none", ODD), **parameters):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({NAME: column, "A": rng.choice(offers, N), "Z": rng.normal(size=N)})
    y = X["Z"] + (X["A"] != "none") * gains + 4 * (X["A"] == "dear") + rng.normal(size=N)
    model = InterventionalMediation(
        exposure="A", mediators="Z", treated=ODD, control="none", missing="adjust", cv=2, **LINEAR
    )
    return PolicyTree(model, greater_is_better=True, **parameters).fit(X, y), X, y


def in_databases(sql, rows):
    query, rows = (
        f"SELECT {sql} FROM people ORDER BY position",
        rows.assign(position=range(len(rows))),
    )
    with closing(sqlite3.connect(":memory:")) as database:
        rows.to_sql("people", database)
        yield [row[0] for row in database.execute(query)]
    with duckdb.connect() as database:
        database.register("people", rows)
        yield [row[0] for row in database.execute(query).fetchall()]


def cycle(values, dtype=None):
    return pd.Series([values[j % len(values)] for j in range(N)], dtype=dtype)


# A column, and new values for it. The first and the last of every four values gain.
COLUMNS = {
    "labels": (cycle(["d'été", 'a "b"', "\\", "x%"]), [None, "", "new", " x% ", "X%"]),
    "spellings": (cycle(["e\u0301", "b", "b\u00a0", "\u00e9"]), [None, "b "]),
    "odd spaces": (cycle(["a\u00a0", "b", "c\t", "d"]), [None]),
    "gaps go left": (cycle([1, 2, 3, None], float), [None, 0.5, 99]),
    "gaps go right": (cycle([3, 2, 1, None], float), [None, 0.5, 99]),
    "only gaps gain": (cycle([None, 1, 2, None, None, 3, 4, None], float), [None, -9, 9]),
    "tenths": (cycle([0.1, 0.3, 0.7, 0.1 + 0.1], "float32"), [None, 0.2, 0.3]),
    "two fractions": (cycle([0.1, 0.7, 0.7, 0.1], "float32"), [None, 0.4]),
    "flags": (cycle([True, False, False, True], "boolean"), [None]),
    "zeros and ones": (cycle([1, 0, 0, 1], "Int64"), [None, 2]),
    "yes and no": (cycle(["Yes", "no", "No", "yes"]), [None, "YES", "n", "maybe"]),
    "digits": (cycle(["01", "10", "11", "02"]), [None, "9", " 3", ""]),
    "numbered categories": (cycle([7, 8, 9, 10], "category"), [None]),
}


@pytest.mark.parametrize("name", COLUMNS)
@pytest.mark.parametrize("sign", [1, -1])
def test_the_sql_and_the_file_give_what_predict_gives(name, sign, tmp_path):
    column, others = COLUMNS[name]
    tree = learn(column, sign * cycle([4, -4, -4, 4]), options=[ODD])[0]
    rows = pd.DataFrame({NAME: pd.Series([*column[:8], *others], dtype=column.dtype)})
    expected = tree.predict(rows).tolist()
    assert expected[:4] == [ODD if sign * x > 0 else "none" for x in (1, -1, -1, 1)]
    tree.save(tmp_path / "rule.json")
    loaded = PolicyTree.load(tmp_path / "rule.json")
    assert loaded.predict(rows).tolist() == expected
    assert loaded.to_sql() == tree.to_sql()
    rows = rows.astype("Int64") if name == "numbered categories" else rows
    for found in in_databases(tree.to_sql(), rows):
        assert found == expected


@pytest.mark.parametrize("name", ["gaps go left", "gaps go right", "only gaps gain"])
def test_nan_is_a_gap_where_it_is_not_null(name):
    tree = learn(COLUMNS[name][0], cycle([4, -4, -4, 4]))[0]
    people = pl.DataFrame({NAME: [np.nan, None, 2.0]})
    found = duckdb.sql(f"SELECT {tree.to_sql()} FROM people").fetchall()
    assert [row[0] for row in found] == tree.predict(people).tolist() == [True, True, False]


@settings(max_examples=8)
@given(
    st.lists(
        st.text("ab'\"\\;-%_é\n(", min_size=1, max_size=5),
        min_size=4,
        max_size=4,
        unique_by=str.strip,
    )
)
def test_any_label_stays_text(labels):
    labels = [f"<{label.strip()}>" for label in labels]
    tree, X, _ = learn(cycle(labels), cycle([4, -4, -4, 4]))
    for found in in_databases(tree.to_sql(), X[:4]):
        assert found == [True, False, False, True]


def budgeted():
    limits = {"cost": {ODD: 0.2, "dear": 1}, "budget": 0.4, "max_spend": 0.2}
    offers = "none", ODD, "dear"
    return learn(cycle(["a", "b"]), cycle([4, -8]), offers, options=offers, **limits)


def test_lots_in_sql_have_the_chances_of_the_leaf():
    tree = budgeted()[0]
    rows = pd.DataFrame({NAME: "a", "lot": np.arange(1000) / 1000 + 1e-4})
    np.testing.assert_allclose(tree.predict_proba(rows)[0], [0.2, 0.5, 0.3])
    for found in in_databases(tree.to_sql("lot"), rows):
        assert [found.count(option) for option in tree.classes_] == [200, 500, 300]
    with pytest.raises(ValueError, match="must draw lots"):
        tree.to_sql()
    with pytest.raises(ValueError, match="read twice"):
        tree.to_sql("RANDOM()")


def test_a_loaded_rule_reports_alike_and_saves_the_same_file(tmp_path):
    (tree, X, y), path = budgeted(), tmp_path / "rule.json"
    tree.save(path)
    loaded, text = PolicyTree.load(path), path.read_text()
    pd.testing.assert_frame_equal(loaded.rules_, tree.rules_)
    pd.testing.assert_frame_equal(loaded.gain_, tree.gain_)
    assert words(loaded.plot()) == words(tree.summary())
    assert loaded.cost == tree.cost
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(loaded)).predict(X), tree.predict(X))
    loaded.without_data().save(path)
    assert path.read_text() == text
    with pytest.raises(ValueError, match="no nuisances"):
        loaded.score(X, y)
    with pytest.raises(ValueError, match=r"Use PolicyTree\.load"):
        Result.load(path)


def test_a_stored_rule_still_opens_and_draws_the_same_lots():
    tree = PolicyTree.load(STORED)
    given = tree.predict(pd.DataFrame({NAME: ["a"] * 19 + ["b"]}))
    assert "".join(option[0] for option in given) == "diniidnniinndinddiin"
    assert tree.rules_["chance"].tolist() == [0, 0.8]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: x["nodes"].pop(),
        lambda x: x["nodes"].append(x["nodes"][-1]),
        lambda x: x["nodes"][-1].update(chances=[0.7, 0.7]),
        lambda x: x["nodes"][0]["condition"].update(column=3),
        lambda x: x["nodes"][0]["condition"].update(left=["other"]),
        lambda x: x["leaves"].pop(),
        lambda x: x.update(best=5),
        lambda x: x.update(seed=-1),
    ],
)
def test_a_rule_that_makes_no_sense_is_refused(spoil, tmp_path):
    saved = json.loads(STORED.read_text())
    spoil(saved["content"])
    (tmp_path / "rule.json").write_text(json.dumps(saved | {"sha256": checksum(saved["content"])}))
    with pytest.raises(ValueError, match="damaged"):
        PolicyTree.load(tmp_path / "rule.json")


def test_a_copy_without_data_holds_no_outcome_however_it_is_wrapped():
    tree, X, y = learn(np.linspace(0, 1, N), 3)
    model = make_pipeline("passthrough", tree.estimator_)
    for estimator in tree.estimator, tree.estimator_, model, FrozenEstimator(model):
        tree = PolicyTree(estimator, greater_is_better=True).fit(X, y)
        light = pickle.dumps(tree.without_data())
        for value in y[5], X["Z"][5], X[NAME][5]:
            assert np.float64(value).tobytes() not in light
        assert pickle.loads(light).score(X, y) == tree.score(X, y)
        assert hasattr(tree.estimator_[-1] if estimator is model else model[-1], "influence_")


def test_what_a_pipeline_has_rescaled_is_not_shipped_as_if_it_were_raw(tmp_path):
    tree, X, y = learn(np.linspace(0, 100, N), np.linspace(-5, 5, N))
    steps = make_column_transformer(
        (StandardScaler(), [NAME]), remainder="passthrough", verbose_feature_names_out=False
    ).set_output(transform="pandas")
    more = FunctionTransformer(lambda X: X.assign(wave=np.sin(X[NAME] * 1e4)))
    tree.set_params(estimator=make_pipeline(steps, more, tree.estimator), max_depth=1).fit(X, y)
    for ship in tree.to_sql, lambda: tree.save(tmp_path / "rule.json"):
        with pytest.raises(ValueError, match="as the pipeline makes it"):
            ship()
    tree.set_params(estimator__columntransformer="passthrough").fit(X, y)
    for found in in_databases(tree.to_sql(), X):
        assert found == tree.predict(X).tolist()
