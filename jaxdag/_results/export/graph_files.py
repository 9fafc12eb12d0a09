"""NetworkX, DOT and GraphML."""

import abc
import html
from typing import TYPE_CHECKING

from jaxdag._graphs.mixed import ARROW, CIRCLE, TAIL
from jaxdag._results.export.diagram import MARK_NAMES, Diagram
from jaxdag._support.display import distinctly_printable
from jaxdag._support.errors import InputError
from jaxdag._support.files import PathLike, as_path, replacing

if TYPE_CHECKING:
    import networkx as nx

_DOT_ENDS = {CIRCLE: "odot", ARROW: "normal", TAIL: "none"}


class Exportable(abc.ABC):
    """A result that stands for a graph.

    Where it has probabilities, or resamples, the links above `threshold` are in that graph.
    """

    @abc.abstractmethod
    def _diagram(self, threshold: float | None) -> Diagram:
        """The graph to draw or export."""

    def to_networkx(self, *, threshold: float | None = None) -> "nx.DiGraph[str]":
        """A `networkx.DiGraph`. A link with the same mark at both ends is an edge each way.

        Edges have a `source_mark` and a `target_mark`, and where those are known, the
        `probability` of that direction and of the `link` either way.

        Args:
            threshold: Links whose probability or confidence is above it are kept. By default that
                is 0.5 for a posterior, and all links of any other graph are kept.

        Returns:
            The graph, whose nodes are the names.
        """
        import networkx as nx

        diagram = self._checked_diagram(threshold)
        names, marks = diagram.names, diagram.marks
        graph: nx.DiGraph[str] = nx.DiGraph()
        graph.add_nodes_from(names)
        pairs = diagram.pairs()
        for u, v in pairs + [(v, u) for u, v in pairs if marks[u, v] == marks[v, u]]:
            shares = {"probability": diagram.edges, "link": diagram.links}
            graph.add_edge(
                names[u],
                names[v],
                source_mark=MARK_NAMES[marks[v, u]],
                target_mark=MARK_NAMES[marks[u, v]],
                **{name: float(p[u, v]) for name, p in shares.items() if p is not None},
            )
        return graph

    def to_graphml(self, path: PathLike | None = None, *, threshold: float | None = None) -> str:
        """`to_networkx` as GraphML text, which also replaces the file `path` if that is given.

        Args:
            path: A file to write it to as well. Any file that is there is replaced.
            threshold: Links whose probability or confidence is above it are kept. By default that
                is 0.5 for a posterior, and all links of any other graph are kept.

        Returns:
            The text.
        """
        import networkx as nx

        names = list(graph := self.to_networkx(threshold=threshold))
        graph = nx.relabel_nodes(graph, dict(zip(names, distinctly_printable(names), strict=True)))
        declaration = '<?xml version="1.0" encoding="UTF-8"?>'
        return written_lines(path, [declaration, *nx.generate_graphml(graph)])

    def to_dot(self, path: PathLike | None = None, *, threshold: float | None = None) -> str:
        """The graph in Graphviz's DOT, which also replaces the file `path` if that is given.

        Args:
            path: A file to write it to as well. Any file that is there is replaced.
            threshold: Links whose probability or confidence is above it are kept. By default that
                is 0.5 for a posterior, and all links of any other graph are kept.

        Returns:
            The text.
        """
        diagram = self._checked_diagram(threshold)
        names, marks = distinctly_printable(diagram.names), diagram.marks
        nodes = list(map(_quoted, names))
        lines = ["digraph {", "  rankdir=LR;", "  node [shape=box, style=rounded];"]
        for node, name in zip(nodes, names, strict=True):
            lines.append(f"  {node} [label={_quoted(html.escape(name, quote=False))}];")
        for u, v in diagram.pairs():
            style = [f"penwidth={0.5 + 1.5 * diagram.weight(u, v):.2f}"]
            if (marks[v, u], marks[u, v]) != (TAIL, ARROW):
                tail, head = _DOT_ENDS[marks[v, u]], _DOT_ENDS[marks[u, v]]
                style += ["dir=both", f"arrowtail={tail}", f"arrowhead={head}"]
            if marks[u, v] == TAIL:
                style.append("style=dashed")
            if diagram.is_unfixed(u, v):
                style.append("style=dotted")
            if diagram.links is not None:
                style.append(f'label="{diagram.weight(u, v):.2f}"')
            lines.append(f"  {nodes[u]} -> {nodes[v]} [{', '.join(style)}];")
        return written_lines(path, [*lines, "}"])

    def _checked_diagram(self, threshold: float | None) -> Diagram:
        if threshold is not None and (isinstance(threshold, str) or not 0 <= threshold < 1):
            raise InputError(f"threshold must be at least 0 and below 1, not {threshold!r}.")
        return self._diagram(threshold)


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def written_lines(path: PathLike | None, lines: list[str]) -> str:
    """The lines as one text, which also replaces any file that is named."""
    text = "\n".join(lines) + "\n"
    if path is not None:
        with replacing(as_path(path)) as file:
            file.write(text)
    return text
