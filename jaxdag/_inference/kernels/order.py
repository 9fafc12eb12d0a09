"""Order MCMC (Friedman and Koller, 2003), with the relocation of Kuipers, Suter and Moffa (2018).

A node's rank is its place in the order, from 1. The chain targets `prod_v Z_v^beta`, where `Z_v`
is the weight of v's parent sets that come before it. A DAG is counted once for every order that
it fits, so the draws follow the *order-modular* posterior, which favours sparse DAGs and forks.
"""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxdag._inference.kernels import moves
from jaxdag._inference.kernels.moves import Factors, LogRatio, MoveUniforms, Proposal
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
from jaxdag._spaces.space import LogSums, Parents, Ranks, Space
from jaxdag._support.runtime import take

_MOVES = ("transposition", "global_swap", "relocation")


class Order(BaseSampler):
    """Order MCMC. It mixes quickly, but weighs each DAG by the number of orders that it fits.

    Args:
        moves: Any of "transposition", "global_swap" and "relocation". By default all. A dict gives
            each one's weight: how often it is made, relative to the others.
        groups: As in `Levels`.
        temperatures: As in `Levels`.
        ladder: As in `Levels`.
    """

    moves: Moves = moves_field(_MOVES)

    @property
    def _bias(self) -> str:
        return "order-modular"

    def _place(self, space: Space, parents: Parents, uniform: Uniforms) -> Ranks:
        depths = space.longest_paths(parents, jnp.ones_like(parents))
        return 1 + jnp.argsort(jnp.argsort(depths + uniform / 2, axis=0), axis=0).astype(jnp.int32)

    def _noise(self, space: Space) -> Shapes:
        n, swaps = space.n, len(self._turns(space.n))
        return moves.block_noise(space) | {"swaps": (swaps, 3), "relocation": (n,), "dag": (n,)}

    def _turns(self, n: int) -> Turns:
        return turns(self.moves, (name for name in _PROPOSALS if name in self.moves), n, max(n, 2))

    def _sweep(
        self, space: Space, state: ChainState, beta: Betas, noise: Noise
    ) -> tuple[ChainState, SweepResult]:
        ranks, blocks = state
        blocks = moves.change_blocks(
            space, lambda space: moves.log_sums_below(space, ranks), blocks, beta, noise["blocks"]
        )
        space = space.at(blocks)
        proposals = [propose for name, propose in _PROPOSALS.items() if name in self.moves]
        log_factors = functools.partial(moves.log_sums_below, space)
        ranks = moves.metropolis(
            proposals, self._turns(space.n), log_factors, ranks, beta, noise["swaps"]
        )
        if "relocation" in self.moves:

            def relocate(ranks: Ranks, inputs: tuple[Array, Array]) -> tuple[Ranks, None]:
                return _relocate(space, beta, ranks, *inputs), None

            ranks = lax.scan(relocate, ranks, (space.nodes, noise["relocation"]))[0]
        parents = space.draw_between(ranks, jnp.zeros_like(ranks), ranks, noise["dag"])
        energy = moves.energy(space, blocks, moves.log_sums_below(space, ranks))
        return ChainState(ranks, blocks), SweepResult(space.codes(parents), energy)


def _relocate(
    space: Space, beta: Betas, ranks: Ranks, node: Int[Array, ""], uniform: Float[Array, " chains"]
) -> Ranks:
    """Gibbs: take a node out of the order, and draw its place among all n."""
    others = ranks - (ranks > take(ranks, node))
    places = jnp.broadcast_to(space.nodes[:, None] + 1, ranks.shape)

    def of_child(places: Ranks, child: Array, without: LogSums, with_: LogSums) -> Factors:
        return jnp.where(places <= take(others, child), with_[0], without[0])

    its_sums, lags = space.log_sums(node, others, places), jnp.zeros(1, jnp.int32)
    logs = relative(space.add_children(node, others, lags, places, of_child, its_sums))
    place = 1 + moves.choose(beta * (logs - logs.max(axis=0)), uniform)
    return lax.dynamic_update_index_in_dim(others + (others >= place), place, node, axis=0)


def _transposition(ranks: Ranks, uniforms: MoveUniforms) -> tuple[Ranks, LogRatio]:
    """Propose that two neighbours swap. One time in n nothing moves, so there is no period."""
    first = moves.pick(uniforms[0], len(ranks))
    swapped = ranks + (ranks == first) - (ranks == first + 1)
    return moves.symmetric(jnp.where(first > 0, swapped, ranks))


_PROPOSALS: dict[str, Proposal] = {
    "transposition": _transposition,
    "global_swap": moves.global_swap,
}
