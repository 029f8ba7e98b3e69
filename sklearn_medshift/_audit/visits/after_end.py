"""Values that were recorded after a row's event, or after it seemed to drop out."""

from collections.abc import Iterator

import numpy as np

from ..._answers.finding import Finding
from ..._checks import listing
from ..._study.course import Course
from ..study.inputs import Inputs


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
    if unused.any():
        block = course.blocks[np.bincount(course.depth[unused]).argmax()]
        yield Finding(
            "after_gap",
            tuple(block.names),
            f"{unused.sum():,} rows have values after a gap, most often after one in "
            f"{listing(block.names)} at visit {block.visit}. They count as having dropped out at "
            "the gap, and their later values are not used. To use them, fill the gaps by multiple "
            "imputation and pool the fits.",
            serious=False,
        )
