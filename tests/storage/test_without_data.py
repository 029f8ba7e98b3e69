"""What leaves the building holds no row."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn.frozen import FrozenEstimator

from sklearn_medshift import IPSI, ConditionalEffects, MTPShift, StudyWarning
from sklearn_medshift.datasets import make_mediation
from tests.helpers import AUTO, model_for
from tests.storage.studies import SHAPES, dose, fitted


def with_warnings(question, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return question(*arguments), [str(each.message) for each in caught]


@pytest.mark.parametrize("shape", SHAPES)
def test_the_copy_answers_and_warns_as_the_original_does(shape):
    model = fitted(shape, **AUTO, n_repeats=2, cv=3)
    light = pickle.loads(pickle.dumps(model.without_data().without_data()))
    assert light.result() == model.result()
    own, new = shape(0)[1:3], shape(1)[1:3]
    for name, rows in [
        ("evaluate", own),
        ("evaluate", [pd.concat([each] * 4, ignore_index=True) for each in new]),
        ("score", (new[0].assign(W1=new[0]["W1"] + 3), new[1])),
        ("predict", new[:1]),
    ]:
        found, expected = (with_warnings(getattr(each, name), *rows) for each in (light, model))
        np.testing.assert_array_equal(found[0], expected[0])
        assert found[1] == expected[1]


def test_the_copy_refuses_what_needs_rows_and_leaves_the_original_alone():
    model, (_, X, y, _) = fitted(dose), dose(1)
    light = model.without_data().set_params(intervention__delta=0.2)
    for ask in light.diagnostics, light.sensitivity, lambda: light.effect_curve([1]):
        with pytest.raises(ValueError, match=r"without_data.*original"):
            ask()
    assert (model.intervention.delta, len(model.influence_)) == (0.3, len(X))
    both = [ConditionalEffects(FrozenEstimator(x), "linear").fit(X, y) for x in (light, model)]
    assert_frame_equal(*(each.predict(X) for each in both))
    assert len(light.fit(X, y).influence_) == len(X)


@pytest.mark.parametrize(
    ("preset", "name", "sign"),
    [
        ("linear", "dose", 1),
        ("auto", "dose", -1),
        ("auto", "many_intermediates", 1),
        ("thorough", "no_intermediate", -1),
    ],
)
def test_no_value_of_a_marked_row_is_kept(preset, name, sign, tmp_path):
    """The row is the most extreme in every column but the exposure, whose range is kept."""
    study = make_mediation(name, 500, 0)
    X = study.data.set_axis([f"patient-{row}" for row in range(500)])
    y = study.target.set_axis(X.index) + 4 * (X[["W1", "W2", "W3"]] > 0).all(axis=1)
    marks = {x: sign * (41.2345678 + j * np.pi) for j, x in enumerate(X) if X[x].nunique() > 9}
    marks |= {"A": 0.123456789} if name == "dose" else {}
    X.loc["patient-7", list(marks)], y["patient-7"] = list(marks.values()), sign * 17.7654321
    change = MTPShift(0.3) if name == "dose" else IPSI(2)
    model = model_for(study, change, classifier=preset, regressor=preset, cv=2)
    with pytest.warns(StudyWarning) as caught:
        model.fit(X, y, groups=X.index)
    curve = with_warnings(model.effect_curve, [0.5, 1])[0]
    assert "The farthest is" in " ".join(str(each.message) for each in caught)
    model.result().save(tmp_path / "result.json")
    curve.save(tmp_path / "curve.json")
    kept = pickle.dumps(model.without_data()) + b"".join(x.read_bytes() for x in tmp_path.iterdir())
    whole = pickle.dumps(model)
    assert b"patient-7" in whole
    assert np.float64(marks["W1"]).tobytes() in whole
    assert b"patient-" not in kept
    for value in [*marks.values(), y["patient-7"]]:
        forms = [np.array(value, kind).tobytes() for kind in ("<f8", ">f8", "<f4", ">f4")]
        forms += [f"{abs(value):.6g}".encode(), repr(abs(float(value)))[:8].encode()]
        assert [form for form in forms if form in kept] == []
