"""Draw a study from a scenario, with its true effects.

The true effects come from intervening on the structural equations, so no estimator's formula is
used.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from .._checks import check_count, check_option
from .._typing import Array
from ..interventions._base import Domain
from ..interventions._policies import ModifiedTreatmentPolicy
from ..interventions._shift import MTPShift
from ..interventions._tilts import IPSI, ExponentialTilt
from ._scenarios import SCENARIOS, Scenario, choice, coin

_ROWS = 1_000_000
_EFFECTS = ["direct", "indirect", "total"]


def make_mediation(law: str = "paper", n_samples: int = 1000, random_state: Any = None) -> Bunch:
    """Simulate a study whose effects are known.

    Parameters
    ----------
    law : str, default="paper"
        The scenario to simulate:

        - ``"paper"``: the published simulation; every variable is binary.
        - ``"no_intermediate"``: a binary exposure and three mediators.
        - ``"ordinal"``: an exposure with four levels and an intermediate confounder with three.
        - ``"dose"``: a Gaussian exposure.
        - ``"skewed_dose"``: a gamma exposure and a binary outcome.
        - ``"many_intermediates"``: two continuous intermediate confounders and a binary one.
    n_samples : int, default=1000
    random_state : int, RandomState or Generator, optional

    Returns
    -------
    Bunch
        ``data``, ``target``, ``roles`` (keyword arguments for the estimators) and ``DESCR``.
        ``true_effects(intervention, baseline="natural")``, ``true_means(intervention)`` and
        ``true_interventional_effects(treated=1, control=0)`` each give a Series, from a million
        draws (an error of about 0.001). For them, an ``"observed"`` bound is the scenario's own.

    Examples
    --------
    >>> from sklearn_medshift import IPSI
    >>> make_mediation("paper", 100, random_state=0).true_effects(IPSI(2)).round(2)["direct"].item()
    -0.04
    """
    check_option("law", law, list(SCENARIOS))
    check_count("n_samples", n_samples)
    return draw_study(SCENARIOS[law], n_samples, random_state)


def draw_study(scenario: Scenario, n_samples: int, random_state: Any) -> Bunch:
    """Draw `n_samples` rows from a scenario, as the Bunch that `make_mediation` describes."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31 - 1)
    rng = np.random.default_rng(random_state)
    covariates = scenario.covariates(rng, n_samples)
    exposure = scenario.exposure(rng, covariates, 0.0)
    intermediate = scenario.intermediate(rng, exposure, covariates)
    mediators = scenario.mediators(rng, intermediate, exposure, covariates)
    mean = scenario.outcome(mediators, intermediate, exposure, covariates)
    outcome = coin(rng, mean) if scenario.binary_outcome else mean + rng.normal(size=n_samples)
    blocks = {
        "covariates": _named_columns("W", covariates),
        "intermediate": _named_columns("L", intermediate),
        "mediators": _named_columns("Z", mediators),
    }
    truth = Truth(scenario)
    return Bunch(
        data=pd.DataFrame(
            {"A": exposure}
            | {name: column for block in blocks.values() for name, column in block.items()}
        ),
        target=pd.Series(outcome, name="Y"),
        roles={"exposure": "A", **{role: list(block) for role, block in blocks.items()}},
        DESCR=f"A simulated study. {scenario.__doc__}",
        true_effects=truth.effects,
        true_means=truth.means,
        true_interventional_effects=truth.interventional_effects,
    )


@dataclass(frozen=True)
class Truth:
    """A scenario's true means and effects, by simulation.

    Every mean reuses the same random numbers, so most of their error cancels in an effect.
    """

    scenario: Scenario
    n_rows: int = _ROWS

    def _covariates(self) -> Array:
        return self.scenario.covariates(np.random.default_rng(0), self.n_rows)

    def _exposure(self, w: Array, stream: int, tilt: float = 0.0) -> Array:
        return self.scenario.exposure(np.random.default_rng(stream), w, tilt)

    def _mean(self, w: Array, for_outcome: Array, for_mediators: Array) -> float:
        """The outcome's mean, with one exposure for it and another for the mediators."""
        scenario, rng = self.scenario, np.random.default_rng(3)
        z = scenario.mediators(rng, scenario.intermediate(rng, for_mediators, w), for_mediators, w)
        return float(
            scenario.outcome(z, scenario.intermediate(rng, for_outcome, w), for_outcome, w).mean()
        )

    def _domain(self, exposure: Array) -> Domain:
        levels = np.arange(self.scenario.n_levels) if self.scenario.n_levels else None
        lower = (
            exposure.min()
            if levels is not None or np.isinf(self.scenario.lower)
            else self.scenario.lower
        )
        return Domain("A", lower, exposure.max(), levels, levels, True, None, np.empty(0))

    def _intervened(self, w: Array, intervention: Any) -> Array:
        """Each row's exposure under the intervention."""
        natural, covariates = self._exposure(w, 2), pd.DataFrame(_named_columns("W", w))
        domain = self._domain(natural)
        if not isinstance(
            intervention, IPSI | ExponentialTilt | MTPShift | ModifiedTreatmentPolicy
        ):
            raise TypeError(f"intervention must be one of the package's; got {intervention!r}.")
        intervention._check(domain, natural, covariates)
        if isinstance(intervention, ExponentialTilt):
            return self._exposure(w, 2, intervention.delta)
        if isinstance(intervention, MTPShift):
            return intervention._shifted(natural, *intervention._bounds(domain, covariates))
        if isinstance(intervention, ModifiedTreatmentPolicy):
            return intervention._apply(natural, domain, covariates)
        favoured, log_odds = intervention._favoured(domain), np.log(intervention.delta)
        if domain.n_levels == 2:
            return self._exposure(w, 2, log_odds if favoured else -log_odds)
        logits = self.scenario.exposure_logits(w) + log_odds * (domain.levels == favoured)  # type: ignore[attr-defined]
        return choice(np.random.default_rng(2), logits)

    def means(self, intervention: Any) -> pd.Series:
        """The true values of the rows of ``means_``."""
        w = self._covariates()
        # One draw serves the outcome, and an independent one the mediators that keep their law.
        independent, natural, changed = (
            self._exposure(w, 1),
            self._exposure(w, 2),
            self._intervened(w, intervention),
        )
        pairs = {
            "natural": (natural, natural),
            "exposure_only": (changed, independent),
            "intervened": (changed, changed),
            "redrawn": (natural, independent),
        }
        return pd.Series({name: self._mean(w, *pair) for name, pair in pairs.items()})

    def effects(self, intervention: Any, baseline: str = "natural") -> pd.Series:
        """The true direct, indirect and total effects of an intervention."""
        check_option("baseline", baseline, ("natural", "null"))
        means = self.means(intervention)
        direct = means["natural" if baseline == "natural" else "redrawn"] - means["exposure_only"]
        total = means["natural"] - means["intervened"]
        return pd.Series([direct, total - direct, total], _EFFECTS)

    def interventional_effects(self, treated: float = 1, control: float = 0) -> pd.Series:
        """The true effects of one level against another."""
        w = self._covariates()
        domain = self._domain(self._exposure(w, 2))
        if domain.is_discrete:
            treated, control = domain.level(treated, "treated"), domain.level(control, "control")
        high, low = (np.full(self.n_rows, float(level)) for level in (treated, control))
        means = self._mean(w, low, low), self._mean(w, high, low), self._mean(w, high, high)
        return pd.Series([*np.diff(means), means[2] - means[0]], _EFFECTS)


def _named_columns(prefix: str, block: Array) -> dict[str, Array]:
    return {f"{prefix}{j}": column for j, column in enumerate(block.T, start=1)}
