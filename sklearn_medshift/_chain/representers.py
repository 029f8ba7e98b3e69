"""What sensitivity and the screen need of a chain: the outcome's residual and its weights."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._crossfit.means import Weighting
from .._crossfit.record import Deferred, Representers
from .._typing import Array
from .diagnostics import outcome_mean
from .estimation import ScoredChains
from .factors import run_jobs
from .likelihoods import Conditional
from .models import fit_baseline, past_of
from .weights import SharedRatios


def representers(chains: ScoredChains) -> list[Representers]:
    """Each repeat's representers, or none if a visit comes after some row's event."""
    data, estimator = chains.data, chains.estimator
    ends = [j for j, block in enumerate(data.blocks) if block.ends]
    if len(ends) < len(data.blocks) - ends[0]:
        return []
    fitted = [outcome_mean(factors, ends) for factors in estimator.factors]
    given_exposure, by_repeat = Deferred(_given_exposure, chains, fitted), []
    for j, shared in enumerate(estimator.shared_ratios()):
        staying = shared.staying(ends[0])
        reached = data.seen(ends[0]) / staying
        share = data.sample.share * reached
        # The weights are not refined, so that H is R exactly where no mediator is held back.
        used, weights, ratios = (
            Weighting(share / share.sum(), estimator.cap, estimator.stabilize),
            {},
            {},
        )
        for graph in set(chains.graphs.values()):
            weigher, sees = estimator.weigher(graph, shared), graph[-1].sees
            weights[graph] = used.apply(weigher.weights(sees, ends[0])[0] * staying)
            ratios[graph] = used.apply(weigher.exposure_ratio(sees) * data.seen(ends[0]))
        until_end = np.array([shared.staying(end) for end in ends])
        last = np.maximum(data.depth - 1 - ends[0], 0)
        laws = (Conditional.on_past(data, block) for block in data.exposures)
        by_repeat.append(
            Representers(
                np.where(data.ended, data.sample.outcome, np.nan),
                fitted[j],
                data.ended / until_end[last, np.arange(len(data))],
                reached,
                {name: weights[graph] for name, graph in chains.graphs.items()},
                {name: ratios[graph] for name, graph in chains.graphs.items()},
                np.sum([shared.factors.log_density(law)[0] for law in laws], axis=0),
                partial(_of_repeat, given_exposure, j),
                partial(_changed_exposure, chains, shared),
            )
        )
    return by_repeat


def _given_exposure(chains: ScoredChains, fitted: list[Array]) -> list[Array]:
    """By repeat, the `fitted` outcome regressed on the exposures and the covariates alone."""
    data, specification = chains.data, replace(chains.specification, quarters=[])
    past = past_of(data, data.exposures[0] + 1)
    job = fit_baseline, [(*past, outcome) for outcome in fitted]
    (models,) = run_jobs(
        {0: job}, {0: "pseudo_outcome"}, specification, specification.runner(1)
    ).values()
    return [
        replace(factors, models={0: by_fold}).predicted(0, data.seen(0), past[1])[0, 0]
        for factors, by_fold in zip(chains.estimator.factors, models, strict=True)
    ]


def _of_repeat(by_repeat: Deferred[list[Array]], repeat: int) -> Array:
    return by_repeat()[repeat]


def _changed_exposure(
    chains: ScoredChains, shared: SharedRatios, name: str
) -> tuple[Array, Array, Array]:
    data, graph, estimator = chains.data, chains.graphs[name], chains.estimator
    (block,), sees = data.exposures, graph[-1].sees
    ratio = estimator.weigher(graph, shared).exposure_ratio(sees)
    ratio = Weighting(data.sample.share, estimator.cap, estimator.stabilize).apply(ratio)
    change = next(node.change for node in graph if node.key in sees and node.block == block)
    if change is None:
        return ratio, data.values[block][None], np.ones((1, len(data)))
    law = shared.changed_law(block, change)
    return ratio, law.values, law.weights
