"""Contingency tables of very many rows, on the host, with few passes over those rows.

One pass counts a *block*: as many columns as have a joint table that is far smaller than the data.
The table of any set within a block is a margin of it, and recent blocks are kept.
"""

import collections
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

ColumnSet = frozenset[int]

_LEAST_CELLS, _MOST_CELLS, _ROWS_PER_CELL = 2**10, 2**16 - 1, 8

_MOST_BLOCKS = 256

_LOOK_AHEAD = 64
"""A new block is filled with the columns of so many of the sets that wait."""


class Marginals:
    """The counts of any sets of columns. Threads may share it."""

    def __init__(
        self, columns: Int[np.ndarray, "n rows"], weights: Float[np.ndarray, " rows"]
    ) -> None:
        self.levels: list[int] = (columns.max(axis=1) + 1).tolist()
        self._columns = columns.astype(np.uint16)
        # Multiples of the last bit of the total add up to the same number in any order.
        unit = np.spacing(2 * max(weights.sum(), 1))
        self._weights = np.round(weights / unit) * unit
        self._most_cells = min(_MOST_CELLS, max(len(weights) // _ROWS_PER_CELL, _LEAST_CELLS))
        self._blocks = collections.deque[tuple[ColumnSet, np.ndarray]](maxlen=_MOST_BLOCKS)

    @property
    def rows(self) -> int:
        """The number of rows."""
        return len(self._weights)

    def cells(self, columns: Iterable[int]) -> int:
        """The size of their table."""
        return math.prod(self.levels[column] for column in columns)

    def counts(self, sets: Sequence[ColumnSet]) -> Iterator[Float[np.ndarray, " cells"]]:
        """For each set, the weights of its cells that are not empty. Give the large sets first."""
        block, table = frozenset[int](), self._weights.sum(keepdims=True)
        for place, wanted in enumerate(sets):
            if self.cells(wanted) > self._most_cells:
                counts = np.bincount(self._sparse_numbers(wanted), self._weights)
            else:
                if not wanted <= block:
                    block, table = self._block_for(wanted, sets[place : place + _LOOK_AHEAD])
                counts = self._margin(block, table, wanted)
            yield counts[counts > 0]

    def _block_for(
        self, wanted: ColumnSet, later: Sequence[ColumnSet]
    ) -> tuple[ColumnSet, np.ndarray]:
        for known in reversed(self._blocks.copy()):
            if wanted <= known[0]:
                return known
        for other in later:
            if self.cells(wanted | other) <= self._most_cells:
                wanted |= other
        numbers = np.zeros(self.rows, np.uint16)
        for column in sorted(wanted):
            numbers *= self.levels[column]
            numbers += self._columns[column]
        self._blocks.append(
            block := (wanted, np.bincount(numbers, self._weights, self.cells(wanted)))
        )
        return block

    def _margin(self, block: ColumnSet, table: np.ndarray, wanted: ColumnSet) -> np.ndarray:
        """The outer axes are summed first, since NumPy is slow along the inner ones."""
        outer = 1
        for column in sorted(block):
            if column in wanted:
                outer *= self.levels[column]
            else:
                table = np.einsum("ijk->ik", table.reshape(outer, self.levels[column], -1))
        return table.ravel()

    def _sparse_numbers(self, columns: ColumnSet) -> Int[np.ndarray, " rows"]:
        """Each row's cell, among not many more numbers than there are rows."""
        numbers, bound = np.zeros(self.rows, np.int64), 1
        for column in sorted(columns):
            if bound * self.levels[column] >= 2**63:
                numbers, bound = pd.factorize(numbers)[0], self.rows
            numbers *= self.levels[column]
            numbers += self._columns[column]
            bound *= self.levels[column]
        return numbers if bound <= 2 * self.rows else pd.factorize(numbers)[0]
