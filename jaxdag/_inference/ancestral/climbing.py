"""A search on the score of the whole graph, with restarts.

The paper's steps judge one edge by its two ends. They cannot add an edge, and they miss changes
that pay only elsewhere, as around a hidden variable with several causes and effects. Here any one
edge may be added, removed or changed, by its effect on the whole score. A restart directs the
edges around one node along a random order, and climbs again.

The score is a sum over districts, each of which is scored once. Sets are bitmasks.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxdag._graphs.heads import (
    District,
    ancestor_masks,
    as_flags,
    column_masks,
    districts,
    members,
)
from jaxdag._graphs.matrices import Graph, layers
from jaxdag._graphs.mixed import (
    ARROW,
    NONE,
    Marks,
    bidirected,
    completed,
    directed,
    marks_of,
    projection,
)
from jaxdag._graphs.pag import pag
from jaxdag._inference.ancestral.information import NOISE, Information
from jaxdag._inference.ancestral.likelihood import signed_sets, signed_total

_RESTARTS, _MOVED = 40, 8
"""There are so many restarts, and each moves at most so many nodes."""

_MOST_TERMS = 2**9
"""A district whose score has more terms than this is too dear to search through."""


class _MaskedGraph(NamedTuple):
    """A graph with no undecided edge: each node's parents, and its partners in bidirected edges."""

    parents: tuple[int, ...]
    spouses: tuple[int, ...]

    def changed(self, x: int, y: int, at_y: bool, at_x: bool) -> "_MaskedGraph":
        """With those arrows on the edge between x and y. With neither, there is no edge."""
        parents, spouses = list(self.parents), list(self.spouses)
        for u, v, at_v, at_u in (x, y, at_y, at_x), (y, x, at_x, at_y):
            parents[v] = parents[v] & ~(1 << u) | (at_v and not at_u) << u
            spouses[v] = spouses[v] & ~(1 << u) | (at_v and at_u) << u
        return _MaskedGraph(tuple(parents), tuple(spouses))

    def neighbours(self, node: int) -> int:
        children = sum(1 << v for v, mask in enumerate(self.parents) if mask >> node & 1)
        return self.parents[node] | self.spouses[node] | children


def climbed(
    information: Information,
    marks: Marks,
    forbidden: Graph,
    correction: str,
    rng: np.random.Generator,
) -> Marks:
    """A graph of higher score, less the price of its edges; or the same one, if none is found."""
    whole, search = completed(marks), _Climber(information, forbidden, correction, rng)
    best = _MaskedGraph(*(tuple(column_masks(kind(whole))) for kind in (directed, bidirected)))
    if (first := search.merit(best)) == -math.inf:
        return marks
    nodes = range(information.n)
    best, merit = search.climb(best, nodes)
    for node in itertools.islice(itertools.cycle(rng.permutation(nodes).tolist()), _RESTARTS):
        found, its_merit = search.climb(*search.reordered(best, node))
        if its_merit > merit - NOISE:  # An equivalent graph has other neighbours.
            best, merit = found, its_merit
    return _with_open_edges(best, forbidden) if merit > first + 1e3 * NOISE else marks


def _with_open_edges(graph: _MaskedGraph, forbidden: Graph) -> Marks:
    """Its maximal form, with only the arrows that its class or the knowledge fixes."""
    n = len(graph.parents)
    arrows = (as_flags(graph.parents, n) | as_flags(graph.spouses, n)).T
    mag = projection(marks_of(arrows | arrows.T, arrows), np.ones(n, bool))
    settled = pag(mag, forbidden.T & (mag == ARROW))
    return marks_of(mag != NONE, settled == ARROW)


class _Climber:
    def __init__(
        self, information: Information, forbidden: Graph, correction: str, rng: np.random.Generator
    ) -> None:
        self._information, self._forbidden, self._rng = information, forbidden.tolist(), rng
        self._total = functools.partial(signed_total, information, correction)
        self._known: dict[District, float] = {}
        self._best_change = functools.lru_cache(2**12)(self._change_at)

    def merit(self, graph: _MaskedGraph) -> float:
        """Its score less the price of its edges, or -inf if it is not ancestral."""
        every = 2 ** len(graph.parents) - 1
        return self._totals([districts(*graph, ancestor_masks(graph.parents), every)])[0]

    def climb(self, graph: _MaskedGraph, waiting: Iterable[int]) -> tuple[_MaskedGraph, float]:
        """Make the best change at each waiting node. A change makes the nodes near it wait."""
        queue = dict.fromkeys(waiting if self.merit(graph) > -math.inf else ())
        while queue:
            del queue[node := next(iter(queue))]
            gain, other, changed = self._best_change(graph, node)
            if gain > NOISE:
                graph, around = changed, changed.neighbours(node) | changed.neighbours(other)
                queue |= dict.fromkeys([node, other, *members(around)])
        return graph, self.merit(graph)

    def reordered(self, graph: _MaskedGraph, node: int) -> tuple[_MaskedGraph, list[int]]:
        """The graph with the edges near a node directed along a new order; and the nodes moved."""
        moved = self._rng.permutation([node, *members(self._near(graph, node))])[:_MOVED].tolist()
        ranks = layers(as_flags(graph.parents, len(graph.parents)).T) + 0.0
        ranks[moved] = self._rng.uniform(ranks[moved].min() - 1, ranks[moved].max() + 1, len(moved))
        for x in moved:
            for y in members(graph.neighbours(x)):
                u, v = (x, y) if ranks[x] < ranks[y] else (y, x)
                graph = graph.changed(u, v, not self._forbidden[u][v], False)
        return graph, moved

    def _change_at(self, graph: _MaskedGraph, node: int) -> tuple[float, int, _MaskedGraph]:
        """The best change of one of a node's edges: its gain, the other end, and the graph.

        A change touches the districts of its ends, and by their ancestors any with several nodes.
        """
        near = [*members(linked := graph.neighbours(node))]
        near += self._dependent(graph, node, [*members(self._near(graph, node) & ~linked)])
        present, joined = ancestor_masks(graph.parents), functools.reduce(int.__or__, graph.spouses)
        options, before, after = [], [], []
        for other in near:
            nodes, bare = joined | 1 << node | 1 << other, graph.changed(node, other, False, False)
            ancestors = present if bare.parents == graph.parents else ancestor_masks(bare.parents)
            old = districts(*graph, present, nodes)
            for at_other, at_node in self._arrows(node, other):
                form, above = bare.changed(node, other, at_other, at_node), ancestors
                if at_other != at_node:
                    above = _with_path(ancestors, *((node, other) if at_other else (other, node)))
                options.append((other, form))
                before.append(old)
                after.append(districts(*form, above, nodes))
        gains = np.subtract(self._totals(after), self._totals(before))
        return (gains.max(), *options[gains.argmax()]) if options else (0, node, graph)

    def _totals(self, lists: Sequence[list[District] | None]) -> list[float]:
        """The merit of each list of districts. The new ones are measured together."""
        new = {district for found in lists for district in found or ()}.difference(self._known)
        signs = {district: signed_sets(district.heads(), _MOST_TERMS) for district in new}
        self._information.entropies([mask for found in signs.values() for mask in found or ()])
        for district, found in signs.items():
            price = self._information.edge_price * district.links() if found else math.inf
            self._known[district] = self._total(found or {}) - price
        return [sum(map(self._known.__getitem__, x)) if x else -math.inf for x in lists]

    def _dependent(self, graph: _MaskedGraph, node: int, others: list[int]) -> list[int]:
        """Those that might be worth an edge, given what points at either end or at both."""
        into = [parents | spouses for parents, spouses in zip(*graph, strict=True)]
        triples = [
            (node, v, x) for v in others for x in (into[node], into[v], into[node] | into[v])
        ]
        gains = np.reshape(self._information.gains(triples), (-1, 3))
        return list(itertools.compress(others, gains.max(axis=1) > 0))

    def _near(self, graph: _MaskedGraph, node: int) -> int:
        """The nodes within two edges."""
        near = first = graph.neighbours(node)
        for other in members(first):
            near |= graph.neighbours(other)
        return near & ~(1 << node)

    def _arrows(self, x: int, y: int) -> Iterator[tuple[bool, ...]]:
        """The arrows at y and at x that the knowledge allows. With neither, there is no edge."""
        forward, backward = not self._forbidden[x][y], not self._forbidden[y][x]
        allowed = True, backward, forward, forward or backward
        return itertools.compress(itertools.product((False, True), repeat=2), allowed)


def _with_path(ancestors: list[int], tail: int, head: int) -> list[int]:
    """Each node's ancestors, once an edge is added."""
    added = ancestors[tail] | 1 << tail
    return [x | added if v == head or x >> head & 1 else x for v, x in enumerate(ancestors)]
