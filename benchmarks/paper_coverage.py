"""The TMLE on the paper's law at n = 1,600, over enough samples to tell 92% coverage from 95%."""

import numpy as np
import pandas as pd
from scipy.stats import norm

from sklearn_medshift import IPSI, StochasticInterventionalMediation
from sklearn_medshift.datasets import make_mediation

from .harness import against, options, report, simulate
from .paper_oracle import BOUND, TRUTH, oracle_error

N, BLOCK = 1600, 400
RARE_CELL = "W1 == W2 == W3 == A == 1 and L1 == Z1 == 0"


def one_sample(seed):
    study = make_mediation("paper", N, seed)
    model = StochasticInterventionalMediation(IPSI(2), **study.roles, random_state=seed)
    effects = model.fit(study.data, study.target).effects_
    rows = against(effects, TRUTH, empty_cell=study.data.query(RARE_CELL).empty)
    oracle = oracle_error(study.data, study.target)
    return [row | {"oracle": error} for row, error in zip(rows, oracle, strict=True)]


def summarise(label, rows):
    errors, oracle, covered = (
        rows[name].to_numpy().reshape(-1, len(TRUTH)) for name in ("error", "oracle", "covered")
    )
    oracle_covered = np.abs(oracle) <= norm.ppf(0.975) * np.sqrt(BOUND / N)
    coverage = covered.mean(axis=0)
    columns = {
        "MSE / bound": (N * np.mean(errors**2, axis=0) / BOUND, 2),
        "coverage, %": (100 * coverage, 1),
        "its Monte Carlo error": (100 * np.sqrt(coverage * (1 - coverage) / len(covered)), 1),
        "oracle's coverage, %": (100 * oracle_covered.mean(axis=0), 1),
    }
    return {"samples": label, "count": len(covered)} | {
        title: f"{direct:.{digits}f} / {indirect:.{digits}f}"
        for title, ((direct, indirect, _), digits) in columns.items()
    }


if __name__ == "__main__":
    settings = options(__doc__, samples=2000)
    rows = simulate("paper_coverage", one_sample, [()], settings)
    parts = {
        f"seeds {part['seed'].min()} to {part['seed'].max()}": part
        for _, part in rows.groupby(rows["seed"] // BLOCK)
    }
    parts["**all**"] = rows
    for empty, part in rows.groupby("empty_cell"):
        parts["rare cell empty" if empty else "rare cell seen"] = part
    report("paper_coverage", pd.DataFrame([summarise(*part) for part in parts.items()]), settings)
