"""Error and time beside R's lmtp and mediation, on the same samples. It needs Rscript on PATH:

micromamba create -n peers -c conda-forge r-lmtp r-mediation r-gam
"""

import subprocess
import time
from functools import cache
from tempfile import NamedTemporaryFile

import numpy as np
import pandas as pd

from sklearn_medshift import InterventionalMediation
from sklearn_medshift.datasets._simulated import Truth

from .. import field
from ..harness import ROOT, options, report, simulate

PEERS = {
    "cigarettes": "lmtp",
    "questionnaire": "lmtp",
    "confounded_dose": "lmtp",
    "strong_mediator": "mediation",
    "laboratory": "mediation",
}


@cache
def truth(name):
    if PEERS[name] == "lmtp":
        return field.truth(name)[2]
    return Truth(field.SCENARIOS[name]).interventional_effects()["indirect"]


def ours(name, X, y, seed, preset):
    start, settings = time.process_time(), {"classifier": preset, "regressor": preset}
    if PEERS[name] == "lmtp":
        estimate = field.fit(name, seed, **settings).total_effect_
    else:
        model = InterventionalMediation(exposure="A", mediators="Z1", random_state=seed, **settings)
        estimate = model.fit(X, y).indirect_effect_
    return estimate, time.process_time() - start


def one_sample(name, seed):
    scenario, peer = field.SCENARIOS[name], PEERS[name]
    X, y = scenario.sample(scenario.rows, seed)
    with NamedTemporaryFile(suffix=".csv") as file:
        X.assign(Y=y).to_csv(file.name, index=False)
        rule = [str(each) for each in (seed, scenario.change[1], scenario.lower, scenario.upper)]
        command = ["Rscript", ROOT / "benchmarks/cost/peers.R", peer, file.name, *rule]
        theirs = np.loadtxt(subprocess.check_output(command, text=True).splitlines())
    results = {
        ("plain", "theirs"): theirs[0],
        ("plain", "ours"): ours(name, X, y, seed, "linear"),
        ("flexible", "theirs"): theirs[1],
        ("flexible", "ours"): ours(name, X, y, seed, "auto"),
    }
    return [
        {"scenario": name, "peer": peer, "learners": learners, "whose": whose}
        | {"error": estimate - truth(name), "seconds": seconds}
        for (learners, whose), (estimate, seconds) in results.items()
    ]


if __name__ == "__main__":
    settings = options(__doc__, samples=8)
    rows = simulate("peers", one_sample, [(name,) for name in PEERS], settings)
    keys = ["scenario", "peer", "learners"]
    grouped = rows.groupby([*keys, "whose"], sort=False)
    cells = {
        "RMSE, theirs / ours": grouped["error"].agg(lambda e: f"{np.sqrt(np.mean(e**2)):.3g}"),
        "seconds, theirs / ours": grouped["seconds"].median().map("{:.1f}".format),
    }
    table = pd.DataFrame(cells).groupby(keys, sort=False).agg(" / ".join)
    report("peers", table.reset_index(), settings, f"{settings.samples} samples.")
