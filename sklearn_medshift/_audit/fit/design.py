"""Known chances of exposure that the data contradict."""

from collections.abc import Iterator

import numpy as np
from scipy.stats import norm, rankdata

from ..._analysis.analysis import Analysis
from ..._analysis.evidence import Exposed
from ..._checks import listing
from ..._results.finding import Finding
from ..._results.variance import Sampling
from ..._study.encoding import blocks_of, expanded
from ..._study.sample import Sample
from ..._typing import Array

_EVIDENCE = 4.0  # standard errors
_FALSE_ALARMS = 0.001  # over all covariates
_MOST_CELLS = 5_000_000


def check(analysis: Analysis, exposed: Exposed) -> Iterator[Finding]:
    if not analysis.specification.learners.know_exposure:
        return
    sample, variable, chances = exposed.study.sample, exposed.asked.exposure, exposed.natural
    sampling = Sampling(sample.share, exposed.study.clusters)
    observed = 1.0 * (variable.values[:, None] == sample.exposure)
    terms = sampling.terms(observed - chances)
    scores = np.abs(terms.sum(axis=1)) / np.linalg.norm(terms, axis=1)
    if scores.max() <= _EVIDENCE:
        yield from _moved_covariates(sample, sampling, observed - chances)
    else:
        level = scores.argmax()
        yield Finding(
            "known_propensity",
            (variable.name,),
            f"KnownPropensity expects {chances[level] @ sample.share:.1%} of rows at "
            f"{variable.name!r} = {variable.label(variable.values[level])}, but there are "
            f"{observed[level] @ sample.share:.1%}. Check which level the probability is of, "
            "and whether rows were lost after assignment; if so, let the chances be learned.",
        )


def _moved_covariates(sample: Sample, sampling: Sampling, surprise: Array) -> Iterator[Finding]:
    """Randomisation balances all that came before it. `surprise` is (levels, rows)."""
    encoders = sample.schema.covariates
    surprise = surprise[-1:] if len(surprise) == 2 else surprise
    scores, n_tests = {}, 0
    for encoder, block in zip(encoders, blocks_of(encoders, sample.covariates), strict=True):
        if len(encoder.labels) * len(sample) <= _MOST_CELLS:
            block = expanded((encoder,), block)
        columns = np.nan_to_num(rankdata(block.T, axis=1, nan_policy="omit"), nan=len(sample) / 2)
        columns -= (columns @ sample.share)[:, None]
        if not encoder.labels:  # the exposure may move only its spread
            spread = np.abs(columns[:1])
            columns = np.vstack([columns, spread - spread @ sample.share])
        terms = np.vstack([sampling.terms(columns * each) for each in surprise])
        errors = np.linalg.norm(terms, axis=1)
        scores[encoder.name] = (
            np.abs(terms.sum(axis=1)) / np.where(errors > 1e-6, errors, np.inf)
        ).max()
        n_tests += len(terms)
    limit = norm.isf(_FALSE_ALARMS / 2 / max(n_tests, 1))
    if moved := [name for name, score in scores.items() if score > limit]:
        exposure = sample.schema.exposure.name
        yield Finding(
            "moved_covariate",
            (*moved, exposure),
            f"The covariate {listing(moved)} differs with {exposure!r} by far more than the "
            "KnownPropensity allows. If it was measured after the assignment, adjusting for it "
            "takes away part of the effect: make it a mediator or an intermediate confounder, or "
            "list `covariates` without it. If it came before, the chances were not as given.",
        )
