"""Counting rows in the cells of a contingency table, for scores, tests and entropies alike.

A set of categorical columns splits the rows into cells, and one more column refines them. A cell's
number has a digit for each column's level. Once those numbers would exceed the number of rows, each
cell takes the number of one of its rows instead. So memory follows the rows, and not the product of
the levels.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, Real

from jaxdag._support.compiling import on_device
from jaxdag._support.forms import accelerated, by_platform, map_jobs, summable
from jaxdag._support.runtime import IN_BOUNDS, float64, parallel_map, take

_DIGIT_BITS = 2
"""Cells that are numbered by their rows are refined by two bits of a column's codes at a time."""

_CHUNK, _BATCH = 64, 256
"""`CellSums` adds up this many cells at a time, and takes this many sets in a call."""


class Cells(NamedTuple):
    """For each of some sets of columns, the number of each row's cell. All are below `bound`."""

    numbers: Int[Array, "sets rows"]
    bound: Int[Array, ""]

    @classmethod
    def unsplit(cls, rows: int) -> "Cells":
        """The one cell of the empty set."""
        return cls(jnp.zeros((1, rows), jnp.int32), jnp.int32(1))

    def refined(self, codes: Int[Array, " rows"], levels: Int[Array, ""]) -> "Cells":
        """Split every cell by a column. A column of one level splits nothing."""
        shape = self.numbers.shape
        rows = jnp.broadcast_to(jnp.arange(shape[1], dtype=jnp.int32), shape).ravel()

        def split(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            numbers, shift = carry
            slots = ((_flat(numbers) << _DIGIT_BITS) + (codes >> shift) % 2**_DIGIT_BITS).ravel()
            last_rows = jnp.zeros(numbers.size << _DIGIT_BITS, jnp.int32)
            last_rows = last_rows.at[slots].max(rows, **IN_BOUNDS)
            return take(last_rows, slots).reshape(shape), shift + _DIGIT_BITS

        fits = self.bound <= shape[1] // levels
        numbers = jnp.where(fits & (levels > 1), self.numbers * levels + codes, self.numbers)
        top = jnp.where(fits, 0, levels - 1)
        renumbered = lax.while_loop(
            lambda carry: top >> carry[1] > 0, split, (numbers, jnp.int32(0))
        )
        return Cells(
            renumbered[0], jnp.where(fits, self.bound * levels, shape[1]).astype(jnp.int32)
        )

    def counts(self, weights: Real[Array, " rows"]) -> Real[Array, "sets rows"]:
        """The total weight of the rows in each cell, by its number."""
        weights = jnp.broadcast_to(summable(weights), self.numbers.shape).ravel()
        counts = jnp.zeros_like(weights).at[_flat(self.numbers).ravel()].add(weights, **IN_BOUNDS)
        return counts.reshape(self.numbers.shape)

    def sums_by_column(
        self,
        terms: tuple[Callable[[Array], Array], Callable[[Array], Array]],
        child: Int[Array, " rows"],
        table: Int[Array, "rows columns"],
        weights: Float[Array, " rows"],
        levels: Int[Array, ""],
    ) -> Float[Array, " columns"]:
        """Refine one set's cells by each column in turn, and add up two terms of the counts.

        The first term is of those cells, and the second of their parts within each level of
        `child`. No column may have more than `levels`.

        It passes over the rows once for each level, and counts all columns in that pass. On a CPU
        that is quicker than `refined` for each column, if they have few levels.
        """
        rows, zeros = len(weights), jnp.zeros(table.shape[1], weights.dtype)
        parts = self.numbers[0] * levels + child
        parts, order = lax.sort_key_val(parts, jnp.arange(rows, dtype=jnp.int32))
        parts, cells = jnp.append(parts, -1), jnp.append(parts // levels, -1)

        def over_run(numbers: Array, step: Callable[..., Any], first: Array, *sums: Array) -> Any:
            """Step from row to row, for as long as they have the number of the `first`."""
            number = jnp.maximum(take(numbers, first), 0)  # Under vmap it also runs past the last.
            return lax.while_loop(
                lambda carry: take(numbers, carry[0]) == number,
                lambda carry: step(*carry),
                (first, *sums),
            )

        def add_level(level: Array, total: Array) -> Array:
            def add_row(at: Array, counts: Array) -> tuple[Array, Array]:
                row = take(order, at)
                held = take(table, row) == level.astype(table.dtype)
                return at + 1, counts + jnp.where(held, take(weights, row), 0)

            def add_part(first: Array, total: Array, whole: Array) -> tuple[Array, Array, Array]:
                end, counts = over_run(parts, add_row, first, zeros)
                return end, total + terms[1](counts), whole + counts

            def add_cell(carry: tuple[Array, Array]) -> tuple[Array, Array]:
                end, total, counts = over_run(cells, add_part, *carry, zeros)
                return end, total + terms[0](counts)

            return lax.while_loop(lambda carry: carry[0] < rows, add_cell, (jnp.int32(0), total))[1]

        return lax.fori_loop(jnp.zeros_like(levels), levels, add_level, zeros)


class CellSums:
    """For many sets of columns, the sum of a term over each set's cells, called from the host.

    `term(counts, option)` gives k numbers for each count, which must be 0 for a count of 0. The
    arrays are padded to a few sizes, so that one compilation serves every set and most tables.
    """

    def __init__(
        self, columns: Int[np.ndarray, "n rows"], weights: Real[np.ndarray, " rows"], term: Partial
    ) -> None:
        n, rows = rounded_up(len(columns), 128), rounded_up(len(weights), 1024)
        levels = padded(columns.max(axis=1).astype(np.int32), n) + 1
        with float64():
            arrays = padded(columns.astype(np.int16), n, rows), levels, padded(weights, rows)
            self._arguments = jax.device_put((term, *arrays))

    def __call__(
        self, sets: Int[np.ndarray, "sets width"], options: Int[np.ndarray, " sets"] | int = 0
    ) -> Float[np.ndarray, "sets k"]:
        """Each set lists its columns, with any padding of -1 last, and has its own option."""
        options, width = np.broadcast_to(options, len(sets)), rounded_up(sets.shape[1], 32)

        def run(start: int) -> np.ndarray:
            lists, chosen = sets[start : start + _BATCH], options[start : start + _BATCH]
            batch = padded(lists + 1, _BATCH, width) - 1, padded(chosen, _BATCH), len(lists)
            return on_device(_sums, *self._arguments, *(np.asarray(x, np.int32) for x in batch))

        starts = range(0, len(sets), _BATCH)
        with float64():
            sums = parallel_map(run, starts) if len(starts) > 1 else [run(0)]
        return np.concatenate(sums)[: len(sets)]


def _sums(
    term: Partial,
    columns: Int[Array, "n rows"],
    levels: Int[Array, " n"],
    weights: Real[Array, " rows"],
    sets: Int[Array, "batch width"],
    options: Int[Array, " batch"],
    count: Int[Array, ""],
) -> Float[Array, "batch k"]:
    zeros = jnp.zeros_like(term(weights[:_CHUNK], options[0]))

    def of_set(size: Array, members: Int[Array, " width"], option: Array) -> Float[Array, " k"]:
        def refine(place: Array, cells: Cells) -> Cells:
            column = jnp.maximum(members[place], 0)
            return cells.refined(
                take(columns, column), jnp.where(members[place] < 0, 1, levels[column])
            )

        def add_chunk(chunk: Array, total: Array) -> Array:
            return total + term(take(counts.reshape(-1, _CHUNK), chunk), option)

        cells = lax.fori_loop(0, size, refine, Cells.unsplit(len(weights)))
        counts = cells.counts(weights)[0]
        if accelerated():
            return term(counts, option).sum(axis=0)
        return lax.fori_loop(jnp.int32(0), -(-cells.bound // _CHUNK), add_chunk, zeros).sum(axis=0)

    def add_set(index: Array, sums: Array) -> Array:
        return sums.at[index].set(of_set(sizes[index], sets[index], options[index]))

    def of_all() -> Float[Array, "batch k"]:
        if accelerated():
            return map_jobs(lambda job: of_set(sizes.max(), *job), (sets, options), len(weights))
        return lax.fori_loop(jnp.int32(0), count, add_set, jnp.zeros((len(sets), zeros.shape[1])))

    sizes = (sets >= 0).sum(axis=1)
    return by_platform(of_all)


def rounded_up(size: int, least: int) -> int:
    """The next of four sizes in each doubling."""
    step = 2 ** max(size.bit_length() - 3, 0)
    return max(-(-size // step) * step, least)


def padded(array: np.ndarray, *shape: int) -> np.ndarray:
    """The array with zeros appended, up to a shape."""
    return np.pad(array, [(0, want - has) for want, has in zip(shape, array.shape, strict=True)])


def _flat(numbers: Int[Array, "sets rows"]) -> Int[Array, "sets rows"]:
    """Number the cells across sets, since one flat scatter is quicker than a batched one."""
    return numbers + numbers.shape[1] * jnp.arange(len(numbers), dtype=jnp.int32)[:, None]
