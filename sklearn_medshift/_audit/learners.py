"""Checks for learners that fell short, and for estimates that the fit as a whole puts in doubt."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import rankdata
from sklearn.exceptions import ConvergenceWarning

from .._checks import listing
from .._crossfit.means import EFFICIENT_METHODS
from .._crossfit.preparation import keeps_of_mediators, mean_imputation
from .._crossfit.record import CovariateFit
from .._data.gaps import always_seen
from .._data.sample import Sample
from .._questions.analysis import Analysis, Estimates
from .._questions.diagnostics import bias_table
from .._questions.evidence import Fit
from .._results.answer import OVERALL
from .._results.finding import Finding
from .._results.intervals import JointEstimate, Sampling, standard_errors
from .._typing import Array
from .._warnings import PositivityWarning
from ..learners._features import Kind, Problem
from ..learners._preset import QUICK, resolve
from .effects import FEWEST_OUTCOMES, FLEXIBLE_CURE, scaled_errors

# For `check_learning`: the nats, or outcome variances, by which a learner trails a constant.
_WORSE, _FAR_WORSE = 0.05, 0.25

# For `check_bias`.
_NOTED_BIAS = 1.0  # standard errors, before the correction
_LEAST_BIAS = 0.25  # of the whole effect's, since an absent path has almost no error of its own

# For `check_signs`.
_SIGN_EVIDENCE = 2.5  # standard errors; two effects near zero differ in sign by chance

# For `check_balance`. An imbalance counts beyond so many of its own standard errors, and so many of
# an effect's. The second look asks more, since with many rows the smallest flaw passes the first.
_FIRST_LOOK, _SECOND_LOOK = (2.5, 0.5), (3.0, 1.0)
_FIRST_ROWS, _SECOND_CELLS = 8000, 2_500_000  # the size of each look

# For `check_roughness`.
_FEWEST_FOR_ROUGHNESS, _MOST_FOR_ROUGHNESS = 5000, 40_000  # rows; with fewer, noise hides it
_SMOOTHING_ROWS = 2000  # of each fold, on which the smooth part is fitted
_ROUGH_EVIDENCE, _ROUGH_HARM = 4.0, 1.5  # standard errors: the imbalance's own, and an effect's

# For `check_complete_rows`.
_MOST_UNMATCHED = 0.05  # share of the sample that is hardly ever complete
_STRAY_ROWS, _EXPECTED_ROWS = 2, 20  # complete rows in that share: as found, and as expected
_GAP_EVIDENCE, _LEAST_CORRELATION = 4.0, 0.05  # standard errors; a partial correlation
_MOST_FOR_GAPS = 20_000  # rows

# For `_predictable`, which several checks use. With more major columns, all count as minor.
_MANY_COLUMNS = 20


def check_learning(analysis: Analysis) -> Iterator[Finding]:
    """Find a learner that does worse than none."""
    for name, excess in poor_learners(analysis).items():
        text = f"The {name} nuisance predicts worse than a constant. Regularise its learner."
        yield Finding("poor_learner", (), text, excess > _FAR_WORSE, is_caveat=True)


def poor_learners(fit: Fit) -> dict[str, float]:
    """The nuisances that clearly trail a constant, and by how much."""
    losses = fit.losses()
    n_intermediate, poor = len(fit.schema.intermediate) or 1, {}
    for name in (name for name, loss in losses[0].items() if loss.is_telling):
        excess = np.mean([repeat[name].held_out - repeat[name].constant for repeat in losses])
        excess /= n_intermediate if name.startswith("intermediate") else 1
        if excess > _WORSE:
            poor[name] = float(excess)
    return poor


def check_bias(analysis: Analysis) -> Iterator[Finding]:
    """Note a large correction for the learners' bias. The intervals allow for it."""
    if (table := bias_table(analysis.estimates)) is None:
        return
    is_sizeable = table["correction"].abs() > _LEAST_BIAS * table["uncorrected_std_error"].iloc[-1]
    if (sizes := is_sizeable * table["in_std_errors"].abs()).max() > _NOTED_BIAS:
        yield Finding(
            "still_learning",
            (),
            f"The learners are still learning: the {sizes.idxmax()} effect was corrected for their "
            f"bias by {sizes.max():.1f} standard errors, and its interval is wider for it. More "
            "rows would narrow it, and so would covariates that are transformed or combined so "
            "that they act more simply.",
            serious=False,
        )


def check_many_mediators(analysis: Analysis) -> Iterator[Finding]:
    """Note that the presets used only some of very many mediators."""
    sample = analysis.record.complete.sample
    if analysis.specification.learners.presets and keeps_of_mediators(sample):
        yield Finding(
            "many_mediators",
            (),
            f"With {len(sample.schema.mediators):,} mediators in {len(sample):,} rows, the presets "
            "use only those that go most with the exposure or the outcome. What runs thinly "
            "through the others counts as direct in effects_. screen_mediators tests them all.",
            serious=False,
            is_caveat=True,
        )


def check_targeting(analysis: Analysis) -> Iterator[Finding]:
    """Find a TMLE that did not solve its equations."""
    for name, mean in analysis.estimates.means.items():
        if not mean.converged:
            yield Finding(
                "unsolved",
                (),
                f"Targeting did not solve its equations for the mean {name!r}, so its interval is "
                'not valid. Look at the weights in diagnostics(), or use method="onestep".',
                category=ConvergenceWarning,
            )


def check_signs(analysis: Analysis) -> Iterator[Finding]:
    """Find a total effect that points away from what would really be seen."""
    estimates = analysis.estimates
    if estimates.estimand.draws_mediators_apart(analysis.schema):
        yield from judge_signs(estimates.with_overall.effects(), estimates.estimand.whole)


def judge_signs(effects: JointEstimate, whole: str) -> Iterator[Finding]:
    """Find that the total effect, which is named `whole`, and the overall effect differ in sign."""
    pair = effects.only([whole, OVERALL])
    if np.prod(pair.values) < 0:
        error = np.linalg.norm(np.subtract(*pair.terms))
        clear = abs(np.subtract(*pair.values)) > _SIGN_EVIDENCE * error
        yield Finding(
            "opposite_signs",
            (),
            f"The {whole} effect ({pair.values[0]:.3g}) and the overall effect "
            f"({pair.values[1]:.3g}) differ in sign{'' if clear else ', though that may be chance'}"
            ". The first draws the mediators apart from the intermediate confounders, so only the "
            "overall effect says what would really happen. Decide by overall_effect(), and read "
            "the other effects as a description of the mechanism.",
            serious=bool(clear),
        )


def check_balance(analysis: Analysis, errors: Array | None = None) -> Iterator[Finding]:
    """Find confounding that the learners left, because they could not follow the data.

    Its harm is judged by the fit's own `scaled_errors`, or by the `errors` of many more rows.
    """
    if analysis.estimates.method not in EFFICIENT_METHODS:
        return
    fits = [
        (fit, np.random.default_rng(0).permutation(known))
        for fit in analysis.record.covariate_fits()
        if len(known := np.flatnonzero(~np.isnan(fit.residuals))) >= FEWEST_OUTCOMES
    ]
    if not fits:
        return
    first, findings = [(fit, order[:_FIRST_ROWS]) for fit, order in fits], []
    is_own = errors is None
    if errors is None:
        errors = scaled_errors(analysis.estimates)
        findings = list(_unbalanced(analysis.estimates, errors, first, _FIRST_LOOK))
    # Any chance pattern in a few rows is large beside the standard error of all: look again.
    if not is_own or (findings and len(fits[0][1]) > _FIRST_ROWS):
        width = sum(fit.sample.covariates.shape[1] + 20 for fit, _ in fits)
        again = [(fit, order[-max(_FIRST_ROWS, _SECOND_CELLS // width) :]) for fit, order in fits]
        findings = list(_unbalanced(analysis.estimates, errors, again, _SECOND_LOOK))
    yield from findings


def _unbalanced(
    estimates: Estimates,
    errors: Array,
    fits: list[tuple[CovariateFit, Array]],
    look: tuple[float, float],
) -> Iterator[Finding]:
    """Find a pattern that the outcome model misses and the weights do not balance.

    `fits` has each exposure with the rows to look at, and `look` is `_FIRST_LOOK` or
    `_SECOND_LOOK`. The biases of the exposures add up.
    """
    evidence, harmful = look
    parts, tilts = [], []
    for fit, rows in fits:
        if (clusters := fit.sample.clusters) is not None:  # The halves must share no cluster.
            shuffled = np.random.default_rng(0).permutation(clusters.max() + 1)
            rows = rows[np.argsort(shuffled[clusters[rows]], kind="stable")]
        sample = fit.preparations[0].apply(fit.sample, rows)
        missed = _predictable(sample, fit.residuals[rows], slice(None))
        weights = np.mean([_by_effect(estimates, added, rows) for added in fit.added_weights], 0)
        parts.append(fit.share * np.array(_mean_and_error(weights * missed, sample)))
        tilts += [] if fit.tilt_ratio is None else [(fit.names, sample, fit.tilt_ratio[rows] - 1)]
    bias, noise = _added_up(parts)
    if (sizes := np.abs(bias) / errors * (np.abs(bias) > evidence * noise)).max() > harmful:
        yield Finding(
            "unbalanced",
            (),
            "The outcome model misses a pattern in the covariates, and the weights leave that "
            f"pattern unbalanced. This biases the {estimates.names[sizes.argmax()]} effect by "
            f"about {sizes.max():.1f} standard errors. {FLEXIBLE_CURE}",
        )
    elif tilts:
        total = estimates.matrix[-1] @ [mean.estimate for mean in estimates.means.values()]
        yield from _unbalanced_tilt(tilts, estimates.names[-1], abs(total) / errors[-1], look)


def _unbalanced_tilt(
    tilts: list[tuple[tuple[Any, ...], Sample, Array]],
    effect: str,
    effect_size: float,
    look: tuple[float, float],
) -> Iterator[Finding]:
    """Find a pattern in the covariates that the model of the exposure (g) misses, under a tilt.

    Each tilt has its columns, its rows, and their density ratio (R) less 1. `effect_size` is that
    of the whole `effect`, in standard errors. The relative bias is about the share of R's variance
    that the covariates explain.
    """
    evidence, harmful = look
    parts, variance = [], 0.0
    for _, sample, excess in tilts:
        half, excess = len(excess) // 2, np.clip(excess, -1, 10)
        products = _predictable(sample, excess, slice(half)) * excess
        parts.append(_mean_and_error(products[None, half:], sample.take(slice(half, None))))
        variance += np.average(excess**2, weights=sample.weights)
    (explained,), (noise,) = _added_up(parts)
    size = effect_size * explained / (variance or 1)
    if explained > evidence * noise and size > harmful:
        yield Finding(
            "unbalanced",
            tuple(name for names, *_ in tilts for name in names),
            "The model of the exposure misses a pattern in the covariates, which its weights "
            f"leave unbalanced. A tilt is defined by that model, so this biases the {effect} "
            f"effect by about {size:.1f} standard errors. {FLEXIBLE_CURE}",
        )


def check_roughness(analysis: Analysis) -> Iterator[Finding]:
    """Find confounding too irregular for the learners to remove as fast as the intervals shrink.

    Take the part of the fitted outcome, as a function of the covariates, that no GLM follows.
    Flexible learners close in on such a part slowly, and what they leave is much like it. Right
    weights would balance both. Where the weights leave the part unbalanced, neither model guards
    against the other's error, and the imbalance gives the order of the bias.

    Where every learner can follow that part, `bias_correction` has measured the bias itself.
    """
    is_measured = analysis.estimates.bias and analysis.specification.learners.are_flexible
    if analysis.estimates.method in EFFICIENT_METHODS and not is_measured:
        yield from judge_imbalance(imbalance_of(analysis), analysis.estimates.effects())


def imbalance_of(analysis: Analysis) -> Array:
    """How far the weights leave the rough part of the fitted outcome unbalanced, for each effect.

    It has shape (effects,), is in the outcome's units, and is 0 where it could be noise.
    """
    estimates, parts = analysis.estimates, []
    if len(analysis.record.complete.sample) < _FEWEST_FOR_ROUGHNESS:
        return np.zeros(len(estimates.names))
    for fit in analysis.record.covariate_fits():
        rows, rough = _rough_part(fit)
        weights = _by_effect(estimates, fit.added_weights[0], rows)
        pair = _mean_and_error(weights * rough, fit.sample.take(rows))
        parts.append(fit.share * np.array(pair))
    imbalance, noise = _added_up(parts)
    return (
        estimates.outcome.span * np.abs(imbalance) * (np.abs(imbalance) > _ROUGH_EVIDENCE * noise)
    )


def _rough_part(fit: CovariateFit) -> tuple[Array, Array]:
    """Some rows, and the part of their fitted outcome that no GLM of the covariates follows."""
    rng, most, rough = np.random.default_rng(0), _MOST_FOR_ROUGHNESS // len(fit.folds), []
    folds = [rng.permutation(rows)[:most] for rows in fit.folds]
    by_fold = np.split(fit.given_covariates(folds), np.cumsum([*map(len, folds)])[:-1])
    # Each fold is smoothed alone, or the differences between their models would count as rough.
    for preparation, fold, fitted in zip(fit.preparations, folds, by_fold, strict=True):
        if len(fold) >= _FEWEST_FOR_ROUGHNESS / 10:
            sample = preparation.apply(fit.sample, fold)
            smooth = _predictable(sample, fitted, slice(_SMOOTHING_ROWS))
            rough.append(fitted - sample.share @ fitted - smooth)
        else:
            rough.append(np.zeros(len(fold)))
    return np.concatenate(folds), np.concatenate(rough)


def judge_imbalance(imbalance: Array, effects: JointEstimate) -> Iterator[Finding]:
    """Find an imbalance that is large beside the errors of the effects, in a fit or in new rows."""
    sizes = imbalance / np.where(effects.errors > 0, effects.errors, np.inf)
    if sizes.max() > _ROUGH_HARM:
        yield Finding(
            "slow_learning",
            (),
            "The outcome depends on the covariates in an irregular way, which the weights leave "
            f"unbalanced by {sizes.max():.1f} standard errors of the "
            f"{effects.names[sizes.argmax()]} effect. The estimate then rests on the outcome "
            "model alone, and with this many rows its interval may not cover that model's error. "
            "Transform or combine the covariates so that they act more simply, or use a more "
            "flexible exposure_learner.",
        )


def check_complete_rows(analysis: Analysis) -> Iterator[Finding]:
    """Find gaps that the complete rows cannot stand for."""
    if analysis.schema.gaps:
        yield from _unmatched_rows(analysis)
        yield from _linked_gaps(analysis)


def _unmatched_rows(analysis: Analysis) -> Iterator[Finding]:
    """Find a part of the sample that is hardly ever complete."""
    sample = analysis.study.sample
    names, complete = tuple(column.name for column in sample.schema.gaps.values()), sample.complete
    chances = analysis.record.complete_chances
    assert chances is not None
    # Take the rows that are least likely to be complete, as long as only a stray one or two are.
    order = np.argsort(chances, kind="stable")
    unlikely = order[np.cumsum(complete[order]) <= _STRAY_ROWS]
    share = sample.share[unlikely].sum()
    if share > _MOST_UNMATCHED and len(unlikely) * complete.mean() > _EXPECTED_ROWS:
        yield Finding(
            "few_complete",
            names,
            f"{complete.sum():,} of {len(sample):,} rows have {listing(names)}, and {share:.0%} of "
            "the sample is of kinds that are hardly ever complete. The effects then lean on "
            "extrapolation. Leave out the columns with the most gaps, or keep to rows that could "
            "have them.",
            category=PositivityWarning,
        )


def _linked_gaps(analysis: Analysis) -> Iterator[Finding]:
    """Find an intermediate confounder that has gaps and also predicts whether a row is complete.

    The rows that have that column and lack another can show this.
    """
    whole = analysis.study.sample
    rows = np.random.default_rng(0).permutation(len(whole))[:_MOST_FOR_GAPS]
    sample = mean_imputation(whole, rows).apply(whole, rows)
    given = always_seen(sample, with_outcome=not sample.schema.drops_out)
    columns, n_mediators = np.hstack([given.covariates, given.mediators]), given.mediators.shape[1]
    given = replace(given, covariates=columns, layout=given.layout + (Kind.MAJOR,) * n_mediators)
    for variable, values in zip(given.schema.intermediate, given.intermediate.T, strict=True):
        has_value = ~np.isnan(values)
        if (has_value & ~sample.complete).sum() < _EXPECTED_ROWS:
            continue
        observed, pair = (
            given.take(has_value),
            (rankdata(values[has_value]), 1.0 * sample.complete[has_value]),
        )
        first, second = (
            x - observed.share @ x - _predictable(observed, x, slice(None)) for x in pair
        )
        (covariance,), (noise,) = _mean_and_error((first * second)[None], observed)
        spread = np.sqrt((observed.share @ first**2) * (observed.share @ second**2))
        if abs(covariance) > max(_GAP_EVIDENCE * noise, _LEAST_CORRELATION * spread):
            yield Finding(
                "linked_gaps",
                (variable.name,),
                f"Whether a row is complete depends on {variable.name!r}, which has gaps of its "
                "own, as when people drop out in three waves or more. The fit takes gaps to "
                "depend only on columns that have none, so it is biased. Impute the gaps several "
                "times, and combine the fits with pool.",
            )


# Helpers that several checks share.


def _by_effect(estimates: Estimates, weights: dict[str, Array], rows: Array) -> Array:
    """The contrasts (effects, rows) of the means' weights in some rows."""
    return estimates.matrix @ [weights[name][rows] for name in estimates.means]


def _added_up(parts: list[Any]) -> tuple[Array, Array]:
    """The sum of uncorrelated estimates and its standard error, from pairs (estimates, errors)."""
    values, errors = np.swapaxes(parts, 0, 1)
    return values.sum(axis=0), np.linalg.norm(errors, axis=0)


def _predictable(sample: Sample, residuals: Array, train: slice) -> Array:
    """The part of some residuals that the covariates predict, centred."""
    layout = sample.layout
    if layout.count(Kind.MAJOR) > _MANY_COLUMNS:
        layout = tuple(Kind.MINOR if kind == Kind.MAJOR else kind for kind in layout)
    model = resolve(QUICK, len(sample), Problem(False, layout=layout))
    model.fit(sample.covariates[train], residuals[train], sample.weights[train])
    predicted = model.predict(sample.covariates)
    return predicted - np.average(predicted, weights=sample.weights)


def _mean_and_error(values: Array, sample: Sample) -> tuple[Array, Array]:
    """The weighted means of values of shape (quantities, rows), and their standard errors."""
    means = values @ sample.share
    terms = Sampling(sample.share, sample.clusters).terms(values - means[:, None])
    return means, standard_errors(terms)
