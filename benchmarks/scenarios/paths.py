"""Laws with intermediate confounders, whose effects along each path come from their equations."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm

from sklearn_medshift import (
    IPSI,
    InterventionalMediation,
    MTPShift,
    StochasticInterventionalMediation,
)
from sklearn_medshift.datasets._scenarios import coin

PATHS = ["direct", "intermediate", "intermediate_and_mediators", "mediators"]
_MANY = 1_000_000


class Lines:
    """Every equation is a line, so each path is a product of coefficients."""

    rows, binary, at = 1500, False, 0.5
    change = None  # two levels

    def exposure(self, rng, w, tilt=0.0):
        return coin(rng, expit(0.5 * w[0] - 0.4 * w[1] + tilt))

    def between(self, rng, w, a):
        return [0.6 * a + 0.4 * w[0] + rng.normal(size=len(a))]

    def mediators(self, rng, w, a, between):
        return [0.5 * a + 0.4 * between[0] + 0.3 * w[1] + rng.normal(size=len(a))]

    def mean(self, w, a, between, z):
        return 0.4 * a + 0.5 * between[0] + 0.7 * z[0] + 0.5 * w[0] - 0.3 * w[2]

    def sample(self, n, seed):
        rng = np.random.default_rng([seed, 1])
        w = rng.normal(size=(3, n))
        a = self.exposure(rng, w)
        between = self.between(rng, w, a)
        z = self.mediators(rng, w, a, between)
        mean, groups = self.mean(w, a, between, z), {"W": w, "L": between, "Z": z}
        X = pd.DataFrame({f"{k}{j}": x for k, own in groups.items() for j, x in enumerate(own, 1)})
        y = coin(rng, mean) if self.binary else mean + rng.normal(size=n)
        return X.assign(A=a), pd.Series(y, name="Y")

    def model(self, **parameters):
        X = self.sample(5, 0)[0]
        roles = {"intermediate": list(X.filter(like="L")), "mediators": list(X.filter(like="Z"))}
        parameters = {"exposure": "A", **roles, **parameters}
        if self.change is None:
            return InterventionalMediation(**parameters)
        return StochasticInterventionalMediation(
            self.change, sign="intervened_minus_natural", **parameters
        )

    def draw(self, rng, w, changed):
        """The exposure, unchanged or changed."""
        if self.change is None:
            return np.full(w.shape[1], 1.0 * changed)
        if isinstance(self.change, IPSI):
            return self.exposure(rng, w, changed * np.log(self.change.delta))
        return self.exposure(rng, w) + changed * self.change.delta

    def routed(self, letters, changed=True, held=False):
        """Letters give a or b to the outcome, any twin, the mediators and their confounders."""
        rngs = [np.random.default_rng(seed) for seed in range(6)]
        w = rngs[0].normal(size=(3, _MANY))
        given = {"a": self.draw(rngs[1], w, False), "b": self.draw(rngs[2], w, changed)}
        to_y, *twin, to_z, to_l = (given[letter] for letter in letters)
        between = self.between(rngs[3], w, to_l)
        z = self.mediators(rngs[4], w, to_z, between)
        z = [np.full(_MANY, self.at)] * len(z) if held else z
        return self.mean(w, to_y, self.between(rngs[5], w, *twin) if twin else between, z).mean()


class NoPaths(Lines):
    """A binary confounder that the mediator ignores, and no path straight to a binary outcome."""

    binary, change = True, IPSI(4)

    def between(self, rng, w, a):
        return [coin(rng, expit(1.2 * a + 0.5 * w[0] - 0.6))]

    def mediators(self, rng, w, a, between):
        return [0.7 * a + 0.3 * np.abs(w[1]) + rng.normal(size=len(a))]

    def mean(self, w, a, between, z):
        return 0.6 * expit(z[0] + 0.5 * w[0] - 0.5) + 0.25 * between[0]


class Several(Lines):
    """Three confounders and two mediators of mixed kinds, which interact."""

    rows, at = 2000, 1.0

    def between(self, rng, w, a):
        first = 0.5 * a + 0.3 * w[0] * w[1] + rng.normal(size=len(a))
        second = coin(rng, expit(0.8 * a + 0.5 * first - 0.5))
        return [first, second, 0.4 * first - 0.3 * a + rng.gamma(4, 0.5, len(a))]

    def mediators(self, rng, w, a, between):
        first = 0.4 * a + 0.5 * between[0] + 0.4 * between[1] + rng.normal(size=len(a))
        return [first, coin(rng, expit(0.7 * a + 0.3 * between[2] + 0.4 * w[2] - 0.8))]

    def mean(self, w, a, between, z):
        products = 0.3 * a * z[0] + 0.25 * a * between[0] * z[1] + 0.15 * between[0] * z[0]
        return 0.3 * a + 0.4 * between[1] + 0.4 * z[0] + 0.5 * z[1] + products + np.abs(w[0])


class Dose(Lines):
    """A continuous exposure that is raised, with bends, and no path through the mediator alone."""

    rows, change = 2000, MTPShift(0.5, lower=None, upper=None)

    def exposure(self, rng, w, tilt=0.0):
        return 0.4 * w[0] + 0.3 * np.abs(w[1]) + rng.normal(size=w.shape[1])

    def mediators(self, rng, w, a, between):
        return [np.tanh(between[0]) + 0.3 * w[1] + rng.normal(size=len(a))]

    def mean(self, w, a, between, z):
        return super().mean(w, a, between, z) + 0.15 * a * z[0] + 0.3 * np.maximum(z[0], 0)


class Windows(Dose):
    """The same dose, at 1 against -0.5."""

    change, centres, window = None, (-0.5, 1.0), 0.3

    def mediators(self, rng, w, a, between):
        return Lines.mediators(self, rng, w, a, between)

    def model(self, **parameters):
        control, treated = self.centres
        return super().model(treated=treated, control=control, window=self.window, **parameters)

    def draw(self, rng, w, changed):
        mean, centre = 0.4 * w[0] + 0.3 * np.abs(w[1]), self.centres[changed]
        ends = norm.cdf([centre - self.window - mean, centre + self.window - mean])
        return mean + norm.ppf(rng.uniform(*ends))


LAWS = {
    "lines": Lines(),
    "no_paths": NoPaths(),
    "several": Several(),
    "dose": Dose(),
    "windows": Windows(),
}


@cache
def truths(name):
    """By question, a Series of its rows."""
    routed = cache(LAWS[name].routed)

    def change(first, second, **held):
        moved = routed(first, **held) - routed(second, **held)
        return moved - routed(first, False, **held) + routed(second, False, **held)

    pairs = [("baa", "aaa"), ("bbaa", "baaa"), ("bbab", "bbaa"), ("bbb", "bab")]
    paths, overall = (
        {k: change(*pair) for k, pair in zip(PATHS, pairs, strict=True)},
        change("bbb", "aaa"),
    )
    held = change("bbb", "aaa", held=True)
    direct, total = (routed(x) - routed("aaaa") for x in ("bbaa", "bbbb"))
    pure = routed("aabb") - routed("aaaa")
    return {
        "effects": pd.Series({"direct": direct, "indirect": total - direct, "total": total}),
        "paths": pd.Series(
            paths | {"remainder": overall - sum(paths.values()), "overall": overall}
        ),
        "controlled": pd.Series({"controlled_direct": held}),
        "four_way": pd.Series([held, direct - held, total - direct - pure, pure, total]),
    }
