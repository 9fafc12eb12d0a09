"""Mixed graphs and information, straight from their definitions."""

import collections
import itertools
import math

import networkx as nx
import numpy as np

from jaxdag import MixedGraph

MARKS = {"o": 1, "<": 2, ">": 2, "-": 3}


def graph_of(text):
    """From edges like `a-->b` between one-letter names."""
    edges = text.split()
    names = sorted({name for edge in edges for name in edge[::4]})
    marks = np.zeros((len(names),) * 2, int)
    for a, left, _, right, b in edges:
        i, j = names.index(a), names.index(b)
        marks[j, i], marks[i, j] = MARKS[left], MARKS[right]
    return MixedGraph(marks, names)


def subsets(nodes):
    nodes = sorted(nodes)
    return [
        subset for size in range(len(nodes) + 1) for subset in itertools.combinations(nodes, size)
    ]


def as_dag(marks):
    """With a hidden parent for each bidirected edge."""
    dag = nx.DiGraph((marks == 2) & (marks.T == 3))
    for u, v in np.argwhere(np.triu((marks == 2) & (marks.T == 2))).tolist():
        dag.add_edges_from([((u, v), u), ((u, v), v)])
    return dag


def is_ancestral(marks):
    dag = as_dag(marks)
    return not any(nx.has_path(dag, v, u) for u, v in np.argwhere(marks == 2).tolist())


def orientations(marks):
    """Every ancestral graph with the same links."""
    u, v = np.nonzero(np.triu(marks))
    for ends in itertools.product([(2, 3), (3, 2), (2, 2)], repeat=len(u)):
        other = marks.copy()
        other[u, v], other[v, u] = np.reshape(ends, (-1, 2)).T
        if is_ancestral(other):
            yield other


def random_ancestral(n, seed, most=10):
    rng, marks = np.random.default_rng(seed), np.zeros((n, n), int)
    for u, v in rng.permutation(list(itertools.combinations(range(n), 2)))[:most]:
        other = marks.copy()
        other[u, v], other[v, u] = rng.choice([(2, 3), (3, 2), (2, 2)])
        marks = other if is_ancestral(other) else marks
    return marks


def separations(marks, dag=None):
    dag, nodes = dag or as_dag(marks), set(range(len(marks)))
    return {
        (x, y, given)
        for x, y in itertools.combinations(sorted(nodes), 2)
        for given in subsets(nodes - {x, y})
        if nx.is_d_separator(dag, x, y, set(given))
    }


def ac_connected_subsets(marks):
    """Definitions 2 and 3 of the paper."""
    dag, links = as_dag(marks), nx.Graph(marks > 0)

    def connected(x, y, chosen):
        ancestors = set(chosen).union(*(nx.ancestors(dag, v) for v in chosen))
        return any(
            all(
                marks[a, z] == 2 == marks[b, z] and z in ancestors
                for a, z, b in zip(path, path[1:], path[2:], strict=False)
            )
            for path in nx.all_simple_paths(links, x, y)
        )

    return {
        frozenset(subset)
        for subset in subsets(range(len(marks)))[1:]
        if all(connected(x, y, subset) for x, y in itertools.combinations(subset, 2))
    }


def counts(x, nodes):
    return list(collections.Counter(map(tuple, x[:, list(nodes)].tolist())).values())


def entropy(x, nodes):
    return -sum(count * math.log(count / len(x)) for count in counts(x, nodes)) / len(x)


def information(x, nodes):
    return -sum((-1) ** len(subset) * entropy(x, subset) for subset in subsets(nodes))


def nml(rows, levels):
    """The log of the sum over all ways to split the rows."""
    splits = (
        counts
        for counts in itertools.product(range(rows + 1), repeat=levels)
        if sum(counts) == rows
    )
    return math.log(
        sum(
            math.factorial(rows) * math.prod((k / rows) ** k / math.factorial(k) for k in counts)
            for counts in splits
        )
    )
