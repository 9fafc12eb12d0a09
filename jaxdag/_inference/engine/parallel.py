"""Chains on the host's workers. Between chunks their states are NumPy arrays."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from jaxdag._inference.engine import chains
from jaxdag._inference.engine.chains import Chunk, Groups, Schedule
from jaxdag._inference.kernels.sampler import BaseSampler, ChainState
from jaxdag._spaces.space import Space
from jaxdag._support.compiling import as_one_kernel, compiled, on_device
from jaxdag._support.devices import Workers
from jaxdag._support.runtime import Filtered

_LEAST_BATCH = 32
"""A core gets at least this many chains. With fewer, the overhead of each operation dominates."""


class ParallelChains:
    """`chains.start` and `chains.advance`, with each worker taking a batch of the groups."""

    def __init__(self, sampler: BaseSampler, workers: Workers) -> None:
        self._sampler, self._workers = Filtered(sampler), workers
        self._batch = workers.batch_size(
            sampler.groups or 1, -(-_LEAST_BATCH // sampler.temperatures)
        )

    def start(
        self, key: PRNGKeyArray, space: Space, parents: Int[np.ndarray, "#groups n"]
    ) -> Groups:
        """The first states of all groups."""
        with jax.enable_x64(False):
            return on_device(chains.start, self._sampler, key, space, parents)

    def advance(self, schedule: Schedule, groups: Groups) -> tuple[ChainState, Chunk]:
        """The next chunk."""
        with jax.enable_x64(False):
            return self._workers.map(_advance_alone, schedule, groups, self._batch)

    def compile_ahead(self, key: PRNGKeyArray, space: Space) -> None:
        """Begin to compile the sweep, for a space of which only the shapes are known."""

        def of_batch(leaf: Any) -> Any:
            return jax.ShapeDtypeStruct((self._batch, *leaf.shape[1:]), leaf.dtype)

        ladder, number = np.ones(self._sampler.value.temperatures, np.float32), np.int32(0)
        with jax.enable_x64(False):
            groups = compiled(chains.start).result_shapes(
                self._sampler,
                key,
                space,
                np.zeros((self._sampler.value.groups or 1, space.n), np.int32),
            )
            schedule = Schedule(self._sampler, space, ladder, number, number)
            self._workers.prepare(_advance_alone, schedule, jax.tree.map(of_batch, groups))


def _advance_alone(schedule: Schedule, groups: Groups) -> tuple[ChainState, Chunk]:
    """`advance`, where it is known to be the whole computation."""
    if schedule.sampler.value._is_plain(schedule.space):
        return as_one_kernel(chains.advance, schedule, groups)
    return chains.advance(schedule, groups)
