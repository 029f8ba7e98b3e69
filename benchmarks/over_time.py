"""Bias, error, coverage and false alarms of the defaults, where the exposure varies over time."""

import time

import numpy as np
import pandas as pd

from sklearn_medshift import LongitudinalMediation

from .harness import against, calibration, options, report, simulate
from .scenarios.over_time import CASES, LAWS, truth

_FEWER = dict.fromkeys(["year", "bends", "skewed_dose"], 0.4)  # of the samples


def one_sample(name, kind, delta, seed):
    law, start = LAWS[name], time.process_time()
    model = LongitudinalMediation(**law.parameters(kind, delta), random_state=seed)
    model.fit(*law.sample(law.rows, seed))
    labels = {"seconds": time.process_time() - start, "warnings": model._answer.warnings}
    return against(model.effects_, truth(name, kind), law=name, intervention=kind, **labels)


def main():
    settings, parts = options(__doc__, samples=100, parts=LAWS), []
    most = settings.samples
    for name in settings.only:
        settings.samples = round(most * _FEWER.get(name, 1))
        parts.append(
            simulate("over_time", one_sample, [x for x in CASES if x[0] == name], settings)
        )
    rows, by = pd.concat(parts, ignore_index=True), ["law", "intervention"]
    table = calibration(rows, by).drop(columns="pooled, %").set_index(by)
    errors = rows.groupby([*by, "effect"], sort=False)["error"].agg(
        lambda x: np.sqrt(np.mean(x**2))
    )
    table["RMSE"] = errors.map("{:.3f}".format).groupby(by).agg(" / ".join)
    warned = rows.assign(warned=rows["warnings"].map(bool)).groupby(by)["warned"].mean()
    table["warned, %"] = (100 * warned).map("{:.0f}".format)
    report("over_time", table.reset_index(), settings)


if __name__ == "__main__":
    main()
