"""Further outcomes, rates, thresholds, visits and the restricted mean: coverage and cost."""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.base import clone

from sklearn_medshift import (
    IPSI,
    InterventionalMediation,
    LongitudinalMediation,
    StochasticInterventionalMediation,
    StudyWarning,
)

from .harness import against, calibration, options, report, simulate, timed
from .incomplete import between, exposure, score

N, ODDS, HORIZON, CUTS = 2000, 3, 1.0, [0, 1, 2]
ROLES = {"exposure": "A", "intermediate": "L", "mediators": "Z"}
PLAIN = {"sign": "intervened_minus_natural", "baseline": "null"}
RATES = {"click rate": ("clicks", "views"), "death rate": ("deaths", "years")}
N_COVARIATES, N_TRUTH, CONTRASTS = 12, 2_000_000, ("odds", "levels")
QUESTIONS = ["outcomes", "thresholds", "restricted mean", "visits", "restricted mean over visits"]


def outcomes_of(rng, z, confounder, a, w):
    """Revenue is mostly zero and else log-normal. The exposure changes both denominators."""
    s, n = score(z, confounder, a, w), len(a)
    views = rng.poisson(np.exp(1 + 0.4 * a + 0.2 * z + 0.3 * w[:, 4]))
    lives = rng.exponential(size=n) / (0.1 * np.exp(0.6 * s))
    return pd.DataFrame(
        {
            "revenue": (rng.random(n) < expit(s - 1.5)) * rng.lognormal(3 + 0.2 * s, 1),
            "views": views,
            "clicks": rng.binomial(views, expit(0.5 * s - 2)),
            "deaths": 1 * (lives < 4),
            "years": np.minimum(lives, 4),
            # The fit's own outcome does not depend on this covariate, which confounds.
            "wait": 0.3 * z - 0.3 * a + 1.5 * w[:, 2] + np.abs(w[:, 2]) + rng.normal(size=n),
        }
    )


def times_of(rng, *columns):
    first = (rng.exponential(size=len(columns[0])) / (0.4 * np.exp(score(*columns)))) ** (1 / 1.3)
    return first, rng.exponential(4 * np.exp(-0.3 * columns[0]))


def values_of(question, rng, *columns):
    """Each row's outcomes for a question, as if none were censored."""
    if question == "outcomes":
        return outcomes_of(rng, *columns)
    if question == "thresholds":
        y = score(*columns) + rng.normal(size=len(columns[0]))
        return pd.DataFrame({cut: y >= cut for cut in CUTS})
    first, other = times_of(rng, *columns)
    free = np.where(first < other, first, np.inf), np.minimum(first, other)
    return pd.DataFrame(np.minimum(free, HORIZON).T, columns=["event 1", "any event"])


def split(means):
    """Direct, indirect and total effects by outcome, from the four means of each."""
    start, redrawn, exposure_only, end = means
    direct, total = exposure_only - redrawn, end - start
    return np.column_stack([direct, total - direct, total]).ravel()


@cache
def truth(question, contrast):
    """By intervening on the equations, with common random numbers."""
    rng = np.random.default_rng
    w = rng(0).normal(size=(N_TRUTH, 5))
    old, new, other = exposure(rng(1), w), exposure(rng(1), w, ODDS), exposure(rng(2), w)
    if contrast == "levels":
        old, new, other = 0 * old, 1 + 0 * old, 0 * old

    def mean(a, drives):
        columns = between(rng(3), drives, w)[1], between(rng(4), a, w)[0], a, w
        means = values_of(question, rng(5), *columns).mean()
        for name, (top, bottom) in RATES.items() if question == "outcomes" else ():
            means[name] = means[top] / means[bottom]
        return means

    return split([mean(old, old), mean(old, other), mean(new, other), mean(new, new)])


def study_of(contrast, seed, n=N, **settings):
    """A model, X, the columns of the equations, and the generator that goes on to draw y."""
    rng = np.random.default_rng([seed, 1])
    w = rng.normal(size=(n, N_COVARIATES))
    confounder, z = between(rng, a := exposure(rng, w), w)
    X = pd.DataFrame(w).add_prefix("W").assign(A=a, L=confounder, Z=z)
    settings |= ROLES | {"random_state": seed}
    model = InterventionalMediation(**settings)
    if contrast == "odds":
        model = StochasticInterventionalMediation(IPSI(ODDS), **settings, **PLAIN)
    return model, X, (z, confounder, a, w), rng


def censored(rng, columns):
    first, other = times_of(rng, *columns)
    leaves = rng.exponential(np.exp(0.7 - 0.5 * columns[0] - 0.3 * columns[2]))
    times = np.array([leaves, first, other])
    return pd.DataFrame({"time": times.min(axis=0), "event": times.argmin(axis=0)})


def course(rng, n, odds=(1, 1), same_path=True):
    """Three visits. The mediators answer to a second path of exposures, under the second odds."""
    X = pd.DataFrame({"C1": rng.normal(size=n)})
    paths, times = np.zeros((2, n)), np.full(n, 3.0)
    for k in 1, 2, 3:
        c, draws = X[f"C{k}"].to_numpy(), rng.random((2, n))
        chances = expit(0.5 * c + 0.5 * paths - 0.3 + np.log(odds)[:, None])
        paths = 1.0 * ((draws[[0, 0]] if same_path else draws) < chances)
        X[f"A{k}"], X[f"Z{k}"] = paths[0], 0.6 * paths[1] + 0.3 * c + rng.normal(size=n)
        drive = 0.5 * c + 0.3 * paths[0] + 0.4 * X[f"Z{k}"].to_numpy()
        X[f"C{k + 1}"], wait = drive + rng.normal(size=n), rng.exponential(6 * np.exp(-drive))
        times = np.where((times == 3) & (wait < 1), k - 1 + wait, times)
    return X, times


@cache
def truth_over_time():
    """The effects on the outcome after each visit, and then on the time free of the event."""

    def mean(*arguments):
        X, times = course(np.random.default_rng(0), N_TRUTH, *arguments)
        return np.r_[X[["C2", "C3", "C4"]].mean(), times.mean()]

    return split([mean(), mean((1, 1), False), mean((ODDS, 1), False), mean((ODDS, ODDS))])


def model_over_time(seed, **settings):
    roles = {"exposure": "A", "mediators": "Z", "confounders": "C"}
    roles = {role: [f"{letter}{k}" for k in (1, 2, 3)] for role, letter in roles.items()}
    return LongitudinalMediation(IPSI(ODDS), **roles, covariates=[], random_state=seed, **settings)


def asking(question, seed, n=N):
    """A model, its X, its y, a function that asks the question, and one for the true effects.

    Studies of one time take turns, by seed, at tripled odds and at two levels.
    """
    if question.endswith("visits"):
        X, times = course(rng := np.random.default_rng([seed, 2]), n)
        if question == "visits":
            model = model_over_time(seed)
            ask = partial(model.effects_by_visit, X[["C2", "C3", "C4"]])
            return model, X, X["C4"], ask, lambda: truth_over_time()[:9]
        leaves = rng.exponential(8, n)
        y = pd.DataFrame({"time": np.minimum(times, leaves), "event": times < leaves.clip(0, 3)})
        X = X.where(np.array([int(name[1]) - 1 for name in X]) < y[["time"]].to_numpy())
        model = model_over_time(seed, times=[0, 1, 2], horizon=3)
        return model, X, y, model.restricted_mean, lambda: truth_over_time()[9:]
    model, X, columns, rng = study_of(contrast := CONTRASTS[seed % 2], seed, n)
    y = score(*columns) + rng.normal(size=n)
    ask = partial(model.effects_by_threshold, CUTS)
    if question == "outcomes":
        ask = partial(model.effects_on, outcomes_of(rng, *columns), RATES)
    elif question == "restricted mean":
        y, ask = censored(rng, columns), model.set_params(horizon=HORIZON).restricted_mean
    return model, X, y, ask, partial(truth, question, contrast)


def coverage_of(question, seed):
    model, X, y, ask, true = asking(question, seed)
    model.fit(X, y)
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", StudyWarning)
        table = ask()
    if question.startswith("restricted"):
        tables = {question: table, "the same, for any event": table.details.get("any_event")}
        table = pd.concat({name: x for name, x in tables.items() if x is not None})
    names, bands = table.index.get_level_values(0), [None] * len(table)
    if "band_lower" in table:
        inside = (table["band_lower"] <= true()) & (true() <= table["band_upper"])
        names, bands = [question] * len(table), inside.groupby("effect").transform("all").tolist()
    kinds = [warning.message.kind for warning in raised]
    rows = against(table.droplevel(0), true(), question=question, warned=kinds)
    return [x | {"outcome": a, "band": b} for x, a, b in zip(rows, names, bands, strict=True)]


def false_finding(seed):
    """Ten correlated outcomes of several shapes, which only the covariates affect."""
    model, X, (*_, w), rng = study_of(CONTRASTS[seed % 2], seed, 1000, n_repeats=1)
    latent = 0.5 * w[:, :10] + 0.5 * w[:, [0]] + rng.normal(size=(1000, 1))
    latent += rng.normal(size=latent.shape)
    outcomes = pd.DataFrame(np.c_[latent[:, :4], latent[:, 4:7] > 1, np.exp(latent[:, 7:] / 2)])
    table = model.fit(X, outcomes[0]).effects_on(outcomes)
    return [{name: bool((table[name] < 0.05).any()) for name in ("p_value", "p_adjusted")}]


def cost_of(question, n):
    """The CPU time of a question, over that of a fit to each of its outcomes."""
    model, X, y, ask, _ = asking(question, 0, n)
    fits = timed(model.fit, X, y)[1] * (2 if question == "visits" else 1)
    if question in {"outcomes", "thresholds"}:
        own = ask.args[0] if question == "outcomes" else pd.DataFrame({x: y >= x for x in CUTS})
        fits = sum(timed(clone(model).fit, X, own[name])[1] for name in own)
    return f"{timed(ask)[1] / fits:.2f}"


if __name__ == "__main__":
    settings = options(__doc__, samples=120, parts=["coverage", "cost"])
    if "coverage" in settings.only:
        rows = simulate("outcomes", coverage_of, [(x,) for x in QUESTIONS], settings)
        settings.samples *= 2
        null = simulate("no_effects", false_finding, [()], settings)
        # The two contrasts have effects of other sizes, so each is put on the scale of its errors.
        by_contrast = rows.groupby(["outcome", "effect", rows["seed"] % 2])["std_error"]
        rows[["error", "std_error"]] /= by_contrast.transform("mean").to_numpy()[:, None]
        studies = rows.drop_duplicates(["question", "seed"])
        note = (
            f"Of all these rows {rows['covered'].mean():.1%} cover, and so do "
            f"{rows['band'].dropna().astype(bool).mean():.1%} of the bands. Of the questions, "
            f"{studies['warned'].map(bool).mean():.1%} warn. With ten outcomes, no effect, 1,000 "
            f"rows and one repeat, {null['p_adjusted'].mean():.1%} of {len(null)} studies have "
            f"an adjusted p-value under 0.05, and {null['p_value'].mean():.0%} a plain one."
        )
        report("outcomes", calibration(rows, ["outcome"]), settings, note)
    if "cost" in settings.only:
        warnings.simplefilter("ignore")
        cost_of("thresholds", 300)  # The first fit pays for the imports.
        costs = {f"{n:,} rows": [cost_of(x, n) for x in QUESTIONS] for n in (2000, 20_000)}
        report("outcome-cost", pd.DataFrame({"question": QUESTIONS, **costs}), settings)
