"""How the cost grows with visits, rows, exposures and levels. Each fit has its own process."""

import copy
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import pandas as pd

from sklearn_medshift import InterventionalMediation, LongitudinalMediation

from ..harness import options, report
from ..scenarios import joint, over_time
from .timed import dosed, peak


def timed(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def visits(name, n_visits, n_rows):
    law = copy.copy(over_time.LAWS[name])
    law.n_visits = n_visits
    model = LongitudinalMediation(**law.parameters(*law.interventions[0]), random_state=0)
    rows = law.sample(n_rows, 0)
    return timed(lambda: model.fit(*rows)), peak()


def exposures(count, n_rows):
    """The other pollutants are covariates."""
    law = copy.copy(joint.LAWS["pollutants"])
    rows, law.shifts = law.sample(n_rows, 0), law.shifts[:count]
    return timed(lambda: law.model(random_state=0).fit(*rows)), peak()


def levels(each_level):
    X, y, roles = dosed(2000, 6)
    model = InterventionalMediation(**roles, random_state=0)
    fitting = timed(lambda: model.fit(X, y))
    return timed(model.effects_by_level) if each_level else fitting, peak()


WORK = {
    "5 visits with events and dropout, 2,500 rows": (visits, "relapse", 5, 2500),
    **{f"{k} visits, 2,500 rows": (visits, "adherence", k, 2500) for k in (3, 5, 12)},
    **{f"3 visits, {n:,} rows": (visits, "adherence", 3, n) for n in (20_000, 200_000)},
    **{
        f"{k} of 5 exposures, {n:,} rows": (exposures, k, n) for n in (2000, 50_000) for k in (1, 5)
    },
    "two of 6 levels, 2,000 rows": (levels, False),
    "`effects_by_level` of that fit": (levels, True),
}


def main():
    settings, rows = options(__doc__), []
    for name, work in WORK.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            seconds, memory = process.submit(*work).result()
        rows.append([name, f"{seconds:.1f}", f"{memory:.2f}"])
    report("chains", pd.DataFrame(rows, columns=["work", "CPU seconds", "peak GB"]), settings)


if __name__ == "__main__":
    main()
