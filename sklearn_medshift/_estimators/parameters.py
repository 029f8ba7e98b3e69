"""The parameters that the estimators share: their documentation, and their checks."""

import copy
import inspect
import os
import re
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from sklearn.utils.validation import check_memory

from .._checks import check_count, check_flag, check_option, is_integer, is_number
from .._crossfit.choice import Learners, gather_learners
from .._crossfit.engine import Estimation
from .._crossfit.folds import Specification, make_folds
from .._crossfit.means import EFFICIENT_METHODS, METHODS
from .._crossfit.quarters import make_quarters, shortfall
from .._data.reading import ReadOptions
from .._data.sample import Sample
from .._data.study import Study
from .._results.finding import read_accepted
from .._runtime.cache import fingerprint
from .._runtime.workers import in_dask_worker, is_parallel
from ..interventions._base import Intervention
from ..learners._fitting import draw_seed

_Class = TypeVar("_Class", bound=type)
_SHARED_PARAMETERS = """\
exposure : column, or list of up to 20
    A column of X is given by name or position. Integers are names where X has such names.
mediators : column, list of columns or selector
    Any number and kind of columns; ``[]`` for the total effect alone.
intermediate : column, list of columns or selector, optional
    Confounders of the mediators and the outcome that the exposure may cause.
covariates : column, list of columns or selector, optional
    Baseline confounders. By default they are all the columns that have no other role.
categorical : "auto" or list of columns, default="auto"
    Which exposure and intermediate columns are discrete. ``"auto"`` takes text, booleans,
    categories, and numbers with at most 10 levels. Text and two-valued columns always are.
method : {"tmle", "onestep", "plugin", "ipw"}, default="tmle"
    The last two are for comparison, and have NaN for their standard errors.
classifier, regressor : estimator or {"linear", "auto", "thorough"}, default="auto"
    The learners of every nuisance that has none of its own.
outcome_learner : estimator or preset, optional
    For the outcome given everything else (m). With censored times, a classifier for its hazard.
exposure_learner, exposure_given_mediators_learner : estimator or preset, optional
    For the exposure given the covariates (g), and given the mediators too (e). For a
    continuous variable, a regressor is wrapped in `LocationScaleDensity` and a classifier in
    `HazardDensity`; either density may be given itself. For g in a trial, `KnownPropensity`.
intermediate_learner, intermediate_given_mediators_learner : estimator or preset, optional
    For the intermediate confounders given the exposure and covariates (b), and given the
    mediators too (d). They take the same kinds of learner as the exposure.
pseudo_outcome_learner : regressor or preset, optional
    For the averages of the outcome model over the mediators (v and s).
missingness_learner : classifier or preset, optional
    For whether the outcome is observed, and for whether a row has all of its exposure,
    intermediate confounders and mediators.
censoring_learner : classifier or preset, optional
    For the hazard of being censored.
learner_input : {"array", "frame"}, default="array"
    With ``"frame"`` your own learners get pandas DataFrames, with the columns' own names and
    units, and categories as categories.
cv : int, splitter, list of splits or False, default=5
    The folds of cross-fitting, whose test sets must partition the rows. False fits and
    predicts on all rows, which is valid only for simple learners.
n_repeats : int or "auto", default="auto"
    The number of random splits over which estimates are averaged. ``"auto"`` takes 8 for
    small studies, and fewer as the work grows: 1 for many rows, or if ``cv`` is not a number.
    Of three or more, ``bias_correction`` takes the place of one.
stabilize : bool, default=True
    Divide each set of weights by its mean. With several exposures, a window, paths or held
    mediators, they are first adjusted to balance the earlier columns more closely.
max_weight : "auto", float or None, default="auto"
    The cap on weights; ``"auto"`` is sqrt(n) log(n) / 5, and at least 10.
missing : {"raise", "adjust"}, default="raise"
    ``"adjust"`` keeps rows with gaps in any column, taking them to be missing at random.
horizon : float, optional
    A time. y is then a censored time to an event, and the outcome is the risk of event 1 by
    that time.
accepted_findings : list of str, default=()
    Kinds of finding that you have looked into, such as ``"overlap"``. They are no longer
    raised as warnings, and stay in the reports as notes.
n_jobs : int, optional
    Nuisances fitted at once, in threads or through joblib; fewer if memory is short. It does
    not change the numbers.
memory : str, path or joblib.Memory, optional
    Caches the fitted nuisances that do not depend on the intervention.
random_state : int or RandomState, optional
    Fixes folds, draws, and every learner that has no seed of its own.
verbose : int, default=0
    Above 0, show a progress bar from the start, and not only once a call has proved long.
bias_correction : bool or "auto", default="auto"
    Measure the bias that the learners leave, by training them on a quarter of the rows too; take
    it out, and widen the intervals by it. ``"auto"`` does so from 250 rows and 50 clusters, with
    the presets ``"auto"`` and ``"thorough"``, unless a learner of your own has to be fitted. It
    needs cross-fitting, and the method ``"tmle"`` or ``"onestep"``."""
_SHARED_ATTRIBUTES = """\
effects_ : DataFrame
    Rows ``direct``, ``indirect`` and ``total``; columns ``estimate``, ``std_error``,
    ``ci_lower``, ``ci_upper`` (95%) and ``p_value``.
direct_effect_, indirect_effect_, total_effect_ : float
effects_by_repeat_ : DataFrame of shape (n_repeats, 3)
    Each split's estimates, whose spread shows how much the split mattered. All have the same
    correction for bias.
influence_ : DataFrame of shape (n_samples, 3)
    Centred influence values on X's index, each times its row's weight over the mean weight.
    The standard error adds to theirs the noise of repeated splits, and any correction for bias.
nuisance_predictions_ : DataFrame
    On X's index: the fold, out-of-fold predictions at the observed values, and each mean's
    weight. Averaged over repeats, with the fold of the first.
nuisance_models_ : dict
    For each row of ``diagnostics().learners``, a list of its fitted learners, one for each
    fold of each repeat. A nuisance of several columns gives dicts by their names.
nuisance_features_ : dict
    For each nuisance, the names of its learners' columns, in order.
n_features_in_ : int
    The number of columns of X.
feature_names_in_ : ndarray of str
    The names of X's columns, if all are strings."""
# With n_repeats="auto": the most repeats, and the most rows over all the repeats.
_MOST_REPEATS, _REPEATED_ROWS = 8, 10_000
_FEWEST_REPEATS = 2  # that the quarters leave, since it takes two to show the splits' noise
# With bias_correction="auto". With fewer, the bias is small beside the noise of measuring it.
_FEWEST_ROWS, _FEWEST_CLUSTERS = 250, 50


def with_shared_docs(estimator: _Class) -> _Class:
    """Complete a class's docstring with the shared parameters and attributes.

    The class documents only what is its own, or what means something else for it.
    """
    if estimator.__doc__ is None:  # Python was told to drop docstrings.
        return estimator
    order = list(inspect.signature(estimator).parameters)
    sections = inspect.cleandoc(estimator.__doc__).split("\n\n")
    for j, section in enumerate(sections):
        title, *rest = section.split("\n", 2)
        if title == "Parameters":
            entries = _entries(_SHARED_PARAMETERS) | _entries(rest[1])
            names = [name for name in order if name in entries]
        elif title == "Attributes":
            entries = _entries(_SHARED_ATTRIBUTES) | _entries(rest[1])
            names = list(dict.fromkeys(["effects_", *_entries(rest[1]), *entries]))
        else:
            continue
        sections[j] = "\n".join([title, rest[0], *(entries[name] for name in names)])
    estimator.__doc__ = textwrap.indent("\n\n".join(sections), "    ").lstrip() + "\n    "
    return estimator


def _entries(section: str) -> dict[str, str]:
    """The entries of a numpydoc section, by the first name that each documents."""
    return {re.split(r"[,\s]", entry)[0]: entry for entry in re.split(r"\n(?=\S)", section)}


@dataclass(frozen=True)
class Parameters:
    """The shared parameters of one fit, checked, and sorted by the step that uses them."""

    reading: ReadOptions
    cv: Any
    n_repeats: int | str
    random_state: Any
    learners: Learners
    estimation: Estimation
    memory: Any
    n_jobs: int | None
    verbose: int
    bias_correction: bool | str

    @property
    def _deals_folds(self) -> bool:
        return self.cv is None or is_integer(self.cv)

    def count_repeats(self, sample: Sample, cost: float) -> int:
        """The number of repeats, where one repeat has the engine's relative `cost`.

        "auto" takes fewer for more rows, since a split's noise falls with them and its cost grows.
        """
        if not isinstance(self.n_repeats, str):
            return self.n_repeats
        if not self._deals_folds or self.cv == len(sample):
            return 1
        return int(np.clip(_REPEATED_ROWS / len(sample), 1, _MOST_REPEATS) / cost) or 1

    def specification(
        self, study: Study, cost: float, has_room: Callable[[int], bool]
    ) -> Specification:
        """Split the rows into the folds of each repeat, and into quarters to correct for bias.

        `cost` is as in `count_repeats`, and `has_room` says whether so many repeats fit in memory.
        """
        seed, n_repeats = self._seed(study.sample), self.count_repeats(study.sample, cost)
        folds = make_folds(self.cv, study, n_repeats, seed)
        plain = Specification(study.sample, self.learners, folds, seed)
        if not self._corrects_bias(study.sample):
            return plain
        # A second quarter lowers the noise a little, and is taken where the work is small.
        two = len(study.sample) * cost <= _REPEATED_ROWS
        quarters = make_quarters(study, folds[0], seed, dealt=self._deals_folds, two=two)
        if isinstance(self.n_repeats, str) and n_repeats > _FEWEST_REPEATS:
            folds = folds[:-1]
        if lack := shortfall(study, folds[0], quarters):
            return replace(plain, why_no_quarters=lack)
        if not has_room(len(folds + quarters)):
            return replace(plain, why_no_quarters="its predictions would not fit in memory")
        return replace(plain, folds=folds, quarters=quarters)

    def _corrects_bias(self, sample: Sample) -> bool:
        if self.cv is False or self.estimation.method not in EFFICIENT_METHODS:
            return False
        if isinstance(self.bias_correction, str):
            n_units = len(sample) if sample.clusters is None else sample.clusters.max() + 1
            is_large = len(sample) >= _FEWEST_ROWS and n_units >= _FEWEST_CLUSTERS
            return bool(is_large and self.learners.learn_from_few_rows)
        return bool(self.bias_correction)

    def _seed(self, sample: Sample) -> int:
        """The seed of the fit.

        With a cache and no `random_state` it comes from the data, or every fit would be a miss.
        """
        if self.random_state is None and self.memory is not None:
            return int(fingerprint(sample)[:7], 16)
        return draw_seed(copy.deepcopy(self.random_state))


def read_parameters(model: Any) -> Parameters:
    """Check the parameters that every estimator has, and gather them."""
    _check_parameters(model)
    in_parallel = is_parallel(model.n_jobs) or in_dask_worker()
    learners = gather_learners(model, model._n_visits, in_parallel=in_parallel)
    horizon = None if model.horizon is None else float(model.horizon)
    return Parameters(
        ReadOptions(
            model.missing != "raise",
            model.missing == "continue",
            horizon,
            model._discrete_exposure,
            learners.read_codes,
            learners.are_presets,
            learners.take_objects,
            learners.text_columns,
        ),
        model.cv,
        model.n_repeats,
        model.random_state,
        learners,
        Estimation(model.method, model.stabilize, model.max_weight),
        model.memory,
        model.n_jobs,
        model.verbose,
        model.bias_correction,
    )


def _check_parameters(model: Any) -> None:
    check_option("method", model.method, METHODS)
    if model._n_visits is None and isinstance(model.missing, str) and model.missing == "continue":
        raise ValueError(
            'missing="continue" is for the visits of LongitudinalMediation. At one time, '
            'missing="adjust" already keeps every row.'
        )
    at_visits = () if model._n_visits is None else ("continue",)
    check_option("missing", model.missing, ("raise", "adjust", *at_visits))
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
    correction = model.bias_correction
    if not (
        correction == "auto"
        if isinstance(correction, str)
        else isinstance(correction, bool | np.bool_)
    ):
        raise ValueError(f'bias_correction must be True, False or "auto"; got {correction!r}.')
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


def check_intervention(parameter: str, given: Any) -> None:
    """Refuse a value of `parameter` that is no intervention, or whose delta is invalid."""
    if not isinstance(given, Intervention):
        raise TypeError(
            f"{parameter} must be an IPSI, ExponentialTilt, MTPShift, ModifiedTreatmentPolicy, "
            f"FixedExposure or JointIntervention, such as IPSI(delta=2); got {given!r}."
        )
    given._check_delta()
