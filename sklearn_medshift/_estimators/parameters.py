"""The parameters that the estimators share, checked and sorted by the step that uses them."""

import copy
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils.validation import check_memory

from .._analysis.analysis import Estimation
from .._checks import check_count, check_flag, check_option, is_integer, is_number
from .._estimation.means import METHODS
from .._nuisance.choice import Learners, gather_learners
from .._results.finding import read_accepted
from .._runtime.cache import fingerprint
from .._runtime.workers import in_dask_worker, is_parallel
from .._study.raw.roles import RoleChoice
from .._study.reading import Reading
from .._study.sample import Sample
from ..learners._fitting import draw_seed

_MOST_REPEATS, _REPEATED_ROWS = 8, 10_000


@dataclass(frozen=True)
class Parameters:
    reading: Reading
    cv: Any
    n_repeats: int | str
    random_state: Any
    learners: Learners
    estimation: Estimation
    memory: Any
    n_jobs: int | None
    verbose: int

    def count_repeats(self, sample: Sample, cost: float) -> int:
        """A split's noise falls with the rows, and its cost grows with them."""
        if not isinstance(self.n_repeats, str):
            return self.n_repeats
        if not (self.cv is None or is_integer(self.cv)) or self.cv == len(sample):
            return 1
        return int(np.clip(_REPEATED_ROWS / len(sample), 1, _MOST_REPEATS) / cost) or 1

    def seed(self, sample: Sample) -> int:
        """With a cache and no seed, the data give one, or every fit would be a miss."""
        if self.random_state is None and self.memory is not None:
            return int(fingerprint(sample)[:7], 16)
        return draw_seed(copy.deepcopy(self.random_state))


def read_parameters(model: Any) -> Parameters:
    _check(model)
    learners = gather_learners(model, in_parallel=is_parallel(model.n_jobs) or in_dask_worker())
    roles = RoleChoice(
        model.exposure, model.mediators, model.intermediate, model.covariates, model.categorical
    )
    horizon = None if model.horizon is None else float(model.horizon)
    return Parameters(
        Reading(
            roles,
            model.missing == "adjust",
            horizon,
            model._discrete_exposure,
            learners.read_codes,
            learners.are_presets,
        ),
        model.cv,
        model.n_repeats,
        model.random_state,
        learners,
        Estimation(model.method, model.stabilize, model.max_weight),
        model.memory,
        model.n_jobs,
        model.verbose,
    )


def _check(model: Any) -> None:
    check_option("method", model.method, METHODS)
    check_option("missing", model.missing, ("raise", "adjust"))
    if not (model.horizon is None or (is_number(model.horizon) and 0 < model.horizon < np.inf)):
        raise ValueError(
            f"horizon must be None or a positive number, in the units of y's 'time'; got "
            f"{model.horizon!r}."
        )
    repeats = model.n_repeats
    if not (repeats == "auto" if isinstance(repeats, str) else is_integer(repeats) and repeats > 0):
        raise ValueError(f'n_repeats must be "auto" or an integer of at least 1; got {repeats!r}.')
    if not isinstance(model.verbose, bool):
        check_count("verbose", model.verbose, minimum=0)
    read_accepted(model.accepted_findings)
    check_flag("stabilize", model.stabilize)
    if not isinstance(model.memory, str | os.PathLike):
        check_memory(model.memory)
    check_option("learner_input", model.learner_input, ("array", "frame"))
    cap, n_jobs, state = model.max_weight, model.n_jobs, model.random_state
    if not (
        cap is None or (isinstance(cap, str) and cap == "auto") or (is_number(cap) and cap >= 1)
    ):
        raise ValueError(
            f'max_weight must be "auto", a number of at least 1, or None; got {cap!r}.'
        )
    if n_jobs is not None and (not is_integer(n_jobs) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or an integer other than 0; got {n_jobs!r}.")
    if not (state is None or isinstance(state, np.random.RandomState)):
        check_count("random_state, unless None or a RandomState,", state, minimum=0)
