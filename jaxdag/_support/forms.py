"""Loops that take one form on a CPU and another on an accelerator.

A CPU is quickest in a tight loop that ends with its work. A GPU pays for each operation that it
launches, and waits for the host after every trip of a loop whose length is not known. So it gets
padded arrays and loops of a fixed length. Both forms compute the same thing, and algorithms are
written once on top of them.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, Int

from jaxdag._support.runtime import ACCELERATED

T = TypeVar("T")

_CACHE_BYTES, _ACCELERATOR_BYTES = 2**24, 2**28
"""The room for one batch of jobs. A CPU is quickest within its cache."""

_PASSES = 2
"""An accelerator makes this many passes over a DAG before it asks whether anything has changed."""

_ROW = 8
"""Lists of uneven length are padded to a multiple of this."""


def by_platform(compute: Callable[[], T]) -> T:
    """`compute()`, in the form for the platform that it is compiled for.

    Unless the caller has named the platform, both forms are traced and the compiler keeps one.
    """
    if ACCELERATED.value is not None:
        return compute()

    def in_form(accelerated: bool) -> T:
        with ACCELERATED(accelerated):
            return compute()

    return lax.platform_dependent(cpu=lambda: in_form(False), default=lambda: in_form(True))


def accelerated() -> bool:
    """Whether the accelerator's form is being traced. Ask it within `by_platform`."""
    return bool(ACCELERATED.value)


def fold(
    count: Int[Array, ""],
    most: int,
    include: Callable[[Array, Array], Array],
    initial: Array,
    merge: Any,
) -> Array:
    """Fold `include(index, carry)` over the first `count` of `most` indices.

    It must join something to the carry by the ufunc `merge`, which is an and, an or or a maximum.
    The other indices must join nothing, since an accelerator takes them all at once.
    """
    if accelerated():
        terms = jax.vmap(include, (0, None))(jnp.arange(most, dtype=jnp.int32), initial)
        return merge.reduce(terms, axis=0)
    return lax.fori_loop(jnp.int32(0), count, include, initial)


def few_steps(count: Int[Array, ""], most: int, step: Callable[[Array, T], T], initial: T) -> T:
    """Call `step(left, carry)` for `left` from `count - 1` down to 0.

    An accelerator counts down from `most - 1`, and the extra steps must do no harm.
    """
    if accelerated():
        return lax.fori_loop(
            0,
            most,
            lambda done, carry: step(jnp.int32(most - 1 - done), carry),
            initial,
            unroll=True,
        )
    return lax.fori_loop(
        jnp.int32(0), count, lambda done, carry: step(count - 1 - done, carry), initial
    )


def add_terms(term: Callable[[Any], Array], inputs: Any, initial: Array) -> Array:
    """Add a term for each entry on the first axis of the inputs."""
    if accelerated():
        return initial + jax.vmap(term)(inputs).sum(axis=0)
    return lax.scan(lambda total, entry: (total + term(entry), None), initial, inputs)[0]


def add_ranges(
    term: Callable[[Any, Int[Array, ""]], Array],
    inputs: Any,
    ranges: tuple[Int[Array, "*lists"], Int[Array, "*lists"]],
    most: int,
    initial: Inexact[Array, "*lists rows columns"],
) -> Inexact[Array, "*lists rows columns"]:
    """Add `term(its inputs, index)` over each list's range of indices. A CPU takes only one list.

    The ranges hold at most `most` indices in all. An accelerator packs them into short rows, so
    that a long list costs the others nothing.
    """
    if not accelerated():
        return lax.fori_loop(*ranges, lambda index, total: total + term(inputs, index), initial)
    if not ranges[0].ndim:
        inputs, ranges, initial = jax.tree.map(lambda leaf: leaf[None], (inputs, ranges, initial))
        return add_ranges(term, inputs, ranges, most, initial)[0]
    (first, last), lists = ranges, jnp.arange(len(initial), dtype=jnp.int32)
    rows = jnp.arange(most // _ROW + len(lists), dtype=jnp.int32)
    lengths = -((first - last) // _ROW)
    starts = jnp.where(lists[:, None] < lists, lengths[:, None], 0).sum(axis=0, dtype=jnp.int32)
    owners = (starts[1:] <= rows[:, None]).sum(axis=1, dtype=jnp.int32)

    def row_total(row: Array, owner: Array) -> Array:
        indices = first[owner] + _ROW * (row - starts[owner]) + jnp.arange(_ROW, dtype=jnp.int32)
        terms = jax.vmap(term, (None, 0))(jax.tree.map(lambda leaf: leaf[owner], inputs), indices)
        return jnp.where((indices < last[owner])[:, None, None], terms, 0).sum(axis=0)

    owned = (owners == lists[:, None])[:, :, None, None]
    return initial + jnp.where(owned, jax.vmap(row_total)(rows, owners), 0).sum(axis=1)


def fixed_point(relax: Callable[[Array], Array], values: Array) -> Array:
    """Relax values along a DAG until none changes. Even on a cycle it ends, after a trip a node."""

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        new = carry[0]
        for _ in range(_PASSES if accelerated() else 1):
            old, new = new, relax(new)
        return new, jnp.where((new != old).any(), carry[1] - 1, 0)

    return lax.while_loop(lambda carry: carry[1] > 0, step, (values, jnp.int32(len(values))))[0]


def materialise(compute: Callable[[], T], natural: Int[Array, ""]) -> T:
    """`compute()`, which a CPU stores before it is used. `natural` is any traced number >= 0.

    XLA on a CPU fuses an expensive producer into a consumer that broadcasts it, and then
    repeats the work for every element. JAX 0.10 drops `lax.optimization_barrier` before that
    pass, but nothing is fused across a branch that the compiler cannot decide.
    """
    if accelerated():
        return compute()
    if jax.__version_info__ >= (0, 12):
        return lax.optimization_barrier(compute())
    run = jax.jit(compute)  # Traces `compute` once for both branches.
    shapes = jax.eval_shape(run)
    return lax.cond(natural >= 0, run, lambda: jax.tree.map(jnp.zeros_like, shapes))


def batch_cost() -> int:
    """The size of one batch of jobs, in units of 64 bytes."""
    return (_ACCELERATOR_BYTES if accelerated() else _CACHE_BYTES) // 64


def map_jobs(function: Callable[[Any], T], jobs: Any, cost: int) -> T:
    """`lax.map`: one job at a time on a CPU, and on an accelerator as many as fit a batch."""

    def mapped() -> T:
        if not accelerated():
            return lax.map(function, jobs)
        total = len(jax.tree.leaves(jobs)[0])
        return lax.map(function, jobs, batch_size=max(min(batch_cost() // cost, total), 1))

    return by_platform(mapped)


def summable(weights: Array) -> Array:
    """Weights whose sums are the same in any order, as a scatter-add on a GPU needs.

    On an accelerator, float64 weights are rounded to multiples of the last bit of their total.
    That would be too coarse in float32.
    """
    if not accelerated() or weights.dtype != jnp.float64:
        return weights
    fixed = lax.stop_gradient(weights)
    # The exponent is read in float32, since a TPU only emulates float64.
    bits = lax.bitcast_convert_type(jnp.maximum(fixed.sum(), 1).astype(jnp.float32), jnp.int32)
    power_of_two = lax.bitcast_convert_type(bits >> 23 << 23, jnp.float32)
    unit = power_of_two.astype(jnp.float64) * 2.0**-51
    return jnp.round(fixed / unit) * unit + (weights - fixed)
