"""Structure MCMC (Madigan and York, 1995): a chain on the DAGs themselves.

It targets `prod_v w_v(S_v)^beta`. By default a small move picks one of the edges that the
candidates allow, whatever the DAG, and is refused if it would close a cycle. No neighbourhood then
needs counting.
"""

import functools
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxdag._inference.kernels import dag_moves, moves, neighbours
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
from jaxdag._spaces.space import Parents, Space, at_node
from jaxdag._support.errors import check_choice

_MOVES = ("add_delete", "reverse", "new_reversal")

_STEPS = 4
"""The small moves of a sweep, for each node."""


class Structure(BaseSampler):
    """Structure MCMC, with the new edge reversal move.

    Args:
        moves: Any of "add_delete", "reverse" and "new_reversal". By default all. Every sweep also
            redraws a few nodes' parents. A dict gives each move's weight: how often it is made,
            relative to the others. BCDAG's proposals pool the weights of the first two.
        proposal: How a small move is picked. "edge" takes any possible edge, and is the quickest.
            "exact" and "fast" are BCDAG's, and take any neighbouring DAG. "fast" leaves out the
            Hastings ratio, so it is approximate: it also weighs each DAG by its neighbours.
        groups: As in `Levels`.
        temperatures: As in `Levels`.
        ladder: As in `Levels`.
    """

    moves: Moves = moves_field(_MOVES)
    proposal: Literal["edge", "exact", "fast"] = eqx.field(
        default="edge", static=True, kw_only=True
    )

    def __check_init__(self) -> None:
        check_choice("proposal", self.proposal, ["edge", "exact", "fast"])

    @property
    def _bias(self) -> str | None:
        return "neighbourhood" if self.proposal == "fast" else None

    @property
    def _moves(self) -> Moves:
        return dag_moves.with_redraws(self.moves)

    @property
    def _small_moves(self) -> tuple[str, ...]:
        return tuple(name for name in _SMALL_MOVES if name in self._moves)

    def _place(self, space: Space, parents: Parents, uniform: Uniforms) -> Parents:
        return parents

    def _noise(self, space: Space) -> Shapes:
        proposals = len(self._turns(space.n)), 2 if self.proposal == "edge" else 3
        return {"proposals": proposals, "dags": dag_moves.dag_noise(self._moves, space.n)}

    def _turns(self, n: int) -> Turns:
        if self.proposal == "edge":
            return turns(self._moves, self._small_moves, n, _STEPS * n)
        return 0 * turns(self._moves, self._small_moves, n, n)

    def _sweep(
        self, space: Space, state: ChainState, beta: Betas, noise: Noise
    ) -> tuple[ChainState, SweepResult]:
        held, (parents, blocks) = space.at(state.blocks), state
        proposals, log_factors = self._proposals(held), functools.partial(_log_weights, held)
        parents = moves.metropolis(
            proposals, self._turns(space.n), log_factors, parents, beta, noise["proposals"]
        )

        def log_bias(state: ChainState) -> LogRatio | float:
            """Every move must keep to the same target, which with the fast proposal is BCDAG's."""
            held = space.at(state.blocks)
            return neighbours.log_count(held, state.position, self._moves) if self._bias else 0.0

        state, energy = dag_moves.through_dags(
            self._moves,
            space,
            ChainState(parents, blocks),
            beta,
            noise["dags"],
            dag_of=lambda state, _: state.position,
            state_of=lambda parents, blocks, _: ChainState(parents, blocks),
            energy_of=lambda state: dag_energy(space, *state),
            log_bias=log_bias,
        )
        return state, SweepResult(space.at(state.blocks).codes(state.position), energy)

    def _proposals(self, space: Space) -> list[Proposal]:
        kinds = self._small_moves
        if kinds and self.proposal != "edge":
            return [functools.partial(neighbours.propose, space, kinds, self.proposal == "exact")]
        return [functools.partial(_SMALL_MOVES[name], space) for name in kinds]


def _log_weights(space: Space, parents: Parents) -> Factors:
    return space.weight(space.nodes[:, None], parents)


def dag_energy(space: Space, parents: Parents, blocks: Array) -> moves.Energy:
    """The energy of a chain whose state is a DAG."""
    return moves.energy(space, blocks, _log_weights(space.at(blocks), parents))


def _toggle(parents: Parents, node: PerChain, bit: PerChain) -> Parents:
    return parents ^ jnp.where(moves.is_node(node, len(parents)), bit, 0)


def _leads(
    space: Space, parents: Parents, start: PerChain, end: PerChain
) -> Bool[Array, " chains"]:
    marks = moves.is_node(start, len(parents)).astype(jnp.int32)
    return at_node(space.reach(parents, marks), end) > 0


def _add_delete(space: Space, parents: Parents, uniforms: MoveUniforms) -> tuple[Parents, LogRatio]:
    tail, head, bit = space.random_edge(uniforms[0])
    cyclic = _leads(space, parents, head, tail)
    return moves.symmetric(_toggle(parents, head, jnp.where(cyclic, 0, bit)))


def _reverse(space: Space, parents: Parents, uniforms: MoveUniforms) -> tuple[Parents, LogRatio]:
    tail, head, bit = space.random_edge(uniforms[0])
    back = space.movable(tail, at_node(space.among(moves.is_node(head, len(parents))), tail))
    present = at_node(parents, head) & bit
    without = _toggle(parents, head, present)
    valid = (present > 0) & (back > 0) & ~_leads(space, without, tail, head)
    return moves.symmetric(jnp.where(valid, _toggle(without, tail, back), parents))


_SMALL_MOVES = {"add_delete": _add_delete, "reverse": _reverse}
