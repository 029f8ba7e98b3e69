"""The effects in another population, of which only the covariates are known.

A mean there is the target's average of tau, its regression on the covariates, plus the study's
average of omega (phi - tau). Here phi is a row's uncentred influence value, and omega is how much
commoner its covariates are in the target than in the study. Either tau or omega may be wrong.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks import by_user_name, listing
from .._crossfit.choice import decoder_for
from .._crossfit.nuisances import Predictors, fit_levels, resolve_learner
from .._crossfit.preparation import mean_imputation
from .._data.frames import column_names
from .._data.new_rows import DistributionShift, read_covariates
from .._data.sample import Sample
from .._data.study import Study
from .._results.answer import Answer
from .._results.intervals import JointEstimate
from .._typing import Array
from ..learners._features import Kind, Problem
from ..learners._fitting import check_takes_weights
from ..learners._screening import screen
from .analysis import Analysis, Estimates, require_everyone
from .answer import answer_of
from .conditional import EffectFeatures

# A classifier is trained on no more of the target, since a rare class would make its odds noisy.
_MOST_TARGET_ROWS, _MOST_PER_STUDY_ROW = 200_000, 2
# A rounded value that few of the study's rows have stands for some on each side. Both are shares.
_FEW_AT_A_VALUE, _REACH = 0.05, 0.1
_MOST_ROUNDING = 0.25  # standard deviations, from the nearest row of the study
_MOST_COMPARED = 200  # columns, in pooling
_METHOD = (
    "Estimator: one-step. Each row's influence values are regressed on the covariates, and a "
    "classifier weighs the study's rows to stand for the target. Both are cross-fitted."
)
_ASSUMPTION = (
    "This assumes that the covariates carry every difference between the target and the study: "
    "given them, the natural exposure and all that follows it have the same law in both. The "
    "target's rows are taken to be independent of the study's, and of each other."
)


@dataclass(frozen=True)
class Target:
    """A target population, and the weights under which the study's rows stand for it."""

    study: Study  # of its covariates alone
    shift: DistributionShift
    unrounded: Array  # its covariates, with numbers recorded as finely as the study's
    weights: Array  # (rows of the fit,) omega, with a mean of one
    learned_mean: float  # of omega before that, which is low if the target goes where no rows are
    effective_rows: float  # of the fit, under those weights

    @property
    def ranges(self) -> dict[str, dict[str, list[float]]]:
        """Where another imputation of the target could put each covariate's mean and spread."""
        sample, ranges = self.study.sample, {}
        names = [name for encoder in sample.schema.covariates for name in encoder.column_names()]
        filled = mean_imputation(sample, rows := np.arange(len(sample))).apply(sample, rows)
        for name, column in list(zip(names, filled.covariates.T, strict=True))[:_MOST_COMPARED]:
            mean = sample.share @ column
            distance = sample.share @ np.abs(column - mean)
            slack = (0.025 + 2 * np.linalg.norm(sample.share)) * column.std() + 1e-9 * abs(mean)
            ranges[str(name)] = {
                statistic: [float(value - slack), float(value + slack)]
                for statistic, value in (("mean", mean), ("distance from the mean", distance))
            }
        return ranges


def read_target(analysis: Analysis, X: Any, sample_weight: Any, width: int) -> Target:
    """Read the target's covariates, and weigh the study's rows. The fit's X had `width` columns."""
    require_everyone(analysis.estimand, "effects_in")
    analysis.estimates.require_influence("effects_in")
    schema, names = analysis.schema, column_names(X)
    needed = list(by_user_name(encoder.name for encoder in schema.covariates))
    if not needed:
        raise ValueError(
            "The fit has no covariates, so nothing tells another population from the study's. Fit "
            "with the columns in which they differ among the `covariates`."
        )
    if names is not None and schema.roles.names is not None:
        if absent := [name for name in needed if names.count(name) != 1]:
            raise ValueError(
                f"X must have each of the fit's covariates once, but not so {listing(absent)}. "
                "Supply it, or fit without it if it is no confounder."
            )
        positions = [*map(names.index, needed)]
    elif np.shape(X)[1:] == (width,):
        positions = schema.roles.covariates
    elif np.shape(X)[1:] == (len(needed),):
        positions = list(range(len(needed)))
    else:
        raise ValueError(f"X must have the fit's {len(needed)} covariates, or its {width} columns.")
    study, shift = read_covariates(X, schema, positions, sample_weight)
    unrounded, share = _unrounded(analysis, study.sample.covariates), analysis.study.sample.share
    odds = _odds_of_target(analysis, replace(study.sample, covariates=unrounded))
    mean = float(share @ odds)
    weights = odds / mean if mean else np.ones(len(odds))
    effective_rows = 1 / float(np.square(share * weights).sum())
    return Target(study, shift, unrounded, weights, mean, effective_rows)


def _unrounded(analysis: Analysis, covariates: Array) -> Array:
    """A target's covariates, with each tied number spread over the study's values that are near it.

    No row of a study is exactly at a rounded age, so a classifier would learn only the rounding.
    """
    sample, rng = analysis.study.sample, np.random.default_rng(analysis.specification.seed)
    encoders, unrounded = sample.schema.covariates, covariates.copy()
    starts = np.cumsum([0, *(encoder.width for encoder in encoders)])
    for encoder, j in zip(encoders, starts, strict=False):
        known = np.sort(sample.covariates[~np.isnan(sample.covariates[:, j]), j])
        if encoder.labels or encoder.holds_objects or not len(known):
            continue
        values, places, counts = np.unique(
            covariates[:, j], return_inverse=True, return_counts=True
        )
        # Each value stands for the study's rows to which it is the nearest, as far as it reaches.
        first, last = (np.searchsorted(known, values, side) for side in ("left", "right"))
        middles = np.searchsorted(known, (values[1:] + values[:-1]) / 2)
        lower = np.maximum(np.r_[0, middles], first - _REACH * len(known))
        upper = np.minimum(np.r_[middles, len(known)], last + _REACH * len(known)) - 1
        is_rounded = (counts > 1) & (last - first < _FEW_AT_A_VALUE * len(known)) & (lower < upper)
        # A value that is far from every row of the study stays where it is, for the audit to find.
        distances = np.abs(known[np.clip([first - 1, first], 0, len(known) - 1)] - values)
        is_rounded &= distances.min(axis=0) < _MOST_ROUNDING * known.std()
        rows = is_rounded[places]
        ranks = rng.uniform(lower[places[rows]], upper[places[rows]])
        unrounded[rows, j] = np.interp(ranks, np.arange(len(known)), known)
    return unrounded


def _odds_of_target(analysis: Analysis, target: Sample) -> Array:
    """The density of each row's covariates in the target over that in the study, out of fold."""
    fit, sample = analysis.specification, analysis.study.sample
    if (target.weights != 1).any() and not isinstance(fit.learners.classifier, str):
        check_takes_weights(fit.learners.classifier, "classifier")
    most = min(_MOST_TARGET_ROWS, max(_MOST_PER_STUDY_ROW * len(sample), 2000))
    chosen = np.random.default_rng(fit.seed).permutation(len(target))[:most]
    fills = mean_imputation(sample, everyone := np.arange(len(sample)))
    parts = fills.apply(sample, everyone), fills.apply(target, np.sort(chosen))
    features, weights = (
        np.vstack([x.covariates for x in parts]),
        np.hstack([x.weights for x in parts]),
    )
    in_target = 1 * (np.arange(len(weights)) >= len(sample))
    clusters = sample.clusters
    if clusters is not None:
        clusters = np.r_[clusters, clusters.max() + 1 + np.arange(len(chosen))]
    regression = 1.0 * in_target, np.ones((1, len(weights))), weights
    kinds = screen(features, sample.layout, weights, lambda: [regression], len(weights))
    decoder, layout = decoder_for("effect", sample.schema), tuple(map(Kind, kinds))
    stacked, odds = Predictors(features, decoder, layout, weights, clusters), np.empty(len(sample))
    for train, test in fit.folds[0]:
        rows = np.r_[train, np.flatnonzero(in_target)]
        given, problem = stacked.take(rows), Problem(True, layout=layout)
        learner = resolve_learner(fit.learners, "population", decoder, given, problem, None)
        model = fit_levels(learner, given.features, in_target[rows], 2, given, fit.seed)
        chances = np.maximum(model.predict_proba(features[test]), 1e-12)
        odds[test] = chances[:, 1] / chances[:, 0] * weights[train].sum() / len(chosen)
    return np.minimum(odds, analysis.engine.estimation.cap(len(sample)))


def _given_covariates(analysis: Analysis, values: Array, target: Study) -> tuple[Array, Array]:
    """The regressions of `values` (means, rows): out of fold in the study, and in the target.

    What is regressed is the first mean and each other's difference from it, so that a learner
    shrinks the effects, and not each of the means apart.
    """
    fit, sample = analysis.specification, analysis.study.sample
    differences, places = np.unique(values - values[0], axis=0, return_inverse=True)
    in_study, in_target = (
        np.zeros((1 + len(differences), len(x))) for x in (sample, target.sample)
    )
    for j, term in enumerate([values[0], *differences]):
        centre, spread = sample.share @ term, term.std()
        in_study[j] = in_target[j] = centre
        if spread <= 1e-9 * values[0].std():
            continue
        scaled = (term - centre) / spread
        features = EffectFeatures.learn(sample, scaled, fit.learners)
        for train, test in fit.folds[0]:
            rows = np.sort(np.random.default_rng(fit.seed).permutation(train)[: fit.most_rows()[0]])
            model = [features.fit(sample.take(rows), scaled[rows], fit.learners, fit.seed)]
            in_study[j, test] += spread * features.predict(model, sample.take(test))[0]
            share = sample.share[test].sum()
            in_target[j] += share * spread * features.predict(model, target.sample)[0]
    return in_study[0] + in_study[1 + places.ravel()], in_target[0] + in_target[1 + places.ravel()]


def _means_in(analysis: Analysis, target: Target) -> JointEstimate:
    """The means in the target, with the errors of both samples."""
    # Weights that were scaled to a mean of one in the whole study would be wrong in a part of it.
    estimates = Analysis.of(
        analysis.estimand, analysis.engine.unstabilised()
    ).estimates.with_overall
    names, share, target_share = (
        list(estimates.means),
        estimates.sampling.share,
        target.study.sample.share,
    )

    def uncentred(estimates: Estimates) -> Array:
        means, influence = estimates.mean_values(names)
        return means[:, None] + influence

    in_study, in_target = _given_covariates(analysis, uncentred(estimates), target.study)
    expected = in_target @ target_share

    def values(estimates: Estimates) -> tuple[Array, Array]:
        residuals = uncentred(estimates) - in_study
        correction = residuals @ (share * target.weights)
        return expected + correction, target.weights * (residuals - correction[:, None])

    means = estimates.joint(values, names)
    of_target = (in_target - expected[:, None]) * target_share
    return replace(means, terms=np.hstack([means.terms, of_target])).compressed()


def answer_in(analysis: Analysis, target: Target) -> Answer:
    """The fit's question, answered for the target."""
    answer, n_rows = answer_of(analysis, analysis.estimates), len(target.study.sample)
    words = answer.words
    action = f"In the target population, {words.action[0].lower()}{words.action[1:]}"
    size = (
        f"The target has {n_rows:,} rows. Weighted to stand for it, the study's "
        f"{len(analysis.study.sample):,} count as {target.effective_rows:,.0f}."
    )
    return replace(
        answer,
        means=_means_in(analysis, target),
        mediated=None if analysis.estimand.has_offset else answer.mediated,
        words=replace(
            words,
            title=f"{words.title}, in another population",
            action=action,
            sign=f"{words.sign}, in the target",
            effects=[*words.effects, size, _ASSUMPTION],
        ),
        method=[_METHOD, analysis.estimand.assumptions],
    )
