"""Direct and indirect effects of a stochastic intervention."""

from typing import Any

from sklearn.base import clone

from .._analysis.estimands.stochastic import BASELINES, SIGNS, Stochastic
from .._checks import check_option
from .._study.sample import Study
from .._typing import Learner
from ..interventions._base import Intervention
from .decompositions import Decompositions
from .intervening import Intervening, check_intervention


class StochasticInterventionalMediation(Intervening, Decompositions):
    """Split the effect of nudging an exposure into parts through and around the mediators.

    By default, effects are natural minus intervened: an intervention that raises the outcome has a
    negative effect. They stay identified when a confounder of the mediators is caused by the
    exposure (Hejazi, Rudolph, van der Laan and Díaz, 2022).

    Parameters
    ----------
    intervention : IPSI, ExponentialTilt, MTPShift, ModifiedTreatmentPolicy or FixedExposure
        How the exposure is changed. Several take a `JointIntervention`, or one policy.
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
    baseline : {"natural", "null"}, default="natural"
        With ``"null"`` the direct and indirect effects are zero when nothing is changed.
    sign : {"natural_minus_intervened", "intervened_minus_natural"}
        The first is the paper's, and the default. With the second, an intervention that raises
        the outcome has a positive effect. Every table, curve, scorer and sentence follows it.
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
    policy_ratio_learner : classifier or preset, optional
        For the density ratio of a `ModifiedTreatmentPolicy` on a continuous exposure. With a
        preset, the ratio is learned by Riesz regression.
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
        Caches the fitted nuisances, which do not depend on delta.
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
        Rows ``natural``, ``exposure_only``, ``intervened`` and, with ``baseline="null"``,
        ``redrawn``.
    direct_effect_, indirect_effect_, total_effect_ : float
    exposure_change_ : Series
        What the intervention did: ``share_moved`` (for a tilt, the total variation distance),
        and the exposure's ``mean_before`` and ``mean_after``. Ordered labels count by rank;
        of unordered ones, an IPSI gives the share at its level, and a policy NaN. With several
        exposures it is a DataFrame, with a row for each that is changed.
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
    >>> from sklearn_medshift import IPSI
    >>> from sklearn_medshift.datasets import make_mediation
    >>> study = make_mediation("no_intermediate", 1000, random_state=0)
    >>> model = StochasticInterventionalMediation(IPSI(3), **study.roles, random_state=0)
    >>> model.fit(study.data, study.target).effects_.index.tolist()
    ['direct', 'indirect', 'total']

    More questions of that fit, each of which gives a table or a report:

    >>> reports = model.summary(), model.diagnostics(), model.sensitivity()
    >>> tables = model.effects_table(), model.overall_effect(), model.proportion_mediated()
    >>> tables = model.effects_by(study.data["W1"] > 0), model.effect_modifiers("W1")
    >>> model.effect_curve([0.5, 2]).deltas.tolist()
    [0.5, 2.0]

    And of new rows:

    >>> new = make_mediation("no_intermediate", 2000, random_state=1)
    >>> model.evaluate(new.data, new.target).shape, model.predict(new.data).shape
    ((3, 5), (2000,))
    >>> round(model.score(new.data, new.target))
    2
    """

    def __init__(
        self,
        intervention: Intervention | None = None,
        *,
        exposure: Any = None,
        mediators: Any = None,
        intermediate: Any = None,
        covariates: Any = None,
        categorical: Any = "auto",
        method: str = "tmle",
        baseline: str = "natural",
        sign: str = "natural_minus_intervened",
        classifier: Learner = "auto",
        regressor: Learner = "auto",
        outcome_learner: Learner = None,
        exposure_learner: Learner = None,
        exposure_given_mediators_learner: Learner = None,
        intermediate_learner: Learner = None,
        intermediate_given_mediators_learner: Learner = None,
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
        horizon: float | None = None,
        accepted_findings: Any = (),
        n_jobs: int | None = None,
        memory: Any = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.intervention = intervention
        self.exposure = exposure
        self.mediators = mediators
        self.intermediate = intermediate
        self.covariates = covariates
        self.categorical = categorical
        self.method = method
        self.baseline = baseline
        self.sign = sign
        self.classifier = classifier
        self.regressor = regressor
        self.outcome_learner = outcome_learner
        self.exposure_learner = exposure_learner
        self.exposure_given_mediators_learner = exposure_given_mediators_learner
        self.intermediate_learner = intermediate_learner
        self.intermediate_given_mediators_learner = intermediate_given_mediators_learner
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
        self.horizon = horizon
        self.accepted_findings = accepted_findings
        self.n_jobs = n_jobs
        self.memory = memory
        self.random_state = random_state
        self.verbose = verbose

    def _check_question(self) -> None:
        check_intervention("intervention", self.intervention)
        check_option("baseline", self.baseline, BASELINES)
        check_option("sign", self.sign, SIGNS)

    def _estimand(self, study: Study) -> Stochastic:
        intervention, names = (
            clone(self.intervention),
            [x.name for x in study.sample.schema.exposures],
        )
        intervention._check_columns(names)
        if len(names) == 1:
            intervention = intervention._for(names[0])
        return Stochastic(intervention, self.baseline, self.sign)
