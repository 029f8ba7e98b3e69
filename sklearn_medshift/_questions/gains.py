"""What is gained by intervening on each row, and whether the covariates can tell."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._crossfit.choice import Learners
from .._crossfit.folds import training_rows
from .._data.study import Study
from .._results.intervals import JointEstimate, reference_distribution
from .._typing import Array
from .analysis import Estimates
from .conditional import EffectFeatures, row_effects

_N_PARTS = 6  # into which the rows are split, so that some can rank and others judge


@dataclass(frozen=True)
class Gains:
    """Each row's noisy gain from the intervention, with the means to predict and average it."""

    study: Study
    estimates: Estimates
    effect: str
    greater_is_better: bool
    cost: float
    learners: Learners
    seed: int

    def of(self, estimates: Estimates) -> Array:
        """The gains (rows,): uncentred influence values, signed so more is better, less cost."""
        rise, extended = estimates.estimand.rise, estimates.with_overall
        values = row_effects(extended)[extended.names.index(self.effect)]
        return rise * (1 if self.greater_is_better else -1) * values - self.cost

    @cached_property
    def values(self) -> Array:
        """Each row's gain, averaged over the repeats."""
        return self.of(self.estimates)

    def parts(self) -> Array:
        """The number of the random part to which each row belongs. Clusters stay whole."""
        clusters = self.study.clusters
        units = np.arange(len(self.study.sample)) if clusters is None else clusters
        distinct, units = np.unique(units, return_inverse=True)
        if len(distinct) < 2 * _N_PARTS:
            raise ValueError(
                f"Rules are chosen on some rows and judged on others, which takes {2 * _N_PARTS} "
                f"clusters or rows; there are {len(distinct)}. Use effects_by instead."
            )
        return np.random.default_rng([self.seed, 1]).permutation(len(distinct))[units] % _N_PARTS

    def predicted(self, train: Array, test: Array) -> Array:
        """The gains that a regressor fitted on the mask `train` predicts for the mask `test`."""
        sample, values = self.study.sample, self.values
        rows = np.random.default_rng(self.seed).permutation(np.flatnonzero(train))
        rows = np.sort(rows[: training_rows(sample, self.learners)])
        training = sample.take(rows), values[rows]
        features = EffectFeatures.learn(*training, self.learners)
        regressor = features.fit(*training, self.learners, self.seed)
        return features.predict([regressor], sample.take(test))[0]

    def mean(
        self, factors: Array, names: object, rows: Array | None = None, offsets: Array | float = 0.0
    ) -> JointEstimate:
        """The joint estimate of the means of `factors` (quantities, rows) times the gains.

        `offsets` are added to the influence values, and do not change the estimates.
        """
        share = self.estimates.sampling.share[slice(None) if rows is None else rows]

        def values(estimates: Estimates) -> tuple[Array, Array]:
            products = factors * self.of(estimates)[slice(None) if rows is None else rows]
            means = products @ share / share.sum()
            return means, products - means[:, None] + offsets

        return self.estimates.joint(values, names, rows)

    def test_ranking(self, parts: Array, n_parts: int) -> float:
        """The one-sided p-value of the area between the gain curve and the straight line.

        Each part is ranked by the earlier ones alone. If each were ranked by all the others, their
        errors would be tied, and the test too liberal.
        """
        weights, values = self.study.sample.weights, self.values
        factors, offsets = np.zeros((2, len(parts)))
        for k in range(1, n_parts):
            in_part = parts == k
            factors[in_part] = 0.5 - np.mean(
                _rank_shares(self.predicted(parts < k, in_part), weights[in_part]), 0
            )
            offsets[in_part] = -factors[in_part] * np.average(
                values[in_part], weights=weights[in_part]
            )
        rows = np.flatnonzero((parts > 0) & (parts < n_parts))
        area = self.mean(factors[None, rows], None, rows, offsets[rows])
        if area.errors[0] <= 1e-9 * np.abs(values).max():
            return 1.0 if area.values[0] <= 1e-9 * np.abs(values).max() else 0.0
        return float(
            reference_distribution(area.degrees_of_freedom).sf(area.values[0] / area.errors[0])
        )


def gain_curve(gains: Gains, shares: Array) -> tuple[JointEstimate, float]:
    """The gain from intervening on each top share, and the p-value of the ranking."""
    parts, weights = gains.parts(), gains.study.sample.weights
    ranks, margins = np.empty((2, len(parts))), np.empty((_N_PARTS, len(shares)))
    for k in range(_N_PARTS):
        in_part = parts == k
        predicted = gains.predicted(~in_part, in_part)
        # Parts are ranked apart, since their regressors differ in level.
        ranks[:, in_part] = _rank_shares(predicted, weights[in_part])
        order = np.argsort(ranks[0, in_part])
        margins[k] = np.interp(shares, ranks[:, in_part].mean(axis=0)[order], predicted[order])
    taken = ((shares[:, None] - ranks[0]) / np.maximum(ranks[1] - ranks[0], 1e-300)).clip(0, 1)
    # The share that is taken is fixed, so the gain at the margin does not vary with the sample.
    offsets = -margins[parts].T * (taken - shares[:, None])
    return gains.mean(taken, None, None, offsets), gains.test_ranking(parts, _N_PARTS)


def _rank_shares(predicted: Array, weights: Array) -> Array:
    """The share of rows ranked above each, without its ties and with them, of shape (2, rows)."""
    codes = np.unique(-predicted.round(12), return_inverse=True)[1]
    ends = np.r_[0, np.cumsum(np.bincount(codes, weights))] / weights.sum()
    return np.array([ends[codes], ends[codes + 1]])
