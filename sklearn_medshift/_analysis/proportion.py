"""The share of the total effect that runs through the mediators."""

import pandas as pd

from .._inference.intervals import ratio_interval
from .effects import Estimates


def proportion_mediated(estimates: Estimates, alpha: float) -> pd.Series:
    effects, influence = estimates.effect_values()
    sampling = estimates.sampling
    terms = sampling.terms(influence[1:])
    interval = ratio_interval(effects[1:], terms, sampling.degrees_of_freedom, alpha)
    return interval.rename("proportion_mediated")
