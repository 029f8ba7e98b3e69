"""New rows that the fitted nuisances cannot speak for."""

from collections.abc import Iterator
from typing import Any

from .._analysis.analysis import Analysis
from .._analysis.effects import Estimates
from .._analysis.new_rows.sums import Evaluation
from .._answers.finding import Finding
from .._checks import listing
from .fit import overlap, roughness, support

_RATIO, _SMALL = 2, 2000  # from `benchmarks.new_rows`


def check_unforeseen(counts: dict[Any, int]) -> Iterator[Finding]:
    if counts:
        yield Finding(
            "unforeseen_gaps",
            tuple(counts),
            f"{listing(counts)} is missing or censored in new rows ({listing(counts.values())}), "
            "but never was in fit, so nothing was learned about which rows those are. The others "
            "stand for them, which is sound only if they are few or are missing completely at "
            "random. Fit on rows that have such gaps too.",
        )


def audit_evaluation(fit: Analysis, fitted: Estimates, evaluation: Evaluation) -> Iterator[Finding]:
    yield from check_unforeseen(evaluation.unforeseen)
    yield from support.judge(fit.study.sample.schema.exposure.name, evaluation.unsupported)
    yield from overlap.judge(fit, evaluation.reports, evaluation.effective_size)
    yield from roughness.judge(
        fit, fitted, evaluation.means.contrast(fit.estimand.contrasts).errors
    )
    n_trained, n_new = _trained_rows(fit), evaluation.effective_size
    if round(n_new) > (most := round(most_new_rows(n_trained))):
        yield Finding(
            "too_many_new_rows",
            (),
            f"The {n_new:,.0f} new rows so outnumber the {n_trained:,.0f} that the nuisances were "
            "fitted on (both allowing for weights) that the intervals are too narrow: the "
            "nuisances' error does not shrink with new rows, and the intervals leave it out. They "
            f"hold up to about {most:,.0f} new rows. Fit on a larger sample.",
        )


def most_new_rows(n_trained: float) -> float:
    """A bias that falls as n^(-3/4) keeps its ratio to the standard error of n^(3/2) new rows."""
    return _RATIO * n_trained * max(1, n_trained / _SMALL) ** 0.5


def _trained_rows(fit: Analysis) -> float:
    share = fit.complete.sample.share
    return float(fit.repeats[0].trained_share() / (share @ share))
