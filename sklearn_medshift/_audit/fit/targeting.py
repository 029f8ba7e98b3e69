"""A TMLE that did not solve its equations."""

from collections.abc import Iterator

from sklearn.exceptions import ConvergenceWarning

from ..._analysis.analysis import Analysis
from ..._analysis.effects import Estimates
from ..._results.finding import Finding


def check(analysis: Analysis, estimates: Estimates) -> Iterator[Finding]:
    for name, mean in estimates.means.items():
        if not mean.converged:
            yield Finding(
                "unsolved",
                (),
                f"Targeting did not solve its equations for the mean {name!r}, so its interval is "
                'not valid. Look at the weights in diagnostics(), or use method="onestep".',
                category=ConvergenceWarning,
            )
