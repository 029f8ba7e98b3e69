"""One fold's chain of regressions, from the outcome back."""

from dataclasses import dataclass

import numpy as np

from .._study.blocks import INTERVAL, OUTCOME
from .._typing import Array
from .factors import as_past
from .graph import Key
from .models import Fold, Model, OnFeatures, fit_mean
from .scenes import Scene
from .stages import Stage


@dataclass(frozen=True)
class Ending:
    """The outcome's mean; or the risk of event 1 in an interval, and else after it."""

    model: OnFeatures
    sees: tuple[Key, ...]
    is_interval: bool
    later: Model | None
    fixed: Scene

    def predict(self, scene: Scene, rows: Array) -> Array:
        predicted = self.model.predict(as_past(scene, self.sees), rows)
        if not self.is_interval:
            return predicted
        none, event, _ = predicted
        return (
            event
            if self.later is None
            else event + none * self.later.predict(scene | self.fixed, rows)
        )


def fit_regressions(
    fold: Fold,
    pilot: list[Model] | None,
    stages: list[Stage],
    endings: list[dict[int, OnFeatures]],
    fixed: Scene,
) -> list[Model]:
    """One for each stage but the first. `endings` has each fold's outcome models, by block."""
    models: list[Model] = []
    for j, stage in reversed(list(enumerate(stages[1:]))):
        later = models[-1] if models else None
        if stage.role in {OUTCOME, INTERVAL}:
            own = endings[fold.number][stage.block]
            models.append(Ending(own, stage.sees, stage.role == INTERVAL, later, fixed))
            continue
        assert later is not None
        rows = np.flatnonzero(stage.seen & fold.rows)
        target = (stage.weights[..., rows] * later.predict(stage.onward, rows)).sum(axis=0)
        target = np.broadcast_to(target, (len(stage.copies), len(rows)))
        tuned = None if pilot is None else pilot[j]
        assert tuned is None or isinstance(tuned, OnFeatures)
        models.append(
            fit_mean(fold, tuned, "pseudo_outcome", stage.features, stage.source, rows, target)
        )
    return models[::-1]
