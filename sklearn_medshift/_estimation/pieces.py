"""Work through long tables a piece of the rows at a time, so that temporary arrays stay small.

Each `function` is given the same rows of all the `tables`; see `rows_of`.
"""

from collections.abc import Callable
from typing import Any

from .._tables import Grid, StreamedGrid, Table, assembled, depth, rows_of
from .._typing import Array

_PIECE_CELLS = 200_000  # of one array: few enough to stay in the processor's cache


def _pieces(n_rows: int, tables: tuple[Any, ...]) -> list[slice]:
    step = max(_PIECE_CELLS // max(depth(tables), 2), 1)
    return [slice(start, start + step) for start in range(0, n_rows, step)]


def summed(n_rows: int, function: Callable[..., Array], *tables: Any) -> Any:
    if len(parts := _pieces(n_rows, tables)) <= 1:
        return function(*tables)
    return sum(function(*rows_of(tables, rows)) for rows in parts)


def joined(n_rows: int, function: Callable[..., Table], *tables: Any) -> Table:
    if len(parts := _pieces(n_rows, tables)) <= 1:
        return function(*tables)
    return assembled(n_rows, ((rows, function(*rows_of(tables, rows))) for rows in parts))


def over_grid(
    n_rows: int, function: Callable[..., Table], grid: Grid | StreamedGrid, *tables: Any
) -> Table:
    """The grid comes first, in double precision."""
    if isinstance(grid, Grid):
        return joined(
            n_rows, lambda part, *rest: function(part.astype(float), *rest), grid, *tables
        )
    parts = ((rows, function(part, *rows_of(tables, rows))) for rows, part in grid.pieces())
    return assembled(n_rows, parts)
