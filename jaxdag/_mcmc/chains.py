"""Independent groups of coupled chains, advanced a chunk at a time.

A group's random numbers depend only on the key, its index and the sweep's, and not on how the
groups are shared among cores.
"""

import dataclasses
import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxdag._archive import Record
from jaxdag._mcmc.sampler import Sampler, State
from jaxdag._mcmc.tempering import Ladder, coupled_step
from jaxdag._runtime import parallel_map, workers
from jaxdag._tables.space import Space

CHUNK = 32
"""Each group records this many DAGs between two returns to the host."""

_LEAST_BATCH = 32
"""A core gets at least this many chains. With fewer, the overhead of each operation dominates."""


@dataclasses.dataclass(frozen=True)
class Chunk:
    """The cold chains' DAGs, every chain's last DAG, and the mean swap rates."""

    draws: Int[np.ndarray, "chunk groups n"]
    latest: Int[np.ndarray, "groups temperatures n"]
    swap_rates: Float[np.ndarray, " temperatures-1"]


class Chains:
    """The states of all chains, in one batch for each core.

    Every chain starts in its own random state that agrees with the DAG `parents`.
    """

    def __init__(
        self, sampler: Sampler, key: PRNGKeyArray, space: Space, parents: Int[np.ndarray, " n"]
    ) -> None:
        self._sampler, self._space = sampler, space
        self._double = space.sums.dtype == np.float64
        self.sweeps = 0
        most = min(workers(), max(sampler.groups * sampler.temperatures // _LEAST_BATCH, 1))
        batches = max(count for count in range(1, most + 1) if sampler.groups % count == 0)
        with jax.enable_x64(self._double):
            self._keys, self._states = _start(sampler, key, space, parents, batches=batches)

    def advance(self, ladder: Ladder, thinning: int = 1) -> Chunk:
        """Run `CHUNK * thinning` sweeps, and keep the DAGs of every `thinning`-th."""
        settings = self._space, ladder.astype(np.float32), np.int32(self.sweeps), np.int32(thinning)
        with jax.enable_x64(self._double):
            results = parallel_map(
                lambda batch: _advance(self._sampler, *batch, *settings),
                list(zip(self._keys, self._states, strict=True)),
            )
        self.sweeps += CHUNK * thinning
        self._states = [states for states, _ in results]
        draws, latest, rates = map(np.concatenate, zip(*(out for _, out in results), strict=True))
        return Chunk(draws.swapaxes(0, 1), latest, rates.mean(axis=0, dtype=np.float64))

    def record(self) -> Record:
        """The states of all groups, however they are shared among cores."""
        states = jax.tree.map(lambda *batches: np.concatenate(batches), *self._states)
        return {"sweeps": self.sweeps, **states._asdict()}

    def restore(self, record: Record) -> None:
        """Go to the states of a `record`."""
        parts = (np.split(record[name], len(self._states)) for name in State._fields)
        self._states = jax.device_put(list(map(State, *parts)))
        self.sweeps = record["sweeps"]


@functools.partial(jax.jit, static_argnames="batches")
def _start(
    sampler: Sampler, key: PRNGKeyArray, space: Space, parents: Int[Array, " n"], batches: int
) -> tuple[list[PRNGKeyArray], list[PyTree]]:
    keys = jax.random.split(key, (sampler.groups, sampler.temperatures + 1))
    states = jax.vmap(jax.vmap(lambda key: sampler._init(key, space, parents)))(keys[:, 1:])
    size = sampler.groups // batches
    parts = [slice(start, start + size) for start in range(0, sampler.groups, size)]
    return [keys[part, 0] for part in parts], [
        jax.tree.map(operator.itemgetter(part), states) for part in parts
    ]


@jax.jit
def _advance(
    sampler: Sampler,
    keys: PRNGKeyArray,
    states: PyTree,
    space: Space,
    ladder: Float[Array, " temperatures"],
    first: Int[Array, ""],
    thinning: Int[Array, ""],
) -> tuple[PyTree, tuple[Array, ...]]:
    def step_group(key: PRNGKeyArray, states: PyTree, sweep: Array) -> tuple[PyTree, Array, Array]:
        key = jax.random.fold_in(key, sweep)
        return coupled_step(sampler, key, states, space, ladder, sweep % 2)

    def step(done: Array, carry: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        states, draws, _, rates = carry
        states, dags, chances = jax.vmap(step_group, (0, 0, None))(keys, states, first + done)
        draws = lax.dynamic_update_index_in_dim(draws, dags[:, 0], done // thinning, axis=1)
        return states, draws, dags, rates + chances / (CHUNK * thinning)

    groups, n = len(keys), len(space.counts)
    draws = jnp.zeros((groups, CHUNK, n), jnp.int32)
    latest = jnp.zeros((groups, len(ladder), n), jnp.int32)
    rates = jnp.zeros((groups, len(ladder) - 1), space.sums.dtype)
    carry = lax.fori_loop(jnp.int32(0), CHUNK * thinning, step, (states, draws, latest, rates))
    return carry[0], carry[1:]
