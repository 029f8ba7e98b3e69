"""The law of what a row may lack, given what every row has."""

from dataclasses import dataclass

import numpy as np

from ..._study.gaps import always_seen
from ..._study.sample import Sample
from ..._typing import Array
from ..choice import Learners
from ..models.families import Family, choose_family
from ..models.features import exposure_parents
from ..models.laws import N_DRAWS, JointLaw, draw_levels, fit_law, with_features
from .completeness import Completeness

_MANY_ROWS, _FEW_DRAWS = 30_000, 2


@dataclass(frozen=True)
class GapModels:
    """Its methods take prepared samples, with their gaps."""

    completeness: Completeness
    imputation: JointLaw
    n_draws: int
    among_stayers: "GapModels | None" = None  # a second stage, for the rows that have an outcome

    def _seen(self, sample: Sample) -> Sample:
        return always_seen(sample, with_outcome=self.completeness.with_outcome)

    def atoms(self, sample: Sample, seed: int) -> Array:
        """For each atom its values, and last its probability: (atoms, gaps + 1, rows)."""
        features = exposure_parents(self._seen(sample), mediators=True)
        levels = draw_levels(sample, seed + 1, self.n_draws, len(self.imputation.laws))
        values, chances = self.imputation.atoms(features, levels)
        return np.concatenate([values.swapaxes(1, 2), chances[:, None]], axis=1)

    def log_density(self, sample: Sample) -> Array:
        """Of complete rows' own values."""
        seen = self._seen(sample)
        return self.imputation.log_density(
            exposure_parents(seen, mediators=True), seen.intermediate
        )


def count_draws(sample: Sample) -> int:
    """Each draw costs a prediction of every row, and adds little once the draws are stratified."""
    return N_DRAWS if len(sample) <= _MANY_ROWS else _FEW_DRAWS


def fit_imputation(
    sample: Sample, learners: Learners, seed: int, families: list[Family] | None, first_stage: bool
) -> tuple[JointLaw, list[Family]]:
    """Without `families` it chooses them."""
    with_outcome = not (first_stage and sample.schema.drops_out)
    seen = always_seen(sample.take(sample.complete), with_outcome=with_outcome)
    variables, laws, chosen = seen.schema.intermediate, [], []
    others = exposure_parents(seen, mediators=True)
    for j, (variable, values) in enumerate(zip(variables, seen.intermediate.T, strict=True)):
        parents = with_features(others, variables[:j], seen.intermediate)
        family = Family("classifier") if families is None else families[j]
        if families is None and not variable.is_discrete:
            family = choose_family(
                parents, variable.standardise(values), seen, seed, mediators=True
            )
        laws.append(
            fit_law(variable, parents, values, seen, learners, "imputation", j, family, seed)
        )
        chosen.append(family)
    return JointLaw(tuple(laws)), chosen
