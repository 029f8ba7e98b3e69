"""What the checks of a study are given."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._analysis.estimands.base import Estimand
from ..._nuisance.training import Specification
from ..._runtime.callers import Upstream
from ..._study.blocks import CONFOUNDERS, EXPOSURE, INTERMEDIATE, MEDIATORS
from ..._study.raw.columns import Column, Columns
from ..._study.raw.frames import original_column
from ..._study.sample import Study
from ..._typing import Array

_MOST_ROWS, _RARE_ROWS = 3000, 200


@dataclass(frozen=True)
class Inputs:
    study: Study
    columns: Columns
    estimand: Estimand
    specification: Specification
    upstream: Upstream | None
    visit: int = 1

    def by_visit(self) -> Iterator[tuple[int | None, "Inputs"]]:
        """Each visit as a small study, with the baseline and its confounders as covariates."""
        if not (visits := self.columns.visits):
            yield None, self
            return
        for visit in dict.fromkeys(each.visit for each in visits):
            own = {each.role: each.in_all_rows() for each in visits if each.visit == visit}
            # That a row is absent tells of its event, and gives nothing away.
            present, outcome = (
                next(x.present for x in visits if x.visit == visit),
                self.columns.outcome,
            )
            outcome = replace(outcome, numbers=np.where(present, outcome.numbers, np.nan))
            for exposure in own.get(EXPOSURE, [self.columns.exposure]):
                columns = replace(
                    self.columns,
                    covariates=self.columns.covariates + own.get(CONFOUNDERS, []),
                    exposure=exposure,
                    outcome=outcome,
                    intermediate=own.get(INTERMEDIATE, []),
                    mediators=own.get(MEDIATORS, []),
                )
                named = visit if visits[-1].visit > 1 else None
                yield named, replace(self, columns=columns, visit=visit)

    def visits_of(self, names: Collection[Any]) -> list[int]:
        return [x.visit for x in self.columns.visits if any(c.name in names for c in x.columns)]

    @cached_property
    def rows(self) -> Array:
        """Enough shuffled rows to compare columns on, with rare events and exposures among them."""
        order = np.random.default_rng(0).permutation(len(self.columns.outcome.numbers))
        chosen = np.arange(len(order)) < _MOST_ROWS
        for column in self.columns.outcome, self.columns.exposure:
            values = column.numbers[order]
            unusual = (values != np.nanmedian(values)) & ~np.isnan(values)
            chosen[np.flatnonzero(unusual)[:_RARE_ROWS]] = True
        return np.random.default_rng(1).permutation(order[chosen])

    def before_pipeline(self, column: Column) -> pd.Series | None:
        """The column as the pipeline in front received it, if there is one and it has the name."""
        if self.upstream is None:
            return None
        given = original_column(self.upstream.X, column.name, len(self.study.kept))
        return None if given is None else given[self.study.kept]
