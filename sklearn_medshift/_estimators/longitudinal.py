"""Direct and indirect effects of an exposure that varies over time."""

from typing import Any

from sklearn.base import clone

from .._crossfit.counterfactuals import Regime
from .._data.reading import ReadOptions
from .._data.roles import Columns, RoleChoice, choice_over_time
from .._data.study import Study
from .._data.visits import read_visits
from .._estimands.longitudinal import Longitudinal
from .._questions.outcomes import after_visits
from .._reporting.curves import EffectCurve
from .._reporting.outcomes import OutcomeEffects
from .._typing import Learner
from .base import Mediation
from .nested import list_parameters, nested_under, with_parameters
from .parameters import check_intervention, with_shared_docs


@with_shared_docs
class LongitudinalMediation(Mediation):
    """Split the effect of changing an exposure at several visits into direct and indirect parts.

    X has one row for each person. At each visit come its confounders, its exposure, its
    intermediate confounders and its mediators, in that order, and each may depend on all that came
    before. Effects are intervention minus reference, and the total is the change that would really
    be seen.

    A search reaches into a list of interventions or learners: ``intervention__delta`` sets every
    entry that has a delta, ``intervention__visit2__delta`` sets the second's, and
    ``intervention__visit2`` replaces that entry.

    Parameters
    ----------
    intervention : IPSI, ExponentialTilt, MTPShift, ModifiedTreatmentPolicy or FixedExposure
        One for all visits, or a list that has one for each, with None for a visit left alone. A
        policy or a bound is given every column that comes before the exposure. Visits with several
        exposures take a `JointIntervention`, which may name the columns of them all.
    reference : intervention or list of them, optional
        What the intervention is compared with. By default it is the natural course.
    exposure : list
        One entry for each visit: a column, a list of columns, or ``[]``. There may be up to 60
        visits.
    mediators : list
        One entry for each visit, as for ``exposure``. ``[]`` gives the total effect alone.
    confounders : list, optional
        One entry for each visit, of the columns that come before its exposure.
    intermediate : list, optional
        One entry for each visit, of the confounders that come between its exposure and mediators.
    times : list of float, optional
        With ``horizon``, the time of each visit. A row is at a visit if its time in y is later.
    categorical : "auto" or list of columns, default="auto"
        Which exposures are discrete. ``"auto"`` takes text, booleans, categories, and numbers with
        at most 10 levels.
    outcome_learner : estimator or preset, or list of them, optional
        For the outcome given all the past. With censored times, a classifier for its hazard. This
        and the next five may be a list with one for each visit, and None for the general learner.
    exposure_learner : estimator or preset, or list of them, optional
        For each exposure given its past. Where it was randomised, a `KnownPropensity`.
    pseudo_outcome_learner : regressor or preset, or list of them, optional
        For the regressions that carry the outcome back, visit by visit.
    policy_ratio_learner : classifier or preset, or list of them, optional
        For the density ratio of a shift or a policy on a continuous exposure.
    missingness_learner : classifier or preset, or list of them, optional
        For dropping out, where there is no ``horizon``.
    censoring_learner : classifier or preset, or list of them, optional
        For dropping out, where there is a ``horizon``.
    n_repeats : int or "auto", default="auto"
        The number of random splits over which estimates are averaged. ``"auto"`` takes fewer as
        the rows and the visits grow.
    stabilize : bool, default=True
        Adjust each set of weights so that it balances the past more closely, and scale it to the
        mean that it should have. With False, the weights are only capped.
    missing : {"raise", "adjust", "continue"}, default="raise"
        With ``"continue"`` a row goes on after a gap, and an exposure that was not recorded is left
        alone. With ``"adjust"`` it drops out at its first gap in an exposure, an intermediate
        confounder or a mediator. Dropping out must be at random given the past.

    Attributes
    ----------
    means_ : DataFrame
        Rows ``natural`` (or ``reference``), ``exposure_only``, ``intervened`` and ``redrawn``.
    exposure_change_ : Series
        ``share_moved``, ``mean_before`` and ``mean_after``, given the observed past, and averaged
        over the visits that are changed.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from sklearn_medshift import IPSI
    >>> rng, X = np.random.default_rng(0), pd.DataFrame({"z0": np.zeros(500)})
    >>> for k in 1, 2:
    ...     X[f"a{k}"] = rng.binomial(1, 0.3 + 0.3 * (X[f"z{k - 1}"] > 0))
    ...     X[f"z{k}"] = 0.5 * X[f"a{k}"] + rng.normal(size=500)
    >>> y = X["a2"] + X["z1"] + X["z2"] + rng.normal(size=500)
    >>> model = LongitudinalMediation(
    ...     IPSI(3), exposure=["a1", "a2"], mediators=["z1", "z2"], covariates=[], n_repeats=1
    ... )
    >>> model.set_params(random_state=0).fit(X, y).effects_.index.tolist()
    ['direct', 'indirect', 'total']
    """

    def __init__(
        self,
        intervention: Any = None,
        reference: Any = None,
        *,
        exposure: Any = None,
        mediators: Any = None,
        confounders: Any = None,
        intermediate: Any = None,
        covariates: Any = None,
        times: Any = None,
        horizon: float | None = None,
        categorical: Any = "auto",
        method: str = "tmle",
        classifier: Learner = "auto",
        regressor: Learner = "auto",
        outcome_learner: Learner = None,
        exposure_learner: Learner = None,
        pseudo_outcome_learner: Learner = None,
        policy_ratio_learner: Learner = None,
        missingness_learner: Learner = None,
        censoring_learner: Learner = None,
        learner_input: str = "array",
        cv: Any = 5,
        n_repeats: int | str = "auto",
        stabilize: bool = True,
        max_weight: float | str | None = "auto",
        missing: str = "raise",
        accepted_findings: Any = (),
        n_jobs: int | None = None,
        memory: Any = None,
        random_state: Any = None,
        verbose: int = 0,
        bias_correction: bool | str = "auto",
    ) -> None:
        self.intervention = intervention
        self.reference = reference
        self.exposure = exposure
        self.mediators = mediators
        self.confounders = confounders
        self.intermediate = intermediate
        self.covariates = covariates
        self.times = times
        self.horizon = horizon
        self.categorical = categorical
        self.method = method
        self.classifier = classifier
        self.regressor = regressor
        self.outcome_learner = outcome_learner
        self.exposure_learner = exposure_learner
        self.pseudo_outcome_learner = pseudo_outcome_learner
        self.policy_ratio_learner = policy_ratio_learner
        self.missingness_learner = missingness_learner
        self.censoring_learner = censoring_learner
        self.learner_input = learner_input
        self.cv = cv
        self.n_repeats = n_repeats
        self.stabilize = stabilize
        self.max_weight = max_weight
        self.missing = missing
        self.accepted_findings = accepted_findings
        self.n_jobs = n_jobs
        self.memory = memory
        self.random_state = random_state
        self.verbose = verbose
        self.bias_correction = bias_correction

    def _lists_by_visit(self) -> dict[str, Any]:
        """The parameters that now hold a list of interventions or learners."""
        return {
            name: value
            for name, value in super().get_params(deep=False).items()
            if (name in {"intervention", "reference"} or name.endswith("_learner"))
            and isinstance(value, list | tuple)
        }

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the parameters, with those in a list under names such as ``reference__visit1``."""
        parameters = super().get_params(deep=deep)
        for name, entries in self._lists_by_visit().items() if deep else ():
            nested = list_parameters(entries)
            parameters |= {f"{name}__{key}": value for key, value in nested.items()}
        return parameters

    def set_params(self, **params: Any) -> "LongitudinalMediation":
        """Set parameters. A list that is reached into is replaced by a changed copy."""
        super().set_params(**{key: value for key, value in params.items() if "__" not in key})
        lists = self._lists_by_visit()
        for name, entries in lists.items():
            if changes := nested_under(name, params):
                setattr(self, name, with_parameters(name, entries, changes))
        others = [key for key in params if "__" in key and key.partition("__")[0] not in lists]
        for name, _, nested in (key.partition("__") for key in others):
            if nested.startswith("visit") and name in self.get_params(deep=False):
                raise ValueError(
                    f"{name}__{nested} sets one visit's entry, but {name} is not a list. Give it "
                    f"one entry for each visit first, as in {name}=[None, None]."
                )
        return super().set_params(**{key: params[key] for key in others})

    @property
    def _n_visits(self) -> int:
        return len(choice_over_time(self).visits)

    def _regime(self, parameter: str) -> Regime:
        """A checked copy of `intervention` or `reference`, with an entry for each visit."""
        given, n_visits = getattr(self, parameter), self._n_visits
        if not isinstance(given, list | tuple):
            if given is not None or parameter == "intervention":
                check_intervention(parameter, given)
            return (given and clone(given),) * n_visits
        if len(given) != n_visits:
            raise ValueError(
                f"{parameter} has {len(given)} entries and exposure has {n_visits}. Give one for "
                "every visit, with None for a visit left alone, or a single one for all."
            )
        for visit, intervention in enumerate(given, 1):
            if intervention is not None:
                check_intervention(f"{parameter} at visit {visit}", intervention)
        copies = {intervention: intervention and clone(intervention) for intervention in given}
        return tuple(copies[intervention] for intervention in given)

    def _check_question(self) -> None:
        self._regime("intervention")
        self._regime("reference")

    def _roles(self) -> RoleChoice:
        return choice_over_time(self)

    def _read(self, reading: ReadOptions, *data: Any) -> tuple[Study, Columns]:
        return read_visits(reading, self._roles(), *data)

    def _estimand(self, study: Study) -> Longitudinal:
        regimes = self._regime("intervention"), self._regime("reference")
        return Longitudinal(*regimes, study.longitudinal.blocks)

    def effect_curve(self, deltas: Any, alpha: float = 0.05) -> EffectCurve:
        """The effects at each delta, from the fitted nuisances.

        Every visit gets the same delta. The regressions that depend on it are fitted again, so each
        point costs about half a fit. Of a long, smooth curve, most points are interpolated.

        Parameters
        ----------
        deltas : array-like of shape (n_points,), or dict of them
            Up to 10,000 values of the intervention's delta. For a `JointIntervention`, give a dict
            by column; every combination is tried, and other columns keep their deltas.
        alpha : float, default=0.05
            One minus the level of the intervals and bands.

        Returns
        -------
        EffectCurve
        """
        return self._effect_curve(deltas, alpha)

    def effects_by_visit(self, outcomes: Any, alpha: float = 0.05) -> OutcomeEffects:
        """The course of the effects over time: those of the first k visits on the k-th outcome.

        Parameters
        ----------
        outcomes : DataFrame of shape (n_samples, n_visits)
            A column for each visit in order, measured after it, with the rows of the fit's X. It
            may be a later visit's column too. A column that is all NaN leaves its visit out.
        alpha : float, default=0.05

        Returns
        -------
        OutcomeEffects
            Indexed by (visit, effect), with the columns of ``effects_``, and ``band_lower`` and
            ``band_upper``, which hold for all of an effect's visits at once.
        """
        self._refuse_rows_of_the_fit("effects_by_visit", "Fit each outcome as y, with its visits.")
        inquiry = self._inquiry(alpha)
        return inquiry.outcomes("visit", after_visits(inquiry.fit, outcomes))
