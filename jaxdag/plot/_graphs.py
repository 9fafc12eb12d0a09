"""A result as a graph, and beside a known one."""

import dataclasses
from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from jaxdag._data.columns import Names, indices_of
from jaxdag._graphs.mixed import ARROW, CIRCLE, TAIL
from jaxdag._results.export.diagram import Diagram
from jaxdag._results.export.graph_files import Exportable
from jaxdag._results.metrics import aligned_with_truth
from jaxdag._results.mixed_graph import MixedGraph, MixedLike
from jaxdag._results.posterior import Posterior
from jaxdag._results.scored import SearchResult
from jaxdag._support.errors import InputError
from jaxdag.plot._canvas import BLUE, GREY, INK, ORANGE, RED, plain_text
from jaxdag.plot._drawing import MOST_LABELLED, Stroke, draw

_DASHED, _DOTTED = (0, (3, 2)), (0, (1, 1.5))

_MEANINGS = {
    (TAIL, ARROW): "directed",
    (TAIL, TAIL): "direction undecided",
    (ARROW, ARROW): "hidden common cause",
    (CIRCLE, ARROW): "cause, or hidden common cause",
    (CIRCLE, CIRCLE): "either end undecided",
}


@plain_text()
def graph(
    result: MixedLike,
    *,
    threshold: float | None = None,
    around: Names | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The graph, with causes on the left. Surer links are heavier, and undecided ones dashed.

    An arrow has the probability of its direction. It is dotted if it rests on the shape of the data
    or on the prior, and not on the equivalence class.

    Args:
        result: A posterior, a DAG, a mixed graph, or a matrix as `MixedGraph` takes it.
        threshold: The links of a posterior that are likelier than this are drawn; by default 0.5.
            For an ancestral graph it is the share of its resamples, and by default all are drawn.
        around: A name or several. Only those variables and their neighbours are drawn.
        ax: Axes to draw in. By default the figure is as large as the graph needs.

    Returns:
        The figure.

    Examples:
        >>> data = jaxdag.simulate_gaussian(jaxdag.random_dag(5, degree=2), 300).data
        >>> post = jaxdag.fit(data)
        >>> jaxdag.plot.graph(post, around="x0").savefig("graph.pdf")
    """
    shown = result if isinstance(result, Exportable) else MixedGraph(result)
    shown = shown._shown if isinstance(shown, MixedGraph) else shown
    diagram = shown._checked_diagram(threshold)
    if around is not None:
        if not (chosen := indices_of(around, diagram.names, "around")):
            raise InputError("around is empty. Name some variables, or leave it out for all.")
        diagram = diagram.around(chosen)
    pairs, edges = _by_priority(diagram), {}
    for u, v in pairs:
        weight = diagram.weight(u, v)
        label = f"{weight:.2f}" if weight < 0.995 and len(pairs) <= MOST_LABELLED else ""
        edges[u, v] = _weighted(_ends(diagram, u, v), weight, label)
        if diagram.is_unfixed(u, v):
            edges[u, v] = dataclasses.replace(edges[u, v], style=_DOTTED)
    kinds = {stroke.marks for stroke in edges.values() if stroke.style != _DOTTED}
    key = {text: _weighted(marks, 1) for marks, text in _MEANINGS.items() if marks in kinds}
    if any(stroke.style == _DOTTED for stroke in edges.values()):
        key["directed by shape or the prior alone"] = Stroke((TAIL, ARROW), *_ink(1), _DOTTED)
    if any(diagram.weight(*pair) < 0.995 for pair in pairs):
        measure = "probability" if isinstance(result, Posterior) else "confidence"
        for weight in [0.2] * any(diagram.weight(*pair) < 0.4 for pair in pairs) + [0.6, 1]:
            key[f"{measure} {weight:g}"] = Stroke((TAIL, TAIL), *_ink(weight))
    return draw(diagram.names, edges, key, _alarms(result), ax)


@plain_text()
def differences(
    estimate: MixedLike,
    truth: MixedLike,
    *,
    by: str = "cpdag",
    threshold: float = 0.5,
    targets: Iterable[Names] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Which edges are right, which have other marks than the true ones, are extra, or are missed.

    The arguments are those of `compare`, whose `shd` counts the last three kinds. A `MixedGraph` is
    judged against the true PAG instead, as in its `precision_recall`.

    Args:
        ax: As in `graph`.

    Returns:
        The figure.
    """
    if isinstance(estimate, MixedGraph):
        learnt = Diagram(estimate.names, estimate._marks)
        true = Diagram(estimate.names, estimate._beside(truth, "truth"))
        right = estimate._right(true.marks)
    else:
        names, scores, known = aligned_with_truth(estimate, truth, by, threshold, targets)  # type: ignore[arg-type]
        learnt, true = Diagram.of_graph(names, scores > threshold), Diagram.of_graph(names, known)
        right = (learnt.marks == true.marks) & (learnt.marks == true.marks).T
    kinds = [
        ("right", GREY, learnt, right),
        ("other direction", ORANGE, learnt, ~right & (true.marks > 0)),
        ("extra", RED, learnt, true.marks == 0),
        ("missed", BLUE, true, learnt.marks == 0),
    ]
    edges, key = dict[tuple[int, int], Stroke](), {}
    for text, colour, diagram, members in kinds:
        look = colour, 1.1 if text == "right" else 1.8, _DOTTED if text == "missed" else "solid"
        pairs = [pair for pair in _by_priority(diagram) if members[pair]]
        edges |= {pair: Stroke(_ends(diagram, *pair), *look) for pair in pairs}
        key[f"{text}: {len(pairs)}"] = Stroke((TAIL, TAIL), *look)
    return draw(learnt.names, edges, key, _alarms(estimate), ax)


def _by_priority(diagram: Diagram) -> list[tuple[int, int]]:
    """The links in order of priority: directed ones first, and then by falling probability."""
    marks, pairs = diagram.marks, diagram.pairs()
    return sorted(pairs, key=lambda uv: (marks[uv] == marks[uv[::-1]], -diagram.weight(*uv)))


def _ends(diagram: Diagram, u: int, v: int) -> tuple[int, int]:
    return int(diagram.marks[v, u]), int(diagram.marks[u, v])


def _weighted(marks: tuple[int, int], weight: float, label: str = "") -> Stroke:
    colour, width = _ink(weight, RED if marks == (ARROW, ARROW) else INK)
    return Stroke(marks, colour, width, _DASHED if marks == (TAIL, TAIL) else "solid", label)


def _ink(weight: float, full: str = INK) -> tuple[tuple[float, ...], float]:
    """The colour and the line width for a link of this probability."""
    return tuple(1 - (1 - np.array(to_rgb(full))) * (0.2 + 0.8 * weight)), 0.5 + 1.2 * weight**2


def _alarms(result: object) -> list[str]:
    if isinstance(result, Posterior):
        return result._reliability.notes()
    return ["NOT CONVERGED"] if isinstance(result, SearchResult) and not result.converged else []
