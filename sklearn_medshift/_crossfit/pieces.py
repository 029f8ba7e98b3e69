"""Work through long tables a piece of the rows at a time, so that temporary arrays stay small.

A table is an array with the rows last, or a dataclass or tuple of tables and constants. Each
`function` here is given the same rows of all its `tables`.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import is_dataclass
from typing import Any, TypeVar

import numpy as np

from .._typing import Array

Table = TypeVar("Table")
SMALLEST_PROBABILITY = 1e-12
_PIECE_CELLS = 200_000  # of one array: few enough to stay in the processor's cache


def rows_of(table: Any, rows: Array | slice) -> Any:
    """The table, with only these rows of each of its arrays."""
    if isinstance(table, tuple):
        return tuple(rows_of(member, rows) for member in table)
    if is_dataclass(table):
        return table.__class__(*rows_of(tuple(vars(table).values()), rows))
    return table[..., rows] if isinstance(table, np.ndarray) else table


def assembled(n_rows: int, parts: Iterable[tuple[Array | slice, Table]]) -> Table:
    """One table of `n_rows`, put together from pairs of some rows and their part of it."""
    whole: Any = None
    for rows, part in parts:
        whole = _allocate(part, n_rows) if whole is None else whole
        _fill(whole, part, rows)
    return whole


def summed(n_rows: int, function: Callable[..., Array], *tables: Any) -> Any:
    """The sum of `function(*tables)` over pieces of the rows."""
    if len(parts := _pieces(n_rows, tables)) <= 1:
        return function(*tables)
    return sum(function(*rows_of(tables, rows)) for rows in parts)


def joined(n_rows: int, function: Callable[..., Table], *tables: Any) -> Table:
    """The table `function(*tables)`, computed a piece of the rows at a time."""
    if len(parts := _pieces(n_rows, tables)) <= 1:
        return function(*tables)
    return assembled(n_rows, ((rows, function(*rows_of(tables, rows))) for rows in parts))


def integrate(values: Array, probabilities: Array) -> Array:
    """The sum of values times probabilities over the atoms: (..., atoms, rows) to (..., rows)."""
    return np.einsum("...kn,...kn->...n", values, probabilities)


def at_atom(table: Array, atom: Array) -> Array:
    """Each row's entry of a table (atoms, ..., rows) at its `atom` (rows,)."""
    if not atom.any():
        return table[0]
    rows = np.arange(len(atom))
    if table.ndim == 2:
        return table[atom, rows]
    return np.array([table[atom, j, rows] for j in range(table.shape[1])])


def _pieces(n_rows: int, tables: tuple[Any, ...]) -> list[slice]:
    step = max(_PIECE_CELLS // max(_depth(tables), 2), 1)
    return [slice(start, start + step) for start in range(0, n_rows, step)]


def _depth(table: Any) -> int:
    """The most numbers that any array of a table has for one row."""
    if isinstance(table, tuple):
        return max(map(_depth, table), default=1)
    if is_dataclass(table):
        return _depth(tuple(vars(table).values()))
    return math.prod(table.shape[:-1]) if isinstance(table, np.ndarray) else 1


def _allocate(part: Any, n_rows: int) -> Any:
    if is_dataclass(part):
        return part.__class__(*(_allocate(member, n_rows) for member in vars(part).values()))
    return None if part is None else np.empty((*part.shape[:-1], n_rows), np.result_type(part, "f"))


def _fill(whole: Any, part: Any, rows: Array | slice) -> None:
    if is_dataclass(part):
        for name, member in vars(part).items():
            _fill(getattr(whole, name), member, rows)
    elif part is not None:
        whole[..., rows] = part
