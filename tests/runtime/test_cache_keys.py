"""The cache never gives another learner's answer, and never fails a fit."""

import sys
import types
import warnings

import numpy as np
import pytest
from lightgbm import LGBMRegressor
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.tree import DecisionTreeRegressor
from xgboost import XGBRegressor

from sklearn_medshift._runtime.fingerprint import fingerprint
from tests.helpers import RECORDING, Recording, assert_same_effects, fit

CELL = """
import functools
class Mine(RegressorMixin, BaseEstimator):
    def fit(self, X, y): self.model_ = self.make().fit(X, y); return self
    def predict(self, X): return self.model_.predict(X)
"""
EDITS = {
    "static method": "    @staticmethod\n    def make(): return Ridge(%s)",
    "class method": "    @classmethod\n    def make(cls): return Ridge(%s)",
    "property": "    a = property(lambda self: %s)\n    def make(self): return Ridge(self.a)",
    "class's dict": "    SET = {'alpha': %s}\n    def make(self): return Ridge(**self.SET)",
    "default": "    a = %s\n    def b(self): self.a = 0\n    def make(self): return Ridge(self.a)",
    "two calls": "    def make(self): return f()\nf = lambda: g()\ng = lambda: Ridge(%s)",
    "global list": "    def make(self): return Ridge(SET[0])\nSET = [%s]",
    "estimator": "    def make(self): return Ridge(BASE.alpha)\nBASE = Ridge(%s)",
    "object": "    def make(self): return Ridge(it.a)\nclass It: pass\nit = It(); it.a = %s",
    "decorated": "    def make(self): return Ridge(f())\n@functools.cache\ndef f(): return %s",
    "own module": "    def make(self): return Ridge(helpers.a)\nhelpers.a = %s",
    "import": "    def make(self): from helpers import a; return Ridge(a)\nhelpers.a = %s",
}


def run_cell(body, **module):
    names = {"RegressorMixin": RegressorMixin, "BaseEstimator": BaseEstimator, "Ridge": Ridge}
    names |= {"helpers": sys.modules.get("helpers"), **module}
    exec(CELL + body, names)
    return names["Mine"]()


@pytest.mark.parametrize("edit", list(EDITS))
@pytest.mark.parametrize("module", [{"__name__": "notebook"}, {}])
def test_an_edited_cell_has_another_key_and_a_rerun_cell_the_same(edit, module, monkeypatch):
    monkeypatch.setitem(sys.modules, "helpers", types.ModuleType("helpers"))
    first, again, edited = (
        fingerprint(run_cell(EDITS[edit] % alpha, **module)) for alpha in (1.0, 1.0, 9.0)
    )
    assert first == again != edited


def test_counters_are_no_part_of_the_key():
    learner = run_cell(
        "    def make(self):\n        calls['n'] += 1\n        return Ridge()\ncalls = {'n': 0}"
    )
    before = fingerprint(learner)
    learner.make()
    assert fingerprint(learner) == before


@pytest.mark.parametrize("kind", [LGBMRegressor, XGBRegressor, DecisionTreeRegressor])
def test_a_swapped_frozen_model_is_a_miss(kind, tmp_path):
    rng = np.random.default_rng(0)
    settings = {"verbose": -1} if kind is LGBMRegressor else {}
    for _ in range(2):
        frozen = FrozenEstimator(
            kind(max_depth=2, **settings).fit(rng.random((99, 8)), rng.random(99))
        )
        cached = fit("no_intermediate", outcome_learner=frozen, memory=tmp_path, cv=2)
    assert_same_effects(cached, fit("no_intermediate", outcome_learner=frozen, cv=2))
    assert len(list(tmp_path.rglob("output.pkl"))) == 2


@pytest.mark.parametrize(
    "body",
    [
        "    def make(self): return Ridge(float(open({path!r}).read()))",
        "    def make(self): return Ridge(eval('1.0'))",
        "    def make(self): return Ridge(1.0 if held else 0)\nheld = (x for x in [1])",
    ],
)
def test_what_cannot_be_followed_is_declined_once(body, tmp_path):
    (setting := tmp_path / "alpha").write_text("1.0")
    learner = run_cell(body.format(path=str(setting)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fits = [fit("no_intermediate", outcome_learner=learner, memory=tmp_path) for _ in range(2)]
    assert sum("memory is not used" in str(each.message) for each in caught) == 1
    assert not list(tmp_path.rglob("output.pkl"))
    assert_same_effects(fits[1], fit("no_intermediate", outcome_learner=Ridge()))


def test_a_folder_that_cannot_be_written_costs_only_the_cache(tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(UserWarning, match="memory is not used"):
        assert_same_effects(fit(memory=tmp_path / "file/cache"), fit())


def fits_made(memory):
    Recording.reset()
    fit(memory=memory, cv=2, **RECORDING)
    return len(Recording.fits)


def test_a_cache_with_no_room_for_locks_is_still_read(tmp_path):
    (tmp_path / "sklearn_medshift_locks").touch()
    assert fits_made(tmp_path) > fits_made(tmp_path) == 0


@pytest.mark.parametrize("damage", [b"\xff\xfe", b"# first line: x\n", b""])
def test_a_damaged_record_of_the_function_is_mended(tmp_path, damage, monkeypatch):
    monkeypatch.setattr("joblib.memory._FUNCTION_HASHES", {})
    fits_made(tmp_path)
    (record,) = tmp_path.rglob("func_code.py")
    record.write_bytes(damage)
    monkeypatch.setattr("joblib.memory._FUNCTION_HASHES", {})  # as in a new process
    assert fits_made(tmp_path) > fits_made(tmp_path) == 0
