"""Changes to the edges of many DAGs, in blocks that are accepted or refused as a whole."""

from typing import Literal, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse
from scipy.sparse import csgraph

from jaxdag._graphs.draws import Places

Graphs = Bool[np.ndarray, "chains n n"]
"""Indexed `[chain, child, parent]`."""


class Flips(NamedTuple):
    """Edges to add or remove. All those into one child are in one block, which is in one chain."""

    chains: Places
    children: Places
    parents: Places
    blocks: Places

    @classmethod
    def of(
        cls, n: int, chains: Places, children: Places, parents: Places, joined: np.ndarray | bool
    ) -> Self:
        """A `joined` edge puts both of its ends in one block."""
        joined, size = np.broadcast_to(joined, chains.shape), n * (chains.max(initial=0) + 1)
        ends = (n * chains + children)[joined], (n * chains + parents)[joined]
        blocks = _components(*ends, size, "weak") if joined.any() else np.arange(size)
        return cls(chains, children, parents, blocks[n * chains + children])

    def at(self, chosen: Bool[np.ndarray, " flips"]) -> "Flips":
        """Some of them."""
        return Flips(*(field[chosen] for field in self))

    def applied(self, graphs: Graphs) -> Graphs:
        """A changed copy of the graphs."""
        changed = graphs.copy()
        changed[self.chains, self.children, self.parents] ^= True
        return changed

    def acyclic(
        self, graphs: Bool[np.ndarray, "sets chains n n"], rng: np.random.Generator
    ) -> Bool[np.ndarray, " flips"]:
        """Try the blocks in a random order, and keep each that leaves all its graphs acyclic.

        Only the edges on some cycle of the old and new edges together need to be looked at.
        """
        sets, count, n, _ = graphs.shape
        union, flat = graphs.copy(), np.ravel_multi_index(self[:3], (count, n, n))
        union.reshape(sets, -1)[:, flat] = True
        edges = np.flatnonzero(union)
        blocks = np.full(len(edges), -1)
        blocks[np.searchsorted(edges, flat + count * n * n * np.arange(sets)[:, None])] = (
            self.blocks
        )
        heads, tails = edges // n, edges // n**2 * n + edges % n
        priorities, refused = rng.random(count * n + 1), np.zeros(count * n + 1, bool)
        doubtful = _on_cycles(heads, tails, union.size // n)
        heads, tails, blocks, edges = (field[doubtful] for field in (heads, tails, blocks, edges))
        chains, present = heads // n % count, graphs.ravel()[edges]
        keys, inverse = np.unique((chains + priorities[blocks])[blocks >= 0], return_inverse=True)
        turns = np.full(len(edges), -1)
        turns[blocks >= 0] = (np.arange(len(keys)) - np.searchsorted(keys, np.floor(keys)))[inverse]
        for turn in range(turns.max(initial=-1) + 1):
            trial, cyclic = np.flatnonzero(present ^ (turns == turn)), np.zeros(count, bool)
            cyclic[chains[trial[_on_cycles(heads[trial], tails[trial], union.size // n)]]] = True
            present ^= (turns == turn) & ~cyclic[chains]
            refused[blocks[(turns == turn) & cyclic[chains]]] = True
        return ~refused[self.blocks]


def _on_cycles(heads: Places, tails: Places, size: int) -> Bool[np.ndarray, " edges"]:
    labels = _components(heads, tails, size, "strong")
    return labels[heads] == labels[tails]


def _components(
    heads: Places, tails: Places, size: int, kind: Literal["weak", "strong"]
) -> Int[np.ndarray, " size"]:
    starts, order = np.zeros(size + 1, np.int32), np.argsort(heads, kind="stable")
    np.cumsum(np.bincount(heads, minlength=size), out=starts[1:])
    graph = sparse.csr_array(
        (np.ones(len(heads)), tails[order].astype(np.int32), starts), (size, size)
    )
    return csgraph.connected_components(graph, connection=kind)[1]
