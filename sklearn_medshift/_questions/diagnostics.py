"""The tables of `diagnostics()`: bias, weights, learners, balance, overlap and visits."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from .._crossfit.counterfactuals import OverTime
from .._crossfit.record import ExposureLaw, Record
from .._data.encoding import MOST_CATEGORIES, Coding, split_features
from .._data.sample import Sample
from .._results.answer import OVERALL
from .._results.frames import Table
from .._typing import Array
from ..learners._members import member_weights, unwrapped
from .analysis import Analysis, Estimates

_COMMONEST_LEVELS = 50  # whose balance is shown, of a category that has too many for all
_EXPOSURE_BINS, _BINS = 20, 24
_NATURAL = "natural"


def bias_table(estimates: Estimates) -> pd.DataFrame | None:
    """Each effect before and after the learners' bias is taken out; None if it was not measured."""
    if not estimates.bias:
        return None
    plain, corrected = estimates.uncorrected.effects(), estimates.effect_values()[0]
    change = corrected - plain.values
    columns = {
        "uncorrected": plain.values,
        "uncorrected_std_error": plain.errors,
        "correction": change,
        "in_std_errors": change / np.where(plain.errors > 0, plain.errors, np.inf),
    }
    return Table(columns, index=estimates.names)


def weights_table(estimates: Estimates) -> pd.DataFrame:
    """A row for each mean, on the size of its weights and whether its estimate converged."""
    rows = {
        name: {
            "max_weight": mean.report.largest,
            "share_capped": mean.report.share_capped,
            "effective_sample_size": mean.report.effective_size,
            "mean_weight": mean.report.mean,
            "converged": mean.converged,
        }
        for name, mean in estimates.means.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("mean")


def learners_tables(record: Record) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Two tables by nuisance: how well it was learned, and the weights of any stack's members."""
    pairs = zip(record.losses(), record.derived_losses(), strict=True)
    losses = [direct | derived for direct, derived in pairs]
    rows = {
        name: {
            "metric": first.metric,
            "loss": np.mean([repeat[name].held_out for repeat in losses]),
            "constant_loss": np.mean([repeat[name].constant for repeat in losses]),
        }
        for name, first in losses[0].items()
    }
    weights = [_stack_weights(record.nuisances().stacks[name]) for name in rows]
    index = pd.Index(rows, name="nuisance")
    return pd.DataFrame(list(rows.values()), index), pd.DataFrame(weights, index)


def total_loss(record: Record) -> float:
    """The sum of the held-out losses of the nuisances whose targets are observed."""
    totals = [sum(loss.held_out for loss in repeat.values()) for repeat in record.losses()]
    return float(np.mean(totals))


def balance_table(analysis: Analysis, rise: int) -> pd.DataFrame:
    """Standardised differences between the rows that the effect weighs up and those weighed down.

    For two levels these are the two arms. `before` keeps of each weight only what the exposure
    says of it, as an analysis with no covariates would.
    """
    sample, real = analysis.record.complete.sample, analysis.estimates.with_overall
    contrast = real.estimand.contrasts[OVERALL]
    after = rise * sum(sign * real.means[name].outcome_weight for name, sign in contrast.items())
    cells = _exposure_cells(sample)
    before = (np.bincount(cells, sample.share * after) / np.bincount(cells, sample.share))[cells]
    sides = np.array([[weights, -weights] for weights in (before, after)]).clip(0) * sample.share
    rows = {}
    for name, values in _columns(sample):
        seen = ~np.isnan(values)
        values = np.where(seen, values - np.average(values[seen], weights=sample.share[seen]), 0)
        spread = np.sqrt(sample.share @ values**2 / (sample.share @ seen))
        with np.errstate(invalid="ignore"):  # where nothing is changed, no row is weighed up
            means = sides @ values / (sides @ seen)
        if spread:
            rows[name] = (means[:, 0] - means[:, 1]) / spread
    index = pd.Index(rows, name="covariate", tupleize_cols=False)
    return pd.DataFrame(np.reshape([*rows.values()], (-1, 2)), index, ["before", "after"])


def overlap_table(law: ExposureLaw) -> pd.DataFrame:
    """How usual each row's exposure is for its covariates: the share of rows in each bin.

    A discrete exposure is binned by its level's natural chance, and any other by its distance from
    its fitted mean. The name of the index says which.
    """
    variable = law.asked.exposure
    if variable.is_discrete:
        name, chances = f"Natural chance of the row's {variable.name}", law.natural
        laws = {"natural": chances}
        if law.intervened is not None:
            laws["intervened"] = law.intervened
        if levels := law.asked.levels:
            # The usual picture: the chance of the treated level, in each arm.
            treated = variable.codes(np.array(levels))[0]
            name = f"Chance of {variable.name} = {variable.label(levels[0])}"
            chances = chances[treated]
            laws = {f"{variable.name} = {variable.label(x)}": law.observed == x for x in levels}
        weighted = {key: (chances, rows * law.weights) for key, rows in laws.items()}
        edges = np.linspace(0, min(1, 1.1 * chances.max()), _BINS + 1)
        edges[-1] += 1e-9
    else:
        name, mean = f"{variable.name} minus its mean", law.natural
        under = _exposures_under(law)
        weighted = {key: (values - mean, weights) for key, (values, weights) in under.items()}
        edges = np.histogram_bin_edges([values for values, _ in weighted.values()], _BINS)
    shares = {key: np.histogram(x, edges, weights=w)[0] for key, (x, w) in weighted.items()}
    given = "the covariates" if law.asked.visit is None else "its past"
    index = pd.IntervalIndex.from_breaks(edges, name=f"{name}, given {given}")
    table = pd.DataFrame(shares, index)
    return table / table.sum()


def exposure_table(law: ExposureLaw) -> pd.DataFrame:
    """The share of rows at each level or in each bin, as observed and under any intervention."""
    variable, weighted = law.asked.exposure, _exposures_under(law)
    if variable.labels is not None:
        index = pd.Index(variable.labels)
        shares = {
            k: np.bincount(variable.codes(a), w, len(index)) for k, (a, w) in weighted.items()
        }
    else:
        edges = _bin_edges(
            np.concatenate([values for values, _ in weighted.values()]), variable.step
        )
        index = pd.IntervalIndex.from_breaks(edges)
        shares = {k: np.histogram(a, edges, weights=w)[0] for k, (a, w) in weighted.items()}
    table = pd.DataFrame(shares, index=index.rename(variable.name))
    return table / table.sum()


def visits_table(record: Record) -> pd.DataFrame | None:
    """Who is left at each visit, and each mean's effective rows there; None for one visit."""
    if (study := record.study).schema.n_visits == 1:
        return None
    data, moved, rows = study.longitudinal, dict[int | None, float](), {}
    for law in (law for law in record.laws() if law.changes):
        moved[law.asked.visit] = max(moved.get(law.asked.visit, 0), law.changes[0]["share_moved"])
    for start, effective in record.effective_rows.items():
        visit, present = data.blocks[start].visit, data.seen(start)
        blocks = (j for j, block in enumerate(data.blocks) if block.visit == visit and block.gaps)
        lacking = np.any([data.seen(j) & ~data.recorded(j, whole=True) for j in blocks], axis=0)
        rows[visit] = {
            "rows": present.sum(),
            "had_event": (~present & data.ended).sum(),
            "dropped_out": (~present & ~data.ended).sum(),
            "share_moved": moved.get(visit, 0.0),
            **effective,
        }
        if study.schema.goes_on:
            rows[visit]["with_gaps"] = lacking.sum()
        if study.times is not None:
            time = study.schema.visit_times[visit - 1]
            rows[visit]["observed_risk"] = study.times.risk(time, study.sample.weights)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("visit")


def natural_course_table(analysis: Analysis) -> pd.DataFrame | None:
    """The outcome as it was observed, and as the fit expects it with no change; None at one time.

    The observed one allows for nothing but the sampling weights and the times of censoring.
    """
    study, sample, engine = analysis.study, analysis.study.sample, analysis.engine
    if not study.schema.over_time:
        return None
    natural, estimates = OverTime((None,) * study.schema.n_visits), analysis.estimates
    if engine.request.means.get(_NATURAL) != natural:
        means = {**engine.request.means, _NATURAL: natural}
        record = engine.asking(replace(engine.request, means=means)).estimate()
        estimates = Estimates.of(analysis.estimand, record, estimates.method)
    table = estimates.of_means([_NATURAL]).table()[["estimate", "ci_lower", "ci_upper"]]
    if study.times is not None and study.schema.horizon is not None:
        observed = study.times.risk(study.schema.horizon, sample.weights)
    else:
        known = sample.seen
        observed = np.average(sample.outcome_as_given[known], weights=sample.weights[known])
    return pd.concat([pd.DataFrame({"estimate": [observed]}, ["observed"]), table])


def _stack_weights(learners: list[Any]) -> dict[str, float]:
    """The mean weight of each member, over those of the learners that are stacks."""
    stacks = [weights for learner in learners if (weights := member_weights(unwrapped(learner)))]
    return dict(pd.DataFrame(stacks).fillna(0).mean())


def _exposure_cells(sample: Sample) -> Array:
    """A code for each row's level of the exposure, or for its bin if it is continuous."""
    values = sample.with_placeholders().exposure
    if not sample.schema.exposure.is_discrete:
        cuts = np.quantile(values, np.arange(1, _EXPOSURE_BINS) / _EXPOSURE_BINS)
        values = np.searchsorted(cuts, values)
    return np.unique(values, return_inverse=True)[1]


def _columns(sample: Sample) -> Iterator[tuple[Any, Array]]:
    """Yield each covariate column with its name, singly, as there may be thousands of levels."""
    encoders = sample.schema.covariates
    for encoder, block in zip(encoders, split_features(encoders, sample.covariates), strict=True):
        columns: Iterable[Array] = block.T
        if encoder.holds_objects:
            continue
        if encoder.coded:
            codes = np.arange(len(encoder.labels))
            if len(codes) > MOST_CATEGORIES:
                counts = np.bincount(block[:, 0].astype(int) + 1, minlength=len(codes) + 1)[1:]
                codes = np.sort(np.argsort(-counts, kind="stable")[:_COMMONEST_LEVELS])
            columns = chain((1.0 * (block[:, 0] == code) for code in codes), block.T[1:])
            labels = tuple(encoder.labels[code] for code in codes)
            encoder = replace(encoder, labels=labels, coding=Coding.INDICATORS)
        for name, values in zip(encoder.column_names(), columns, strict=True):
            if not np.isnan(values).all():
                yield name, values


def _exposures_under(law: ExposureLaw) -> dict[str, tuple[Array, Array]]:
    """Each row's exposure and weight: as observed, and under any intervention."""
    observed, weights = law.observed, law.weights
    weighted = {"natural": (observed, weights)}
    if law.moved is not None:
        weighted["intervened"] = law.moved, weights
    elif law.ratio is not None:
        weighted["intervened"] = observed, weights * law.ratio
    return weighted


def _bin_edges(values: Array, step: float | None) -> Array:
    """The edges of a histogram. If the values come in steps, each bin spans as many of them."""
    if step is None:
        return np.histogram_bin_edges(values, _BINS)
    width = step * np.ceil(np.ptp(values) / step / _BINS)
    return np.arange(values.min() - step / 2, values.max() + width, width)
