"""Direct and indirect effects of a stochastic intervention."""

from typing import Any

from sklearn.base import clone

from .._checks import check_option
from .._data.study import Study
from .._estimands.stochastic import BASELINES, SIGNS, Stochastic
from .._reporting.curves import EffectCurve
from .._typing import Learner
from ..interventions._base import Intervention
from .one_time import OneTime
from .parameters import check_intervention, with_shared_docs


@with_shared_docs
class StochasticInterventionalMediation(OneTime):
    """Split the effect of nudging an exposure into parts through and around the mediators.

    By default, effects are natural minus intervened: an intervention that raises the outcome has a
    negative effect. They stay identified when a confounder of the mediators is caused by the
    exposure (Hejazi, Rudolph, van der Laan and Díaz, 2022).

    Parameters
    ----------
    intervention : IPSI, ExponentialTilt, MTPShift, ModifiedTreatmentPolicy or FixedExposure
        How the exposure is changed. Several take a `JointIntervention`, or one policy.
    baseline : {"natural", "null"}, default="natural"
        With ``"null"`` the direct and indirect effects are zero when nothing is changed.
    sign : {"natural_minus_intervened", "intervened_minus_natural"}
        The first is the paper's, and the default. With the second, an intervention that raises
        the outcome has a positive effect. Every table, curve, scorer and sentence follows it.
    policy_ratio_learner : classifier or preset, optional
        For the density ratio of a `ModifiedTreatmentPolicy` on a continuous exposure. With a
        preset, the ratio is learned by Riesz regression.

    Attributes
    ----------
    means_ : DataFrame
        Rows ``natural``, ``exposure_only``, ``intervened`` and, with ``baseline="null"``,
        ``redrawn``.
    exposure_change_ : Series
        What the intervention did: ``share_moved`` (for a tilt, the total variation distance),
        and the exposure's ``mean_before`` and ``mean_after``. Ordered labels count by rank;
        of unordered ones, an IPSI gives the share at its level, and a policy NaN. With several
        exposures it is a DataFrame, with a row for each that is changed.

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
        bias_correction: bool | str = "auto",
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
        self.bias_correction = bias_correction

    def _check_question(self) -> None:
        check_intervention("intervention", self.intervention)
        check_option("baseline", self.baseline, BASELINES)
        check_option("sign", self.sign, SIGNS)

    def _estimand(self, study: Study) -> Stochastic:
        intervention = clone(self.intervention)
        names = [exposure.name for exposure in study.schema.exposures]
        intervention._check_columns(names)
        if len(names) == 1:
            intervention = intervention._for(names[0])
        return Stochastic(intervention, self.baseline, self.sign)

    def effect_curve(self, deltas: Any, alpha: float = 0.05) -> EffectCurve:
        """The effects at each delta, from the fitted nuisances.

        For one exposure no learner is fitted, except a density ratio at each delta for a shift or a
        policy on a continuous exposure. With several exposures, the regressions that depend on
        delta are fitted again, so each point costs about half a fit.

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
