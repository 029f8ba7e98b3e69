"""The presets' generalised linear models, with their own scaling and terms."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

from .._typing import Array
from ._features import Crossed, Features, Kind, Layout, TakesCrossed, kinds_of, merge_repeats
from ._glm_terms import Basis, Candidates, Proposal, first_terms, further_terms, with_all_bends
from ._scaling import rounded_outwards
from ._solvers import Gaussian, Likelihood, Logistic

_SELECTION_CELLS = 6_000_000
_PREDICTION_ROWS, _PREDICTION_CELLS = 8000, 1_000_000  # at once: whichever is more
_ROWS_FOR_ALGEBRA = 4000  # fewer are faster written out
_SWEEPS, _MOST_SWEEPS = 4, 40  # between the terms and the levels
_SETTLED = 0.05  # a sweep's change in the terms, in squared standard errors
_LOOSENING_Z_SCORES = 2.0, 4.0  # over this range, a variance's factor rises from 1 to `_LOOSEN`
_PENALTY_AMONG_MANY = 12.0  # a prior standard deviation of about 0.3
_INTERCEPT_PENALTY = 1e-8
# For a model that `adjusts`: the factor on a shrunk group's variance, and the variance of bends.
_LOOSEN, _BEND_VARIANCE = 30, {False: 0.03, True: 0.1}
# This is added to each term's log odds of being kept. A term kept in error is noise, which the
# intervals allow for; one that both models miss is bias, which they do not.
_INCLUSION_BONUS = {False: 1.0, True: 2.0}
_VARIANCES = np.geomspace(1e-3, 1e4, 71)  # over the sampling variance of a typical level
_MANY_LEVELS = 2500

_Extent = tuple[int, ...]


@dataclass
class _Fit:
    """A GLM's coefficients and its categories' effects, with the penalty that gave them."""

    penalty: Array  # (terms,)
    coef: Array  # (equations, terms)
    levels: list[Array]  # for each category, (equations, levels)
    level_variances: list[Array]  # the posterior variances of `levels`
    line_variance: float = 0.0  # the posterior variance of the lines' sum, where some are minor


class _GLM(TakesCrossed, BaseEstimator):
    """A ridge GLM whose penalty is a Gaussian prior on standardised coefficients.

    Parameters
    ----------
    prior : float
        Prior standard deviation of the main effects.
    interactions : bool
        Add pairwise products, squares and S-shaped terms, each kept as far as the data back it.
    copies : float
        How many rows carry the information of one, for data that repeat each unit.
    tail_rows : int
        How many training rows at each end of a numeric column lie beyond the line's reach. Past
        them the prediction is level, as a tree's is. With 0 the line goes on.
    logarithms : bool
        Give each skewed column its logarithm too.
    layout : tuple of Kind
        How each column is treated.
    adjusts : bool
        Barely shrink the covariates. Shrinkage in both the outcome's model and the exposure's
        multiplies into bias, so the first must do without.
    """

    def __init__(
        self,
        prior: float = 1.0,
        interactions: bool = False,
        copies: float = 1,
        tail_rows: int = 0,
        logarithms: bool = False,
        layout: Layout = (),
        adjusts: bool = False,
    ) -> None:
        self.prior = prior
        self.interactions = interactions
        self.copies = copies
        self.tail_rows = tail_rows
        self.logarithms = logarithms
        self.layout = layout
        self.adjusts = adjusts

    def fit(self, X: Any, y: Array, sample_weight: Array | None = None) -> "_GLM":
        weights = (np.ones(len(y)) if sample_weight is None else sample_weight) / self.copies
        X = np.asarray(X, float)
        kinds = kinds_of(self.layout, X.shape[1])
        self.numeric_ = np.flatnonzero(kinds <= Kind.MINOR)
        self.coded_ = np.flatnonzero(kinds == Kind.CODES)
        self.reach_ = _reach(X.T[self.numeric_], self.tail_rows) if self.tail_rows else None
        X, likelihood = self._likelihood(X, y, weights)
        columns, codes = self._split(X)
        share = likelihood.weights / likelihood.weights.sum()
        self.scaling_ = Basis(columns, share, logarithms=self.logarithms)
        self.terms_ = np.empty((0, 4), int)
        design = self._design(columns)
        del columns
        kinds = np.r_[Kind.CORE, kinds[self.numeric_][self.scaling_.sources]]  # one for each term
        self.fits_ = [self._fit_lines(design, codes, kinds, likelihood)]
        if self.interactions:
            order = self._by_strength(kinds == Kind.MINOR)
            design = self._add_terms(design, codes, likelihood, first_terms(self.scaling_, *order))
            design = self._add_terms(
                design, codes, likelihood, further_terms(self.scaling_, self.terms_)
            )
        self.unit_ = likelihood.unit
        return self

    def _likelihood(self, X: Array, y: Array, weights: Array) -> tuple[Array, Likelihood]:
        """X with its repeated rows merged, and the likelihood of those rows."""
        raise NotImplementedError

    def _split(self, X: Array) -> tuple[Array, Array]:
        """The numeric columns, (columns, rows), clipped to their reach, and the codes."""
        columns = np.ascontiguousarray(X.T[self.numeric_])
        if self.reach_ is not None:
            np.clip(columns, *self.reach_, out=columns)
        return columns, self._codes(X)

    def _codes(self, X: Array) -> Array:
        """The categories' codes, (categories, rows), with 0 for no level."""
        return X.T[self.coded_].astype(int) + 1

    def _design(self, columns: Array) -> Array:
        """The design, (terms, rows): the intercept, the lines and then the chosen terms."""
        standard = self.scaling_.transform(columns)
        return self._extended([np.ones((1, columns.shape[1])), standard], self.terms_)

    def _extended(self, parts: list[Array], terms: Array) -> Array:
        """The design that `parts` make, with more terms below it."""
        n_known = sum(map(len, parts))
        design = np.empty((n_known + len(terms), parts[0].shape[1]))
        np.concatenate(parts, out=design[:n_known])
        self.scaling_.expand(design[1:n_known], terms, design[n_known:])
        return design

    def _fit_lines(self, design: Array, codes: Array, kinds: Array, likelihood: Likelihood) -> _Fit:
        """Fit the main effects. Minor columns share a prior variance, which is estimated."""
        n_equations, minor = likelihood.n_equations, kinds == Kind.MINOR
        penalty = np.r_[_INTERCEPT_PENALTY, np.full(len(design) - 1, self.prior**-2)]
        if minor.any() and not self.adjusts:
            # Among many columns, most of those that matter to some variable are idle in this one.
            penalty[kinds == Kind.MAJOR] = _PENALTY_AMONG_MANY
        levels = [np.zeros((n_equations, column.max() + 1)) for column in codes]
        major = design[~minor] if minor.any() else design
        fit = _Fit(penalty[~minor], np.zeros((n_equations, len(major))), levels, list(levels))
        scores = self._solve(fit, major, codes, likelihood)
        if minor.any():
            residuals, precision = _derivatives(likelihood, scores)
            candidates = Candidates(
                major, fit.penalty, fit.coef, design[minor], precision, residuals
            )
            # Indicators and measurements have no common scale.
            binary = np.r_[False, self.scaling_.binary[self.scaling_.sources]]
            for group in minor & binary, minor & ~binary:
                variance, evidence = candidates.common_variance(group[minor])
                # Loosening columns that show nothing would only add their noise.
                if self.adjusts:
                    variance *= np.interp(evidence, _LOOSENING_Z_SCORES, [1, _LOOSEN])
                penalty[group] = 1 / np.clip(variance, 1e-10, self.prior**2)
            coef = np.zeros((n_equations, len(design)))
            coef[:, ~minor] = fit.coef
            information = np.maximum(candidates.information, 0)
            line_variance = design[minor].var(axis=1) @ (1 / (information + penalty[minor]))
            line_variance += len(major) / precision.sum()
            fit = _Fit(penalty, coef, fit.levels, fit.level_variances, line_variance)
            self._solve(fit, design, codes, likelihood)
        return fit

    def _solve(self, fit: _Fit, design: Array, codes: Array, likelihood: Likelihood) -> Array:
        """Improve `fit` in place, by turns in the terms and in the levels; return its scores."""
        offset: Any = sum(_look_up(fit.levels, codes))
        linear: Any = 0.0
        for sweep in range(1, _MOST_SWEEPS + 1):
            fit.coef = likelihood.solve(design, fit.penalty, offset, fit.coef)
            earlier, linear = linear, fit.coef @ design
            n_fitted = float((fit.penalty < 1e3).sum())
            if len(codes) and sweep >= _SWEEPS:
                # A term that the levels nearly explain gives up their effects only slowly.
                precisions, moved = likelihood.derivatives(linear + offset)[1], linear - earlier
                moved -= moved.mean(axis=1, keepdims=True)
                if sweep == _MOST_SWEEPS or np.sum(precisions * moved**2) < _SETTLED:
                    break
            for j, column in enumerate(codes):
                derivatives = likelihood.derivatives(linear + offset)
                before, longest_step = fit.levels[j], likelihood.longest_step
                # More levels mean smaller errors, beside which the same shrinkage would be a bias.
                loosen = _LOOSEN * max(1, before.shape[1] / _MANY_LEVELS) if self.adjusts else 1
                after, fit.level_variances[j], freedom = level_effects(
                    column, before, *derivatives, loosen
                )
                fit.levels[j] = np.clip(after, before - longest_step, before + longest_step)
                offset, n_fitted = sum(_look_up(fit.levels, codes)), n_fitted + freedom
            likelihood.update_noise(linear + offset, n_fitted)
            if not len(codes):
                break
        return linear + offset

    def _by_strength(self, minor: Array) -> tuple[Array, int]:
        """The columns, those with the steepest lines first; and how many are not minor."""
        strength = np.bincount(self.scaling_.sources, np.abs(self.fits_[0].coef[:, 1:]).max(axis=0))
        minor = minor[1 : 1 + len(strength)]
        order = np.lexsort([-strength.round(8), minor])
        return order[self.scaling_.varies[order]], int((~minor).sum())

    def _add_terms(
        self, design: Array, codes: Array, likelihood: Likelihood, proposal: Proposal
    ) -> Array:
        """Refit with the proposed terms that the data back, and return the longer design.

        Most terms are noise; leaving those out keeps the few real ones sharp.
        """
        if not len(proposal.terms):
            return design
        last, lines = self.fits_[-1], slice(1, 1 + len(self.scaling_.sources))
        rows = slice(None, None, 1 + len(proposal.terms) * design.shape[1] // _SELECTION_CELLS)
        subsample = np.ascontiguousarray(design[:, rows])
        scores = last.coef @ subsample + sum(_look_up(last.levels, codes[:, rows]))
        residuals, precision = _derivatives(likelihood.take(rows), scores)
        steps = self.scaling_.best_steps(subsample[lines], proposal.stepped, residuals, precision)
        terms, slab, handicap = proposal.with_steps(steps)
        proposed = self.scaling_.expand(
            subsample[lines], terms, np.empty((len(terms), subsample.shape[1]))
        )
        candidates = Candidates(subsample, last.penalty, last.coef, proposed, precision, residuals)
        variances = candidates.select(slab, handicap - _INCLUSION_BONUS[self.adjusts])
        del proposed, candidates
        variances = with_all_bends(terms, variances, slab, _BEND_VARIANCE[self.adjusts])
        kept = np.argsort(-variances, kind="stable")[: (variances > 0).sum()]
        if not len(kept):
            return design
        design = self._extended([design], terms[kept])
        coef = np.hstack([last.coef, np.zeros((len(last.coef), len(kept)))])
        fit = _Fit(
            np.r_[last.penalty, 1 / variances[kept]],
            coef,
            list(last.levels),
            list(last.level_variances),
        )
        self._solve(fit, design, codes, likelihood)
        self.terms_, self.fits_ = np.vstack([self.terms_, terms[kept]]), [self.fits_[0], fit]
        return design

    def scores(self, X: Features) -> Array:
        """Linear predictors of the lines alone and of all terms: (2, equations, rows)."""
        if isinstance(X, Crossed) and len(X) >= _ROWS_FOR_ALGEBRA:
            return _crossed_scores(self, X)
        X = np.asarray(X, float)
        scores = np.empty((2, len(self.fits_[0].coef), len(X)))
        step = max(_PREDICTION_ROWS, _PREDICTION_CELLS // len(self.fits_[-1].penalty))
        for start in range(0, len(X), step):
            rows = slice(start, start + step)
            columns, codes = self._split(X[rows])
            design = self._design(columns)
            for j, fit in enumerate(self.fits_):
                linear = fit.coef @ design[: fit.coef.shape[1]]
                scores[j:, :, rows] = sum(_look_up(fit.levels, codes), linear)
        return scores

    def uncertainty(self, X: Array) -> Array:
        """The posterior variance, (rows,), of the part of a score that is shrunk."""
        fit = self.fits_[0]
        levels = _look_up(fit.level_variances, self._codes(X))
        return (
            sum((variance.mean(axis=0) for variance in levels), np.full(len(X), fit.line_variance))
            / self.unit_
        )

    def as_numbers(self, X: Array) -> Array:
        """X for other learners: the numeric columns, then each category as its level's effect."""
        if len(self.numeric_) == X.shape[1]:
            return X
        effects = _look_up(self.fits_[-1].levels, self._codes(X))
        numbers = np.hstack([X[:, self.numeric_], *(effect.T for effect in effects)])
        return numbers if numbers.shape[1] else np.zeros((len(X), 1))  # trees need a column


class GLMRegressor(RegressorMixin, _GLM):
    """The presets' linear regression, fitted to a standardised target."""

    def _likelihood(self, X: Array, y: Array, weights: Array) -> tuple[Array, Likelihood]:
        total = weights.sum()
        self.centre_ = float(weights @ y / total)
        self.spread_ = float(np.sqrt(weights @ np.square(y - self.centre_) / total)) or 1.0
        X, y, weights = merge_repeats(X, (y - self.centre_) / self.spread_, weights, classes=False)
        return X, Gaussian(y, weights, max(total - weights @ (y * y), 0), total)

    def from_scores(self, scores: Array) -> Array:
        """The means, (rows,), for linear predictors of shape (1, rows)."""
        return self.centre_ + self.spread_ * scores[0]

    def predict(self, X: Any) -> Array:
        return self.from_scores(self.scores(X)[1])


class GLMClassifier(ClassifierMixin, _GLM):
    """The presets' logistic regression, multinomial for more than two classes."""

    def _likelihood(self, X: Array, y: Array, weights: Array) -> tuple[Array, Likelihood]:
        X, y, weights = merge_repeats(X, y, weights, classes=True)
        self.classes_, codes = np.unique(y, return_inverse=True)
        return X, Logistic(codes, weights, len(self.classes_))

    def from_scores(self, scores: Array) -> Array:
        """The probabilities, (rows, classes), for linear predictors of shape (equations, rows)."""
        if len(scores) > 1:
            return softmax(scores, axis=0).T
        chance = expit(scores[0])
        return np.array([1 - chance, chance]).T

    def predict_proba(self, X: Any) -> Array:
        return self.from_scores(self.scores(X)[1])

    def predict(self, X: Any) -> Array:
        return self.classes_[self.predict_proba(X).argmax(axis=1)]


def _derivatives(likelihood: Likelihood, scores: Array) -> tuple[Array, Array]:
    """The rows' scores, (equations, rows), and one information for each row, (rows,).

    The classes' equations are taken to share that information, up to a factor for each.
    """
    residuals, precisions = likelihood.derivatives(scores)
    precision = precisions.mean(axis=0)
    return residuals / np.sqrt(precisions.sum(axis=1) / precision.sum())[:, None], precision


def _reach(columns: Array, tail_rows: int) -> Array:
    """Each column's range, (2, columns, 1), less its outermost rows unless little else varies."""
    tail_rows = min(tail_rows, columns.shape[1] - 1)  # an inner split of clusters can be tiny
    lowest, lower, upper, highest = np.sort(columns, axis=1)[:, [0, tail_rows, ~tail_rows, -1]].T
    ends = np.where(lower < upper, [lower, upper], [lowest, highest])
    return rounded_outwards(ends, columns.mean(axis=1), columns.std(axis=1))[..., None]


def level_effects(
    codes: Array, effects: Array, residuals: Array, precisions: Array, loosen: float
) -> tuple[Array, Array, float]:
    """Take one Newton step on a category's `effects`, of shape (equations, levels).

    Return the new effects, their posterior variances and the degrees of freedom that they take.
    Their common variance is estimated by marginal likelihood, and multiplied by `loosen`. `codes`
    is (rows,); `residuals` and `precisions` are (equations, rows).
    """
    size = effects.shape[1]
    information = np.array([np.bincount(codes, precision, size) for precision in precisions])
    scores = np.array([np.bincount(codes, residual, size) for residual in residuals])
    # Several classes' equations move together, and would overshoot.
    scores = scores * max(1 - 1 / len(effects), len(effects) == 1) + information * effects
    variances = _VARIANCES / np.median(information[information > 0])
    typical, squares, counts = _pooled_levels(information, scores)
    spread = 1 + variances[:, None] * typical
    evidence = (variances[:, None] * squares / spread - counts * np.log(spread)).sum(axis=1) / 2
    posterior = np.exp(evidence - evidence.max())
    variance = loosen * np.exp(posterior @ np.log(variances) / posterior.sum())
    level_variances = 1 / (information + 1 / variance)
    return scores * level_variances, level_variances, float((information * level_variances).sum())


def _pooled_levels(information: Array, scores: Array) -> tuple[Array, Array, Array | int]:
    """For each group of levels, their information, their sum of squared scores and their number.

    Each level is its own group unless there are very many. Those whose information agrees to a
    percent are then pooled, so that trying each variance does not take a pass over all of them.
    """
    if information.shape[1] <= _MANY_LEVELS:
        return information.ravel(), np.square(scores).ravel(), 1
    scores, information = scores[information > 0], information[information > 0]
    groups = (100 * (np.log(information) - np.log(information.min()))).astype(int)
    counts = np.bincount(groups)
    typical = np.bincount(groups, information) / np.maximum(counts, 1)
    return typical, np.bincount(groups, np.square(scores)), counts


def _look_up(effects: list[Array], codes: Array | list[Array]) -> list[Array]:
    """Each category's effect, (equations, rows). A level that was not fitted has none."""
    return [
        effect[:, np.where(column < effect.shape[1], column, 0)]
        for effect, column in zip(effects, codes, strict=True)
    ]


def _crossed_scores(glm: Any, X: Crossed) -> Array:
    """A GLM's linear predictors, (2, equations, rows), without writing the matrix out."""
    first, last = glm.fits_[0], glm.fits_[-1]
    coef = np.zeros((2, *last.coef.shape))
    coef[0, :, : first.coef.shape[1]], coef[1] = first.coef, last.coef
    coef, sums = coef.reshape(-1, coef.shape[-1]), _SumByExtent(X.extent)
    sums.add(coef[:, :1], ())
    sources, extents, start = glm.scaling_.sources, [], 0
    standard: dict[int, Array] = {}
    for block in X.blocks:
        ends, extent = [start, start := start + block.shape[-1]], block.shape[:-1]
        values = block.reshape(math.prod(extent), -1).T
        numeric = slice(*np.searchsorted(glm.numeric_, ends))
        columns = np.ascontiguousarray(values[glm.numeric_[numeric] - ends[0]], float)
        if glm.reach_ is not None:
            np.clip(columns, *glm.reach_[:, numeric], out=columns)
        lines = glm.scaling_.transform(columns, numeric.start)
        rows = np.flatnonzero((numeric.start <= sources) & (sources < numeric.stop))
        sums.add(np.dot(coef[:, 1 + rows], lines), extent)
        standard |= dict(zip(rows.tolist(), lines.reshape(len(rows), *extent), strict=True))
        extents += [extent] * len(columns)
        for j in range(*np.searchsorted(glm.coded_, ends)):
            codes = values[glm.coded_[j] - ends[0]].astype(int) + 1
            sums.add(np.vstack(_look_up([first.levels[j], last.levels[j]], [codes] * 2)), extent)
    for extent, chosen in _by_extent(glm.terms_, extents).items():
        terms = glm.scaling_.expand(standard, glm.terms_[chosen], np.empty((len(chosen), *extent)))
        slopes = coef[:, 1 + len(sources) + np.array(chosen)]
        sums.add(np.dot(slopes, terms.reshape(len(chosen), -1)), extent)
    return sums.total().reshape(2, -1, len(X))


def _by_extent(terms: Array, extents: list[_Extent]) -> dict[_Extent, list[int]]:
    """The positions of the terms, by the cells that they vary over. `extents` are the columns'."""
    pairs = [(extents[a], extents[a if b < 0 else b]) for a, _, b, _ in terms.tolist()]
    joint = {pair: np.broadcast_shapes(*pair, (1,)) for pair in set(pairs)}
    groups = defaultdict(list)
    for position, pair in enumerate(pairs):
        groups[joint[pair]].append(position)
    return groups


class _SumByExtent:
    """A sum of arrays that broadcast to one extent, with the smallest added first.

    Each part is (equations, cells of its extent).
    """

    def __init__(self, extent: _Extent) -> None:
        self.extent = extent
        self.parts: dict[_Extent, Array] = {}

    def add(self, part: Array, extent: _Extent) -> None:
        extent = (1,) * (len(self.extent) - len(extent)) + extent
        part = part.reshape(-1, *extent)
        self.parts[extent] = self.parts[extent] + part if extent in self.parts else part

    def total(self) -> Array:
        total, *others = (self.parts[extent] for extent in sorted(self.parts, key=math.prod))
        for part in others:
            total = total + part
        return np.broadcast_to(total, (len(total), *self.extent))
