"""The level kernel and its coupling, in float32, against exact distributions.

Each outcome is the last state of its own chain, so outcomes are independent.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdag
from jaxdag._graphs.dag import adjacency
from jaxdag._inference.kernels import levels
from jaxdag._inference.kernels.sampler import ChainState
from tests import brute
from tests.helpers import (
    categorical,
    coupled_chains,
    fair_bge,
    gaussian,
    scorer_of,
    tables_of,
    tables_within,
)

SAMPLER = jaxdag.Levels()


def run(tables, ladder, groups, sweeps):
    """The last levels and DAGs, as [group, rung, node]."""
    space = tables.space()
    assert space._sums.dtype == np.float32
    return coupled_chains(SAMPLER, space, tables.required, ladder, groups, sweeps)


def dag_fit(tables, exact, ladder, groups=40_000, sweeps=30):
    dags = tables.codebook.decode(run(tables, ladder, groups, sweeps)[1][:, 0]).matrices(adjacency)
    return brute.goodness_of_fit(brute.dag_indices(dags), exact)


@pytest.mark.parametrize(("n", "ladder"), [(2, [1]), (4, [1]), (5, [1]), (5, [1, 0.5, 0.1])])
def test_dags_follow_the_posterior(n, ladder):
    x = gaussian(n, 15, seed=n)
    assert dag_fit(tables_of(x), brute.posterior(n, fair_bge(x)), ladder) > 1e-3


def test_with_a_flat_score_every_dag_is_equally_likely():
    tables = tables_of(np.eye(4), score=jaxdag.BDeu(ess=1e8), prior="uniform")
    assert dag_fit(tables, np.full(543, 1 / 543), [1]) > 1e-3


@pytest.mark.parametrize("ladder", [[1], [1, 0.3]])
def test_dags_follow_the_posterior_under_knowledge(ladder):
    x, dags = categorical([2, 3, 2, 2, 3], 25, seed=0), brute.all_dags(5)
    tables = tables_of(
        x,
        prior=jaxdag.EdgePrior(0.7),
        required=[("x3", "x1")],
        forbidden=[("x0", "x2")],
        tiers=[["x0", "x3"], ["x4"]],
        max_parents=2,
    )
    allowed = dags[:, 3, 1] & ~(dags[:, 0, 2] | dags[:, 4, 0] | dags[:, 4, 3])
    allowed &= dags.sum(axis=1).max(axis=1) <= 2
    exact = brute.posterior(5, lambda v, s: brute.bdeu(x, v, s) + len(s) * np.log(7 / 3), allowed)
    assert dag_fit(tables, exact, ladder) > 1e-3


def test_dags_follow_the_posterior_within_uneven_candidates():
    x, candidates = gaussian(5, 15, seed=1), [(4, 1, 3, 2), (0,), (), (2, 0, 4), (1, 3)]
    inside = np.array([[u in members for members in candidates] for u in range(5)])
    exact = brute.posterior(5, fair_bge(x), (brute.all_dags(5) <= inside).all(axis=(1, 2)))
    assert dag_fit(tables_within(scorer_of(x), candidates), exact, [1, 0.4]) > 1e-3


def level_target(family, beta):
    """The tempered distribution of three nodes' levels, summed straight from its definition."""
    top = 3 * levels._WIDTHS[-1]
    t = np.indices((top,) * 3).reshape(3, -1) + 1
    target = np.ones(t.shape[1])
    for v in range(3):
        total = slack = 0
        for size in range(3):
            for parents in itertools.combinations(set(range(3)) - {v}, size):
                gap, weight = (
                    t[v] - t[list(parents)].max(axis=0, initial=0),
                    np.exp(family(v, parents)),
                )
                mixture = zip(levels._SHARES, levels._WIDTHS, strict=True)
                total = total + weight * (gap > 0)
                slack = slack + weight * (gap > 0) * sum(a / w * (gap <= w) for a, w in mixture)
        target *= total ** (beta - 1) * slack
    return target / target.sum(), (top,) * 3


@pytest.mark.parametrize("ladder", [[0.15], [1, 0.5, 0.05]])
def test_every_rung_has_its_tempered_distribution(ladder):
    x = gaussian(3, 25, seed=3, density=1)
    states = run(tables_of(x), ladder, groups=200_000, sweeps=16)[0]
    for rung, beta in enumerate(ladder):
        exact, shape = level_target(fair_bge(x), beta)
        outcomes = np.ravel_multi_index(tuple(states[:, rung].T - 1), shape)
        assert brute.goodness_of_fit(outcomes, exact) > 1e-3


def test_relocation_alone_has_the_tempered_distribution():
    x, chains = gaussian(3, 25, seed=3, density=1), 100_000
    exact, shape = level_target(fair_bge(x), beta=0.6)
    rng, space = np.random.default_rng(0), tables_of(x).space()
    start = np.array(np.unravel_index(rng.choice(len(exact), chains, p=exact), shape), np.int32) + 1
    state, relocated = start, functools.partial(levels._relocated, space, jnp.full(chains, 0.6))
    relocate = jax.jit(lambda state, noise: space.update_nodes(relocated, state, *noise))
    for _ in range(3):
        state = relocate(state, rng.random((2, 3, chains), np.float32))
    assert (state != start).mean() > 0.5
    assert (
        brute.goodness_of_fit(np.ravel_multi_index(tuple(np.array(state) - 1), shape), exact) > 1e-3
    )


@pytest.fixture
def retraced():
    """JAX remembers the traces of a function, whatever is patched inside it."""
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.usefixtures("retraced")
def test_the_test_catches_a_biased_kernel(monkeypatch):
    """Without the gaps' weights the chain is much like an order chain, and as biased."""
    monkeypatch.setattr(levels, "_slack", lambda sums: jnp.ones(sums[0].shape))
    x = gaussian(4, 15, seed=4)
    assert dag_fit(tables_of(x), brute.posterior(4, fair_bge(x)), [1]) < 1e-9


def test_vmap_equals_one_chain_at_a_time():
    spaces = [tables_of(gaussian(4, 15, seed)).space() for seed in range(2)]
    keys, state, beta = (
        jax.random.split(jax.random.key(0), 3),
        ChainState(jnp.array([1, 4, 2, 7]), jnp.zeros(4, jnp.int32)),
        jnp.array(0.8),
    )
    step = jax.jit(SAMPLER._step)
    alone = np.array(
        [[step(key, state, space, beta)[0].position for key in keys] for space in spaces]
    )
    over_chains = jax.vmap(SAMPLER._step, (0, None, None, None))
    over_both = jax.jit(jax.vmap(over_chains, (None, None, 0, None)))
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *spaces)
    np.testing.assert_array_equal(over_both(keys, state, stacked, beta)[0].position, alone)
