"""Work through long tables a piece of the rows at a time, so that temporary arrays stay small.

Each `function` is given the same rows of all the `tables`; see `rows_of`.
"""

from collections.abc import Callable, Iterator
from typing import Any

from .._tables import Grid, StreamedGrid, Table, join, rows_of
from .._typing import Array

_PIECE_ROWS = 100_000


def _pieces(n_rows: int) -> Iterator[slice]:
    return (slice(start, start + _PIECE_ROWS) for start in range(0, n_rows, _PIECE_ROWS))


def summed(n_rows: int, function: Callable[..., Array], *tables: Any) -> Any:
    if n_rows <= _PIECE_ROWS:
        return function(*tables)
    return sum(function(*rows_of(tables, rows)) for rows in _pieces(n_rows))


def joined(n_rows: int, function: Callable[..., Table], *tables: Any) -> Table:
    if n_rows <= _PIECE_ROWS:
        return function(*tables)
    return join(((rows, function(*rows_of(tables, rows))) for rows in _pieces(n_rows)), n_rows)


def over_grid(
    n_rows: int, function: Callable[..., Table], grid: Grid | StreamedGrid, *tables: Any
) -> Table:
    """The grid comes first, in double precision."""
    if isinstance(grid, Grid):
        return joined(
            n_rows, lambda part, *rest: function(part.astype(float), *rest), grid, *tables
        )
    parts = ((rows, function(part, *rows_of(tables, rows))) for rows, part in grid.pieces())
    return join(parts, n_rows)
