"""Direct and indirect effects of one exposure level against another."""

from typing import Any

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
    treated, control : default=1 and 0
        Two levels of the exposure. Rows at other levels help to fit the nuisances, and are part of
        the population. With several exposures, each is a tuple in their order.
    window : float, optional
        A half-width. The exposure is then a number, and ``treated`` and ``control`` are the
        centres of two windows, within which it keeps its natural distribution.

    Notes
    -----
    The other parameters and the attributes are those of `StochasticInterventionalMediation`,
    without ``intervention``, ``baseline``, ``sign`` and ``policy_ratio_learner``. The rows of
    ``means_`` are ``control``, ``exposure_only`` and ``treated``; ``score`` and ``predict``
    refer to the last.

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

    @property
    def _takes_chain(self) -> bool:
        return self.window is not None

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
