"""Known chances of exposure that the data contradict."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._analysis.analysis import Analysis
from ..._analysis.effects import Estimates
from ..._answers.finding import Finding

_EVIDENCE = 4.0  # standard errors


def check(analysis: Analysis, estimates: Estimates) -> Iterator[Finding]:
    if not analysis.specification.learners.know_exposure:
        return
    sample, sampling = analysis.complete.sample, replace(estimates.sampling, strata=None)
    variable, chances = (
        sample.schema.exposure,
        analysis.repeats[0].predictions.exposure.probabilities,
    )
    observed = 1.0 * (variable.values[:, None] == sample.exposure)
    terms = sampling.terms(analysis.on_all_rows(observed - chances))
    scores = np.abs(terms.sum(axis=1)) / np.linalg.norm(terms, axis=1)
    if scores.max() > _EVIDENCE:
        level = scores.argmax()
        yield Finding(
            "known_propensity",
            (variable.name,),
            f"KnownPropensity expects {chances[level] @ sample.share:.1%} of rows at "
            f"{variable.name!r} = {variable.label(variable.values[level])}, but there are "
            f"{observed[level] @ sample.share:.1%}. Check which level the probability is of, "
            "and whether rows were lost after assignment; if so, let the chances be learned.",
        )
