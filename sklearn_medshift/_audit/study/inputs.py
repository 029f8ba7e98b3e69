"""What the checks of a study are given."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..._analysis.estimands.base import Estimand
from ..._nuisance.training import Specification
from ..._runtime.callers import Upstream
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
