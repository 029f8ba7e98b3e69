"""A screen of many mediators, which asks two cheap questions of each.

They are whether the intervention moves it, and whether it predicts the outcome given all else.
"A screen of mediators" in `docs/method.md` gives the method.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import qr
from sklearn.linear_model import RidgeCV, orthogonal_mp
from sklearn.preprocessing import SplineTransformer
from sklearn.utils.extmath import randomized_svd

from .._checks import listing
from .._crossfit.preparation import mean_imputation
from .._data.encoding import expanded, split_features
from .._data.sample import Sample
from .._data.variables import Variable
from .._results.answer import OVERALL
from .._results.intervals import standard_errors
from .._results.screening import screen_table
from .._runtime.workers import require_memory
from .._typing import Array
from ..learners._scaling import standardised
from .analysis import Analysis

MOST_SCREENED = 50_000
_ROWS_PER_MEDIATOR = 5  # With fewer, each slope is given only the mediators that matter to it.
_MOST_BENT, _MOST_PAIRED = 40, 8  # columns
# The basis is scaled so that one ridge penalty falls lightly on lines, and on the exposure.
_LINE_SCALE, _PRODUCT_SCALE = 10.0, 0.5
_PENALTIES = np.geomspace(0.1, 1000, 5)
_MOST_NEIGHBOURS, _MOST_CHOSEN = 20, 100
_AT_ONCE = 2_000_000  # cells of the mediators, or of their correlations
_DETERMINED = 1e-8  # the share of a mediator's variance that the others leave


@dataclass(frozen=True)
class _Basis:
    """Terms in the columns before the mediators, in the complete rows. Each is (rows, terms)."""

    sample: Sample
    lines: Array  # of the covariates
    bends: Array  # their splines and products

    @classmethod
    def of(cls, sample: Sample) -> "_Basis":
        rows = np.arange(len(sample))
        filled = mean_imputation(sample, rows).apply(sample, rows).covariates
        encoders = sample.schema.covariates
        plain = [not x.holds_objects for x in encoders for _ in range(x.width)] or [True]
        columns = expanded(encoders, np.where(plain, filled, 0))
        lines = standardised(columns.T, sample.weights).T
        # The columns that say most of the outcome come first, for where only some can be bent.
        outcome = np.nan_to_num(sample.outcome - np.nanmean(sample.outcome))
        order = np.argsort(-np.hypot(outcome @ lines, outcome @ lines**2 / 2), kind="stable")
        pairs = combinations(lines.T[order[:_MOST_PAIRED]].clip(-4, 4), 2)
        bends = [_splines(columns[:, order]), *(_PRODUCT_SCALE * a * b for a, b in pairs)]
        return cls(sample, lines[:, order], np.column_stack(bends))

    def given(self, own: Array) -> Array:
        """The terms, with more columns (rows, columns) and their products with the main lines."""
        products = own[:, :, None] * self.lines[:, None, :_MOST_PAIRED].clip(-4, 4)
        parts = _LINE_SCALE * own, _PRODUCT_SCALE * products.reshape(len(own), -1)
        return np.hstack([*parts, _LINE_SCALE * self.lines, self.bends])


def _splines(columns: Array) -> Array:
    """Cubic splines of the first columns that have many values, with knots at their quantiles."""
    numeric = (column for column in columns.T if len(np.unique(column[:1000])) > 2)
    splines = [np.empty((len(columns), 0))]
    for column, _ in zip(numeric, range(_MOST_BENT), strict=False):
        knots = np.unique(np.quantile(column, [0, 0.1, 0.3, 0.5, 0.7, 0.9, 1]))
        splines.append(3 * SplineTransformer(knots=knots[:, None]).fit_transform(column[:, None]))
    return np.hstack(splines)


def _terms_of(variables: tuple[Variable, ...], values: Array) -> Array:
    """The terms (..., terms) of some variables' values (..., variables), and of their pairs."""
    lines = [x.features(values[..., j]).astype(float) for j, x in enumerate(variables)]
    lines = [x if v.is_discrete else x.clip(-4, 4) for x, v in zip(lines, variables, strict=True)]
    numbers = [x for x, variable in zip(lines, variables, strict=True) if not variable.is_discrete]
    bends = [bend / _LINE_SCALE for x in numbers for bend in (x**2, np.tanh(2 * x))]
    products = [a[..., :1] * b[..., :1] / _LINE_SCALE for a, b in combinations(lines, 2)]
    return np.concatenate([*lines, *bends, *products], axis=-1)


def _cross_fitted(analysis: Analysis, terms: Array, targets: Array, *others: Array) -> list[Array]:
    """Ridge regressions of each target, predicted out of fold at `terms` and at any `others`."""
    complete, sample = analysis.study.sample.complete, analysis.record.complete.sample
    place, predicted = np.cumsum(complete) - 1, [np.empty(targets.shape) for _ in (terms, *others)]
    for train, test in (
        (place[x[complete[x]]] for x in split) for split in analysis.specification.folds[0]
    ):
        ridge = RidgeCV(_PENALTIES, alpha_per_target=True)
        ridge.fit(terms[train], targets[train], sample.weights[train])
        for whole, given in zip(predicted, (terms, *others), strict=True) if len(test) else ():
            whole[test] = ridge.predict(given[test]).reshape(len(test), -1)
    return predicted


def _in_parts(count: int, height: int) -> Iterator[slice]:
    step = max(_AT_ONCE // height, 1)
    return (slice(start, start + step) for start in range(0, count, step))


def _errors(analysis: Analysis, influence: Array) -> Array:
    """Standard errors from centred influence values (quantities, complete rows)."""
    influence = analysis.record.on_all_rows(influence)
    return standard_errors(analysis.estimates.sampling.terms(influence))


def _effects_on(analysis: Analysis, basis: _Basis, mediators: Array) -> tuple[Array, Array]:
    """The one-step overall effect on each mediator, by the fit's weights, and its error."""
    sample, repeats = basis.sample, analysis.record.representers()
    variables, population = sample.schema.exposures, analysis.estimand.population
    members = np.ones(len(sample)) if population is None else population.members(sample.values[0])
    weights, moved = np.zeros(len(sample)), 0
    for name, sign in analysis.estimates.with_overall.estimand.contrasts[OVERALL].items():
        for repeat in repeats:
            ratio, atoms, chances = repeat.changed_exposure(name)
            weights += sign * ratio / len(repeats)
            moved += sign * (chances[..., None] * _terms_of(variables, atoms)).sum(0) / len(repeats)
    own = _terms_of(variables, sample.values[0])
    terms, shifted = basis.given(own), basis.given(own + moved)
    effects, errors = np.empty((2, mediators.shape[1]))
    for part in _in_parts(mediators.shape[1], len(sample)):
        # The terms are linear in those of the exposure, so this difference is the plug-in term.
        fitted, after = _cross_fitted(analysis, terms, mediators[:, part], shifted)
        values = members * (after - fitted).T + weights * (mediators[:, part] - fitted).T
        effects[part] = values @ sample.share / (members @ sample.share)
        errors[part] = _errors(analysis, values - effects[part, None] * members)
    return effects, errors


def _residuals(analysis: Analysis, basis: _Basis, mediators: Array) -> tuple[Array, Array]:
    """The outcome and the mediators less what the earlier columns predict, times root weights."""
    sample, repeats = basis.sample, analysis.record.representers()
    # Where outcomes are missing or censored, this has the same mean as Y given all the columns.
    outcomes = [x.fitted + x.known * np.nan_to_num(x.outcome - x.fitted) for x in repeats]
    outcome = sample.schema.outcome.span * np.mean(outcomes, axis=0)
    # The fit's own learners may have found in the covariates what no spline follows.
    prognosis = standardised(repeats[0].given_exposure()[None], sample.weights).T
    variables = *sample.schema.exposures, *sample.schema.intermediate
    own = _terms_of(variables, np.hstack(sample.values[:2]))
    terms, root = np.hstack([basis.given(own), prognosis]), np.sqrt(sample.weights)[:, None]
    left = np.column_stack([outcome, mediators])
    for part in _in_parts(left.shape[1], len(sample)):
        left[:, part] -= _cross_fitted(analysis, terms, left[:, part])[0]
    left -= sample.share @ left
    left *= root
    return left[:, 0], left[:, 1:]


@dataclass(frozen=True)
class _Regressions:
    """For some mediators, each one's regression of the outcome on it and on its controls."""

    positions: Array  # (mediators,)
    own: Array  # (mediators, rows) what the controls leave of it
    residuals: Array  # (mediators or 1, rows) what it and the controls leave of the outcome
    leverage: Array  # (mediators or 1, rows) in the whole regression
    slopes: Array


def _given_all(outcome: Array, mediators: Array) -> Iterator[_Regressions]:
    """One regression on all the mediators, which have unit length."""
    left, singular, right = np.linalg.svd(mediators, full_matrices=False)
    kept = singular**2 > _DETERMINED
    left, inverse = left[:, kept], right[kept].T / singular[kept] @ left[:, kept].T
    free = np.flatnonzero(np.square(right[~kept]).sum(axis=0) < _DETERMINED)
    own = inverse[free] / np.square(inverse[free]).sum(axis=1, keepdims=True)
    residuals, leverage = outcome - left @ (outcome @ left), np.square(left).sum(axis=1)
    yield _Regressions(free, own, residuals[None], leverage[None], inverse[free] @ outcome)


def _given_some(outcome: Array, mediators: Array) -> Iterator[_Regressions]:
    """A regression for each mediator, on those others whose omission could bias its slope.

    They are the factors that many share, those that predict the outcome, and those that predict it.
    """
    n_rows, count = mediators.shape
    factors = _common_factors(mediators)
    outcome, mediators = outcome - factors @ (outcome @ factors), _without(factors, mediators)
    sizes = np.maximum(np.linalg.norm(mediators, axis=0), 1e-300)
    chosen = _predictors_of(outcome, mediators / sizes)
    beside = _without(qr(mediators[:, chosen], mode="economic")[0], mediators).astype(np.float32)
    beside /= np.maximum(np.linalg.norm(beside, axis=0), 1e-3 * sizes + 1e-30)
    beside[:, chosen] = (mediators / sizes)[:, chosen]
    by_chance, of_factors = np.sqrt(2 * np.log(count) / n_rows), np.square(factors).sum(axis=1)
    for part in _in_parts(count, count):
        for j, closeness in enumerate(np.abs(beside[:, part].T @ beside), part.start):
            closeness[[j, *chosen]] = 0
            near = np.flatnonzero(closeness > by_chance)
            near = near[np.argsort(-closeness[near])[: min(_MOST_NEIGHBOURS, n_rows // 20)]]
            span = _span_of(mediators[:, [*(k for k in chosen if k != j), *near]])
            own = mediators[:, j] - span @ (mediators[:, j] @ span)
            if (size := own @ own) > _DETERMINED:
                slope = own @ outcome / size
                residuals = outcome - span @ (outcome @ span) - slope * own
                leverage = of_factors + np.square(span).sum(axis=1) + own**2 / size
                yield _Regressions(*(np.array([x]) for x in (j, own, residuals, leverage, slope)))


def _span_of(columns: Array) -> Array:
    """An orthonormal basis of some columns, of which none is longer than one."""
    variances, directions = np.linalg.eigh(columns.T @ columns)
    kept = variances > _DETERMINED
    return columns @ (directions[:, kept] / np.sqrt(variances[kept]))


def _without(basis: Array, columns: Array) -> Array:
    return np.asfortranarray(columns - basis @ (basis.T @ columns))


def _common_factors(mediators: Array) -> Array:
    """The principal components (rows, factors) that are clearly larger than those of noise."""
    n_rows, count = mediators.shape
    most = n_rows // 10
    left, singular, _ = randomized_svd(mediators, max(min(most, _MOST_CHOSEN), 1), random_state=0)
    return left[:, singular**2 > 2 * (1 + np.sqrt(count / n_rows)) ** 2]


def _predictors_of(outcome: Array, mediators: Array) -> list[int]:
    """The mediators that forward selection takes, as far as more than chance backs them."""
    n_rows, count = mediators.shape
    most = max(min(_MOST_CHOSEN, n_rows // 10, count), 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # It may well stop early, at a duplicate.
        path = orthogonal_mp(mediators, outcome, n_nonzero_coefs=most, return_path=True)
    path = np.column_stack([np.zeros(count), path])
    used = path.any(axis=1)
    errors = np.square(outcome[:, None] - mediators[:, used] @ path[used]).sum(axis=0)
    scores = n_rows * np.log(errors + 1e-300) + 2 * np.log(count) * np.arange(len(errors))
    return np.flatnonzero(path[:, scores.argmin()]).tolist()


def _slopes(analysis: Analysis, outcome: Array, mediators: Array) -> tuple[Array, Array]:
    """Each mediator's slope and its sandwich error; NaN for one that the others determine."""
    sizes, weights = np.linalg.norm(mediators, axis=0), analysis.record.complete.sample.weights
    mediators /= np.where(sizes > _DETERMINED, sizes, np.inf)
    n_rows, count = mediators.shape
    regress = _given_all if count <= max(n_rows / _ROWS_PER_MEDIATOR, 2) else _given_some
    slopes, errors = np.full((2, count), np.nan)
    for fit in regress(outcome, mediators):
        parts = fit.own / np.square(fit.own).sum(axis=1, keepdims=True)
        # A residual is short by its row's leverage. The mediator's own counts twice, as in HC3.
        shortfall = np.maximum((1 - fit.leverage) * (1 - parts * fit.own), 0.01)
        influence = n_rows / weights * parts * fit.residuals / np.sqrt(shortfall)
        slopes[fit.positions], errors[fit.positions] = fit.slopes, _errors(analysis, influence)
    sizes = np.maximum(sizes, 1e-300)
    return slopes / sizes, errors / sizes


def _mediators_of(sample: Sample) -> tuple[list[Any], Array]:
    """The names and values (rows, columns) of the mediators. Levels are set against the first."""
    encoders, names, columns = sample.schema.mediators, list[Any](), []
    if not encoders:
        raise ValueError("The model was fitted with mediators=[]. Name some, and fit it again.")
    if texts := [encoder.name for encoder in encoders if encoder.holds_objects]:
        raise ValueError(
            f"{listing(texts)} holds free text or other objects, which have no slope. Turn it into "
            "numbers, and fit again."
        )
    count = sum(max(len(encoder.labels) - 1, 1) for encoder in encoders)
    if count > MOST_SCREENED:
        raise ValueError(
            f"There are {count:,} mediators or levels of them, and screen_mediators takes "
            f"{MOST_SCREENED:,}. Leave out those that hardly vary."
        )
    require_memory(48 * count * len(sample), f"Screening {count:,} mediators", "Use fewer.")
    for encoder, block in zip(encoders, split_features(encoders, sample.mediators), strict=True):
        values, levels = encoder.to_values(block), list(enumerate(encoder.labels))[1:]
        columns += [values == code for code, _ in levels] or [values]
        names += [f"{encoder.name}={x}" for _, x in levels] if len(levels) > 1 else [encoder.name]
    return names, np.array(columns, float).T


def screen(analysis: Analysis) -> pd.DataFrame:
    """The table of `screen_mediators`."""
    analysis.estimates.require_influence("screen_mediators")
    sample = analysis.record.complete.sample
    names, mediators = _mediators_of(sample)
    # One penalty suits mediators of any units only once they are standardised.
    spreads, basis = mediators.std(axis=0) * (np.ptp(mediators, axis=0) > 0), _Basis.of(sample)
    mediators = (mediators - mediators[0]) / np.where(spreads, spreads, np.inf)
    effects = np.array(_effects_on(analysis, basis, mediators)) * spreads
    slopes = np.array(_slopes(analysis, *_residuals(analysis, basis, mediators)))
    freedom = min(analysis.estimates.effects().degrees_of_freedom, 0.8 * len(sample))
    return screen_table(names, effects, slopes / np.where(spreads, spreads, np.nan), freedom)
