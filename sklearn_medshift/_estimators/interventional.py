"""Direct and indirect effects of one exposure level against another."""

from typing import Any, cast

import numpy as np

from .._checks import check_option, is_number
from .._data.study import Study
from .._estimands.two_levels import POPULATIONS, TwoLevels, read_levels, read_windows
from .._typing import Learner
from .one_time import OneTime
from .parameters import with_shared_docs


@with_shared_docs
class InterventionalMediation(OneTime):
    """Split the effect of one level against another into parts through and around the mediators.

    These are the natural direct and indirect effects when there is no intermediate confounder,
    and the interventional effects when there is. Effects are treated minus control, the opposite
    sign to the default of `StochasticInterventionalMediation`.

    Parameters
    ----------
    treated : level, default=1
        A level of the exposure. With several exposures, a tuple in their order.
    control : level, default=0
        The level to compare it with. Rows at other levels help to fit the nuisances, and are part
        of the population.
    window : float, optional
        A half-width. The exposure is then a number, and ``treated`` and ``control`` are the
        centres of two windows, within which it keeps its natural distribution.
    categorical : "auto" or list of columns, default="auto"
        Which intermediate columns are discrete; the exposure is, unless there is a ``window``.
        ``"auto"`` takes text, booleans, categories, and numbers with at most 10 levels. Text and
        two-valued columns always are.
    population : {"all", "treated", "control"}, default="all"
        Whom every effect is averaged over: all the rows, or those that had that level. The treated
        need no overlap where nobody is treated, and the controls none where everybody is.

    Attributes
    ----------
    means_ : DataFrame
        Rows ``control``, ``exposure_only`` and ``treated``. ``score`` and ``predict`` refer to the
        last.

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
        bias_correction: bool | str = "auto",
        population: str = "all",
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
        self.bias_correction = bias_correction
        self.population = population

    @property
    def _discrete_exposure(self) -> bool:
        return self.window is None

    def _two_levels(self, question: str, instead: str) -> TwoLevels:
        return cast(TwoLevels, self._summary.estimand)

    def _check_question(self) -> None:
        check_option("population", self.population, POPULATIONS)
        if self.population != "all" and self.window is not None:
            raise ValueError(
                f"population={self.population!r} is for two levels, with no window. Cut the "
                "exposure into levels, or fit everyone and pass those rows to effects_in."
            )
        if not (self.window is None or (is_number(self.window) and 0 < self.window < np.inf)):
            raise ValueError(
                f"window must be None or a positive half-width, in the exposure's units; got "
                f"{self.window!r}."
            )

    def _estimand(self, study: Study) -> TwoLevels:
        if self.window is None:
            return read_levels(study, self.treated, self.control, self.population)
        return read_windows(study, self.treated, self.control, float(self.window))
