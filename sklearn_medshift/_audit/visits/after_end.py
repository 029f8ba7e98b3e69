"""Values that were recorded after a row's event, or after it seemed to drop out."""

from collections.abc import Iterator

import numpy as np

from ..._checks import listing
from ..._results.finding import Finding
from ..._study.course import Course
from ..._typing import Array
from ..study.inputs import Inputs

_FEWEST, _EVIDENCE = 20, 4.0  # rows with the gap; standard errors


def check(inputs: Inputs) -> Iterator[Finding]:
    if not isinstance(course := inputs.study, Course):
        return
    if stray := [each for each in inputs.columns.visits if any(each.stray)]:
        visit = stray[0].visit
        own = [
            pair for x in stray if x.visit == visit for pair in zip(x.columns, x.stray, strict=True)
        ]
        names = tuple(column.name for column, count in own if count)
        later = list(dict.fromkeys(each.visit for each in stray))[1:]
        yield Finding(
            "after_end",
            names,
            f"At visit {visit}: {listing(names)} has values in up to {max(n for _, n in own):,} "
            f"rows whose time in y is before the visit's, {course.plan.starts[visit - 1]:g}"
            + f", as have columns of visit {listing(later)}"
            * bool(later)
            + ". They are not used. Check that `times` is in the units of y's 'time', and that "
            "each column is at its own visit. If the values only pad the table, set them to NaN.",
        )
    yield from _after_gaps(inputs, course.visits or course)


def _after_gaps(inputs: Inputs, course: Course) -> Iterator[Finding]:
    if len(course) != len(inputs.columns.outcome.numbers):  # some new rows were set aside
        return
    unused = np.zeros(len(course), bool)
    for j, recorded in enumerate(inputs.columns.visits, 1):
        has_any = ~np.isnan([each.numbers for each in recorded.in_all_rows()]).all(axis=0)
        unused |= has_any & (course.depth < j)
        unused |= recorded.present & course.sample.seen & (course.depth == j)
    if unused.any():
        block = course.blocks[np.bincount(course.depth[unused]).argmax()]
        yield Finding(
            "after_gap",
            tuple(block.names),
            f"{unused.sum():,} rows have values after a gap, most often after one in "
            f"{listing(block.names)}{block.place(course.n_visits)}. They count as having dropped "
            "out at the gap, and their later values are not used. To use them, fill the gaps by "
            "multiple imputation and pool the fits.",
            serious=False,
        )
        yield from _linked_to_the_outcome(course, unused)


def _linked_to_the_outcome(course: Course, unused: Array) -> Iterator[Finding]:
    """Rows that go on after a gap show whether it was at random given the past."""
    sample, j = course.sample, int(np.bincount(course.depth[unused]).argmax())
    rows = (course.depth >= j) & sample.seen
    past = [course.blocks[i].features(course.values[i][rows]) for i in course.before(j)]
    design = np.column_stack([np.ones(rows.sum()), *past])
    pair = np.column_stack([course.depth[rows] == j, sample.outcome[rows]])
    products = np.prod(pair - design @ np.linalg.lstsq(design, pair, rcond=None)[0], axis=1)
    if pair[:, 0].sum() >= _FEWEST and abs(products.sum()) > _EVIDENCE * np.linalg.norm(products):
        names = course.blocks[j].names
        yield Finding(
            "linked_gaps",
            tuple(names),
            f"Whether {listing(names)} is missing{course.blocks[j].place(course.n_visits)} is tied "
            "to the outcome, beyond what came before. A gap counts as dropping out, which must not "
            "depend on what comes later, so the effects are biased. Fill the gaps by multiple "
            "imputation, and pool the fits.",
        )
