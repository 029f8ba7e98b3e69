"""Bias and coverage with several exposures, and how much their order and the seed matter."""

import numpy as np
import pandas as pd

from .harness import against, calibration, options, report, simulate
from .scenarios.joint import LAWS, truth

_REFITTED = 10  # samples


def one_sample(name, seed):
    law = LAWS[name]
    data, model = law.sample(law.rows, seed), law.model(random_state=seed)
    effects = pd.concat([model.fit(*data).effects_, model.overall_effect()[:1]])
    labels = {"law": name, "warnings": model.summary().warnings}
    changes = {"order": {"exposure": model.exposure[::-1]}, "seed": {"random_state": 1000 + seed}}
    for cause, change in changes.items() if seed < _REFITTED else ():
        other = law.model(**{"random_state": seed} | change).fit(*data).effects_
        labels[f"by_{cause}"] = np.mean(
            ((other - model.effects_)["estimate"] / other["std_error"]) ** 2
        )
    return against(effects, truth(name), **labels)


def main():
    settings = options(__doc__, samples=100, parts=LAWS)
    rows = simulate("joint", one_sample, [(name,) for name in settings.only], settings)
    table = calibration(rows, ["law"]).drop(columns=["spread / SE", "pooled, %"]).set_index("law")
    grouped = rows.assign(warned=100 * rows["warnings"].map(bool)).groupby("law")
    table["warned, %"] = grouped["warned"].mean().map("{:.0f}".format)
    moves = np.sqrt(grouped[["by_order", "by_seed"]].mean()).map("{:.2f}".format)
    table["moved by order / seed, in SE"] = moves.agg(" / ".join, axis=1)
    report("joint", table.reset_index(), settings)


if __name__ == "__main__":
    main()
