"""The search space: all that a sampler knows of the problem.

Every node has a short list of candidate parents, and a parent set is a bitmask over that list,
so the number of nodes is unlimited. Most questions are in terms of *ranks*: each node has a
positive integer, a set's rank is the largest among its members, and the empty set has rank 0.
Orders, partitions and levels are all ranks.

Queries take many chains at once, on the last axis. Arrays are padded, so new candidates need no new
compilation. Loops over candidates and children come from `forms`, so a hub slows no other node.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxdag._spaces import colouring
from jaxdag._spaces.lattice import draw_subset
from jaxdag._spaces.precision import has_weight, rounded
from jaxdag._support.forms import accelerated, add_ranges, few_steps, fixed_point, fold, materialise
from jaxdag._support.runtime import namespace, take

Ranks = Int[Array, "n chains"]
Parents = Int[Array, "n chains"]
Blocks = Int[Array, "n chains"]
LogSums = Inexact[Array, "bounds chains"]
SetNodes = Int[Array, "*#sets"]
Masks = Int[Array, "*sets"]
LogWeights = Inexact[Array, "*sets"]

_LARGEST_REST = np.log(7 / 8)
"""A difference of two sums is used only if it keeps an eighth, and so loses three bits at most."""


class Space(eqx.Module):
    """Log weights of the parent sets within each node's candidates, shifted to a maximum of 0.

    Log weights and their sums may be split, as `precision` describes.

    Kernels call its methods, and read none of its arrays.

    Attributes:
        _candidates: Each node's candidates, padded with -1.
        _bits: The bit of each. The members of a bundle share one, as in the `Codebook`.
        _counts: How many candidates each node has.
        _full: Each node's mask of all its candidates.
        _singles: Its mask of those that are in no bundle.
        _starts: Where each node's table begins.
        _weights: All tables.
        _sums: The subset sums of all tables.
        _keep: The probability that a draw keeps each bit, from `sum_transform_with_draws`.
        _containing: The sums over the subsets that hold each bit. Only `share` needs any rows.
        _uses: The `(node, bit)` places at which a node is a candidate, grouped by that candidate.
        _first_use: Where each candidate's group of uses begins.
        _colours: Sets of nodes that share no factor, from `colouring`.
    """

    _candidates: Int[Array, "n width"]
    _bits: Int[Array, "n width"]
    _counts: Int[Array, " n"]
    _full: Int[Array, " n"]
    _singles: Int[Array, " n"]
    _starts: Int[Array, " n"]
    _weights: Inexact[Array, " entries"]
    _sums: Inexact[Array, " entries"]
    _keep: Float[Array, "bits entries"]
    _containing: Inexact[Array, "_ entries"]
    _uses: Int[Array, "n*width 2"]
    _first_use: Int[Array, " n+1"]
    _colours: Int[Array, "colours size"]

    has_blocks: ClassVar[bool] = False
    """Whether a node has several blocks of sets, as in a `WideSpace`."""

    @property
    def n(self) -> int:
        """The number of nodes."""
        return self._counts.shape[0]

    @property
    def nodes(self) -> Int[Array, " n"]:
        """0 to n - 1."""
        return jnp.arange(self.n, dtype=jnp.int32)

    @property
    def dtype(self) -> np.dtype:
        """The type of a kernel's ordinary numbers."""
        return self._keep.dtype

    @property
    def is_simple(self) -> bool:
        """Whether its queries need only plain float32 arithmetic and lookups."""
        return self._sums.dtype == jnp.float32

    # Blocks

    def at(self, blocks: Blocks) -> Self:
        """The space in which each chain's nodes keep to the given blocks."""
        return self

    def propose(self, uniforms: Float[Array, "2 n chains"]) -> Blocks:
        """A random block for each node."""
        return jnp.zeros((self.n, uniforms.shape[-1]), jnp.int32)

    def log_reference(self, blocks: Blocks) -> Float[Array, "n chains"]:
        """The log probability of each block under `propose`, up to a constant."""
        return jnp.zeros(blocks.shape, self.dtype)

    def codes(self, parents: Parents) -> Int[Array, "n chains"]:
        """Each parent set's number in the `Codebook`."""
        return parents

    # Edges

    def movable(self, node: SetNodes, masks: Masks) -> Masks:
        """The members of each mask that a set can gain or lose alone, and stay in its block."""
        return masks & take(self._singles, node)

    def nth_member(self, node: SetNodes, masks: Masks, index: Masks) -> tuple[SetNodes, Masks]:
        """Movable member number `index` of each mask, and its bit. That is 0 if there is none."""

        def skip(left: Array, masks: Masks) -> Masks:
            return jnp.where(left < index, masks & (masks - 1), masks)

        masks = few_steps(index.max(), len(self._keep), skip, self.movable(node, masks))
        bit = masks & -masks
        position = jnp.where(bit > 0, lax.population_count(self.movable(node, bit - 1)), 0)
        return jnp.maximum(take(self._candidates, (node, position)), 0), bit

    def random_edge(self, uniform: Float[Array, " chains"]) -> tuple[SetNodes, SetNodes, Masks]:
        """A movable edge's tail, head and bit, uniformly. Now and then the bit is 0."""
        count = self._first_use[-1]
        use = (uniform * (count + 1)).astype(jnp.int32)
        head, position = take(self._uses, jnp.where(use < count, use, 0)).T
        tail, bit = (take(array, (head, position)) for array in (self._candidates, self._bits))
        return jnp.maximum(tail, 0), head, jnp.where(use < count, self.movable(head, bit), 0)

    def reversible(self) -> Int[Array, "n 1"]:
        """Every node's mask of the candidates whose edge is movable in both directions."""
        return self._both_ways()[1].sum(axis=1, keepdims=True, dtype=jnp.int32)

    def links(self, parents: Parents) -> tuple[SetNodes, Masks, Int[Array, "n width"]]:
        """Each node's candidates, their bits, and how many chains have an edge either way.

        The last two are 0 unless the edge is `reversible`. Padding is the node.
        """
        others, bits, back = self._both_ways()
        linked = (parents[:, None] & bits[..., None]) | (take(parents, others) & back[..., None])
        return others, bits, (linked > 0).sum(axis=2, dtype=jnp.int32) * (bits > 0)

    def _both_ways(self) -> tuple[SetNodes, Masks, Masks]:
        """The first two of `links`, and the bit that each node has in its candidates' masks."""
        others = jnp.where(self._candidates < 0, self.nodes[:, None], self._candidates)
        bits = self.movable(self.nodes[:, None], self._bits)
        mutual = take(self._candidates, others) == self.nodes[:, None, None]
        back = jnp.where(mutual, take(bits, others), 0).max(axis=2)
        return others, jnp.where(back > 0, bits, 0), back

    def adjacency(self, parents: Parents) -> Bool[Array, "n n chains"]:
        """The `[parent, child]` matrix of each chain's masks."""

        def include(dag: Array, bit: Array, member: Array) -> Array:
            return dag | ((parents & bit > 0) & (self.nodes[:, None, None] == member))

        numbers = jnp.broadcast_to(self.nodes[:, None], parents.shape)
        empty = jnp.zeros((self.n, *parents.shape), bool)
        return self._fold_candidates(self.nodes, numbers, include, empty, jnp.logical_or)

    def masks(self, dag: Bool[Array, "n n chains"]) -> Parents:
        """The reverse of `adjacency`. What the space cannot hold is left out."""
        numbers = jnp.broadcast_to(self.nodes[:, None], dag.shape[1:])
        absent = self.matching(numbers, lambda u: ~jnp.take_along_axis(dag, u[None], axis=0)[0])
        return self._every(self.nodes) & ~absent

    # Masks

    def below(
        self,
        node: Int[Array, "*nodes"],
        ranks: Ranks,
        bounds: Int[Array, "*nodes bounds chains"],
        lowest: Int[Array, ""] | None = None,
    ) -> Int[Array, "*nodes bounds chains"]:
        """The masks of the candidates with a rank below each bound. `lowest` is below them all."""

        def exclude(masks: Array, bit: Array, rank: Array) -> Array:
            return masks & ~jnp.where(rank[..., None, :] < bounds, 0, bit[..., None, :])

        every = jnp.broadcast_to(self._every(node)[..., None, :], bounds.shape)
        return self._fold_candidates(node, ranks, exclude, every, jnp.bitwise_and, lowest)

    def among(self, flags: Bool[Array, "n chains"]) -> Int[Array, "n chains"]:
        """Every node's mask of the candidates that are flagged. A bundle needs all its members."""
        return self._every(self.nodes) & ~self.matching(flags, jnp.logical_not)

    def matching(self, values: Array, test: Callable[[Array], Array]) -> Int[Array, "n chains"]:
        """Every node's mask of the bits for which some candidate's value passes the test."""

        def include(masks: Array, bit: Array, value: Array) -> Array:
            return masks | jnp.where(test(value), bit, 0)

        none = jnp.zeros(values.shape, jnp.int32)
        return self._fold_candidates(self.nodes, values, include, none, jnp.bitwise_or)

    # Weights

    def weight(self, node: SetNodes, parents: Masks) -> LogWeights:
        """The log weight of one parent set."""
        return take(self._weights, self._place(node, parents))

    def total(self, node: SetNodes, within: Masks) -> LogWeights:
        """The log of the total weight of a mask's subsets."""
        return take(self._sums, self._place(node, within))

    def share(self, node: SetNodes, within: Masks, needed: Masks) -> tuple[LogWeights, LogWeights]:
        """`total`, and the log of the share of it that lies in sets with a `needed` member.

        A small share would be lost in the difference of two totals. It is added up instead,
        from the sets whose first needed member is each of them in turn.
        """
        masks = within, within & ~needed
        whole, rest = materialise(lambda: [self.total(node, m) for m in masks], self._counts[0])
        log_rest = rounded(rest - whole)
        plain = log_rest < _LARGEST_REST

        def add(_: Array, carry: tuple[Array, Masks, Masks]) -> tuple[Array, Masks, Masks]:
            share, within, needed = carry
            first, live = needed & -needed, needed > 0
            bit = jnp.where(live, lax.population_count(first - 1), 0)
            term = take(self._containing, (bit, jnp.where(live, self._place(node, within), 0)))
            share = jnp.where(live, jnp.logaddexp(share, rounded(term - whole)), share)
            return share, within & ~first, needed & ~first

        share = jnp.where(plain, jnp.log(1 - jnp.exp(log_rest)), -jnp.inf)
        left = jnp.where(plain | ~has_weight(whole), 0, needed & within)
        count = lax.population_count(left).max()
        return whole, few_steps(count, len(self._containing), add, (share, within, left))[0]

    def log_sums(
        self, node: Int[Array, "*nodes"], ranks: Ranks, bounds: Int[Array, "*nodes bounds chains"]
    ) -> Inexact[Array, "*nodes bounds chains"]:
        """The log of the total weight of a node's parent sets with a rank below each bound."""
        masks = self.below(node, ranks, bounds)
        return materialise(lambda: self._look_up(node, masks, bounds), node.ravel()[0])

    # Moving nodes

    def update_nodes(
        self, update: Callable[..., Array], ranks: Ranks, *noise: Float[Array, "n chains"]
    ) -> Ranks:
        """Give every node in turn the rank `update(ranks, node, *its noise)`.

        That may depend only on the node's factor and on those of its possible children. An
        accelerator then passes several nodes that share none, along a first axis.
        """

        def one(ranks: Ranks, inputs: tuple[Array, ...]) -> tuple[Ranks, None]:
            rank = update(ranks, *inputs)
            return lax.dynamic_update_index_in_dim(ranks, rank, inputs[0], axis=0), None

        def several(colour: Array, ranks: Ranks) -> Ranks:
            nodes = take(self._colours, colour)
            real = jnp.maximum(nodes, 0)
            new = update(ranks, real, *(take(uniforms, real) for uniforms in noise))
            return ranks.at[nodes].set(new, mode="drop", wrap_negative_indices=False)

        # The anchors of blocks join nodes that the colouring takes to be unrelated.
        if not (accelerated() and len(self._colours)) or self.has_blocks:
            return lax.scan(one, ranks, (self.nodes, *noise))[0]
        usual = jnp.arange(colouring.COLOURS, dtype=jnp.int32)
        ranks = lax.scan(lambda ranks, colour: (several(colour, ranks), None), ranks, usual)[0]
        count = (self._colours[:, 0] >= 0).sum(dtype=jnp.int32)
        return lax.fori_loop(jnp.int32(len(usual)), count, several, ranks)

    def add_children(
        self,
        node: Int[Array, "*nodes"],
        ranks: Ranks,
        lags: Int[Array, " bounds"],
        places: Int[Array, "*nodes places chains"],
        term: Callable[[Array, Int[Array, ""], LogSums, LogSums], Array],
        initial: Inexact[Array, "*nodes places chains"],
    ) -> Inexact[Array, "*nodes places chains"]:
        """Add `term(places, child, sums without, sums with)` for a node's possible children.

        The sums are `log_sums` at the child's rank minus each lag: once as if the node were
        above every bound, and once as if it were below. Several nodes must share no child.
        """
        first, last, child_at = self._children(node)

        def visit(inputs: tuple[Array, Array], use: Array) -> Array:
            (node, places), (child, bit) = inputs, child_at(use)
            bounds = take(ranks, child) - lags[:, None]
            masks = self.below(child, ranks, bounds, lowest=node)
            both = masks & ~bit, masks
            sums = materialise(lambda: [self._look_up(child, m, bounds) for m in both], use)
            return term(places, child, *sums)

        return add_ranges(visit, (node, places), (first, last), self.n, initial)

    # Draws

    def draw(self, node: SetNodes, within: Masks, needed: Masks, uniform: LogWeights) -> Masks:
        """Draw by weight a subset of `within`, with a member of `needed` unless that is empty."""
        start, rest = self._place(node, jnp.zeros_like(within)), within & ~needed
        whole, lesser = (take(self._sums, start + mask) for mask in (within, rest))
        barred = jnp.where((needed > 0) & has_weight(whole), jnp.exp(rounded(lesser - whole)), 0)
        return draw_subset(
            self._keep, 32 - lax.clz(self._full.max()), start, within, rest, barred, uniform
        )

    def draw_between(
        self, ranks: Ranks, lower: Ranks, upper: Ranks, uniform: Float[Array, "n chains"]
    ) -> Parents:
        """Draw for every node, by weight, a parent set with `lower <= rank < upper`."""
        within, lesser = self.below(self.nodes, ranks, jnp.stack([upper, lower], 1)).swapaxes(0, 1)
        needed = jnp.where(lower > 0, within & ~lesser, 0)
        return self.draw(self.nodes[:, None], within, needed, uniform)

    # Paths

    def longest_paths(self, parents: Parents, lengths: Ranks) -> Ranks:
        """Each node's length, plus the largest such total among its parents."""
        return self._propagate(parents, lengths, jnp.maximum, jnp.add)

    def reach(self, parents: Parents, marks: Int[Array, "n chains"]) -> Int[Array, "n chains"]:
        """The union of the bits that mark each node and its ancestors."""
        return self._propagate(parents, marks, jnp.bitwise_or, jnp.bitwise_or)

    def inherit(
        self, parents: Parents, values: Ranks, merge: Callable[..., Array] = jnp.bitwise_or
    ) -> Ranks:
        """For each node, its parents' values merged into 0."""

        def include(merged: Ranks, bit: Array, value: Ranks) -> Ranks:
            return merge(merged, jnp.where(parents & bit > 0, value, 0))

        return self._fold_candidates(self.nodes, values, include, jnp.zeros_like(values), merge)

    def _propagate(
        self, parents: Parents, start: Ranks, merge: Callable[..., Array], add: Callable[..., Array]
    ) -> Ranks:
        def relax(values: Ranks) -> Ranks:
            return add(start, self.inherit(parents, values, merge))

        return fixed_point(relax, start)

    def _every(self, node: Int[Array, "*nodes"]) -> Int[Array, "*nodes #chains"]:
        return take(self._full, node)[..., None]

    def _fold_candidates(
        self,
        node: Array,
        values: Array,
        include: Callable[[Array, Array, Array], Array],
        initial: Array,
        merge: Any,
        skipped: Array | None = None,
    ) -> Array:
        """`fold` of `include(carry, bit, value)` over a node's candidates but one `skipped`."""

        def visit(position: Array, carry: Array) -> Array:
            candidate, bit = (
                take(array, (node, position)) for array in (self._candidates, self._bits)
            )
            bit = bit if skipped is None else jnp.where(candidate == skipped, 0, bit)
            return include(carry, bit[..., None], take(values, jnp.maximum(candidate, 0)))

        return fold(take(self._counts, node).max(), self._bits.shape[1], visit, initial, merge)

    def _children(
        self, node: Int[Array, "*nodes"]
    ) -> tuple[Array, Array, Callable[[Array], tuple[Array, Array]]]:
        """A range, and for each number in it a possible child and the node's bit in its masks."""

        def child_at(use: Array) -> tuple[Array, Array]:
            child, position = take(self._uses, use)
            return child, take(self._bits, (child, position))

        return self._first_use[node], self._first_use[node + 1], child_at

    def _place(self, node: SetNodes, masks: Masks) -> Masks:
        return take(self._starts, node) + masks

    def _look_up(self, node: Array, masks: Array, bounds: Array) -> Array:
        return jnp.where(bounds > 0, self.total(node[..., None, None], masks), -jnp.inf)


def at_node(values: Array, node: SetNodes) -> Array:
    """Each chain's value at the node that it chose."""
    return take(values, (node, jnp.arange(values.shape[-1], dtype=jnp.int32)))


def uses_of(candidates: Int[Any, "n width"]) -> tuple[Int[Any, "n*width 2"], Int[Any, " n+1"]]:
    """`Space._uses` and `Space._first_use`."""
    xp, (n, width) = namespace(candidates), candidates.shape
    users = xp.where(candidates >= 0, candidates, n).ravel()
    places = xp.argsort(users, stable=True).astype(np.int32)
    first_use = xp.searchsorted(users[places], xp.arange(n + 1, dtype=np.int32))
    return xp.stack([places // width, places % width], axis=1), first_use.astype(np.int32)
