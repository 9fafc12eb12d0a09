"""Boxes, edges with a mark at each end, and their key. Units are points; `y` grows downwards."""

import dataclasses
import itertools
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Circle, FancyBboxPatch, PathPatch, Polygon
from matplotlib.path import Path
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

from jaxdag._graphs.mixed import ARROW, CIRCLE, TAIL
from jaxdag.plot._canvas import INK, RED, figure_of, new_figure, shortened
from jaxdag.plot._layout import GraphLayout, NodePair, layered

Coordinates = Float[np.ndarray, "points 2"]

_FONT, _LINE_HEIGHT, _LINE_LETTERS = 10.0, 12.0, 18
_PORT, _MARK, _MARGIN = 8.0, 7.0, 10.0
_PADDING = np.array([14, 8])

MOST_LABELLED = 40
"""With more edges than this, they are drawn closer and unlabelled, as labels would overlap."""


@dataclasses.dataclass(frozen=True)
class Stroke:
    """How an edge looks, from its start to its end."""

    marks: tuple[int, int] = (TAIL, ARROW)
    colour: Any = INK
    width: float = 1.4
    style: Any = "solid"
    label: str = ""


class _Text(Text):
    """Text whose size is in data units, so that it fits its box in any axes and at any zoom."""

    def __init__(self, x: float, y: float, text: str, size: float, **settings: Any) -> None:
        super().__init__(x, y, text, size=size, va="center", clip_on=True, **settings)
        self._size = size

    def draw(self, renderer: RendererBase) -> None:
        scale = self.get_transform().get_matrix()[0, 0] / renderer.points_to_pixels(1.0)
        self.set_fontsize(max(self._size * float(scale), 1))
        super().draw(renderer)


def draw(
    names: Sequence[str],
    edges: dict[NodePair, Stroke],
    key: dict[str, Stroke],
    alarms: Sequence[str],
    ax: Axes | None,
) -> Figure:
    """Draw a graph, `alarms` above and `key` below. Earlier edges are likelier to run right."""
    labels = list(map(_wrapped, shortened(names, 4 * _LINE_LETTERS)))
    sizes = np.array([(_width(text), _LINE_HEIGHT * (text.count("\n") + 1)) for text in labels])
    for side in zip(*edges, strict=True):
        sizes[:, 1] = np.maximum(sizes[:, 1], _PORT * (np.bincount(side, minlength=len(names)) - 1))
    layout = layered(sizes + _PADDING, list(edges), air=2.2 if len(edges) <= MOST_LABELLED else 1)
    right, bottom = (layout.centres + layout.sizes / 2).max(axis=0)
    zoom = max(1, right / 1200)  # The key of a large graph is read from further away.
    entries = [zoom * (50 + _width(text)) for text in key]
    right = max([right, *entries, *(zoom * 1.2 * _width(alarm) for alarm in alarms)])
    places = _flowed(entries, right, bottom + 22 * zoom, 1.5 * _LINE_HEIGHT * zoom)
    top, bottom = -1.5 * _LINE_HEIGHT * zoom * len(alarms), places[:, 1].max(initial=bottom)
    ax, scale = _framed(ax, right, top, bottom + 4 * zoom)
    for label, centre, size in zip(labels, layout.centres, layout.sizes, strict=False):
        colours: dict[str, Any] = {"fc": "#f1f4f8", "ec": "#5b6775", "lw": 0.8 * scale, "zorder": 3}
        corner, (width, height) = centre - size / 2 + 4, size - 8
        ax.add_artist(FancyBboxPatch(corner, width, height, "round,pad=4", **colours))
        ax.add_artist(_Text(centre[0], centre[1], label, _FONT, color=INK, ha="center", zorder=4))
    for points, stroke in zip(_ways(layout), edges.values(), strict=True):
        _edge(ax, points, stroke, scale)
    for (x, y), (text, stroke) in zip(places, key.items(), strict=True):
        _edge(ax, np.array([[x, y], [x + 30 * zoom, y]]), stroke, scale, zoom)
        ax.add_artist(_Text(x + 35 * zoom, y, text, 0.9 * _FONT * zoom, color=INK))
    for line, text in enumerate(alarms):
        y = top + (1.5 * line + 0.3) * _LINE_HEIGHT * zoom
        ax.add_artist(_Text(0, y, text, _FONT * zoom, color=RED, weight="bold"))
    return figure_of(ax)


def _framed(ax: Axes | None, right: float, top: float, bottom: float) -> tuple[Axes, float]:
    """Axes that hold the drawing, and the points that one of its units takes there."""
    size = np.array([right, bottom - top]) + 2 * _MARGIN
    if ax is None:
        ax = new_figure(size[0] / 72, size[1] / 72, "none").add_axes((0, 0, 1, 1))
    ax.set(xlim=(-_MARGIN, right + _MARGIN), ylim=(bottom + _MARGIN, top - _MARGIN), aspect=1)
    ax.set_axis_off()
    return ax, float(min(ax.bbox.size / size) * 72 / figure_of(ax).dpi)


def _ways(layout: GraphLayout) -> list[Coordinates]:
    """Where each edge leaves a box or a waypoint, and where it reaches the next, in turn."""
    centres, sides = layout.centres, defaultdict(list)
    for route in layout.routes:
        for u, v in itertools.pairwise(route):
            side = np.sign(centres[v, 0] - centres[u, 0])
            sides[u, side].append(v)
            sides[v, -side].append(u)
    ports = {}
    for (u, side), others in sides.items():
        step = min(_PORT, layout.sizes[u, 1] / len(others))
        for rank, v in enumerate(sorted(others, key=lambda v: centres[v, 1])):
            offset = side * layout.sizes[u, 0] / 2, step * (rank - (len(others) - 1) / 2)
            ports[u, v] = centres[u] + offset
    return [
        np.array([xy for u, v in itertools.pairwise(route) for xy in (ports[u, v], ports[v, u])])
        for route in layout.routes
    ]


def _edge(ax: Axes, points: Coordinates, stroke: Stroke, scale: float, zoom: float = 1) -> None:
    """Draw an edge. It runs level through waypoints and into its marks, and curves in between."""
    points, length = points.copy(), _MARK * zoom
    onward = np.array([np.sign(points[-1, 0] - points[0, 0]), 0])
    for end, inward, mark in zip([0, -1], [onward, -onward], stroke.marks, strict=True):
        tip, base = points[end].copy(), points[end] + length * inward
        if mark == ARROW:
            corners = [tip, base + (half := np.array([0, 0.45 * length])), base - half]
            ax.add_artist(Polygon(corners, color=stroke.colour, lw=0, zorder=2))
        if mark == CIRCLE:
            look: dict[str, Any] = {"fc": "white", "ec": stroke.colour, "lw": scale * zoom}
            ax.add_artist(Circle((tip + base) / 2, 0.42 * length, zorder=2, **look))
        points[end] = tip if mark == TAIL else base - 0.1 * length * inward
    starts, ends = points[::2], points[1::2]
    bend = (ends - starts) * [0.5, 0]
    vertices = np.stack([starts, starts + bend, ends - bend, ends], axis=1).reshape(-1, 2)
    codes = [Path.MOVETO, *([Path.LINETO, *[Path.CURVE4] * 3] * len(starts))[1:]]
    look = {"ec": stroke.colour, "lw": stroke.width * scale * zoom, "ls": stroke.style}
    ax.add_artist(PathPatch(Path(vertices, codes), fill=False, zorder=1, **look))
    if stroke.label:
        middle = (len(points) - 2) // 2
        x, y = points[middle : middle + 2].mean(axis=0)
        box = {"fc": "white", "lw": 0, "boxstyle": "round,pad=0.1", "alpha": 0.9}
        ax.add_artist(_Text(x, y, stroke.label, 0.75 * _FONT, color=INK, ha="center", bbox=box))


def _flowed(widths: list[float], right: float, top: float, height: float) -> Coordinates:
    """The starting points of items that are set in lines, which wrap at `right`."""
    places, x, y = [], 0.0, top
    for width in widths:
        x, y = (x, y) if x + width <= right else (0, y + height)
        places.append((x, y))
        x += width
    return np.reshape(places, (-1, 2))


def _wrapped(name: str) -> str:
    """Wrap a name, breaking where possible at a space, at punctuation or before a capital."""
    lines = [""]
    for word in re.split(r"(?<=[ _./-])|(?<=[a-z])(?=[A-Z])", name):
        for start in range(0, len(word), _LINE_LETTERS):
            piece = word[start : start + _LINE_LETTERS]
            if len(lines[-1] + piece.rstrip()) > _LINE_LETTERS:
                lines.append("")
            lines[-1] += piece
    return "\n".join(line.strip() for line in lines)


def _width(text: str) -> float:
    font = FontProperties(size=_FONT)
    measure = text_to_path.get_text_width_height_descent
    return max(measure(line, font, ismath=False)[0] for line in text.split("\n"))
