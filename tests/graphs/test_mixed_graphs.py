"""Mixed-graph algebra, against the definitions and against d-separation in a DAG."""

import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import jaxdag
from jaxdag import InputError, MixedGraph
from tests.mixed_brute import (
    ac_connected_subsets,
    as_dag,
    graph_of,
    orientations,
    random_ancestral,
    separations,
    subsets,
)


def positions(sets):
    return {frozenset(int(name[1:]) for name in names) for names in sets}


@pytest.mark.parametrize("seed", range(12))
def test_separation_maximality_and_subsets_follow_their_definitions(seed):
    marks = random_ancestral(6, seed)
    graph, expected = MixedGraph(marks), separations(marks)
    for x, y in itertools.combinations(range(6), 2):
        for given in subsets(set(range(6)) - {x, y}):
            found = graph.m_separated(f"x{x}", f"x{y}", [f"x{v}" for v in given])
            assert found == ((x, y, given) in expected)
    apart = {statement[:2] for statement in expected}
    assert graph.is_maximal() == (len(apart) == np.triu(marks == 0, 1).sum())
    assert positions(graph.ac_connected_subsets()) == ac_connected_subsets(marks)
    assert separations(np.asarray(graph.mag().marks)) == expected


def test_an_inducing_path_makes_a_graph_not_maximal():
    graph = graph_of("a<->b b<->c c<->d b-->d c-->a")
    assert graph.is_ancestral()
    assert not graph.is_maximal()
    assert ["a", "<->", "d"] in graph.mag().edges().to_numpy().tolist()
    assert graph.markov_equivalent(graph.mag())


@pytest.mark.parametrize("closing", ["e-->a", "a<->e"])
def test_a_long_cycle_is_not_ancestral(closing):
    graph = graph_of(f"a-->b b-->c c-->d d-->e {closing}")
    assert not graph.is_ancestral()
    with pytest.raises(InputError, match="not ancestral"):
        graph.pag()


@pytest.mark.parametrize("seed", range(12))
def test_a_mag_keeps_the_separations_and_ancestors_of_its_dag(seed):
    dag = np.asarray(jaxdag.random_dag(8, key=seed, degree=3))
    mag, whole = MixedGraph.from_dag(dag, ["x6", "x7"]), nx.DiGraph(dag)
    marks = np.asarray(mag.marks)
    assert separations(marks) == separations(marks, whole)
    assert mag.is_maximal()
    for u, v in np.argwhere(marks):
        assert (marks[v, u] == 3) == nx.has_path(whole, u, v)


@pytest.mark.parametrize("seed", range(16))
def test_a_pag_has_the_marks_that_all_equivalent_mags_share(seed):
    mag = MixedGraph(random_ancestral(5, seed, most=6)).mag()
    marks, classes = np.asarray(mag.marks), []
    expected = ac_connected_subsets(marks)
    for other in orientations(marks):
        same = positions(MixedGraph(other).ac_connected_subsets()) == expected
        assert mag.markov_equivalent(other) == same
        classes += [other] * same
    shared = np.where((np.array(classes) == marks).all(axis=0), marks, 1)
    np.testing.assert_array_equal(mag.pag().marks, shared)
    assert separations(classes[-1]) == separations(marks)
    np.testing.assert_array_equal(mag.pag().pag().marks, shared)


def test_a_discriminating_path_tells_graphs_with_the_same_colliders_apart():
    common = "x-->z z<->t z-->y"
    first, second = graph_of(f"{common} t-->y"), graph_of(f"{common} t<->y")
    assert not first.markov_equivalent(second)
    for graph, edge in [(first, ["t", "-->", "y"]), (second, ["t", "<->", "y"])]:
        assert edge in graph.pag().edges().to_numpy().tolist()


def test_too_many_subsets_are_refused_without_listing_them():
    star = np.zeros((60, 60), bool)
    star[1:, 0] = True
    with pytest.raises(InputError, match="more than 100,000"):
        MixedGraph(star).ac_connected_subsets()


def test_precision_and_recall_are_the_papers():
    truth = graph_of("ao->c bo->c c-->d do-oe e<->f f-->g")
    found = graph_of("a-->c b---c d-->c d<->e e<->f a-->g")
    counts = found.precision_recall(truth)
    assert (counts.right, counts.predicted, counts.missed) == (3, 6, 1)
    assert (counts.precision, counts.recall, counts.f_score) == pytest.approx((0.5, 0.75, 0.6))
    shuffled = pd.DataFrame(np.asarray(truth.marks), truth.names, truth.names).iloc[::-1, ::-1]
    assert found.precision_recall(shuffled) == counts
    assert MixedGraph(np.asarray(found.marks)).precision_recall(truth) == counts


def test_a_cpdag_and_its_dag_are_equivalent():
    dag = jaxdag.random_dag(9, key=1, degree=2.5)
    assert MixedGraph(jaxdag.cpdag(dag)).markov_equivalent(dag)
    assert nx.is_directed_acyclic_graph(
        as_dag(np.asarray(MixedGraph(jaxdag.cpdag(dag)).mag().marks))
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MixedGraph([[0, 2], [0, 0]]), "Give both ends"),
        (lambda: MixedGraph([[0, 4], [2, 0]]), "must hold marks"),
        (lambda: MixedGraph([[0, 2], [3, 0]], "abc"), "2 variables, not 3"),
        (lambda: MixedGraph([[0, 2], [3, 0]], "aa"), "More than one"),
        (lambda: graph_of("a-->b").m_separated("a", "b", "b"), "only one of"),
        (lambda: graph_of("a-->b").m_separated("a", "c"), "not a column"),
        (lambda: graph_of("a-->b").precision_recall(np.zeros((3, 3))), "3 variables, not 2"),
        (lambda: MixedGraph.from_dag(np.zeros((1, 1)), "x0"), "Every variable is hidden"),
    ],
)
def test_bad_graphs_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
