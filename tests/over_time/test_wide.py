"""From long records to one row a person."""

import datetime
import decimal
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sklearn_medshift import to_wide
from sklearn_medshift.datasets import load_wages

pytestmark = pytest.mark.filterwarnings("error")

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
        (RECORDS.assign(age=range(5), bmi=range(5)), {}, "'age' changes .* 'bmi'"),
        (RECORDS.assign(id=["b", " ", "b", " ", "b"]), {}, "'id' is blank in 2"),
        (RECORDS, {"visits": [1, 2, 2, 10]}, "repeats 2"),
        (RECORDS, {"keep": "sum"}, "keep must be one of"),
        (RECORDS.assign(week=[1, 0.3, 0.1 * 3, 0, 0]), {}, "same names.*round"),
        (RECORDS.drop(2), {}, 'log.*fill_value=0.*missed.*skipped="gap".*missing="continue"'),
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


def widen(when, dose=None, ids=1, **options):
    """The wide table as a dict of lists, with None for gaps. By default doses number the rows."""
    dose = range(len(when)) if dose is None else dose
    records = pd.DataFrame({"id": ids, "when": when, "dose": dose})
    before = records.copy()
    wide = to_wide(records, person="id", visit="when", varying="dose", **options)
    pd.testing.assert_frame_equal(records, before)
    wide = wide.rename(columns=lambda name: name.removeprefix("dose_"))
    return wide.astype(object).where(wide.notna(), None).to_dict("list")


def by_hand(rows, windows, keep, fill):
    table = {}
    for person in dict.fromkeys(row[0] for row in rows):
        table[person] = []
        for first, last in sorted(windows.values()):
            found = [row for row in rows if row[0] == person and first <= row[1] <= last]
            doses = [row[2] for row in sorted(found, key=lambda row: row[1])]
            known = [dose for dose in doses if not np.isnan(dose)] or [np.nan]
            settled = {"first": doses[:1], "last": doses[-1:], "mean": [sum(known) / len(known)]}
            table[person] += settled[keep] if doses else [np.nan if fill is None else fill]
    return table


@settings(max_examples=80)
@given(
    st.lists(
        st.tuples(st.integers(0, 3), st.integers(0, 12), st.sampled_from([np.nan, 1.0, 2.0, 7.0])),
        max_size=25,
    ),
    st.sampled_from(["first", "last", "mean"]),
    st.sampled_from([None, 0, -0.5]),
    st.sampled_from(["days", "dates", "timedeltas"]),
)
def test_windows_agree_with_a_plain_loop(rows, keep, fill, clock):
    rows, windows = [*rows, (2, 5, 3.0)], {"c": (9, 11), "a": (1, 3), "b": (4, 7)}
    time = {
        "days": int,
        "dates": lambda day: datetime.date(2024, 2, 25) + datetime.timedelta(day),
        "timedeltas": datetime.timedelta,
    }[clock]
    records = pd.DataFrame([(i, time(day), x) for i, day, x in rows], columns=[*NAMES.values()])
    given_windows = {label: tuple(map(time, ends)) for label, ends in windows.items()}
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        wide = to_wide(
            records, **NAMES, windows=given_windows, keep=keep, fill_value=fill, skipped="gap"
        )
    expected = by_hand(rows, windows, keep, fill)
    assert (list(wide.index), list(wide)) == (list(expected), ["dose_a", "dose_b", "dose_c"])
    np.testing.assert_allclose(wide, list(expected.values()))
    strays = sum(day in (0, 8, 12) for _, day, _ in rows)
    said = [str(warning.message) for warning in raised if "in no window" in str(warning.message)]
    assert [text.split()[0] for text in said] == ([str(strays)] if strays else [])


def test_records_in_no_window_are_counted_and_their_people_stay():
    told = r"1 before .*at -5.*1 between .*at 270.*2 after .*at 900, 950.*no visit: 1"
    with pytest.warns(UserWarning, match=told) as raised:
        wide = widen(
            [-5, 0, 270, 360, 950, 900], ids=[1] * 5 + [2], windows={0: (0, 30), 1: (300, 430)}
        )
    assert wide == {"0": [1, None], "1": [3, None]}
    assert raised[0].filename == __file__


def test_a_window_that_nobody_falls_in():
    with pytest.warns(UserWarning, match="No record falls in these windows: 'b'"):
        assert widen([1], [5], windows={"a": (0, 1), "b": (2, np.inf)}, fill_value=0)["b"] == [0]


def test_the_actual_time_of_each_visit():
    windows = {"start": (1, 2), "end": (3, 12)}
    wide = to_wide(RECORDS, **NAMES | {"varying": ["dose", "week"]}, windows=windows, keep="last")
    np.testing.assert_array_equal(wide[["week_start", "week_end"]], [[2, 10], [2, np.nan]])


STAMPS = pd.to_datetime(["2024-02-29 23:59", "2024-03-01 00:00", "2024-03-31 23:30"])
MONTHS = {"feb": ("2024-02-01", "2024-02-29"), "mar": ("2024-03-01", "2024-03-31")}


@pytest.mark.parametrize("zone", [None, "Europe/Berlin", "America/Los_Angeles"])
@pytest.mark.parametrize(
    "written",
    [str, pd.Timestamp, np.datetime64, datetime.date.fromisoformat, lambda day: day[:7], pd.Period],
)
def test_a_date_holds_its_whole_day_on_the_local_clock(zone, written):
    windows = {label: tuple(map(written, ends)) for label, ends in MONTHS.items()}
    times = STAMPS.tz_localize(zone).as_unit("s")
    assert widen(times, windows=windows, keep="last") == {"feb": [0], "mar": [2]}


def test_ends_with_an_hour_or_a_zone_are_exact():
    windows = {"a": ("2024-02-29 12:00", "2024-03-01 00:00"), "b": ("2024-03-01 00:01", "2025")}
    assert widen(STAMPS, windows=windows, keep="last") == {"a": [1], "b": [2]}
    tokyo = {
        label: [pd.Timestamp(end, tz="Asia/Tokyo") for end in ends]
        for label, ends in {"mar": MONTHS["mar"], "apr": ("2024-04-01", "2024-04-30")}.items()
    }
    assert widen(STAMPS.tz_localize("UTC"), windows=tokyo, keep="first") == {"mar": [0], "apr": [2]}


def test_a_day_on_which_the_clocks_skip_midnight():
    times = pd.to_datetime(["2018-11-03 23:30", "2018-11-04 01:00"])
    windows = {day: (f"2018-11-0{day}",) * 2 for day in (3, 4)}
    assert widen(times.tz_localize("America/Sao_Paulo"), windows=windows) == {"3": [0], "4": [1]}


@pytest.mark.parametrize(
    ("times", "windows"),
    [
        (pd.PeriodIndex(["2024-03", "2024-02"], freq="M"), MONTHS),
        (pd.Categorical(STAMPS[1::-1]), MONTHS),
        (pd.to_timedelta(["49h", "48h"]), {"feb": ("0h", "48h"), "mar": ("49h", "30 days")}),
        (np.float32([0.3, 0.1]), {"feb": (0, np.float64(0.1)), "mar": (0.2, 0.3)}),
        (pd.array([9, 3], "UInt8"), {"feb": (-np.inf, 3), "mar": (3.5, 1000)}),
        (pd.Categorical([9, 3], [9, 3]), {"feb": (-1, 3), "mar": (4, 9)}),
        ([decimal.Decimal(9), decimal.Decimal(3)], {"feb": (0, 3), "mar": (4, 9)}),
    ],
)
def test_kinds_of_time(times, windows):
    assert widen(times, windows=windows) == {"feb": [1], "mar": [0]}


@pytest.mark.parametrize(
    ("times", "windows", "message"),
    [
        ([1], {"a": (0, 30), "b": (30, 60)}, r"'a' \(0, 30\) and 'b' \(30, 60\) overlap"),
        ([1], {"a": (0, 90), "b": (30, 60)}, "overlap"),
        (STAMPS, {"a": ("2024-02", "2024-03"), "b": ("2024-03-31", "2025")}, "overlap"),
        ([1], {"a": (30, 0)}, "ends before it starts"),
        (STAMPS, {"a": ("2024-03-02", "2024-03-01")}, "ends before it starts"),
        ([1], {"a": 30}, "must be a pair"),
        ([1], {}, "must have 1 to"),
        ([1], {"a": (0, np.nan)}, "must be numbers"),
        ([1], MONTHS, "must be numbers"),
        ([400], {"a": (0, 2)}, "any window: 'when' runs from 400"),
        (STAMPS, {"a": (0, 30)}, "must be dates.*dt.days"),
        (STAMPS, {"a": ("01/02/2024", "01/04/2024")}, "must be dates"),
        (STAMPS, {"a": ("2024-02-30", pd.NaT)}, "must be dates"),
        (STAMPS, {"a": ("2024-01-01 00:00Z", "2025")}, "tz_localize"),
        (STAMPS - STAMPS[0], {"a": (0, 30)}, "must be timedeltas.*dt.days"),
        (STAMPS - STAMPS[0], {"a": ("0", "30")}, "must be timedeltas"),
        (["2024-02-03"], MONTHS, "to_datetime"),
        ([STAMPS[0], STAMPS[1].tz_localize("UTC")], MONTHS, "one time zone"),
        ([1, 2], {"a": (0, 2)}, "2 rows for visit 'a'.*keep="),
        (range(99), None, "windows="),
    ],
)
def test_bad_windows(times, windows, message):
    with pytest.raises(ValueError, match=message):
        widen(times, windows=windows)


def test_windows_are_a_dict_and_give_the_visits():
    with pytest.raises(TypeError, match="must be a dict"):
        widen([1], windows=[(0, 1)])
    with pytest.raises(ValueError, match="Leave `visits` out"):
        widen([1], windows={"a": (0, 1)}, visits=["b"])


def test_ties_go_by_the_order_of_rows_with_a_warning_if_that_is_not_the_order_of_time():
    week = {"windows": {"a": (0, 6)}, "keep": "last"}
    assert widen([2, 1, 1], keep="last") == {"1": [2], "2": [0]}
    assert widen([1, 5, 5], **week) == {"a": [2]}
    assert widen([5, 5, 1], [3, 3, 4], **week) == {"a": [3]}
    assert widen([5, 1, 1], **week) == {"a": [0]}
    with pytest.warns(UserWarning, match="tie for the last time of visit 'a'"):
        assert widen([5, 5, 1], **week) == {"a": [1]}


@pytest.mark.parametrize(
    ("dose", "mean"),
    [
        ([True, False, None], 0.5),
        (pd.array([True, False, None], "boolean"), 0.5),
        (np.int8([100, 110, 120]), 110),
        ([None, "pill", "pill"], "pill"),
        (pd.Categorical([3, None, 3]), 3),
        (pd.to_datetime(["2024-01-01", "2024-01-03", None]), pd.Timestamp("2024-01-02")),
    ],
)
def test_means(dose, mean):
    assert widen([1, 1, 1], dose, keep="mean") == {"1": [mean]}


@pytest.mark.parametrize("dose", [["pill", "patch"], pd.Categorical([1, 3])])
def test_labels_that_differ_have_no_mean(dose):
    with pytest.raises(ValueError, match="cannot average 'dose'"):
        widen([1, 1], dose, keep="mean")


@pytest.mark.parametrize(
    ("dose", "fill", "dtype"),
    [
        ([4, 5], 0, "int64"),
        ([4, 5], False, "int64"),
        ([4, 5], 0.5, "float64"),
        ([4, np.nan], 0, "float64"),
        (np.uint8([4, 5]), -1, "float64"),
        (pd.array([4, None], "Int64"), 0, "Int64"),
        ([True, True], 0, "bool"),
        (pd.array([True, None], "boolean"), False, "boolean"),
        (pd.array(["pill", None], "string"), "none", "string"),
        (pd.Categorical(["pill", None]), "none", "category"),
        (pd.Categorical(["hi", "hi"], ["lo", "hi"], ordered=True), "lo", "category"),
        (pd.Categorical([True, False]), 0, "category"),
    ],
)
def test_a_fill_value_keeps_the_type_and_the_gaps(dose, fill, dtype):
    records = pd.DataFrame({"id": [1, 2], "week": [1, 2], "dose": dose})
    wide = to_wide(records, **NAMES, fill_value=fill)
    assert wide.loc[2, "dose_1"] == wide.loc[1, "dose_2"] == fill
    assert pd.isna(wide.loc[2, "dose_2"]) == pd.isna(dose[1])
    assert wide["dose_1"].dtype == wide["dose_2"].dtype == dtype


@pytest.mark.parametrize(
    ("dose", "fill", "message"),
    [
        (["pill"], 0, "same type as 'dose'"),
        (pd.Categorical(["pill"]), 0, "same type"),
        ([4], "none", "same type"),
        ([True], 2, "same type"),
        (STAMPS[:1], 0, "same type"),
        (pd.Categorical(["lo"], ordered=True), "none", "set_categories"),
        ([4], {"doze": 0}, "names 'doze'"),
        ([4], [0], "one value"),
    ],
)
def test_bad_fill_values(dose, fill, message):
    with pytest.raises((ValueError, TypeError), match=message):
        widen([1], dose, fill_value=fill)


def test_a_column_with_no_fill_value_still_has_skipped_visits():
    log = pd.DataFrame({"id": [1, 2], "week": [1, 2], "dose": [4, 5], "mood": [7, 8]})
    options = NAMES | {"varying": ["dose", "mood"], "fill_value": {"dose": 0}}
    with pytest.raises(ValueError, match="nothing for 'mood'"):
        to_wide(log, **options)
    wide = to_wide(log, **options, skipped="gap")
    np.testing.assert_array_equal(wide, [[4, 7, 0, np.nan], [0, np.nan, 5, 8]])


@pytest.mark.parametrize(
    ("when", "names"),
    [
        (pd.PeriodIndex(["2024-02", "2024-01"], freq="M"), ["2024-01", "2024-02"]),
        ([datetime.date(2024, 2, 1), datetime.date(2024, 1, 9)], ["2024-01-09", "2024-02-01"]),
        ([20240108.0, 20240101.0], ["20240101", "20240108"]),
        ([2024.0002, 2024.0001], ["2024.0001", "2024.0002"]),
        ([1.0, 1 / 3], ["0.333333", "1"]),
        (pd.Categorical([12, 3], [12, 3]), ["3", "12"]),
        (pd.Categorical(["post", "pre"], ["pre", "post"], ordered=True), ["pre", "post"]),
    ],
)
def test_labels_that_have_an_order(when, names):
    assert list(widen(when).items()) == [(names[0], [1]), (names[1], [0])]


@pytest.mark.parametrize(
    "ids",
    [["q", "q "], [7, "7"], [7.0, "7"], ["\u00e9", "e\u0301"], pd.Categorical(["q", "\xa0q"])],
)
def test_ids_that_print_alike(ids):
    with pytest.raises(ValueError, match="one id typed in different ways"):
        widen([1, 2], ids=ids)
    with pytest.warns(UserWarning, match="one id typed in different ways"):
        assert widen([1, 1], ids=ids) == {"1": [0, 1]}


@pytest.mark.parametrize("ids", [["p1", "P1"], ["007", "7"], ["7.0", "7"], ["p 1", "p1"]])
def test_ids_that_are_close_are_named_only_if_they_could_be_one_person(ids):
    with pytest.warns(UserWarning, match=f"'{ids[0]}', '{ids[1]}'"):
        widen([1, 2], ids=ids, skipped="gap")
    assert widen([1, 1], ids=ids) == {"1": [0, 1]}
    two = pd.DataFrame({"id": ids, "week": [1, 2], "dose": 1, "age": [30, 50]})
    assert len(to_wide(two, **NAMES, skipped="gap")) == 2


def test_arrow_columns():
    pa = pytest.importorskip("pyarrow")

    def arrow(values):
        return pd.arrays.ArrowExtensionArray(pa.array(values))

    with pytest.raises(ValueError, match="which comes first"):
        widen(arrow(["month3", "month12"]))
    with pytest.warns(UserWarning, match="alphabetical order: 'post', 'pre'"):
        widen(arrow(["pre", "post"]))
    assert widen(arrow(["pre", "post"]), visits=["pre", "post"]) == {"pre": [0], "post": [1]}
    with pytest.raises(ValueError, match="'q', 'q '"):
        widen([1, 2], ids=arrow(["q", "q "]))
    for times in STAMPS.date, STAMPS.tz_localize("Asia/Tokyo"):
        assert widen(arrow(times), windows=MONTHS, keep="last") == {"feb": [0], "mar": [2]}
    texts = pa.array(["a", "a"]).dictionary_encode()
    for dose, fill in ([1, 1], 0.5), ([1, 1], 0), ([True] * 2, 0), (["a"] * 2, "b"), (texts, "b"):
        for keep in "mean", "last":
            wide = widen([1, 1], arrow(dose), visits=[1, 2], keep=keep, fill_value=fill)
            assert wide == {"1": [arrow(dose)[0]], "2": [fill]}


@pytest.mark.parametrize("has_pyarrow", [True, False])
def test_polars(has_pyarrow, monkeypatch):
    pl = pytest.importorskip("polars")

    def lacking(_):
        raise ModuleNotFoundError("No module named 'pyarrow'")

    if has_pyarrow:
        pytest.importorskip("pyarrow")
    else:
        monkeypatch.setattr(pl.DataFrame, "to_pandas", lacking)
    records = pl.DataFrame(
        {
            "id": [decimal.Decimal(10**18 + i) for i in (0, 0, 1)],
            "week": list(STAMPS.date),
            "dose": pl.Series(["hi", "lo", None], dtype=pl.Enum(["lo", "hi"])),
            "male": [None, True, False],
        }
    )
    stamps = records.with_columns(week=pl.Series(STAMPS.to_numpy().astype("datetime64[us]")))
    zoned = stamps.with_columns(pl.col("week").dt.replace_time_zone("Asia/Tokyo"))
    for table in records, stamps, zoned:
        wide = to_wide(table, **NAMES, windows=MONTHS, fill_value="lo")
        assert wide["dose_feb"].tolist() == ["hi", "lo"]
        assert wide["dose_mar"].isna().tolist() == [False, True]
        assert wide["male"].tolist() == [True, False]
        assert wide["dose_mar"].cat.ordered
    assert to_wide(records, **NAMES, skipped="gap").columns[1] == "dose_2024-02-29 00:00:00"
    with pytest.raises(TypeError, match="collect"):
        to_wide(records.lazy(), **NAMES)
