"""The influence function on exact arrays: one row per cell, weighted by its probability."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning

from sklearn_medshift._crossfit import means
from sklearn_medshift._crossfit.means import Weighting
from sklearn_medshift._grid.influence import (
    Functional,
    plug_in_term,
    score_parts,
    score_terms,
    target,
)
from sklearn_medshift._grid.means import MeanEstimator
from sklearn_medshift._grid.tables import Grid, Observed
from sklearn_medshift.interventions._base import IntervenedLaw
from tests.helpers import fit
from tests.reference import cell_frequencies as cf

SHAPE = (2, 3, 2, 2)  # W, A, L, Z
NEW_LEVEL = np.array([1, 2, 2])
MOVES = {"tilt": cf.tilt(0.7), "policy": cf.policy(NEW_LEVEL)}


def normalised(table, axis):
    return table / table.sum(axis, keepdims=True)


def random_law(seed):
    rng = np.random.default_rng(seed)
    p, m = normalised(rng.uniform(0.2, 2, SHAPE), None), rng.uniform(0.1, 0.9, SHAPE)
    return p, {
        "m": m,
        "g": normalised(p.sum((2, 3)), 1),
        "e": normalised(p.sum(2), 1),
        "b": normalised(p.sum(3), 2),
        "d": normalised(p, 2),
        "v": np.einsum("walz,waz->wal", m, normalised(p.sum(2), 2)),
        "s": np.einsum("walz,wz->wal", m, normalised(p.sum((1, 2)), 1)),
    }


def errors(right, kind, method):
    """Of theta_1 and theta_2, when the nuisances not named come from another law."""
    p, true = random_law(0)
    used = {
        name: true[name] if name in right else wrong for name, wrong in random_law(1)[1].items()
    }
    if "integrals" in right:  # v and s are wrong, but their integrals over b are right
        for name in "vs":
            used[name] += ((true[name] - used[name]) * true["b"]).sum(2, keepdims=True)
    w, a, ell, z = np.indices(SHAPE).reshape(4, -1)
    m, g, e, b, d, v, s = used.values()
    logs = np.log([g[w, a], e[w, a, z], b[w, a, ell], d[w, a, ell, z]])
    observed = Observed(m[w, a, ell, z], v[w, a, ell], s[w, a, ell], *logs, np.ones(len(w)))
    grid = Grid(*(np.moveaxis(table, 0, -1) for table in (b[w], m[w, :, :, z], v[w], s[w])))
    moved = MOVES[kind](g)
    ratio = (moved / g)[w, a]
    law = IntervenedLaw(moved[w].T, a, a if kind == "tilt" else NEW_LEVEL[a], None, kind == "tilt")
    weighting = Weighting(p.ravel(), np.inf, stabilize=False)
    estimator = MeanEstimator(true["m"].ravel(), observed, weighting, method)
    joint = p.sum((1, 2, 3))[:, None] * MOVES[kind](true["g"])
    return [
        estimator.stochastic(grid, law, ratio, follows=name == "v").estimate
        - np.einsum("wa,wal,wal", joint, true["b"], true[name])
        for name in "vs"
    ]


@pytest.mark.parametrize("method", ["onestep", "tmle"])
@pytest.mark.parametrize("kind", list(MOVES))
@pytest.mark.parametrize("right", ["gmb", "gmvs", "gbde", "gdevs"])
def test_each_row_of_the_robustness_table(right, kind, method):
    np.testing.assert_allclose(errors(list(right), kind, method), 0, atol=1e-9)


def test_only_a_policy_survives_a_wrong_exposure_law():
    right = ["m", "b", "integrals"]
    np.testing.assert_allclose(errors(right, "policy", "onestep"), 0, atol=1e-12)
    np.testing.assert_allclose(errors(list("mbvs"), "policy", "tmle"), 0, atol=1e-9)
    assert np.abs(errors(right, "tilt", "onestep")).min() > 1e-4


@pytest.mark.parametrize("kind", list(MOVES))
def test_too_few_right_nuisances_leave_a_bias(kind):
    assert np.abs(errors(["g", "b"], kind, "onestep")).min() > 1e-4


@settings(max_examples=40)
@given(st.integers(0, 10_000), st.booleans())
def test_targeting_solves_each_equation_and_stays_in_range(seed, follows):
    rng, n = np.random.default_rng(seed), 200
    rows, own, atom = np.arange(n), rng.integers(3, size=n), rng.integers(2, size=n)
    outcome, nested = rng.beta(0.3, 0.3, (2, 3, 2, n))
    weights = dict(
        zip(
            ["outcome", "intermediate", "mediator", "exposure"],
            rng.lognormal(size=(4, n)),
            strict=True,
        )
    )
    grid = Grid(normalised(rng.random((3, 2, n)), 1), outcome, nested, nested)
    functional = Functional(
        (rng.random(n) < 0.05).astype(float),
        outcome[own, atom, rows],
        nested[own, atom, rows],
        True,
        normalised(rng.random((3, n)), 0),
        own,
        own,
        *(weights | ({} if follows else {"mediator": None})).values(),
    )
    share = normalised(rng.random(n), 0)
    weighting = Weighting(share, np.inf, stabilize=False)
    targeted = target(functional, grid, weighting).finished()
    for alone in weights:
        silenced = {f"{name}_weight": np.zeros(n) for name in weights if name != alone}
        updated = replace(targeted, outcome_weight=targeted.outcome_weight * (alone == "outcome"))
        parts = score_parts(replace(functional, **silenced), updated)
        assert abs(share @ score_terms(parts)) < 1e-9
    values = plug_in_term(functional, targeted)
    assert values.min() >= 0
    assert values.max() <= 1


def test_unsolved_equations_are_reported(monkeypatch):
    monkeypatch.setattr(means, "_MOST_STEPS", 1)
    with pytest.warns(ConvergenceWarning, match="did not solve"):
        model = fit()
    assert not model.diagnostics().weights["converged"].all()
