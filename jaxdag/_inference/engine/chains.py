"""Independent groups of coupled chains, advanced a chunk at a time.

A group's random numbers depend only on the key, its index and the sweep's, and its arithmetic only
on its chains. So its draws do not depend on how the groups are shared among cores or devices.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, UInt32

from jaxdag._inference.engine.tempering import coupled_step, group_uniforms
from jaxdag._inference.kernels.sampler import BaseSampler, ChainState
from jaxdag._spaces.space import Space
from jaxdag._support.keys import THREEFRY, as_threefry
from jaxdag._support.runtime import Filtered, is_accelerator, memory

CHUNK = 32
"""Each group records this many DAGs between two returns to the host."""

_FEW_GROUPS, _MANY_GROUPS = 16, 512

_GROUP_NODES = 2**16
"""Groups times nodes. Beyond this the host could not keep 20 chunks of draws in its budget."""

_CHAIN_BYTES = 512
"""About what a sweep holds for each chain and node."""


class Groups(NamedTuple):
    """The words of each group's key, the factor on its ladder, and the states of its chains."""

    keys: UInt32[Array, "groups 2"]
    cooling: Float[Any, " groups"]
    states: ChainState


class Chunk(NamedTuple):
    """The cold chains' DAGs, every chain's last DAG, and the mean swap rates."""

    draws: Int[Array, "groups chunk n"]
    latest: Int[Array, "groups temperatures n"]
    swap_rates: Float[Array, "groups temperatures-1"]


class Schedule(NamedTuple):
    """What all groups share in a chunk: `CHUNK * thinning` sweeps from the `first`.

    The draws are refined if there are `guides`, as in `BaseSampler._refined`.
    """

    sampler: Filtered[BaseSampler]
    space: Space
    ladder: Float[Any, " temperatures"]
    first: Int[Any, ""]
    thinning: Int[Any, ""]
    guides: Int[Any, "guides n"] | None = None


def lighter(sampler: BaseSampler) -> BaseSampler:
    """With a quarter of the usual chains, for one of many problems."""
    return dataclasses.replace(sampler, groups=8, temperatures=4)


def sized(sampler: BaseSampler, n: int, device: Any) -> BaseSampler:
    """With its number of groups. An accelerator runs many in about the time of one."""
    if sampler.groups is not None:
        return sampler
    room = memory(device) // (8 * _CHAIN_BYTES * sampler.temperatures)
    many = min(_MANY_GROUPS, min(room, _GROUP_NODES) // n) if is_accelerator(device) else 0
    return dataclasses.replace(sampler, groups=max(_FEW_GROUPS, 2 ** many.bit_length() // 2))


def start(
    sampler: Filtered[BaseSampler],
    key: PRNGKeyArray,
    space: Space,
    parents: Int[Array, "#groups n"],
) -> Groups:
    """Every chain in a random state that agrees with its group's DAG."""
    groups, size = sampler.value.groups or 1, sampler.value.temperatures
    with _precision_of(space):
        for_sweeps, for_states = jax.random.split(as_threefry(key), (groups, 2)).T
        uniform = group_uniforms(for_states, space.n, size)
        dags = jnp.broadcast_to(parents, (groups, space.n)).T.repeat(size, axis=1)
        states = sampler.value._start(space, dags, uniform)
        return Groups(
            jax.random.key_data(for_sweeps),
            jnp.ones(groups, jnp.float32),
            _by_group(states, groups),
        )


def advance(schedule: Schedule, groups: Groups) -> tuple[ChainState, Chunk]:
    """One chunk. It keeps the DAGs of every `thinning`-th sweep."""
    sampler, space, ladder, first, thinning, guides = schedule
    count, keys = len(groups.keys), jax.random.wrap_key_data(groups.keys, impl=THREEFRY)

    def step(done: Array, carry: tuple) -> tuple:
        (states, draws, _, rates), sweep = carry, first + done
        now = jax.vmap(jax.random.fold_in, (0, None))(keys, sweep)
        states, dags, swaps = coupled_step(
            sampler.value, now, states, space, groups.cooling[:, None] * ladder, sweep % 2
        )
        cold = dags[:, :: len(ladder)].T
        draws = lax.dynamic_update_index_in_dim(draws, cold, done // thinning, axis=1)
        return states, draws, dags, rates + swaps

    def refined(draws: Int[Array, "chunk n"], key: PRNGKeyArray) -> Int[Array, "chunk n"]:
        if guides is None:
            return draws
        return sampler.value._refined(space, draws.T, guides.T, jax.random.fold_in(key, ~first)).T

    states = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2).T, groups.states)
    draws = jnp.zeros((count, CHUNK, space.n), jnp.int32)
    rates = jnp.zeros((count, len(ladder) - 1), space.dtype)
    with _precision_of(space):
        carry = states, draws, jnp.zeros_like(states.blocks), rates
        states, draws, dags, rates = lax.fori_loop(jnp.int32(0), CHUNK * thinning, step, carry)
        draws = jax.vmap(refined)(draws, keys)
        states, latest = _by_group((states, dags), count)
        return states, Chunk(draws, latest, rates / (CHUNK * thinning))


def _by_group(arrays: PyTree, groups: int) -> PyTree:
    """From `[n, chains]` to `[groups, temperatures, n]`."""
    return jax.tree.map(lambda leaf: leaf.T.reshape(groups, -1, *leaf.T.shape[1:]), arrays)


def _precision_of(space: Space) -> Any:
    """Within a computation in float64, chains on 32-bit tables still keep to 32 bits."""
    return jax.enable_x64(space.dtype == np.float64)
