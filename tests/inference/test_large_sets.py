"""Categorical tables with so few rows that BDeu favours large parent sets by chance."""

import itertools

import jax
import numpy as np
import pytest
from scipy import special

import jaxdag
from benchmarks.trust import simulation
from jaxdag._inference.search.large_sets import has_large_rival, saturable
from jaxdag._spaces.scorer import TracedScorer
from tests import brute
from tests.helpers import scorer_of

N = 12
NONE = np.zeros((N, N), bool)


def voting():
    """The last of some biased coins is decided by the six before it."""
    x = (np.random.default_rng(0).random((300, N)) < 0.3).astype(int)
    x[:, -1] = x[:, -7:-1].sum(axis=1) >= 2
    return x


def test_a_large_set_is_a_rival_only_if_it_is_good_acyclic_allowed_and_lacked():
    x, true = voting(), NONE.copy()
    true[-7:-1, -1] = True
    assert brute.bdeu(x, N - 1, list(range(N - 7, N - 1))) > brute.bdeu(x, N - 1, []) + 50
    scorer = scorer_of(x)
    traced = jax.jit(
        lambda model, *rest: has_large_rival(TracedScorer.within(model, 2**12), *rest, 2.5)
    )
    for dag, lacked, expected in [
        (NONE, true, True),
        (true, ~true, False),
        (true.T, true, False),
        (NONE, true & (np.arange(N) == N - 2)[:, None], False),
    ]:
        assert has_large_rival(scorer, dag, lacked, 2.5) == expected
        with jax.enable_x64():
            assert traced(scorer.model, dag, lacked) == expected
    assert not has_large_rival(scorer_of(x, max_parents=5), NONE, true, 2.5)


def test_saturable_nodes_are_those_whose_large_sets_outweigh_the_empty_one():
    """The columns go from fair dice to loaded ones. Every set of 12 or more is summed."""
    rng, n = np.random.default_rng(0), 15
    x = np.where(rng.random((60, n)) < np.resize([0, 0, 0.6], n), 0, rng.integers(3, size=(60, n)))
    scorer, empty = scorer_of(x), np.zeros((n, n), bool)
    odds = [
        special.logsumexp(
            [
                brute.bdeu(x, node, list(parents)) - np.log(special.comb(n - 1, size))
                for size in range(12, n)
                for parents in itertools.combinations(set(range(n)) - {node}, size)
            ]
        )
        - brute.bdeu(x, node, [])
        for node in range(n)
    ]
    expected = np.array(odds) > -2.5
    assert 0 < expected.sum() < n
    np.testing.assert_array_equal(saturable(scorer, empty, ~empty, 2.5), expected)
    with jax.enable_x64():
        traced = jax.jit(
            lambda model: saturable(TracedScorer.within(model, 2**12), empty, ~empty, 2.5)
        )
        np.testing.assert_array_equal(traced(scorer.model), expected)
    assert not saturable(scorer, empty, empty, 2.5).any()
    assert not saturable(scorer_of(x, max_parents=8), empty, ~empty, 2.5).any()


def test_a_fit_that_misses_large_sets_says_so_and_a_limit_cures_it():
    """All groups and searches agree here, more than 10 below the best DAG."""
    data, settings = simulation(123)[1], {"method": "levels", "tolerance": 0.05}
    with pytest.warns(jaxdag.ConvergenceWarning, match="favours very large parent sets"):
        assert not jaxdag.fit(data, **settings).diagnostics.converged
    assert jaxdag.fit(data, max_parents=4, **settings).diagnostics.converged
