"""Describe the public interface. `python -m tests.public_interface` prints it for a release."""

import inspect
import json
import warnings
from importlib import import_module

import pandas as pd
from sklearn.base import clone

import sklearn_medshift as ms
from sklearn_medshift.datasets import make_mediation

MODULES = ["", ".learners", ".metrics", ".datasets", ".interventions"]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        f"{p.kind.name.lower()} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in parameters
        if p.name != "self"
    ]


def methods(kind):
    """Those written in the package; scikit-learn and pandas answer for the inherited ones."""
    return {
        name: signature(member)
        for name, member in inspect.getmembers(kind, inspect.isroutine)
        if not name.startswith("_") and is_ours(member)
    }


def is_ours(function):
    return getattr(function, "__module__", "").startswith("sklearn_medshift")


def public_attributes(value):
    members = inspect.getmembers(type(value), lambda member: isinstance(member, property))
    properties = [name for name, member in members if is_ours(member.fget)]
    return [name for name in (*vars(value), *properties) if not name.startswith("_")]


def returned_objects():
    """One of each kind of object that the package returns, and one of each kind of table."""
    study = make_mediation("paper", 500, 0)
    X, y = study.data, study.target
    learners = {"classifier": "linear", "regressor": "linear", "n_repeats": 1, "random_state": 0}
    settings = {**study.roles, **learners}
    model = ms.StochasticInterventionalMediation(ms.IPSI(2), **settings).fit(X, y)
    levels = ms.InterventionalMediation(**settings).fit(X, y)
    over_time = ms.LongitudinalMediation(
        ms.IPSI(2), exposure=["A", "L1"], mediators=[[], "Z1"], times=[0, 1], horizon=3, **learners
    ).fit(X, pd.DataFrame({"time": 2 + X.index % 3, "event": y}))
    conditional = ms.ConditionalEffects(levels, "linear").fit(X, y)
    curve = model.effect_curve([1, 2])
    objects = {
        "stochastic": model,
        "interventional": levels,
        "longitudinal": over_time,
        "conditional": conditional,
        "tree": ms.PolicyTree(levels, greater_is_better=True).fit(X, y),
        "summary": model.summary(),
        "diagnostics": model.diagnostics(),
        "diagnostics_over_time": over_time.diagnostics(),
        "curve": curve,
        "curve_test": curve.test_no_effect(),
        "result": model.result(),
        "sensitivity": model.sensitivity(),
        "horizons": over_time.effects_by_horizon([3]),
        "gains": conditional.gain_curve(greater_is_better=True),
        "by_mediator": model.effects_by_mediator(),
        "by_path": model.effects_by_path(),
        "by_level": levels.effects_by_level(),
        "controlled": model.controlled_direct_effect(1),
        "four_way": levels.four_way(1),
        "paper_table": model.paper_table(),
    }
    tables = {
        "curve.to_frame()": curve.to_frame(),
        "curve.msm()": curve.msm(),
        "horizons.to_frame()": objects["horizons"].to_frame(),
        "gains.to_frame()": objects["gains"].to_frame(),
        "conditional.predict()": conditional.predict(X),
        "interventional.effects_table('ratio')": levels.effects_table("ratio"),
        "stochastic.effects_by()": model.effects_by("W1"),
        "stochastic.effect_modifiers()": model.effect_modifiers("W1"),
        "stochastic.evaluate()": model.evaluate(X, y),
        "stochastic.overall_effect()": model.overall_effect(),
        "pool()": ms.pool([model, clone(model).fit(X, y)]),
    }
    return objects, tables


def describe():
    calls, attributes = {}, {}
    for suffix in MODULES:
        module = import_module(f"sklearn_medshift{suffix}")
        for public in module.__all__:
            value, path = getattr(module, public), f"{module.__name__}.{public}"
            made_by_users = public not in {"EffectCurve", "Result"} and "Warning" not in public
            calls[path] = signature(value) if made_by_users else []
            if inspect.isclass(value):
                calls |= {f"{path}.{name}": call for name, call in methods(value).items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        objects, tables = returned_objects()
    for label, value in objects.items():
        calls |= {f"{label}.{name}": call for name, call in methods(type(value)).items()}
        attributes[label] = public_attributes(value)
        tables |= {f"{label}.{name}": getattr(value, name) for name in attributes[label]}
        tables[label] = value
    columns = {
        name: list(table) for name, table in tables.items() if isinstance(table, pd.DataFrame)
    }
    return {"calls": calls, "attributes": attributes, "columns": columns}


if __name__ == "__main__":
    parts = [
        f'"{part}": {{\n' + ",\n".join(f' "{k}": {json.dumps(v)}' for k, v in items.items()) + "\n}"
        for part, items in describe().items()
    ]
    print("{" + ",\n".join(parts) + "}")
