"""The partial ancestral graph: the marks that all equivalent graphs share.

These are Zhang's complete rules (2008) without selection. Where a rule would ask for a test of
independence, it reads the answer from the graph itself.
"""

import numpy as np

from jaxdag._graphs.matrices import Graph
from jaxdag._graphs.mixed import ARROW, CIRCLE, NONE, TAIL, Marks, directed


def pag(mag: Marks, known: Graph | None = None) -> Marks:
    """The class of a maximal ancestral graph. The `known` marks are taken from it as they are.

    A rule only says which marks are the same throughout the class. Those are copied from `mag`.
    """
    apart, arrows = (mag == NONE) & ~np.eye(len(mag), dtype=bool), mag == ARROW
    fixed = (arrows & (apart @ arrows)) | (False if known is None else known)
    while True:
        marks = np.where(fixed | (mag == NONE), mag, CIRCLE).astype(np.int8)
        for rule in (_triples, _discriminated, _tails):
            if (implied := rule(marks, apart) & (marks == CIRCLE)).any():
                fixed |= implied
                break
        else:
            return marks


def _triples(marks: Marks, apart: Graph) -> Graph:
    """Rules 1, 2, 3 and 8."""
    arrows, circles, edges = marks == ARROW, marks == CIRCLE, directed(marks)
    onward = circles.T & (arrows.T @ apart)
    implied = onward | onward.T | (edges @ arrows) | (arrows @ edges) | (edges @ edges).T
    for node, collider in np.argwhere(circles & (circles.T @ arrows)):
        sides = circles[:, node] & arrows[:, collider]
        implied[node, collider] |= apart[sides][:, sides].any()
    return implied


def _discriminated(marks: Marks, apart: Graph) -> Graph:
    """Rule 4: colliders, all parents of c, join a node not adjacent to c to its neighbour b."""
    arrows, edges, implied = marks == ARROW, directed(marks), np.zeros_like(apart)
    for c in np.flatnonzero((marks == CIRCLE).any(axis=1)):
        chain = edges[:, c] & arrows[apart[c]].any(axis=0)
        while (more := edges[:, c] & ~chain & (arrows & arrows.T)[chain].any(axis=0)).any():
            chain |= more
        for b in np.flatnonzero((marks[c] == CIRCLE) & arrows[:, chain].any(axis=1)):
            implied[c, b] = implied[b, c] = True
    return implied


def _tails(marks: Marks, apart: Graph) -> Graph:
    """Rules 9 and 10, which turn a o-> c into a -> c."""
    forward = (marks != NONE) & (marks != TAIL) & (marks.T != ARROW)
    edges, implied = directed(marks), np.zeros_like(apart)
    for a, c in np.argwhere((marks == ARROW) & (marks.T == CIRCLE)).tolist():
        firsts = np.flatnonzero(forward[a] & (np.arange(len(marks)) != c))
        reached = [_uncovered(forward, apart, a, int(b)) for b in firsts]
        ends = np.array(reached).reshape(-1, len(marks))
        leading = firsts[ends[:, edges[:, c]].any(axis=1).astype(bool)]
        implied[c, a] = ends[apart[c, firsts], c].any() or apart[np.ix_(leading, leading)].any()
    return implied


def _uncovered(forward: Graph, apart: Graph, first: int, second: int) -> np.ndarray:
    """The nodes reached by uncovered, possibly directed walks that start with this edge."""
    steps = np.zeros_like(forward)
    steps[first, second] = True
    while (more := forward & (steps.T @ apart) & ~steps).any():
        steps |= more
    return np.any(steps, axis=0)
