"""The total weight of the DAGs on every set of nodes, in 3^n steps (Tian and He, 2009).

With `Z_v(U)` the weight of v's parent sets within U, inclusion and exclusion over the sinks gives

    H(S) = sum over non-empty T in S of  (-1)^(|T| + 1) H(S - T) prod_{v in T} Z_v(S - T).

Each term weighs the DAGs on S in which all of T are sinks, so none exceeds H(S), and float64 is
ample for the alternating sum. Running the recurrence backwards gives the probabilities.

A set is split into its high bits, which pick a row, and its low bits. One step takes a row U, a
few rows above it side by side, and all pairs of low parts, so that every operation is dense.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxdag._support.control import control_of
from jaxdag._support.forms import accelerated, by_platform
from jaxdag._support.runtime import IN_BOUNDS, LOG_ZERO, finite_or_zero, matmul, take

T = TypeVar("T")
FullSums = Float[Array, "n 2**n"]
BySet = Float[Array, " 2**n"]

_LOW_BITS = 8

_CPU_LANES, _ACCELERATOR_LANES = 32, 256
"""So many rows lie side by side."""


def best_orders(logs: Float[Any, "n 2**n"]) -> Float[Any, " 2**n"]:
    """For each set, the largest total of `logs[v, the nodes before v]` over its orders."""
    control = control_of(logs)
    xp, sets = control.xp, control.xp.arange(logs.shape[1], dtype=np.int32)

    def relax(best: BySet, node: Array) -> BySet:
        rest, totals = sets & ~(1 << node), best + logs[node]
        return xp.where(rest < sets, xp.maximum(best, take(totals, rest)), best)

    start = xp.where(sets == 0, 0, -np.inf).astype(logs.dtype)
    return control.for_each(np.tile(np.arange(len(logs), dtype=np.int32), len(logs)), relax, start)


@jax.jit
def log_totals(sums: FullSums) -> BySet:
    """`log H` of every set, from `log Z`. It is computed relative to the best order's weight."""
    return by_platform(lambda: _log_totals(sums))


def _log_totals(sums: FullSums) -> BySet:
    grid = _Grid(sums)
    best = grid.rows(best_orders(sums))
    scale = finite_or_zero(best)

    def finish(row: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        pending, logs = carry
        pairs, row_scale = grid.low_sinks(row), scale[row]
        within = grid.within_row(pairs, best[row], row_scale)
        totals = grid.solve(pending[row], within, grid.low.smaller, grid.low.larger)
        log_row = jnp.maximum(jnp.log(jnp.maximum(totals, 0)) + row_scale, LOG_ZERO)

        def push(pending: Array, above: _Above) -> Array:
            terms = grid.terms(pairs, log_row, above, take(scale, above.rows).T)
            signed = grid.collect(terms, grid.low.larger).T * above.signs[:, None]
            return pending.at[above.rows].add(signed)

        return grid.fold_above(row, push, pending), logs.at[row].set(log_row)

    start = jnp.zeros_like(scale).at[0, 0].set(1), jnp.zeros_like(scale)
    logs = lax.fori_loop(jnp.int32(0), jnp.int32(len(scale)), finish, start)[1].ravel()
    return jnp.where(logs > LOG_ZERO / 2, logs, -jnp.inf)


@jax.jit
def probabilities(sums: FullSums, logs: BySet) -> tuple[BySet, FullSums]:
    """For each set, P(no edge enters it), and P(it is exactly v's non-descendants) for each v.

    These are the derivatives of `log H(all nodes)` by `log H` and by `log Z`.
    """
    return by_platform(lambda: _probabilities(sums, logs))


def _probabilities(sums: FullSums, logs: BySet) -> tuple[BySet, FullSums]:
    grid = _Grid(sums)
    low, scale = grid.low, grid.rows(finite_or_zero(logs))
    logs = grid.rows(jnp.maximum(logs, LOG_ZERO))

    def finish(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (closed, by_node), row = carry, len(scale) - 1 - done
        pairs = grid.low_sinks(row)

        def pull(totals: tuple[Array, Array, Array], above: _Above) -> tuple[Array, Array, Array]:
            terms = grid.terms(pairs, logs[row], above, take(scale, above.rows).T)
            flows = terms * take(take(closed, above.rows).T * above.signs, low.larger)
            by_set = grid.collect(flows, low.smaller)
            per_set, per_pair = by_set.sum(axis=1), matmul(flows, jnp.ones(grid.lanes))
            return jax.tree.map(jnp.add, totals, (per_set, per_pair, matmul(above.sinks, by_set.T)))

        start = closed[row], jnp.zeros_like(pairs), jnp.zeros_like(by_node[len(low.sinks) :, 0])
        by_set, by_pair, of_high = grid.fold_above(row, pull, start)
        within = grid.within_row(pairs, logs[row], scale[row])
        solved = grid.solve(by_set, within, low.larger, low.smaller)
        by_pair += within * take(solved, low.larger)
        of_low = grid.collect(by_pair[:, None] * low.sinks.T, low.smaller).T
        return closed.at[row].set(solved), by_node.at[:, row].set(jnp.vstack([of_low, of_high]))

    start = jnp.zeros_like(scale).at[-1, -1].set(1), jnp.zeros_like(grid.sums)
    closed, by_node = lax.fori_loop(jnp.int32(0), jnp.int32(len(scale)), finish, start)
    return jnp.maximum(closed, 0).ravel(), jnp.maximum(by_node, 0).reshape(sums.shape)


class _SetPairs(NamedTuple):
    """Every pair of a set and a superset of it, with the nodes between them and their parity.

    A pair's number has a ternary digit for each node: how many of the two sets hold it.
    """

    smaller: Int[Array, " pairs"]
    larger: Int[Array, " pairs"]
    sinks: Float[Array, "bits pairs"]
    signs: Float[Array, " pairs"]


class _Above(NamedTuple):
    """Rows that are supersets of one: the nodes that each adds, their `log Z`, and the sign."""

    rows: Int[Array, " lanes"]
    sinks: Float[Array, "high lanes"]
    sums: Float[Array, "columns lanes"]
    signs: Float[Array, " lanes"]


class _Grid:
    """`log Z` by row and column, and the terms of the recurrence between rows."""

    def __init__(self, sums: FullSums) -> None:
        bits = min(len(sums), _LOW_BITS)
        self.lanes = _ACCELERATOR_LANES if accelerated() else _CPU_LANES
        self.sums = jnp.maximum(sums, LOG_ZERO).reshape(len(sums), -1, 2**bits)
        places = np.arange(bits)[:, None]
        digits = np.arange(3**bits) // 3**places % 3
        larger, smaller = (((digits > least) << places).sum(axis=0) for least in (0, 1))
        sinks = digits == 1
        signs = (-1.0) ** sinks.sum(0)
        fields = smaller.astype(np.int32), larger.astype(np.int32), sinks * 1.0, signs
        self.low = _SetPairs(*map(jnp.asarray, fields))

    def rows(self, by_set: BySet) -> Float[Array, "rows columns"]:
        return by_set.reshape(self.sums.shape[1:])

    def low_sinks(self, row: Array) -> Float[Array, " pairs"]:
        """For each pair, the total `log Z` of the nodes between them."""
        nodes = zip(self.sums[: len(self.low.sinks), row], self.low.sinks, strict=True)
        return functools.reduce(jnp.add, (take(z, self.low.smaller) * on for z, on in nodes))

    def within_row(self, pairs: Array, logs: Array, scale: Array) -> Float[Array, " pairs"]:
        """The terms whose sinks are all low."""
        low = self.low
        terms = jnp.exp(pairs + take(logs, low.smaller) - take(scale, low.larger))
        return jnp.where(low.smaller < low.larger, -low.signs * terms, 0)

    def terms(
        self, pairs: Array, logs: Array, above: _Above, scale: Array
    ) -> Float[Array, "pairs lanes"]:
        """The terms from a row to some rows above it, without the signs of those rows."""
        low = self.low
        base = take(logs[:, None] + above.sums, low.smaller)
        return low.signs[:, None] * jnp.exp(pairs[:, None] + base - take(scale, low.larger))

    def collect(self, terms: Float[Array, "pairs ..."], into: Int[Array, " pairs"]) -> Array:
        """Add up the terms by their `smaller` or their `larger` set."""
        if not accelerated():
            zeros = jnp.zeros((self.sums.shape[2], *terms.shape[1:]))
            return zeros.at[into].add(terms, **IN_BOUNDS)
        # A GPU would scatter in any order. Here each ternary digit becomes a bit in turn.
        rest = terms.shape[1:]
        for bit in range(len(self.low.sinks)):
            neither, one, both = jnp.unstack(terms.reshape(-1, 3, 2**bit, *rest), axis=1)
            halves = (neither, one + both) if into is self.low.larger else (neither + one, both)
            terms = jnp.stack(halves, axis=1)
        return terms.reshape(-1, *rest)

    def solve(self, known: Array, terms: Array, source: Array, target: Array) -> Array:
        """The recurrence within a row. Each pass settles the sets of one more size."""

        def substitute(_: Array, values: Array) -> Array:
            return known + self.collect(terms * take(values, source), target)

        return lax.fori_loop(0, len(self.low.sinks), substitute, known)

    def fold_above(self, row: Array, visit: Callable[[T, _Above], T], initial: T) -> T:
        """Fold over the rows that are proper supersets of one. Unused lanes have the sign 0."""
        high = self.sums[len(self.low.sinks) :, row]
        bits = jnp.arange(len(high), dtype=jnp.int32)[:, None]
        count = 1 << (len(high) - lax.population_count(row))
        places = bits - lax.population_count(row & ((1 << bits) - 1))

        def step(chunk: Array, carry: T) -> T:
            which = 1 + chunk * self.lanes + jnp.arange(self.lanes, dtype=jnp.int32)
            added = (which >> places) & ~(row >> bits) & 1
            signs = jnp.where(which < count, 2.0 * (added.sum(axis=0) % 2) - 1, 0)
            rows, sinks = row + (added << bits).sum(axis=0, dtype=jnp.int32), added.astype(float)
            return visit(carry, _Above(rows, sinks, matmul(high.T, sinks), signs))

        return lax.fori_loop(jnp.int32(0), (count + self.lanes - 2) // self.lanes, step, initial)
