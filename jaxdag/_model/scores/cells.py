"""What the scores of categorical data share, for any number of levels.

A family's score depends only on the counts in the parents' cells, with and without the node.
Adding a column refines the cells that are already known, so a lattice is built by doubling.
"""

import abc
import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxdag._data.counting import Cells, padded, rounded_up
from jaxdag._model.scores.base import LocalScore, Node, NodeList
from jaxdag._support.forms import map_jobs

Counts = Float[Array, "sets rows"]
"""For each set of columns, the weight in each of its cells. A number that no cell has gets 0."""

SetScores = Float[Array, " sets"]

_QUICK_CELLS, _MOST_PADDED_ROWS = 2**22, 1024
"""Rows times sets of variables that take a tenth of a second, and a bound on such padding."""


class CellScore(LocalScore):
    """A score of `Dataset.distinct_rows`."""

    columns: Int[Any, "n rows"]
    levels: Int[Any, " n"]
    weights: Float[Any, " rows"]

    @abc.abstractmethod
    def of_counts(
        self, node: Node, parents: Counts, family: Counts, log_cells: SetScores
    ) -> SetScores:
        """The score, given also the log of the number of the parents' cells, empty ones too."""

    @property
    def cost(self) -> int:
        return self.weights.shape[-1]

    def with_rows(self, rows: int, n: int) -> Self:
        """Padded on the host, to shapes that depend only on the size of the table."""
        columns, weights = jax.tree.map(
            lambda array: padded(array, *array.shape[:-1], rows), (self.columns, self.weights)
        )
        return dataclasses.replace(self, columns=columns, weights=weights)

    def padded(self, n: int) -> LocalScore:
        """With few variables all is soon scored, so the rows can be padded much further."""
        on_host = jax.device_get(self)
        given, rows = on_host.columns.shape
        rows = rounded_up(rows, min(_QUICK_CELLS >> given, _MOST_PADDED_ROWS))
        levels = padded(on_host.levels - 1, n) + 1
        columns = padded(on_host.columns, n, on_host.columns.shape[1])
        return dataclasses.replace(on_host, columns=columns, levels=levels).with_rows(rows, n)

    def lattice(self, node: Node, base: NodeList, free: NodeList) -> SetScores:
        cells, log_cells = self._cells_of(base)
        for parent in free:
            finer = self._refined(cells, parent)
            cells = Cells(jnp.concatenate([cells.numbers, finer.numbers]), finer.bound)
            log_cells = jnp.concatenate([log_cells, log_cells + self.log_levels(parent)])
        return self._of_cells(node, cells, log_cells)

    def extensions(self, node: Node, base: NodeList, extras: NodeList) -> SetScores:
        cells, log_cells = self._cells_of(base)

        def extend(extra: Node) -> Float[Array, ""]:
            finer = self._refined(cells, extra)
            return self._of_cells(node, finer, log_cells + self.log_levels(extra))[0]

        return map_jobs(extend, extras, self.cost)

    def log_levels(self, nodes: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The log of each node's number of levels, and 0 for padding."""
        return jnp.log(jnp.where(nodes >= 0, self.levels[nodes], 1).astype(self.weights.dtype))

    def _cells_of(self, nodes: NodeList) -> tuple[Cells, Float[Array, " 1"]]:
        cells = Cells.unsplit(len(self.weights))
        cells = lax.scan(lambda cells, node: (self._refined(cells, node), None), cells, nodes)[0]
        return cells, self.log_levels(nodes).sum(keepdims=True)

    def _of_cells(self, node: Node, cells: Cells, log_cells: SetScores) -> SetScores:
        family = self._refined(cells, node).counts(self.weights)
        return self.of_counts(node, cells.counts(self.weights), family, log_cells)

    def _refined(self, cells: Cells, node: Node) -> Cells:
        return cells.refined(self.columns[node], jnp.where(node >= 0, self.levels[node], 1))


def with_rows(tree: PyTree, rows: int | None, n: int) -> PyTree:
    """`CellScore.with_rows` of each such score in a tree. By default to the next of a few sizes."""
    scores = [x for x in jax.tree.leaves(tree, _counts_cells) if _counts_cells(x)]
    columns = [score.columns for score in scores if score.columns is not None]
    size = rows or rounded_up(max((x.shape[-1] for x in columns), default=0), 32)
    return jax.tree.map(
        lambda part: part.with_rows(size, n) if _counts_cells(part) else part,
        tree,
        is_leaf=_counts_cells,
    )


def _counts_cells(part: Any) -> bool:
    return isinstance(part, CellScore)
