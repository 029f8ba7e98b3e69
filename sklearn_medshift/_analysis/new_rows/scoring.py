"""The fitted nuisances, apart from the rows that they were fitted on."""

from dataclasses import dataclass

import numpy as np

from ..._study.new_rows import row_keys
from ..._study.sample import Schema, Study
from ..._typing import Array
from ..analysis import Analysis


@dataclass(frozen=True)
class Scorer:
    """One of the first repeat's fold models scores each new row, so a row costs one prediction.

    Its covariates choose which: within any group of them, each model is as valid as the others.
    """

    analysis: Analysis  # with no rows
    n_folds: int
    # Of the fit's rows that their covariates identify. A pandas index is not safe among threads.
    keys: Array  # (known,) ascending
    folds: Array  # (known,)

    @property
    def schema(self) -> Schema:
        return self.analysis.study.sample.schema

    def on(self, study: Study) -> Analysis:
        keys = row_keys(study.sample.covariates)
        place = np.searchsorted(self.keys, keys)
        known = place < len(self.keys)
        known[known] = self.keys[place[known]] == keys[known]
        folds = (keys % np.uint64(self.n_folds)).astype(int)
        # A row of the fit goes to the model that did not see it.
        folds[known] = self.folds[place[known]]
        return self.analysis.on(study, folds)


def scorer_of(analysis: Analysis) -> Scorer:
    wanted, keys = analysis.specification, row_keys(analysis.study.sample.covariates)
    distinct, first, counts = np.unique(keys, return_index=True, return_counts=True)
    keys, folds = distinct[counts == 1], wanted.fold_of_rows()[first[counts == 1]]
    return Scorer(analysis.without_rows(1), len(wanted.folds[0]), keys, folds)
