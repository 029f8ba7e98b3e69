"""A program written against a release keeps working. Add to the JSON file; never edit it."""

import json
from pathlib import Path

import pytest

from tests.public_interface import describe

RELEASED = json.loads((Path(__file__).parent / "reference/released_interface.json").read_text())
# Changed on purpose; the released value is still accepted.
NEW_DEFAULTS = {"keyword_only n_repeats=1": "keyword_only n_repeats='auto'"}


@pytest.fixture(scope="module")
def today():
    return describe()


def positional(parameters):
    return [each for each in parameters if each.startswith("positional")]


def test_released_calls_keep_their_arguments_order_and_defaults(today):
    for name, released in RELEASED["calls"].items():
        released = [NEW_DEFAULTS.get(each, each) for each in released]
        current = today["calls"][name]
        assert set(released) <= set(current), name
        assert positional(current)[: len(positional(released))] == positional(released), name
        assert all("=" in new for new in set(current) - set(released)), name


def test_released_attributes_stay(today):
    for name, released in RELEASED["attributes"].items():
        assert set(released) <= set(today["attributes"][name]), name


def test_released_columns_stay_and_new_ones_go_last(today):
    for name, released in RELEASED["columns"].items():
        assert today["columns"][name][: len(released)] == released, name
