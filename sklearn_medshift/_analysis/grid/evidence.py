"""What the audit needs to know of rows that the grid has scored."""

from typing import TYPE_CHECKING

import numpy as np

from ..._estimation.influence import at_atom
from ..._estimation.weights import WeightReport
from ..._study.census import Census, take_census
from ..._typing import Array
from ...interventions._base import IntervenedLaw
from ..effects import Estimates
from ..evidence import Asked, Evidence, Exposed, moments_of, reports_within

if TYPE_CHECKING:
    from .analysis import GridAnalysis

_SMALL_CHANCE = 0.05  # of being followed to the horizon


def _asked(analysis: "GridAnalysis") -> Asked:
    variable = analysis.study.sample.schema.exposure
    return Asked(variable, analysis.estimand.levels, (variable.name,))


def exposed(analysis: "GridAnalysis", law: IntervenedLaw | None, repeat: int) -> Exposed:
    natural = analysis.repeats[repeat].predictions.exposure
    given = _asked(analysis), analysis.complete, natural.values, natural.probabilities
    if law is None:
        return Exposed(*given)
    atoms = natural.values if law.atoms is None else law.atoms
    moved = None if law.score_has_ratio else at_atom(atoms, law.scored)
    return Exposed(*given, analysis.estimand.changed_by, law.probabilities, law.ratio(), moved)


def gather(
    analysis: "GridAnalysis",
    census: Census,
    reports: dict[str, WeightReport],
    laws: list[IntervenedLaw],
    weights: Array,
    rows: Array | slice = slice(None),
) -> Evidence:
    """`rows` are among the complete ones, and `weights` are theirs."""
    if not len(weights):
        return Evidence.of_counts(_asked(analysis), census)
    share, n_levels = weights / weights.sum(), analysis.study.sample.schema.exposure.n_levels
    lost = [share @ law.unsupported[rows] for law in laws if law.unsupported is not None]
    levels = [law.probabilities[:, rows] @ share for law in laws if n_levels]
    unfollowed = [
        share @ ((follow_up.uncensored < _SMALL_CHANCE) * (1 - observed.outcome_mean))[rows]
        for repeat in analysis.repeats
        if (follow_up := (observed := repeat.predictions.observed).follow_up) is not None
    ]
    return Evidence(
        _asked(analysis),
        census,
        float(weights.sum()),
        1 / float(share @ share),
        reports,
        float(np.mean(lost or 0)),
        np.mean(levels, axis=0) if levels else np.zeros(n_levels),
        float(np.mean(unfollowed or 0)),
        moments_of(_outcomes(analysis, rows), share),
    )


def _outcomes(analysis: "GridAnalysis", rows: Array | slice) -> Array:
    """Y and m, (2, rows)."""
    pairs = [(x.outcome[rows], x.predictions.observed.outcome_mean[rows]) for x in analysis.repeats]
    return np.mean(pairs, axis=0)


def of_rows(analysis: "GridAnalysis", estimates: Estimates, members: Array | None) -> Evidence:
    weights, laws = analysis.complete.sample.weights, estimates.laws
    if members is None:
        reports = {name: mean.report for name, mean in estimates.means.items()}
        return gather(analysis, analysis.census, reports, laws, weights)
    census, complete = take_census(analysis.study.take(members)), analysis.study.sample.complete
    rows = (np.cumsum(complete) - 1)[members[complete[members]]]
    # Stabilising would hide that needed rows are absent.
    used = {
        name: mean.outcome_weight[rows] * (mean.report.mean if analysis.estimation.stabilize else 1)
        for name, mean in estimates.means.items()
    }
    reports = reports_within(used, np.subtract(*_outcomes(analysis, rows)), weights[rows])
    return gather(analysis, census, reports, laws, weights[rows], rows)
