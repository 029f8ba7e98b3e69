"""The overall effect, split by the step at which it enters some ordered mediators.

Let D_k be the effect that is left when the first k blocks answer to the unchanged exposure, and all
else to the changed one. The row of block k is D_(k-1) - D_k, and the direct effect is the last D.
"""

from dataclasses import dataclass, replace
from typing import Any

from .._checks import listing
from .._crossfit.counterfactuals import Counterfactual, Hold, Routed
from .._data.sample import Schema
from .._data.study import Study
from .._estimands.base import Decomposition
from .._estimands.two_levels import TwoWindows
from .._results.answer import OVERALL, Words
from .._results.intervals import Contrasts
from .analysis import Analysis
from .each_mediator import read_blocks

_INTERMEDIATE, _DIRECT = "intermediate", "direct"
_MOST_BLOCKS = 100


@dataclass(frozen=True)
class InOrder(Decomposition):
    """The estimand with a row for each step: any intermediate confounders, and then the blocks."""

    labels: tuple[Any, ...]  # of the steps
    blocks: tuple[tuple[int, ...], ...]  # positions among the mediators; the last may have no row
    ends_as_fitted: bool  # whether the last D is the direct effect of `asked` with no offset

    assumptions = (
        "The steps must come in this order, and the covariates and earlier steps must leave no "
        "confounding of the exposure, or of any step, with anything later. Data cannot show either."
    )

    def arranged(self, study: Study) -> Study:
        schema = replace(study.schema, mediators_in_order=self.blocks)
        return replace(study, sample=replace(study.sample, schema=schema))

    def _left(self, count: int) -> dict[str, tuple[Counterfactual, int]]:
        """The means of D when `count` steps are held back, by name, each with its sign."""
        ends = self.ends
        old, new = ends["unchanged"].side, ends["changed"].side
        if not count:
            return {"unchanged": (ends["unchanged"], -1), "changed": (ends["changed"], 1)}
        held: Counterfactual = Routed((new, old), 0, 1, 1, leading=count)
        redrawn: Counterfactual = Routed((old, old), 0, 1, 1, leading=count)
        if count == len(self.labels) and self.ends_as_fitted:
            fitted = self.asked.without_offset().means
            held, redrawn = fitted["exposure_only"], fitted.get("redrawn", redrawn)
        # A second draw of an exposure that is fixed changes nothing.
        if isinstance(old, Hold) and old.constant is not None:
            return {"unchanged": (ends["unchanged"], -1), f"held_to_{count}": (held, 1)}
        return {f"redrawn_to_{count}": (redrawn, -1), f"held_to_{count}": (held, 1)}

    @property
    def means(self) -> dict[str, Counterfactual]:
        terms = (self._left(count) for count in range(len(self.labels) + 1))
        return {name: mean for left in terms for name, (mean, _) in left.items()}

    @property
    def contrasts(self) -> Contrasts:
        left = [
            {name: self.rise * sign for name, (_, sign) in self._left(count).items()}
            for count in range(len(self.labels) + 1)
        ]
        rows = {
            str(label): {x: before.get(x, 0) - after.get(x, 0) for x in before | after}
            for label, before, after in zip(self.labels, left, left[1:], strict=False)
        }
        return rows | {_DIRECT: left[-1], OVERALL: left[0]}

    def settings(self, schema: Schema) -> dict[str, Any]:
        names = ([str(schema.mediators[j].name) for j in sorted(block)] for block in self.blocks)
        return super().settings(schema) | {"steps": " -> ".join(map(", ".join, names))}

    def words(self, schema: Schema) -> Words:
        effects = [
            "Each step's row holds every path that enters the mediators there, wherever it goes "
            "next.",
            "direct: the paths that pass through none of the steps.",
            "overall: their sum, the change that would really be seen.",
        ]
        if len(self.blocks) + bool(schema.intermediate) > len(self.labels):
            unlisted = listing(schema.mediators[j].name for j in self.blocks[-1])
            effects.append(f"{unlisted}, in no block, is taken to come last, and counts as direct.")
        parts = {str(label): f"enters at {label}" for label in self.labels}
        return self._words(
            schema,
            title="The overall effect, by the step at which it enters the mediators",
            effects=effects,
            means=[
                "unchanged, changed: the outcome that would really be seen, before and after.",
                "held_to_k: the first k steps answer to the unchanged exposure, and all else to "
                "the changed one. redrawn_to_k: likewise, with two draws of the unchanged one.",
            ],
            parts=parts | {_DIRECT: "goes around them"},
        )


def in_order(analysis: Analysis, blocks: Any) -> InOrder:
    """The estimand for the user's `blocks`, which are in the order of time."""
    schema, asked = analysis.schema, analysis.estimand
    first = [_INTERMEDIATE] * bool(schema.intermediate)
    positions = read_blocks(blocks, schema, [*first, _DIRECT, OVERALL])
    if len(positions) > _MOST_BLOCKS:
        raise ValueError(
            f"There are {len(positions):,} steps, each costs about a fit, and the limit is "
            f"{_MOST_BLOCKS}. Group the mediators in `blocks`, or use screen_mediators."
        )
    listed = {j for block in positions.values() for j in block}
    rest = tuple(j for j in range(len(schema.mediators)) if j not in listed)
    ordered = *positions.values(), *[rest] * bool(rest)
    return InOrder(
        asked, (*first, *positions), ordered, not (first or rest or isinstance(asked, TwoWindows))
    )
