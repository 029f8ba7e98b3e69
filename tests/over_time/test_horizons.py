"""The effects at several horizons are those of fits at each."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import GroupKFold

from sklearn_medshift import PositivityWarning
from tests.audit.test_every_question import model_of, sound
from tests.over_time.studies import fitted, study


def cases():
    model, X, y = study("relapse")
    yield model, X, y, [2.5, 1, 5]
    X, y, _ = sound(0, censored=True)
    for stochastic in False, True:
        yield (
            model_of(stochastic, True),
            X.assign(marker=X["marker"].mask(X.index < 40)),
            y,
            [0.5, 1],
        )


@pytest.mark.filterwarnings("error::sklearn_medshift.StudyWarning")
@pytest.mark.parametrize(("model", "X", "y", "times"), list(cases()))
def test_each_horizon_is_a_fit(model, X, y, times):
    design = {"groups": np.arange(len(X)) % 50, "sample_weight": 1 + np.arange(len(X)) % 3}
    model.set_params(cv=GroupKFold(2))
    table = model.fit(X, y, **design).effects_by_horizon(times).plot().to_frame()
    assert table.columns[:2].tolist() == ["horizon", "effect"]
    assert table["horizon"].unique().tolist() == sorted(times)
    assert (table["band_lower"] <= table["ci_lower"] + 1e-12).all()
    refit = clone(model).set_params(horizon=times[0]).fit(X, y, **design)
    found = table[table["horizon"] == times[0]].set_index("effect")["estimate"]
    # The model of a mediator's gaps is given the fit's outcome too, which the refit does not see.
    tolerance = 1e-3 if "marker" in X else 1e-9
    for expected in refit.effects_, refit.means_:
        np.testing.assert_allclose(found[expected.index], expected["estimate"], atol=tolerance)
    own = table[table["horizon"] == model.horizon]["estimate"]
    np.testing.assert_allclose(own[:3], model.effects_["estimate"])


@pytest.mark.filterwarnings("ignore:.*few_events")
def test_bad_horizons():
    X, y, _ = sound(0, censored=True)
    model = model_of(False, True).fit(X, y)
    for times, message in ([], "positive"), ([1, -1], "positive"), ([1e6], "horizon"):
        with pytest.raises(ValueError, match=message):
            model.effects_by_horizon(times)
    with pytest.warns(PositivityWarning, match="At horizon .*Censoring is heavy"):
        model.effects_by_horizon([np.sort(y["time"])[-4]])
    with pytest.raises(ValueError, match="needs a time to an event"):
        fitted().effects_by_horizon([1])
