"""Count what each column of some partitioned rows holds, so that a sample can miss nothing."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype
from pandas.util import hash_pandas_object

from .._checks import listing, shown
from .._typing import Array
from .frames import Frame, as_numbers, as_series
from .new_rows import cluster_keys

MOST_NUMBERS, _MOST_LABELS = 50, 5000  # the distinct values that are counted one by one
SKETCHED_CLUSTERS = 1000
_PROBED_ROWS, _MOST_NAMED = 1000, 4
# A trait of a row is its value in some column, or else one of these.
GAP, ZERO, OTHER = ("gap",), ("zero",), ("other",)
Key = tuple[str, Any]  # "X" or "y", and the name of a column


@dataclass(frozen=True)
class Tally:
    """What one column holds in some rows. Two sets of rows combine with `+`."""

    counts: Counter[Any]  # rows by trait
    places: dict[Any, tuple[int, ...]]  # by trait, the first few partitions that have it
    kinds: dict[str, int]  # of "numbers" and "text", the first partition that holds each
    lowest: float = np.inf
    highest: float = -np.inf
    repeats: bool = False  # whether it is known not to be distinct integers

    @classmethod
    def of(cls, series: pd.Series, number: int, name: Any) -> "Tally":
        """The tally of a column in the partition with this `number`."""
        values, ends = series.dropna(), (np.inf, -np.inf)
        is_number = values.dtype.kind in "biuf"
        if is_number and len(values):
            ends = float(values.min()), float(values.max())
            if np.isinf(ends).any():
                raise ValueError(
                    f"{name!r} has infinite values. Correct them, or mark them missing."
                )
        n_zeros = int((values == 0).sum()) if is_number else 0
        counts: Counter[Any] = Counter({ZERO: n_zeros, OTHER: len(values) - n_zeros})
        try:
            if not (is_number and values.iloc[:_PROBED_ROWS].nunique() > MOST_NUMBERS):
                counts = Counter(values.value_counts(sort=False).to_dict())
        except (TypeError, NotImplementedError):  # Embeddings and other objects have no hash.
            pass
        counts = +(counts + Counter({GAP: len(series) - len(values)}))
        is_text = not is_number and infer_dtype(values.iloc[:_PROBED_ROWS]) == "string"
        kinds = (
            {"text" if is_text else "numbers": number}
            if len(values) and (is_number or is_text)
            else {}
        )
        repeats = bool(len(values)) and not (values.dtype.kind in "iu" and values.is_unique)
        return cls(counts, dict.fromkeys(counts, (number,)), kinds, *ends, repeats)._limited()

    @property
    def is_by_value(self) -> bool:
        """Whether the column has few enough values for each to be a trait."""
        return not (ZERO in self.counts or OTHER in self.counts)

    @property
    def counts_rows(self) -> bool:
        """Whether it seems to number the rows, as the whole or each partition would."""
        n_rows = self.counts.total() - self.counts[GAP]
        is_dense = self.highest - self.lowest < 2 * n_rows
        return not (self.repeats or self.is_by_value) and is_dense

    def __add__(self, other: "Tally") -> "Tally":
        places = {
            trait: (self.places.get(trait, ()) + other.places.get(trait, ()))[:_MOST_NAMED]
            for trait in self.places | other.places
        }
        ends = min(self.lowest, other.lowest), max(self.highest, other.highest)
        kinds, repeats = other.kinds | self.kinds, self.repeats or other.repeats
        return Tally(self.counts + other.counts, places, kinds, *ends, repeats)._limited()

    def _limited(self) -> "Tally":
        """The tally, with only zeros told from other values if those are too many."""
        most = MOST_NUMBERS if "numbers" in self.kinds else _MOST_LABELS
        if self.is_by_value and len(self.counts) - (GAP in self.counts) <= most:
            return self
        counts: Counter[Any] = Counter()
        for trait, count in self.counts.items():
            is_zero = "numbers" in self.kinds and trait == 0
            counts[trait if trait in (GAP, ZERO) else ZERO if is_zero else OTHER] += count
        places = {GAP: self.places[GAP]} if GAP in self.places else {}
        return replace(self, counts=counts, places=places)

    def has(self, series: pd.Series, by_trait: dict[Any, float]) -> Array:
        """For each row of the column, the number that `by_trait` gives its trait, or else 0."""
        gaps = series.isna().to_numpy()
        if self.is_by_value:
            codes, distinct = pd.factorize(series)
            numbers = np.array([*(by_trait.get(value, 0) for value in distinct), 0.0])[codes]
        elif "numbers" in self.kinds:
            is_zero = series.to_numpy(float, na_value=np.nan) == 0
            numbers = np.where(is_zero, by_trait.get(ZERO, 0), by_trait.get(OTHER, 0))
        else:
            numbers = np.full(len(series), by_trait.get(OTHER, 0))
        return np.where(gaps, by_trait.get(GAP, 0), numbers)

    def where(self, trait: Any) -> str:
        """The partitions that have a trait, in words."""
        numbers = self.places[trait]
        more = " and maybe others" * (len(numbers) == _MOST_NAMED)
        return f"partition{'s' * (len(numbers) > 1)} {listing(numbers)}{more}"


@dataclass(frozen=True)
class Piece:
    """One partition's rows that have weight, column by column."""

    n_rows: int  # with or without weight
    kept: Array  # (rows,) the positions of those with weight
    columns: dict[Key, pd.Series]
    clusters: Array | None  # (rows,) hashes of their labels

    @classmethod
    def of(cls, parts: dict[str, Any]) -> "Piece":
        """Read the `parts`, which are X, y, and any of sample_weight, groups and strata."""
        n_rows, index = len(parts["X"]), getattr(parts["X"], "index", None)
        design = {
            name: as_series(values, name, n_rows, index)
            for name, values in parts.items()
            if name not in ("X", "y")
        }
        kept = np.arange(n_rows)
        if "sample_weight" in design and n_rows:
            weights = as_numbers(design["sample_weight"], "sample_weight")
            if not (weights >= 0).all():
                raise ValueError("sample_weight must be finite and not negative in every row.")
            kept = np.flatnonzero(weights)
        if not len(kept):
            return cls(n_rows, kept, {}, None)
        y, frame = parts["y"], Frame(parts["X"])
        if np.ndim(y) > 1 or getattr(getattr(y, "dtype", None), "names", None):
            outcomes = dict(pd.DataFrame(y).items())
        else:
            outcomes = {getattr(y, "name", None) or "y": y}
        columns = {("X", name): frame.column(j) for j, name in enumerate(frame.columns)}
        columns |= {("y", k): as_series(x, "y", n_rows, index) for k, x in outcomes.items()}
        labels = {name: x.iloc[kept] for name, x in design.items() if name != "sample_weight"}
        return cls(
            n_rows,
            kept,
            {key: x if len(kept) == n_rows else x.iloc[kept] for key, x in columns.items()},
            cluster_keys(labels) if "groups" in labels else None,
        )


@dataclass(frozen=True)
class Census:
    """The counts of some partitions. Those of two runs of partitions combine with `+`."""

    sizes: dict[int, int]  # all the rows, by partition
    n_rows: int = 0  # that have weight
    tallies: dict[Key, Tally] = field(default_factory=dict)
    clusters: Array = field(default_factory=lambda: np.empty(0, np.uint64))  # the least hashes
    digests: dict[int, int] = field(default_factory=dict)  # by partition; see `digest_of`

    @classmethod
    def of(cls, number: int, parts: dict[str, Any]) -> "Census":
        """The census of one partition."""
        piece, digest = Piece.of(parts), digest_of(parts["X"], parts["y"])
        tallies = {key: Tally.of(x, number, key[1]) for key, x in piece.columns.items()}
        counted = cls({number: piece.n_rows}, len(piece.kept), tallies, digests={number: digest})
        return counted if piece.clusters is None else counted + cls({}, clusters=piece.clusters)

    @classmethod
    def joined(cls, parts: list["Census"]) -> "Census":
        """The census of all the partitions, whose columns must hold the same kinds of value."""
        census = reduce(add, parts)
        if not census.n_rows:
            raise ValueError("X has 0 samples with a positive weight. Pass a table with rows.")
        for (_, name), tally in census.tallies.items():
            if len(tally.kinds) > 1:
                raise ValueError(
                    f"{name!r} holds numbers in partition {tally.kinds['numbers']}, and text in "
                    f"partition {tally.kinds['text']}. Give it one type in all of them."
                )
        return census

    def __add__(self, other: "Census") -> "Census":
        tallies = self.tallies | other.tallies
        for key in self.tallies.keys() & other.tallies:
            tallies[key] = self.tallies[key] + other.tallies[key]
        clusters = np.union1d(self.clusters, other.clusters)[:SKETCHED_CLUSTERS].copy()
        sizes, digests = self.sizes | other.sizes, self.digests | other.digests
        return Census(sizes, self.n_rows + other.n_rows, tallies, clusters, digests)

    @property
    def starts(self) -> dict[int, int]:
        """The position of each partition's first row."""
        ends = np.cumsum([0, *self.sizes.values()]).tolist()
        return dict(zip(self.sizes, ends, strict=False))

    @property
    def share_sketched(self) -> float:
        """The share of all clusters whose hashes are among `clusters`."""
        return 1.0 if len(self.clusters) < SKETCHED_CLUSTERS else float(self.clusters[-1]) / 2**64

    def whereabouts(self, message: str) -> str:
        """Sentences on which partitions have the odd values of the columns that a message names."""
        sentences = []
        for (_, name), tally in self.tallies.items():
            if repr(name) not in message:
                continue
            if GAP in tally.counts and "missing" in message:
                sentences.append(
                    f"{name!r} is missing in {tally.counts[GAP]:,} of all the rows, in "
                    f"{tally.where(GAP)}."
                )
            elif tally.is_by_value:
                values = sorted(
                    tally.counts.keys() - {GAP}, key=lambda x: (tally.counts[x], str(x))
                )
                quoted = [value for value in values if shown(value) in message]
                for value in (quoted or values)[:1]:
                    sentences.append(f"{name!r} has {shown(value)} in {tally.where(value)}.")
        return " ".join(sentences[:2])


def digest_of(X: Any, y: Any) -> int:
    """A checksum of some rows in any order, from their columns of numbers."""
    tables = (pd.DataFrame(values).select_dtypes(["number", "bool"]) for values in (X, y))
    hashes = (hash_pandas_object(x, index=False).to_numpy() for x in tables if x.shape[1])
    return len(X) + sum(int(of_rows.sum()) for of_rows in hashes)
