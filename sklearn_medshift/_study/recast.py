"""The same rows with the roles between exposure and outcome cast afresh."""

from dataclasses import dataclass, replace

import numpy as np

from .._typing import Array
from .encoding import Coding, Encoder, blocks_of
from .raw.columns import Column
from .sample import Sample, Schema
from .variables import Variable, describe


@dataclass(frozen=True)
class Recast:
    """Some mediators take the place of the intermediate confounders, and so get a fitted law.

    The confounders and the other mediators take the mediators' place, and need none.
    """

    original: Schema
    schema: Schema
    block: tuple[int, ...]  # positions among the mediators

    def apply(self, sample: Sample) -> Sample:
        encoders = self.original.mediators
        encoded = blocks_of(encoders, sample.mediators)
        chosen = [encoders[j].to_values(encoded[j]) for j in self.block]
        rest = [*map(as_encoded, self.original.intermediate, sample.intermediate.T)]
        rest += [each for j, each in enumerate(encoded) if j not in self.block]
        intermediate = np.reshape(chosen, (len(chosen), len(sample))).T
        return replace(
            sample, schema=self.schema, intermediate=intermediate, mediators=np.hstack(rest)
        )

    def original_features(self, features: Array) -> Array:
        """The outcome's features in the order of the fit, from those of a recast sample."""
        variables, encoders = self.schema.intermediate, self.schema.mediators
        start, stop = sum(v.width for v in variables), -sum(e.width for e in encoders)
        chosen = dict(
            zip(
                self.block, zip(variables, blocks_of(variables, features), strict=True), strict=True
            )
        )
        rest = iter(zip(encoders, blocks_of(encoders, features[:, stop:]), strict=True))
        parts = []
        for variable in self.original.intermediate:
            encoder, block = next(rest)
            values = encoder.to_values(block)
            parts.append(
                variable.features(variable.values[values.astype(int)] if encoder.labels else values)
            )
        parts.append(features[:, start:stop])
        for j, encoder in enumerate(self.original.mediators):
            parts.append(
                encoder.from_values(chosen[j][0].from_features(chosen[j][1]))
                if j in chosen
                else next(rest)[1]
            )
        return np.hstack(parts)


def recast(sample: Sample, block: tuple[int, ...]) -> Recast:
    schema = sample.schema
    encoded = blocks_of(schema.mediators, sample.mediators)
    variables = tuple(as_variable(schema.mediators[j], encoded[j]) for j in block)
    rest = [*map(as_encoder, schema.intermediate)]
    rest += [each for j, each in enumerate(schema.mediators) if j not in block]
    return Recast(
        schema,
        replace(schema, intermediate=variables, mediators=tuple(rest), is_recast=True),
        block,
    )


def as_variable(encoder: Encoder, block: Array) -> Variable:
    values = encoder.to_values(block)
    if not encoder.labels:
        return describe(Column(encoder.name, values), None)
    labels = np.array(encoder.labels, object)[np.unique(values[~np.isnan(values)]).astype(int)]
    return describe(Column(encoder.name, values, labels, False, True, dtype=encoder.dtype), True)


def as_encoder(variable: Variable) -> Encoder:
    if variable.labels is None or variable.labels.dtype.kind in "iuf":
        return Encoder(variable.name)
    return replace(variable.encoder, coding=Coding.INDICATORS)


def as_encoded(variable: Variable, values: Array) -> Array:
    encoder = as_encoder(variable)
    return encoder.from_values(variable.codes(values) if encoder.labels else values)
