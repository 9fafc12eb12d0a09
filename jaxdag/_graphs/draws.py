"""Many DAGs, stored compactly.

Draws from a posterior repeat the same few parent sets. Each is listed once, and a draw holds one
small integer a node. Whatever depends on a family alone is then computed once for all draws.
"""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from jaxdag._graphs.dag import ParentLists, Relation, ancestry, compacted, depths
from jaxdag._support.archive import Record, check_shapes
from jaxdag._support.compiling import on_device
from jaxdag._support.runtime import namespace, parallel_map

RelationOf = Callable[[ParentLists], Relation]

Places = Int[np.ndarray, " some"]
"""Positions in an array."""

_BATCH_CELLS, _MOST_IN_BATCH = 2**20, 512
"""Relations are computed for as many DAGs at once as fill so many matrix cells, up to a limit."""


@dataclasses.dataclass(frozen=True)
class Draws:
    """In draw `d`, node `v` has the parents `families[first[v] + choices[d, v]]`."""

    families: Int[np.ndarray, "families width"]
    first: Int[np.ndarray, " n+1"]
    choices: Int[np.ndarray, "draws n"]

    @classmethod
    def of(cls, dags: Bool[np.ndarray, "draws n n"]) -> "Draws":
        """From `[draw, parent, child]` matrices."""
        nodes = np.arange(dags.shape[1], dtype=np.int32)
        return cls._of_sets(np.where(sets, nodes, -1) for sets in np.moveaxis(dags, 2, 0))

    @classmethod
    def restored(cls, record: Record, n: int) -> "Draws":
        """From its fields, as they are saved. They must describe sets of so many nodes."""
        found = cls(**record)
        check_shapes({"first": found.first}, n + 1)
        check_shapes({"choices": found.choices}, None, n)
        check_shapes({"families": found.families}, found.first[-1], None)
        chosen = (found.choices >= 0) & (found.choices < np.diff(found.first))
        if not (len(found) and chosen.all() and found.families.max(initial=0) < n):
            raise ValueError("the draws name parents that do not exist")
        return found

    @classmethod
    def joined(cls, parts: Sequence["Draws"]) -> "Draws":
        """The draws of some stores, one after another."""
        if len(parts) == 1:
            return parts[0]
        width = max(part.families.shape[1] for part in parts)
        lists = np.concatenate([compacted(part.parent_lists(), width) for part in parts])
        return cls._of_sets(lists.swapaxes(0, 1))

    @classmethod
    def _of_sets(cls, lists: Iterable[Int[np.ndarray, "draws width"]]) -> "Draws":
        """From each node's parents in every draw, where one set always has the same list."""
        found = [np.unique(sets, axis=0, return_inverse=True) for sets in lists]
        return cls(
            families=compact(np.concatenate([distinct for distinct, _ in found])),
            first=np.r_[0, np.cumsum([len(distinct) for distinct, _ in found])],
            choices=np.stack([choices.ravel() for _, choices in found], axis=1),
        )

    def __len__(self) -> int:
        return len(self.choices)

    def __getitem__(self, which: slice | Int[np.ndarray, " m"]) -> "Draws":
        return dataclasses.replace(self, choices=self.choices[which])

    def spaced(self, count: int) -> Int[np.ndarray, " count"]:
        """The positions of up to `count` evenly spaced draws."""
        count = min(count, len(self))
        return np.arange(count) * len(self) // count

    def spread(self, count: int) -> "Draws":
        """Exactly `count` evenly spaced draws, with repeats if there are fewer."""
        return self[np.arange(count) * len(self) // count]

    def pruned(self) -> "Draws":
        """The same draws, without the parent sets that none of them has."""
        return self._of_sets(self.parent_lists().swapaxes(0, 1))

    def parent_lists(self) -> Int[np.ndarray, "draws n width"]:
        """Every node's parents, padded with -1."""
        return self.families[self.first[:-1] + self.choices]

    def parents(self, draw: int, node: int) -> tuple[int, ...]:
        """One parent set, in rising order."""
        members = self.families[self.first[node] + self.choices[draw, node]].tolist()
        return tuple(sorted(u for u in members if u >= 0))

    def by_family(self, node: int) -> Iterator[tuple[tuple[int, ...], Int[np.ndarray, " some"]]]:
        """Each parent set that a node has, and the draws in which it does."""
        return ((self.parents(draws[0], node), draws) for draws in groups(self.choices[:, node]))

    def distinct(self) -> tuple[Places, Int[np.ndarray, "used width"], Int[np.ndarray, "draws n"]]:
        """The children and parents of the families that occur, and which each draw has."""
        used, places = np.unique(self.first[:-1] + self.choices, return_inverse=True)
        nodes = np.asarray(np.searchsorted(self.first, used, "right")) - 1
        return nodes, self.families[used], places.reshape(self.choices.shape)

    def sizes(self) -> Int[np.ndarray, " draws"]:
        """Each DAG's number of edges."""
        counts = (self.families >= 0).sum(axis=1, dtype=np.uint16)
        nodes = zip(self.first, self.choices.T, strict=False)
        return sum((counts[start + choices] for start, choices in nodes), np.zeros(len(self), int))

    def has_edges(
        self, parents: Int[np.ndarray, " edges"], children: Int[np.ndarray, " edges"]
    ) -> Bool[np.ndarray, "draws edges"]:
        """Whether each draw has each of some edges."""
        found = np.zeros((len(parents), len(self)), bool)
        for row, u, v in zip(found, parents, children, strict=True):
            has_parent = (self.families[self.first[v] : self.first[v + 1]] == u).any(axis=1)
            row[:] = has_parent[self.choices[:, v]]
        return found.T

    def upstream(self, nodes: Sequence[int], cut: Collection[int]) -> Bool[np.ndarray, "draws n"]:
        """Some nodes and their ancestors, once the edges into the `cut` nodes are gone."""
        n = self.choices.shape[1]
        found = np.tile(np.isin(range(n + 1), nodes), (len(self), 1))  # Padding marks the last.
        seen = np.tile(np.isin(range(n + 1), [*cut, n]), (len(self), 1))
        while (new := found & ~seen).any():
            seen |= new
            draw, node = np.nonzero(new)
            found[draw[:, None], self.families[self.first[node] + self.choices[draw, node]]] = True
        return found[:, :n]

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

    def frequencies(
        self, relation: Callable[..., Relation], **settings: np.ndarray
    ) -> Float[np.ndarray, "n n"]:
        """The share of draws in which each entry of a relation holds. Memory is one batch's.

        Batches are padded to one size with empty DAGs, so the relation must hold nowhere in those.
        """
        n, bound = self.choices.shape[1], Partial(relation, **settings)

        def count(batch: Draws) -> Int[np.ndarray, "n n"]:
            more = [(0, self._batch_size - len(batch)), (0, 0), (0, 0)]
            return on_device(_count, bound, np.pad(batch.parent_lists(), more, constant_values=-1))

        total, batches = np.zeros((n, n)), list(self._batches())
        for start in range(0, len(batches), 16):
            total += np.sum(parallel_map(count, batches[start : start + 16]), axis=0)
        return total / len(self)

    def matrices(self, relation: RelationOf) -> Bool[np.ndarray, "draws n n"]:
        """A relation's matrix in every draw."""
        return np.concatenate(
            [on_device(_map, Partial(relation), batch.parent_lists()) for batch in self._batches()]
        )

    @property
    def _batch_size(self) -> int:
        return int(np.clip(_BATCH_CELLS // self.choices.shape[1] ** 2, 1, _MOST_IN_BATCH))

    def _batches(self) -> Iterator["Draws"]:
        size = self._batch_size
        return (self[start : start + size] for start in range(0, max(len(self), 1), size))


def compact(lists: Int[np.ndarray, "families _"]) -> Int[np.ndarray, "families width"]:
    """Lists of nodes with their padding last, and little of it.

    The width is rounded up, so it seldom changes and what is compiled for it is reused.
    """
    width = 4 * -(-int((lists >= 0).sum(axis=1).max(initial=1)) // 4)
    return compacted(lists, min(width, lists.shape[1]))


def ancestries(parents: Int[Any, "draws n _"]) -> Bool[Any, "draws n n"]:
    """`ancestry` of many DAGs. The host holds each node's ancestors as bits."""
    if namespace(parents) is jnp:
        return _map(ancestry, parents)
    (count, n, _), lists = (
        parents.shape,
        compacted(parents, int((parents >= 0).sum(2).max(initial=1))),
    )
    own = np.packbits(np.eye(n + 1, n, dtype=bool), axis=1)  # Padding reads the last, empty row.
    rows, draws = np.tile(own, (count, 1, 1)), np.arange(count)
    for nodes in depths(lists).argsort().T:
        rows[draws, nodes] |= np.bitwise_or.reduce(
            rows[draws[:, None], lists[draws, nodes]], axis=1
        )
    return np.unpackbits((rows ^ own)[:, :n], axis=2, count=n).view(bool).swapaxes(1, 2)


def groups(labels: Int[np.ndarray, " m"]) -> list[Int[np.ndarray, " some"]]:
    """The places of each label that occurs."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []


def _map(relation: RelationOf, parents: Int[Array, "draws n width"]) -> Bool[Array, "draws n n"]:
    return jax.vmap(relation)(parents.astype(jnp.int32))


def _count(relation: RelationOf, parents: Int[Array, "draws n width"]) -> Int[Array, "n n"]:
    return _map(relation, parents).sum(axis=0, dtype=jnp.int32)
