"""The tables of an answer that has several outcomes, with inference on them all at once."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from .._checks import listing
from .._runtime.callers import warn_user
from .answer import Answer, on_scale, scaled_table
from .frames import Table
from .intervals import LargestError, jointly_adjusted, stacked

OUTCOMES = "outcome"  # the axis whose members have no order, and so get p-values and not bands


def by_member(answer: Answer, table_of: Callable[[Answer], pd.DataFrame]) -> pd.DataFrame:
    """Return an answer's table or, if it has several outcomes, those of each under its label."""
    if (family := answer.family) is None:
        return table_of(answer)
    tables = [table_of(member) for member in answer.members]
    labels = pd.Index([member.label for member in family.members], tupleize_cols=False)
    rows = [labels.repeat([*map(len, tables)]), np.concatenate([x.index for x in tables])]
    index = pd.MultiIndex.from_arrays(rows, names=[family.axis, tables[0].index.name or "effect"])
    return Table(pd.concat(tables).set_axis(index))


def effects_table(answer: Answer, scale: str, alpha: float) -> pd.DataFrame:
    """Return the table of effects on a scale, with adjusted p-values or bands for a family."""
    if (family := answer.family) is None:
        return scaled_table(answer, scale, alpha)
    refusals: dict[int, ValueError] = {}
    for j, member in enumerate(answer.members):
        try:
            on_scale(member, scale)
        except ValueError as error:
            refusals[j] = error
    if len(refusals) == len(family.members):
        raise refusals[0]
    usable = [j for j in range(len(family.members)) if j not in refusals]
    table = _joint_table(answer.with_members(usable), scale, alpha)
    if not refusals:
        return table
    labels = listing(family.members[j].label for j in refusals)
    warn_user(f"The rows of {labels} are NaN. For the first, {next(iter(refusals.values()))}")
    return table.reindex(by_member(answer, lambda member: member.effects.table()).index)


def _joint_table(answer: Answer, scale: str, alpha: float) -> pd.DataFrame:
    assert answer.family is not None
    table, seed = by_member(answer, lambda x: scaled_table(x, scale, alpha)), answer.family.seed
    joint = answer.means.mapped(
        lambda means: stacked(
            [on_scale(member, scale) for member in replace(answer, means=means).members], None
        )
    )
    if answer.family.axis == OUTCOMES:
        return table.assign(p_adjusted=jointly_adjusted(table["p_value"].to_numpy(), joint, seed))
    margins, step = np.empty(len(table)), len(answer.contrasts)
    for first in range(step):
        curve = joint.combined(np.eye(len(table))[first::step], None)
        margins[first::step] = LargestError(curve, seed).critical_value(alpha) * curve.errors
    bands = joint.values - margins, joint.values + margins
    lower, upper = bands if scale == "difference" else np.exp(bands)
    return table.assign(band_lower=lower, band_upper=upper)
