import numpy as np
import pandas as pd
import pytest

from sklearn_medshift.datasets import make_mediation
from tests.helpers import model_for


def test_subgroups_average_to_the_whole():
    study = make_mediation("no_intermediate", 600, 0)
    model = model_for(study).fit(study.data, study.target)
    band = pd.cut(study.data["W1"], [-1, 0.3, 1], labels=["low", "high"])
    table = model.effects_by(band)["estimate"]
    pooled = sum((band == level).mean() * table[level] for level in ("low", "high"))
    np.testing.assert_allclose(pooled, model.effects_["estimate"])
    with pytest.raises(ValueError, match="baseline variable"):
        model.effects_by(study.data["A"])
    with pytest.raises(ValueError, match="'Z1' is not a covariate"):
        model.effects_by("Z1")
    with pytest.warns(UserWarning, match="fewer than 30 rows"):
        model.effects_by(study.data["W1"] > 0.95)
