"""Describe the public interface. `python -m tests.public_interface` prints it for a release."""

import inspect
import json
import warnings
from importlib import import_module

MODULES = ["", ".learners", ".metrics", ".datasets", ".interventions"]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        f"{p.kind.name.lower()} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in parameters
        if p.name != "self"
    ]


def methods(kind):
    """Those written in the package; scikit-learn answers for the inherited ones."""
    return {
        name: signature(member)
        for name, member in inspect.getmembers(kind, inspect.isfunction)
        if not name.startswith("_") and member.__module__.startswith("sklearn_medshift")
    }


def returned_objects():
    from sklearn_medshift import IPSI, InterventionalMediation, StochasticInterventionalMediation
    from sklearn_medshift.datasets import make_mediation

    study = make_mediation("paper", 500, 0)
    settings = {**study.roles, "classifier": "linear", "regressor": "linear", "random_state": 0}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = StochasticInterventionalMediation(IPSI(2), **settings).fit(study.data, study.target)
        levels = InterventionalMediation(**settings).fit(study.data, study.target)
        curve = model.effect_curve([1, 2])
    return {
        "stochastic": model,
        "interventional": levels,
        "summary": model.summary(),
        "diagnostics": model.diagnostics(),
        "curve": curve,
        "curve_test": curve.test_no_effect(),
    }, {"curve.to_frame()": curve.to_frame(), "curve.msm()": curve.msm()}


def describe():
    calls, attributes = {}, {}
    for suffix in MODULES:
        module = import_module(f"sklearn_medshift{suffix}")
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            made_by_users = name != "EffectCurve" and not name.endswith("Warning")
            calls[path] = signature(value) if made_by_users else []
            if inspect.isclass(value):
                calls |= {f"{path}.{method}": each for method, each in methods(value).items()}
    objects, tables = returned_objects()
    for label, value in objects.items():
        calls |= {f"{label}.{method}": each for method, each in methods(type(value)).items()}
        attributes[label] = [name for name in vars(value) if not name.startswith("_")]
        tables |= {f"{label}.{k}": v for k, v in vars(value).items() if k in attributes[label]}
    columns = {name: list(table) for name, table in tables.items() if hasattr(table, "columns")}
    return {"calls": calls, "attributes": attributes, "columns": columns}


if __name__ == "__main__":
    parts = [
        f'"{part}": {{\n' + ",\n".join(f' "{k}": {json.dumps(v)}' for k, v in items.items()) + "\n}"
        for part, items in describe().items()
    ]
    print("{" + ",\n".join(parts) + "}")
