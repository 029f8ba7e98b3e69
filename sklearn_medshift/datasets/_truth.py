"""True effects, by intervening on the structural equations: no estimator's formula is used."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_option
from .._typing import Array
from ..interventions import IPSI, ExponentialTilt, ModifiedTreatmentPolicy, MTPShift
from ..interventions._domain import Domain
from ._scenarios import Scenario, choice

_ROWS = 1_000_000
_EFFECTS = ["direct", "indirect", "total"]


def named(prefix: str, block: Array) -> dict[str, Array]:
    return {f"{prefix}{j}": column for j, column in enumerate(block.T, start=1)}


@dataclass(frozen=True)
class Truth:
    """Every mean reuses the same random numbers, so most of their error cancels in an effect."""

    scenario: Scenario
    n_rows: int = _ROWS

    def _covariates(self) -> Array:
        return self.scenario.covariates(np.random.default_rng(0), self.n_rows)

    def _exposure(self, w: Array, stream: int, tilt: float = 0.0) -> Array:
        return self.scenario.exposure(np.random.default_rng(stream), w, tilt)

    def _mean(self, w: Array, for_outcome: Array, for_mediators: Array) -> float:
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
        natural, covariates = self._exposure(w, 2), pd.DataFrame(named("W", w))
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
        other, natural, changed = (
            self._exposure(w, 1),
            self._exposure(w, 2),
            self._intervened(w, intervention),
        )
        pairs = {
            "natural": (natural, natural),
            "exposure_only": (changed, other),
            "intervened": (changed, changed),
            "redrawn": (natural, other),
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
