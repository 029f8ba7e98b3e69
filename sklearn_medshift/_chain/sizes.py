"""Refuse a course whose chains would not fit in memory."""

from .._nuisance.choice import Learners
from .._nuisance.sizes import training_rows
from .._runtime.workers import jobs_that_fit, require_memory
from .._study.course import Course
from .._study.encoding import narrower

# Rough counts of the numbers held. `benchmarks.cost.chains` measures the real peaks.
_PER_ROW_AND_BLOCK, _PER_ROW, _FEATURE_COPIES = 30, 400, 10


def check_size(
    course: Course, learners: Learners, n_repeats: int, n_jobs: int | None
) -> int | None:
    """Give the `n_jobs` that there is room for."""
    n_rows, n_blocks, schema = len(course), len(course.blocks), course.sample.schema
    n_visits = len(course.exposures)
    kept = 8 * n_rows * (_PER_ROW + _PER_ROW_AND_BLOCK * n_blocks * n_repeats)
    what = f"The predictions for {n_rows:,} rows, {n_visits} visits and n_repeats={n_repeats}"
    require_memory(kept, what, "Use fewer repeats, visits or rows.")
    rows = min(0.8 * n_rows, training_rows(course.sample, learners))
    width = course.sample.covariates.shape[1] + course.sample.mediators.shape[1]
    fitting, what = (
        8 * _FEATURE_COPIES * rows * width,
        f"Fitting on {rows:,.0f} rows by {width:,} columns",
    )
    require_memory(kept + fitting, what, narrower(schema.covariates + schema.mediators))
    return jobs_that_fit(n_jobs, kept + fitting, fitting)
