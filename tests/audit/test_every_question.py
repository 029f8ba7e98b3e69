"""Every public question gets the audit that a fit gets."""

import inspect
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator

from sklearn_medshift import (
    IPSI,
    ConditionalEffects,
    InterventionalMediation,
    LongitudinalMediation,
    StochasticInterventionalMediation,
)
from sklearn_medshift.metrics import effect_scorer, nuisance_scorer
from tests.helpers import LINEAR

N = 600
SETTINGS = {"exposure": "treated", "mediators": "marker", "missing": "adjust", "cv": 2, **LINEAR}


def sound(seed, censored=False, n=N):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"age": rng.normal(50, 10, n), "site": rng.choice(["east", "west"], n)})
    X["treated"] = rng.binomial(1, expit((X["age"] - 50) / 30))
    X["marker"] = 0.5 * X["treated"] + rng.normal(size=n)
    score = X["treated"] + X["marker"] + (X["age"] - 50) / 10 - 1
    y = pd.Series(rng.binomial(1, expit(score)), name="died")
    if censored:
        time, leaves = rng.exponential(2 * np.exp(-0.5 * score)), rng.exponential(6, n)
        y = pd.DataFrame({"time": np.minimum(time, leaves), "event": time < leaves})
    return X, y, 100 * seed + np.arange(n) % 40


def cut_at(y, time):
    return y.assign(time=y["time"].clip(upper=time), event=y["event"] & (y["time"] < time))


# How some rows are spoilt, and a word that the refusal or a warning must hold.
BAD_ROWS = {
    "no treated row": (lambda X, y, g: (X.assign(treated=0), y, g), "'treated' has no row"),
    "no events": (lambda X, y, g: (X, 0 * y, g), "no events"),
    "twelve rows": (lambda X, y, g: (X[:12], y[:12], g[:12]), "fewer than 30 rows"),
    "two clusters": (lambda X, y, g: (X, y, g[0] + g % 2), "2 clusters"),
    "short follow-up": (lambda X, y, g: (X, cut_at(y, 0.8), g), "horizon"),
}
# These can be wrong only beside the rows of the fit.
BAD_NEW_ROWS = {
    "unseen labels": (lambda X, y, g: (X.assign(site=X["site"].str.title()), y, g), "'site'"),
    "all gaps": (lambda X, y, g: (X.assign(age=np.nan), y, g), "'age' is missing"),
    "other units": (lambda X, y, g: (X.assign(age=12 * X["age"]), y, g), "'age' is outside"),
    "y coded 1 and 2": (lambda X, y, g: (X, 2 - y, g), "y holds 2"),
    "y turned round": (lambda X, y, g: (X, 1 - y, g), "same coding"),
    "a code for missing": (
        lambda X, y, g: (X.assign(marker=X["marker"].mask(X.index < 9, -999)), y, g),
        "-999",
    ),
    "clusters in two cases": (
        lambda X, y, g: (
            X,
            y,
            np.where(X.index % 3, "Town", "town").astype(object) + g.astype(str),
        ),
        "letter case",
    ),
}
OF_COVARIATES = {"unseen labels", "all gaps", "other units"}
OF_CLUSTERS = {"two clusters", "clusters in two cases"}


def in_parts(X, y, groups):
    rows = dd.from_pandas(X.join(y).assign(cluster=groups), npartitions=3)
    return rows[list(X)], rows[y.name if y.ndim == 1 else list(y)], None, rows["cluster"]


def by_row(model):
    return ConditionalEffects(FrozenEstimator(model), "linear")


def by_row_fitted(model):
    return by_row(model).fit(*sound(2, model.horizon is not None)[:2])


ON_NEW_ROWS = {
    "evaluate": lambda model, X, y, g: model.evaluate(X, y, groups=g),
    "evaluate on Dask": lambda model, X, y, g: model.evaluate(*in_parts(X, y, g)),
    "ConditionalEffects.fit": lambda model, X, y, g: by_row(model).fit(X, y, groups=g),
}
WITHOUT_GROUPS = {
    "score": lambda model, X, y, g: model.score(X, y),
    "effect_scorer": lambda m, X, y, g: effect_scorer("outcome", greater_is_better=True)(m, X, y),
    "nuisance_scorer": lambda model, X, y, g: nuisance_scorer(model, X, y),
    "ConditionalEffects.score": lambda model, X, y, g: by_row_fitted(model).score(X, y),
}
FROM_COVARIATES = {
    "predict": lambda model, X, y, g: model.predict(X),
    "ConditionalEffects.predict": lambda model, X, y, g: by_row_fitted(model).predict(X),
}
ON_SOME_ROWS = {
    "effects_by": lambda model: model.effects_by("apart"),
    "effect_modifiers": lambda model: model.effect_modifiers(["age", "apart"]),
}
# These are about all the rows of the fit, whose audit they share.
ON_THE_FITS_ROWS = {
    *("fit", "summary", "diagnostics", "effects_table", "overall_effect", "proportion_mediated"),
    *("effects_by_mediator", "sensitivity", "effect_curve", "paper_table", "result"),
    *("without_data", "effects_by_horizon", "effects_by_path", "effects_by_level"),
    *("controlled_direct_effect", "four_way", "ConditionalEffects.gain_curve"),
    *("effects_on", "effects_by_threshold", "effects_by_visit", "restricted_mean"),
    *("effects_in_order", "screen_mediators"),
    "effects_in",  # Its target is audited in test_populations.py.
}
QUESTIONS = ON_NEW_ROWS | WITHOUT_GROUPS | FROM_COVARIATES


def said_by(question, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            question(*arguments)
        except ValueError as error:
            return [str(error)]
    return [str(each.message) for each in caught if issubclass(each.category, UserWarning)]


def model_of(stochastic, censored):
    settings = SETTINGS | {"horizon": 1.0 if censored else None}
    if stochastic:
        return StochasticInterventionalMediation(IPSI(2), **settings)
    return InterventionalMediation(**settings)


@pytest.fixture(scope="module", params=[False, True], ids=["levels", "stochastic"])
def fitted(request):
    return {each: model_of(request.param, each).fit(*sound(0, each)[:2]) for each in (False, True)}


def test_every_public_method_is_put_to_the_test():
    known = {*QUESTIONS, *ON_SOME_ROWS, *ON_THE_FITS_ROWS, *dir(BaseEstimator)}
    estimators = InterventionalMediation, StochasticInterventionalMediation, LongitudinalMediation
    for kind in *estimators, ConditionalEffects:
        prefix = "ConditionalEffects." * (kind is ConditionalEffects)
        for name, _ in inspect.getmembers(kind, inspect.isfunction):
            if not name.startswith(("_", "set_")) and name not in dir(BaseEstimator):
                assert prefix + name in known, (
                    f"List {name} in this file by the rows that it is about: ON_NEW_ROWS, "
                    "ON_SOME_ROWS for groups that the user chooses, or else ON_THE_FITS_ROWS."
                )


@pytest.mark.parametrize("name", QUESTIONS)
def test_new_rows(fitted, name):
    for censored, model in fitted.items():
        assert said_by(QUESTIONS[name], model, *sound(1, censored)) == []
    for fault, (spoil, phrase) in (BAD_ROWS | BAD_NEW_ROWS).items():
        applies = fault in OF_COVARIATES if name in FROM_COVARIATES else True
        if applies and (name in ON_NEW_ROWS or fault not in OF_CLUSTERS):
            censored = fault == "short follow-up"
            said = said_by(QUESTIONS[name], fitted[censored], *spoil(*sound(1, censored)))
            assert any(phrase in text for text in said), (fault, said)


@pytest.mark.parametrize("stochastic", [False, True])
@pytest.mark.parametrize("fault", [*BAD_ROWS, None])
def test_the_fit_and_some_of_its_rows(stochastic, fault):
    spoil, phrase = BAD_ROWS.get(fault, (lambda *rows: rows, None))
    censored = fault == "short follow-up"
    rest, bad = sound(0, censored), spoil(*sound(1, censored, 400))
    X = pd.concat([rest[0].assign(apart=False), bad[0].assign(apart=True)], ignore_index=True)
    y, groups = pd.concat([rest[1], bad[1]], ignore_index=True), np.r_[rest[2], bad[2]]
    model = model_of(stochastic, censored)
    assert bool(said_by(model.fit, *bad[:2], None, bad[2])) == bool(fault)
    said_by(model.fit, X, y, None, groups)
    for question in ON_SOME_ROWS.values():
        said = said_by(question, model)
        named = [text for text in said if text.startswith("In the subgroup 'apart' = True")]
        assert any(phrase in text for text in named) if fault else not said, said


def test_a_slope_that_one_cluster_decides():
    X, y, groups = sound(0)
    size = np.where(groups == 0, 100, groups % 7)
    model = model_of(False, False).fit(X.assign(size=size), y, groups=groups)
    assert (
        "slope of 'size' rests on one or two clusters" in said_by(model.effect_modifiers, "size")[0]
    )


def test_labels_are_printed_as_their_owner_would_write_them():
    X, y, _ = sound(0)
    model = model_of(False, False).fit(X, y)
    for labels, name in (X["age"] > 75, "= True"), (pd.cut(X["age"], [0, 75, 200]), "(75, 200]"):
        text = " ".join(said_by(model.effects_by, labels))
        assert name in text
        assert "np." not in text
        assert "Interval" not in text
