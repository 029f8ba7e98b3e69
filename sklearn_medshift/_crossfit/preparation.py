"""What a fold learns about the covariates before any nuisance: fills, a screen and a score."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import orth

from .._checks import Element
from .._data.encoding import layout_of
from .._data.sample import Sample, row_keys
from .._typing import Array
from ..learners._features import Kind, Layout, Problem
from ..learners._scaling import standardised
from ..learners._screening import Prognosis, fit_prognosis, screen

_SCREENED_ROWS = 20_000
_MANY_MEDIATORS, _KEPT_MEDIATORS = 1000, (50, 200)
_MOST_TARGETS = 5  # of one role


@dataclass(frozen=True)
class Preparation:
    """How one fold fills the covariates' gaps, drops idle columns and adds a prognostic score."""

    fills: Array  # (columns,) for missing covariates
    kept: Array  # the columns that the learners get
    layout: Layout  # of those, and then of any score
    prognosis: Prognosis | None = None
    mediator_layout: Layout = ()  # if they are so many that the presets use only some

    def apply(self, sample: Sample, rows: Array) -> Sample:
        """Some rows as the fold's learners see them, with weights of mean one."""
        if len(self.kept) == sample.covariates.shape[1]:
            sample = sample.take(rows)
        else:
            kept = sample.covariates[np.ix_(rows, self.kept)]
            sample = replace(sample, covariates=sample.covariates[:, :0]).take(rows)
            sample = replace(sample, covariates=kept)
        np.copyto(sample.covariates, self.fills[self.kept], where=np.isnan(sample.covariates))
        covariates, weights = self.scored(sample.covariates), sample.weights / sample.weights.mean()
        return replace(
            sample,
            covariates=covariates,
            weights=weights,
            layout=self.layout,
            mediator_layout=self.mediator_layout,
        )

    def scored(self, kept: Array) -> Array:
        """The kept covariates, and then any score."""
        if self.prognosis is None:
            return kept
        return np.column_stack([kept, self.prognosis.predict(kept, row_keys(kept))])


def learn_preparation(
    sample: Sample, rows: Array, screens: bool, drops: bool, scores: bool = False
) -> Preparation:
    """Learn the preparation of the covariates from these rows.

    With `screens`, which suits any flexible preset, the columns are ranked by how much they matter.
    With `drops`, which needs every learner to be one, the idle columns are left out. With `scores`,
    a rough prognostic score of the outcome becomes one more covariate.
    """
    plain = mean_imputation(sample, rows)
    if not screens:
        return plain
    part = plain.apply(sample, rows[:: 1 + len(rows) // _SCREENED_ROWS])
    kinds = screen(
        part.covariates, part.layout, part.weights, lambda: _regressions(part), len(rows)
    )
    kept = np.flatnonzero(kinds != Kind.UNUSED) if drops else plain.kept
    kept = kept if len(kept) else plain.kept[:1]
    screened = Preparation(plain.fills, kept, tuple(map(Kind, kinds[kept])))
    if not scores or sample.schema.timeline is not None:
        return screened
    return _with_prognosis(screened, screened.apply(sample, rows[sample.seen[rows]]))


def keeps_of_mediators(sample: Sample) -> int | None:
    """How many mediators the presets use, where they are too many for all; and otherwise None.

    An embedding is not counted, and is kept whole, since its signal is spread over all its numbers.
    """
    count = sum(not isinstance(encoder.name, Element) for encoder in sample.schema.mediators)
    if sample.schema.over_time or count <= max(_MANY_MEDIATORS, len(sample) / 5):
        return None
    return int(np.clip(len(sample) // 5, *_KEPT_MEDIATORS))


def with_screened_mediators(
    preparation: Preparation, sample: Sample, rows: Array, count: int
) -> Preparation:
    """The preparation, keeping the mediators that go most with the outcome, or with the exposure.

    Every nuisance keeps the same ones, so that one which is weak in one model is not lost there.
    """
    part, encoders = (
        preparation.apply(sample, rows[:: 1 + len(rows) // _SCREENED_ROWS]),
        sample.schema.mediators,
    )
    root, exposure = np.sqrt(part.weights)[:, None], part.schema.exposure.features(part.exposure)
    major = part.covariates[:, np.equal(part.layout, Kind.MAJOR)][:, : len(part) // 5]
    outcome = np.where(part.seen, part.outcome, np.nanmean(part.outcome))[:, None]
    given, left, ranks = np.hstack([root, root * major]), root * part.mediators, []
    for target in root * exposure, root * outcome:
        basis = orth(given)
        left -= basis @ (basis.T @ left)
        sizes = np.maximum(
            np.linalg.norm(left, axis=0), 1e-9 * np.abs(part.mediators).max(0) + 1e-300
        )
        ranks.append(np.argsort(np.argsort(-np.linalg.norm(target.T @ left, axis=0) / sizes)))
        given = np.hstack([given, target])
    kinds = np.array(layout_of(encoders, Kind.MINOR))
    is_own = [not isinstance(x.name, Element) for x in encoders for _ in range(x.width)]
    kinds[(np.minimum(*ranks) >= count // 2) & is_own] = Kind.UNUSED
    return replace(preparation, mediator_layout=tuple(map(Kind, kinds)))


def mean_imputation(sample: Sample, rows: Array) -> Preparation:
    """A preparation that only fills each covariate's gaps, with its weighted mean in these rows."""
    fills, weights = np.zeros(sample.covariates.shape[1]), sample.weights[rows]
    for j in range(len(fills)) if sample.schema.allows_missing else ():
        values = sample.covariates[rows, j]
        seen = ~np.isnan(values)
        fills[j] = weights[seen] @ values[seen] / (weights[seen].sum() or 1)
    return Preparation(fills, np.arange(len(fills)), sample.layout)


def _with_prognosis(screened: Preparation, sample: Sample) -> Preparation:
    exposure = sample.schema.exposure.features(sample.exposure)
    others = np.hstack([exposure, sample.intermediate, sample.mediators])
    problem = Problem(False, layout=screened.layout + (Kind.MINOR,) * others.shape[1])
    keys, outcome = row_keys(sample.covariates), sample.outcome / sample.schema.outcome.spread
    prognosis = fit_prognosis(sample.covariates, keys, others, outcome, sample.weights, problem)
    if prognosis is None:
        return screened
    return replace(screened, layout=(*screened.layout, Kind.MAJOR), prognosis=prognosis)


def _regressions(sample: Sample) -> list[tuple[Array, Array, Array]]:
    """The regressions that screen the covariates, each as (target, other predictors, weights)."""
    schema, weights, later = sample.schema, sample.weights, sample.later_features
    sample = sample.with_placeholders()
    exposure = standardised(schema.exposure.features(sample.exposure).T, weights)
    ones = np.ones((1, len(sample)))
    earlier = np.vstack([ones, exposure])
    between = [standardised(block.T, weights) for block in (sample.intermediate, later)]
    outcome, seen = np.nan_to_num(sample.outcome), weights * sample.seen
    spread = np.linspace(0, len(exposure) - 1, min(len(exposure), _MOST_TARGETS)).astype(int)
    return [
        (outcome, earlier, seen),
        *((exposure[j], ones, weights) for j in np.roll(spread, len(spread) // 2 + 1)),
        (outcome, np.vstack([earlier, *between]), seen),
        *((column, earlier, weights) for block in between for column in block[:_MOST_TARGETS]),
        *([] if sample.seen.all() else [(1.0 * sample.seen, earlier, weights)]),
    ]
