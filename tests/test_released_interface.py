"""A program written against a release keeps working. Add to the JSON file; never edit it."""

import doctest
import inspect
import json
import re
from importlib import import_module
from pathlib import Path

import pytest

from sklearn_medshift import metrics
from tests.public_interface import MODULES, describe

RELEASED = json.loads((Path(__file__).parent / "reference/released_interface.json").read_text())


@pytest.fixture(scope="module")
def today():
    return describe()


def positional(parameters):
    return [each for each in parameters if each.startswith("positional")]


def test_released_calls_keep_their_arguments_order_and_defaults(today):
    for name, released in RELEASED["calls"].items():
        current = today["calls"][name]
        assert set(released) <= set(current), name
        assert positional(current)[: len(positional(released))] == positional(released), name
        added = set(current) - set(released)
        assert all("=" in new or new.startswith("var_keyword") for new in added), name


def test_released_attributes_stay(today):
    for name, released in RELEASED["attributes"].items():
        assert set(released) <= set(today["attributes"][name]), name


def test_released_columns_stay_and_new_ones_go_last(today):
    for name, released in RELEASED["columns"].items():
        assert today["columns"][name][: len(released)] == released, name


@pytest.mark.parametrize("module", MODULES[:-1])
def test_every_public_name_is_in_the_reference_with_an_example(module):
    module = import_module(f"sklearn_medshift{module}")
    reference = "".join(x.read_text() for x in Path(__file__).parents[1].glob("docs/api/*.md"))
    for name in module.__all__:
        assert f"::: {module.__name__}.{name}\n" in reference
        if name != "nuisance_scorer":
            assert ">>>" in getattr(module, name).__doc__, name


def test_the_example_of_the_scorer_that_is_an_instance():
    text = inspect.getsource(metrics).split('"""')[-2]
    example = doctest.DocTestParser().get_doctest(text, vars(metrics), "nuisance_scorer", None, 0)
    assert doctest.DocTestRunner().run(example) == (0, 6)


def test_every_estimator_explains_each_of_its_parameters():
    package = import_module("sklearn_medshift")
    for each in (getattr(package, name) for name in package.__all__):
        if hasattr(each, "fit"):
            entries = re.findall(r"^([\w, ]+) : ", inspect.getdoc(each), re.MULTILINE)
            assert {*inspect.signature(each).parameters} <= {*", ".join(entries).split(", ")}
