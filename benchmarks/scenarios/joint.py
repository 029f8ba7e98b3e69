"""Laws with several exposures, whose effects come from their equations."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from sklearn_medshift import IPSI, JointIntervention, MTPShift, StochasticInterventionalMediation
from sklearn_medshift.datasets._scenarios import coin

_MANY = 1_000_000


class TwoDoses:
    """Two doses with a correlation of 0.5, which interact. One is raised and the other lowered."""

    rows, shifts, odds, has_intermediate = 2000, (0.4, -0.2), None, False

    def exposures(self, rng, w, tilt=0.0):
        first = 0.4 * w[0] + rng.normal(size=w.shape[1])
        return [first, 0.5 * first + 0.3 * np.abs(w[1]) + 0.9 * rng.normal(size=len(first))]

    def between(self, rng, w, a):
        return self.has_intermediate * (0.5 * a[0] + 0.3 * w[0] + rng.normal(size=w.shape[1]))

    def mediator(self, rng, w, a, between):
        return 0.6 * a[0] + 0.4 * a[1] + 0.4 * between + 0.3 * w[1] + rng.normal(size=len(between))

    def mean(self, w, a, between, z):
        products = 0.2 * a[0] * a[1] + 0.15 * a[0] * z
        return 0.5 * a[0] - 0.3 * a[1] + 0.6 * z + 0.4 * between + products + np.abs(w[0])

    def draw(self, rng, w, changed):
        a = self.exposures(rng, w, changed * np.log(self.odds or 1))
        return [each + changed * shift for each, shift in zip(a, self.shifts, strict=True)]

    def sample(self, n, seed):
        rng = np.random.default_rng([seed, 1])
        w = rng.normal(size=(2, n))
        a = self.exposures(rng, w)
        between = self.between(rng, w, a)
        z = self.mediator(rng, w, a, between)
        columns = {"W1": w[0], "W2": w[1], **{f"A{j}": each for j, each in enumerate(a, 1)}}
        X = pd.DataFrame(columns | ({"L": between} if self.has_intermediate else {}) | {"Z": z})
        return X, pd.Series(self.mean(w, a, between, z) + rng.normal(size=n), name="Y")

    def model(self, **parameters):
        names = [f"A{j + 1}" for j in range(len(self.shifts))]
        each = [MTPShift(x, lower=None, upper=None) if x else IPSI(self.odds) for x in self.shifts]
        settings = {
            "intervention": JointIntervention(list(zip(names, each, strict=True))),
            "exposure": names,
            "intermediate": ["L"] * self.has_intermediate,
            "mediators": "Z",
            "baseline": "null",
            "sign": "intervened_minus_natural",
        }
        return StochasticInterventionalMediation(**settings | parameters)

    def theta(self, changed, follows, linked=False):
        rngs = [np.random.default_rng(seed) for seed in range(6)]
        w = rngs[0].normal(size=(2, _MANY))
        a = self.draw(rngs[1], w, changed)
        other = a if follows else self.draw(rngs[2], w, False)
        between = self.between(rngs[3], w, other)
        z = self.mediator(rngs[4], w, other, between)
        return self.mean(w, a, between if linked else self.between(rngs[5], w, a), z).mean()


class DrugAndDose(TwoDoses):
    """A drug whose odds are tripled, a dose that depends on it, and an intermediate confounder."""

    shifts, odds, has_intermediate = (0, 0.4), 3, True

    def exposures(self, rng, w, tilt=0.0):
        first = coin(rng, expit(0.6 * w[0] - 0.3 + tilt))
        return [first, 0.6 * first + 0.3 * w[1] + rng.gamma(9, 1 / 3, len(first)) - 3]


class Pollutants(TwoDoses):
    """Five pollutants with a common source, which are all lowered."""

    shifts = (-0.3,) * 5

    def exposures(self, rng, w, tilt=0.0):
        source = 0.4 * w[0] + 0.7 * rng.normal(size=w.shape[1])
        return [source + 0.1 * j * w[1] + 0.8 * rng.normal(size=len(source)) for j in range(5)]

    def mediator(self, rng, w, a, between):
        return super().mediator(rng, w, a[2:], between)

    def mean(self, w, a, between, z):
        return super().mean(w, a, between, z) + 0.3 * np.maximum(a[4], 0)


LAWS = {"two_doses": TwoDoses(), "drug_and_dose": DrugAndDose(), "pollutants": Pollutants()}


@cache
def truth(name):
    theta = LAWS[name].theta
    direct, total = (theta(True, x) - theta(False, x) for x in (False, True))
    overall = theta(True, True, True) - theta(False, True, True)
    return pd.Series(
        {"direct": direct, "indirect": total - direct, "total": total, "overall": overall}
    )
