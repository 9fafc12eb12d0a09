"""Chains on the host's workers. Between chunks their states are NumPy arrays."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Int, PRNGKeyArray, UInt32

from jaxdag._inference.engine import chains
from jaxdag._inference.engine.chains import Chunk, Groups, Schedule
from jaxdag._inference.kernels.sampler import BaseSampler, ChainState
from jaxdag._spaces.space import Space
from jaxdag._support.compiling import as_one_kernel, compiled, on_device
from jaxdag._support.devices import Workers
from jaxdag._support.keys import THREEFRY, words_of
from jaxdag._support.runtime import Filtered

_LEAST_BATCH = 32
"""A core gets at least this many chains. With fewer, the overhead of each operation dominates."""


class ParallelChains:
    """`chains.start` and `chains.advance`, with each worker taking a batch of the groups.

    The space may be padded with further nodes. The states and draws that it returns have none.
    """

    def __init__(self, sampler: BaseSampler, workers: Workers) -> None:
        self._sampler, self._workers = Filtered(sampler), workers
        self._batch = workers.batch_size(
            sampler.groups or 1, -(-_LEAST_BATCH // sampler.temperatures)
        )

    def start(
        self, key: PRNGKeyArray, number: int, space: Space, parents: Int[np.ndarray, "#groups n"]
    ) -> Groups:
        """The first states of all groups, from the key with that number folded in."""
        n, parents = parents.shape[-1], _resized(parents, space.n, 0)
        with jax.enable_x64(False):
            groups = on_device(_start, self._sampler, _as_words(key, number), space, parents)
        return groups if space.n == n else groups._replace(states=_with_nodes(groups.states, n))

    def advance(self, schedule: Schedule, groups: Groups) -> tuple[ChainState, Chunk]:
        """The next chunk."""
        n, padded = groups.states.blocks.shape[-1], schedule.space.n
        if padded > n:
            groups = groups._replace(states=_with_nodes(groups.states, padded))
            schedule = schedule._replace(guides=_resized(schedule.guides, padded, 0))
        with jax.enable_x64(False):
            states, chunk = self._workers.map(_advance_alone, schedule, groups, self._batch)
        chunk = chunk._replace(draws=chunk.draws[..., :n], latest=chunk.latest[..., :n])
        return _with_nodes(states, n) if padded > n else states, chunk

    def compile_ahead(self, key: PRNGKeyArray, space: Space) -> None:
        """Begin to compile the sweep, for a space of which only the shapes are known."""

        def of_batch(leaf: Any) -> Any:
            return jax.ShapeDtypeStruct((self._batch, *leaf.shape[1:]), leaf.dtype)

        ladder, number = np.ones(self._sampler.value.temperatures, np.float32), np.int32(0)
        with jax.enable_x64(False):
            dags = np.zeros((self._sampler.value.groups or 1, space.n), np.int32)
            groups = compiled(_start).result_shapes(self._sampler, _as_words(key, 0), space, dags)
            schedule = Schedule(self._sampler, space, ladder, number, number, dags)
            self._workers.prepare(_advance_alone, schedule, jax.tree.map(of_batch, groups))


def _as_words(key: PRNGKeyArray, number: int) -> UInt32[np.ndarray, " 3"]:
    """A program that takes a JAX key cannot be kept."""
    return np.array([*words_of(key), number], np.uint32)


def _start(sampler: Filtered[BaseSampler], words: UInt32[Any, " 3"], *arguments: Any) -> Groups:
    key = jax.random.wrap_key_data(words[:2], impl=THREEFRY)
    return chains.start(sampler, jax.random.fold_in(key, words[2]), *arguments)


def _with_nodes(states: ChainState, n: int) -> ChainState:
    return ChainState(_resized(states.position, n, 1), _resized(states.blocks, n, 0))


def _resized(by_node: Any, n: int, fill: int) -> Any:
    more = [(0, 0)] * (by_node.ndim - 1) + [(0, max(n - by_node.shape[-1], 0))]
    return np.pad(by_node[..., :n], more, constant_values=fill)


def _advance_alone(schedule: Schedule, groups: Groups) -> tuple[ChainState, Chunk]:
    """`advance`, where it is known to be the whole computation."""
    if schedule.sampler.value._is_plain(schedule.space):
        return as_one_kernel(chains.advance, schedule, groups)
    return chains.advance(schedule, groups)
