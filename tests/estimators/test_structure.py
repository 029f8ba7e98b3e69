"""What keeps the estimators easy to read, and the two engines interchangeable."""

import inspect
import re

import numpy as np
import pandas as pd
import pytest

from sklearn_medshift import (
    IPSI,
    InterventionalMediation,
    LongitudinalMediation,
    StochasticInterventionalMediation,
)
from sklearn_medshift._questions.evidence import evidence_of
from tests.helpers import SATURATED
from tests.reference import cell_frequencies as cf

ESTIMATORS = StochasticInterventionalMediation, InterventionalMediation, LongitudinalMediation
X, Y = cf.sample(3000, 0)


def documented(estimator, section):
    body = inspect.getdoc(estimator).split(f"{section}\n{'-' * len(section)}\n")[1].split("\n\n")[0]
    heads = re.findall(r"^(\S.*?) : ", body, re.MULTILINE)
    return [name for head in heads for name in head.split(", ")]


@pytest.fixture(scope="module")
def both_engines():
    """One question, put to the grid and, as a study of one visit, to the chain."""
    settings = SATURATED | {"covariates": ["W"], "max_weight": None}
    grid = StochasticInterventionalMediation(IPSI(3), baseline="null", **settings)
    chain = LongitudinalMediation(IPSI(3), **settings | {"exposure": ["A"], "mediators": ["Z"]})
    return grid.fit(X, Y), chain.fit(X, Y)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_help_documents_every_parameter_once_and_in_order(estimator):
    assert documented(estimator, "Parameters") == list(inspect.signature(estimator).parameters)


def test_help_documents_every_fitted_attribute(both_engines):
    for model in both_engines:
        fitted = [name for name in vars(model) if name.endswith("_")]
        assert sorted(documented(type(model), "Attributes")) == sorted(fitted)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_an_estimator_has_at_most_three_bases_of_ours(estimator):
    bases = [base for base in estimator.__mro__[1:] if "medshift" in base.__module__]
    assert len(bases) <= 3


def test_the_engines_record_the_same_means_and_laws(both_engines):
    grid, chain = (model._analysis.record for model in both_engines)
    for name, mean in grid.means.items():
        np.testing.assert_allclose(chain.means[name].values, mean.values, atol=1e-5)
    (first,), (second,) = grid.laws(), chain.laws()
    for field in "observed", "natural", "intervened", "ratio":
        np.testing.assert_allclose(getattr(second, field), getattr(first, field), atol=1e-9)
    pd.testing.assert_series_equal(second.changes[0], first.changes[0])


@pytest.mark.parametrize("members", [None, np.flatnonzero(X["W"] == 1)], ids=["all", "subgroup"])
def test_the_audit_gets_the_same_evidence_from_each_engine(both_engines, members):
    grid, chain = (evidence_of(model._analysis.record, members)[-1] for model in both_engines)
    assert (chain.counts.whole, chain.counts.by_level) == (grid.counts.whole, grid.counts.by_level)
    np.testing.assert_allclose(chain.moments, grid.moments, atol=1e-6)
    sizes = (evidence.reports["intervened"].effective_size for evidence in (grid, chain))
    assert next(sizes) == pytest.approx(next(sizes))
