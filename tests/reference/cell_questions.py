"""Exact answers on discrete data for other outcomes and populations, order and hidden confounding.

Moves and signs are those of cell_paths.py: changed minus unchanged, and zero at no change.

    X, y = cf.sample(20_000, seed=0)
    among(X, y, level(1), level(0), arm=1)              # the effects on the treated
    in_order(*three_mediators(50_000, seed=0), cf.tilt(0.7))
"""

import numpy as np
import pandas as pd

from . import cell_extensions as ce
from . import cell_frequencies as cf
from .cell_paths import level, mean_over_time, natural


def four_means(p_w, g, crossed, move, reference):
    """Unchanged; unchanged with the mediators redrawn; the exposure alone changed; all changed."""
    old, new = reference(g), move(g)

    def same(law):
        return np.einsum("w,wa,waa->", p_w, law, crossed)

    def apart(law):
        return np.einsum("w,wa,wb,wab->", p_w, law, old, crossed)

    return np.array([same(old), apart(old), apart(new), same(new)])


def split(means):
    direct, total = means[2] - means[1], means[3] - means[0]
    return np.array([direct, total - direct, total])


def ratio_of_outcomes(X, top, bottom, move, reference=natural, **design):
    """Effects on the mean of one outcome over the mean of another, as clicks over views."""
    pairs, code = np.unique(np.c_[top, bottom].astype(float), axis=0, return_inverse=True)

    def functional(p):
        over, under = (four_means(*cf.factors(p, values), move, reference) for values in pairs.T)
        return split(over / under)

    return ce.table(ce.columns(X, code.ravel()), functional, ce.EFFECTS, **design)


def restricted_mean(X, time, event, horizon, move, reference=natural, **design):
    """Effects on the mean time free of event 1. Times and codes are those of ce.censored."""

    def functional(p):
        at_risk = p.sum(axis=5)[..., ::-1].cumsum(axis=4)[..., ::-1][..., : horizon - 1]
        hazards = p[..., : horizon - 1, 1:] / at_risk[..., None]
        free = np.cumprod(1 - hazards.sum(axis=5), axis=4)
        before = np.concatenate([np.ones_like(free[..., :1]), free[..., :-1]], axis=4)
        lost = (before * hazards[..., 0]).cumsum(axis=4).sum(axis=4) / horizon
        full = p.sum(axis=(4, 5))[..., None] * np.stack([1 - lost, lost], axis=4)
        return split(four_means(*cf.factors(full, np.array([horizon, 0.0])), move, reference))

    return ce.table([*ce.columns(X, time - 1), event], functional, ce.EFFECTS, **design)


def among(X, y, move, reference, arm, **design):
    """The effects among the rows whose exposure is `arm`."""

    def functional(p):
        p_w, g, crossed = cf.factors(p, ce.BINARY)
        return split(four_means(p_w * g[:, arm] / (p_w @ g[:, arm]), g, crossed, move, reference))

    return ce.table(ce.columns(X, y), functional, ce.EFFECTS, **design)


def in_population(X, y, target, move, reference=natural):
    """The effects in an independent sample, of which only W is known."""
    rows = pd.concat([X.assign(Y=y, S=0), target[["W"]].assign(S=1)]).fillna(0)

    def functional(p):
        _, g, crossed = cf.factors(p[0], ce.BINARY)
        return split(
            four_means(p[1].sum(axis=(1, 2, 3, 4)) / p[1].sum(), g, crossed, move, reference)
        )

    return ce.table([rows[name] for name in "SWALZY"], functional, ce.EFFECTS)


def in_order(X, y, move, reference=natural, **design):
    """Every column of X but W and A is a block of mediators, in the order of time."""
    blocks = [name for name in X if name not in "WA"]

    def direct(p, k):
        """With the first k blocks as the mediators, and the later ones left out."""
        kept = p.sum(axis=tuple(range(2 + k, p.ndim - 1))).reshape(*p.shape[:2], 1, -1, 2)
        return split(four_means(*cf.factors(kept, ce.BINARY), move, reference))[0]

    def functional(p):
        left = np.array([direct(p, k) for k in range(len(blocks) + 1)])
        return np.array([*-np.diff(left), left[-1], left[0]])

    return ce.table(
        [X.W, X.A, *(X[name] for name in blocks), y],
        functional,
        [*blocks, "direct", "overall"],
        **design,
    )


def three_mediators(n, seed):
    X = ce.draw(n, seed, W=2, A=2, Z1=2, Z2=3, Z3=2, Y=2)
    return X, X.pop("Y")


def _law(rng, names, name, parents):
    """A random law of a binary column given its parents, on the axes `names`."""
    drawn = rng.uniform(1, 4, [2 if each in (*parents, name) else 1 for each in names])
    return drawn / drawn.sum(axis=names.index(name), keepdims=True)


def _confounded(names, affected, effects, seed, index):
    """U, the first axis, affects Y, the last, and the columns `affected`.

    effects(mass, mean) is linear in the mean.
    """
    rng = np.random.default_rng(seed)
    laws = [
        _law(rng, names, name, names[name not in (*affected, "Y") : k])
        for k, name in enumerate(names)
    ]
    long = np.prod(np.broadcast_arrays(*laws), axis=0)
    short = long.sum(axis=0, keepdims=True)
    values, variances, squares, margins = [], [], [], []
    for p in short, long:
        mass, mean = p.sum(axis=-1), p[..., 1] / p.sum(axis=-1)
        loads = np.array([effects(mass, cell.reshape(mass.shape)) for cell in np.eye(mass.size)])
        values.append(mean.ravel() @ loads)
        variances.append((mass * mean * (1 - mean)).sum())
        squares.append(1 / mass.ravel() @ loads**2)
        margins.append(loads.reshape(len(mass), -1).sum(axis=0))
    assert np.allclose(*margins), (
        "the weight with U hidden must be the mean of the weight with U known"
    )
    answer = {
        "hidden": values[0],
        "known": values[1],
        "scale": np.sqrt(variances[0] * squares[0]),
        "cf_y": 1 - variances[1] / variances[0],
        "cf_d": 1 - squares[0] / squares[1],
        "rho": (values[0] - values[1])
        / np.sqrt((variances[0] - variances[1]) * (squares[1] - squares[0])),
    }
    cells = pd.DataFrame(list(np.ndindex(short.shape[1:])), columns=names[1:])
    return cells[names[1:-1]], cells.Y, short.ravel(), pd.DataFrame(answer, index)


def confounded_exposure(move, reference, seed):
    """A whole population with a confounder U of A and Y alone. A move does not see U.

    Returns X, y and the weight of each cell with U hidden. For each effect it gives the value with
    U hidden and known, sigma times nu, and the strengths at which the bound is exactly the gap.
    """

    def effects(mass, mean):
        uwal, uwa = mass.sum(axis=4), mass.sum(axis=(3, 4))
        p_w, g = uwa.sum(axis=(0, 2)), uwa.sum(axis=0) / uwa.sum(axis=(0, 2))[:, None]
        l_law, z_law = uwal / uwa[..., None], mass.sum(axis=3) / uwa[..., None]
        crossed = np.einsum("uw,uwalz,uwal,uwbz->wab", uwa.sum(axis=2) / p_w, mean, l_law, z_law)
        return split(four_means(p_w, g, crossed, move, reference))

    return _confounded(list("UWALZY"), ["A"], effects, seed, ce.EFFECTS)


def confounded_visits(of, seed):
    """The same for always against never at two visits, with U behind the exposures or mediators.

    In the second case only the indirect effect is given: the direct one moves by as much the other
    way, and the total not at all.
    """
    names, rows = ["U", "A1", "Z1", "C2", "A2", "Z2", "Y"], [0, 1, 2] if of == "exposure" else [1]

    def effects(mass, mean):
        def at(*moves):
            p = mass[..., None] * np.stack([1 - mean, mean], axis=-1)
            return mean_over_time(p, names, *moves)

        return split([at(level(0)), at(level(0)), at(level(1), level(0)), at(level(1))])[rows]

    return _confounded(
        names,
        ["A1", "A2"] if of == "exposure" else ["Z1", "Z2"],
        effects,
        seed,
        np.array(ce.EFFECTS)[rows],
    )
