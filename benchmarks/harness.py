"""Run a simulation in parallel, save each sample as it ends, and write its table to the manual."""

import argparse
import json
import re
import time
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

ROOT = Path(__file__).parents[1]
MANUAL = ROOT / "docs/benchmarks.md"


def options(description, samples=None, parts=()):
    parser = argparse.ArgumentParser(description=description)
    if parts:
        parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    if samples:
        parser.add_argument("--samples", type=int, default=samples)
        parser.add_argument("--jobs", type=int, default=-1, help="processes; all cores by default")
        parser.add_argument(
            "--folder",
            type=Path,
            default=ROOT / "benchmarks/runs",
            help="where samples are saved and resumed from; empty it after changing the package",
        )
    parser.add_argument("--publish", action="store_true", help="rewrite the table in the manual")
    return parser.parse_args()


def simulate(name, function, cases, settings):
    """The rows that function(*case, seed) returns, for seeds 0, 1, ... Saved ones are not rerun."""
    path = settings.folder / f"{name}.jsonl"
    path.parent.mkdir(parents=True, exist_ok=True)
    lines = path.read_text().split("\n") if path.exists() else []
    # A run that was killed can leave half a line.
    saved = {tuple(r["job"]): r["rows"] for r in (json.loads(x) for x in lines if x.endswith("]}"))}
    jobs = [(*case, seed) for seed in range(settings.samples) for case in cases]
    waiting = [job for job in jobs if job not in saved]
    # Workers cannot import __main__, so take the function from its module by name.
    function = getattr(import_module(function.__globals__["__spec__"].name), function.__name__)
    parallel = Parallel(settings.jobs, return_as="generator_unordered")
    with path.open("a") as file:
        for job, rows in parallel(delayed(_perform)(function, job) for job in waiting):
            saved[job] = rows
            print("\n" + json.dumps({"job": job, "rows": rows}), end="", file=file, flush=True)
    return pd.DataFrame([{**row, "seed": job[-1]} for job in jobs for row in saved[job]])


def _perform(function, job):
    # Every sample counts, whether or not it warned.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return job, function(*job)


def timed(function, *arguments):
    """What the call returns, and its CPU time."""
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def against(effects, truth, **labels):
    """One row for each effect: its error, its standard error, and whether its interval covers."""
    return [
        {
            **labels,
            "effect": name,
            "error": row.estimate - value,
            "std_error": row.std_error,
            "covered": bool(row.ci_lower <= value <= row.ci_upper),
        }
        for (name, row), value in zip(effects.iterrows(), np.asarray(truth), strict=True)
    ]


def with_uncorrected(rows, model, truth):
    """The rows of `against`, with the error and standard error before any correction for bias."""
    plain = model._analysis.estimates.uncorrected.effects()
    errors = plain.values - np.asarray(truth)
    return [
        row | {"uncorrected_error": error, "uncorrected_std_error": std_error}
        for row, error, std_error in zip(rows, errors, plain.errors, strict=True)
    ]


def calibration(rows, by):
    """Bias and spread in mean standard errors, and coverage, as direct / indirect / total."""
    grouped = rows.groupby([*by, "effect"], sort=False)
    error = grouped["std_error"].mean()
    columns = {
        "bias / SE": (grouped["error"].mean() / error).map("{:.2f}".format),
        "spread / SE": (grouped["error"].std() / error).map("{:.2f}".format),
        "coverage, %": (100 * grouped["covered"].mean()).map("{:.0f}".format),
    }
    table = pd.DataFrame(columns).groupby(by, sort=False).agg(" / ".join)
    pooled = rows.groupby(by, sort=False)["covered"].mean()
    return table.assign(**{"pooled, %": (100 * pooled).map("{:.1f}".format)}).reset_index()


def report(name, table, settings, note=""):
    cells = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    text = "\n".join("| " + " | ".join(map(str, row)) + " |" for row in cells)
    text += f"\n\n{note}" if note else ""
    print(f"\n{text}", flush=True)
    if settings.publish:
        block = re.compile(f"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
        manual = block.sub(lambda match: f"{match[1]}\n{text}\n\n{match[2]}", MANUAL.read_text())
        MANUAL.write_text(manual)
