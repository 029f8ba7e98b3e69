"""Bounds on the effects under a hidden confounder of the mediators and the outcome.

After Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, arXiv:2112.13398: the bias is at most
|rho| sigma nu sqrt(cf_y cf_d / (1 - cf_d)), where sigma^2 is the mean of (Y - m)^2, and nu^2 that
of alpha^2, the square of an effect's weight on Y - m less its mean given L, A and W.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from .._checks import check_alpha, is_number
from .._inference.intervals import reference_law, standard_errors
from .._nuisance.crossfit import cross_fit
from .._study.encoding import blocks_of
from .._typing import Array
from .analysis import Analysis
from .effects import EFFECTS, Estimates

_STRONGEST = 1e4


@dataclass(frozen=True)
class Confounding:
    """The strength of a hidden confounder, as the method's parameters of the same names."""

    cf_y: float
    cf_d: float
    rho: float

    def __post_init__(self) -> None:
        for name, value in ("cf_y", self.cf_y), ("cf_d", self.cf_d):
            if not (is_number(value) and 0 <= value <= 1) or self.cf_d == 1:
                raise ValueError(
                    f"cf_y and cf_d are shares: from 0 to 1, and cf_d below 1; got {name}="
                    f"{value!r}. For 3%, pass 0.03."
                )
        if not (is_number(self.rho) and abs(self.rho) <= 1):
            raise ValueError(f"rho is a correlation, from -1 to 1; got {self.rho!r}.")

    @property
    def factor(self) -> float:
        return float(bias_factor(self.cf_y, self.cf_d, self.rho))


def bias_factor(cf_y: Any, cf_d: Any, rho: float) -> Any:
    return abs(rho) * np.sqrt(cf_y * cf_d / (1 - cf_d))


def _variances(analysis: Analysis, estimates: Estimates) -> tuple[Array, Array]:
    """sigma^2 and then each effect's nu^2, (4,), with their influence values (4, rows)."""
    sample, twins = analysis.complete.sample, analysis.estimand.twins
    share = sample.share
    names, matrix = list(estimates.means), estimates.matrix
    twin = [names.index(twins.get(name, name)) for name in names]
    rows, corrections = np.zeros((2, 1 + len(EFFECTS), len(sample)))
    for repeat, means in zip(analysis.repeats, estimates.by_repeat, strict=True):
        observed = repeat.predictions.observed
        outcome, predicted = repeat.outcome, observed.outcome_mean
        seen = ~np.isnan(outcome) / np.maximum(observed.seen_probability, 1e-3)
        squares = np.nan_to_num(outcome - predicted) ** 2
        if observed.follow_up is not None:  # for an event the square is linear in Y, so Y* serves
            squares = outcome * (1 - 2 * predicted) + predicted**2
        noise = share * seen @ squares / (share @ seen)
        rows[0] += noise + seen / (share @ seen) * (squares - noise)
        weights = np.array([mean.complete_weight for mean in means.values()])
        ratios = np.array([mean.exposure_ratio for mean in means.values()])
        by_exposure, by_confounders = (
            matrix @ (weights - weights[twin]),
            matrix @ (weights[twin] - ratios),
        )
        rows[1:] += (by_exposure + by_confounders) ** 2
        # The ratios were themselves estimated. This is the leading term of that error.
        crossed = matrix * np.not_equal(twin, range(len(names)))
        corrections[1:] -= 2 * (
            by_exposure * (crossed @ weights) + by_confounders * (matrix @ weights)
        )
    rows, influence = rows / len(analysis.repeats), (rows + corrections) / len(analysis.repeats)
    return rows @ share, analysis.on_all_rows(influence - (influence @ share)[:, None])


def bias_scale(analysis: Analysis, estimates: Estimates) -> tuple[Array, Array]:
    """sigma times nu for each effect, in the outcome's units, and the parts of its error."""
    variances, influence = _variances(analysis, estimates)
    scale = np.sqrt(variances[0] * variances[1:])
    scale[scale < 1e-10] = 0
    influence = variances[0] * influence[1:] + variances[1:, None] * influence[0]
    influence /= np.where(scale > 0, 2 * scale, np.inf)[:, None]
    return estimates.outcome.span * scale, estimates.outcome.span * estimates.sampling.terms(
        influence
    )


def bounds_table(
    estimates: Estimates, scale: tuple[Array, Array], hidden: Confounding, alpha: float
) -> pd.DataFrame:
    check_alpha(alpha)
    (effects, terms), sizes = estimates.effect_terms(), scale[0]
    size_terms = np.zeros(terms.shape)
    size_terms[:, : scale[1].shape[1]] = scale[1]
    critical = reference_law(estimates.sampling.degrees_of_freedom).isf(alpha / 2)

    def limit(side: Any, factor: float, critical: float) -> Array:
        errors = standard_errors(terms + np.reshape(side * factor, (-1, 1)) * size_terms)
        return effects + side * (factor * sizes + critical * errors)

    def robustness(j: int, critical: float) -> float:
        """The cf_y = cf_d at which the limit nearer to zero reaches it."""
        sign = np.sign(effects[j])

        def margin(factor: float) -> float:
            return float(sign * limit(-sign, abs(hidden.rho) * factor, critical)[j])

        if margin(0) <= 0:
            return 0.0
        if margin(_STRONGEST) > 0:
            return 1.0
        square = brentq(margin, 0, _STRONGEST, xtol=1e-14) ** 2
        return float(2 / (1 + np.sqrt(1 + 4 / square)))

    columns = {
        "estimate": effects,
        "bound_lower": limit(-1, hidden.factor, 0),
        "bound_upper": limit(1, hidden.factor, 0),
        "ci_lower": limit(-1, hidden.factor, critical),
        "ci_upper": limit(1, hidden.factor, critical),
        "robustness_value": [robustness(j, 0) for j in range(len(EFFECTS))],
        "robustness_value_ci": [robustness(j, critical) for j in range(len(EFFECTS))],
    }
    return pd.DataFrame(columns, index=EFFECTS)


def benchmarks_table(analysis: Analysis, estimates: Estimates, names: Any) -> pd.DataFrame:
    """The strength that each covariate would have, for the indirect effect, were it hidden."""
    schema, indirect = analysis.study.sample.schema, 1 + EFFECTS.index("indirect")
    positions = [] if names is None else schema.covariates_named(names, "benchmark")
    known, rows = _variances(analysis, estimates)[0], []
    for position in positions:
        without = _without(analysis, position)
        hidden = _variances(without, without.estimate())[0]
        rows.append([1 - known[0] / hidden[0], 1 - hidden[indirect] / (known[indirect] or np.nan)])
    index = pd.Index([schema.covariates[j].name for j in positions], tupleize_cols=False)
    return pd.DataFrame(rows, index, ["cf_y", "cf_d"], dtype=float).clip(0, 0.99)


def _without(analysis: Analysis, position: int) -> Analysis:
    """The covariate is made constant, so that learners which ask for it by name still work."""
    sample = analysis.study.sample
    sample = replace(sample, covariates=sample.covariates.copy())
    block = blocks_of(sample.schema.covariates, sample.covariates)[position]
    block[:] = block[np.isfinite(block).all(axis=1).argmax()]
    wanted = replace(analysis.specification, sample=sample)
    repeats = cross_fit(wanted, None, analysis.n_jobs, 0)
    study = replace(analysis.study, sample=sample)
    return replace(analysis, study=study, specification=wanted, repeats=repeats).asking(
        analysis.estimand
    )
