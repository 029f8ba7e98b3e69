"""Score new rows with the grid's nuisances."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..._estimation.influence import integrate
from ..._estimation.one_step import NO_ROWS, term_columns
from ..._nuisance.fold import FoldModel, LinkedModel
from ..._nuisance.out_of_fold import CrossFit, predicting
from ..._runtime.workers import Runner
from ..._study.sample import Sample, Study
from ..._typing import Array
from ..evidence import Evidence
from .evidence import gather

if TYPE_CHECKING:
    from .analysis import GridAnalysis


def predicted(sample: Sample, models: list[FoldModel], folds: Array) -> CrossFit:
    rows, run = [np.flatnonzero(folds == j) for j in range(len(models))], Runner()
    repeat = predicting(sample, models, rows, run)
    # Where no row is complete, only the filled copies have anything to predict.
    (repeat if len(repeat.sample) or repeat.gaps is None else repeat.gaps.copies).predicted(run)
    return repeat


def columns_of(analysis: "GridAnalysis") -> tuple[list[Evidence], Array]:
    (repeat,), named, sample = analysis.repeats, analysis.counterfactuals, analysis.study.sample
    wanted, terms = dict.fromkeys(named.values()), dict.fromkeys(named, NO_ROWS)
    reports, laws = {}, []
    if sample.complete.any():
        how = replace(analysis.estimation, stabilize=False)  # that waits for all the rows
        means, law = analysis.means(repeat, analysis.complete.covariates, how, wanted)
        terms = {name: means[each].terms or NO_ROWS for name, each in named.items()}
        reports = {name: means[named[name]].report for name in analysis.estimand.means}
        laws = [] if law is None else [law]
    standing = sample.weights / (1 if repeat.gaps is None else repeat.gaps.chances)
    evidence = gather(analysis, analysis.census, reports, laws, standing[sample.complete])
    completions = analysis.completions(repeat, wanted)
    columns = [term_columns(terms[name], completions.get(each)) for name, each in named.items()]
    return [evidence], np.array(columns)


def expected_outcome(analysis: "GridAnalysis", study: Study) -> Array:
    rows = np.arange(len(study.sample))
    scored, scaled = analysis.counterfactuals[analysis.estimand.scored_mean], []
    for model in (model for repeat in analysis.repeats for model in repeat.models):
        alone = CrossFit(
            study.sample, [LinkedModel(**vars(model)) if model.linked else model], [rows]
        )
        atoms, probabilities = scored.exposure_law(alone, study.covariates)
        grid = alone.grid(atoms, follows=True, shared_draws=True)
        scaled.append(integrate(integrate(grid.within, grid.probabilities), probabilities))
    return np.mean(scaled, axis=0)
