"""Every table that is handed out keeps its text in a spreadsheet, and survives being copied."""

import copy
import io
import pickle
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn.base import clone

from sklearn_medshift import IPSI, InterventionalMediation, StochasticInterventionalMediation, pool
from tests.helpers import LINEAR
from tests.public_interface import public_attributes, returned_objects

COPIES = copy.copy, copy.deepcopy, lambda table: pickle.loads(pickle.dumps(table))


def cells_of(table, **options):
    table.to_excel(file := io.BytesIO(), engine="openpyxl", **options)
    return [cell for row in openpyxl.load_workbook(file).active for cell in row]


@pytest.fixture(scope="module")
def handed_out():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        objects, tables = returned_objects()
    for label, value in objects.items():
        tables |= {f"{label}.{name}": getattr(value, name) for name in public_attributes(value)}
    tables |= objects | {"four_way.details": objects["four_way"].details["decompositions"]}
    return objects, {name: x for name, x in tables.items() if isinstance(x, pd.DataFrame)}


def test_no_table_writes_a_formula_from_its_index_columns_or_cells(handed_out):
    assert len(handed_out[1]) > 50
    for name, table in handed_out[1].items():
        marked = table.head(2).assign(**{"=column()": "=cell()"}).reset_index(drop=True)
        marked = marked.rename(index={0: "=row()"}).rename_axis("=axis()")
        assert "f" not in {cell.data_type for cell in cells_of(marked)}, name


def test_every_table_and_report_is_the_same_when_copied(handed_out):
    objects, tables = handed_out
    for make_copy in COPIES:
        for name, table in tables.items():
            other = make_copy(table)
            assert type(other) is type(table), name
            assert_frame_equal(other, table)
        for name, report in objects.items():
            if hasattr(report, "to_html"):
                assert make_copy(report).to_html() == report.to_html(), name


def test_a_deep_copy_has_warnings_of_its_own(handed_out):
    table = copy.deepcopy(handed_out[0]["four_way"])
    table.warnings.append("A warning.")
    assert "A warning." in copy.deepcopy(table).to_markdown()
    assert "A warning." not in handed_out[0]["four_way"].warnings
    assert table.result() == handed_out[0]["four_way"].result()
    assert table.details.keys() == handed_out[0]["four_way"].details.keys()


@pytest.mark.filterwarnings("ignore::sklearn_medshift.StudyWarning")
def test_the_labels_of_a_study_reach_the_sheet_as_they_read():
    rng, labels = np.random.default_rng(0), ["=1+1", "#N/A", "-5% off", "a\x07b"]
    X = pd.DataFrame({"=arm": rng.choice(labels, 400), "=site": rng.choice(labels, 400)})
    X["=z"], y = rng.normal(size=(2, 400))
    roles = {"exposure": "=arm", "mediators": "=z", "cv": 2, **LINEAR}
    model = InterventionalMediation(treated="=1+1", control="-5% off", **roles).fit(X, y)
    nudged = StochasticInterventionalMediation(IPSI(2, "=1+1"), **roles).fit(X, y)
    by_site = model.effects_by("=site")
    for table, text in [
        (model.effects_by_level(), " =1+1"),
        (model.effects_by_mediator(), " =z"),
        (by_site.round(2), "a b"),
        (by_site.reset_index().astype({"level": "category"}), " #N/A"),
        (by_site.unstack("level"), "-5% off"),
        (pool([model, clone(model).fit(X, y)], question=lambda x: x.effects_by("=site")), " =1+1"),
        (nudged.exposure_change_, " =arm"),
    ]:
        cells = cells_of(table)
        assert not {"f", "e"} & {cell.data_type for cell in cells}
        assert text in [cell.value for cell in cells]
    chosen = cells_of(by_site.unstack("level").droplevel(0, axis=1).iloc[:, :4], columns=["=1+1"])
    assert [cell.value for cell in chosen[:2]] == ["effect", " =1+1"]
    # A CSV file has no types, and programs read it back, so its labels are exact.
    assert "\n=1+1,direct," in by_site.to_csv()
