"""BCDAG's proposal: any DAG that is one added, deleted or reversed edge away, uniformly.

A DAG's neighbours are held as two masks a node: the candidates whose edge may be added or deleted,
and those whose edge may be reversed.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxdag._inference.kernels.moves import LogRatio, MoveUniforms, choose, is_node, pick
from jaxdag._inference.kernels.turns import Moves
from jaxdag._spaces.space import Parents, Space, at_node

Operators = Int[Array, "2*n chains"]

_WORD = 31
"""Ancestors are found for this many nodes at a time, one bit each."""


def operators(space: Space, parents: Parents, kinds: Moves) -> Operators:
    """The changes that leave no cycle, among those of the kinds "add_delete" and "reverse"."""

    def visit(word: Array, carry: tuple[Parents, Parents]) -> tuple[Parents, Parents]:
        marks = jnp.where(space.nodes // _WORD == word, 1 << space.nodes % _WORD, 0)[:, None]
        ancestors = space.reach(parents, jnp.broadcast_to(marks, parents.shape)) & ~marks
        remote = space.inherit(parents, ancestors)
        below = space.matching(ancestors, lambda above: above & marks > 0)
        detour = space.matching(
            jnp.broadcast_to(marks, parents.shape), lambda mark: mark & remote > 0
        )
        return carry[0] | below, carry[1] | detour

    none, words = jnp.zeros_like(parents), -(-len(parents) // _WORD)
    below, detour = lax.fori_loop(jnp.int32(0), jnp.int32(words), visit, (none, none))
    toggles = (
        space.movable(space.nodes[:, None], space.among(none == 0)) & ~below
        if "add_delete" in kinds
        else none
    )
    reversals = parents & space.reversible() & ~detour if "reverse" in kinds else none
    return jnp.concatenate([toggles, reversals])


def log_count(space: Space, parents: Parents, kinds: Moves) -> LogRatio:
    """The log of the number of neighbours, or 0 if there are none."""
    return _log_total(operators(space, parents, kinds))


def propose(
    space: Space, kinds: Moves, exact: bool, parents: Parents, uniforms: MoveUniforms
) -> tuple[Parents, LogRatio]:
    """A neighbour. Unless `exact`, it is taken to have as many neighbours as the present DAG."""
    n, allowed = len(parents), operators(space, parents, kinds)
    counts = lax.population_count(allowed)
    row = choose(jnp.log(counts.astype(jnp.float32)), uniforms[0])
    head, index = row % n, pick(uniforms[1], at_node(counts, row))
    tail, bit = space.nth_member(head, at_node(allowed, row), index)
    back = space.movable(tail, at_node(space.among(is_node(head, n)), tail))
    turned = (row >= n) & (bit > 0)
    proposed = parents ^ jnp.where(is_node(head, n), bit, 0) | jnp.where(
        is_node(tail, n) & turned, back, 0
    )
    if not exact:
        return proposed, jnp.zeros(row.shape, jnp.float32)
    return proposed, _log_total(allowed) - log_count(space, proposed, kinds)


def _log_total(allowed: Operators) -> LogRatio:
    return jnp.log(jnp.maximum(lax.population_count(allowed).sum(axis=0), 1).astype(jnp.float32))
