"""A search that scores interventions as if they were predictions."""

from collections.abc import Iterator

from .._answers.finding import Finding
from .._runtime.callers import called_by_a_metric


def check_scoring() -> Iterator[Finding]:
    if called_by_a_metric():
        yield Finding(
            "prediction_metric",
            (),
            "A scoring metric such as r2 or squared error compares predict, the outcome under the "
            "intervention, with the outcome observed without it, so a search by it always favours "
            "no change. Leave scoring as None, or use effect_scorer for interventions and "
            "nuisance_scorer for learners, from sklearn_medshift.metrics.",
        )
