"""Partition MCMC (Kuipers and Moffa, 2017), with the relocation of Kuipers, Suter and Moffa (2018).

Part 1 holds a DAG's roots, part 2 the roots of the rest, and so on; a node's rank is its part.
Each DAG has one such partition, so the chain is exact. With `Z_v` the weight of v's parent sets
within the earlier parts, and `s_v` the share of it with a parent in the part just before, the
chain targets `prod_v Z_v^beta s_v`.

A single node can go to 2m + 1 *places* among the m parts of the others: place 2j is in part j,
and place 2j - 1 is alone, just before it.
"""

import functools
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdag._inference.kernels import dag_moves, moves
from jaxdag._inference.kernels.moves import Factors, LogRatio, MoveUniforms, PerChain, Proposal
from jaxdag._inference.kernels.sampler import (
    BaseSampler,
    Betas,
    ChainState,
    Noise,
    Shapes,
    SweepResult,
    Uniforms,
)
from jaxdag._inference.kernels.turns import Moves, Turns, moves_field, turns
from jaxdag._spaces.precision import relative
from jaxdag._spaces.space import LogWeights, Masks, Parents, Ranks, SetNodes, Space, at_node
from jaxdag._spaces.tables import Queries
from jaxdag._support.forms import add_terms

_MOVES = ("split_join", "node_move", "adjacent_swap", "global_swap", "relocation", "new_reversal")

_COINS = 16
"""How many fair coins are read from one uniform number."""


class Partition(BaseSampler):
    """Partition MCMC, the sampler of BiDAG and Gadget.

    Args:
        moves: Any of "split_join", "node_move", "adjacent_swap", "global_swap", "relocation" and
            "new_reversal". By default all. Every sweep also redraws a few nodes' parents. A dict
            gives each move's weight: how often it is made, relative to the others.
        groups: As in `Levels`.
        temperatures: As in `Levels`.
        ladder: As in `Levels`.
    """

    moves: Moves = moves_field(_MOVES)

    _queries: ClassVar[Queries] = "shares"

    @property
    def _moves(self) -> Moves:
        return dag_moves.with_redraws(self.moves)

    def _place(self, space: Space, parents: Parents, uniform: Uniforms) -> Ranks:
        return _root_partition(space, parents)

    def _noise(self, space: Space) -> Shapes:
        n = space.n
        return moves.block_noise(space) | {
            "proposals": (len(self._turns(n)), 3 - (-n // _COINS)),
            "relocation": (n,),
            "dags": dag_moves.dag_noise(self._moves, n, more=n),
            "dag": (n,),
        }

    def _turns(self, n: int) -> Turns:
        kinds = (name for name in _PROPOSALS if name in self._moves)
        return turns(self._moves, kinds, n, max(n, len(_PROPOSALS)))

    def _sweep(
        self, space: Space, state: ChainState, beta: Betas, noise: Noise
    ) -> tuple[ChainState, SweepResult]:
        ranks, blocks = state
        blocks = moves.change_blocks(
            space, lambda space: _log_factors(space, beta, ranks), blocks, beta, noise["blocks"]
        )
        held = space.at(blocks)
        proposals = [propose for name, propose in _PROPOSALS.items() if name in self._moves]
        log_factors = functools.partial(_log_factors, held, beta)
        ranks = moves.metropolis(
            proposals, self._turns(space.n), log_factors, ranks, beta, noise["proposals"]
        )
        if "relocation" in self._moves:
            relocate = functools.partial(_relocate, held, beta)
            ranks = lax.scan(relocate, ranks, (space.nodes, noise["relocation"]))[0]

        def dag_of(state: ChainState, uniforms: Uniforms) -> Parents:
            ranks = state.position
            return space.at(state.blocks).draw_between(ranks, ranks - 1, ranks, uniforms)

        def state_of(parents: Parents, blocks: Array, _: Uniforms) -> ChainState:
            return ChainState(_root_partition(space.at(blocks), parents), blocks)

        def energy_of(state: ChainState) -> moves.Energy:
            return moves.energy(
                space, state.blocks, moves.log_sums_below(space.at(state.blocks), state.position)
            )

        state, energy = dag_moves.through_dags(
            self._moves,
            space,
            ChainState(ranks, blocks),
            beta,
            noise["dags"],
            dag_of,
            state_of,
            energy_of,
        )
        return state, SweepResult(space.at(state.blocks).codes(dag_of(state, noise["dag"])), energy)


def _root_partition(space: Space, parents: Parents) -> Ranks:
    return space.longest_paths(parents, jnp.ones_like(parents))


def _log_factor(
    space: Space,
    beta: Betas,
    node: SetNodes,
    within: Masks,
    needed: Masks,
    root: Bool[Array, "*#sets"],
) -> LogWeights:
    whole, share = space.share(node, within, needed)
    return whole + jnp.where(root, 0, share) / beta


def _earlier(
    space: Space, node: Array, ranks: Ranks, parts: Array, lowest: Array | None = None
) -> tuple[Masks, Masks]:
    """A node's candidates before each of some parts, and those in the part just before it."""
    bounds = jnp.concatenate([parts, parts - 1], axis=-2)
    within, lesser = jnp.split(space.below(node, ranks, bounds, lowest), 2, axis=-2)
    return within, within & ~lesser


def _log_factors(space: Space, beta: Betas, ranks: Ranks) -> Factors:
    within, needed = _earlier(space, space.nodes, ranks, ranks[:, None])
    return _log_factor(space, beta, space.nodes[:, None], within[:, 0], needed[:, 0], ranks == 1)


def _remove(ranks: Ranks, chosen: Bool[Array, "n #chains"]) -> tuple[Ranks, PerChain]:
    """The partition of the other nodes, in which the chosen one ranks above all, and its parts."""
    part = jnp.where(chosen, ranks, 0).max(axis=0)
    alone = (ranks == part).sum(axis=0) == 1
    others = jnp.where(chosen, len(ranks) + 1, ranks - (alone & (ranks > part)))
    return others, ranks.max(axis=0) - alone


def _insert(others: Ranks, chosen: Bool[Array, "n #chains"], place: PerChain) -> Ranks:
    part = (place + 1) // 2
    return jnp.where(chosen, part, others + ((place % 2 == 1) & (others >= part)))


def _relocate(
    space: Space, beta: Betas, ranks: Ranks, inputs: tuple[Int[Array, ""], Float[Array, " chains"]]
) -> tuple[Ranks, None]:
    """Gibbs: take a node out, and draw its place among all."""
    (node, uniform), n = inputs, len(ranks)
    chosen = moves.is_node(node, n)
    others, parts = _remove(ranks, chosen)
    places = jnp.arange(1, 2 * n + 1, dtype=jnp.int32)[:, None]
    new_parts = jnp.broadcast_to(space.nodes[:, None] + 1, ranks.shape)
    its_factor = _log_factor(
        space, beta, node, *_earlier(space, node, others, new_parts), new_parts == 1
    )

    # Another node sees this one far back, in the part just before it, alone in that part, or not.
    within, needed = (
        mask[:, 0] for mask in _earlier(space, space.nodes, others, others[:, None], node)
    )
    bit, root = (
        within & space.matching(jnp.broadcast_to(chosen, ranks.shape), lambda flag: flag),
        others == 1,
    )
    cases = _log_factor(
        space,
        beta,
        space.nodes[:, None],
        jnp.stack([within, within, within, within & ~bit]),
        jnp.stack([needed, needed | bit, bit, needed & ~bit]),
        root & (jnp.arange(4) == 3)[:, None, None],
    )
    cases = jnp.where(chosen, 0, cases)

    def of_other(other: tuple[Array, PerChain]) -> Array:
        (far, near, alone, unseen), gap = other[0], 2 * other[1] - places
        seen = jnp.where(gap > 2, far, jnp.where(gap == 2, near, alone))
        return jnp.where(gap > 0, seen, unseen)

    logs = jnp.where(places <= 2 * parts + 1, jnp.repeat(its_factor, 2, axis=0), -jnp.inf)
    logs = add_terms(of_other, (cases.swapaxes(0, 1), others), logs)
    return _insert(others, chosen, 1 + moves.choose(beta * relative(logs), uniform)), None


def _split_join(ranks: Ranks, uniforms: MoveUniforms) -> tuple[Ranks, LogRatio]:
    """Propose to join two neighbouring parts, or to split one by a coin for each of its nodes.

    From m parts a join has chance 1 / (2 (m - 1)), and the split that undoes it 2^-k of that.
    """
    nodes, joining = jnp.arange(len(ranks), dtype=jnp.int32), uniforms[0] < 0.5
    part = 1 + moves.pick(uniforms[1], ranks.max(axis=0) - joining)
    coins = jnp.repeat(moves.pick(uniforms[2:], 2**_COINS), _COINS, axis=0)[: len(ranks)]
    inside = ranks == part
    later = jnp.where(
        joining, ranks == part + 1, inside & (coins >> nodes[:, None] % _COINS & 1 == 1)
    )
    proposed = jnp.where(joining, ranks - (ranks > part), ranks + (later | (ranks > part)))
    size = (inside | later).sum(axis=0).astype(jnp.float32)
    valid = later.any(axis=0) & (inside & ~later).any(axis=0)
    return jnp.where(valid, proposed, ranks), jnp.where(joining, -size, size) * np.float32(
        np.log(2)
    )


def _node_move(ranks: Ranks, uniforms: MoveUniforms) -> tuple[Ranks, LogRatio]:
    """Propose any place for one node."""
    chosen = moves.is_node(moves.pick(uniforms[0], len(ranks)), len(ranks))
    others, parts = _remove(ranks, chosen)
    return moves.symmetric(_insert(others, chosen, 1 + moves.pick(uniforms[1], 2 * parts + 1)))


def _adjacent_swap(ranks: Ranks, uniforms: MoveUniforms) -> tuple[Ranks, LogRatio]:
    """Propose that a node swaps with one in the next part."""
    first = moves.pick(uniforms[0], len(ranks))
    next_part = ranks == at_node(ranks, first) + 1
    second = moves.choose(jnp.log(next_part.astype(jnp.float32)), uniforms[1])
    return moves.symmetric(moves.exchange(ranks, first, jnp.where(next_part.any(0), second, first)))


_PROPOSALS: dict[str, Proposal] = {
    "split_join": _split_join,
    "node_move": _node_move,
    "adjacent_swap": _adjacent_swap,
    "global_swap": moves.global_swap,
}
