"""What both estimators do: fit, score, predict and report."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from joblib import effective_n_jobs
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, check_memory, validate_data

from .._checks import check_alpha, check_count, check_option, is_integer, is_number, listing
from .._estimation.means import METHODS
from .._nuisance.cache import cached_cross_fit
from .._nuisance.choice import gather_learners
from .._nuisance.crossfit import Recipe, check_size
from .._nuisance.fingerprint import fingerprint
from .._nuisance.workers import Notice, collect_warnings, emit, one_thread
from .._reporting.diagnostics import Diagnostics, exposure_table, learners_table
from .._reporting.results import EFFECTS
from .._reporting.summary import Summary, Wording
from .._reporting.tables import influence_table, predictions_table, subgroup_table
from .._study.folds import make_folds
from .._study.frames import column_names, named_stand_in
from .._study.reading import read_covariates, read_new_rows, read_study, read_subgroups
from .._study.roles import RoleChoice
from .._study.sample import Sample, Study
from .._typing import Array
from ..learners._fitting import draw_seed
from .analysis import Analysis, Estimates
from .estimands import Estimand

Self = TypeVar("Self", bound="Mediation")


@contextmanager
def _recording() -> Iterator[list[Notice]]:
    """Keep a copy of the warnings, and pass them on even if the work fails."""
    notices: list[Notice] = []
    try:
        with collect_warnings() as notices:
            yield notices
    finally:
        emit(notices, stacklevel=5)


class Mediation(BaseEstimator):
    """Subclasses store the parameters, and say what is asked and how it reads in words."""

    effects_: pd.DataFrame
    means_: pd.DataFrame
    direct_effect_: float
    indirect_effect_: float
    total_effect_: float
    effects_by_repeat_: pd.DataFrame
    influence_: pd.DataFrame
    nuisance_predictions_: pd.DataFrame

    _discrete_exposure: ClassVar[bool] = False

    def _check_question(self) -> None:
        """Refuse the subclass's own parameters, as far as that needs no data."""

    def _estimand(self, study: Study) -> Estimand:
        raise NotImplementedError

    def _wording(self, alpha: float) -> Wording:
        raise NotImplementedError

    def fit(self: Self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Cross-fit the nuisances and estimate the effects.

        Parameters
        ----------
        X : DataFrame (pandas or polars) or array-like of shape (n_samples, n_features)
            The exposure, intermediate confounders, mediators and covariates.
        y : array-like of shape (n_samples,)
            The outcome: binary, bounded or continuous.
        sample_weight : array-like of shape (n_samples,), optional
            Sampling weights, of any scale. A zero weight leaves the row out.
        groups : array-like of shape (n_samples,), optional
            Cluster labels. Clusters stay whole in every split, and intervals are cluster-robust.

        Returns
        -------
        self
        """
        self._forget()
        settings = self.get_params(deep=False)
        with one_thread(), _recording() as notices:
            self._check_question()
            _check_settings(settings)
            memory = None if settings["memory"] is None else check_memory(_path(settings["memory"]))
            learners = gather_learners(
                settings, in_parallel=effective_n_jobs(settings["n_jobs"]) > 1
            )
            study = read_study(
                X,
                y,
                sample_weight,
                groups,
                RoleChoice(**{role: settings[role] for role in RoleChoice.__annotations__}),
                allows_missing=settings["missing"] == "adjust",
                discrete_exposure=self._discrete_exposure,
            )
            estimand = self._estimand(study)
            learners.check(study.sample)
            check_size(study.sample, settings["n_repeats"])

            seed = _seed(settings["random_state"], study.sample if memory else None)
            seeds = np.random.default_rng(seed).integers(2**31 - 1, size=settings["n_repeats"])
            folds = make_folds(settings["cv"], study, seeds.tolist())
            recipe = Recipe(study.sample, learners, folds, seed, estimand.across)
            repeats = cached_cross_fit(recipe, memory, settings["n_jobs"], settings["verbose"])

            choices = (settings[name] for name in ("method", "stabilize", "max_weight", "n_jobs"))
            analysis = Analysis(study, recipe, repeats, estimand, *choices).asking(estimand)
            estimates = analysis.estimate()
            emit(estimates.caveats)
        self._publish(X, analysis, estimates, notices)
        return self

    def _forget(self) -> None:
        private = {"_analysis", "_estimates", "_warnings", "_columns"}
        for name in [name for name in vars(self) if name.endswith("_") or name in private]:
            delattr(self, name)

    def _publish(
        self, X: Any, analysis: Analysis, estimates: Estimates, notices: list[Notice]
    ) -> None:
        results, study = estimates.results, analysis.study
        self._analysis, self._estimates, self._columns = analysis, estimates, column_names(X)
        self._warnings = [
            f"{category.__name__}: {text}"
            for category, text in notices
            if not issubclass(category, DeprecationWarning | ResourceWarning | ImportWarning)
        ]
        validate_data(self, named_stand_in(X), skip_check_array=True)
        self.effects_, self.means_ = results.effects_table(), results.means_table()
        direct, indirect, total = self.effects_["estimate"].tolist()
        self.direct_effect_, self.indirect_effect_, self.total_effect_ = direct, indirect, total
        self.effects_by_repeat_ = pd.DataFrame(
            [each.effect_values()[0] for each in estimates.by_repeat], columns=EFFECTS
        ).rename_axis("repeat")
        self.influence_ = influence_table(results, study)
        self.nuisance_predictions_ = predictions_table(results, analysis.repeats, study)

    def _check_columns(self, X: Any) -> None:
        check_is_fitted(self)
        validate_data(self, named_stand_in(X), reset=False, skip_check_array=True)
        # scikit-learn compares names only where all are strings.
        if None not in (names := column_names(X), self._columns) and names != self._columns:
            raise ValueError(
                f"X must have the columns of fit, in order: {listing(self._columns or ())}."
            )

    def _on_new_rows(self, X: Any, y: Any, sample_weight: Any) -> Analysis:
        self._check_columns(X)
        study = read_new_rows(X, y, sample_weight, self._analysis.study.sample.schema)
        return self._analysis.on_new_rows(study)

    def _held_out(self, name: str, X: Any, y: Any, sample_weight: Any) -> float:
        """The one-step estimate of an effect or a mean on these rows."""
        with one_thread():
            estimates = self._on_new_rows(X, y, sample_weight).estimate()
        results = estimates.results
        check_option("name", name, [*EFFECTS, *results.means])
        emit(estimates.caveats, stacklevel=4)
        table = results.effects_table() if name in EFFECTS else results.means_table()
        return float(table.loc[name, "estimate"])

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The mean outcome under the intervention (or the treated level), on these rows.

        It is the one-step estimate from the fitted nuisances, whatever ``method`` is, so a search
        by this score maximises the outcome. For an outcome to avoid, use
        ``effect_scorer(..., greater_is_better=False)``. Pass rows that were not in ``fit``.
        """
        check_is_fitted(self)
        return self._held_out(self._analysis.estimand.scored_mean, X, y, sample_weight)

    def predict(self, X: Any) -> Array:
        """Each row's expected outcome under the intervention (or the treated level).

        X has the columns that it had in ``fit``, but only the covariates count. The prediction is
        a plug-in, averaged over the folds' models, and is not doubly robust.
        """
        self._check_columns(X)
        study = read_covariates(X, self._analysis.study.sample.schema)
        with one_thread():
            return self._analysis.expected_outcome(study)

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report that defines each effect in words and repeats the fit's warnings.

        It prints as text, shows as HTML in a notebook, and ``.plot()`` draws a forest plot.
        """
        check_is_fitted(self)
        check_alpha(alpha)
        return Summary(
            self._wording(alpha),
            self._estimates.results,
            self._analysis.study,
            self.effects_by_repeat_,
            len(self._analysis.recipe.folds[0]),
            list(self._warnings),
            alpha,
        )

    def effects_by(self, labels: Any, alpha: float = 0.05) -> pd.DataFrame:
        """The effects within each level of a baseline variable, with no refit.

        Parameters
        ----------
        labels : covariate's name, or array-like of shape (n_samples,)
            They must be a covariate or a function of the covariates, such as age in bands.
        alpha : float, default=0.05

        Returns
        -------
        DataFrame
            Indexed by (level, effect), with the columns of ``effects_``.
        """
        check_is_fitted(self)
        codes, names = read_subgroups(labels, self._analysis.study)
        return subgroup_table(self._estimates.results, codes, names, alpha)

    def diagnostics(self) -> Diagnostics:
        """A report with the tables ``.weights`` and ``.learners``, and ``.plot()``."""
        check_is_fitted(self)
        analysis, estimates = self._analysis, self._estimates
        with one_thread():
            learners = learners_table(
                analysis.repeats, analysis.estimand.moved_exposure(analysis.study)
            )
        exposure = exposure_table(analysis.study.sample, estimates.plans)
        return Diagnostics(estimates.results, learners, exposure, list(self._warnings))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


def _check_settings(settings: dict[str, Any]) -> None:
    check_option("method", settings["method"], METHODS)
    check_option("missing", settings["missing"], ("raise", "adjust"))
    check_count("n_repeats", settings["n_repeats"])
    if not isinstance(settings["verbose"], bool):
        check_count("verbose", settings["verbose"], minimum=0)
    if not isinstance(settings["stabilize"], bool | np.bool_):
        raise TypeError(f"stabilize must be True or False; got {settings['stabilize']!r}.")
    cap, n_jobs = settings["max_weight"], settings["n_jobs"]
    if not (
        cap is None or (isinstance(cap, str) and cap == "auto") or (is_number(cap) and cap >= 1)
    ):
        raise ValueError(
            f'max_weight must be "auto", a number of at least 1, or None; got {cap!r}.'
        )
    if n_jobs is not None and (not is_integer(n_jobs) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or an integer other than 0; got {n_jobs!r}.")
    state = settings["random_state"]
    if not (state is None or isinstance(state, np.random.RandomState)):
        check_count("random_state, unless None or a RandomState,", state, minimum=0)


def _path(memory: Any) -> Any:
    return memory.__fspath__() if hasattr(memory, "__fspath__") else memory


def _seed(random_state: Any, cached: Sample | None) -> int:
    """With a cache and no seed, the data give one, or every fit would be a miss."""
    if random_state is None and cached is not None:
        return int(fingerprint(cached)[:7], 16)
    return draw_seed(copy.deepcopy(random_state))
