"""The effect through each mediator: the same fit with its roles recast."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import Element, by_user_name, listing
from .._crossfit.engine import Work
from .._data.sample import Schema
from .._data.study import with_only_mediators
from .._data.variables import MOST_LEVELS
from .._results.intervals import JointEstimate, holm, stacked
from ..learners._members import is_frozen, members
from .analysis import Analysis, Estimates

_REMAINDER = "remainder"
_MANY = 5  # blocks, from which the p-values are also adjusted
_SHORT_EMBEDDING = 10  # numbers


def require_mediators(schema: Schema) -> None:
    """Refuse a question about single mediators, of a fit that has none."""
    if not schema.mediators:
        raise ValueError("The model was fitted with mediators=[]. Name some, and fit it again.")


def read_blocks(blocks: Any, schema: Schema, taken: list[Any]) -> dict[Any, tuple[int, ...]]:
    """Read the user's `blocks`, as the positions among the mediators of each block's columns.

    The names that are `taken` are those of the table's other rows.
    """
    require_mediators(schema)
    places = by_user_name(encoder.name for encoder in schema.mediators)
    names = list(places)
    if blocks is None:
        blocks = {name: [name] for name in names}
    if not isinstance(blocks, Mapping) or not blocks:
        raise TypeError(
            f"blocks must be a dict from one or more names to lists of mediators; got {blocks!r}."
        )
    positions: dict[Any, tuple[int, ...]] = {}
    for label, columns in blocks.items():
        columns = list(columns) if pd.api.types.is_list_like(columns) else [columns]
        if (
            stray := [
                column
                for column in columns
                if not (pd.api.types.is_hashable(column) and column in places)
            ]
        ) or not columns:
            raise ValueError(
                f"The block {label!r} of blocks must list mediators, among {listing(names)}; got "
                f"{listing(stray) if columns else 'none'}."
            )
        if label in taken or str(label) in map(str, positions):
            raise ValueError(f"{label!r} is the name of another row. Give it another in `blocks`.")
        positions[label] = tuple(j for column in columns for j in places[column])
    used = Counter(position for block in positions.values() for position in block)
    if twice := [name for name in names if used[places[name][0]] > 1]:
        raise ValueError(f"blocks names {listing(twice)} twice. Put each mediator in one block.")
    return positions


def blocks_to_part(blocks: Any, analysis: Analysis) -> dict[Any, tuple[int, ...]]:
    """Read the `blocks` of `effects_by_mediator`, each of which must be able to get a law."""
    mediators = analysis.schema.mediators
    positions = read_blocks(blocks, analysis.schema, [_REMAINDER, analysis.estimand.mediated])
    texts = [encoder.name for encoder in mediators if encoder.holds_objects]
    for label, block in positions.items():
        has_text = any(mediators[j].holds_objects for j in block)
        if has_text and len(block) < len(mediators) and not _spares_block(analysis, block):
            raise ValueError(
                f"The effect through {label!r} needs a fitted law of that block, and "
                f"{listing(texts)} holds free text or other objects, which can get none. Put all "
                "such mediators in one block, and freeze no learner; or leave them out of `blocks`."
            )
    return positions


def through_block(analysis: Analysis, block: tuple[int, ...]) -> Analysis:
    """The analysis whose mediators are the block, with all the others among its confounders."""
    if len(block) == len(analysis.schema.mediators):
        return analysis
    estimand, engine = analysis.estimand, analysis.engine
    if not _spares_block(analysis, block):
        return Analysis.of(estimand, engine.through(block))
    study, fit = with_only_mediators(analysis.study, block), analysis.specification
    specification = replace(fit, sample=study.sample, learners=replace(fit.learners, tunings={}))
    request, work = estimand.request(study.schema), Work(engine.n_jobs)
    fitted = engine.fit(study, request, specification, engine.estimation, work, predicts=False)
    return Analysis.of(estimand, fitted)


def _spares_block(analysis: Analysis, block: tuple[int, ...]) -> bool:
    """Whether the other mediators get fitted laws in the block's place, which takes a new fit.

    Text can get no law, and that of a long embedding would need a model for each of its numbers.
    """
    mediators, learners = analysis.schema.mediators, analysis.specification.learners
    inside = [mediators[j] for j in block]
    others = [encoder for j, encoder in enumerate(mediators) if j not in block]
    # A frozen learner needs the columns that it was trained on, in their old roles.
    if any(map(is_frozen, members(learners.named, frozen=True))) or any(
        x.holds_objects or len(x.labels) > MOST_LEVELS for x in others
    ):
        return False
    length = sum(isinstance(encoder.name, Element) for encoder in inside)
    return any(x.holds_objects for x in inside) or length > max(_SHORT_EMBEDDING, len(others))


def mediator_table(
    parts: dict[Any, JointEstimate], fitted: Estimates, alpha: float
) -> pd.DataFrame:
    """The table of the effects through the blocks (`parts`), their remainder, and the whole."""
    mediated, n_blocks = fitted.estimand.mediated, len(parts)
    effects = [*parts.values(), fitted.effects().only([mediated])]
    matrix = np.insert(np.eye(n_blocks + 1), n_blocks, np.r_[-np.ones(n_blocks), 1], axis=0)
    index = pd.Index([*parts, _REMAINDER, mediated], tupleize_cols=False)
    table = stacked(effects, None).combined(matrix, index).table(alpha)
    if n_blocks >= _MANY:
        table["p_adjusted"] = np.r_[holm(table["p_value"].to_numpy()[:-2]), np.nan, np.nan]
    return table
