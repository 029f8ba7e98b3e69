"""The share of the total effect that runs through the mediators."""

from dataclasses import replace

import pandas as pd

from .._inference.intervals import ratio_interval
from .analysis import Analysis
from .effects import Estimates
from .estimands import Stochastic


def proportion_mediated(analysis: Analysis, estimates: Estimates, alpha: float) -> pd.Series:
    if isinstance(analysis.estimand, Stochastic) and analysis.estimand.baseline != "null":
        # The other baseline's offset is there with no change, and is no share of the total.
        null = replace(analysis.estimand, baseline="null")
        estimates = replace(analysis, estimand=null).estimate(estimates)
    effects, terms = estimates.effect_terms()
    interval = ratio_interval(effects[1:], terms[1:], estimates.sampling.degrees_of_freedom, alpha)
    return interval.rename("proportion_mediated")
