"""What is gained by intervening on each row, and whether the covariates can tell."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._crossfit.choice import Learners
from .._crossfit.folds import training_rows
from .._data.study import Study
from .._results.intervals import JointEstimate, Sampling, reference_distribution
from .._runtime.progress import in_steps
from .._typing import Array
from .analysis import Estimates
from .conditional import EffectFeatures, row_effects

_N_PARTS = 6  # into which the rows are split, so that some can rank and others judge
_N_BANDS = 10  # of ranks, within which the gain is taken to be level


@dataclass(frozen=True)
class Gains:
    """Each row's noisy gain from each option, with the means to predict and average it."""

    study: Study
    by_option: list[Estimates]
    effect: str
    greater_is_better: bool
    costs: Array  # (options, rows)
    learners: Learners
    seed: int

    def _benefits(self, estimates: Estimates) -> Array:
        """The uncentred influence values (rows,), signed so that more is better."""
        rise, extended = estimates.estimand.rise, estimates.with_overall
        values = row_effects(extended)[extended.names.index(self.effect)]
        return rise * (1 if self.greater_is_better else -1) * values

    @cached_property
    def values(self) -> Array:
        """The gains (options, rows), averaged over the repeats and net of the costs."""
        return np.array([*map(self._benefits, self.by_option)]) - self.costs

    @property
    def sampling(self) -> Sampling:
        return self.by_option[0].sampling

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

    def predicted(self, contrast: Array, train: Array, test: Array) -> Array:
        """A `contrast` (options,) of the gains in the mask `test`, predicted from `train`."""
        # The costs are known, and need not be learned.
        sample, values = self.study.sample, contrast @ (self.values + self.costs)
        rows = np.random.default_rng(self.seed).permutation(np.flatnonzero(train))
        rows = np.sort(rows[: training_rows(sample, self.learners)])
        training = sample.take(rows), values[rows]
        features = EffectFeatures.learn(*training, self.learners)
        regressor = features.fit(*training, self.learners, self.seed)
        benefits = features.predict([regressor], sample.take(test))[0]
        return (benefits - contrast @ self.costs[:, test]).round(12)

    def mean(
        self, factors: Array, names: object, rows: Array | None = None, offsets: Array | float = 0.0
    ) -> JointEstimate:
        """The joint estimate of the means of `factors` times the gains, summed over the options.

        `factors` has the shape (quantities, options, rows). `offsets` are added to the influence
        values, and do not change the estimates.
        """
        chosen = slice(None) if rows is None else rows
        share = self.sampling.share[chosen]

        def values(option: int, estimates: Estimates) -> tuple[Array, Array]:
            gains = (self._benefits(estimates) - self.costs[option])[chosen]
            products = factors[:, option] * gains
            means = products @ share / share.sum()
            return means, products - means[:, None] + offsets / len(self.by_option)

        parts = [x.joint(partial(values, k), names, rows) for k, x in enumerate(self.by_option)]
        total, terms = np.sum([x.values for x in parts], 0), np.sum([x.terms for x in parts], 0)
        return replace(parts[0], values=total, terms=terms)

    def test_ranking(self, contrast: Array, parts: Array, n_parts: int) -> float:
        """The one-sided p-value for ranking rows by a predicted `contrast` of their gains.

        Each part is ranked by the earlier ones alone. If each were ranked by all the others, their
        errors would be tied, and the test too liberal.
        """
        scores = [
            self.predicted(contrast, parts < k, parts == k) for k in in_steps(range(1, n_parts))
        ]
        return self.test_order(contrast, [parts == k for k in range(1, n_parts)], scores)

    def test_order(self, contrast: Array, parts: list[Array], scores: list[Array]) -> float:
        """The one-sided p-value of the area between the gain curve and the straight line.

        Each of the `parts` is a mask, whose rows are put in order by their own `scores`.
        """
        weights, values = self.study.sample.weights, contrast @ self.values
        factors, offsets = np.zeros((2, len(values)))
        for part, of_part in zip(parts, scores, strict=True):
            factors[part] = 0.5 - np.mean(_rank_shares(of_part, weights[part]), 0)
            offsets[part] = -factors[part] * np.average(values[part], weights=weights[part])
        rows = np.flatnonzero(np.any(parts, axis=0))
        area = self.mean(np.outer(contrast, factors[rows])[None], None, rows, offsets[rows])
        if area.errors[0] <= 1e-9 * np.abs(values).max():
            return 1.0 if area.values[0] <= 1e-9 * np.abs(values).max() else 0.0
        return float(
            reference_distribution(area.degrees_of_freedom).sf(area.values[0] / area.errors[0])
        )


def gain_curve(gains: Gains, shares: Array, scores: Array | None) -> tuple[JointEstimate, float]:
    """The gain from giving one option to each top share, and the p-value of the ranking.

    Rows are ranked by any `scores` (rows,), and otherwise by cross-fitted predictions.
    """
    weights, only = gains.study.sample.weights, np.ones(1)
    if scores is None:
        parts = gains.parts()
        masks = [parts == k for k in range(_N_PARTS)]
        orders = expected = [gains.predicted(only, ~mask, mask) for mask in in_steps(masks)]
        p_value = gains.test_ranking(only, parts, _N_PARTS)
    else:
        masks, orders = [np.ones(len(weights), bool)], [scores]
        expected = [_by_rank(gains.values[0], _rank_shares(scores, weights), weights)]
        p_value = gains.test_order(only, masks, orders)
    taken, offsets = np.empty((2, len(shares), len(weights)))
    # Parts are ranked apart, since their regressors differ in level.
    for mask, of_part, gain in zip(masks, orders, expected, strict=True):
        above, through = _rank_shares(of_part, weights[mask])
        taken[:, mask] = ((shares[:, None] - above) / (through - above).clip(1e-300)).clip(0, 1)
        # The share that is taken is fixed, so the gain at the margin does not vary with the sample.
        order = np.argsort(above)
        margins = np.interp(shares, (above + through)[order] / 2, gain[order])
        offsets[:, mask] = -margins[:, None] * (taken[:, mask] - shares[:, None])
    return gains.mean(taken[:, None], None, None, offsets), p_value


def _by_rank(values: Array, ranks: Array, weights: Array) -> Array:
    """The mean of the `values` among the rows that are near each in rank, of shape (rows,)."""
    bands = (_N_BANDS * ranks.mean(axis=0)).astype(int)
    return np.asarray(
        np.bincount(bands, weights * values)[bands] / np.bincount(bands, weights)[bands]
    )


def _rank_shares(predicted: Array, weights: Array) -> Array:
    """The share of rows ranked above each, without its ties and with them, of shape (2, rows)."""
    codes = np.unique(-predicted, return_inverse=True)[1]
    ends = np.r_[0, np.cumsum(np.bincount(codes, weights))] / weights.sum()
    return np.array([ends[codes], ends[codes + 1]])
