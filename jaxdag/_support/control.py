"""Loops and updates for an algorithm that runs both on the host and inside a JAX trace.

The algorithm is written once, and is handed a `Control`. With `EAGER` it is plain Python on NumPy
arrays: nothing is compiled, and an array is only as long as its contents. With `TRACED` it becomes
`lax` loops on JAX arrays, whose shapes are static and therefore padded with -1.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Int, PyTree

from jaxdag._support.runtime import namespace

S = TypeVar("S")
R = TypeVar("R")


class Control:
    """Python's own control flow, with NumPy as `xp`."""

    xp: Any = np

    def while_loop(self, condition: Callable[[S], Any], body: Callable[[S], S], state: S) -> S:
        """As `lax.while_loop`."""
        while condition(state):
            state = body(state)
        return state

    def fori_loop(self, count: Any, body: Callable[[Any, S], S], state: S) -> S:
        """As `lax.fori_loop`, from 0."""

        def step(carry: tuple[Any, S]) -> tuple[Any, S]:
            return carry[0] + 1, body(*carry)

        return self.while_loop(lambda carry: carry[0] < count, step, (np.int32(0), state))[1]

    def for_each(self, items: Any, body: Callable[[S, Any], S], state: S) -> S:
        """As `lax.scan` over an array's first axis, with no outputs. It can be differentiated."""
        return functools.reduce(body, items, state)

    def repeat(self, body: Callable[[S], tuple[S, R, Any]], state: S) -> tuple[S, R]:
        """Call `state, result, again = body(state)` until `again` is false."""
        while True:
            state, result, again = body(state)
            if not again:
                return state, result

    def when(self, condition: Any, update: Callable[[S], S], state: S) -> S:
        """`update(state)` if the condition holds, and otherwise `state`."""
        return update(state) if condition else state

    def put(self, array: Any, index: Any, values: Any) -> Any:
        """The array with some entries replaced. The old array must not be used again."""
        array[index] = values
        return array

    def group_max(self, values: Any, groups: Int[Any, " m"], count: int) -> Any:
        """The largest value in each of `count` groups. Group -1 is the last."""
        np.maximum.at(largest := np.full(count, -np.inf), groups, values)
        return largest

    def nonzero(self, flags: Bool[Any, " m"]) -> Int[Any, " count"]:
        """The positions of the true flags."""
        return np.flatnonzero(flags)

    def distinct(self, rows: Bool[Any, "m k"]) -> tuple[Int[Any, " count"], Int[Any, " m"]]:
        """The position of one copy of each distinct row, and which of those each row equals."""
        packed = np.ascontiguousarray(np.packbits(rows, axis=1))
        return np.unique(packed.view(f"V{packed.shape[1]}").ravel(), True, True)[1:]


class _Traced(Control):
    """A loop's state keeps the dtypes with which it began, whatever the body computes in."""

    xp = jnp

    def while_loop(self, condition: Callable[[S], Any], body: Callable[[S], S], state: S) -> S:
        return lax.while_loop(condition, lambda old: _typed_like(old, body(old)), state)

    def for_each(self, items: Any, body: Callable[[S, Any], S], state: S) -> S:
        return lax.scan(lambda old, item: (body(old, item), None), state, items)[0]

    def repeat(self, body: Callable[[S], tuple[S, R, Any]], state: S) -> tuple[S, R]:
        step = jax.jit(body)  # One trace then gives both the result's shapes and the loop.
        state = _typed_like(state, state)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, state)[1])
        start = state, blank, np.True_
        return self.while_loop(lambda carry: carry[2], lambda carry: step(carry[0]), start)[:2]

    def when(self, condition: Any, update: Callable[[S], S], state: S) -> S:
        if isinstance(condition, bool):
            return super().when(condition, update, state)
        return lax.cond(condition, lambda old: _typed_like(old, update(old)), lambda x: x, state)

    def put(self, array: Any, index: Any, values: Any) -> Any:
        return array.at[index].set(jnp.asarray(values, array.dtype))

    def group_max(self, values: Any, groups: Int[Any, " m"], count: int) -> Any:
        return jnp.full(count, -jnp.inf, values.dtype).at[groups].max(values)

    def nonzero(self, flags: Bool[Any, " m"]) -> Int[Any, " m"]:
        return jnp.where(flags, jnp.arange(len(flags), dtype=jnp.int32), -1)

    def distinct(self, rows: Bool[Any, "m k"]) -> tuple[Int[Any, " m"], Int[Any, " m"]]:
        packed, positions = jnp.packbits(rows, axis=1), jnp.arange(len(rows), dtype=jnp.int32)
        *keys, order = lax.sort((*packed.T, positions), num_keys=packed.shape[1])
        repeated = (jnp.diff(jnp.stack(keys), axis=1) == 0).all(axis=0)
        first = jnp.where(jnp.pad(repeated, (1, 0)), -1, positions)
        which = jnp.zeros_like(order).at[order].set(lax.cummax(first))
        return jnp.where(first < 0, -1, order), which


EAGER, TRACED = Control(), _Traced()


def control_of(*values: Any) -> Control:
    """`TRACED` if any value is a JAX array, and otherwise `EAGER`."""
    return EAGER if namespace(*values) is np else TRACED


def _typed_like(old: PyTree, new: PyTree) -> PyTree:
    return jax.tree.map(lambda was, now: jnp.asarray(now, jnp.result_type(was)), old, new)
