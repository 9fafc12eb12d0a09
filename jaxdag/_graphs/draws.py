"""Many DAGs, stored compactly.

Draws from a posterior repeat the same few parent sets. Each is listed once, and a draw holds one
small integer a node. Whatever depends on a family alone is then computed once for all draws.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdag._graphs.dag import Matrix, ParentLists
from jaxdag._runtime import parallel_map

Relation = Callable[[ParentLists], Matrix]

_BATCH_CELLS = 2**20
"""Relations are computed for as many DAGs at once as fill this many matrix cells."""


@dataclasses.dataclass(frozen=True)
class Draws:
    """In draw `d`, node `v` has the parents `families[first[v] + choices[d, v]]`."""

    families: Int[np.ndarray, "families width"]
    first: Int[np.ndarray, " n+1"]
    choices: Int[np.ndarray, "draws n"]

    def __len__(self) -> int:
        return len(self.choices)

    def __getitem__(self, which: slice | Int[np.ndarray, " m"]) -> "Draws":
        return dataclasses.replace(self, choices=self.choices[which])

    def spaced(self, count: int) -> Int[np.ndarray, " count"]:
        """The positions of up to `count` evenly spaced draws."""
        count = min(count, len(self))
        return np.arange(count) * len(self) // count

    def parent_lists(self) -> Int[np.ndarray, "draws n width"]:
        """Every node's parents, padded with -1."""
        return self.families[self.first[:-1] + self.choices]

    def family_frequencies(
        self, node: int
    ) -> tuple[Int[np.ndarray, "sets width"], Float[np.ndarray, " sets"]]:
        """A node's parent sets, and the share of draws that hold each."""
        families = self.families[self.first[node] : self.first[node + 1]]
        return families, np.bincount(self.choices[:, node], minlength=len(families)) / len(self)

    def edge_frequencies(self) -> Float[np.ndarray, "n n"]:
        """The share of draws that hold each edge."""
        n = self.choices.shape[1]
        total = np.zeros((n + 1, n))  # Padding lands in the last row.
        for node in range(n):
            families, shares = self.family_frequencies(node)
            np.add.at(total[:, node], families, shares[:, None])
        return np.minimum(total[:n], 1)

    def frequencies(self, relation: Relation) -> Float[np.ndarray, "n n"]:
        """The share of draws in which each entry of a relation holds. Memory is one batch's."""
        n = self.choices.shape[1]
        total = np.zeros((n, n))
        batches = list(self._batches())
        for start in range(0, len(batches), 16):
            counts = parallel_map(
                lambda batch: _count(relation, batch.parent_lists()), batches[start : start + 16]
            )
            total += np.sum(counts, axis=0)
        return total / len(self)

    def matrices(self, relation: Relation) -> Bool[np.ndarray, "draws n n"]:
        """A relation's matrix in every draw."""
        return np.concatenate([_map(relation, batch.parent_lists()) for batch in self._batches()])

    def _batches(self) -> Iterator["Draws"]:
        size = max(1, _BATCH_CELLS // self.choices.shape[1] ** 2)
        return (self[start : start + size] for start in range(0, max(len(self), 1), size))


@functools.partial(jax.jit, static_argnums=0)
def _map(relation: Relation, parents: Int[Array, "draws n width"]) -> Bool[Array, "draws n n"]:
    return jax.vmap(relation)(parents.astype(jnp.int32))


@functools.partial(jax.jit, static_argnums=0)
def _count(relation: Relation, parents: Int[Array, "draws n width"]) -> Int[Array, "n n"]:
    return _map(relation, parents).sum(axis=0, dtype=jnp.int32)
