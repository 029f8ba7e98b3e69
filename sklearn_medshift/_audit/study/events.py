"""Too few events for a standard error to mean anything."""

from collections.abc import Iterator

import numpy as np

from ..._analysis.estimands import TwoLevels
from ..finding import Finding
from .inputs import Inputs

_FEWEST, _FEWEST_IN_AN_ARM = 10, 3
_ARM_SHARE = 0.1


def check(inputs: Inputs) -> Iterator[Finding]:
    """An event is any outcome but the commonest, so costs that are mostly zero count too."""
    sample, name = inputs.study.sample, inputs.columns.outcome.name
    outcome, variable = sample.outcome, sample.schema.exposure
    cure = "The standard errors are then too small. More rows or a commoner outcome are needed."

    def events(values: np.ndarray) -> int:
        values = values[~np.isnan(values)]
        return int(len(values) - np.unique(values, return_counts=True)[1].max(initial=0))

    if (count := events(outcome)) < _FEWEST:
        text = (
            f"The outcome {name!r} has only {count} events (rows off its commonest value). {cure}"
        )
        yield Finding("few_events", (name,), text)
    arms = variable.values
    if isinstance(inputs.estimand, TwoLevels):
        arms = np.array([inputs.estimand.treated, inputs.estimand.control])
    for arm in arms:
        rows = sample.exposure == arm
        matters = len(arms) == 2 or rows.mean() > _ARM_SHARE
        if matters and (count := events(outcome[rows])) < _FEWEST_IN_AN_ARM:
            yield Finding(
                "few_events",
                (name, variable.name),
                f"Among the {(rows & sample.seen).sum():,} observed rows with {variable.name!r} = "
                f"{variable.label(arm)}, the outcome {name!r} has {count or 'no'} events (rows off "
                f"the commonest value there). {cure}",
                serious=len(arms) == 2 or count == 0,
            )
