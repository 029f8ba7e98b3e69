"""Direct and indirect effects of one exposure level against another."""

from typing import Any, cast

import numpy as np

from .._analysis.estimands.comparisons import read_levels, read_windows
from .._analysis.estimands.two_levels import TwoLevels
from .._checks import is_number
from .._study.sample import Study
from .._typing import Learner
from .decompositions import Decompositions


class InterventionalMediation(Decompositions):
    """Split the effect of one level against another into parts through and around the mediators.

    These are the natural direct and indirect effects when there is no intermediate confounder,
    and the interventional effects when there is. Effects are treated minus control, the opposite
    sign to the default of `StochasticInterventionalMediation`.

    Parameters
    ----------
    treated : level, default=1
        A level of the exposure. With several exposures, a tuple in their order.
    control : level, default=0
        Likewise. Rows at other levels help to fit the nuisances, and are part of the population.
    window : float, optional
        A half-width. The exposure is then a number, and ``treated`` and ``control`` are the
        centres of two windows, within which it keeps its natural distribution.
    exposure : column, or list of up to 20
        A column of X is given by name or position. Integers are names where X has such names.
    mediators : column, list of columns or selector
        Any number and kind of columns; ``[]`` for the total effect alone.
    intermediate : column, list of columns or selector, optional
        Confounders of the mediators and the outcome that the exposure may cause.
    covariates : column, list of columns or selector, optional
        Baseline confounders. By default they are all the columns that have no other role.
    categorical : "auto" or list of columns, default="auto"
        Which intermediate columns are discrete; the exposure is, unless there is a ``window``.
        ``"auto"`` takes text, booleans,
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
        Likewise for the intermediate confounders (b and d).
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
    stabilize : bool, default=True
        Divide each set of weights by its mean.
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
        Caches the fitted nuisances.
    random_state : int or RandomState, optional
        Fixes folds, draws, and every learner that has no seed of its own.
    verbose : int, default=0
        Above 0, show a progress bar.

    Attributes
    ----------
    effects_ : DataFrame
        Rows ``direct``, ``indirect`` and ``total``; columns ``estimate``, ``std_error``,
        ``ci_lower``, ``ci_upper`` (95%) and ``p_value``.
    means_ : DataFrame
        Rows ``control``, ``exposure_only`` and ``treated``. ``score`` and ``predict`` refer to the
        last.
    direct_effect_, indirect_effect_, total_effect_ : float
    effects_by_repeat_ : DataFrame of shape (n_repeats, 3)
        Each split's estimates, whose spread shows how much the split mattered.
    influence_ : DataFrame of shape (n_samples, 3)
        Centred influence values on X's index, each times its row's weight over the mean weight.
        With repeats, the standard error adds the splits' noise to theirs.
    nuisance_predictions_ : DataFrame
        On X's index: the fold, out-of-fold predictions at the observed values, and each mean's
        weight. Averaged over repeats, with the fold of the first.
    nuisance_models_ : dict
        For each row of ``diagnostics().learners``, a list of its fitted learners, one for each
        fold of each repeat. A nuisance of several columns gives dicts by their names.
    nuisance_features_ : dict
        Likewise, the names of the learners' columns, in order.
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    Examples
    --------
    >>> from sklearn_medshift.datasets import make_mediation
    >>> study = make_mediation("no_intermediate", 1000, random_state=0)
    >>> model = InterventionalMediation(**study.roles, random_state=0)
    >>> model.fit(study.data, study.target).means_.index.tolist()
    ['control', 'exposure_only', 'treated']
    """

    def __init__(
        self,
        *,
        treated: Any = 1,
        control: Any = 0,
        window: float | None = None,
        exposure: Any = None,
        mediators: Any = None,
        intermediate: Any = None,
        covariates: Any = None,
        categorical: Any = "auto",
        method: str = "tmle",
        classifier: Learner = "auto",
        regressor: Learner = "auto",
        outcome_learner: Learner = None,
        exposure_learner: Learner = None,
        exposure_given_mediators_learner: Learner = None,
        intermediate_learner: Learner = None,
        intermediate_given_mediators_learner: Learner = None,
        pseudo_outcome_learner: Learner = None,
        missingness_learner: Learner = None,
        censoring_learner: Learner = None,
        learner_input: str = "array",
        cv: Any = 5,
        n_repeats: int | str = "auto",
        stabilize: bool = True,
        max_weight: float | str | None = "auto",
        missing: str = "raise",
        horizon: float | None = None,
        accepted_findings: Any = (),
        n_jobs: int | None = None,
        memory: Any = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.treated = treated
        self.control = control
        self.window = window
        self.exposure = exposure
        self.mediators = mediators
        self.intermediate = intermediate
        self.covariates = covariates
        self.categorical = categorical
        self.method = method
        self.classifier = classifier
        self.regressor = regressor
        self.outcome_learner = outcome_learner
        self.exposure_learner = exposure_learner
        self.exposure_given_mediators_learner = exposure_given_mediators_learner
        self.intermediate_learner = intermediate_learner
        self.intermediate_given_mediators_learner = intermediate_given_mediators_learner
        self.pseudo_outcome_learner = pseudo_outcome_learner
        self.missingness_learner = missingness_learner
        self.censoring_learner = censoring_learner
        self.learner_input = learner_input
        self.cv = cv
        self.n_repeats = n_repeats
        self.stabilize = stabilize
        self.max_weight = max_weight
        self.missing = missing
        self.horizon = horizon
        self.accepted_findings = accepted_findings
        self.n_jobs = n_jobs
        self.memory = memory
        self.random_state = random_state
        self.verbose = verbose

    @property
    def _discrete_exposure(self) -> bool:
        return self.window is None

    def _two_levels(self, question: str, instead: str) -> TwoLevels:
        return cast(TwoLevels, self._analysis.estimand)

    def _check_question(self) -> None:
        if not (self.window is None or (is_number(self.window) and 0 < self.window < np.inf)):
            raise ValueError(
                f"window must be None or a positive half-width, in the exposure's units; got "
                f"{self.window!r}."
            )

    def _estimand(self, study: Study) -> TwoLevels:
        if self.window is None:
            return read_levels(study.sample.schema, self.treated, self.control)
        return read_windows(study, self.treated, self.control, float(self.window))
