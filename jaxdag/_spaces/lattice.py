"""Sums and draws over the subsets of a set, on bitmask-indexed tables of log weights.

A scan over the K bits folds each entry into the entry that has one more bit, which takes
K 2^K steps. Stage k of the scan covers the sets that agree with the mask on bits k and above and
lie within it below. The stages therefore give the probabilities that decide a random subset one
bit at a time, in K steps.

Tables of different sizes share one flat array, largest first. Each then starts at a multiple of
its length, so that the low bits of a position are the mask.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxdag._support.forms import few_steps, materialise
from jaxdag._support.runtime import finite_or_zero, take

FlatTable = Float[Array, " entries"]
Stages = Float[Array, "bits entries"]
SubsetMasks = Int[Array, "*draws"]
Widths = Int[Any, "*#entries"]


def sum_transform(table: FlatTable, widths: Widths, bits: int) -> tuple[FlatTable, Stages]:
    """The log of the total weight of every mask's subsets, and the stages that lead to it.

    `widths` gives, for each entry, the number of bits of the table that it is part of.
    """

    def step(stage: FlatTable, bit: Int[Array, ""]) -> tuple[FlatTable, FlatTable]:
        return _fold_bit(stage, widths, bit), stage

    return lax.scan(step, table, jnp.arange(bits, dtype=jnp.int32))


def sum_transform_with_draws(
    table: FlatTable, widths: Widths, bits: int, dtype: Any
) -> tuple[FlatTable, Stages]:
    """The subset sums, and in row b the probability that a draw keeps bit b when it comes to it."""

    def fold(bit: Int[Array, ""], carry: tuple[FlatTable, Stages]) -> tuple[FlatTable, Stages]:
        stage, probabilities = carry
        folds, without = _partners(stage, widths, bit)
        probability = jnp.where(folds & (stage > -jnp.inf), jax.nn.sigmoid(stage - without), 0)
        probabilities = lax.dynamic_update_index_in_dim(
            probabilities, probability.astype(dtype), bit, axis=0
        )
        return _fold_bit(stage, widths, bit), probabilities

    start = table, jnp.zeros((bits, len(table)), dtype)
    return lax.fori_loop(jnp.int32(0), jnp.max(widths).astype(jnp.int32), fold, start)


def sums_containing(stages: Stages, widths: Widths) -> Stages:
    """Row b: the log of the total weight of every mask's subsets that hold bit b, if it has that.

    It is the transform of `sum_transform` with bit b left out, so nothing is ever subtracted.
    """

    def finish(inputs: tuple[Int[Array, ""], FlatTable]) -> FlatTable:
        def fold(bit: Array, stage: FlatTable) -> FlatTable:
            return _fold_bit(stage, widths, bit)

        return lax.fori_loop(inputs[0] + 1, widths.max().astype(jnp.int32), fold, inputs[1])

    return lax.map(finish, (jnp.arange(len(stages), dtype=jnp.int32), stages))


@jax.custom_jvp
def _logaddexp(first: FlatTable, second: FlatTable) -> FlatTable:
    """With a derivative of 0, and not NaN, where both are -inf."""
    return jnp.logaddexp(first, second)


@_logaddexp.defjvp
def _(
    terms: tuple[FlatTable, FlatTable], tangents: tuple[FlatTable, FlatTable]
) -> tuple[FlatTable, FlatTable]:
    total = _logaddexp(*terms)
    first, second = (jnp.exp(term - finite_or_zero(total)) for term in terms)
    return total, first * tangents[0] + second * tangents[1]


def _fold_bit(stage: FlatTable, widths: Widths, bit: Int[Array, ""]) -> FlatTable:
    folds, without = _partners(stage, widths, bit)
    return jnp.where(folds, _logaddexp(stage, without), stage)


def _partners(stage: FlatTable, widths: Widths, bit: Int[Array, ""]) -> tuple[Array, FlatTable]:
    """Whether each entry's mask has the bit, and the entry that lacks it."""
    positions = jnp.arange(len(stage), dtype=jnp.int32)
    without = positions & ~(1 << bit)
    return (without != positions) & (bit < widths), take(stage, without)


def draw_subset(
    probabilities: Stages,
    bits: Int[Array, ""],
    start: Int[Array, "*#draws"],
    within: SubsetMasks,
    not_within: SubsetMasks,
    barred: Float[Array, "*draws"],
    uniform: Float[Array, "*draws"],
) -> SubsetMasks:
    """Draw by weight a subset of `within` that is none of `not_within`.

    The table begins at `start` and has at most `bits` bits. `barred` is the share of the weight
    that lies in `not_within`, or 0 to bar nothing. Where rounding leaves nothing of the rest, that
    constraint is dropped, so the result always lies in `within` and has a weight above zero.
    """

    def decide(stage: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        outer, inner, barred, uniform = carry
        bit = 1 << stage

        def read(mask: SubsetMasks, used: Array | bool) -> Array:
            # An entry that is not needed is read from position 0, which is in the cache and is 0.
            return take(probabilities, (stage, jnp.where(used & (mask & bit > 0), start + mask, 0)))

        p, q = materialise(lambda: (read(outer, True), read(inner, barred > 0)), stage)
        keep, skip = jnp.maximum(p - barred * q, 0), jnp.maximum(1 - p - barred * (1 - q), 0)
        probability = jnp.where(keep + skip > 0, keep / (keep + skip), p)
        kept = uniform < probability
        # Rescaled to the side that it fell on, the number is uniform again.
        uniform = jnp.where(kept, uniform, uniform - probability) / jnp.where(
            kept, probability, 1 - probability
        )
        return (
            jnp.where(kept, outer, outer & ~bit),
            jnp.where(kept, inner, inner & ~bit),
            jnp.minimum(barred * jnp.where(kept, q, 1 - q) / jnp.where(kept, p, 1 - p), 1),
            jnp.minimum(uniform, 1 - jnp.finfo(uniform.dtype).epsneg),
        )

    carry: tuple[Array, ...] = within, not_within, barred, uniform.astype(probabilities.dtype)
    return few_steps(bits, len(probabilities), decide, carry)[0]
