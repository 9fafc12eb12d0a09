"""Parents that say nothing of their child one by one."""

import jax
import numpy as np
import pytest

import jaxdag
from benchmarks.trust import simulation
from jaxdag._inference.search.beams import regrown
from jaxdag._inference.search.shortcuts import find_shortcuts
from jaxdag._spaces.scorer import TracedScorer
from tests import brute
from tests.helpers import scorer_of, small_tables


def interacting():
    """x13 is mostly the parity of x2 and x5, and more surely so where x7 and x11 agree."""
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=(400, 14))
    x[:, 13] = x[:, 2] ^ x[:, 5] ^ (rng.random(400) < np.where(x[:, 7] == x[:, 11], 0.01, 0.45))
    return x


def test_shortcuts_have_their_true_weights_on_the_host_and_in_a_trace():
    x = interacting()
    scorer = scorer_of(x, prior="uniform", required=[("x0", "x12")])
    with jax.enable_x64():
        traced = jax.jit(lambda model: find_shortcuts(TracedScorer.within(model, 2**12)))
        both = find_shortcuts(scorer), jax.device_get(traced(scorer.model))
    for sets, weights in both:
        assert sets[12, :, 0].all()
        assert np.flatnonzero(sets[13, weights[13].argmax()]).tolist() == [2, 5, 7, 11]
        for node, place in np.argwhere(weights > -np.inf):
            expected = brute.bdeu(x, node, np.flatnonzero(sets[node, place]).tolist())
            assert weights[node, place] == pytest.approx(expected)


def test_a_fit_with_few_candidates_finds_them(monkeypatch):
    small_tables(monkeypatch, 5, 14 * 2**6)
    post, exact = (jaxdag.fit(interacting(), method=method) for method in ("levels", "exact"))
    assert np.asarray(exact.edge_probabilities())[[2, 5, 7, 11]].sum() > 2
    np.testing.assert_allclose(post.edge_probabilities(), exact.edge_probabilities(), atol=0.04)


def test_a_pair_that_no_best_dag_has_still_gets_its_share(monkeypatch):
    x = np.random.default_rng(1).integers(3, size=(400, 14))
    for row in range(400):
        x[row, 13] = (x[row, 2] + x[row, 5]) % 3
        if brute.bdeu(x, 13, [2, 5]) - np.log(13 * 12 / 2) > brute.bdeu(x, 13, []) - 3:
            break
    assert not jaxdag.find_map(x, max_parents=3).adjacency.any()
    small_tables(monkeypatch, 5, 14 * 2**6)
    post, exact = (jaxdag.fit(x, method=method, max_parents=3) for method in ("levels", "exact"))
    assert np.asarray(exact.edge_probabilities())[[2, 5], 13].min() > 0.03
    np.testing.assert_allclose(post.edge_probabilities(), exact.edge_probabilities(), atol=0.02)


def test_beams_regrow_a_family_on_the_host_and_in_a_trace():
    """x8 follows a random table of five others, of which it has kept two."""
    rng, true = np.random.default_rng(0), [1, 2, 4, 5, 7]
    x = rng.integers(3, size=(4000, 9))
    tables = rng.dirichlet(np.full(3, 0.1), 3**5).cumsum(axis=1)
    x[:, 8] = (tables[x[:, true] @ 3 ** np.arange(5)] < rng.random((4000, 1))).sum(axis=1)
    scorer, dag = scorer_of(x), np.zeros((9, 9), bool)
    dag[true[:2], 8] = dag[8, 0] = True
    traced = jax.jit(lambda model: regrown(TracedScorer.within(model, 2**12), dag, ~dag, 0))
    with jax.enable_x64():
        both = regrown(scorer, dag, ~dag, 0), np.asarray(traced(scorer.model))
    for grown in both:
        assert np.argwhere(grown).tolist() == [[parent, 8] for parent in true] + [[8, 0]]
    np.testing.assert_array_equal(regrown(scorer, dag, dag & False, 0), dag)


def test_five_parents_that_descendants_crowd_out_of_the_shortcuts_are_found():
    """Every greedy search stops at two of x37's parents, 130 below the best score."""
    _, data, truth = simulation(315)
    kept = np.flatnonzero(truth[:, 37])
    post = jaxdag.fit(data, tolerance=0.05)
    assert post.diagnostics.converged
    assert np.asarray(post.edge_probabilities())[kept, 37].min() > 0.99


@pytest.mark.slow
def test_find_map_finds_those_five_too():
    _, data, truth = simulation(315)
    assert np.asarray(jaxdag.find_map(data).adjacency)[np.flatnonzero(truth[:, 37]), 37].all()
