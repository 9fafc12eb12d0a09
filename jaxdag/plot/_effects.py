"""The posterior distributions of effects."""

import math
import textwrap

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxdag._results.effects.summaries import Effects, Outcomes, tails
from jaxdag._support.display import printable
from jaxdag._support.errors import InputError, check_count
from jaxdag.plot._canvas import (
    BLUE,
    INK,
    ORANGE,
    RED,
    check_kind,
    new_figure,
    plain_text,
    shortened,
)

_ACROSS, _BINS = 3, 40


@plain_text()
def effects(estimates: Effects | Outcomes, *, level: float = 0.9, most: int = 12) -> Figure:
    """A panel for each effect: its mass at zero, the rest of its distribution, and its interval.

    The spike and the histogram are as high as their probabilities.

    Args:
        estimates: The result of `effects` or of `do`.
        level: The probability of the interval.
        most: How many to show, from the top of `estimates.table()`.

    Returns:
        The figure.
    """
    check_kind(estimates, Effects | Outcomes, "the result of post.effects() or post.do()")
    check_count("most", most, least=1)
    shares, (table, draws) = tails(level), estimates._first_rows(most)
    if table.empty:
        raise InputError("There is no effect to show. Give a cause and an outcome that differ.")
    across = min(_ACROSS, len(table))
    down, alarms = math.ceil(len(table) / across), estimates._reliability.notes()
    heading = alarms + textwrap.wrap(printable("".join(estimates._caption)), max(35 * across, 52))
    figure = new_figure(max(3.4 * across, 5), 2.1 * down + 0.4 + 0.3 * len(heading))
    titles = zip(*(shortened(list(map(str, table[column])), 36) for column in table), strict=True)
    for place, (names, values) in enumerate(zip(titles, draws.T, strict=True)):
        ax = figure.add_subplot(down, across, place + 1)
        gap = " " if sum(map(len, names)) < 34 else "\n"
        ax.set_title(f"{gap}\N{RIGHTWARDS ARROW} ".join(names), size=10)
        _panel(ax, values, shares, origin=isinstance(estimates, Effects))
    key = [
        Patch(color=BLUE, alpha=0.6, lw=0, label="not zero"),
        Patch(color=ORANGE, label="exactly zero"),
        Line2D([], [], color=INK, marker="o", ms=4, label=f"mean and {100 * level:g}% interval"),
    ]
    figure.legend(handles=key, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    if heading:
        figure.suptitle("\n".join(heading), color=RED if alarms else INK, size=10, weight="bold")
    return figure


def _panel(
    ax: Axes, draws: Float[np.ndarray, " draws"], shares: tuple[float, float], origin: bool
) -> None:
    rest, zero = draws[draws != 0].astype(np.float64), float(np.mean(draws == 0))
    if len(rest):  # The tails are trimmed, since a few outliers would squeeze the histogram.
        low, high = np.quantile(rest, [0.002, 0.998], method="nearest")
        counts, bins = np.histogram(rest, _BINS, (low, high))
        ax.stairs((1 - zero) * counts / counts.max(), bins, fill=True, color=BLUE, alpha=0.6)
    if origin:
        ax.plot([0, 0], [-0.16, 0], color=INK, lw=0.5, ls=":")
    if zero:
        ax.plot([0, 0], [0, zero], color=ORANGE, lw=4, solid_capstyle="butt")
        share = f"{zero:.0%}" if 0.01 <= zero <= 0.99 or zero == 1 else f"{zero:.1%}"
        ax.text(0, zero + 0.03, share, size=9, ha="center", color=INK)
    ax.plot(np.quantile(draws, shares), [-0.08] * 2, color=INK)
    ax.plot(draws.mean(), -0.08, "o", color=INK, ms=4)
    ax.set(ylim=(-0.16, 1.15), yticks=[])
    ax.locator_params("x", nbins=5)
    ax.tick_params(labelsize=9)
    ax.spines[["left", "right", "top"]].set_visible(False)
