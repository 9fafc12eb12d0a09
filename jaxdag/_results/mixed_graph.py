"""Mixed graphs as users give them and get them."""

import dataclasses
import functools
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
from jaxtyping import Array, Int

from jaxdag._data.columns import Names, as_names, indices_of
from jaxdag._graphs import mixed
from jaxdag._graphs.heads import heads, members, submasks
from jaxdag._graphs.matrices import Graph
from jaxdag._graphs.mixed import ARROW, CIRCLE, NONE, TAIL, Marks, Nodes
from jaxdag._graphs.pag import pag
from jaxdag._results.export.diagram import Diagram
from jaxdag._results.export.graph_files import Exportable
from jaxdag._results.given_graphs import GraphLike, as_dag, as_square, names_of, names_or_numbers
from jaxdag._results.metrics import rate
from jaxdag._results.posterior import Posterior
from jaxdag._support.display import Report, Reported
from jaxdag._support.errors import InputError, check_count, listed
from jaxdag._support.runtime import to_device

_LEFT, _RIGHT = " o<-", " o>-"


@dataclasses.dataclass(frozen=True, kw_only=True)
class PrecisionRecall:
    """A mixed graph against the true PAG. A rate with nothing to count is NaN.

    Attributes:
        right: The edges that are in the PAG, with the same arrows unless it has none there.
        predicted: All the edges found.
        missed: The links of the PAG that were not found.
        precision: `right / predicted`.
        recall: `right / (right + missed)`.
        f_score: The harmonic mean of those two.
    """

    right: int
    predicted: int
    missed: int
    precision: float
    recall: float
    f_score: float


class MixedGraph(Reported, Exportable):
    """A graph whose edges have a mark at each end.

    Where a method needs directions, a circle opposite an arrow is a tail, and the edges with no
    arrow are directed so that they make no new collider, if that can be done.

    Args:
        marks: `marks[i, j]` is the mark at j's end: 0 for no edge, 1 for a circle, 2 for an arrow
            and 3 for a tail. Booleans, or 0 and 1 that are not symmetric, are `[parent, child]`.
        names: The variables. By default `x0`, `x1`, ... Labelled marks are put in this order.
    """

    def __init__(self, marks: "MixedLike", names: Iterable[Hashable] | None = None) -> None:
        given = None if names is None else as_names(pd.DataFrame(columns=list(names)))
        self._marks = as_marks(marks, "marks", given)
        self._named = bool(given or _names_of(marks))
        self.names = given or _names_of(marks) or names_or_numbers(None, len(self._marks))

    @staticmethod
    def from_dag(dag: GraphLike, hidden: Names = ()) -> "MixedGraph":
        """The maximal ancestral graph (MAG) of a DAG's variables, other than the `hidden` ones.

        Args:
            dag: A `[parent, child]` matrix or DataFrame, or the result of `find_map`.
            hidden: The names of the variables to leave out.

        Returns:
            The graph of the others.
        """
        whole = MixedGraph(as_dag(dag, "dag"), names_of(dag))
        if not (observed := ~whole._nodes(hidden, "hidden")).any():
            raise InputError("Every variable is hidden. Leave at least one out of hidden.")
        graph = MixedGraph(mixed.projection(whole._marks, observed))
        graph.names, graph._named = tuple(np.array(whole.names)[observed].tolist()), whole._named
        return graph

    @property
    def marks(self) -> Int[Array, "n n"]:
        """`[i, j]` is the mark at j's end: 0 for no edge, 1 circle, 2 arrow and 3 tail."""
        return to_device(self._marks.astype(np.int32))

    def edges(self) -> pd.DataFrame:
        """Each edge once: `source`, `edge` and `target`. An `edge` reads like `-->` or `<->`."""
        (source, target), names = self._pairs(), np.array(self.names)
        symbols = self._symbols(source, target)
        return pd.DataFrame({"source": names[source], "edge": symbols, "target": names[target]})

    def is_ancestral(self) -> bool:
        """Whether there is no directed cycle, and no bidirected edge to a variable's ancestor."""
        return mixed.is_ancestral(self._marks)

    def is_maximal(self) -> bool:
        """Whether each pair with no edge is m-separated by some set."""
        return np.array_equal(self._mag != NONE, self._marks != NONE)

    def mag(self) -> "MixedGraph":
        """A maximal ancestral graph with the same independences, and an arrow on every edge."""
        return self._with(self._mag)

    def pag(self) -> "MixedGraph":
        """The partial ancestral graph: a mark that differs among equivalent MAGs is a circle."""
        return self._with(np.where(self._guessed, CIRCLE, pag(self._mag)))

    def markov_equivalent(self, other: "MixedLike") -> bool:
        """Whether another graph has the same m-separations.

        Args:
            other: A mixed graph of the same variables, or anything that `MixedGraph` takes.

        Returns:
            True if no independence tells the two apart.
        """
        return np.array_equal(pag(self._mag), pag(self._with(self._beside(other, "other"))._mag))

    def m_separated(self, first: Names, second: Names, given: Names = ()) -> bool:
        """Whether the graph makes two variables, or two sets, independent given others.

        Args:
            first: A name, or several.
            second: The same.
            given: The names of the variables that are held fixed.

        Returns:
            True if every path between the two is blocked.
        """
        roles = {"first": first, "second": second, "given": given}
        sets = [self._nodes(nodes, role) for role, nodes in roles.items()]
        if shared := [repr(self.names[v]) for v in np.flatnonzero(np.sum(sets, axis=0) > 1)]:
            raise InputError(f"{listed(shared)} may be in only one of first, second and given.")
        marks = self._marks if self._guessed.any() else self._completed
        return not (mixed.connected(marks, sets[0], sets[2]) & sets[1]).any()

    def ac_connected_subsets(self, max_subsets: int = 100_000) -> list[tuple[str, ...]]:
        """The sets that enter the likelihood, smallest first. Too many are refused at once.

        Args:
            max_subsets: How many there may be.

        Returns:
            Each set, as a tuple of names.
        """
        check_count("max_subsets", max_subsets, least=1)
        subsets: list[tuple[int, ...]] = []
        for head, tail in heads(self._completed):
            if len(subsets) + 2 ** tail.bit_count() > max_subsets:
                raise InputError(
                    f"The graph has more than {max_subsets:,} ac-connected subsets. Raise "
                    "max_subsets, or use markov_equivalent and ancestral_score, which list none."
                )
            subsets += [tuple(members(head | part)) for part in submasks(tail)]
        subsets.sort(key=lambda subset: (len(subset), subset))
        return [tuple(self.names[v] for v in subset) for subset in subsets]

    def precision_recall(self, truth: "MixedLike") -> PrecisionRecall:
        """Compare with the true PAG, as Lagrange and Isambert do. `o->` counts as `-->`.

        Args:
            truth: The true PAG.

        Returns:
            The counts of right, predicted and missed edges, and their ratios.
        """
        true = self._beside(truth, "truth")
        learnt, linked = self._marks != NONE, true != NONE
        masks = self._right(true), learnt, linked & ~learnt
        right, predicted, missed = (int(mask.sum()) // 2 for mask in masks)
        return PrecisionRecall(
            right=right,
            predicted=predicted,
            missed=missed,
            precision=rate(right, predicted),
            recall=rate(right, right + missed),
            f_score=rate(2 * right, predicted + right + missed),
        )

    def summary(self, max_edges: int | None = 20) -> str:
        """The first edges as text, or with `None` all of them; also what `print` shows.

        Args:
            max_edges: How many edges to list.

        Returns:
            The text.
        """
        return self._report(max_edges).text()

    def _report(self, max_edges: int | None = 20) -> Report:
        shown = (edges := self._shown.edges())[:max_edges]
        notes = [f"summary(None) has {len(edges) - len(shown)} more."] * (len(shown) < len(edges))
        return Report(heading=self._heading(), table=shown, notes=notes, number="{:.2f}")

    def _diagram(self, threshold: float | None) -> Diagram:
        return Diagram(self.names, self._marks)

    def _heading(self) -> list[str]:
        return [f"A mixed graph. Variables: {len(self.names)}. Edges: {len(self._shown.edges())}."]

    @property
    def _shown(self) -> "MixedGraph":
        """The graph that a summary or a figure shows."""
        return self

    @functools.cached_property
    def _completed(self) -> Marks:
        return as_decided(self._marks, "This graph", self.names)

    @functools.cached_property
    def _guessed(self) -> Graph:
        """The edges with no arrow, if they cannot all be directed without a new collider."""
        no_extension = self.is_ancestral() and mixed.decided(self._marks) is None
        return mixed.undecided(self._marks) & no_extension

    @functools.cached_property
    def _mag(self) -> Marks:
        return mixed.projection(self._completed, np.ones(len(self.names), bool))

    def _with(self, marks: Marks) -> "MixedGraph":
        graph = MixedGraph(marks, self.names)
        graph._named = self._named
        return graph

    def _beside(self, other: "MixedLike", role: str) -> Marks:
        """Another graph's marks, matched by name if both have names and otherwise by position."""
        marks = as_marks(other, role, self.names if self._named else None)
        _check_size(marks, role, len(self.names))
        return marks

    def _right(self, true: Marks) -> Graph:
        """The edges that the true PAG has too, with the same arrows unless it has none there."""
        same = (self._marks == ARROW) == (true == ARROW)
        return (self._marks != NONE) & (true != NONE) & (mixed.undecided(true) | (same & same.T))

    def _symbols(self, source: Int[np.ndarray, " k"], target: Int[np.ndarray, " k"]) -> np.ndarray:
        """The edge of each pair as text, which is empty if there is none."""
        ends = zip(self._marks[target, source], self._marks[source, target], strict=True)
        return np.array([f"{_LEFT[u]}-{_RIGHT[v]}" if u else "" for u, v in ends], str)

    def _nodes(self, given: Names, role: str) -> Nodes:
        return np.isin(range(len(self.names)), indices_of(given, self.names, role))

    def _pairs(self) -> Int[np.ndarray, "2 edges"]:
        """Each edge's two ends. If just one has an arrow, it comes second."""
        return np.array(Diagram(self.names, self._marks).pairs(), int).reshape(-1, 2).T


MixedLike = MixedGraph | Posterior | GraphLike


def as_marks(graph: MixedLike, role: str, names: tuple[str, ...] | None = None) -> Marks:
    """The marks of what the user gave as `role`. If it has names, in the order of `names`."""
    if isinstance(graph, Posterior):
        graph = graph.best_dag()
    if isinstance(graph, MixedGraph):
        graph = pd.DataFrame(graph._marks, _names_of(graph), _names_of(graph))
    matrix = as_square(graph, role, names, "a MixedGraph, or a square matrix of marks or booleans")
    _check_size(matrix, role, len(names or matrix))
    if not np.isin(matrix, [NONE, CIRCLE, ARROW, TAIL]).all() or matrix.diagonal().any():
        raise InputError(
            f"{role} must hold marks, with none on the diagonal: 0 for no edge, 1 for a circle, "
            "2 for an arrow and 3 for a tail."
        )
    linked = matrix != NONE
    if matrix.max() == 1 and (np.asarray(graph).dtype == bool or (linked != linked.T).any()):
        return mixed.marks_of(linked | linked.T, linked & ~linked.T)
    if len(odd := np.argwhere(linked & ~linked.T)):
        i, j = odd[0]
        raise InputError(f"{role} has a mark at [{i}, {j}] but none at [{j}, {i}]. Give both ends.")
    return matrix.astype(np.int8)


def as_decided(marks: Marks, role: str, names: tuple[str, ...]) -> Marks:
    """An ancestral graph with an arrow on every edge."""
    if not mixed.is_ancestral(marks):
        raise InputError(
            f"{role} is not ancestral: an arrow points at an ancestor of the edge's other end. "
            "Turn or remove an edge of that cycle."
        )
    return mixed.completed(marks, names)


def _names_of(graph: object) -> tuple[str, ...] | None:
    return graph.names if isinstance(graph, MixedGraph) and graph._named else names_of(graph)


def _check_size(matrix: np.ndarray, role: str, n: int) -> None:
    if len(matrix) != n:
        raise InputError(f"{role} has {len(matrix)} variables, not {n}. Give the same ones.")
