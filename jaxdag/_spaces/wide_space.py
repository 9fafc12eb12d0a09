"""A search space that reaches beyond the candidates.

A node's parent sets fall into *blocks*. Block 0 holds the subsets of its candidates. Each other
block has an *anchor*, a few parents that all its sets share, and a table over the first few
candidates: one outside parent and a table for a plus-one space, or a whole set and no table.

Summing over all blocks would make each query n times dearer, or more. So a chain holds one block
for each node as part of its state. The anchor's members take the high bits of a mask, and every
query then works as in a plain `Space`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxdag._spaces.scorer import MOST_CANDIDATES
from jaxdag._spaces.space import Blocks, LogWeights, Masks, Parents, SetNodes, Space, at_node
from jaxdag._support.forms import fold, materialise
from jaxdag._support.runtime import take

_ANCHOR_BITS = 31 - MOST_CANDIDATES
"""The members of a larger anchor share its last bit."""


class _Held(NamedTuple):
    """Each chain's blocks: their tables' starts and bits, and their anchors' bits and members.

    `members` has a row for each node that has blocks, and a last one for all others. `sizes` has
    each row's largest anchor in any chain.
    """

    code: Int[Array, "n chains"]
    start: Int[Array, "n chains"]
    free: Int[Array, "n chains"]
    anchor: Int[Array, "n chains"]
    members: Int[Array, "size rows chains"]
    sizes: Int[Array, " rows"]


class WideSpace(Space):
    """A `Space` with further blocks, likeliest first. Queries need `at` first.

    Attributes:
        _anchors: The members of all anchors, padded with -1. The last anchor is empty.
        _first_anchor: Where each node's anchors begin.
        _block_starts: Where the tables of each node's further blocks begin. Those of one entry
            lie past the end of `_keep`.
        _block_bits: How many bits each of those tables has.
        _owners: The nodes that have further blocks. Anchors cost the others almost nothing.
        _rows: Each node's place among them, or else their number.
    """

    _anchors: Int[Array, "size blocks"]
    _first_anchor: Int[Array, " n+1"]
    _block_starts: Int[Array, " n"]
    _block_bits: Int[Array, " n"]
    _owners: Int[Array, " owners"]
    _rows: Int[Array, " n"]
    _chosen: _Held | None = eqx.field(default=None, kw_only=True)

    has_blocks: ClassVar[bool] = True

    def at(self, blocks: Blocks) -> Self:
        further, bits = blocks > 0, self._block_bits[:, None]
        places = jnp.where(further, self._first_anchor[:-1, None] + blocks - 1, -1)
        places = jnp.pad(take(places, self._owners), [(0, 1), (0, 0)], constant_values=-1)
        members = jnp.stack([take(row, places % len(row)) for row in self._anchors])
        sizes = take((members >= 0).sum(axis=0, dtype=jnp.int32), self._rows)
        offset, length = (blocks - 1) << bits, 1 << 32 - lax.clz(self._full[:, None])
        held = _Held(
            code=jnp.where(further, length + offset, 0),
            start=jnp.where(further, self._block_starts[:, None] + offset, self._starts[:, None]),
            free=jnp.where(further, 1 << bits, length) - 1,
            anchor=(1 << sizes.clip(max=_ANCHOR_BITS)) - 1 << MOST_CANDIDATES,
            members=members,
            sizes=(members >= 0).any(axis=2).sum(axis=0, dtype=jnp.int32),
        )
        return dataclasses.replace(self, _chosen=held)

    def propose(self, uniforms: Float[Array, "2 n chains"]) -> Blocks:
        """Block 0 half the time. Otherwise one of 1, 2-3, 4-7, ..., and a block within that."""
        count, octaves = self._octaves()
        octave = (2 * uniforms[0] * octaves).astype(jnp.int32)
        first = 1 << jnp.minimum(octave, octaves)
        block = first + (uniforms[1] * jnp.minimum(first, count + 1 - first)).astype(jnp.int32)
        return jnp.where(octave < octaves, block, 0)

    def log_reference(self, blocks: Blocks) -> Float[Array, "n chains"]:
        count, octaves = self._octaves()
        first = 1 << (31 - lax.clz(jnp.maximum(blocks, 1)))
        choices = jnp.where(blocks > 0, octaves * jnp.minimum(first, count + 1 - first), 1)
        return -jnp.log(choices.astype(self.dtype))

    def codes(self, parents: Parents) -> Int[Array, "n chains"]:
        return self._held.code + (parents & self._held.free)

    def weight(self, node: SetNodes, parents: Masks) -> LogWeights:
        free, anchor = at_node(self._held.free, node), at_node(self._held.anchor, node)
        return jnp.where(parents & ~free == anchor, super().weight(node, parents), -jnp.inf)

    def total(self, node: SetNodes, within: Masks) -> LogWeights:
        anchor = at_node(self._held.anchor, node)
        return jnp.where(within & anchor == anchor, super().total(node, within), -jnp.inf)

    def draw(self, node: SetNodes, within: Masks, needed: Masks, uniform: LogWeights) -> Masks:
        free, anchor = at_node(self._held.free, node), at_node(self._held.anchor, node)
        needed = jnp.where(needed & anchor > 0, 0, needed)
        return anchor | super().draw(node, within & free, needed, uniform)

    def _every(self, node: Int[Array, "*nodes"]) -> Int[Array, "*nodes chains"]:
        return super()._every(node) & take(self._held.free, node) | take(self._held.anchor, node)

    def _fold_candidates(
        self,
        node: Array,
        values: Array,
        include: Callable[[Array, Array, Array], Array],
        initial: Array,
        merge: Any,
        skipped: Array | None = None,
    ) -> Array:
        free = take(self._held.free, node)
        carry = super()._fold_candidates(
            node,
            values,
            lambda carry, bit, value: include(carry, bit & free, value),
            initial,
            merge,
            skipped,
        )

        members, row = self._held.members, take(self._rows, node)

        def visit(place: Array, carry: Array) -> Array:
            member = take(members, (place, row))
            counts = (member >= 0) & (skipped is None or member != skipped)
            bit = jnp.where(counts, _anchor_bit(place), 0)
            if row.size <= members.shape[1]:
                return include(carry, bit, at_node(values, jnp.maximum(member, 0)))
            by_row = materialise(lambda: at_node(values, take(members, place).clip(0)), place)
            return include(carry, bit, take(by_row, row))

        return fold(take(self._held.sizes, row).max(), len(self._anchors), visit, carry, merge)

    def _children(
        self, node: Int[Array, ""]
    ) -> tuple[Array, Array, Callable[[Array], tuple[Array, Array]]]:
        held, places = self._held, jnp.arange(len(self._anchors), dtype=jnp.int32)
        bits = jnp.where(self._candidates == node, self._bits, 0).max(axis=1)[:, None] & held.free
        anchored = jnp.where(held.members == node, _anchor_bit(places)[:, None, None], 0)
        bits |= take(anchored.max(axis=0), self._rows)
        counted = jnp.cumsum(bits.any(axis=1), dtype=jnp.int32)

        def child_at(use: Array) -> tuple[Array, Array]:
            child = (counted <= use).sum(dtype=jnp.int32)
            return child, take(bits, child)

        return jnp.int32(0), counted[-1], child_at

    def _place(self, node: SetNodes, masks: Masks) -> Masks:
        return at_node(self._held.start, node) + (masks & at_node(self._held.free, node))

    def _octaves(self) -> tuple[Int[Array, "n 1"], Int[Array, "n 1"]]:
        count = jnp.diff(self._first_anchor)[:, None]
        return count, 32 - lax.clz(count)

    @property
    def _held(self) -> _Held:
        assert self._chosen is not None
        return self._chosen


def _anchor_bit(place: Array) -> Array:
    return jnp.int32(1) << MOST_CANDIDATES + jnp.minimum(place, _ANCHOR_BITS - 1)
