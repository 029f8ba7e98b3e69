"""The one-step estimate, as a function of sums over rows.

Stabilising a weight needs its mean over all rows, which may lie in many partitions. So each term
of the influence function gets a column of its own, and the columns are combined at the end.
"""

from dataclasses import dataclass

import numpy as np

from .._typing import Array

_FIRST_TERM = 4  # column


@dataclass(frozen=True)
class Terms:
    """Of the complete rows. D is the plug-in term, plus each weight times its residual."""

    plug_in: Array  # (rows,)
    weights: Array  # (terms, rows)
    residuals: Array  # (terms, rows)


NO_ROWS = Terms(np.empty(0), np.empty((4, 0)), np.empty((4, 0)))


@dataclass(frozen=True)
class Completion:
    """Of all rows, where some lack A, L or Z. Their values are I (D - expected) + base."""

    inverse: Array  # (rows,) I: one over the chance of being complete, and 0 if it is not
    expected: Array  # (rows,) the mean of D given what every row has
    base: Array  # (rows,) the same, but for a stage at which people dropped out


def term_columns(terms: Terms, completion: Completion | None) -> Array:
    """(columns, rows): 1, I, base, I (plug-in - expected), I w r for each term, and I w."""
    n_rows = len(terms.plug_in if completion is None else completion.inverse)
    columns = np.zeros((_FIRST_TERM + 2 * len(terms.weights), n_rows))
    complete = slice(None) if completion is None else completion.inverse > 0
    columns[:2] = 1
    columns[3:, complete] = [terms.plug_in, *(terms.weights * terms.residuals), *terms.weights]
    if completion is not None:
        columns[1:3] = completion.inverse, completion.base
        columns[3] -= completion.expected
        columns[3:] *= completion.inverse
    return columns


def combine(totals: Array, *, stabilize: bool) -> tuple[float, Array]:
    """The estimate, from the columns' weighted totals; and the coefficients of its error.

    A row's part of the error is its weight times its columns times those coefficients.
    """
    everyone, complete = totals[:2]
    weights = np.split(totals[_FIRST_TERM:], 2)[1]
    divisors = np.where(stabilize & (weights > 0), weights, complete)
    coefficients = np.r_[0, 0, 1 / everyone, 1 / complete, 1 / divisors, 0 * weights]
    parts = coefficients * totals
    # The first two centre the others, which allows for I's having been divided by its mean.
    coefficients[:2] = -parts[2] / everyone, -parts[3:].sum() / complete
    return float(parts.sum()), coefficients


def one_step(
    terms: Terms, share: Array, completion: Completion | None = None
) -> tuple[float, Array]:
    """The estimate and each row's value, where the weights are already as they are to be used."""
    columns = term_columns(terms, completion)
    estimate, coefficients = combine(columns @ share, stabilize=False)
    return estimate, estimate + coefficients @ columns
