"""Sums, maxima and draws over the subsets of a set, on bitmask-indexed tables of log weights.

A scan over the K bits folds each entry into the entry that has one more bit, which takes
K 2^K steps. Stage k of the scan covers the sets that agree with the mask on bits k and above and
lie within it below. The stages therefore decide a random subset one bit at a time, in K steps.

Tables of different sizes share one flat array, largest first. Each then starts at a multiple of
its own length, so that the low bits of a position are the mask.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdag._runtime import materialise, take

Table = Float[Array, " entries"]
Stages = Float[Array, "bits entries"]
Masks = Int[Array, "*draws"]
Widths = Int[Array, "*#entries"]


def subset_sums(table: Table, widths: Widths, bits: int) -> tuple[Table, Stages]:
    """The log of the total weight of every mask's subsets, and the stages that lead to it.

    `widths` gives, for each entry, the number of bits of the table that it is part of.
    """
    return _fold(_logaddexp, table, widths, bits)


def subset_maxima(table: Table, widths: Widths, bits: int) -> tuple[Table, Stages]:
    """As `subset_sums`, with the largest weight in place of the total."""
    return _fold(jnp.maximum, table, widths, bits)


def sums_holding(stages: Stages, widths: Widths) -> Stages:
    """Row b: the log of the total weight of every mask's subsets that hold bit b, if it has that.

    It is the transform of `subset_sums` with bit b left out, so nothing is ever subtracted.
    """

    def finish(inputs: tuple[Int[Array, ""], Table]) -> Table:
        def fold(bit: Array, stage: Table) -> Table:
            return _fold_bit(_logaddexp, stage, widths, bit)

        return lax.fori_loop(inputs[0] + 1, widths.max().astype(jnp.int32), fold, inputs[1])

    return lax.map(finish, (jnp.arange(len(stages), dtype=jnp.int32), stages))


@jax.custom_jvp
def _logaddexp(first: Table, second: Table) -> Table:
    """With a derivative of 0, and not NaN, where both are -inf."""
    return jnp.logaddexp(first, second)


@_logaddexp.defjvp
def _(terms: tuple[Table, Table], tangents: tuple[Table, Table]) -> tuple[Table, Table]:
    total = _logaddexp(*terms)
    first, second = (jnp.exp(own - jnp.where(total > -jnp.inf, total, 0)) for own in terms)
    return total, first * tangents[0] + second * tangents[1]


def _fold(
    combine: Callable[[Table, Table], Table],
    table: Table,
    widths: Widths,
    bits: int,
) -> tuple[Table, Stages]:
    def step(stage: Table, bit: Int[Array, ""]) -> tuple[Table, Table]:
        return _fold_bit(combine, stage, widths, bit), stage

    return lax.scan(step, table, jnp.arange(bits, dtype=jnp.int32))


def _fold_bit(
    combine: Callable[[Table, Table], Table],
    stage: Table,
    widths: Widths,
    bit: Int[Array, ""],
) -> Table:
    positions = jnp.arange(len(stage), dtype=jnp.int32)
    without = positions & ~(1 << bit)
    folds = (without != positions) & (bit < widths)
    return jnp.where(folds, combine(stage, take(stage, without)), stage)


def draw_subset(
    stages: Stages,
    bits: Int[Array, ""],
    start: Int[Array, "*#draws"],
    within: Masks,
    not_within: Masks,
    unconstrained: Bool[Array, "*draws"],
    uniform: Float[Array, "*draws"],
) -> Masks:
    """Draw by weight a subset of `within` that, unless `unconstrained`, is none of `not_within`.

    The table begins at `start` and has at most `bits` bits. The weight of the wanted sets is a
    difference of two sums. Where rounding leaves nothing of it, the second constraint is dropped,
    so the result always lies in `within` and has a weight above zero.
    """

    def decide(done: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        outer, inner, escaped, uniform = carry
        stage = bits - 1 - done
        bit = 1 << stage
        open_, bound = outer & bit > 0, (outer & bit > 0) & ~escaped
        reads = (outer & ~bit, open_), (outer, open_), (inner & ~bit, bound), (inner, bound)
        # An entry that will not be used is read from position 0, which is in the cache.
        places = [jnp.where(used, start + mask, 0) for mask, used in reads]
        logs = materialise(lambda: [take(stages, (stage, place)) for place in places], done)

        def chance() -> Array:
            top = jnp.maximum(logs[0], logs[1])
            skip, keep, inner_skip, inner_keep = (jnp.exp(log - top) for log in logs)
            net_skip = jnp.maximum(skip - jnp.where(escaped, 0, inner_skip), 0)
            net_keep = jnp.maximum(keep - jnp.where(escaped | (inner & bit == 0), 0, inner_keep), 0)
            net = net_skip + net_keep
            share = jnp.where(net > 0, net_keep / net, keep / (skip + keep))
            return jnp.where(open_, share, 0)

        p = materialise(chance, done)
        kept = uniform < p
        # Rescaled to the side that it fell on, the number is uniform again.
        uniform = jnp.where(kept, uniform / p, (uniform - p) / (1 - p))
        return (
            jnp.where(kept, outer, outer & ~bit),
            jnp.where(kept, inner, inner & ~bit),
            escaped | (kept & (inner & bit == 0)),
            jnp.minimum(uniform, 1 - jnp.finfo(uniform.dtype).epsneg),
        )

    carry = within, not_within, unconstrained, uniform.astype(stages.dtype)
    return lax.fori_loop(jnp.int32(0), bits, decide, carry)[0]
