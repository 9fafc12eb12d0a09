"""Algebra on one mixed graph, on the host.

A graph is a matrix of marks: `marks[i, j]` is what the edge between i and j has at j's end.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Int
from numpy.typing import ArrayLike

from jaxdag._graphs.matrices import Graph

NONE, CIRCLE, ARROW, TAIL = range(4)

ORIENTATIONS = np.array([[True, False], [False, True], [True, True]])
"""The arrows at y and at x, for x -> y, x <- y and x <-> y."""

Marks = Int[np.ndarray, "n n"]
Nodes = Bool[np.ndarray, " n"]


def marks_of(adjacent: Graph, arrows: Graph) -> Marks:
    """The graph with these links, `arrows[i, j]` at j's end, and tails elsewhere."""
    return np.where(adjacent, np.where(arrows, ARROW, TAIL), NONE).astype(np.int8)


def with_edge(marks: Marks, x: int, y: int, arrows: ArrayLike) -> Marks:
    """A copy with an edge between x and y, given whether it has an arrow at y, and at x."""
    changed = marks.copy()
    changed[[x, y], [y, x]] = np.where(arrows, ARROW, TAIL)
    return changed


def directed(marks: Marks) -> Graph:
    """The edges i -> j."""
    return (marks == ARROW) & (marks.T == TAIL)


def bidirected(marks: Marks) -> Graph:
    """The edges i <-> j."""
    return (marks == ARROW) & (marks.T == ARROW)


def undecided(marks: Marks) -> Graph:
    """The edges with no arrow."""
    return (marks != NONE) & (marks != ARROW) & (marks.T != ARROW)


def closure(edges: Graph) -> Graph:
    """`[u, v]` says whether a directed path leads from u to v. Every node reaches itself."""
    paths = edges | np.eye(len(edges), dtype=bool)
    while not np.array_equal(paths, longer := (step := paths.astype(np.float32)) @ step > 0):
        paths = longer
    return paths


def is_ancestral(marks: Marks) -> bool:
    """Whether no arrow points at an ancestor: there is no directed or almost directed cycle."""
    return not (closure(directed(marks)).T & (marks == ARROW)).any()


def is_allowed(marks: Marks, forbidden: Graph) -> bool:
    """Whether a graph is ancestral, and has no tail where a `forbidden` edge would begin."""
    return not ((marks.T == TAIL) & forbidden).any() and is_ancestral(marks)


def connected(marks: Marks, sources: Nodes, given: Nodes) -> Nodes:
    """The nodes that are m-connected to a source.

    A walk may pass a node that is given only as a collider, and any other only as a non-collider.
    """
    arrows, tails = marks == ARROW, (marks != NONE) & (marks != ARROW)
    by_arrow, by_tail = np.zeros_like(given), np.zeros_like(given)
    while True:
        into = sources | np.where(given, by_arrow, by_tail)  # May leave against an arrow.
        out_of = sources | (~given & (by_arrow | by_tail))
        steps = (arrows.T & into[:, None]) | (tails.T & out_of[:, None])
        reached = (steps & arrows).any(axis=0), (steps & tails).any(axis=0)
        if np.array_equal(reached, (by_arrow, by_tail)):
            return (by_arrow | by_tail) & ~given
        by_arrow, by_tail = reached


def projection(marks: Marks, observed: Nodes) -> Marks:
    """The maximal ancestral graph over the observed nodes of a graph with no undecided edge.

    Two nodes are joined if their observed ancestors do not separate them (Richardson and Spirtes,
    2002). That is so if each is next to one chain of hidden nodes and districts of those ancestors.
    """
    ancestors, adjacent = closure(directed(marks)), marks != NONE
    nodes = np.arange(len(marks))
    # Such a chain has a hidden node or a bidirected edge within two steps of each end.
    near = bidirected(marks).any(axis=0) | adjacent[~observed].any(axis=0)
    suspects = observed & (near | adjacent[near].any(axis=0))
    for u, v in np.argwhere(np.triu(np.outer(suspects, suspects) & ~adjacent, 1)):
        given = observed & ancestors[:, [u, v]].any(axis=1) & (nodes != u) & (nodes != v)
        adjacent[u, v] = adjacent[v, u] = connected(marks, nodes == u, given)[v]
    return marks_of(adjacent, ~ancestors.T)[np.ix_(observed, observed)]


def decided(marks: Marks) -> Marks | None:
    """Make circles tails, and direct the edges with no arrow so as to add no cycle or collider.

    This removes sinks one by one, as Dor and Tarsi do. It returns `None` if that cannot be done.
    """
    adjacent, arrows = marks != NONE, marks == ARROW
    left, open_, edges = np.ones(len(marks), bool), undecided(marks), arrows & ~arrows.T
    while open_.any():
        for sink in np.flatnonzero(left & ~(edges & left).any(axis=1)):
            neighbours, others = np.flatnonzero(open_[sink]), open_[sink] | arrows[:, sink]
            if ((adjacent | np.eye(len(marks), dtype=bool))[neighbours] | ~others).all():
                arrows[neighbours, sink], left[sink] = True, False
                open_[sink] = open_[:, sink] = False
                break
        else:
            return None
    result = marks_of(adjacent, arrows)
    return result if is_ancestral(result) else None


def extension(graph: Graph) -> Graph:
    """A DAG with the skeleton and the colliders of a partly directed graph that has one."""
    if (marks := decided(marks_of(graph | graph.T, graph & ~graph.T))) is None:
        raise ValueError("The graph has no consistent extension.")
    return directed(marks)


def completed(marks: Marks, names: Sequence[str] | None = None) -> Marks:
    """An ancestral graph with every edge decided: with no new collider if that can be done.

    If not, the edges are taken in turn, in the order of the `names`.
    """
    if (result := decided(marks)) is not None:
        return result
    result, order = marks_of(marks != NONE, marks == ARROW), np.argsort(names or range(len(marks)))
    for u, v in order[np.argwhere(np.triu(undecided(marks)[np.ix_(order, order)]))].tolist():
        forms = (with_edge(result, u, v, arrows) for arrows in ORIENTATIONS)
        result = next(filter(is_ancestral, forms))
    return result
