"""A course in sentences and in tables."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._chain.factors import law_name
from ..._study.blocks import CONFOUNDERS, EXPOSURE, ROLES, Block
from ..._study.course import Course
from ..._typing import Array
from ..description.exposure import change_in
from ..description.sentences import describe_columns, describe_gaps, describe_variable, listed_names
from ..effects import Estimates
from .evidence import weights_at
from .losses import log_density

if TYPE_CHECKING:
    from .analysis import ChainAnalysis


def _describe_block(block: Block) -> str:
    role = next(name for name, role in ROLES.items() if role == block.role)
    if block.role == EXPOSURE:
        return f"{role} {', '.join(map(describe_variable, block.variables))}"
    return f"{role} {listed_names(block.encoders)}"


def _describe_visits(course: Course) -> list[str]:
    plan, lines = course.plan, [f"Covariates: {listed_names(course.blocks[0].encoders)}."]
    for visit in dict.fromkeys(block.visit for block in course.blocks[1:] if not block.ends):
        own = [j for j, x in enumerate(course.blocks) if x.visit == visit and not x.ends]
        when = f", at time {plan.starts[visit - 1]:g}" if len(plan.starts) else ""
        roles = "; ".join(_describe_block(course.blocks[j]) for j in own)
        lines.append(f"Visit {visit}{when} ({course.seen(own[0]).sum():,} rows): {roles}.")
    if unused := len({block.visit for block in plan.blocks} - {x.visit for x in course.blocks}):
        lines.append(f"Visits that are not before the horizon, and so are not used: {unused}.")
    return lines


def describe_roles(course: Course) -> list[str]:
    one_time = course.plan.read_as is not None
    lines = describe_columns(course.sample.schema) if one_time else _describe_visits(course)
    if lost := (~course.ended & course.sample.seen).sum():
        lines.append(
            f"Rows whose outcome is known, but that have a gap before it: {lost:,}. They count as "
            "having dropped out at the gap."
        )
    filled = course.blocks[0].encoders + tuple(
        each for block in course.blocks if block.role == CONFOUNDERS for each in block.encoders
    )
    return lines + describe_gaps(course, "all that was recorded before", filled)


def predictions(analysis: "ChainAnalysis", estimates: Estimates) -> dict[str, Array]:
    course, repeats, outcome = analysis.study, analysis.engine.factors, estimates.outcome
    start = np.mean([each.start for each in analysis.scored_mean], axis=0)
    columns = {"plug_in": outcome.lower + outcome.span * start}
    for j in course.modelled:
        block = course.blocks[j]
        units = np.prod([each.scale for each in block.variables if not each.is_discrete])
        density = np.mean([np.exp(log_density(x, law_name(course, j))) for x in repeats], axis=0)
        columns[f"{block.label}_density"] = np.where(course.seen(j), density / units, np.nan)
    if analysis.stops:
        chances = [
            np.prod([np.where(course.reaches(j), x.staying(j), 1) for j in analysis.stops], axis=0)
            for x in repeats
        ]
        columns["seen_probability"] = np.where(course.ended, np.mean(chances, axis=0), np.nan)
    return columns | estimates.weights


def visits_table(analysis: "ChainAnalysis", estimates: Estimates) -> pd.DataFrame | None:
    course, share, rows = analysis.study, analysis.study.sample.share, {}
    if course.n_visits == 1:
        return None
    moved: dict[int | None, float] = {}
    for each in analysis.exposures(estimates):
        if each.intervention is not None:
            moved[each.asked.visit] = max(moved.get(each.asked.visit, 0), change_in(each).iloc[0])
    for j in course.exposures:
        seen, visit = course.seen(j), course.blocks[j].visit
        rows[visit] = {
            "rows": seen.sum(),
            "had_event": (~seen & course.ended).sum(),
            "dropped_out": (~seen & ~course.ended).sum(),
            "share_moved": moved.get(visit, 0.0),
        }
        for name in estimates.means:
            graph = analysis.graphs[name]
            weights = share * weights_at(graph, analysis.scored[graph], j)
            weights = weights.clip(0, share * analysis.engine.cap)
            rows[visit][name] = weights.sum() ** 2 / (weights @ weights or np.inf)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("visit")
