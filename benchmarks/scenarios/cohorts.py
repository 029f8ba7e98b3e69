"""Cohorts with skipped and late visits, deaths and dropout. Each seed draws another law."""

import numpy as np
import pandas as pd
from scipy.special import expit

from sklearn_medshift import IPSI, FixedExposure

N_VISITS = 3


class Cohort:
    """Yearly visits, at which a drug is chosen and then a marker is measured.

    Who skips a visit stays on the drug that they had. A visit is up to a third of a year late, and
    some die or leave before it. In a `trial` the drug is drawn once, at the first visit.
    """

    def __init__(self, seed):
        rng = np.random.default_rng([seed, 14])
        self.trial, self.is_fixed = [(True, True), (False, False), (False, True)][seed % 3]
        self.n_rows = int(rng.choice([1000, 1500, 2500]))
        self.skipping, self.lateness = rng.uniform(0.1, 0.3), rng.uniform(0.1, 1 / 3)
        self.hazard, self.leaving = rng.uniform(0.06, 0.2), rng.uniform(0.03, 0.1)
        self.on_marker, self.on_hazard = rng.uniform(0.3, 0.8), rng.uniform(0.1, 0.6)
        self.harm, self.skips_by, self.leaves_by = rng.uniform(0.2, 0.7, 3)
        self.prescribing, self.odds = rng.uniform(0.3, 0.8), rng.choice([2, 4])

    def parameters(self):
        drugs, markers = ([f"{name}_{k}" for k in range(N_VISITS)] for name in ("drug", "marker"))
        compared = (
            (FixedExposure(1), FixedExposure(0)) if self.is_fixed else (IPSI(self.odds), None)
        )
        return {
            **dict(zip(["intervention", "reference"], compared, strict=True)),
            "exposure": drugs[:1] + [[]] * (N_VISITS - 1) if self.trial else drugs,
            "mediators": markers,
            "times": list(range(N_VISITS)),
            "horizon": N_VISITS,
        }

    def sample(self, seed):
        return self._simulate(self.n_rows, seed, 0.0, censors=True, skips=True)

    def total(self, skips=True, n_rows=400_000):
        """The true total effect at the visits that are attended, or if nobody were to skip one."""
        shifts = (50, -50) if self.is_fixed else (np.log(self.odds), 0)
        risks = [
            self._simulate(n_rows, 1, x, censors=False, skips=skips)[1]["event"] for x in shifts
        ]
        return risks[0].mean() - risks[1].mean()

    def _simulate(self, n, seed, log_odds, censors, skips):
        rng = np.random.default_rng([seed, 15])
        age, female = rng.normal(size=n), rng.integers(2, size=n)
        X, drug, marker, last = {"age": age, "female": female}, 0, 0, 0
        end, event = np.full(n, np.inf), np.zeros(n, int)

        def follow(start, stop):
            rate = self.hazard * np.exp(self.harm * marker - self.on_hazard * drug + 0.3 * age)
            dies = start + rng.exponential(size=n) / rate
            leaves = rng.exponential(size=n) / (self.leaving * np.exp(self.leaves_by * last))
            first = np.minimum(dies, start + leaves if censors else np.inf)
            ends = np.isinf(end) & (first < stop)
            end[ends], event[ends] = first[ends], (first == dies)[ends]

        for k in range(N_VISITS):
            day = k + (k > 0) * self.lateness * rng.random(n)
            follow(k, day)
            odds = np.log(self.skipping / (1 - self.skipping)) + self.skips_by * last - 0.2 * female
            comes = np.isinf(end) & ((rng.random(n) > expit(odds)) | (k == 0) | (not skips))
            if k == 0 or not self.trial:
                usual = (self.prescribing * last + drug + 0.3 * age - 0.4) * (not self.trial)
                drug = np.where(comes, rng.random(n) < expit(usual + log_odds), drug)
                X[f"drug_{k}"] = np.where(comes, drug, np.nan)
            marker = 0.5 * marker - self.on_marker * drug + 0.3 * age + rng.normal(size=n)
            last = np.where(comes, marker, last)
            X[f"marker_{k}"] = np.where(comes, marker, np.nan)
            follow(day, k + 1)
        return pd.DataFrame(X), pd.DataFrame({"time": np.minimum(end, N_VISITS), "event": event})
