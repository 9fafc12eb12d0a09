"""The search space: all that a sampler knows of the problem.

Every node has a short list of candidate parents, and a parent set is a bitmask over that list,
so the number of nodes is unlimited. Samplers ask in terms of *ranks*: each node has a positive
integer, a set's rank is the largest among its members, and the empty set has rank 0. Orders,
partitions and levels are all ranks.

Queries take many chains at once, on the last axis. Arrays are padded and loops stop at each
node's own count, so a hub slows no other node, and new candidates need no new compilation.
"""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxdag._runtime import materialise, take
from jaxdag._tables.lattice import draw_subset

T = TypeVar("T")
Ranks = Int[Array, "n chains"]
Parents = Int[Array, "n chains"]
Sums = Float[Array, "bounds chains"]


class Space(eqx.Module):
    """Log weights of the parent sets within each node's candidates, shifted to a maximum of 0.

    Attributes:
        candidates: Each node's candidates, padded with -1.
        counts: How many each node has.
        starts: Where each node's table begins.
        sums: The subset sums of all tables.
        stages: The stages of those sums. Stage 0 holds the weights themselves.
        uses: The `(node, bit)` places at which a node is a candidate, grouped by that candidate.
        first_use: Where each candidate's group of `uses` begins.
    """

    candidates: Int[Array, "n width"]
    counts: Int[Array, " n"]
    starts: Int[Array, " n"]
    sums: Float[Array, " entries"]
    stages: Float[Array, "width entries"]
    uses: Int[Array, "n*width 2"]
    first_use: Int[Array, " n+1"]

    @property
    def nodes(self) -> Int[Array, " n"]:
        """0 to n - 1."""
        return jnp.arange(len(self.counts), dtype=jnp.int32)

    def log_sums(
        self, node: Int[Array, "*nodes"], ranks: Ranks, bounds: Int[Array, "*nodes bounds chains"]
    ) -> Float[Array, "*nodes bounds chains"]:
        """The log of the total weight of a node's parent sets with a rank below each bound."""
        masks = self._below(node, ranks, bounds)
        return materialise(lambda: self._look_up(node, masks, bounds), node.ravel()[0])

    def fold_children(
        self,
        node: Int[Array, ""],
        ranks: Ranks,
        lags: Int[Array, " bounds"],
        update: Callable[[T, Int[Array, ""], Sums, Sums], T],
        initial: T,
    ) -> T:
        """Fold `update(carry, child, sums without, sums with)` over the node's possible children.

        The sums are `log_sums` at the child's own rank minus each lag: once as if the node were
        above every bound, and once as if it were below.
        """

        def visit(use: Array, carry: T) -> T:
            child, bit = take(self.uses, use)
            bounds = take(ranks, child) - lags[:, None]
            masks = self._below(child, ranks, bounds)
            both = masks & ~(1 << bit), masks | (1 << bit)
            sums = materialise(lambda: [self._look_up(child, m, bounds) for m in both], use)
            return update(carry, child, *sums)

        return lax.fori_loop(self.first_use[node], self.first_use[node + 1], visit, initial)

    def draw(
        self, ranks: Ranks, lower: Ranks, upper: Ranks, uniform: Float[Array, "n chains"]
    ) -> Parents:
        """Draw for every node, by weight, a parent set with `lower <= rank < upper`."""
        masks = self._below(self.nodes, ranks, jnp.stack([upper, lower], axis=1))
        start, bits = self.starts[:, None], self.counts.max()
        return draw_subset(self.stages, bits, start, masks[:, 0], masks[:, 1], lower <= 0, uniform)

    def redraw(
        self, parents: Parents, node: Int[Array, " chains"], uniform: Float[Array, " chains"]
    ) -> Parents:
        """Draw anew one node's parents in each DAG, by weight, from the sets with no cycle."""
        chosen = self.nodes[:, None] == node
        downstream = self.longest_paths(parents, chosen.astype(jnp.int32)) > 0
        candidates = take(self.candidates, node).T
        allowed = (candidates >= 0) & ~jnp.take_along_axis(downstream, candidates, axis=0)
        bits = jnp.arange(len(candidates), dtype=jnp.int32)[:, None]
        within = jnp.where(allowed, 1 << bits, 0).sum(axis=0, dtype=jnp.int32)
        start, free = take(self.starts, node), jnp.ones(node.shape, bool)
        drawn = draw_subset(self.stages, self.counts.max(), start, within, within, free, uniform)
        return jnp.where(chosen, drawn, parents)

    def longest_paths(self, parents: Parents, lengths: Ranks) -> Ranks:
        """Each node's own length, plus the largest such total among its parents."""

        def relax(carry: tuple[Ranks, Array]) -> tuple[Ranks, Array]:
            def include(bit: Array, top: Ranks) -> Ranks:
                total = take(carry[0], jnp.maximum(take(self.candidates.T, bit), 0))
                return jnp.maximum(top, jnp.where((parents >> bit) & 1 == 1, total, 0))

            top = lax.fori_loop(jnp.int32(0), self.counts.max(), include, jnp.zeros_like(lengths))
            return lengths + top, (lengths + top != carry[0]).any()

        return lax.while_loop(lambda carry: carry[1], relax, (lengths, jnp.array(True)))[0]

    def _below(
        self, node: Int[Array, "*nodes"], ranks: Ranks, bounds: Int[Array, "*nodes bounds chains"]
    ) -> Int[Array, "*nodes bounds chains"]:
        """The masks of the candidates with a rank below each bound."""

        def include(bit: Array, masks: Array) -> Array:
            candidate = take(self.candidates, (node, bit))
            rank = take(ranks, jnp.maximum(candidate, 0))[..., None, :]
            value = jnp.where(candidate >= 0, 1 << bit, 0)[..., None, None]
            return masks | jnp.where(rank < bounds, value, 0)

        count = take(self.counts, node).max()
        return lax.fori_loop(jnp.int32(0), count, include, jnp.zeros_like(bounds))

    def _look_up(self, node: Array, masks: Array, bounds: Array) -> Array:
        sums = take(self.sums, take(self.starts, node)[..., None, None] + masks)
        return jnp.where(bounds > 0, sums, -jnp.inf)
