"""The share of the total effect that runs through the mediators."""

import pandas as pd

from .._inference.intervals import ratio_interval
from .effects import Estimates


def proportion_mediated(estimates: Estimates, alpha: float) -> pd.Series:
    effects, terms = estimates.effect_terms()
    interval = ratio_interval(effects[1:], terms[1:], estimates.sampling.degrees_of_freedom, alpha)
    return interval.rename("proportion_mediated")
