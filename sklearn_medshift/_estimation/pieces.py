"""Work through long tables a piece of the rows at a time.

A piece's temporary arrays are small, and pieces can share cores. They are cut and summed in one
way, however many cores there are.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

from .._tables import Grid, StreamedGrid, join, rows_of
from .._typing import Array

Table = TypeVar("Table")

_PIECE_ROWS = 50_000


@dataclass(frozen=True)
class Pieces:
    """Its `function`s take the same rows of each of the `tables`; see `rows_of`."""

    n_rows: int
    spread: Callable[..., Iterable[Any]] = map

    def _each(self, function: Callable[..., Table], *tables: Any) -> Iterable[tuple[slice, Table]]:
        pieces = [slice(start, start + _PIECE_ROWS) for start in range(0, self.n_rows, _PIECE_ROWS)]
        return self.spread(lambda rows: (rows, function(*rows_of(tables, rows))), pieces)

    def total(self, function: Callable[..., Array], *tables: Any) -> Any:
        if self.n_rows <= _PIECE_ROWS:
            return function(*tables)
        return sum(part for _, part in self._each(function, *tables))

    def joined(self, function: Callable[..., Table], *tables: Any) -> Table:
        if self.n_rows <= _PIECE_ROWS:
            return function(*tables)
        return join(self._each(function, *tables), self.n_rows)

    def over(
        self, grid: Grid | StreamedGrid, function: Callable[..., Table], *tables: Any
    ) -> Table:
        """As `joined`, with the grid first."""
        if isinstance(grid, Grid):
            return self.joined(function, grid, *tables)
        parts = ((rows, function(part, *rows_of(tables, rows))) for rows, part in grid.pieces())
        return join(parts, self.n_rows)
