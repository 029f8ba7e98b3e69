"""What the audit needs to know of rows that chains have scored: as a whole, and at each visit."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._chain.changes import moved_values
from ..._chain.draws import n_listed, natural_law, tilted_law
from ..._chain.engine import Scored
from ..._chain.graph import Graph
from ..._chain.holds import Hold
from ..._estimation.weights import Weighting, WeightReport
from ..._study.census import Counts, count_rows, take_census
from ..._study.course import Course
from ..._study.variables import Variable
from ..._typing import Array
from ...interventions._joint import Change
from ..evidence import Asked, Evidence, Exposed, moments_of

if TYPE_CHECKING:
    from .analysis import ChainAnalysis


def _real(analysis: "ChainAnalysis") -> list[Graph]:
    """Those of the means in which the mediators follow, with the scored mean's first."""
    estimand = analysis.estimand
    names = [name for name in estimand.means if name not in estimand.held_back]
    return list(dict.fromkeys(analysis.graphs[x] for x in [estimand.scored_mean, *names]))


def _change_at(graph: Graph, block: int) -> Change | Hold | None:
    return next((node.change for node in graph if node.block == block), None)


def _asked(analysis: "ChainAnalysis", block: int, column: int) -> Asked:
    course, changes = analysis.study, (_change_at(graph, block) for graph in _real(analysis))
    own = course.blocks[block]
    levels = [x.constant[column] for x in changes if x is not None and x.constant is not None]
    levels = levels if own.variables[column].is_discrete else []
    visit = own.visit if course.n_visits > 1 else None
    return Asked(own.variables[column], list(dict.fromkeys(levels)), tuple(own.names), visit)


def _marginal(variable: Variable, values: Array, chances: Array) -> Array:
    """Of one column of joint atoms: by level, if it has levels."""
    if not variable.is_discrete:
        return chances
    codes = variable.codes(values)
    return np.array([(chances * (codes == k)).sum(axis=0) for k in range(variable.n_levels)])


def exposures(analysis: "ChainAnalysis", repeat: int) -> Iterator[Exposed]:
    course, scored = analysis.study, analysis.scored_mean[repeat]
    for j in course.exposures:
        block, seen = course.blocks[j], course.seen(j)
        options, natural = natural_law(analysis.engine.factors[repeat], j)
        changes: dict[int, dict[str, Any]] = {}
        if (own := analysis.estimand.at_visit(block.visit)) is not None:
            changes = _by_column(course, j, Change(own, block.variables), options, natural)
        for k, variable in enumerate(block.variables):
            values = options[:, seen, k]
            chances = _marginal(variable, values, natural[:, seen])
            if variable.is_discrete:
                values = np.broadcast_to(variable.values[:, None], chances.shape)
            exposed = Exposed(_asked(analysis, j, k), course.around(j, k), values, chances)
            if k in changes:
                ratio = (
                    scored.changes[j].ratio[seen] if j in scored.changes else np.ones(seen.sum())
                )
                exposed = replace(exposed, ratio=ratio, **changes[k])
            yield exposed


def _by_column(
    course: Course, block: int, change: Change, options: Array, natural: Array
) -> dict[int, dict[str, Any]]:
    """The fields of `Exposed` for each column that is changed. The block is moved only once."""
    seen, given, variables = (
        course.seen(block),
        course.values[block],
        course.blocks[block].variables,
    )
    moved, parts = moved_values(course, block, change, given[None], seen)[0], change.parts
    if change.shared_rule is not None and (moves := (moved != given).any(axis=0)).any():
        # One rule for several columns need not move them all.
        parts = [each for each in parts if moves[each[0]]]
    laws = {}
    if columns := [k for k, own, domain in parts if domain.is_discrete or own._is_tilt]:
        sent = moved_values(course, block, change, options, seen)[:, seen]
        tilted = tilted_law(options, natural, change)[0][:, seen]
        laws = {k: _marginal(variables[k], sent[..., k], tilted) for k in columns}
    return {
        k: {
            "intervention": own,
            "intervened": laws.get(k),
            "moved": None if own._is_tilt else moved[seen, k],
        }
        for k, own, _ in parts
    }


def weights_at(graph: Graph, repeats: list[Scored], block: int) -> Array:
    """One path's weights are a product of ratios, which shows a lack of overlap that smooth
    weights would hide. Those of two paths can only be fitted."""
    has_two = any(node.key[1] for node in graph)
    return np.mean([(x.weights if has_two else x.guides)[block] for x in repeats], axis=0)


def _reports(
    analysis: "ChainAnalysis", block: int, rows: Array | slice, share: Array
) -> dict[str, WeightReport]:
    weighting, estimand = Weighting(share, analysis.engine.cap, stabilize=False), analysis.estimand
    reports: dict[str, WeightReport] = {}
    for name in sorted(estimand.means, key=estimand.held_back.__contains__):
        if (graph := analysis.graphs[name]) not in map(analysis.graphs.get, reports):
            repeats = analysis.scored[graph]
            residuals = np.mean([each.residuals[rows] for each in repeats], axis=0)
            reports[name] = weighting.report(residuals, weights_at(graph, repeats, block)[rows])
    return reports


def _shifted(analysis: "ChainAnalysis", block: int, column: int, weights: Array) -> Array:
    """The share at each level under the intervention. `weights` are 0 in the rows left out."""
    course, changed = analysis.study, analysis.scored_mean[0].changes.get(block)
    variable = course.blocks[block].variables[column]
    if changed is None or not variable.is_discrete:
        return np.zeros(variable.n_levels)
    return _marginal(variable, changed.values[..., column], changed.weights) @ weights


def _followers(
    analysis: "ChainAnalysis", course: Course, rows: Array | slice
) -> dict[str, tuple[tuple[Any, ...], Counts]]:
    """One level of one exposure is counted by the census."""
    found, estimand = {}, analysis.estimand
    for name in (name for name in estimand.means if name not in estimand.held_back):
        graph = analysis.graphs[name]
        held = [node for node in graph if node.is_fixed or isinstance(node.change, Hold)]
        columns = tuple(x for node in held for x in course.blocks[node.block].names)
        if held and not (len(columns) == 1 and n_listed(course.blocks[held[0].block].variables)):
            kept = analysis.scored[graph][0].guides[course.exposures[-1]][rows] > 0
            found[name] = columns, count_rows(course, kept)
    return found


def of_rows(analysis: "ChainAnalysis", members: Array | None) -> list[Evidence]:
    rows = slice(None) if members is None else members
    course: Course = analysis.study if members is None else analysis.study.take(members)
    sample, first = course.sample, _asked(analysis, course.exposures[0], 0)
    outcome = np.where(course.ended, sample.outcome, np.nan)
    fitted = outcome - np.mean([each.residuals[rows] for each in analysis.scored_mean], axis=0)
    whole = Evidence(
        replace(first, levels=[], visit=None),
        replace(take_census(course), by_level={}),
        float(sample.weights.sum()),
        1 / float(sample.share @ sample.share),
        {},
        0,
        np.empty(0),
        0,
        moments_of(np.array([outcome, np.nan_to_num(fitted)]), sample.share),
    )
    found = [replace(whole, followers=_followers(analysis, course, rows))]
    for j in course.exposures:
        weights = np.zeros(len(analysis.study))
        weights[rows] = sample.weights * course.seen(j)
        weights /= weights.sum() or 1
        changes = [
            x.changes[j] for g in _real(analysis) for x in analysis.scored[g][:1] if j in x.changes
        ]
        lost = max((float(each.unsupported @ weights) for each in changes), default=0)
        for k in range(len(course.blocks[j].variables)):
            found.append(
                replace(
                    whole,
                    asked=_asked(analysis, j, k),
                    census=take_census(course.around(j, k)),
                    reports={} if k else _reports(analysis, j, rows, sample.share),
                    unsupported=0 if k else lost,
                    intervened=_shifted(analysis, j, k, weights),
                )
            )
    return found
