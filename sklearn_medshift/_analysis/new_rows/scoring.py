"""The fitted nuisances, apart from the rows that they were fitted on."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._estimation.influence import integrate
from ..._nuisance.fold import FoldModel, LinkedModel
from ..._nuisance.out_of_fold import CrossFit, predicting
from ..._runtime.workers import Runner
from ..._study.new_rows import row_keys
from ..._study.sample import Sample, Schema, Study
from ..._typing import Array
from ..analysis import Analysis
from ..description.losses import direct_losses


@dataclass(frozen=True)
class Scorer:
    """One of the first repeat's fold models scores each new row, so a row costs one prediction.

    Its covariates choose which: within any group of them, each model is as valid as the others.
    """

    analysis: Analysis  # with no rows
    models: list[FoldModel]
    # Of the fit's rows that their covariates identify. A pandas index is not safe among threads.
    keys: Array  # (known,) ascending
    folds: Array  # (known,)

    @property
    def schema(self) -> Schema:
        return self.analysis.study.sample.schema

    def on(self, study: Study) -> Analysis:
        return replace(self.analysis, study=study, repeats=[self._predicted(study.sample)])

    def _predicted(self, sample: Sample) -> CrossFit:
        keys = row_keys(sample.covariates)
        place = np.searchsorted(self.keys, keys)
        known = place < len(self.keys)
        known[known] = self.keys[place[known]] == keys[known]
        fold = (keys % np.uint64(len(self.models))).astype(int)
        # A row of the fit goes to the model that did not see it.
        fold[known] = self.folds[place[known]]
        rows = [np.flatnonzero(fold == j) for j in range(len(self.models))]
        repeat = predicting(sample, self.models, rows, Runner())
        # Where no row is complete, only the filled copies have anything to predict.
        (repeat if len(repeat.sample) or repeat.gaps is None else repeat.gaps.copies).predicted(
            Runner()
        )
        return repeat


def scorer_of(analysis: Analysis) -> Scorer:
    study, wanted = analysis.study, analysis.specification
    folds = wanted.fold_of_rows()
    keys, none = row_keys(study.sample.covariates), np.empty(0, int)
    empty = Study(study.sample.take(none), pd.DataFrame(), pd.Index([]), False, none, None)
    how = replace(
        analysis.estimation, method="onestep", max_weight=analysis.estimation.cap(len(folds))
    )
    bare = Analysis(
        empty, analysis.estimand, replace(wanted, sample=empty.sample, folds=[]), [], how, 1
    )
    distinct, first, counts = np.unique(keys, return_index=True, return_counts=True)
    alone = counts == 1
    return Scorer(bare, analysis.repeats[0].models, distinct[alone], folds[first[alone]])


def without_rows(analysis: Analysis, scorer: Scorer) -> Analysis:
    """Enough for `expected_outcome`, and for the audit of new rows."""
    empty = scorer.analysis.study.sample
    repeats = [CrossFit(empty, each.models, []) for each in analysis.repeats]
    return replace(scorer.analysis, repeats=repeats, losses=[*map(direct_losses, analysis.repeats)])


def expected_outcome(analysis: Analysis, study: Study) -> Array:
    outcome, rows = study.sample.schema.outcome, np.arange(len(study.sample))
    scored, scaled = analysis.estimand.means[analysis.estimand.scored_mean], []
    for model in (model for repeat in analysis.repeats for model in repeat.models):
        alone = CrossFit(
            study.sample, [LinkedModel(**vars(model)) if model.linked else model], [rows]
        )
        atoms, probabilities = scored.exposure_law(alone, study.covariates)
        grid = alone.grid(atoms, follows=True, shared_draws=True)
        scaled.append(integrate(integrate(grid.within, grid.probabilities), probabilities))
    return outcome.lower + outcome.span * np.mean(scaled, axis=0)
