"""The tables of counts of many families, in one flat array, with BDeu's prior."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxdag._model.copies import FamilyBatch, Parts, codes_of, weights_of
from jaxdag._support.runtime import parallel_map

_BATCH = 2**17
"""So many cells of the rows are counted at once, and stay in the cache."""


class ContingencyTables(NamedTuple):
    """The child's level changes fastest in a table, and then the first parent's.

    Attributes:
        sizes: The levels of each child, and then of its parents. Padding has one.
    """

    counts: Float[np.ndarray, " cells"]
    sizes: Int[np.ndarray, "families 1+width"]

    @classmethod
    def of(cls, parts: Parts, families: FamilyBatch) -> Self:
        """Count the rows. A numeric parent counts as one level."""
        levels = np.append(parts[0].scaling.encoding.discrete.sizes, 1).clip(1)
        members = np.column_stack([families.nodes, families.parents])
        tables, rows = cls(np.zeros(0), levels[members]), sum(x.rows for x in parts)
        cells, strides, step = tables.cells, tables.strides.astype(np.int32), max(_BATCH // rows, 1)
        plain = all((part.weights == 1).all() for part in parts)

        def count(start: int) -> Float[np.ndarray, " cells"]:
            batch = slice(start, start + step)
            copies, nodes, ends = families.copies[batch], members[batch], cells[batch].cumsum()
            small = np.int16 if cells[batch].max() < 2**15 else np.int32
            numbers: np.ndarray = codes_of(parts, copies, nodes[:, 0]).astype(small, copy=False)
            for column, stride in zip(
                nodes.T[1:], strides[batch].T[1:, :, None].astype(small), strict=True
            ):
                if len(some := np.flatnonzero(levels[column] > 1)):
                    numbers[some] += codes_of(parts, copies[some], column[some]) * stride[some]
            weights = None if plain else weights_of(parts, nodes[:, 0]).ravel()
            return np.bincount(
                (numbers + (ends - cells[batch])[:, None]).ravel(), weights, ends[-1]
            )

        found = parallel_map(count, range(0, len(members), step))
        return tables._replace(counts=np.concatenate([tables.counts, *found]))

    @property
    def cells(self) -> Int[np.ndarray, " families"]:
        """The size of each table."""
        return self.sizes.prod(axis=1)

    @property
    def strides(self) -> Int[np.ndarray, "families 1+width"]:
        """What a level of each member adds to the place of a cell."""
        return self.sizes.cumprod(axis=1) // self.sizes

    def as_rows(
        self,
    ) -> tuple[Int[np.ndarray, "families 1+width cells"], Float[np.ndarray, "families cells"]]:
        """Each cell as a weighted row: the members' levels, and the count. Padding has weight 0."""
        places, cells = np.arange(self.cells.max(), dtype=np.int32), self.cells[:, None]
        strides, sizes = (x.astype(np.int32)[..., None] for x in (self.strides, self.sizes))
        counts = self.counts[cells.cumsum(axis=0) - cells + places % cells]
        return places // strides % sizes, np.where(places < cells, counts, 0.0)

    def log_evidence(self, ess: float) -> Float[np.ndarray, " families"]:
        """The BDeu score of each family."""
        (starts, _), rows = self._rows(), self.cells // self.sizes[:, 0]
        totals = np.add.reduceat(self.counts, starts)
        return _log_rising(ess, self.counts, self.cells) - _log_rising(ess, totals, rows)

    def draw_logs(self, ess: float, rng: np.random.Generator) -> Float[np.ndarray, " cells"]:
        """The log probabilities of one draw from each table's posterior."""
        logs = log_gamma_variates(rng, self.counts + np.repeat(ess / self.cells, self.cells))
        starts, lengths = self._rows()
        logs -= np.maximum.reduceat(logs, starts).repeat(lengths)
        return logs - np.log(np.add.reduceat(np.exp(logs), starts)).repeat(lengths)

    def _rows(self) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
        """Where the counts for each setting of the parents begin, and how many they are."""
        lengths = self.sizes[:, 0].repeat(self.cells // self.sizes[:, 0])
        return lengths.cumsum() - lengths, lengths


def log_gamma_variates(
    rng: np.random.Generator, shapes: Float[np.ndarray, "*shape"]
) -> Float[np.ndarray, "*shape"]:
    """They are made in logs, since those of a small shape underflow."""
    return np.log(rng.standard_gamma(shapes + 1)) - rng.standard_exponential(shapes.shape) / shapes


def _log_rising(
    ess: float, counts: Float[np.ndarray, " cells"], cells: Int[np.ndarray, " tables"]
) -> Float[np.ndarray, " tables"]:
    """The sum of log Gamma(prior + count) - log Gamma(prior) over cells that share `ess`."""
    filled, priors = np.flatnonzero(counts), ess / cells
    tables = np.arange(len(cells)).repeat(cells)[filled]
    terms = special.gammaln(priors[tables] + counts[filled]) - special.gammaln(priors)[tables]
    return np.bincount(tables, terms, len(cells))
