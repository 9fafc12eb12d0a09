"""How jaxdag drives JAX: precision, devices and threads.

Every setting is made with a context manager, which is local to the thread and to the block.
"""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

T = TypeVar("T")
U = TypeVar("U")

_UNKNOWN_BYTES = 2**33
_WORKER = "jaxdag-worker"
_SERIAL = contextvars.ContextVar("serial", default=False)

ACCELERATED = jax.make_user_context(default_value=None)
"""Whether what is traced now is for an accelerator, or None if that is not known."""

LOG_ZERO = -1e30
"""This stands for -inf where that would give NaN, as when it is multiplied by 0."""

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
"""Indexing options that skip the bounds checks."""


class Filtered(eqx.Module, Generic[T]):
    """A pytree of which JAX traces only the arrays. Python numbers and texts in it stay static."""

    arrays: T
    rest: T = eqx.field(static=True)

    def __init__(self, value: T) -> None:
        self.arrays, self.rest = eqx.partition(value, eqx.is_array)

    @property
    def value(self) -> T:
        """The whole pytree."""
        return eqx.combine(self.arrays, self.rest)


def take(array: Any, index: Any) -> Any:
    """`array[index]`, for an index known to be in bounds and not negative.

    XLA clamps each index regardless. A mask that changes nothing lets the compiler drop the lower
    clamp, and the upper one too if the length is a power of two.
    """
    if isinstance(array, np.ndarray):
        return array[index]
    indices = zip(index if isinstance(index, tuple) else (index,), array.shape, strict=False)
    masked = tuple(at & (1 << (length - 1).bit_length()) - 1 for at, length in indices)
    return array.at[masked].get(**IN_BOUNDS)


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """Compute in double precision, on the host if the accelerator has none."""
    in_place = current_device().platform != "tpu"
    with jax.enable_x64(True), contextlib.nullcontext() if in_place else running_on(host_device()):
        yield


@contextlib.contextmanager
def running_on(device: Any) -> Iterator[None]:
    """Compute on a device, and trace only the form of `forms` that is meant for it."""
    with jax.default_device(device), ACCELERATED(is_accelerator(device)):
        yield


def is_accelerator(device: Any) -> bool:
    """Whether it is anything but a CPU."""
    return device.platform != "cpu"


def host_device() -> Any:
    """The CPU, or the current device if JAX_PLATFORMS has ruled the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return current_device()


def current_device() -> Any:
    """The device on which JAX would run a computation now."""
    refuse_if_forked()
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def refuse_if_forked() -> None:
    """JAX's threads do not survive a fork, so its work in the copy would wait for ever."""
    if _first_process() != os.getpid():
        raise RuntimeError(
            "This process is a fork of one that has used JAX, so it would hang. Start workers with "
            'multiprocessing.get_context("spawn"), or give all the data sets to jaxdag.study.'
        )


@functools.cache
def _first_process() -> int:
    return os.getpid()


def memory(device: Any) -> int:
    """How many bytes a device has."""
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit
    if device.platform == "cpu" and hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return _UNKNOWN_BYTES


def threads(device: Any) -> int:
    """How many computations are worth running at once: one for each core of a CPU."""
    if is_accelerator(device):
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_this_context(function: Callable[..., U]) -> Callable[..., U]:
    """For another thread: the function with this thread's precision, device and form."""
    x64, device, form = jax.enable_x64.value, jax.default_device.value, ACCELERATED.value

    def call(*arguments: Any) -> U:
        with jax.enable_x64(x64), jax.default_device(device), ACCELERATED(form):
            return function(*arguments)

    return call


def parallel_map(function: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """Map a compiled function over `items` on all cores.

    XLA runs a loop of small steps on one core, and one thread's calls one after another.
    """
    if _SERIAL.get() or len(items) < 2:
        return [jax.block_until_ready(function(item)) for item in items]
    call = in_this_context(lambda item: jax.block_until_ready(serially(function, item)))
    return list(_pool(threads(current_device())).map(call, items))


def serially(function: Callable[..., U], *arguments: Any) -> U:
    """Call a function in which `parallel_map` stays on this thread.

    Whatever a worker waits for must do so, or it would wait for itself.
    """
    token = _SERIAL.set(True)
    try:
        return function(*arguments)
    finally:
        _SERIAL.reset(token)


@functools.cache
def _pool(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, _WORKER)


def to_device(array: Any) -> Array:
    """`jnp.asarray` as an explicit transfer, which `jax.transfer_guard` allows."""
    return array if isinstance(array, jax.Array) else jax.device_put(np.asarray(array))


def is_traced(*values: Any) -> bool:
    """Whether any value is unknown until JAX runs the computation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def as_float(number: Any) -> Any:
    """A hyperparameter as a scalar array. It may be traced."""
    return jnp.asarray(number, float) if is_traced(number) else np.float64(number)


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any value is a JAX array, and else NumPy: one formula then serves both."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def finite_or_zero(logs: Any) -> Any:
    """Logs that are safe to subtract, since -inf less -inf would be NaN."""
    return namespace(logs).where(logs > -np.inf, logs, 0)


def matmul(first: Any, second: Any) -> Any:
    """A product at full precision, which accelerators lower by default."""
    if namespace(first, second) is np:
        return first @ second
    return jnp.matmul(first, second, precision="highest")
