import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jaxdag._spaces.lattice import (
    draw_subset,
    sum_transform,
    sum_transform_with_draws,
)
from tests import brute

BITS = 6


def subsets(mask):
    return [subset for subset in range(mask + 1) if subset & ~mask == 0]


def random_table(rng, bits, spread):
    table = rng.normal(0, spread, 2**bits).astype(np.float32)
    table[1:][rng.random(2**bits - 1) < 0.3] = -np.inf
    return table


@pytest.mark.parametrize("seed", range(3))
def test_tables_of_different_sizes_are_transformed_at_once(seed):
    reduce = special.logsumexp
    rng, sizes = np.random.default_rng(seed), [6, 4, 4, 1, 0]
    tables = [random_table(rng, bits, spread=10.0**seed) for bits in sizes]
    widths = np.repeat(sizes, [len(table) for table in tables])
    result, stages = sum_transform(jnp.concatenate(tables), widths, BITS)
    expected = [reduce(table[subsets(mask)]) for table in tables for mask in range(len(table))]
    np.testing.assert_allclose(result, expected, rtol=1e-6, atol=1e-6)
    middle = [reduce(tables[0][[m & ~7 | low for low in subsets(m & 7)]]) for m in range(64)]
    np.testing.assert_allclose(stages[3, :64], middle, rtol=1e-6, atol=1e-6)


@jax.jit
def draw(table, within, not_within, unconstrained, uniform):
    sums, chances = sum_transform_with_draws(table, jnp.full(len(table), BITS), BITS, jnp.float32)
    barred = jnp.where(unconstrained, 0, jnp.exp(sums[not_within] - sums[within]))
    full = [jnp.full(uniform.shape, value) for value in (within, not_within, barred)]
    return draw_subset(chances, jnp.int32(BITS), jnp.int32(0), *full, uniform)


@pytest.mark.parametrize("seed", range(8))
def test_draws_follow_the_weights_of_the_allowed_sets(seed):
    rng = np.random.default_rng(seed)
    table = random_table(rng, BITS, spread=1)
    within = int(63 & ~(1 << rng.integers(7)))
    not_within, unconstrained = int(within & rng.integers(64) & ~(1 << seed % 6)), seed % 4 == 0
    allowed = set(subsets(within)) - set([] if unconstrained else subsets(not_within))
    exact = special.softmax([float(table[m]) if m in allowed else -np.inf for m in range(64)])
    drawn = draw(table, within, not_within, unconstrained, rng.random(50_000, np.float32))
    assert brute.goodness_of_fit(np.asarray(drawn), exact) > 1e-3


def test_a_draw_is_valid_even_when_its_weight_is_lost_to_cancellation():
    table = np.where(np.arange(64) < 8, 0, -200).astype(np.float32)
    table[np.bitwise_count(np.arange(64)) > 2] = -np.inf
    uniform = np.linspace(0, 1 - 2**-24, 50_000, dtype=np.float32)
    drawn = np.asarray(draw(table, 0b101101, 0b000101, False, uniform))
    assert np.isfinite(table[drawn]).all()
    assert not (drawn & ~0b101101).any()
