"""Put a further question to a fit of one time: by a chain, and with the means that it has."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._estimation.means import Mean
from .._nuisance.choice import Learners
from .._nuisance.training import Specification
from .._study.encoding import expanded
from .._study.gaps import always_seen
from .._study.one_visit import as_course
from .._typing import Array
from ..learners._members import is_frozen
from .analysis import Analysis, Work
from .chain.analysis import ChainAnalysis
from .effects import Estimates
from .estimands.base import Estimand
from .estimands.overall import WithOverall
from .grid.analysis import GridAnalysis

_GRID_REPEATS = 3  # for each of a chain's, which has more regressions to fit
_RELAID = {"outcome", "intermediate", "missingness", "censoring"}


def by_chain(analysis: Analysis, estimand: Estimand, work: Work) -> tuple[Analysis, Estimates]:
    """On the folds of the fit, and with its learners."""
    if not isinstance(analysis, GridAnalysis):
        asked = analysis.asking(estimand)
        return asked, asked.estimate()
    _check_frozen(analysis.specification.learners)
    old, study, complete = analysis.specification, analysis.complete, analysis.study.sample.complete
    course, place = as_course(study), np.cumsum(complete) - 1
    folds = [
        [(place[train[complete[train]]], place[test[complete[test]]]) for train, test in splits]
        for splits in old.folds[: max(round(len(old.folds) / _GRID_REPEATS), 1)]
    ]
    wanted = Specification(course.sample, old.learners, folds, old.seed)
    chain = ChainAnalysis.fit(course, estimand, wanted, analysis.estimation, work, predicts=False)
    estimates = chain.estimate()
    if complete.all():
        return chain, estimates
    carry = _Carrier(analysis)
    by_repeat = [{name: carry(x) for name, x in each.items()} for each in estimates.by_repeat]
    return chain, replace(analysis, estimand=estimand)._estimates(by_repeat, [])


def _check_frozen(learners: Learners) -> None:
    """A chain lays its columns out in the order of time, which only names can undo."""
    for name, learner in learners.overrides.items():
        if name in _RELAID and is_frozen(learner) and not hasattr(learner, "feature_names_in_"):
            raise ValueError(
                f"This question gives {name}_learner its columns in another order, and that frozen "
                "model knows them only by position. Train it on a DataFrame, or do not freeze it."
            )


class _Carrier:
    """Takes a mean from the weighted complete rows to all the rows.

    Those weights were raked on what every row has, so the part of the influence values that is
    linear in it counts for all rows alike.
    """

    def __init__(self, analysis: GridAnalysis) -> None:
        sample, self.analysis = analysis.study.sample, analysis
        seen = always_seen(sample, with_outcome=not sample.schema.drops_out)
        columns = expanded(seen.schema.covariates, seen.covariates)
        columns = np.nan_to_num(columns - np.nanmean(columns, axis=0))
        self.design: Array = np.column_stack([np.ones(len(sample)), columns])
        root = np.sqrt(analysis.complete.sample.share)
        self.solver = np.linalg.pinv(self.design[sample.complete] * root[:, None]) * root

    def __call__(self, mean: Mean) -> Mean:
        sample = self.analysis.study.sample
        expected = self.design @ (self.solver @ mean.values)
        values = expected + self.analysis.on_all_rows(mean.values - expected[sample.complete])
        return replace(mean, estimate=float(sample.share @ values), values=values)


def combined(estimand: Estimand, parts: list[Estimates]) -> Estimates:
    """Each mean comes from the first of the `parts` that has it, so that tables agree."""
    sources: dict[Any, tuple[Estimates, str]] = {}
    for part in parts:
        for name, mean in WithOverall(part.estimand).means.items():
            sources.setdefault(mean, (part, name))
    own = {name: sources[mean] for name, mean in WithOverall(estimand).means.items()}
    by_repeat = [
        {name: part.by_repeat[j][theirs] for name, (part, theirs) in own.items()}
        for j in range(min(len(part.by_repeat) for part in parts))
    ]
    averages = {name: part.averages[theirs] for name, (part, theirs) in own.items()}
    return replace(parts[0], estimand=estimand, averages=averages, by_repeat=by_repeat, laws=[])
