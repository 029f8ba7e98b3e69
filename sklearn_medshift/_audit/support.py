"""Checks for values that rows are sent to and that no row like them has. They need no model."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._checks import listing, quoted_range
from .._crossfit.record import Demand
from .._data.study import Study
from .._questions.analysis import Analysis
from .._questions.evidence import Evidence
from .._questions.support import Unmet, demands_of, past_columns, unmet_demands
from .._results.finding import Finding
from .._warnings import PositivityWarning
from .counts import FEWEST_ROWS

# For `_beyond_the_data`.
_FEWEST_CLOSE = 5  # rows
_CLOSE = 0.25  # of a column's spread, unless the rows are so few that a default window is wider

# For `_in_holes`.
_MOST_NAMED = 3  # holes in one finding


@dataclass(frozen=True)
class Lack:
    """A finding on the support of one block of columns, with where it is and how far it reaches."""

    finding: Finding
    block: int
    visit: int | None
    share: float  # of the rows

    def explains(self, evidence: Evidence, study: Study) -> bool:
        """Whether this lack accounts for the rows that the fitted laws find unsupported.

        A hole recurs in the laws of later visits. It says nothing of a continuous exposure's shift.
        """
        asked = evidence.asked
        together = (x for x in study.schema.exposures if x.name in asked.columns)
        if asked.place[0] == self.block:
            return len(asked.columns) == 1 or all(x.is_discrete for x in together)
        return asked.exposure.is_discrete and evidence.unsupported < 2 * self.share


def find_lacks(analysis: Analysis) -> Iterator[Lack]:
    """Find, for each block of columns that some mean sets, what the data lack."""
    study, by_block = analysis.record.complete, dict[int, list[Demand]]()
    for demand in demands_of(analysis.record):
        by_block.setdefault(demand.place[0], []).append(demand)
    for block, demands in by_block.items():
        visit = demands[0].visit
        if beyond := [x for demand in demands for x in _beyond_the_data(study, demand)]:
            yield Lack(beyond[0], block, visit, 1.0)
        elif unmet := list(unmet_demands(study, demands, past_columns(study, block))):
            yield Lack(_in_holes(analysis, unmet), block, visit, sum(x.share for x in unmet))


def _in_holes(analysis: Analysis, unmet: list[Unmet]) -> Finding:
    """The finding that names the largest holes of one block."""
    by_text = {(x.hole.text, _target(analysis.study, x.demand)): x for x in unmet}
    sentences, names = [], []
    for (region, target), each in sorted(by_text.items(), key=lambda pair: -pair[1].share):
        count = f"only {each.n_met:,}" if each.n_met else "none"
        sentences.append(
            f"Where {region}, {count} of the {each.n_rows:,} rows{_among(each.demand)} "
            f"{'has' if each.n_met < 2 else 'have'} {target}, yet {each.share:.0%} of "
            f"{_whose(each.demand)}rows are in that region and are sent there."
        )
        names += [*each.hole.columns, *_names(analysis.study, each.demand)]
    if (more := len(sentences) - _MOST_NAMED) > 0:
        sentences[_MOST_NAMED:] = [f"The same holds of {more} more."]
    estimand = analysis.estimand
    cure = estimand.support_cure if unmet[0].demand.variables else estimand.overlap_cure
    holds = [each.demand.hold for each in unmet]
    means = estimand.means.values()
    cure += estimand.population_cure([x for x in means if getattr(x, "side", None) in holds])
    return Finding(
        "no_support",
        tuple(dict.fromkeys(names)),
        f"{' '.join(sentences)} The effects in those rows are extrapolated.",
        category=PositivityWarning,
        cure=f"Leave them out, and conclude only about the others. {cure}",
    )


def _among(demand: Demand) -> str:
    """The words that say which rows count, where not all of them could lead to the demand."""
    if demand.reached.all():
        return ""
    return (
        " that keep to the plan until then" if demand.variables else " at the exposure that is set"
    )


def _whose(demand: Demand) -> str:
    return "such " * bool(_among(demand)) if demand.among is None else "the population's "


def _names(study: Study, demand: Demand) -> list[object]:
    """The names of the columns that a demand sets. The mediators have no variables."""
    return [x.name for x in demand.variables or study.schema.mediators]


def _target(study: Study, demand: Demand) -> str:
    """What a demand sets its columns to, in words."""
    if not demand.variables:
        return f"{listing(_names(study, demand))} at or near the value that is held"
    hold, clauses = demand.hold, []
    for k, variable in enumerate(demand.variables):
        if variable.is_discrete and hold.constant is not None:
            clauses.append(f"{variable.name!r} = {variable.label(hold.constant[k])}")
        else:
            ends = (round(end[k], 7) + 0 for end in (hold.lower, hold.upper))
            clauses.append("{!r} from {:.6g} to {:.6g}".format(variable.name, *ends))
    return " and ".join(clauses)


def _beyond_the_data(study: Study, demand: Demand) -> Iterator[Finding]:
    """Find a window that has rows only because it is wide: its centre is beyond or between them."""
    if study.schema.over_time or demand.met.sum() < FEWEST_ROWS:  # `few_near` speaks of these.
        return
    names = [x.name for x in demand.variables]
    names = names or [x.name for x in study.schema.mediators for _ in range(x.width)]
    lower, upper = np.array(demand.hold.lower), np.array(demand.hold.upper)
    centres = (lower + upper) / 2
    for k in np.flatnonzero(upper - lower > 1e-8 * np.abs(centres)):
        values = study.sample.values[demand.place[0] - 1][demand.reached, k]
        spread = np.subtract(*np.quantile(values, [0.84, 0.16])) / 2 or values.std()
        radius, offsets = spread * max(_CLOSE, len(values) ** -0.2), values - centres[k]
        n_close = (np.abs(offsets) <= radius).sum()
        is_beyond = min((offsets <= 0).sum(), (offsets >= 0).sum()) < _FEWEST_CLOSE
        # Between two steps of a count, or in a long tail, a gap is no wider than the others.
        if is_beyond:
            is_far = n_close < _FEWEST_CLOSE
        else:
            usual = np.quantile(np.diff(np.unique(values)), 0.9, method="lower")
            is_far = not n_close and np.abs(offsets).min() > 2 * usual
        if is_far:
            mean = values[demand.met[demand.reached]].mean()
            yield Finding(
                "no_support",
                (names[k],),
                f"Hardly any row{_among(demand)} has {names[k]!r} close to "
                f"{round(centres[k], 7) + 0:.6g}: it runs from "
                f"{quoted_range(values.min(), values.max())}, and averages {mean:.3g} in the "
                "window. The estimate is then not that of the value asked for, or is extrapolated.",
                category=PositivityWarning,
                cure="Choose a value that rows have. A wider window does not help.",
            )
