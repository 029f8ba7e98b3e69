"""The covariates' balance, and the exposure's overlap: what reviewers ask to see."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from ..._estimation.influence import integrate
from ..._results.answer import OVERALL
from ..._study.encoding import Coding, blocks_of
from ..._study.sample import Sample
from ..._typing import Array
from ..analysis import Analysis
from ..effects import Estimates
from ..evidence import Exposed
from .exposure import exposures_under

_EXPOSURE_BINS, _BINS = 20, 24


def balance_table(analysis: Analysis, estimates: Estimates, rise: int) -> pd.DataFrame:
    """Standardised differences between the rows that the effect weighs up and those weighed down.

    For two levels these are the two arms. `before` keeps of each weight only what the exposure
    says of it, as an analysis with no covariates would.
    """
    sample, real = analysis.complete.sample, estimates.with_overall
    contrast = real.estimand.contrasts[OVERALL]
    after = rise * sum(sign * real.means[name].outcome_weight for name, sign in contrast.items())
    cells = _exposure_cells(sample)
    before = (np.bincount(cells, sample.share * after) / np.bincount(cells, sample.share))[cells]
    sides = np.array([[each, -each] for each in (before, after)]).clip(0) * sample.share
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


def _exposure_cells(sample: Sample) -> Array:
    values = sample.exposure
    if not sample.schema.exposure.is_discrete:
        cuts = np.quantile(values, np.arange(1, _EXPOSURE_BINS) / _EXPOSURE_BINS)
        values = np.searchsorted(cuts, values)
    return np.unique(values, return_inverse=True)[1]


def _columns(sample: Sample) -> Iterator[tuple[Any, Array]]:
    """One at a time, since a category may have thousands of levels."""
    encoders = sample.schema.covariates
    for encoder, block in zip(encoders, blocks_of(encoders, sample.covariates), strict=True):
        columns: Iterable[Array] = block.T
        if encoder.coded:
            levels = (1.0 * (block[:, 0] == code) for code in range(len(encoder.labels)))
            columns, encoder = (
                chain(levels, block.T[1:]),
                replace(encoder, coding=Coding.INDICATORS),
            )
        for name, values in zip(encoder.column_names(), columns, strict=True):
            if not np.isnan(values).all():
                yield name, values


def overlap_table(exposed: Exposed) -> pd.DataFrame:
    """How usual each row's exposure is for its covariates: the share of rows in each bin.

    Of a discrete exposure that is the level's natural chance; of another, its distance from the
    mean. The index is named for which it is.
    """
    sample, variable = exposed.study.sample, exposed.asked.exposure
    if variable.is_discrete:
        name, chances = f"Natural chance of the row's {variable.name}", exposed.natural
        laws = {"natural": chances}
        if exposed.intervened is not None:
            laws["intervened"] = exposed.intervened
        if levels := exposed.asked.levels:
            # The usual picture: the chance of the treated level, in each arm.
            treated = variable.codes(np.array(levels))[0]
            name = f"Chance of {variable.name} = {variable.label(levels[0])}"
            chances = chances[treated]
            laws = {f"{variable.name} = {variable.label(x)}": sample.exposure == x for x in levels}
        weighted = {law: (chances, each * sample.weights) for law, each in laws.items()}
        edges = np.linspace(0, min(1, 1.1 * chances.max()), _BINS + 1)
        edges[-1] += 1e-9
    else:
        name, mean = (
            f"{variable.name} minus its mean",
            integrate(exposed.values, exposed.natural),
        )
        under = exposures_under(exposed)
        weighted = {law: (values - mean, weights) for law, (values, weights) in under.items()}
        edges = np.histogram_bin_edges([values for values, _ in weighted.values()], _BINS)
    shares = {law: np.histogram(x, edges, weights=w)[0] for law, (x, w) in weighted.items()}
    given = "the covariates" if exposed.asked.visit is None else "its past"
    index = pd.IntervalIndex.from_breaks(edges, name=f"{name}, given {given}")
    table = pd.DataFrame(shares, index)
    return table / table.sum()
