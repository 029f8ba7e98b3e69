"""How the cost grows with the visits and the rows. Each fit has its own process."""

import copy
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import pandas as pd

from sklearn_medshift import LongitudinalMediation

from ..harness import options, report
from ..scenarios.over_time import LAWS
from .timed import peak

SIZES = [
    ("relapse", 5, 2500),
    ("adherence", 3, 2500),
    ("adherence", 5, 2500),
    ("adherence", 12, 2500),
    ("adherence", 3, 20_000),
    ("adherence", 3, 200_000),
]


def measure(name, n_visits, n_rows):
    law = copy.copy(LAWS[name])
    law.n_visits = n_visits
    model = LongitudinalMediation(**law.parameters(*law.interventions[0]), random_state=0)
    model.set_params(n_repeats=1)
    rows, start = law.sample(n_rows, 0), time.process_time()
    model.fit(*rows)
    return f"{time.process_time() - start:.1f}", f"{peak():.2f}"


def main():
    settings, rows = options(__doc__), []
    for name, n_visits, n_rows in SIZES:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            cost = process.submit(measure, name, n_visits, n_rows).result()
        rows.append([name, n_visits, f"{n_rows:,}", *cost])
    columns = ["law", "visits", "rows", "CPU seconds, one repeat", "peak GB"]
    report("over_time_cost", pd.DataFrame(rows, columns=columns), settings)


if __name__ == "__main__":
    main()
