import itertools

import jax
import numpy as np
import pytest

import jaxdag
from jaxdag._inference.search.restarts import HostSearch, origins_at
from tests import brute
from tests.helpers import categorical, fair_bge, gaussian, linear, scorer_of

X, DAGS = linear(np.eye(5, k=1), 100, seed=0)[:40], brute.all_dags(5)
CODES = categorical([2, 3, 2, 3, 2], 40, seed=0)
MASK = np.arange(40)[:, None] < [10, 0, 0, 0, 0]


@pytest.mark.parametrize(
    ("data", "settings"),
    [
        (X, {"interventions": MASK, "required": [("x3", "x0")], "forbidden": [("x4", "x0")]}),
        (X, {"score": jaxdag.DAGWishart(U=np.eye(5) + 0.3), "prior": jaxdag.EdgePrior(0.2)}),
        (CODES, {"space": jaxdag.SearchSpace({"x0": ["x3"]}, plus_one=True)}),
    ],
)
def test_toggles_are_the_weights_of_the_neighbouring_sets(data, settings):
    scorer = scorer_of(data, **settings)
    for base in (3,), (3, 1):
        sets = [tuple(set(base) ^ {u} - {0}) for u in range(5)]
        expected = scorer.extensions_of([(0, members) for members in sets])[:, 0]
        np.testing.assert_allclose(scorer.toggles(0, np.int32(base)), expected)


def test_a_search_reports_true_scores_and_the_best_dag_with_a_novel_edge():
    scores, rng = brute.log_weights(5, fair_bge(X)), np.random.default_rng(0)
    novel = ~DAGS[scores.argmax()]
    origins = origins_at(DAGS[rng.integers(len(DAGS), size=4)], rng.random((4, 999)))
    assert not (origins.edges & (origins.ranks[:, :, None] > origins.ranks[:, None])).any()
    found = HostSearch.of(scorer_of(X))(origins, novel, 60)
    np.testing.assert_allclose(found.log_score, scores.max())
    np.testing.assert_allclose(scores[brute.dag_indices(found.dag)], scores.max())
    seen = found.rival_score > -np.inf
    assert seen.any()
    assert (found.rival & novel)[seen].any(axis=(1, 2)).all()
    np.testing.assert_allclose(
        scores[brute.dag_indices(found.rival[seen])], found.rival_score[seen]
    )
    for u, v in itertools.permutations(range(5), 2):
        best_other = scores[DAGS[:, u, v] != found.dag[0, u, v]].max()
        assert found.margins[0, u, v] <= best_other - scores.max() + 1e-6


def searched(scorer):
    """The best score of four searches with greedy parent sets."""
    empty = np.zeros((4, scorer.n, scorer.n), bool)
    origins = origins_at(empty, np.random.default_rng(0).random((4, 999)))
    return HostSearch.of(scorer)(origins, empty[0], 50).log_score.max()


def test_a_score_in_python_is_searched_alike():
    def function(data, node, parents):
        return brute.bge(data.to_numpy(), int(node[1:]), [int(name[1:]) for name in parents])

    found = searched(scorer_of(X, score=jaxdag.CustomScore(function)))
    assert found == pytest.approx(brute.log_weights(5, fair_bge(X)).max())


@pytest.mark.parametrize("seed", range(2))
def test_the_search_finds_the_optimum_of_a_dense_graph(seed):
    x = gaussian(14, 500, seed, density=0.55)
    assert searched(scorer_of(x)) == pytest.approx(jaxdag.find_map(x, method="exact").log_score)


def test_a_search_compiles_for_a_table_whose_sums_are_large():
    """XLA treats sums of 4,096 numbers or more in another way."""
    chain = np.eye(160, k=1)
    scorer, empty = scorer_of(linear(chain, 500, seed=0)), np.zeros((1, 160, 160), bool)
    origins = origins_at(empty, np.random.default_rng(0).random((1, 999)))
    dag = HostSearch.of(scorer)(origins, empty[0], 1).dag[0]
    assert (dag | dag.T)[chain > 0].mean() > 0.95


def test_a_variable_can_have_any_number_of_parents():
    weights = np.zeros((31, 31))
    weights[:30, 30] = 3
    found = jaxdag.find_map(linear(weights, 1000, seed=0))
    assert jax.device_get(found.adjacency)[:30, 30].all()
