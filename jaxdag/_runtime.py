"""How jaxdag drives JAX: precision, threads, and hints to the compiler.

Every setting is made with a context manager, which is local to the thread and to the block.
"""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

T = TypeVar("T")
U = TypeVar("U")

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
"""Indexing options that skip the bounds checks."""


def take(array: Array, index: Array | tuple[Array, ...]) -> Array:
    """`array[index]`, for an index known to be in bounds and not negative."""
    return array.at[index].get(**IN_BOUNDS)


def materialise(compute: Callable[[], T], natural: Int[Array, ""]) -> T:
    """`compute()`, stored in memory before it is used. `natural` is any traced number >= 0.

    XLA on a CPU fuses an expensive producer into a consumer that broadcasts it, and then
    repeats the work for every element. JAX 0.10 drops `lax.optimization_barrier` before that
    pass, but nothing is fused across a branch that the compiler cannot decide.
    """
    run = jax.jit(compute)  # Traces `compute` once for both branches.
    shapes = jax.eval_shape(run)
    return lax.cond(natural >= 0, run, lambda: jax.tree.map(jnp.zeros_like, shapes))


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """Compute in double precision, on the host if the accelerator has none."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(True))
        if jax.default_backend() == "tpu":
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield


def workers() -> int:
    """How many computations are worth running at once: one for each core of a CPU."""
    if jax.default_backend() != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def parallel_map(function: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """Map a compiled function over `items` on all cores, with the caller's precision and device.

    XLA runs a loop of small steps on one core, and one thread's calls one after another.
    """
    x64, device = jax.enable_x64.value, jax.default_device.value

    def call(item: T) -> U:
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.block_until_ready(function(item))

    with ThreadPoolExecutor(workers()) as pool:
        return list(pool.map(call, items))
