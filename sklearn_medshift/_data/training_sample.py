"""Draw from partitioned rows the sample on which the nuisances are trained.

Whether a row is drawn depends on a hash of its cluster and of its position, and so not on how the
rows are partitioned.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.util import hash_array

from .._checks import is_integer, shown
from .._runtime.partitions import Partitions, configured, memory_of_a_worker
from .._typing import Array
from .census import GAP, Census, Key, Piece
from .frames import as_numbers, as_series

_FEWEST_ROWS = 200_000
# A sample of n rows serves for about n^(3/2) / 22 in all. `benchmarks.new_rows` measures that.
_SERVES = 22.0
# The bytes that a fit takes for each row, and for each of its encoded columns.
_BYTES_BY_ROW, _BYTES_BY_CELL, _MOST_INDICATORS = 600, 80, 15
# A rare event or level of the exposure is drawn until it is this share of the sample, and any other
# rare trait until it has so many rows. Together they may add half as much again.
_SHARE_OF_MAJOR, _ROWS_OF_MINOR, _FEWEST_OF_ANY, _MOST_ADDED = 0.05, 200, 20, 0.5
_STRAY_ROWS, _STRAY_GAP = (
    10,
    100,
)  # A level with fewer rows, and so many times rarer than any other.


@dataclass(frozen=True)
class TrainingSample:
    """The rows that were drawn, as arguments for `fit`."""

    X: Any
    y: Any
    sample_weight: Any
    groups: Any
    strata: Any
    positions: Array  # (rows,) among all the rows, rising
    clusters: Array | None  # (rows,) hashes
    is_whole: bool  # whether these are all the rows

    @property
    def arguments(self) -> tuple[Any, ...]:
        return self.X, self.y, self.sample_weight, self.groups, self.strata


@dataclass(frozen=True)
class _Plan:
    """Each row's chance of being drawn. It is drawn with its cluster, or else for a rare trait."""

    census: Census
    seed: int
    chance: float
    cluster_chance: float  # It is above `chance` where whole clusters would be too few.
    by_trait: dict[Key, dict[Any, float]]
    ends_of: list[Key]  # the columns of which a row with the lowest and highest value is needed

    def draw(self, number: int, parts: dict[str, Any]) -> dict[str, Any]:
        """The drawn rows of one partition's `parts`, with their positions, chances and clusters."""
        piece, start = Piece.of(parts), self.census.starts[number]
        if self.chance == 1:
            drawn = {
                "positions": start + np.arange(piece.n_rows),
                "is_drawn": np.ones(piece.n_rows, bool),
            }
            return parts | drawn
        positions, rare = start + piece.kept, np.zeros(len(piece.kept))
        for key, chances in self.by_trait.items() if len(positions) else ():
            rare = np.maximum(rare, self.census.tallies[key].has(piece.columns[key], chances))
        is_drawn = self._lots(positions, 1) < self.chance / self.cluster_chance
        if piece.clusters is not None:
            is_drawn &= self._lots(piece.clusters, 2) < self.cluster_chance
        is_drawn |= self._lots(positions, 3) < rare
        taken = is_drawn.copy()
        for key in self.ends_of if len(positions) else ():
            tally, values = (
                self.census.tallies[key],
                piece.columns[key].to_numpy(float, na_value=np.nan),
            )
            for end in tally.lowest, tally.highest:
                taken[np.flatnonzero(values == end)[:1]] = True
        found = {
            "positions": positions,
            "chances": 1 - (1 - self.chance) * (1 - rare),
            "is_drawn": is_drawn,
        }
        if "groups" in parts:
            found["clusters"] = np.empty(0, np.uint64) if piece.clusters is None else piece.clusters
        rows = {name: _take(values, piece.kept[taken]) for name, values in parts.items()}
        return rows | {name: values[taken] for name, values in found.items()}

    def _lots(self, keys: Array, purpose: int) -> Array:
        salt = hash_array(np.array([4 * self.seed + purpose], np.uint64))
        return np.asarray(hash_array(keys.astype(np.uint64) + salt) / 2.0**64)


def sample_size(census: Census) -> int:
    """The rows to train on. They grow with the data, as far as half of a worker's memory allows."""
    if (given := configured("training_rows")) is not None:
        if not (is_integer(given) and given > 0):
            raise ValueError(
                "Dask's setting sklearn_medshift.training_rows must be a positive integer; got "
                f"{given!r}."
            )
        return int(given)
    tallies = census.tallies.values()
    width = sum(
        1 if "numbers" in x.kinds else min(len(x.counts), _MOST_INDICATORS) for x in tallies
    )
    room = memory_of_a_worker() / 2 / (_BYTES_BY_ROW + _BYTES_BY_CELL * width)
    # Rounding down to a half power of two keeps the size from moving with the memory in use.
    room = 2 ** (np.floor(2 * np.log2(max(room, 1000))) / 2)
    return int(min(max(_FEWEST_ROWS, (_SERVES * census.n_rows) ** (2 / 3)), room))


def draw_sample(
    partitions: Partitions, census: Census, exposures: list[Any], seed: int
) -> TrainingSample:
    """Draw the training sample, in which rare traits have more than their share and less weight."""
    size, of_exposures = sample_size(census), [("X", name) for name in exposures]
    chance = min(size / census.n_rows, 1)
    cluster_chance = max(chance, census.share_sketched)
    # A shift's bounds are the exposure's least and greatest values, and must be those of all rows.
    ends_of = [key for key in of_exposures if "numbers" in census.tallies[key].kinds]
    rare = _rare_traits(census, size, of_exposures)
    plan = _Plan(census, seed, chance, cluster_chance, rare, ends_of)
    parts = partitions.map(_draw, plan)
    parts = [part for part in parts if len(part["positions"])] or parts[:1]
    rows = {name: _concatenated([part[name] for part in parts]) for name in parts[0]}
    del parts
    if chance == 1:
        design = map(rows.get, ("sample_weight", "groups", "strata"))
        return TrainingSample(rows["X"], rows["y"], *design, rows["positions"], None, True)  # type: ignore[call-arg,arg-type]

    # Every partition offered its own rows at the ends, and only the first of each is needed.
    taken = rows["is_drawn"].copy()
    for key in ends_of:
        values = pd.DataFrame(rows["X"])[key[1]].to_numpy(float, na_value=np.nan)
        taken[[np.nanargmin(values), np.nanargmax(values)]] = True
    rows = {name: _take(values, np.flatnonzero(taken)) for name, values in rows.items()}
    weights = chance / rows["chances"] if rare else None
    if "sample_weight" in rows:
        given = as_series(rows["sample_weight"], "sample_weight", int(taken.sum()), None)
        weights = as_numbers(given, "sample_weight") * (1 if weights is None else weights)
    # The strata count only in the errors of all the rows, and the sample may leave some bare.
    groups = rows.get("clusters") if "strata" in rows else rows.get("groups")
    if groups is not None and "strata" in rows:
        groups = pd.factorize(groups)[0]
    return TrainingSample(
        rows["X"], rows["y"], weights, groups, None, rows["positions"], rows.get("clusters"), False
    )


def refuse_stray_levels(census: Census, names: list[Any]) -> None:
    """Refuse a label that a handful of rows have, in the columns that a nuisance predicts."""
    for name in names:
        if (tally := census.tallies.get(("X", name))) is None or not tally.is_by_value:
            continue
        counts = sorted(
            ((n, str(x), x) for x, n in tally.counts.items() if x != GAP), key=lambda x: x[:2]
        )
        if len(counts) > 2 and counts[0][0] < min(_STRAY_ROWS, counts[1][0] / _STRAY_GAP):
            count, _, label = counts[0]
            raise ValueError(
                f"{name!r} has the label {shown(label)} in only {count} of {census.n_rows:,} "
                f"rows, in {tally.where(label)}, so no model can learn it. Correct it, or merge it "
                "with another level."
            )


def refuse_counters(census: Census, names: list[Any]) -> None:
    """Refuse a column that numbers the rows, which would not show in a sample of them."""
    for name in names:
        if census.tallies["X", name].counts_rows:
            raise ValueError(
                f"{name!r} looks like an identifier: it numbers the rows of each partition. Drop "
                "it, or list `covariates` without it. If it is a measurement, store it as floats."
            )


def _draw(number: int, parts: dict[str, Any], plan: _Plan) -> dict[str, Any]:
    return plan.draw(number, parts)


def _rare_traits(census: Census, size: int, exposures: list[Key]) -> dict[Key, dict[Any, float]]:
    """By column, the chances with which rows are drawn for having a trait that is rare."""
    wanted, share = {}, size / census.n_rows
    for key, tally in census.tallies.items():
        is_major = key[0] == "y" or key in exposures
        for trait, count in tally.counts.items():
            rows = _SHARE_OF_MAJOR * size if is_major and trait != GAP else _ROWS_OF_MINOR
            rows = min(rows, size / 4 / len(tally.counts), count)
            # A trait that lacks under half of that is not worth making the weights unequal.
            if share * count < min(rows / 2, count):
                wanted[key, trait] = rows
    scale = min(_MOST_ADDED * size / (sum(wanted.values()) or 1), 1)
    chances: dict[Key, dict[Any, float]] = {}
    for (key, trait), rows in wanted.items():
        count = census.tallies[key].counts[trait]
        chances.setdefault(key, {})[trait] = min(max(scale * rows, _FEWEST_OF_ANY) / count, 1)
    return chances


def _take(values: Any, rows: Array) -> Any:
    return values.iloc[rows] if hasattr(values, "iloc") else np.asarray(values)[rows]


def _concatenated(parts: list[Any]) -> Any:
    """The parts end to end. A category stays one, though each partition may know other levels."""
    if not hasattr(first := parts[0], "iloc"):
        return np.concatenate(parts)
    whole = pd.concat(parts)
    if isinstance(first, pd.Series):
        return whole.astype("category") if first.dtype == "category" else whole
    return whole.astype(
        {name: "category" for name, kind in first.dtypes.items() if kind == "category"}
    )
