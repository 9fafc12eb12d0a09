"""A result as the one graph that is drawn or exported."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxdag._graphs.matrices import Graph
from jaxdag._graphs.mixed import ARROW, CIRCLE, NONE, TAIL, Marks, marks_of

LinkProbabilities = Float[np.ndarray, "n n"]

MARK_NAMES = {CIRCLE: "circle", ARROW: "arrow", TAIL: "tail"}

Grounds = Shaped[np.ndarray, "n n"]
"""For each edge, a key of `GROUNDS`."""

GROUNDS = {
    "class": "the independences in the data, or the experiments, fix the direction.",
    "known": "the knowledge rules out the reverse.",
    "open": "the data leave classes in doubt that fix opposite directions.",
    "shape": "equivalent DAGs differ here, so it rests on the shape of the data and on the prior.",
    "prior": "equivalent DAGs differ here, so it rests on the prior and on any other knowledge.",
}

_COMPELLED = 0.75
"""A direction is decided if it is compelled in this share of the DAGs that have the link."""

_ONLY_WAY = 0.99
"""It is also decided if this share of them have it, as when knowledge rules out the reverse."""


@dataclasses.dataclass(frozen=True)
class Diagram:
    """A graph's marks, with the probabilities of its links and directed edges if known."""

    names: tuple[str, ...]
    marks: Marks
    links: LinkProbabilities | None = None
    edges: LinkProbabilities | None = None
    grounds: Grounds | None = None

    @classmethod
    def of_graph(cls, names: tuple[str, ...], graph: Graph) -> "Diagram":
        """The diagram of a DAG, or of a graph whose undirected edges are marked both ways."""
        return cls(names, marks_of(graph | graph.T, graph & ~graph.T))

    @classmethod
    def of_posterior(
        cls,
        names: tuple[str, ...],
        edges: LinkProbabilities,
        grounds: Grounds,
        threshold: float,
    ) -> "Diagram":
        """The links above a threshold."""
        links = np.minimum(edges + edges.T, 1)
        decided = (grounds == "class") | (edges >= _ONLY_WAY * links)
        return cls(
            names, marks_of(links > threshold, decided & (edges > edges.T)), links, edges, grounds
        )

    def around(self, nodes: Sequence[int]) -> "Diagram":
        """Some variables and their neighbours, with all links among those."""
        kept = np.union1d(nodes, np.flatnonzero(self.marks[list(nodes)].any(axis=0))).astype(int)
        matrices = self.marks, self.links, self.edges, self.grounds
        parts: Any = (
            matrix if matrix is None else matrix[np.ix_(kept, kept)] for matrix in matrices
        )
        return Diagram(tuple(self.names[v] for v in kept), *parts)

    def pairs(self) -> list[tuple[int, int]]:
        """Each link once. It ends at its only arrow, or else runs the likelier way."""
        rank = np.choose(self.marks, [0, 2, 3, 1]) + (0 if self.edges is None else self.edges / 2)
        chosen = (rank > rank.T) | np.triu(rank == rank.T)
        return [(u, v) for u, v in np.argwhere(chosen & (self.marks != NONE)).tolist()]

    def weight(self, u: int, v: int) -> float:
        """The probability of an arrow, or of an undecided link. It is 1 if the result has none."""
        if self.edges is not None and (self.marks[v, u], self.marks[u, v]) == (TAIL, ARROW):
            return float(self.edges[u, v])
        return 1.0 if self.links is None else float(self.links[u, v])

    def is_unfixed(self, u: int, v: int) -> bool:
        """Whether this is an arrow that neither the equivalence class nor the knowledge fixes."""
        arrow = self.marks[u, v] == ARROW
        return bool(arrow and self.grounds is not None and self.grounds[u, v] in ("shape", "prior"))


def grounds_of(
    compelled: LinkProbabilities, known: Bool[np.ndarray, "n n"], equivalent: bool
) -> Grounds:
    """From P(a direction is compelled | its link), and whether equivalent DAGs score alike.

    The less likely direction of a link that the class fixes has the same ground.
    """
    fixed = (compelled >= _COMPELLED) | (compelled.T >= _COMPELLED)
    mixed = compelled + compelled.T >= _COMPELLED
    rest = "prior" if equivalent else "shape"
    return np.select([known, fixed, mixed], ["known", "class", "open"], rest)
