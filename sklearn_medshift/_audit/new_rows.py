"""New rows that the fitted nuisances cannot speak for."""

from collections.abc import Iterator
from typing import Any

from .._checks import listing
from .finding import Finding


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
