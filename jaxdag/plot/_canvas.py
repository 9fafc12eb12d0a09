"""What all figures share: their making, their colours, and names as plain text."""

import contextlib
import io
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdag._support.display import distinctly_printable
from jaxdag._support.errors import InputError

INK, GREY, BLUE, ORANGE, RED = "#1f2d3d", "#8d96a0", "#0072b2", "#e69f00", "#c4302b"

_MOST_INCHES = 100

_OTHER_SCRIPTS = (
    "Noto Sans CJK SC", "Noto Sans CJK JP", "Microsoft YaHei", "Malgun Gothic", "PingFang SC",
    "Hiragino Sans", "Arial Unicode MS",
)  # fmt: skip


class _ShownOnce(Figure):
    """A figure that a notebook shows once, and not both as a value and as an open figure."""

    def _ipython_display_(self) -> None:
        from IPython.display import display

        self.savefig(image := io.BytesIO(), format="png")
        display({"image/png": image.getvalue(), "text/plain": repr(self)}, raw=True)
        if "inline" in mpl.get_backend():
            plt.close(self)


@contextlib.contextmanager
def plain_text() -> Iterator[None]:
    """Text made in this context is never parsed as a formula, and has fallback fonts."""
    installed = set(font_manager.get_font_names())
    family = [*mpl.rcParams["font.family"], *(font for font in _OTHER_SCRIPTS if font in installed)]
    settings: Any = {
        "font.family": family,
        "text.parse_math": False,
        "text.usetex": False,
        "axes.formatter.use_mathtext": False,
        "axes.formatter.useoffset": False,
    }
    with mpl.rc_context(settings):
        yield


def new_figure(width: float, height: float, layout: str = "constrained") -> Figure:
    """A pyplot figure of this size in inches, scaled down if that is too large."""
    shrink = min(1, _MOST_INCHES / max(width, height))
    size = shrink * width, shrink * height
    return plt.figure(figsize=size, layout=layout, FigureClass=_ShownOnce)


def figure_of(ax: Axes) -> Figure:
    """The whole figure, even of axes in a subfigure."""
    figure = ax.figure.figure
    assert isinstance(figure, Figure)
    return figure


def check_kind(given: object, kind: Any, wanted: str) -> None:
    """Refuse what a figure cannot show."""
    if not isinstance(given, kind):
        raise InputError(f"This figure shows {wanted}, not a {type(given).__name__}.")


def shortened(names: Sequence[str], most: int) -> list[str]:
    """Cut the middle out of long names, unless two would then look the same."""
    names, half = distinctly_printable(names), most // 2
    short = [
        f"{name[:half]}\N{HORIZONTAL ELLIPSIS}{name[1 - half :]}" if len(name) > most else name
        for name in names
    ]
    return [cut if short.count(cut) == 1 else name for name, cut in zip(names, short, strict=True)]
