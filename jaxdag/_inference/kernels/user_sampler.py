"""A sampler that the user writes as a Markov kernel on adjacency matrices, for one chain."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxdag._inference.kernels import dag_moves
from jaxdag._inference.kernels.sampler import (
    BaseSampler,
    Betas,
    ChainState,
    Noise,
    Shapes,
    SweepResult,
    Uniforms,
)
from jaxdag._inference.kernels.structure import dag_energy
from jaxdag._spaces.precision import rounded
from jaxdag._spaces.space import Blocks, Parents, Space
from jaxdag._support.keys import THREEFRY

Adjacency = Bool[Array, "n n"]


class Target(eqx.Module):
    """The distribution that one chain must keep: the posterior, or a heated form of it."""

    _space: Space
    _beta: Float[Array, ""]

    @property
    def possible(self) -> Adjacency:
        """The edges that a DAG of the chain may have, `[parent, child]`."""
        return self._space.adjacency(jnp.full((self._space.n, 1), 2**31 - 1))[..., 0]

    def log_ratio(self, proposed: Adjacency, current: Adjacency) -> Float[Array, ""]:
        """The log of the probability of `proposed` over that of `current`.

        It is -inf if `proposed` has a cycle, or is ruled out in any other way.

        Args:
            proposed: A boolean `[parent, child]` matrix.
            current: The same, for a DAG of positive weight.

        Returns:
            The log ratio, at the chain's temperature.
        """
        space = self._space
        new, old = (space.masks(dag[..., None]) for dag in (proposed, current))
        change = space.weight(space.nodes[:, None], new) - space.weight(space.nodes[:, None], old)
        within = (space.adjacency(new)[..., 0] == proposed).all()
        acyclic = space.longest_paths(new, jnp.ones_like(new)).max() <= space.n
        return jnp.where(within & acyclic, self._beta * rounded(change.sum()), -jnp.inf)


class Sampler(BaseSampler):
    """A Markov kernel on DAGs. Subclass it, with any settings as fields, and write `step`.

    jaxdag adds the heated chains, the warm-up, the diagnostics, checkpoints and devices. Both
    methods are traced by JAX, for one chain.

    Args:
        groups: As in `Levels`.
        temperatures: As in `Levels`.
        ladder: As in `Levels`.

    Attributes:
        bias: Set this to a name if the kernel does not keep the target exactly.
    """

    bias: ClassVar[str | None] = None

    def init(self, key: PRNGKeyArray, dag: Adjacency) -> PyTree:
        """A chain's state, as any pytree of numeric arrays. By default it is the DAG itself.

        Args:
            key: A JAX random key. If the state holds more than the DAG, draw the rest from its
                distribution given the DAG, which must be the same at every temperature.
            dag: A boolean `[parent, child]` matrix.

        Returns:
            The state.
        """
        return dag

    @abc.abstractmethod
    def step(self, key: PRNGKeyArray, state: PyTree, target: Target) -> tuple[PyTree, Adjacency]:
        """One sweep, which should be about one move for each variable.

        Args:
            key: A JAX random key.
            state: The result of `init` or of the last step.
            target: The distribution to keep.

        Returns:
            The new state, and its DAG.
        """

    @property
    def _bias(self) -> str | None:
        return self.bias

    def _place(self, space: Space, parents: Parents, uniform: Uniforms) -> PyTree:
        states = jax.vmap(self.init, -1, -1)(_keys(uniform), space.adjacency(parents))
        return parents, states

    def _noise(self, space: Space) -> Shapes:
        """Only a redraw of ours can take a node to another block of a wide space."""
        redraws = ("redraw",) if space.has_blocks else ()
        return {"key": (2,), "dags": dag_moves.dag_noise(redraws, space.n, more=2)}

    def _sweep(
        self, space: Space, state: ChainState, beta: Betas, noise: Noise
    ) -> tuple[ChainState, SweepResult]:
        def step(key: PRNGKeyArray, state: PyTree, blocks: Blocks, beta: Array) -> PyTree:
            return self.step(key, state, Target(space.at(blocks[:, None]), beta))

        states, dags = jax.vmap(step, -1, -1)(
            _keys(noise["key"]), state.position[1], state.blocks, beta
        )
        state, energy = dag_moves.through_dags(
            ("redraw",),
            space,
            state._replace(position=(space.at(state.blocks).masks(dags), states)),
            beta,
            noise["dags"],
            dag_of=lambda state, _: state.position[0],
            state_of=lambda parents, blocks, u: ChainState(
                self._place(space.at(blocks), parents, u), blocks
            ),
            energy_of=lambda state: dag_energy(space, state.position[0], state.blocks),
        )
        return state, SweepResult(space.at(state.blocks).codes(state.position[0]), energy)


def _keys(uniforms: Float[Array, "k chains"]) -> PRNGKeyArray:
    """A key for each chain, from the bits of two of its uniform numbers."""
    words = lax.bitcast_convert_type(jnp.stack([uniforms[0], uniforms[-1]], axis=1), jnp.uint32)
    return jax.random.wrap_key_data(words, impl=THREEFRY)
