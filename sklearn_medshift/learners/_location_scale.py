"""A conditional density from a regressor, and a smooth density of its residuals."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtr
from sklearn.base import clone
from sklearn.linear_model import GammaRegressor
from sklearn.preprocessing import StandardScaler

from .._checks import is_number
from .._typing import Array, Learner
from ._density import ConditionalDensity, lattice_step
from ._features import Problem
from ._fitting import check_takes_weights, draw_seed, fit_learner, predict_values, take
from ._glm import GLMRegressor
from ._preset import Preset, resolve
from ._splits import validation_splits
from ._super_learner import SuperLearnerRegressor

_GRID_POINTS = 241
_BANDWIDTHS = (1.0, 0.8, 0.6, 0.45, 0.33, 0.24, 0.17, 0.12, 0.08, 0.05)
_TAIL_SHARE = 0.01
_EVIDENCE = 2.0  # log likelihood that a rougher estimate must gain over a smoother one
_ATOM_CUTS = ndtr(np.array([-2.8, -2.2, -1.6, -1.05, -0.5, 0, 0.5, 1.05, 1.6, 2.2, 2.8]))
_ORIGIN_MARGIN = 0.05  # standard deviations beyond the data
_GOLDEN = (5**0.5 - 1) / 2
_SCALE_RANGE = (0.1, 10.0)  # relative to the mean absolute residual


class LocationScaleDensity(ConditionalDensity):
    """The density of y = mean(X) + scale(X) * residual, with one shape for all residuals.

    The shape is a kernel estimate from held-out residuals. One percent of the density is a
    heavy-tailed floor, which ``sample`` leaves out.

    Parameters
    ----------
    estimator : regressor, optional
        Learns the mean. By default the ``"auto"`` Super Learner.
    scale_estimator : regressor, optional
        Learns the absolute residual. By default a log-linear model, kept only if the data
        favour it over a constant.
    power : float in (0, 1], default=1
        Below 1, the model is of this power of y's distance from the short end of its range. A
        cube root suits doses and costs, whose spread grows with their mean.
    cv : int or splitter, default=3
        Gives the held-out residuals. A `SuperLearnerRegressor` uses its own folds.
    random_state : int or RandomState, optional

    Attributes
    ----------
    estimator_ : regressor
        The fitted model of the mean.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LinearRegression
    >>> X, noise = np.random.default_rng(0).normal(size=(2, 2000, 1))
    >>> density = LocationScaleDensity(LinearRegression()).fit(X, (X + noise).ravel())
    >>> np.exp(density.score_samples([[1.0]], [1.0])).round(1)
    array([0.4])
    """

    estimator_: Learner

    def __init__(
        self,
        estimator: Learner = None,
        *,
        scale_estimator: Learner = None,
        power: float = 1.0,
        cv: Any = 3,
        random_state: Any = None,
    ) -> None:
        self.estimator = estimator
        self.scale_estimator = scale_estimator
        self.power = power
        self.cv = cv
        self.random_state = random_state

    def _fit(self, X: Array, y: Array, weights: Array, groups: Array | None) -> None:
        if not is_number(self.power) or not 0 < self.power <= 1:
            raise ValueError(f"power must be above 0 and at most 1; got {self.power!r}.")
        self._root = _Root.for_values(y, self.power)
        seed = draw_seed(self.random_state)
        y, blurred = self._root.apply(y), self._root.apply(_blurred(y))
        rows, means = self._fit_mean(X, y, weights, groups, seed)
        X, weights, groups = X[rows], weights[rows], take(groups, rows)
        residuals = blurred[rows] - means
        self._unit = float(np.average(np.abs(residuals), weights=weights)) or 1e-12
        sizes = np.abs(residuals) / self._unit
        if self.scale_estimator is None:
            self._scale_model = _log_linear_scale(self._numbers(X), sizes, weights)
        else:
            self._scale_model = fit_learner(self.scale_estimator, X, sizes, weights, groups, seed)
        standard = residuals / self._scale(X)
        self._offset = float(np.average(standard, weights=weights))
        self._spread = np.sqrt(np.average((standard - self._offset) ** 2, weights=weights)) or 1.0
        self._residuals = _ResidualDensity((standard - self._offset) / self._spread, weights)

    def _fit_mean(
        self, X: Array, y: Array, weights: Array, groups: Array | None, seed: int
    ) -> tuple[Array, Array]:
        """Fit the mean; return the rows that were held out and their predictions."""
        chosen = "auto" if self.estimator is None else self.estimator
        learner = resolve(chosen, len(X), Problem(classify=False))
        if (weights != 1).any():
            check_takes_weights(learner, "estimator")
        if isinstance(learner, SuperLearnerRegressor):
            self.estimator_ = clone(learner)
            if learner.random_state is None:
                self.estimator_.set_params(random_state=seed)
            return self.estimator_._fit_and_validate(X, y, weights, groups)
        self.estimator_ = fit_learner(learner, X, y, weights, groups, seed)
        if isinstance(learner, Preset) and learner.is_stack:
            residuals = y - self.estimator_.predict(X)
            return np.arange(len(y)), y - self.estimator_.tuning_.optimism * residuals
        splits = validation_splits(self.cv, y, groups, seed)
        means = []
        for train, test in splits:
            data = X[train], y[train], weights[train], take(groups, train)
            means.append(predict_values(fit_learner(learner, *data, seed), X[test]))
        return np.concatenate([test for _, test in splits]), np.concatenate(means)

    def _scale(self, X: Array) -> Array:
        if self._scale_model is None:
            return np.full(len(X), self._unit)
        X = self._numbers(X) if self.scale_estimator is None else X
        return self._unit * np.clip(predict_values(self._scale_model, X), *_SCALE_RANGE)

    def _numbers(self, X: Array) -> Array:
        """X for the scale's model, with a preset's category codes replaced by their effects."""
        return self.estimator_.as_numbers(X) if isinstance(self.estimator_, Preset) else X

    def _location_and_scale(self, X: Array) -> tuple[Array, Array]:
        scale = self._scale(X)
        return predict_values(self.estimator_, X) + self._offset * scale, self._spread * scale

    def _standardised(self, X: Array, y: Array) -> Array:
        location, scale = self._location_and_scale(X)
        return (self._root.apply(y) - location) / scale

    def _log_density(self, X: Array, y: Array) -> Array:
        location, scale = self._location_and_scale(X)
        standard = (self._root.apply(y) - location) / scale
        return self._residuals.log_density(standard) - np.log(scale) + self._root.log_slope(y)

    def _quantiles(self, X: Array, levels: Array) -> Array:
        location, scale = self._location_and_scale(X)
        return self._root.invert(location + scale * self._residuals.quantiles(levels))

    def _atoms(self, X: Array) -> tuple[Array, Array]:
        location, scale = self._location_and_scale(X)
        points, chances = self._residuals.atoms
        points = self._root.invert(location + scale * points[:, None])
        return points, np.repeat(chances[:, None], len(X), axis=1)


class _ResidualDensity:
    """A kernel estimate for residuals of mean zero and variance one.

    Residuals are shrunk so that smoothing keeps their variance. The widest kernel then gives
    the Gaussian, and leave-one-out likelihood decides how far to depart from it.
    """

    def __init__(self, residuals: Array, weights: Array) -> None:
        ends = np.arcsinh(np.maximum([1 - residuals.min(), 1 + residuals.max()], 6))
        self.grid, kernels = _grid_and_kernels(*np.ceil(2 * ends).astype(int))
        nearest = np.searchsorted((self.grid[1:] + self.grid[:-1]) / 2, residuals)
        share = weights / weights.sum()
        mass = np.bincount(nearest, share, _GRID_POINTS)
        self_mass = np.bincount(nearest, share**2, _GRID_POINTS) / np.maximum(mass, 1e-300)
        n_effective, tails = 1 / np.sum(share**2), _TAIL_SHARE * _tail_density(self.grid)
        best = -np.inf
        for kernel in kernels:
            density = kernel @ mass
            others = np.maximum(density - np.diag(kernel) * self_mass, 0)
            likelihood = n_effective * mass @ np.log(others + tails)
            if likelihood > best + _EVIDENCE:
                best, self.density = likelihood, density
        areas = np.diff(self.grid) * (self.density[1:] + self.density[:-1]) / 2
        self.density = self.density / areas.sum()
        self.cumulative = np.r_[0, np.cumsum(areas)] / areas.sum()

    def log_density(self, x: Array) -> Array:
        body = np.interp(x, self.grid, self.density, left=0, right=0)
        return np.log((1 - _TAIL_SHARE) * body + _TAIL_SHARE * _tail_density(x))

    def quantiles(self, levels: Array) -> Array:
        """Quantiles of the kernel estimate alone, since the added tails have no finite variance."""
        return np.interp(levels, self.cumulative, self.grid)

    @cached_property
    def atoms(self) -> tuple[Array, Array]:
        """Points and probabilities, each (atoms,), that stand for the density in a sum.

        The points are the means of slices that are thinner in the tails, spread to keep the
        variance.
        """
        cuts = np.r_[0, _ATOM_CUTS, 1]
        chances = np.diff(cuts)
        inside = self.quantiles(cuts[:-1, None] + chances[:, None] * (np.arange(50) + 0.5) / 50)
        points = inside.mean(axis=1)
        mean = chances @ points
        variance = chances @ ((inside - mean) ** 2).mean(axis=1)
        stretch = np.sqrt(variance / (chances @ (points - mean) ** 2))
        return mean + (points - mean) * stretch, chances


def _tail_density(x: Array) -> Array:
    """Student's t with two degrees of freedom, which keeps ratios of densities finite."""
    return (2 + np.minimum(np.abs(x), 1e100) ** 2) ** -1.5


@lru_cache(maxsize=4)
def _grid_and_kernels(below: int, above: int) -> tuple[Array, Array]:
    """A grid of residuals, and a kernel on it for each bandwidth: (bandwidths, points, points).

    The ends are whole numbers, so that most fits can share one cached result.
    """
    grid = np.sinh(np.linspace(-below / 2, above / 2, _GRID_POINTS))
    widths = np.array(_BANDWIDTHS)[:, None, None]
    distance = (grid[:, None] - grid * np.sqrt(1 - widths**2)) / widths
    return grid, np.exp(-np.minimum(distance**2, 200) / 2) / (widths * np.sqrt(2 * np.pi))


def _blurred(y: Array) -> Array:
    """Spread a count evenly over its step, or a kernel would make a spike of each point."""
    if (step := lattice_step(y)) is None:
        return y
    return y + step * (np.arange(len(y)) * _GOLDEN % 1 - 0.5)


@dataclass(frozen=True)
class _Root:
    """A signed power of the distance from an origin, which maps the line onto itself."""

    origin: float
    power: float

    @classmethod
    def for_values(cls, y: Array, power: float) -> "_Root":
        if power == 1:
            return cls(0.0, 1.0)
        margin = _ORIGIN_MARGIN * y.std()
        right_tailed = np.mean((y - y.mean()) ** 3) >= 0
        return cls(float(y.min() - margin if right_tailed else y.max() + margin), power)

    def apply(self, y: Array) -> Array:
        return np.sign(y - self.origin) * np.abs(y - self.origin) ** self.power

    def invert(self, root: Array) -> Array:
        if self.power == 1:
            return self.origin + root
        return self.origin + np.sign(root) * np.abs(root) ** (1 / self.power)

    def log_slope(self, y: Array) -> Array:
        distance = np.maximum(np.abs(y - self.origin), 1e-12)
        return np.log(self.power) + (self.power - 1) * np.log(distance)


class _LogLinearScale:
    """A gamma regression of the absolute residuals on standardised, clipped features."""

    def __init__(self, X: Array, sizes: Array, weights: Array) -> None:
        self.scaler = StandardScaler().fit(X, sample_weight=weights)
        self.model = GammaRegressor(alpha=20 / len(X), solver="newton-cholesky")
        self.model.fit(self._features(X), sizes, sample_weight=weights)

    def _features(self, X: Array) -> Array:
        return np.clip((X - self.scaler.mean_) / self.scaler.scale_, -4, 4)

    def predict(self, X: Array) -> Array:
        return np.exp(self._features(X) @ self.model.coef_ + self.model.intercept_)


def _log_linear_scale(X: Array, sizes: Array, weights: Array) -> _LogLinearScale | None:
    """A model of the scale, or None unless a line explains three times what chance would."""
    sizes = np.maximum(sizes, 0.01)
    line = GLMRegressor().fit(X, sizes, weights).predict(X)
    constant = np.average((sizes - 1) ** 2, weights=weights)
    gain = constant - np.average((sizes - line) ** 2, weights=weights)
    n_effective = weights.sum() ** 2 / np.sum(weights**2)
    if n_effective * gain <= 3 * (X.shape[1] + 1) * constant:
        return None
    return _LogLinearScale(X, sizes, weights)
