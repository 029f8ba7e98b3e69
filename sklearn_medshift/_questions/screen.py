"""A screen of many mediators, which asks two cheap questions of each.

They are whether the intervention moves it, and whether it predicts the outcome given all else.
"A screen of mediators" in `docs/method.md` gives the method.
"""

from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import RidgeCV
from sklearn.preprocessing import SplineTransformer
from sklearn.tree import DecisionTreeRegressor

from .._checks import listing
from .._crossfit.preparation import mean_imputation
from .._crossfit.record import Representers
from .._data.encoding import expanded, split_features
from .._data.sample import Sample
from .._data.variables import Variable
from .._results.answer import OVERALL
from .._results.intervals import standard_errors
from .._results.screening import screen_table
from .._runtime.progress import in_steps
from .._runtime.workers import require_memory
from .._typing import Array
from ..learners._scaling import standardised
from .analysis import Analysis
from .each_mediator import require_mediators
from .slopes import in_parts, slopes_on

_MOST_SCREENED = 50_000
_MOST_BENT, _MOST_PAIRED = 40, 8  # columns
# The basis is scaled so that one ridge penalty falls lightly on lines, and on the exposure.
_LINE_SCALE, _PRODUCT_SCALE = 10.0, 0.5
_PENALTIES = np.geomspace(0.1, 1000, 5)
_MOST_LEAVES, _LEAST_LEAF, _MOST_TREE_ROWS = 24, 10, 20_000
_LEAST_GAIN = 25  # by a split of the tree, in residual variances, which chance seldom gives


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


def _folds(analysis: Analysis) -> list[tuple[Array, Array]]:
    """The first repeat's folds, as positions among the complete rows."""
    place = np.cumsum(complete := analysis.study.sample.complete) - 1
    folds = ([place[x[complete[x]]] for x in split] for split in analysis.specification.folds[0])
    return [(train, test) for train, test in folds if len(test)]


def _corners(columns: Array, outcome: Array, train: Array, variance: float) -> Array:
    """The nodes (rows, nodes) of a tree of the outcome, for the thresholds that splines miss."""
    rows = train[:: 1 + len(train) // _MOST_TREE_ROWS]
    tree = DecisionTreeRegressor(
        min_samples_leaf=_LEAST_LEAF,
        max_leaf_nodes=_MOST_LEAVES,
        min_impurity_decrease=_LEAST_GAIN * variance / len(rows),
        random_state=0,
    )
    return tree.fit(columns[rows], outcome[rows]).decision_path(columns)[:, 1::2].toarray()


def _errors(analysis: Analysis, influence: Array) -> Array:
    """Standard errors from centred influence values (quantities, complete rows)."""
    influence = analysis.record.on_all_rows(influence)
    return standard_errors(analysis.estimates.sampling.terms(influence))


def _effects_on(
    analysis: Analysis, repeats: list[Representers], basis: _Basis, mediators: Array
) -> tuple[Array, Array]:
    """The one-step overall effect on each mediator, by the fit's weights, and its error."""
    sample, folds = basis.sample, _folds(analysis)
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
    for part in in_parts(mediators.shape[1], len(sample)):
        fitted, after = np.empty((2, *mediators[:, part].shape))
        for train, test in in_steps(folds):
            ridge = RidgeCV(_PENALTIES, alpha_per_target=True)
            ridge.fit(terms[train], mediators[train, part], sample.weights[train])
            for whole, given in (fitted, terms), (after, shifted):
                whole[test] = ridge.predict(given[test]).reshape(len(test), -1)
        residuals = (mediators[:, part] - fitted).T
        # The terms are linear in those of the exposure, so this difference is the plug-in term.
        values = members * (after - fitted).T + weights * residuals
        effects[part] = values @ sample.share / (members @ sample.share)
        sandwich = _errors(analysis, values - effects[part, None] * members)
        # That error vanishes if a small arm happens to have none of a mediator's rare values.
        pooled = np.linalg.norm(sample.share * weights) * np.sqrt(residuals**2 @ sample.share)
        errors[part] = np.maximum(sandwich, pooled)
    return effects, errors


def _residuals(
    analysis: Analysis, repeats: list[Representers], basis: _Basis, mediators: Array
) -> tuple[Array, Array]:
    """The outcome and the mediators less what the earlier columns predict, times root weights."""
    sample, folds = basis.sample, _folds(analysis)
    # Where outcomes are missing or censored, this has the same mean as Y given all the columns.
    outcomes = [x.fitted + x.known * np.nan_to_num(x.outcome - x.fitted) for x in repeats]
    outcome = sample.schema.outcome.span * np.mean(outcomes, axis=0)
    # The fit's own learners may have found in the covariates what no spline follows.
    prognosis = standardised(repeats[0].given_exposure()[None], sample.weights).T
    variables = *sample.schema.exposures, *sample.schema.intermediate
    own = _terms_of(variables, np.hstack(sample.values[:2]))
    terms, root = np.hstack([basis.given(own), prognosis]), np.sqrt(sample.weights)[:, None]
    columns, left = np.hstack([own, basis.lines]), np.column_stack([outcome, mediators])
    for train, test in in_steps(folds):
        weights = sample.weights[train]
        ridge = RidgeCV(_PENALTIES).fit(terms[train], outcome[train], weights)
        variance = np.var(outcome[train] - ridge.predict(terms[train]))
        given = np.hstack([terms, _LINE_SCALE * _corners(columns, outcome, train, variance)])
        left[test, 0] -= ridge.fit(given[train], outcome[train], weights).predict(given[test])
        # With one penalty for all, a mediator that is a sum of others is so in its residuals too.
        penalties = _PENALTIES
        for part in in_parts(mediators.shape[1], len(sample)):
            ridge = RidgeCV(penalties).fit(given[train], mediators[train, part], weights)
            left[:, 1:][test, part] -= ridge.predict(given[test]).reshape(len(test), -1)
            penalties = np.array([ridge.alpha_])
    left -= sample.share @ left
    left *= root
    return left[:, 0], left[:, 1:]


def _mediators_of(sample: Sample) -> tuple[list[Any], Array]:
    """The names and values (rows, columns) of the mediators. Levels are set against the first."""
    encoders, names, columns = sample.schema.mediators, list[Any](), []
    require_mediators(sample.schema)
    if texts := [encoder.name for encoder in encoders if encoder.holds_objects]:
        raise ValueError(
            f"{listing(texts)} holds free text or other objects, which have no slope. Turn it into "
            "numbers, and fit again."
        )
    count = sum(max(len(encoder.labels) - 1, 1) for encoder in encoders)
    if count > _MOST_SCREENED:
        raise ValueError(
            f"There are {count:,} mediators or levels of them, and screen_mediators takes "
            f"{_MOST_SCREENED:,}. Leave out those that hardly vary."
        )
    require_memory(48 * count * len(sample), f"Screening {count:,} mediators", "Use fewer.")
    for encoder, block in zip(encoders, split_features(encoders, sample.mediators), strict=True):
        values, codes = encoder.to_values(block), {x: j for j, x in enumerate(encoder.labels)}
        declared = getattr(encoder.dtype, "categories", None)
        levels = sorted(codes, key=str) if declared is None else [x for x in declared if x in codes]
        columns += [values == codes[level] for level in levels[1:]] or [values]
        is_plain = len(levels) < 2 or levels == [0, 1]
        names += [encoder.name] if is_plain else [f"{encoder.name}={x}" for x in levels[1:]]
    return names, np.array(columns, float).T


def screen(analysis: Analysis) -> pd.DataFrame:
    """The table of `screen_mediators`."""
    analysis.estimates.require_influence("screen_mediators")
    sample = analysis.record.complete.sample
    names, mediators = _mediators_of(sample)
    # One penalty suits mediators of any units only once they are standardised.
    spreads, basis = mediators.std(axis=0) * (np.ptp(mediators, axis=0) > 0), _Basis.of(sample)
    mediators = (mediators - mediators[0]) / np.where(spreads, spreads, np.inf)
    repeats = analysis.record.representers()
    effects = np.array(_effects_on(analysis, repeats, basis, mediators)) * spreads
    outcome, mediators = _residuals(analysis, repeats, basis, mediators)
    errors_of = partial(_errors, analysis)
    slopes = slopes_on(outcome, mediators, sample.weights, sample.clusters, errors_of)
    freedom = min(analysis.estimates.effects().degrees_of_freedom, 0.8 * len(sample))
    return screen_table(names, effects, slopes / np.where(spreads, spreads, np.nan), freedom)
