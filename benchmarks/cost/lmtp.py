"""The total effect of several visits or exposures, beside R's lmtp on the same samples.

It needs Rscript on PATH: micromamba create -n peers -c conda-forge r-lmtp r-gam
"""

import subprocess
import time
from pathlib import Path
from tempfile import NamedTemporaryFile

import numpy as np
import pandas as pd

from sklearn_medshift import LongitudinalMediation

from ..harness import options, report, simulate
from ..scenarios import joint, over_time

# lmtp has no intervention that multiplies odds.
CASES = [("adherence", "always", 1.0), ("weekly_dose", "shift", 1.0), ("pollution", "shift", -0.5)]
CASES += [("two_doses", "joint", None), ("pollutants", "joint", None)]
LAWS = over_time.LAWS | joint.LAWS
LEARNERS = {"plain": "linear", "flexible": "auto"}


def theirs(name, kind, delta, seed):
    law = LAWS[name]
    X, y = law.sample(law.rows, seed)
    with NamedTemporaryFile(suffix=".csv") as file:
        X.assign(Y=y).to_csv(file.name, index=False)
        move = (np.inf, *law.shifts) if kind == "joint" else (law.upper, delta)
        given = map(str, (seed, kind, *move))
        command = ["Rscript", Path(__file__).with_suffix(".R"), file.name, *given]
        found = np.loadtxt(subprocess.check_output(command, text=True).splitlines())
    return [
        {"law": name, "learners": learners, "estimate": estimate, "seconds": seconds}
        for learners, (estimate, seconds) in zip(LEARNERS, found.tolist(), strict=True)
    ]


def truth(name, kind):
    return joint.truth(name) if kind == "joint" else over_time.truth(name, kind)


def total_alone(law, kind, delta):
    """As in lmtp, which takes each mediator as a confounder at the next visit."""
    if kind == "joint":
        return law.model(mediators=[], covariates=["W1", "W2"])
    given = law.parameters(kind, delta)
    earlier = [[], *([each] for each in given["mediators"][:-1])]
    confounders = [[*z, c] for z, c in zip(earlier, given["confounders"], strict=True)]
    given |= {"mediators": [], "confounders": confounders, "covariates": ["W1", "W2"]}
    return LongitudinalMediation(**given)


def ours(name, kind, delta, seed):
    law, rows = LAWS[name], []
    X, y = law.sample(law.rows, seed)
    for learners, preset in LEARNERS.items():
        model, start = total_alone(law, kind, delta), time.process_time()
        model.set_params(classifier=preset, regressor=preset, random_state=seed)
        estimate, seconds = model.fit(X, y).total_effect_, time.process_time() - start
        rows.append({"law": name, "learners": learners, "estimate": estimate, "seconds": seconds})
    return rows


def main():
    settings = options(__doc__, samples=15)
    both = [simulate(f"time_{each.__name__}", each, CASES, settings) for each in (theirs, ours)]
    truths, rows = {name: truth(name, kind)["total"] for name, kind, _ in CASES}, []
    for (name, learners), one in both[0].groupby(["law", "learners"], sort=False):
        pair = one, both[1].loc[one.index]
        errors = [np.sqrt(np.mean((each["estimate"] - truths[name]) ** 2)) for each in pair]
        gap = pair[1]["estimate"] - one["estimate"]
        rows.append(
            {
                "law": name,
                "learners": learners,
                "mean gap (its SE)": f"{gap.mean():.3f} ({gap.sem():.3f})",
                "RMSE, lmtp / here": "{:.3f} / {:.3f}".format(*errors),
                "seconds, lmtp / here": " / ".join(f"{x['seconds'].mean():.1f}" for x in pair),
            }
        )
    report("lmtp", pd.DataFrame(rows), settings)


if __name__ == "__main__":
    main()
