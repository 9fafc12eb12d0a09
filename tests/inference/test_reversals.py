"""DAGs that turn an edge round and give its ends each other's parents."""

import itertools

import jax
import networkx as nx
import numpy as np
import pytest

from benchmarks import trust
from jaxdag._inference.search.reversals import reversal_gains
from jaxdag._spaces.scorer import TracedScorer
from tests.helpers import fair_bge, gaussian, scorer_of


def best_subset(family, node, fixed, offered):
    sizes = range(len(offered) + 1)
    sets = [(*fixed, *s) for size in sizes for s in itertools.combinations(offered, size)]
    return max((family(node, parents), parents) for parents in sets)


def gains_by_enumeration(family, dag):
    gains, graph = np.full((2, *dag.shape), -np.inf), nx.DiGraph(dag)
    for tail, head in graph.edges:
        if len(list(nx.all_simple_paths(graph, tail, head))) > 1:
            continue
        offered = (set(graph.pred[tail]) | set(graph.pred[head])) - {tail}
        new = {
            end: best_subset(family, end, fixed, offered)
            for end, fixed in [(tail, [head]), (head, [])]
        }
        old = {end: best_subset(family, end, [], graph.pred[end]) for end in new}
        gain = sum(new[end][0] - old[end][0] for end in new)
        for end, (_, parents) in new.items():
            for side, members in enumerate([list(parents), list(set(old[end][1]) - set(parents))]):
                gains[side, members, end] = np.maximum(gains[side, members, end], gain)
    return gains


@pytest.mark.parametrize("density", [0, 0.3, 0.5, 0.8])
def test_the_gains_are_those_of_the_best_parent_sets(density):
    x, rng = gaussian(7, 60, seed=0), np.random.default_rng(round(10 * density))
    scorer, dag = scorer_of(x), np.triu(rng.random((7, 7)) < density, 1)
    expected = gains_by_enumeration(fair_bge(x), dag)
    np.testing.assert_allclose(reversal_gains(scorer, dag), expected, atol=1e-8)
    with jax.enable_x64(True):
        np.testing.assert_allclose(_traced_gains(scorer.model, dag), expected, atol=1e-8)


def test_the_sets_that_are_remembered_for_one_dag_suit_the_next():
    x, rng = gaussian(7, 60, seed=0), np.random.default_rng(0)
    scorer, family = scorer_of(x), fair_bge(x)
    for dag in np.triu(rng.random((8, 7, 7)) < 0.4, 1):
        expected = gains_by_enumeration(family, dag)
        np.testing.assert_allclose(reversal_gains(scorer, dag), expected, atol=1e-8)


@jax.jit
def _traced_gains(model, dag):
    return reversal_gains(TracedScorer.within(model, 2**12), dag)


@pytest.mark.parametrize("seed", [117, pytest.param(201, marks=pytest.mark.slow)])
def test_a_fit_finds_what_only_such_a_reversal_reaches(seed):
    """In the first case it needs an edge that no search and no neighbour of a draw shows. In the
    second it gives up parents that look sure. Without it, the fits are 0.13 and 0.19 off."""
    row = trust.compared(seed)
    assert row["converged"]
    assert row["largest difference"] < 0.05
