"""Moves of a DAG that draw whole parent sets. Each is reversible with respect to the posterior.

Any sampler can use one: it draws a DAG for its state, moves it, takes a state for the result, and
accepts that with probability `exp((beta - 1) * change of energy)`. A cold chain always accepts.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdag._inference.kernels.moves import (
    Energy,
    LogRatio,
    MoveUniforms,
    PerChain,
    accept,
    choose,
    is_node,
    pick,
    reheating,
)
from jaxdag._inference.kernels.sampler import Betas, ChainState
from jaxdag._inference.kernels.turns import Moves, MoveWeights, Turns, turns
from jaxdag._spaces.precision import rounded
from jaxdag._spaces.space import Blocks, Parents, Space, at_node
from jaxdag._support.forms import accelerated, fixed_point

DagMove = Callable[[Space, Parents, Blocks, MoveUniforms], tuple[Parents, Blocks]]

UNIFORMS = 5
"""How many random numbers a move takes."""


def redraw(
    space: Space, parents: Parents, blocks: Blocks, uniforms: MoveUniforms
) -> tuple[Parents, Blocks]:
    """Draw anew one node's parents, by weight, from the sets with no cycle.

    These moves alone lead from any DAG to any other, so they make every chain irreducible.
    """
    node = pick(uniforms[0], len(parents))
    descendants = space.at(blocks).reach(parents, is_node(node, len(parents)).astype(jnp.int32))
    return _redraw_among(space, parents, blocks, node, descendants == 0, uniforms)


def redraw_run(
    space: Space,
    parents: Parents,
    blocks: Blocks,
    lengths: PerChain,
    uniforms: Float[Array, "longest 5 chains"],
) -> tuple[Parents, Blocks]:
    """`redraw` for a run of consecutive nodes, with one pass over the DAG's paths for all.

    A run is as likely as its reverse, which makes the whole move reversible. Paths are cut at the
    run's nodes, so that no redraw changes the pieces; each redraw then joins them as they are now.
    """
    n, steps = len(parents), jnp.arange(len(uniforms), dtype=jnp.int32)
    if len(steps) == 1:
        return redraw(space, parents, blocks, uniforms[0])
    first, direction = pick(uniforms[0, 0], n), 2 * pick(uniforms[1, 0], 2) - 1
    run = (first + direction * steps[:, None]) % n
    places = direction * (space.nodes[:, None] - first) % n
    marks = jnp.where(places < len(steps), 1 << places, 0)
    upstream = space.at(blocks).reach(jnp.where(marks > 0, 0, parents), marks)

    def visit(old: tuple[Parents, Blocks], inputs: tuple[Array, ...]) -> tuple[tuple, None]:
        step, node, for_redraw = inputs
        links = at_node(space.at(old[1]).inherit(old[0], upstream), run)
        below = _descendants(links, step)
        new = _redraw_among(space, *old, node, upstream & below == 0, for_redraw)
        return jax.tree.map(functools.partial(jnp.where, step < lengths), new, old), None

    return lax.scan(visit, (parents, blocks), (steps, run, uniforms))[0]


def _descendants(parents: Int[Array, "k chains"], start: Int[Array, ""]) -> PerChain:
    """The mask of a node and its descendants, in DAGs of k nodes with masks for parent sets."""
    bits = 1 << jnp.arange(len(parents), dtype=jnp.int32)[:, None]
    if accelerated():  # Each squaring doubles the length of the paths that are known.
        above = parents | bits
        for _ in range((len(parents) - 2).bit_length()):
            above = jnp.bitwise_or.reduce(jnp.where(above[:, None] & bits > 0, above, 0), axis=1)
        return _union(jnp.where(above & 1 << start > 0, bits, 0))

    def spread(reached: Int[Array, "k chains"]) -> Int[Array, "k chains"]:
        return jnp.where(parents & _union(reached) > 0, bits, reached)

    return _union(fixed_point(spread, jnp.broadcast_to(bits & 1 << start, parents.shape)))


def _union(masks: Int[Array, "k chains"]) -> PerChain:
    return functools.reduce(jnp.bitwise_or, masks)


def _redraw_among(
    space: Space,
    parents: Parents,
    blocks: Blocks,
    node: PerChain,
    allowed: Bool[Array, "n chains"],
    uniforms: MoveUniforms,
) -> tuple[Parents, Blocks]:
    chosen = is_node(node, len(parents))

    def within(blocks: Blocks) -> PerChain:
        return at_node(space.at(blocks).among(allowed), node)

    def log_ratio(blocks: Blocks) -> Array:
        return space.at(blocks).total(node, within(blocks)) - at_node(
            space.log_reference(blocks), node
        )

    if space.has_blocks:
        proposed = jnp.where(chosen, space.propose(uniforms[2:4, None]), blocks)
        blocks = accept(
            uniforms[4], rounded(log_ratio(proposed) - log_ratio(blocks)), proposed, blocks
        )
    drawn = space.at(blocks).draw(node, within(blocks), jnp.zeros_like(node), uniforms[1])
    return jnp.where(chosen, drawn, parents), blocks


def new_reversal(
    space: Space, parents: Parents, blocks: Blocks, uniforms: MoveUniforms
) -> tuple[Parents, Blocks]:
    """Turn an edge round, and draw anew the parents of both its ends.

    This is the move of Grzegorczyk and Husmeier (2008). Both ends lose their parents. The old tail
    draws a set that holds the head, and then the head draws any set that makes no cycle.
    """
    space, n = space.at(blocks), len(parents)
    edges = lax.population_count(space.movable(space.nodes[:, None], parents))
    head = choose(jnp.log(edges.astype(jnp.float32)), uniforms[0])
    index = pick(uniforms[1], at_node(edges, head))
    tail, bit = space.nth_member(head, at_node(parents, head), index)
    is_tail, is_head = is_node(tail, n), is_node(head, n)
    marks = is_tail.astype(jnp.int32) + 2 * is_head.astype(jnp.int32)
    downstream = space.reach(jnp.where(marks > 0, 0, parents), marks)

    def mask(node: PerChain, flags: Bool[Array, "n chains"]) -> PerChain:
        return at_node(space.among(flags), node)

    # The order is: the tail with the head as a parent, the head after it; then the way back.
    free, back = space.among(downstream == 0), space.movable(tail, mask(tail, is_head))
    nodes = jnp.stack([tail, head, head, tail])
    within = jnp.stack(
        [
            mask(tail, downstream & 1 == 0),
            at_node(free, head),
            mask(head, downstream & 2 == 0),
            at_node(free, tail),
        ]
    )
    needed = jnp.stack([back, jnp.zeros_like(back), bit, jnp.zeros_like(back)])
    whole = space.total(nodes, within)
    rest = rounded(space.total(nodes, within & ~needed) - whole)
    share = jnp.where(needed > 0, 1 - jnp.exp(rest), 1)
    # A share lost in rounding cannot be drawn from. This test is the same on the way back.
    least = jnp.minimum(2**10 * jnp.finfo(share.dtype).eps * jnp.maximum(abs(whole.real), 1), 0.5)
    possible = (share > least).all(axis=0) & (back > 0) & edges.any(axis=0)

    drawn = space.draw(nodes[:2], within[:2], needed[:2], uniforms[2:4])
    proposed = jnp.where(is_tail, drawn[0], jnp.where(is_head, drawn[1], parents))
    logs = whole + jnp.log(share)
    counts = edges.sum(axis=0) / lax.population_count(
        space.movable(space.nodes[:, None], proposed)
    ).sum(axis=0)
    log_ratio = rounded((logs[0] - logs[3]) + (logs[1] - logs[2])) + jnp.log(counts)
    return accept(uniforms[4], jnp.where(possible, log_ratio, -jnp.inf), proposed, parents), blocks


DAG_MOVES: dict[str, DagMove] = {"new_reversal": new_reversal, "redraw": redraw}


def with_redraws(moves: Moves) -> Moves:
    """The moves, and the redraws that keep a chain irreducible. Beside weights, one a sweep."""
    return MoveWeights(moves, redraw=0) if isinstance(moves, MoveWeights) else (*moves, "redraw")


def dag_noise(moves: Moves, n: int, more: int = 0) -> tuple[int, int]:
    """What `through_dags` takes."""
    return len(_turns(moves, n)), more + 1 + UNIFORMS


def _turns(moves: Moves, n: int) -> Turns:
    """A DAG move costs about as much as four smaller moves."""
    kinds = [name for name in DAG_MOVES if name in moves]
    return turns(moves, kinds, n, len(kinds) * -(-n // 4))


def through_dags(
    moves: Moves,
    space: Space,
    state: ChainState,
    beta: Betas,
    noise: Float[Array, "turns uniforms chains"],
    dag_of: Callable[[ChainState, MoveUniforms], Parents],
    state_of: Callable[[Parents, Blocks, MoveUniforms], ChainState],
    energy_of: Callable[[ChainState], Energy],
    log_bias: Callable[[ChainState], LogRatio | float] = lambda state: 0.0,
) -> tuple[ChainState, Energy]:
    """Make the chosen moves in turn, for a sampler whose states stand for DAGs.

    `dag_of` draws a DAG for a state, and `state_of` a state for a DAG. They get the uniform numbers
    that `dag_noise` was asked to add. `log_bias` is any further factor in the sampler's target.
    """
    chosen = [move for name, move in DAG_MOVES.items() if name in moves]

    def step(old: tuple[ChainState, Energy], inputs: tuple[Array, MoveUniforms]) -> tuple:
        (state, energy), (turn, uniforms) = old, inputs
        more, for_acceptance, for_move = (
            uniforms[: -UNIFORMS - 1],
            uniforms[-UNIFORMS - 1],
            uniforms[-UNIFORMS:],
        )
        arguments = space, dag_of(state, more), state.blocks, for_move
        parents, blocks = lax.switch(turn, chosen, *arguments)
        moved = state_of(parents, blocks, more)
        new = moved, energy_of(moved)
        log_ratio = reheating(beta, new[1], energy) + log_bias(moved) - log_bias(state)
        return accept(for_acceptance, log_ratio, new, old), None

    start, kinds = (state, energy_of(state)), jnp.asarray(_turns(moves, space.n))
    return lax.scan(step, start, (kinds, noise))[0] if len(noise) else start
