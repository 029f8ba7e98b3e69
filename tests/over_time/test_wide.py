"""From long records to one row a person."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sklearn_medshift import to_wide
from sklearn_medshift.datasets import load_wages

RECORDS = pd.DataFrame(
    {
        "id": ["b", "a", "b", "a", "b"],
        "week": [10, 2, 2, 1, 1],
        "age": [np.nan, 30, np.nan, 30, 50],
        "dose": pd.Categorical(["hi", "lo", "lo", "hi", "hi"], ["lo", "hi"], ordered=True),
    }
)
NAMES = {"person": "id", "visit": "week", "varying": "dose"}


def test_a_small_table():
    before, wide = RECORDS.copy(), to_wide(RECORDS, **NAMES)
    assert wide.columns.tolist() == ["age", "dose_1", "dose_2", "dose_10"]
    assert wide["age"].to_dict() == {"b": 50, "a": 30}
    assert wide["dose_10"].isna().tolist() == [False, True]
    assert wide["dose_2"].dtype == RECORDS["dose"].dtype
    pd.testing.assert_frame_equal(RECORDS, before)


@settings(max_examples=20)
@given(st.lists(st.integers(1, 5), min_size=1, max_size=8), st.integers(0, 99))
def test_it_agrees_with_a_pivot(n_visits, seed):
    pairs = [(i, k) for i, count in enumerate(n_visits) for k in range(count)]
    records = pd.DataFrame(pairs, columns=["id", "week"]).assign(dose=np.arange(len(pairs)) / 2)
    wide = to_wide(records.sample(frac=1, random_state=seed), **NAMES).sort_index()
    np.testing.assert_array_equal(wide, records.pivot(index="id", columns="week"))


@pytest.mark.parametrize(
    ("records", "options", "message"),
    [
        (RECORDS.iloc[[0, 1, 2, 3, 4, 1]], {}, "'a' has 2 rows for visit 2"),
        (RECORDS.drop(2), {}, "'b' skips visit 2"),
        (RECORDS.assign(age=range(5)), {}, "'age' changes .* 'b'"),
        (RECORDS.astype({"week": str}), {}, "which comes first"),
        (RECORDS, {"visits": [1, 2]}, "each value of 'week'"),
        (RECORDS.assign(id=None), {}, "'id' is missing in 5"),
        (RECORDS.set_index("id"), {}, "reset_index"),
        (RECORDS.assign(dose_2=1), {}, "two columns 'dose_2'"),
    ],
)
def test_refusals(records, options, message):
    with pytest.raises(ValueError, match=message):
        to_wide(records, **NAMES, **options)


def test_gaps_and_labelled_visits():
    records = RECORDS.drop(2).assign(week=lambda x: x["week"].map({1: "in", 2: "mid", 10: "end"}))
    wide = to_wide(records, **NAMES, visits=["in", "mid", "end"], skipped="gap")
    assert wide.loc["b"].isna().tolist() == [False, False, True, False]


def test_the_panel_of_wages():
    wages, varying = load_wages(), ["married", "union", "occupation", "hours", "log_wage"]
    wide = to_wide(wages.frame, person="person", visit="year", varying=varying)
    assert wide.shape == (545, 43)
    assert all(name in wages.DESCR for name in wages.frame)
