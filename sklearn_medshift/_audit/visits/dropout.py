"""So many rows drop out that few speak for many."""

from collections.abc import Iterator

import numpy as np

from ..._results.finding import Finding
from ..._study.course import Course
from ..._warnings import PositivityWarning
from ..study.inputs import Inputs

_MANY, _MOST = 0.5, 0.75


def check(inputs: Inputs) -> Iterator[Finding]:
    course = inputs.study
    # With a horizon, the check of censoring speaks of those whose outcome is unknown.
    if not isinstance(course, Course) or (lost := ~course.ended).mean() <= _MANY:
        return
    if course.endings is not None and not (lost & course.sample.seen).any():
        return
    counts = np.bincount(course.depth[lost])
    block, serious = course.blocks[counts.argmax()], bool(lost.mean() > _MOST)
    yield Finding(
        "heavy_dropout",
        tuple(block.names),
        f"{lost.mean():.0%} of rows drop out, or have a gap, before their outcome. The most "
        f"({counts.max():,}) are lost just before {block.label}{block.place(course.n_visits)}."
        + " The effects then lean on few rows. Use fewer visits, or fewer columns with gaps."
        * serious,
        serious,
        PositivityWarning,
    )
