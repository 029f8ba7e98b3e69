"""Predictions by algebra, against the same learner on the matrix written out by hand."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sklearn_medshift.learners import _glm as glm
from sklearn_medshift.learners._features import Kind, Problem, crossed, without_broadcast
from sklearn_medshift.learners._preset import PresetClassifier, PresetRegressor, Tuning

LAYOUT = (Kind.CORE, Kind.MAJOR, Kind.CODES, Kind.UNUSED, Kind.MAJOR, Kind.MINOR, Kind.CORE)
EXTENTS = [(), (6,), (1, 1), (3, 1), (3, 6), (2, 1, 1), (2, 1, 6), (2, 3, 6)]


def draw(rng, *extent):
    """A binary column, a skewed one, a category's codes, and four more."""
    X = rng.normal(size=(*extent, len(LAYOUT)))
    X[..., 0], X[..., 1] = X[..., 0] > 0, np.exp(X[..., 1])
    X[..., 2] = rng.integers(-1, 20, size=extent)
    return X


@pytest.fixture(scope="module", params=[(0, 0.0), (2, 0.0), (3, 0.0), (3, 0.2)], ids=str)
def predict(request):
    (n_classes, trees), rng = request.param, np.random.default_rng(0)
    X = draw(rng, 2000)
    y = X[:, 0] * X[:, 4] + np.log(X[:, 1]) * X[:, 6] + np.sin(2 * X[:, 4]) + X[:, 2] % 3
    y += 2 * (X[:, 6] > 0.5) + rng.normal(size=len(X))
    weights = {"glm": 0.3, "glm_interactions": 0.6 - trees, "boosting": trees, "unadjusted": 0.1}
    settings = Problem(bool(n_classes), layout=LAYOUT), len(X), Tuning(weights)
    if n_classes:
        model = PresetClassifier("auto", *settings).fit(X, np.digitize(y, [1, 3][: n_classes - 1]))
    else:
        model = PresetRegressor("auto", *settings).fit(X, y)
    assert (model._stack.members.glm.terms_[:, 2] >= 0).any()
    assert len(model._stack.members.glm.scaling_.logged)
    return model.predict_proba if n_classes else model.predict


@settings(max_examples=25)
@given(
    st.lists(st.integers(0, len(LAYOUT)), max_size=4),
    st.lists(st.sampled_from(EXTENTS), min_size=5, max_size=5),
)
def test_any_blocks_predict_as_their_matrix_does(predict, cuts, extents):
    rng, ends = np.random.default_rng(1), [0, *sorted(cuts), len(LAYOUT)]
    spans = zip(ends, ends[1:], extents, strict=False)
    blocks = [draw(rng, *extent)[..., start:stop] for start, stop, extent in spans]
    blocks.append(np.empty((1, 0)))
    extent = np.broadcast_shapes(*(block.shape[:-1] for block in blocks))
    spread = [np.broadcast_to(block, (*extent, block.shape[-1])) for block in blocks]
    matrix = np.concatenate(spread, axis=-1).reshape(-1, len(LAYOUT))
    np.testing.assert_array_equal(crossed(*blocks), matrix)
    with patch.object(glm, "_ROWS_FOR_ALGEBRA", 0):
        np.testing.assert_allclose(predict(crossed(*blocks)), predict(matrix), atol=1e-12)


def test_only_repeated_axes_are_cut():
    values = np.broadcast_to(np.arange(3.0)[:, None], (2, 3, 4))
    np.testing.assert_array_equal(without_broadcast(values), [[[0], [1], [2]]])
    assert without_broadcast(values.copy()).shape == values.shape
