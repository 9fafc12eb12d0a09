"""Probabilities for all pairs of variables."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdag._results.posterior import Posterior
from jaxdag._support.errors import check_choice
from jaxdag.plot._canvas import INK, RED, check_kind, figure_of, new_figure, plain_text, shortened

_MATRICES = {
    "edges": (Posterior.edge_probabilities, "parent", "child", "the edge"),
    "ancestors": (Posterior.ancestor_probabilities, "ancestor", "descendant", "a directed path"),
    "cpdag": (Posterior.cpdag_probabilities, "parent", "child", "the edge in the CPDAG"),
}

_MOST_NUMBERED = 20


@plain_text()
def heatmap(posterior: Posterior, *, of: str = "edges", ax: Axes | None = None) -> Figure:
    """The probability of each edge, from its row to its column.

    Args:
        posterior: The result of `fit`.
        of: "edges", "ancestors" or "cpdag".
        ax: Axes to draw in. By default the figure is as large as the names need.

    Returns:
        The figure.
    """
    check_kind(posterior, Posterior, "the result of fit")
    check_choice("matrix", of, _MATRICES)
    read, rows, columns, what = _MATRICES[of]
    names, n = shortened(posterior.names, 40), len(posterior.names)
    side = max(2.5, 0.36 * min(n, _MOST_NUMBERED), min(0.13 * n, 40))
    if ax is None:
        margin = 0.6 + max(map(len, names)) * min(0.08, 0.5 * side / n)
        ax = new_figure(side + margin + 1, side + margin).add_subplot()
    else:
        side = min(ax.bbox.size) / figure_of(ax).dpi
    matrix, cell = np.where(np.eye(n), np.nan, read(posterior)), 72 * side / n
    image = ax.imshow(matrix, cmap="Blues", vmin=0, vmax=1, interpolation="nearest")
    ax.set(facecolor="#d9dde1", xlabel=columns, ylabel=rows)
    ax.set_xticks(range(n), names, rotation=90, size=min(10, 0.8 * cell))
    ax.set_yticks(range(n), names, size=min(10, 0.8 * cell))
    ax.grid(False)
    ax.tick_params(length=2)
    lines = np.arange(0, n, 1 if n <= _MOST_NUMBERED else 5)[1:] - 0.5
    for rule in ax.hlines, ax.vlines:
        rule(lines, -0.5, n - 0.5, color="#c5ccd3", lw=0.4)
    for u, v in np.argwhere(matrix >= 0.05).tolist() if n <= _MOST_NUMBERED else ():
        colour, size = "white" if matrix[u, v] > 0.6 else INK, min(8, 0.32 * cell)
        ax.text(v, u, f"{matrix[u, v]:.2f}", color=colour, size=size, ha="center", va="center")
    bar = ax.inset_axes((1 + 0.15 / side, 1 - min(1, 4 / side), 0.15 / side, min(1, 4 / side)))
    figure_of(ax).colorbar(image, cax=bar, label=f"probability of {what}")
    if alarms := posterior._reliability.notes():
        ax.set_title("\n".join(alarms), color=RED, size=10, weight="bold")
    return figure_of(ax)
