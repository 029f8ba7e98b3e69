"""The table of the effects through each mediator."""

import pandas as pd

from .plots import COLOURS, GREY
from .tables import EffectsTable

_NOTE = (
    "Each mediator's row is the indirect effect through it alone. remainder is what runs through "
    "their dependence on each other, or through mediators in no block; with it they sum to "
    "indirect."
)


class MediatorEffects(EffectsTable):
    """An `EffectsTable` with a row for each mediator.

    Examples
    --------
    >>> from sklearn_medshift import InterventionalMediation
    >>> from sklearn_medshift.datasets import make_mediation
    >>> study = make_mediation("no_intermediate", 500, random_state=0)
    >>> model = InterventionalMediation(**study.roles, cv=2, n_repeats=1, random_state=0)
    >>> model.fit(study.data, study.target).effects_by_mediator().index.tolist()
    ['Z1', 'Z2', 'Z3', 'remainder', 'indirect']
    """

    def _rows(self) -> list[tuple[str, str]]:
        *blocks, remainder, joint = map(str, self.index)
        rows = [(name, COLOURS[2]) for name in blocks]
        return [*rows, (remainder.capitalize(), GREY), (joint.capitalize(), COLOURS[1])]


def mediator_effects(
    table: pd.DataFrame, labels: tuple[str, str], warnings: list[str]
) -> MediatorEffects:
    notes = [_NOTE] + ["p_adjusted is Holm's, over the mediators."] * ("p_adjusted" in table)
    return MediatorEffects._of(table, "Indirect effects by mediator", labels, notes, warnings)
