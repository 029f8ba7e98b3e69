"""Exposures that move together so closely that the data never show them changed apart."""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ..._checks import listing
from ..._results.finding import Finding
from ..._study.course import Course
from ..._typing import Array
from ..._warnings import PositivityWarning
from ...interventions._joint import Change
from ..dependence import DETERMINED, Targets
from ..study.inputs import Inputs

_EXACT = 1e-6  # of a column's variance
_ROWS_PER_TERM, _FEWEST_UNUSUAL = 10, 10
_TAIL, _MOST_OUTSIDE = 0.002, 0.25  # shares of the rows


def check(inputs: Inputs) -> Iterator[Finding]:
    if not isinstance(course := inputs.study, Course) or len(course) != len(
        inputs.columns.outcome.numbers
    ):
        return
    for j in (j for j in course.exposures if len(course.blocks[j].variables) > 1):
        block, rows = course.blocks[j], np.zeros(len(course), bool)
        rows[inputs.rows] = True
        rows &= course.seen(j)
        values, place = course.values[j][rows], block.place(course.n_visits)
        if tied := _function_of_others(values, [not each.ordered for each in block.variables]):
            first, *others = (block.names[k] for k in tied)
            yield Finding(
                "tied_exposures",
                (first, *others),
                f"The exposure {first!r}{place} is a function of {listing(others)}, so the data "
                "never show one changed without the others. Leave it out of the roles.",
                category=PositivityWarning,
            )
        elif (own := inputs.estimand.at_visit(block.visit)) is not None:
            moved = Change(own, block.variables).move(values[None], course.history_at(j, rows))[0]
            yield from _moved_apart(course, j, rows, moved)


def _residuals(design: Array, target: Array) -> tuple[Array, Array]:
    slopes = np.linalg.lstsq(design, target, rcond=None)[0]
    return target - design @ slopes, slopes


def _function_of_others(values: Array, labelled: list[bool]) -> list[int]:
    """A column and those that decide it: one by any rule, or several by sums and products."""
    values = np.random.default_rng(0).permutation(values)
    standard = (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-300)
    targets, columns = Targets(values.T), range(values.shape[1])
    for k in reversed(columns):
        if (values[:, k] != np.median(values[:, k])).sum() < _FEWEST_UNUSUAL:
            continue
        others = [i for i in columns if i != k]
        for i in others:
            if targets.freedom(values[:, i], labelled[i], np.array([k]))[0] < DETERMINED:
                return [k, i]
        terms: list[Any] = [(), *((i,) for i in others), *combinations_with_replacement(others, 2)]
        terms = terms[: max(len(values) // _ROWS_PER_TERM, 1)]
        design = np.column_stack([standard[:, list(term)].prod(axis=1) for term in terms])
        left, slopes = _residuals(design, standard[:, k])
        if left.var() < _EXACT:
            used = {
                i
                for term, slope in zip(terms, slopes, strict=True)
                if abs(slope) > 0.01
                for i in term
            }
            return [k, *sorted(used)]
    return []


def _moved_apart(course: Course, block: int, rows: Array, moved: Array) -> Iterator[Finding]:
    """Each is set against a line in the past, with and without the other exposures."""
    values, own = course.values[block][rows], course.blocks[block]
    past = [course.blocks[i].features(course.values[i][rows]) for i in course.before(block)]
    past = [np.ones((len(values), 1)), *(x for x in past if x.shape[1] * _ROWS_PER_TERM < len(x))]

    def outside(k: int, others: list[int]) -> tuple[float, Array]:
        before, slopes = _residuals(np.hstack([values[:, others], *past]), values[:, k])
        after = moved[:, k] - np.hstack([moved[:, others], *past]) @ slopes
        lower, upper = np.quantile(before, [_TAIL, 1 - _TAIL])
        return float(((after < lower) | (after > upper)).mean()), slopes[: len(others)]

    for k in (k for k, each in enumerate(own.variables) if not each.is_discrete):
        others = [i for i in range(values.shape[1]) if i != k]
        share, slopes = outside(k, others)
        if share > _MOST_OUTSIDE > outside(k, [])[0]:
            parts = np.abs(slopes) * values[:, others].std(axis=0)
            names = [own.names[i] for i in [k, *np.array(others)[parts > parts.max() / 3]]]
            yield Finding(
                "tied_exposures",
                tuple(names),
                f"The exposures {listing(names)}{own.place(course.n_visits)} move together in the "
                f"data, and the intervention moves them apart: it sends {share:.0%} of rows to "
                "combinations that are hardly ever seen. Change them together, or by less.",
                category=PositivityWarning,
            )
            return
