"""Every kind of mean is right if its weights are, and is right if its regressions are.

The data are discrete, so that full trees are right. Half of the nuisances must then give the exact
answer alone, and no error in one factor of a weight can hide.
"""

from functools import partial

import numpy as np
import pytest
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.dummy import DummyClassifier
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from sklearn_medshift import (
    IPSI,
    ExponentialTilt,
    FixedExposure,
    InterventionalMediation,
    JointIntervention,
    LongitudinalMediation,
    MTPShift,
    StochasticInterventionalMediation,
)
from tests.helpers import SATURATED, survey_design
from tests.reference import cell_extensions as ce
from tests.reference import cell_frequencies as cf
from tests.reference import cell_paths as cp

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_medshift.StudyWarning")
EXACT = SATURATED | {"max_weight": None}
RISES = {"baseline": "null", "sign": "intervened_minus_natural"}
CHANGES = {
    "odds": ((IPSI(2), None), (cf.tilt(np.log(2)), cp.natural)),
    "always": ((FixedExposure(1), FixedExposure(0)), (cp.level(1), cp.level(0))),
    "policy": ((MTPShift(1), ExponentialTilt(-0.4)), (cf.policy([1, 1]), cf.tilt(-0.4))),
}


def at_one_time(change, several, learners):
    """Pairs of our table and the exact one: the effects, and every decomposition of them."""
    coded, y = cf.sample(6000, 0, exposure_levels=4 if several else 2)
    X, settings, design = coded, EXACT | learners | {"intermediate": "L"}, survey_design(len(y))
    if several:
        X = coded.assign(A1=coded["A"] // 2, A2=coded["A"] % 2).drop(columns="A")
        settings["exposure"] = ["A1", "A2"]
    if change == "levels":
        treated, levels = (3, {"treated": (1, 1), "control": (0, 0)}) if several else (1, {})
        model = InterventionalMediation(**levels, **settings).fit(X, y, **design)
        moves = cp.level(treated), cp.level(0)
        yield model.effects_, ce.effects(coded, y, cf.static(treated, 0), **design)
        yield model.four_way(0), cp.four_way(coded, y, treated, 0, **design)
    else:
        ours, move = IPSI(3), cf.tilt(np.log(3))
        if several:
            ours = JointIntervention([("A1", IPSI(3)), ("A2", MTPShift(1))])
            move = cp.joint((2, 2), (np.log(3), 0), (None, [1, 1]))
        model = StochasticInterventionalMediation(ours, **settings).fit(X, y, **design)
        yield model.effects_, ce.effects(coded, y, cf.stochastic(move), **design)
        yield model.overall_effect(), ce.overall(coded, y, cf.stochastic(move), **design)
        model, moves = model.set_params(**RISES).fit(X, y, **design), (move, cp.natural)
    yield model.effects_by_path(), cp.by_path(coded, y, *moves, **design)
    held = model.controlled_direct_effect(0).loc[["controlled_direct"]]
    yield held, cp.controlled(coded, y, *moves, **design)


def over_time(change, kind, learners):
    """Our effects over two visits, and the exact ones."""
    rows, (ours, theirs) = cp.visits(20_000, 0, survival=kind == "events"), CHANGES[change]
    roles = {"exposure": ["A1", "A2"], "mediators": ["Z1", "Z2"], "confounders": [[], "C2"]}
    if kind == "events":
        (X, y), roles = cp.as_survival(rows), roles | {"times": [0, 1], "horizon": 2}
    else:
        X, y, roles = rows.drop(columns="Y"), rows["Y"], roles | {"intermediate": ["L1", []]}
    if kind == "wide":  # Blocks of many columns are weighted by Bayes' rule.
        for role, name, visit in ("mediators", "Z1", 0), ("confounders", "C2", 1):
            more = {f"{name} times {k}": k * X[name] for k in range(2, 7)}
            X, roles[role][visit] = X.assign(**more), [name, *more]
    design = survey_design(len(rows))
    model = LongitudinalMediation(*ours, **EXACT | roles | learners).fit(X, y, **design)
    yield model.effects_, cp.over_time(rows, *theirs, **design)


STUDIES = {
    **{
        f"{change}, {1 + several} at one time": partial(at_one_time, change, several)
        for change in ("levels", "stochastic")
        for several in (False, True)
    },
    **{
        f"{change}, {kind} visits": partial(over_time, change, kind)
        for change in CHANGES
        for kind in ("plain", "events", "wide")
    },
}


def waves(X):
    """A number between 0.1 and 0.5 that depends on every column, and on nothing true."""
    return 0.3 + 0.2 * np.sin(X @ np.arange(1, X.shape[1] + 1))


class WrongRegressor(RegressorMixin, BaseEstimator):
    """A constant would leave no residual at most steps, whose weights would then go untested."""

    def fit(self, X, y, sample_weight=None):
        self.n_features_in_ = X.shape[1]
        return self

    def predict(self, X):
        return waves(X)


class WrongClassifier(DummyClassifier):
    def predict_proba(self, X):
        return np.column_stack([1 - waves(X), waves(X)])


def assert_exact(pairs):
    for ours, exact in pairs:
        np.testing.assert_allclose(ours["estimate"], exact["estimate"], atol=1e-6, rtol=0)


@pytest.mark.parametrize("method", ["tmle", "onestep"])
@pytest.mark.parametrize("name", STUDIES)
def test_right_weights_make_up_for_wrong_regressions(name, method):
    wrong = {"outcome_learner": WrongClassifier(), "pseudo_outcome_learner": WrongRegressor()}
    assert_exact(STUDIES[name](wrong | {"method": method, "stabilize": method == "tmle"}))


@pytest.mark.parametrize("name", STUDIES)
def test_right_regressions_make_up_for_wrong_weights(name):
    right = {
        "outcome_learner": DecisionTreeClassifier(),
        "pseudo_outcome_learner": DecisionTreeRegressor(),
    }
    # A law that an intervention is made from, or that a mean is summed over, is part of the mean.
    if not name.startswith(("levels", "always")):
        right["exposure_learner"] = DecisionTreeClassifier()
    if "one time" in name:
        right["intermediate_learner"] = DecisionTreeClassifier()
    assert_exact(STUDIES[name](right | {"classifier": DummyClassifier()}))
