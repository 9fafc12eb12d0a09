"""What a sampler must offer: a pure kernel.

Coupling, batching, warm-up and diagnostics wrap any such kernel. At inverse temperature beta a
kernel targets `exp(beta * energy(state))` times a factor that does not depend on beta, and at
beta = 1 the DAGs that it reports follow the posterior.

A sampler writes its sweep for many chains at once, on the last axis, as a function of uniform
random numbers. `_init` and `_step` present that as the kernel of one chain.
"""

import abc
import itertools
import math
from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray, PyTree

from jaxdag._inference.kernels.lanes import one_chain
from jaxdag._spaces.space import Parents, Space
from jaxdag._spaces.tables import Queries
from jaxdag._support.errors import check_choice, check_count
from jaxdag._support.forms import by_platform

Betas = Float[Array, " chains"]
Uniforms = Float[Array, "n chains"]
Noise = dict[str, Float[Array, "... chains"]]
Shapes = dict[str, tuple[int, ...]]


class ChainState(NamedTuple):
    """What the sampler keeps, with chains on the last axes; and the block that each node holds."""

    position: PyTree
    blocks: Int[Array, "n *chains"]


class SweepResult(NamedTuple):
    """A DAG as codes, which follows its distribution given the new state; and that one's energy."""

    parents: Int[Array, "n *chains"]
    energy: Inexact[Array, "*chains"]


class BaseSampler(eqx.Module):
    """A kernel, and how many chains of it to run."""

    groups: int | None = eqx.field(default=None, static=True, kw_only=True)
    temperatures: int = eqx.field(default=8, static=True, kw_only=True)
    ladder: Literal["adaptive", "linear"] = eqx.field(default="adaptive", static=True, kw_only=True)

    _queries: ClassVar[Queries] = "sums"

    _takes_padding: ClassVar[bool] = False
    """Whether its position is a rank for each node, of which a node with no edges may have any."""

    def __check_init__(self) -> None:
        if self.groups is not None:
            check_count("groups", self.groups, least=4)
        check_count("temperatures", self.temperatures, least=1)
        check_choice("ladder", self.ladder, ["adaptive", "linear"])

    @property
    def _bias(self) -> str | None:
        """The name of the way in which the target departs from the posterior, if it does."""
        return None

    def _is_plain(self, space: Space) -> bool:
        """Whether a sweep is sure to have no sort, scatter or call to a library."""
        return False

    def _start(self, space: Space, parents: Parents, uniform: Uniforms) -> ChainState:
        """Random states that agree with DAGs of positive weight, within the candidates."""
        blocks = jnp.zeros_like(parents)
        position = by_platform(lambda: self._place(space.at(blocks), parents, uniform))
        return ChainState(position, blocks)

    def _uniforms(self, space: Space) -> int:
        """How many uniform numbers a sweep of one chain takes."""
        return sum(map(math.prod, self._noise(space).values()))

    def _advance(
        self,
        space: Space,
        state: ChainState,
        beta: Betas,
        uniforms: Float[Array, "uniforms chains"],
    ) -> tuple[ChainState, SweepResult]:
        """One sweep: about one move of each kind for every node."""
        shapes = self._noise(space)
        ends = list(itertools.accumulate(map(math.prod, shapes.values())))
        parts = zip(shapes.items(), jnp.split(uniforms, ends[:-1]), strict=True)
        noise = {name: part.reshape(*shape, len(beta)) for (name, shape), part in parts}
        return by_platform(lambda: self._sweep(space, state, beta.astype(space.dtype), noise))

    def _refined(self, space: Space, draws: Parents, guides: Parents, key: PRNGKeyArray) -> Parents:
        """A cold chain's DAGs, after any moves that keep the posterior and leave the chain alone.

        The `guides` are some other DAGs, which show where a move is worth trying.
        """
        return draws

    def _init(self, key: PRNGKeyArray, space: Space, parents: Int[Array, " n"]) -> ChainState:
        """`_start`, for one chain."""
        uniform = jax.random.uniform(key, parents.shape, jnp.float32)
        return one_chain(self._start, space, parents, uniform)

    def _step(
        self, key: PRNGKeyArray, state: ChainState, space: Space, beta: Float[Array, ""]
    ) -> tuple[ChainState, SweepResult]:
        """`_advance`, for one chain."""
        uniforms = jax.random.uniform(key, (self._uniforms(space),), jnp.float32)
        return one_chain(self._advance, space, state, beta, uniforms)

    @abc.abstractmethod
    def _place(self, space: Space, parents: Parents, uniform: Uniforms) -> PyTree:
        """A position that agrees with each DAG."""

    @abc.abstractmethod
    def _noise(self, space: Space) -> Shapes:
        """The uniform numbers that a sweep of one chain takes, by name."""

    @abc.abstractmethod
    def _sweep(
        self, space: Space, state: ChainState, beta: Betas, noise: Noise
    ) -> tuple[ChainState, SweepResult]:
        """`_advance`, with the uniform numbers in the shapes of `_noise`."""
