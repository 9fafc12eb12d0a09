"""Spreading independent items over cores, devices and hosts.

Items are groups of chains, or data sets. They never exchange anything, so the only traffic is the
explicit transfer of arguments and results, between compiled calls.
"""

import functools
import hashlib
import operator
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxdag._support.compiling import compile_ahead, compiled
from jaxdag._support.errors import InputError
from jaxdag._support.runtime import current_device, parallel_map, running_on, threads

Devices = Sequence[Any] | Mesh | None
"""JAX devices, or a mesh of them. `None` is JAX's default device."""

Batched = Callable[[PyTree, PyTree], PyTree]
"""A function of the shared arguments and a batch of items. Its results have the batch's axis."""


class Workers:
    """The threads of one device.

    Attributes:
        device: A device of this process, which stands for all.
        count: How many items can run at once.
        leads: Whether this process is the one that writes files.
        alone: Whether it is the only process.
    """

    def __init__(self, device: Any) -> None:
        self.device, self.count, self.leads, self.alone = device, threads(device), True, True
        self._preparing: threading.Thread | None = None

    @staticmethod
    def of(devices: Devices) -> "Workers":
        """The workers of a user's `devices`."""
        if devices is None:
            return Workers(current_device())
        flat = list(np.ravel(devices.devices if isinstance(devices, Mesh) else devices))
        all_devices = all(isinstance(device, jax.Device) for device in flat)
        if not (flat and all_devices and len(set(flat)) == len(flat)):
            raise InputError(
                f"devices takes a Mesh, or distinct devices like jax.devices(); not {devices!r}."
            )
        hosts = {device.process_index for device in flat}
        if hosts != {jax.process_index()} and len(hosts) < jax.process_count():
            raise InputError(
                "devices must be this process's own, or include some of every process. "
                "Give jax.local_devices() or jax.devices()."
            )
        return _Sharded(flat) if len(flat) > 1 else Workers(flat[0])

    def batch_size(self, items: int, least: int = 1) -> int:
        """One worker's share of the items. A thread is worth starting only for `least` of them."""
        return max(-(-items // self.count), min(least, items))

    def share(self, tree: PyTree) -> PyTree:
        """Put the arguments that all items share on the devices, where they stay between calls."""
        return jax.device_put(tree, self.device)

    def prepare(self, function: Batched, shared: PyTree, items: PyTree) -> None:
        """Compile for `map` on an idle core, from the shapes of one worker's arguments."""
        if self.count > 1:
            self._preparing = compile_ahead(function, self.device, shared, items)

    def map(self, function: Batched, shared: PyTree, items: PyTree, size: int) -> PyTree:
        """Apply `function` to NumPy items, `size` at a time per worker. Results are NumPy too."""
        if self._preparing:
            self._preparing.join()
        with running_on(self.device):
            shared, run = self.share(shared), compiled(function)
            parts = parallel_map(lambda batch: run(shared, self.share(batch)), _split(items, size))
        return _joined(parts, _length(items))

    def any(self, flags: Sequence[bool]) -> list[bool]:
        """Whether each flag is set in any process. Every process must call this."""
        return list(flags)

    def check_same(self, value: object, what: str) -> None:
        """Refuse to go on if the processes disagree. Every process must call this."""


class _Sharded(Workers):
    """A mesh of devices, each with an equal share of the items. Every process gets all results."""

    def __init__(self, devices: list[Any]) -> None:
        super().__init__(next(d for d in devices if d.process_index == jax.process_index()))
        self.count, self.leads = len(devices), devices[0].process_index == jax.process_index()
        self._mesh = Mesh(np.array(devices), "items")
        self.alone = len({d.process_index for d in devices}) == 1

    def batch_size(self, items: int, least: int = 1) -> int:
        return super().batch_size(items)

    def prepare(self, function: Batched, shared: PyTree, items: PyTree) -> None:
        pass

    def share(self, tree: PyTree) -> PyTree:
        return self._put(tree, PartitionSpec())

    def map(self, function: Batched, shared: PyTree, items: PyTree, size: int) -> PyTree:
        batches = _split(items, self.count * size)
        spread = (self._put(batch, PartitionSpec("items")) for batch in batches)
        with running_on(self.device):
            shared, run = self.share(shared), _on_mesh(function, self._mesh)
            parts = jax.block_until_ready([run(shared, batch) for batch in spread])
        return _joined(jax.tree.map(self._whole, parts), _length(items))

    def any(self, flags: Sequence[bool]) -> list[bool]:
        return [bool(column.any()) for column in self._gathered(np.array(flags)).T]

    def check_same(self, value: object, what: str) -> None:
        if self.alone:
            return
        content = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(value))
        digests = self._gathered(np.frombuffer(hashlib.sha256(content).digest(), np.uint8))
        if (digests != digests[0]).any():
            raise InputError(
                f"The processes differ in {what}. Make the same call in each, on the same kind of "
                "machine, and keep any checkpoint on a file system that all of them see."
            )

    def _gathered(self, local: np.ndarray) -> np.ndarray:
        """A row for each device, with its process's value."""
        rows = np.tile(local, (self.count, 1))
        if self.alone:
            return rows
        return jax.device_get(self._whole(self._put(rows, PartitionSpec("items"))))

    def _whole(self, array: jax.Array) -> jax.Array:
        """Gather every process's shard. It blocks, as concurrent exchanges can deadlock on CPUs."""
        return array if self.alone else jax.block_until_ready(_replicator(self._mesh)(array))

    def _put(self, tree: PyTree, spec: PartitionSpec) -> PyTree:
        sharding = NamedSharding(self._mesh, spec)

        def put(array: Any) -> jax.Array:
            if getattr(array, "sharding", None) == sharding:
                return array
            whole = np.asarray(jax.device_get(array))
            places = sharding.addressable_devices_indices_map(whole.shape)
            parts = [jax.device_put(whole[index or ...], d) for d, index in places.items()]
            return jax.make_array_from_single_device_arrays(whole.shape, sharding, parts)

        return jax.tree.map(put, tree)


@functools.cache
def _on_mesh(function: Batched, mesh: Mesh) -> Batched:
    whole, spread = PartitionSpec(), PartitionSpec("items")
    sharded = jax.shard_map(
        function, mesh=mesh, in_specs=(whole, spread), out_specs=spread, check_vma=False
    )
    return compiled(sharded)


@functools.cache
def _replicator(mesh: Mesh) -> Callable[[jax.Array], jax.Array]:
    return jax.jit(lambda array: array, out_shardings=NamedSharding(mesh, PartitionSpec()))


def _length(items: PyTree) -> int:
    return len(jax.tree.leaves(items)[0])


def _split(items: PyTree, size: int) -> list[PyTree]:
    """Split the items into batches of one size, padding the last batch with the last item."""
    total = _length(items)
    places = np.minimum(np.arange(-(-total // size) * size), total - 1).reshape(-1, size)
    return [jax.tree.map(operator.itemgetter(indices), items) for indices in places]


def _joined(parts: list[PyTree], total: int) -> PyTree:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:total], *jax.device_get(parts))
