"""The effects in another population, of which only the covariates are known.

A mean there is the target's average of tau, its regression on the covariates, plus the study's
average of omega (phi - tau). Here phi is a row's uncentred influence value, and omega is how much
commoner its covariates are in the target than in the study. Either tau or omega may be wrong.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pandas.util import hash_pandas_object

from .._checks import by_user_name, listing
from .._crossfit.choice import decoder_for
from .._crossfit.nuisances import Predictors, fit_levels, resolve_learner
from .._crossfit.preparation import mean_imputation
from .._data.frames import column_names
from .._data.new_rows import DistributionShift, read_covariates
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

_MOST_TARGET_ROWS = 200_000  # on which the classifier is trained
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
    weights: Array  # (rows of the fit,) omega, with a mean of one
    learned_mean: float  # of omega before that, which is low if the target goes where no rows are
    effective_rows: float  # of the fit, under those weights

    @property
    def digest(self) -> str:
        """A hash of the target's rows, which does not depend on their order."""
        rows = self.study.history.astype(str).assign(_weight=self.study.sample.weights.round(5))
        return f"{hash_pandas_object(rows, index=False).to_numpy().sum():016x}"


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
    odds, share = _odds_of_target(analysis, study), analysis.study.sample.share
    mean = float(share @ odds)
    weights = odds / mean if mean else np.ones(len(odds))
    return Target(study, shift, weights, mean, 1 / float(np.square(share * weights).sum()))


def _odds_of_target(analysis: Analysis, target: Study) -> Array:
    """The density of each row's covariates in the target over that in the study, out of fold."""
    fit, sample = analysis.specification, analysis.study.sample
    if (target.sample.weights != 1).any() and not isinstance(fit.learners.classifier, str):
        check_takes_weights(fit.learners.classifier, "classifier")
    chosen = np.random.default_rng(fit.seed).permutation(len(target.sample))[:_MOST_TARGET_ROWS]
    fills = mean_imputation(sample, everyone := np.arange(len(sample)))
    parts = fills.apply(sample, everyone), fills.apply(target.sample, np.sort(chosen))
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
