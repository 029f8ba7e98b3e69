"""Rearrange a sample whose rows may lack an exposure, an intermediate confounder or a mediator."""

from dataclasses import replace

import numpy as np

from .._typing import Array
from ..learners._features import Kind
from .encoding import Encoder, layout_of, split_features
from .follow_up import CENSORED, COMPETING
from .sample import Sample, blocks_at_one_time
from .variables import as_encoded, as_encoder

_EVIDENCE = 3.0  # standard errors


def with_dropout(sample: Sample) -> Sample:
    """The sample, with a schema that says whether rows with gaps left before their outcome.

    The sign of it is that rows with gaps lack the outcome more often than complete rows do. Whether
    the outcome is seen is then a result of the gaps themselves, and cannot explain them.
    """
    complete, lacking = sample.complete, ~sample.has_outcome
    if complete.all() or not (complete.any() and lacking.any()):
        return sample
    excess = lacking[~complete].mean() - lacking[complete].mean()
    standard_error = np.sqrt(lacking.var() * (1 / complete.sum() + 1 / (~complete).sum()))
    stayers_have_gaps = bool((~complete & ~lacking).any())
    if stayers_have_gaps and excess <= _EVIDENCE * standard_error:
        return sample
    schema = replace(sample.schema, drops_out=True, stayers_have_gaps=stayers_have_gaps)
    return replace(sample, schema=schema)


def without_outcome(sample: Sample) -> Sample:
    """The same sample, as if every row had left before its outcome."""
    unknown, left = np.full(len(sample), np.nan), np.tile([0, CENSORED], (len(sample), 1))
    follow_up = None if sample.follow_up is None else left
    return replace(sample, outcome=unknown, outcome_as_given=unknown, follow_up=follow_up)


def with_fits_outcome(sample: Sample, has_other: Array) -> Sample:
    """The sample, ready for another outcome: its present one is kept for the models of the gaps.

    The fit let the gaps depend on its outcome, and they do so whichever is asked about. Where rows
    dropped out before it, it cannot explain their gaps, and so is kept only if the same rows have
    the other outcome.
    """
    schema = sample.schema
    if not schema.gaps or (schema.drops_out and (has_other != sample.has_outcome).any()):
        return sample
    columns = _outcome_columns(sample)
    names = tuple(f"{name}_of_fit" for name in columns)
    schema = replace(schema, fits_outcome=names, fit_drops_out=schema.drops_out)
    return replace(sample, schema=schema, fits_outcome=np.column_stack([*columns.values()]))


def stayed(sample: Sample) -> Array:
    """Whether each row passed the first stage of gaps.

    Complete rows did. If `Schema.stayers_have_gaps`, so did every row that has its outcome.
    """
    return sample.complete | (sample.schema.stayers_have_gaps & sample.has_outcome)


def always_seen(sample: Sample, *, with_outcome: bool = True) -> Sample:
    """The same rows, rearranged for models of the gaps given what every row has (V).

    The columns that can be missing take the place of the intermediate confounders. V takes that of
    the covariates, with the outcome first, and of the mediators. Unless `with_outcome`, the
    outcome's columns are constant.
    """
    schema, gaps = sample.schema, sample.schema.gaps
    variables = [*schema.exposures, *schema.intermediate]
    values = [*sample.values[0].T, *sample.intermediate.T]
    blocks = split_features(schema.mediators, sample.mediators)
    values += [
        encoder.to_values(block) for encoder, block in zip(schema.mediators, blocks, strict=True)
    ]

    outcome = _outcome_columns(sample if with_outcome else without_outcome(sample))
    if sample.fits_outcome is not None and (with_outcome or not schema.fit_drops_out):
        outcome |= dict(zip(schema.fits_outcome, sample.fits_outcome.T, strict=True))
    encoders = [Encoder(name) for name in outcome]
    columns = [column[:, None] for column in outcome.values()]
    for j, variable in enumerate(variables):
        if j not in gaps:
            encoders.append(as_encoder(variable))
            columns.append(as_encoded(variable, values[j]))
    layout = layout_of(tuple(encoders), Kind.CORE)
    if schema.covariates:
        columns, layout = [*columns, sample.covariates], layout + sample.layout
    mediators = [j for j in range(len(blocks)) if len(variables) + j not in gaps]
    recast = replace(
        schema,
        covariates=(*encoders, *schema.covariates),
        blocks=blocks_at_one_time(
            schema.exposures, tuple(gaps.values()), tuple(schema.mediators[j] for j in mediators)
        ),
    )
    return replace(
        sample,
        schema=recast,
        covariates=np.hstack(columns),
        values=(
            sample.values[0],
            np.column_stack([values[j] for j in gaps]),
            np.hstack([blocks[j] for j in mediators] or [np.zeros((len(sample), 1))]),
        ),
        layout=layout,
        mediator_layout=(),
    )


def _outcome_columns(sample: Sample) -> dict[str, Array]:
    """The features that describe the outcome and whether it is known, by name."""
    schema = sample.schema
    name = schema.outcome.name if schema.horizon is None else "event_by_horizon"
    columns = {name: np.nan_to_num(sample.outcome)}
    if schema.timeline is not None and sample.follow_up is not None:
        tick, ending = sample.follow_up.T
        columns |= {
            "censored": 1.0 * (ending == CENSORED),
            "competing": 1.0 * (ending == COMPETING),
        }
        columns["time_rank"] = tick / len(schema.timeline.ticks)
    elif schema.outcome.has_gaps:
        columns[f"{name}_missing"] = 1.0 * ~sample.seen
    return columns


def filled(sample: Sample, values: Array) -> Sample:
    """Stacked copies of the sample, in which `values` replace the columns that have gaps.

    `values` has the shape (copies, rows, columns with gaps).
    """
    schema, n_copies = sample.schema, len(values)
    copies = sample.take(np.tile(np.arange(len(sample)), n_copies))
    blocks = split_features(schema.mediators, copies.mediators)
    modelled = [*copies.values[0].T, *copies.intermediate.T]
    for j, column in zip(schema.gaps, values.reshape(len(copies), -1).T, strict=True):
        if j < len(modelled):
            modelled[j][:] = column
        else:
            blocks[j - len(modelled)][:] = schema.mediators[j - len(modelled)].from_values(column)
    if copies.keys is None:
        return copies
    return replace(
        copies, keys=copies.keys + np.arange(n_copies, dtype=np.uint64).repeat(len(sample))
    )
