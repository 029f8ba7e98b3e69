"""Exact answers on discrete data for paths, controlled effects, several exposures and time.

Each answer is a function of the cell frequencies, differentiated numerically.
Every effect here is changed minus unchanged. A move takes the law g of an exposure to a new law.

    by_path(X, y, level(1), level(0))                   # X, y from cf.sample
    over_time(visits(50_000, seed=0), cf.tilt(0.7))     # against the natural course
"""

from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from . import cell_extensions as ce
from . import cell_frequencies as cf

PATHS = [
    "direct",
    "intermediate",
    "intermediate_and_mediators",
    "mediators",
    "remainder",
    "overall",
]
FOUR_WAY = [
    "controlled_direct",
    "reference_interaction",
    "mediated_interaction",
    "pure_indirect",
    "total",
]


def natural(g):
    return g


def level(value):
    return lambda g: np.eye(g.shape[1])[[value] * len(g)]


def joint(shape, tilts=(0, 0), policies=(None, None)):
    """Two exposures coded as one, a = a1 * shape[1] + a2: both tilts together, then each policy."""
    first, second = np.indices(shape).reshape(2, -1)
    moved = [
        codes if policy is None else np.asarray(policy)[codes]
        for codes, policy in zip((first, second), policies, strict=True)
    ]

    def move(g):
        tilted = g * np.exp(tilts[0] * first + tilts[1] * second)
        return cf.policy(moved[0] * shape[1] + moved[1])(tilted / tilted.sum(axis=1, keepdims=True))

    return move


def conditionals(p):
    """p(w), g(a|w), p(l|w,a), p(z|w,a,l) and m(w,a,l,z)."""
    margins = [p.sum(axis=tuple(range(k, 5))) for k in range(1, 6)]
    laws = [margins[0], *(now / before[..., None] for before, now in pairwise(margins))]
    return *laws[:4], laws[4][..., 1]


def path_effects(p, move, reference):
    p_w, g, l_law, z_law, m = conditionals(p)

    def contrasts(laws):
        """In a mean's code, `a` is the unchanged exposure and `b` the changed one, drawn apart."""

        def linked(y, z, own):
            return np.einsum(f"w,wa,wb,w{y}lz,w{z}lz,w{own}l->", p_w, *laws, m, z_law, l_law)

        def twinned(y, twin, z, own):
            return np.einsum(
                f"w,wa,wb,w{y}tz,w{twin}t,w{z}lz,w{own}l->", p_w, *laws, m, l_law, z_law, l_law
            )

        four = [
            linked(*"baa") - linked(*"aaa"),
            twinned(*"bbaa") - twinned(*"baaa"),
            twinned(*"bbab") - twinned(*"bbaa"),
            linked(*"bbb") - linked(*"bab"),
        ]
        overall = linked(*"bbb") - linked(*"aaa")
        return np.array([*four, overall - sum(four), overall])

    return contrasts([reference(g), move(g)]) - contrasts([reference(g), reference(g)])


def by_path(X, y, move, reference=natural, **design):
    return ce.table(ce.columns(X, y), lambda p: path_effects(p, move, reference), PATHS, **design)


def controlled_effect(p, move, reference, at):
    p_w, g, l_law, _, m = conditionals(p)
    return np.einsum("w,wa,wal,wal->", p_w, move(g) - reference(g), l_law, m[..., at])


def controlled(X, y, move, reference=natural, at=0, **design):
    def functional(p):
        return np.array([controlled_effect(p, move, reference, at)])

    return ce.table(ce.columns(X, y), functional, ["controlled_direct"], **design)


def four_way(X, y, treated, control, at=0, **design):
    def functional(p):
        factors = cf.factors(p, ce.BINARY)
        direct, indirect, total = cf.static(treated, control)(*factors)
        pure = -cf.static(control, treated)(*factors)[1]
        held = controlled_effect(p, level(treated), level(control), at)
        return np.array([held, direct - held, indirect - pure, pure, total])

    return ce.table(ce.columns(X, y), functional, FOUR_WAY, **design)


def mean_over_time(p, names, move, for_mediators=None):
    """The risk of an event. The axes of p are `names`, in the order of time.

    A name's first letter gives its role: A an exposure, Z a mediator, Y an event, D dropping out,
    and any other a confounder. With `for_mediators`, the mediators answer to a second path of
    exposures, drawn under that move.
    """
    moves, terms, risk = [move] if for_mediators is None else [move, for_mediators], [], 0

    def axes(k, path):
        return [i + len(names) * (path and names[i][0] == "A") for i in range(k + 1)]

    for k, name in enumerate(names):
        margin = p.sum(axis=tuple(range(k + 1, p.ndim)))
        law = margin / margin.sum(axis=-1, keepdims=True)
        if name[0] == "A":
            for path, each in enumerate(moves):
                terms += [each(law.reshape(-1, law.shape[-1])).reshape(law.shape), axes(k, path)]
        elif name[0] == "Y":
            risk += np.einsum(*terms, law[..., 1:], axes(k, 0), [])
            terms += [law[..., :1], axes(k, 0)]
        elif name[0] != "D":
            terms += [law, axes(k, name[0] == "Z" and len(moves) == 2)]
        if name[0] in "YD":
            p = p.take([0], axis=k)
    return risk


def over_time(rows, move, reference=natural, **design):
    def functional(p):
        mean = partial(mean_over_time, p, list(rows))
        direct, total = (
            mean(move, reference) - mean(reference, reference),
            mean(move) - mean(reference),
        )
        return np.array([direct, total - direct, total])

    return ce.table([rows[name].fillna(0) for name in rows], functional, ce.EFFECTS, **design)


def visits(n, seed, survival=False):
    """Two visits. With `survival`, an event or dropping out after the first leaves the rest NaN."""
    order = ["W", "A1", "Z1", "Y1", "D1"] if survival else ["W", "A1", "L1", "Z1"]
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(index=range(n))
    for name in [*order, "C2", "A2", "Z2", "Y"]:
        cell = rows.to_numpy(int) @ 2 ** np.arange(rows.shape[1])
        chances = rng.uniform(0.25, 0.75, 2 ** rows.shape[1]) * (0.4 if name in ("Y1", "D1") else 1)
        rows[name] = 1.0 * (rng.random(n) < chances[cell])
    if survival:
        rows.loc[rows.Y1 == 1, "D1"] = 0
        rows.loc[rows.Y1 + rows.D1 > 0, ["C2", "A2", "Z2", "Y"]] = np.nan
    return rows


def as_survival(rows):
    """X, and y as times and events, for visits at times 0 and 1 and a horizon of 2."""
    y = pd.DataFrame(
        {"time": np.where(rows.Y.isna(), 1, 2), "event": rows.Y.fillna(rows.Y1).astype(int)}
    )
    return rows.drop(columns=["Y1", "D1", "Y"]), y
