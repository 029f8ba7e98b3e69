"""Gaps that the complete rows cannot stand for."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.stats import rankdata

from ..._analysis.effects import Estimates
from ..._analysis.grid.analysis import GridAnalysis
from ..._checks import listing
from ..._results.finding import Finding
from ..._study.gaps import always_seen
from ..._warnings import PositivityWarning
from ...learners._features import Kind
from .balance import mean_and_error, predictable

_MOST_UNMATCHED, _STRAY_ROWS, _EXPECTED_ROWS = 0.05, 2, 20
_EVIDENCE, _LEAST_CORRELATION = 4.0, 0.05
_MOST_ROWS = 20_000


def check(analysis: GridAnalysis, estimates: Estimates) -> Iterator[Finding]:
    if analysis.study.sample.schema.gaps:
        yield from _unmatched(analysis)
        yield from _linked(analysis)


def _unmatched(analysis: GridAnalysis) -> Iterator[Finding]:
    sample = analysis.study.sample
    names, complete = tuple(each.name for each in sample.schema.gaps.values()), sample.complete
    chances = np.mean([repeat.gaps.chances for repeat in analysis.repeats if repeat.gaps], axis=0)
    # The rows that are least likely to be complete, as far as only a stray one or two are.
    order = np.argsort(chances, kind="stable")
    unlikely = order[np.cumsum(complete[order]) <= _STRAY_ROWS]
    share = sample.share[unlikely].sum()
    if share > _MOST_UNMATCHED and len(unlikely) * complete.mean() > _EXPECTED_ROWS:
        yield Finding(
            "few_complete",
            names,
            f"{complete.sum():,} of {len(sample):,} rows have {listing(names)}, and {share:.0%} of "
            "the sample is of kinds that are hardly ever complete. The effects then lean on "
            "extrapolation. Leave out the columns with the most gaps, or keep to rows that could "
            "have them.",
            category=PositivityWarning,
        )


def _linked(analysis: GridAnalysis) -> Iterator[Finding]:
    """The rows that have one column and lack another can show whether the first decides that."""
    whole = analysis.study.sample
    rows = np.random.default_rng(0).permutation(len(whole))[:_MOST_ROWS]
    sample = analysis.repeats[0].models[0].preparation.apply(whole, rows)
    given = always_seen(sample, with_outcome=not sample.schema.drops_out)
    columns, mediators = np.hstack([given.covariates, given.mediators]), given.mediators.shape[1]
    given = replace(given, covariates=columns, layout=given.layout + (Kind.MAJOR,) * mediators)
    for variable, values in zip(given.schema.intermediate, given.intermediate.T, strict=True):
        has = ~np.isnan(values)
        if (has & ~sample.complete).sum() < _EXPECTED_ROWS:
            continue
        own, pair = given.take(has), (rankdata(values[has]), 1.0 * sample.complete[has])
        first, second = (x - own.share @ x - predictable(own, x, slice(None)) for x in pair)
        (shared,), (noise,) = mean_and_error((first * second)[None], own)
        spread = np.sqrt((own.share @ first**2) * (own.share @ second**2))
        if abs(shared) > max(_EVIDENCE * noise, _LEAST_CORRELATION * spread):
            yield Finding(
                "linked_gaps",
                (variable.name,),
                f"Whether a row is complete depends on {variable.name!r}, which has gaps of its "
                "own, as when people drop out in three waves or more. The fit takes gaps to "
                "depend only on columns that have none, so it is biased. Impute the gaps several "
                "times, and combine the fits with pool.",
            )
