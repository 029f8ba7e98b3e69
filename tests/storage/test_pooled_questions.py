"""Pooling any table, from models or from files."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn.base import clone

from sklearn_medshift import EffectCurve, Result, StudyWarning, pool
from sklearn_medshift._results.pooling import pooled_table
from tests.helpers import REFERENCE
from tests.storage.studies import ROWS, dose, fitted, survey

VERSION_1 = REFERENCE.parent / "storage/version_1"


def imputations(shape, count=3, **parameters):
    model, X, y, design = shape(covariates=None, **parameters)
    X = X.assign(site=np.where(ROWS % 60 < 24, "north", "south"))
    draws = np.random.default_rng(0).normal(size=(count, len(X)))
    return [
        clone(model).fit(X.assign(Z1=X["Z1"].mask(ROWS % 7 == 0, z)), y, **design) for z in draws
    ]


@pytest.fixture(scope="module")
def models():
    return imputations(survey)


def by_hand(tables, freedom, logarithm=False):
    estimates = np.array([each["estimate"] for each in tables])
    errors = np.array([each["std_error"] for each in tables])
    estimates = np.log(estimates) if logarithm else estimates
    table = pooled_table(estimates, errors, freedom, 0.1, tables[0].index)
    limits = ["estimate", "ci_lower", "ci_upper"] * logarithm
    return table.assign(**np.exp(table[limits]))


def test_a_pooled_file_agrees_with_mice():
    """See version_1/mice.R."""
    result, mice = Result.load(VERSION_1 / "pooled.json"), pd.read_csv(VERSION_1 / "mice.csv")
    ratios = result.effects_table("ratio")
    ours = pd.concat([result.effects_, ratios.assign(estimate=np.log(ratios["estimate"]))])
    np.testing.assert_allclose(ours[list(mice)], mice, rtol=1e-8)


@pytest.mark.parametrize("scale", ["difference", "ratio", "odds_ratio"])
def test_scales_from_models_and_from_files(models, scale, tmp_path):
    expected = by_hand([each.effects_table(scale) for each in models], 58, scale != "difference")
    assert_frame_equal(pool(models, 0.1, lambda model: model.effects_table(scale)), expected)
    for number, model in enumerate(models):
        model.result().save(tmp_path / f"{number}.json")
    result = Result.pool(sorted(tmp_path.iterdir()))
    assert_frame_equal(result.effects_table(scale, 0.1)[list(expected)], expected)
    result.save(tmp_path / "pooled.json")
    assert Result.load(tmp_path / "pooled.json") == result
    assert "Pooled over 3 imputations" in repr(result)


@pytest.mark.filterwarnings("ignore::sklearn_medshift.StudyWarning")
def test_a_subgroup_has_the_degrees_of_freedom_of_its_own_clusters(models):
    tables = [each.effects_by("site") for each in models]
    expected = by_hand(tables, np.repeat([22, 34], 3))
    assert_frame_equal(pool(models, 0.1, lambda model: model.effects_by("site")), expected)


def test_other_questions(models):
    def joined(model):
        return pd.concat(
            [model.effects_, model.effects_table("ratio").iloc[:, :5]], keys=["d", "r"]
        )

    ratios = pool(models, question=lambda model: model.effects_table("ratio"))
    assert_frame_equal(pool(models, question=joined).loc["r"], ratios)
    each = pool(models, question=lambda model: model.effects_by_mediator())
    assert each["estimate"].iloc[:-1].sum() == pytest.approx(pool(models)["estimate"]["indirect"])
    result = Result.pool(model.result() for model in models)
    assert_frame_equal(pool(models, question=lambda model: model.means_), result.means_)
    share = pool(models, question=lambda model: model.proportion_mediated())
    np.testing.assert_allclose(share.iloc[:2], result.proportion_mediated().iloc[:2], rtol=0.05)
    assert_frame_equal(pool([model.without_data() for model in models]), result.effects_)


def test_a_curve_and_a_proportion_with_no_offset():
    models = imputations(dose, 2)
    curve = pool(models, question=lambda model: model.effect_curve([0.1, 0.3]))
    assert list(curve)[:3] == ["delta", "effect", "estimate"]
    np.testing.assert_allclose(curve.iloc[3:, 2:].to_numpy(float), pool(models), rtol=1e-6)
    share = Result.pool([model.result() for model in models]).proportion_mediated()
    effects = pool(imputations(dose, 2, baseline="null"))["estimate"]
    assert share["estimate"] == pytest.approx(effects["indirect"] / effects["total"])


def test_what_cannot_be_pooled_is_refused_by_name(models):
    result, other = models[0].result(), fitted(dose).result()
    with pytest.raises(ValueError, match=r"results\[0\] and results\[1\] differ in estimator"):
        Result.pool([result, other])
    with pytest.raises(ValueError, match="already pooled"):
        Result.pool([result, VERSION_1 / "pooled.json"])
    with pytest.raises(TypeError, match="is a EffectCurve"):
        Result.pool([result, EffectCurve.load(VERSION_1 / "curve.json")])
    with pytest.raises(TypeError, match="question must return a table"):
        pool(models, question=lambda model: model.summary())
    with pytest.raises(ValueError, match=r"other rows for models\[1\].*'direct'"):
        pool(models, question=lambda model: model.effects_.iloc[models.index(model) :])
    with pytest.warns(StudyWarning, match="same data"):
        assert "same data" in Result.pool([result, result]).summary().warnings[-1]
