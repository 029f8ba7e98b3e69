"""A file that cannot be trusted gets one clear error, and a failed write harms nothing."""

import json
import os
import pickle
import shutil
import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sklearn_medshift import EffectCurve, Result
from sklearn_medshift._results import version_1
from sklearn_medshift._results.files import MOST_BYTES, checksum
from tests.helpers import REFERENCE

VERSION_1 = REFERENCE.parent / "storage/version_1"
VERSION_2 = REFERENCE.parent / "storage/version_2"
WHOLE = (VERSION_1 / "dose.json").read_bytes()
RESULT = Result.load(VERSION_1 / "dose.json")
QUICKLY = settings(max_examples=150, deadline=None, derandomize=True)
FAULTS = {
    "cut short": lambda: WHOLE[:900],
    "such as a pickle": lambda: pickle.dumps(RESULT),
    "another kind": lambda: b'{"learner": {}}',
    "Use EffectCurve.load": (VERSION_1 / "curve.json").read_bytes,
    "newer": lambda: WHOLE.replace(b'"version": 1', b'"version": 4'),
    "too large": lambda: b" " * MOST_BYTES + WHOLE,
    "too deeply": lambda: b"[" * 500_000,
    "bare NaN": lambda: WHOLE.replace(b'"Infinity"', b"NaN"),
    "changed since": lambda: WHOLE.replace(b'"rise": -1', b'"rise": 1'),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_the_error_names_the_file_and_the_cause(cause, tmp_path):
    (tmp_path / "bad.json").write_bytes(FAULTS[cause]())
    with pytest.raises(ValueError, match=f"bad.json.*{cause}"):
        Result.load(tmp_path / "bad.json")


def whole_as_integer(text):
    return int(float(text)) if float(text).is_integer() else float(text)


REPRINTS = {
    "layout": {},
    "as JavaScript": {"parse_float": whole_as_integer},
    "all doubles": {"parse_int": float},
}


@pytest.mark.parametrize("reprint", REPRINTS)
@pytest.mark.filterwarnings("error")
def test_a_reprinted_file_is_whole(reprint, tmp_path):
    for path in [*VERSION_1.glob("*.json"), *VERSION_2.glob("*.json")]:
        kind = EffectCurve if path.stem == "curve" else Result
        saved = json.loads(path.read_bytes(), **REPRINTS[reprint])
        text = json.dumps(saved, indent=2, sort_keys=True).replace("\n", "\r\n")
        (tmp_path / "neat.json").write_text(text, encoding="utf-8-sig")
        loaded, original = kind.load(tmp_path / "neat.json"), kind.load(path)
        assert loaded.study == json.loads(path.read_bytes())["content"]["study"]
        assert repr(loaded) == repr(original) if kind is EffectCurve else loaded == original


@pytest.mark.skipif(not shutil.which("jq"), reason="needs jq")
@pytest.mark.parametrize("folder", [VERSION_1, VERSION_2])
def test_jq_may_reprint_a_file_but_not_edit_it(folder, tmp_path):
    def through_jq(program):
        text = subprocess.check_output(["jq", "-S", program, folder / "policy.json"])
        (tmp_path / "jq.json").write_bytes(text)
        return Result.load(tmp_path / "jq.json")

    assert through_jq(".") == Result.load(folder / "policy.json")
    with pytest.raises(ValueError, match="changed since"):
        through_jq(".content.means.imputations[0].values[0] += 1e-9")


def test_an_old_checksum_that_cannot_be_settled_is_a_warning(tmp_path, monkeypatch):
    saved = json.loads((VERSION_1 / "boosted.json").read_bytes(), parse_float=whole_as_integer)
    (tmp_path / "neat.json").write_text(json.dumps(saved))
    monkeypatch.setattr(version_1, "_MOST_TRIES", 1)
    with pytest.warns(UserWarning, match=r"Cannot tell whether .*neat\.json"):
        assert Result.load(tmp_path / "neat.json") == Result.load(VERSION_1 / "boosted.json")


def loaded_or_none(kind, path):
    try:
        return kind.load(path)
    except ValueError as error:
        message = str(error)
    assert message.startswith(f"Cannot load {str(path)!r}")


@QUICKLY
@given(st.integers(0, len(WHOLE)), st.integers(0, 50), st.binary(max_size=3))
def test_changed_bytes_never_give_other_numbers(tmp_path_factory, start, length, noise):
    path = tmp_path_factory.getbasetemp() / "noisy.json"
    path.write_bytes(WHOLE[:start] + noise + WHOLE[start + length :])
    assert loaded_or_none(Result, path) in (None, RESULT)


@QUICKLY
@given(st.sampled_from(["policy", "pooled", "curve"]), st.randoms(use_true_random=False))
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_wrong_parts_under_a_right_checksum(tmp_path_factory, name, rng):
    saved = json.loads((VERSION_2 / f"{name}.json").read_bytes())
    parent, key = saved, "content"
    while isinstance(part := parent[key], dict | list) and part and rng.random() < 0.85:
        parent, key = part, rng.choice(list(part if isinstance(part, dict) else range(len(part))))
    parent[key] = rng.choice([None, [], {}, "x", "NaN", -1, 10**30, 0.0, 1e308, [[]], True])
    path = tmp_path_factory.getbasetemp() / "forged.json"
    path.write_text(json.dumps(saved | {"sha256": checksum(saved["content"])}))
    loaded = loaded_or_none(EffectCurve if name == "curve" else Result, path)
    assert loaded is None or repr(loaded)


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failed_write_leaves_the_old_file(step, tmp_path, monkeypatch):
    def fail(*arguments):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "study.json").write_text("old")
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(OSError, match=r"No space.*study\.json"):
        RESULT.save(path)
    assert [(each, each.read_text()) for each in tmp_path.iterdir()] == [(path, "old")]


def test_a_read_only_file_is_not_replaced(tmp_path):
    (path := tmp_path / "study.json").write_text("old")
    path.chmod(0o444)
    for saved in RESULT, EffectCurve.load(VERSION_1 / "curve.json"):
        with pytest.raises(PermissionError, match=r"read-only.*study\.json"):
            saved.save(path)
    assert [(each, each.read_text()) for each in tmp_path.iterdir()] == [(path, "old")]


@pytest.mark.skipif(os.name == "nt", reason="needs pipes")
def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with pytest.raises(OSError, match="not a plain file"):
        RESULT.save(path)
    assert path.is_fifo()


@pytest.mark.skipif(os.name == "nt", reason="needs links and modes")
def test_saving_keeps_a_link_and_a_mode(tmp_path):
    (path := tmp_path / "study.json").touch(0o600)
    (link := tmp_path / "latest.json").symlink_to(path)
    RESULT.save(link)
    assert (link.is_symlink(), path.stat().st_mode & 0o777) == (True, 0o600)
    assert Result.load(path) == RESULT
