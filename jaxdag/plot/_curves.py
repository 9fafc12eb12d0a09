"""Dose-response curves, and the misfits of a model."""

import itertools
import math
import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdag._results.checking.findings import Picture
from jaxdag._results.checking.model_check import ModelCheck
from jaxdag._results.effects.summaries import Outcomes
from jaxdag._support.display import printable
from jaxdag._support.errors import InputError, check_count
from jaxdag.plot._canvas import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    RED,
    check_kind,
    new_figure,
    plain_text,
    shortened,
)

_ACROSS, _MOST_POINTS, _TREND_BINS, _BINS = 3, 1000, 12, 40


@plain_text()
def dose_response(curves: Outcomes, *, level: float = 0.9, most: int = 12) -> Figure:
    """A panel for each outcome: its mean at each dose, and the credible band of that mean.

    Args:
        curves: The result of `dose_response`.
        level: The probability of the band, at each dose.
        most: How many outcomes to show.

    Returns:
        The figure.
    """
    check_kind(curves, Outcomes, "the result of post.dose_response()")
    check_count("most", most, least=1)
    if curves._index is None or curves._row_label != "dose":
        raise InputError("These outcomes have no doses. Give the result of post.dose_response().")
    doses, names = curves._index, shortened(curves.outcomes[:most], 36)
    numeric = pd.api.types.is_numeric_dtype(doses) and doses.nunique() > 2
    order = np.argsort(doses) if numeric else np.arange(len(doses))
    x = doses[order] if numeric else order
    summaries = np.array([curves._mean, *curves._interval(level, nonzero=False)])[:, order]
    figure, panels = _panels(len(names), 3.0)
    for ax, name, (mean, lower, upper) in zip(
        panels, names, np.moveaxis(summaries, 2, 0), strict=False
    ):
        if numeric:
            ax.fill_between(x, lower, upper, color=BLUE, alpha=0.25, lw=0)
            ax.plot(x, mean, color=BLUE)
        else:
            ax.vlines(x, lower, upper, color=BLUE)
            ax.plot(x, mean, "o", color=BLUE)
            ax.set_xticks(x, shortened(list(map(str, doses)), 12))
        ax.set(xlabel=shortened([f"{doses.name}, as set"], 48)[0], ylabel=name)
    alarms = curves._reliability.notes()
    heading = "\n".join([*alarms, f"Mean and {100 * level:g}% band"])
    figure.suptitle(heading, color=RED if alarms else INK, size=10, weight="bold")
    return figure


@plain_text()
def check(result: ModelCheck, *, most: int = 9) -> Figure:
    """The largest misfit of each kind, and then the next. The model is blue, and the data are not.

    Args:
        result: The result of `Posterior.check`.
        most: How many to show.

    Returns:
        The figure.
    """
    check_kind(result, ModelCheck, "the result of post.check(data)")
    check_count("most", most, least=1)
    in_turns = itertools.chain(*itertools.zip_longest(*result._by_kind()))
    shown = [(x.problem, x.picture) for x in in_turns if x and x.picture][:most]
    figure, panels = _panels(max(len(shown), 1), 3.1)
    if not shown:
        panels[0].text(0.5, 0.5, "No variable shows a misfit.", ha="center", color=INK)
        panels[0].set_axis_off()
    for ax, (problem, picture) in zip(panels, shown, strict=False):
        (_margin if picture.style == "margin" else _scatter)(ax, picture)
        ax.set_title(textwrap.fill(printable(problem), 48, max_lines=3), size=9, color=INK)
        ax.set(**dict(zip(["xlabel", "ylabel"], shortened(picture.labels, 40), strict=True)))
    return figure


def _panels(count: int, height: float) -> tuple[Figure, list[Axes]]:
    across = min(_ACROSS, count)
    down = math.ceil(count / across)
    figure = new_figure(max(3.8 * across, 5), height * down + 0.3)
    panels = [figure.add_subplot(down, across, place + 1) for place in range(count)]
    for ax in panels:
        ax.tick_params(labelsize=9)
        ax.spines[["right", "top"]].set_visible(False)
    return figure, panels


def _scatter(ax: Axes, picture: Picture) -> None:
    """The points, and for a trend their means and standard deviations in bins."""
    both = np.column_stack([picture.x, picture.y])
    both = both[~np.isnan(both).any(axis=1)]
    x, y = both[np.argsort(both[:, 0], kind="stable")].T
    some = np.linspace(0, len(x) - 1, min(len(x), _MOST_POINTS)).round().astype(int)
    ax.plot(x[some], y[some], ".", color=GREY, ms=3, alpha=0.6)
    if picture.style == "line":
        ax.plot(x[[0, -1]], x[[0, -1]], color=BLUE)
        return
    bins = np.searchsorted(x, x) * _TREND_BINS // len(x)
    groups = pd.DataFrame({"x": x, "y": y}).groupby(bins)
    ax.axhline(y.mean(), color=BLUE)
    ax.errorbar(
        groups["x"].mean(), groups["y"].mean(), groups["y"].std(), color=ORANGE, marker="o", ms=4
    )


def _margin(ax: Axes, picture: Picture) -> None:
    """Bins end between the observed values, if those are few and evenly spaced."""
    values, step = np.unique(picture.x), np.diff(np.unique(picture.x)).min()
    low, high = np.quantile(picture.y, [0.005, 0.995])
    low, high = min(low, values[0]), max(high, values[-1])
    step *= math.ceil((high - low) / (_BINS * step)) | 1
    start = values[0] - step * (math.ceil((values[0] - low) / step) + 0.5)
    bins = np.arange(start, high + step, step)
    observed, simulated = (np.histogram(x, bins)[0] / (step * len(x)) for x in picture[1:3])
    ax.stairs(observed, bins, label="observed", fill=True, color=ORANGE, alpha=0.6)
    ax.stairs(simulated, bins, label="simulated", color=BLUE, lw=1.5)
    ax.legend(frameon=False, fontsize=9)
