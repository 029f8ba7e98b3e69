"""Exact answers on discrete data for the questions beyond cell_frequencies.py.

As there, each answer is a smooth function of the cell frequencies, differentiated numerically, so
no influence-function formula enters. Saturated learners with cv=False must reproduce them.

    ask = cf.stochastic(cf.tilt(0.5))                 # or cf.static(1, 0)
    by_mediator(*two_mediators(20_000, seed=0), ask)
"""

import numpy as np
import pandas as pd

from . import cell_frequencies as cf

EFFECTS = ["direct", "indirect", "total"]
BINARY = np.array([0.0, 1.0])


def table(codes, functional, index, sample_weight=None, groups=None, strata=None):
    """Estimate and standard error of functional(p), where p is the joint table of `codes`."""
    cell = tuple(np.asarray(code, int) for code in codes)
    weight = np.ones(len(cell[0])) if sample_weight is None else np.asarray(sample_weight, float)
    weight = weight / weight.sum()
    p = np.zeros([code.max() + 1 for code in cell])
    np.add.at(p, cell, weight)
    influence = np.zeros((*p.shape, len(index)))
    for position in zip(*np.nonzero(p), strict=True):
        direction = -p.astype(complex)
        direction[position] += 1
        influence[position] = functional(p + 1e-20j * direction).imag / 1e-20
    terms = pd.DataFrame(weight[:, None] * influence[cell])
    if strata is not None:  # cluster labels may start afresh in each stratum
        units = np.arange(len(terms)) if groups is None else np.asarray(groups)
        within = terms.groupby([np.asarray(strata), units]).sum().groupby(level=0)
        terms = within.transform(lambda t: (t - t.mean()) * np.sqrt(len(t) / (len(t) - 1)))
    elif groups is not None:
        terms = terms.groupby(np.asarray(groups)).sum()
    return pd.DataFrame(
        {"estimate": functional(p), "std_error": np.linalg.norm(terms, axis=0)}, index
    )


def columns(X, y):
    return [*(X[name] for name in "WALZ"), y]


def effects(X, y, ask, **design):
    return table(columns(X, y), lambda p: ask(*cf.factors(p, BINARY)), EFFECTS, **design)


def log_ratios(X, y, ask, scale, **design):
    """Log risk ratios or log odds ratios, for the default baseline or for cf.static(1, 0)."""
    link = {"ratio": np.log, "odds_ratio": lambda mean: np.log(mean / (1 - mean))}[scale]

    def functional(p):
        p_w, g, crossed = cf.factors(p, BINARY)
        direct, indirect, _ = ask(p_w, g, crossed)
        if "static" in ask.__qualname__:  # treated 1 against control 0: each step goes up
            first = p_w @ crossed[:, 0, 0]
            return np.diff(link(first + np.cumsum([0, direct, indirect]))) @ [[1, 0, 1], [0, 1, 1]]
        first = p_w @ (np.einsum("waa->wa", crossed) * g).sum(axis=1)
        return -np.diff(link(first - np.cumsum([0, direct, indirect]))) @ [[1, 0, 1], [0, 1, 1]]

    return table(columns(X, y), functional, EFFECTS, **design)


def overall(X, y, ask, **design):
    """The ordinary total effect, in which L and Z stay linked, and its gap from `total`."""

    def functional(p):
        p_w, g, crossed = cf.factors(p, BINARY)
        mean = p.sum(axis=(2, 3)) @ BINARY / p.sum(axis=(2, 3, 4))
        plain = ask(p_w, g, np.repeat(mean[..., None], mean.shape[1], axis=2))[2]
        return np.array([plain, plain - ask(p_w, g, crossed)[2]])

    return table(columns(X, y), functional, ["overall", "gap"], **design)


def by_mediator(X, y, ask, **design):
    """The indirect effect through Z1 and through Z2, each with the other among the confounders."""

    def indirect(p, n_confounders):
        shape = (*p.shape[:2], np.prod(p.shape[2 : 2 + n_confounders]), -1, 2)
        return ask(*cf.factors(p.reshape(shape), BINARY))[1]

    def functional(p):
        first, second, joint = indirect(p.swapaxes(3, 4), 2), indirect(p, 2), indirect(p, 1)
        return np.array([first, second, joint - first - second, joint])

    codes = [*(X[name] for name in ("W", "A", "L", "Z1", "Z2")), y]
    return table(codes, functional, ["Z1", "Z2", "remainder", "indirect"], **design)


def missing_mediator(X, y, ask, **design):
    """Z is NaN at random given W, A, L and Y."""

    def functional(p):
        seen = p[:, :, :, :-1]
        full = seen * p.sum(axis=3, keepdims=True) / seen.sum(axis=3, keepdims=True)
        return ask(*cf.factors(full, BINARY))

    return table(columns(X.fillna({"Z": X.Z.max() + 1}), y), functional, EFFECTS, **design)


def censored(X, time, event, horizon, ask, **design):
    """Effects on the risk of event 1 by `horizon`. Times are 1, 2, ...; event 0 is censoring, at
    random given W, A, L and Z, and any other code competes. At a tie, events come first."""

    def functional(p):
        at_risk = p.sum(axis=5)[..., ::-1].cumsum(axis=4)[..., ::-1][..., :horizon]
        hazards = p[..., :horizon, 1:] / at_risk[..., None]
        free = np.cumprod(1 - hazards.sum(axis=5), axis=4)
        before = np.concatenate([np.ones_like(free[..., :1]), free[..., :-1]], axis=4)
        risk = (before * hazards[..., 0]).sum(axis=4)
        full = p.sum(axis=(4, 5))[..., None] * np.stack([1 - risk, risk], axis=4)
        return ask(*cf.factors(full, BINARY))

    return table([*columns(X, time - 1), event], functional, EFFECTS, **design)


def hidden_confounder(ask, seed):
    """A whole population with a confounder U of Z and Y, independent of A and L given W.

    Returns X, y and the weight of each cell with U hidden, and for each effect: its value with U
    hidden and with U known, and the strengths at which the sensitivity bound is exactly the gap.
    """
    rng = np.random.default_rng(seed)

    def law(*shape):
        chances = rng.uniform(1, 4, shape)
        return chances / chances.sum(axis=-1, keepdims=True)

    parts = rng.dirichlet([5, 5]), law(2, 2), law(2, 2), law(2, 2, 2), law(*[2] * 5), law(*[2] * 6)
    long = np.einsum("w,wu,wa,wal,wualz,wualzy->wualzy", *parts)

    def describe(p):
        """Effects, residual variance, and the variance of each effect's weight given W, A and L."""
        mass, mean = p.sum(axis=4), p[..., 1] / p.sum(axis=4)
        influence = cf.influence(p, BINARY, ask)
        weight = influence[..., 1, :] - influence[..., 0, :]
        weight -= (np.einsum("walz,walze->wale", mass, weight) / mass.sum(axis=3)[..., None])[
            :, :, :, None
        ]
        variance = (mass * mean * (1 - mean)).sum()
        return ask(*cf.factors(p, BINARY)), variance, np.einsum("walz,walze->e", mass, weight**2)

    short = long.sum(axis=1)
    (hidden, variance, squares), known = describe(short), describe(long.reshape(4, 2, 2, 2, 2))
    answer = {
        "hidden": hidden,
        "known": known[0],
        "cf_y": 1 - known[1] / variance,
        "cf_d": 1 - squares / known[2],
        "rho": (hidden - known[0]) / np.sqrt((variance - known[1]) * (known[2] - squares)),
    }
    cells = pd.DataFrame(list(np.ndindex(short.shape)), columns=list("WALZY"))
    return cells[list("WALZ")], cells.Y, short.ravel(), pd.DataFrame(answer, EFFECTS)


def draw(n, seed, **levels):
    """Rows from a random law over the named columns, in which everything depends on everything."""
    rng = np.random.default_rng(seed)
    p = rng.uniform(1, 4, tuple(levels.values()))
    drawn = rng.choice(p.size, n, p=(p / p.sum()).ravel())
    return pd.DataFrame(dict(zip(levels, np.unravel_index(drawn, p.shape), strict=True)))


def two_mediators(n, seed):
    X = draw(n, seed, W=2, A=2, L=2, Z1=2, Z2=3, Y=2)
    return X, X.pop("Y")


def with_missing_mediator(n, seed):
    X = draw(n, seed, W=2, A=2, L=2, Z=2, Y=2, chance=3)
    return X[list("WALZ")].assign(Z=X.Z.where(X.chance <= X.Y)), X.Y


def with_censoring(n, seed, n_causes=1):
    X = draw(n, seed, W=2, A=2, L=2, Z=2, time=4, event=1 + n_causes)
    return X[list("WALZ")], X.time + 1, X.event


def dropout(X, y, ask, **design):
    """Rows that lack Z and Y left first, at random given W, A and L. Of the others, Z is NaN at
    random given Y too; and Y is NaN at random given W, A, L and Z."""

    def functional(p):
        stayed = p.copy()
        stayed[:, :, :, -1, -1] = 0
        stayed = stayed * p.sum(axis=(3, 4), keepdims=True) / stayed.sum(axis=(3, 4), keepdims=True)
        seen = stayed[:, :, :, :-1]
        filled = seen * stayed.sum(axis=3, keepdims=True) / seen.sum(axis=3, keepdims=True)
        known = filled[..., :-1]
        full = known * filled.sum(axis=4, keepdims=True) / known.sum(axis=4, keepdims=True)
        return ask(*cf.factors(full, BINARY))

    codes = columns(X.fillna({"Z": X.Z.max() + 1}), y.fillna(2))
    return table(codes, functional, EFFECTS, **design)
