"""Numbers as they are written: with either decimal mark, grouped digits, signs and symbols.

A column's own cells decide its decimal mark. If all of them can be read both ways, as `1,234`
can, the rest of the table decides.
"""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxdag._data.reading.options import option
from jaxdag._support.errors import InputError

TextCells = pd.Series
"""Distinct texts of one column, stripped, with none that means a missing value."""

_GROUPS = {".": ",", ",": "."}
_REWRITES = [
    (" ?[$\N{EURO SIGN}\N{POUND SIGN}\N{YEN SIGN}] ?| ?%$", ""),
    ("\N{MINUS SIGN}", "-"),
    (r"^\((.*)\)$", r"-\1"),  # As accountants write a debt.
    (r"^(.*[.,][0-9]+)-$", r"-\1"),
]
_APOSTROPHES = "'\N{RIGHT SINGLE QUOTATION MARK}"


def _pattern(decimal: str) -> str:
    group, point = f"[{_GROUPS[decimal]} {_APOSTROPHES}]", re.escape(decimal)
    grouped = rf"[1-9][0-9]{{0,2}}(?:(?:,[0-9]{{2}})*,[0-9]{{3}}|(?:{group}[0-9]{{3}})+)"
    number = rf"(?:(?:[0-9]+|{grouped})(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]+)?"
    return rf"[-+]?(?:{number}|[iI]nf(?:inity)?)"


_PATTERNS = {decimal: _pattern(decimal) for decimal in _GROUPS}
_EITHER = re.compile(rf"(?:{_PATTERNS['.']}|{_PATTERNS[',']})")
_BOTH_WAYS = r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}"


def is_number(cell: str) -> bool:
    """Whether a text is a number in any of the forms."""
    for form, plain in _REWRITES:
        cell = re.sub(form, plain, cell)
    return bool(_EITHER.fullmatch(cell))


def decimal_mark(columns: Iterable[TextCells]) -> str | None:
    """The decimal mark that most of the columns show, or `None` if they do not decide it."""
    votes = 0
    for cells in map(_bare, columns):
        point, comma = (cells.str.fullmatch(_PATTERNS[mark]) for mark in ".,")
        if (point | comma).sum() > len(cells) / 2:
            votes += int(np.sign(point.sum() - comma.sum()))
    return None if not votes else "." if votes > 0 else ","


def refuse_ambiguous(name: str, cells: TextCells, mark: str) -> None:
    """Refuse a column in which `mark` could separate either thousands or decimals."""
    cells = _bare(cells)
    ambiguous = cells[cells.str.fullmatch(_BOTH_WAYS) & cells.str.contains(mark, regex=False)]
    if len(ambiguous) and cells.str.fullmatch(_PATTERNS[mark]).mean() > 0.5:
        raise InputError(
            f"In column {name!r}, {ambiguous.iloc[0]!r} could be a fraction or a whole number. "
            f"Name the decimal mark: {option('decimal', mark)} for a fraction, or else "
            f"{_GROUPS[mark]!r}."
        )


def are_items(cells: TextCells) -> bool:
    """Whether the only numbers are small ones in brackets, which label items and are no debts."""
    numeric = cells[_bare(cells).str.fullmatch(_EITHER.pattern)]
    return bool(numeric.str.fullmatch(r"\([0-9]{1,2}\)").all())


def as_numbers(cells: TextCells, decimal: str) -> Float[np.ndarray, " cells"]:
    """Each cell's number, or NaN. Where a column has percentages, all its numbers must be so."""
    bare, percent = _bare(cells), cells.str.endswith("%")
    valid = bare.str.fullmatch(_PATTERNS[decimal])
    in_percent = (percent & valid).sum() > valid.sum() / 2
    digits = bare.where(valid & (percent == in_percent), "nan")
    digits = digits.str.replace(f"[{_GROUPS[decimal]} {_APOSTROPHES}]", "", regex=True)
    numbers = digits.str.replace(",", ".").to_numpy(object).astype(np.float64)
    return numbers / 100 if in_percent else numbers


def _bare(cells: TextCells) -> TextCells:
    for form, plain in _REWRITES:
        cells = cells.str.replace(form, plain, regex=True)
    return cells
