"""One summary, as text for a terminal and as HTML for a notebook. Names stay text in both."""

import abc
import dataclasses
import html
import itertools
import unicodedata
from collections.abc import Callable, Sequence

import pandas as pd


@dataclasses.dataclass(frozen=True, kw_only=True)
class Report:
    """Lines, a table, and more lines. With `alarm`, the first line stands out."""

    heading: Sequence[str]
    table: pd.DataFrame
    notes: Sequence[str] = ()
    number: str = "{:.3f}"
    alarm: bool = False

    def text(self) -> str:
        """The report as plain text, with words aligned left and numbers right."""
        columns = [_aligned(cells, right) for cells, right in self._columns()]
        rows = ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]
        return "\n".join(map(printable, [*self.heading, *rows, *self.notes]))

    def html(self) -> str:
        """The report as an HTML fragment that Jupyter's MathJax leaves alone."""
        lines = [_escaped(line) for line in self.heading]
        if lines:
            colour = ' style="color: #d43f3a"' if self.alarm else ""
            lines[0] = f"<strong{colour}>{lines[0]}</strong>"
        columns = [
            [_cell("td" if row else "th", cell, right) for row, cell in enumerate(cells)]
            for cells, right in self._columns()
        ]
        rows = "".join(f"<tr>{''.join(cells)}</tr>" for cells in zip(*columns, strict=True))
        notes = list(map(_escaped, self.notes))
        parts = _paragraph(lines), f"<table>{rows}</table>", _paragraph(notes)
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def _columns(self) -> list[tuple[list[str], bool]]:
        """Each column's name and cells, and whether they are numbers."""

        def cell(value: object) -> str:
            if isinstance(value, float):
                return "" if pd.isna(value) else self.number.format(value)
            return printable(str(value))

        return [
            ([str(name), *map(cell, column.tolist())], column.dtype.kind in "iuf")
            for name, column in self.table.items()
            if len(column)
        ]


class Reported(abc.ABC):
    """Something that prints as its report."""

    @abc.abstractmethod
    def _report(self) -> Report:
        """The summary that is printed."""

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


def printable(text: str) -> str:
    """Replace by a space each character that would move a cursor, or that XML cannot hold."""
    if text.isprintable():
        return text
    return "".join(" " if unicodedata.category(c) in ["Cc", "Cs", "Cn"] else c for c in text)


def distinctly_printable(names: Sequence[str]) -> list[str]:
    """`printable` of each name. One that would then look like another gets a number."""
    return made_distinct(names, printable, " ({})")


def made_distinct(names: Sequence[str], respell: Callable[[str], str], suffix: str) -> list[str]:
    """Each name respelt. One that would then be another too gets a number, in that suffix."""
    taken, found = {name for name in names if respell(name) == name}, []
    for name in names:
        text = respell(name)
        if text != name:
            numbered = (text + suffix.format(number) for number in itertools.count(2))
            text = next(x for x in itertools.chain([text], numbered) if x not in taken)
        taken.add(text)
        found.append(text)
    return found


def _aligned(cells: list[str], right: bool) -> list[str]:
    widths = [sum(map(_width, cell)) for cell in cells]
    widest = max(widths)
    gaps = (" " * (widest - width) for width in widths)
    return [gap + cell if right else cell + gap for cell, gap in zip(cells, gaps, strict=True)]


def _width(character: str) -> int:
    wide = unicodedata.east_asian_width(character) in "WF"
    return 0 if unicodedata.combining(character) else 1 + wide


def _cell(tag: str, text: str, right: bool) -> str:
    return f'<{tag} style="text-align: {"right" if right else "left"}">{_escaped(text)}</{tag}>'


def _paragraph(lines: list[str]) -> str:
    return f'<pre style="white-space: pre-wrap">{"<br>".join(lines)}</pre>' if lines else ""


def _escaped(text: str) -> str:
    """Escape text for HTML. A dollar sign gets its own element, so it can start no formula."""
    return html.escape(printable(text)).replace("$", "<span>$</span>")
