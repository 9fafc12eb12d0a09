"""Delimited text to a DataFrame. pandas parses it, in the layout that its first lines show."""

import functools
import io
import itertools
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxdag._data.reading import numbers
from jaxdag._data.reading.footer import footer_rows
from jaxdag._data.reading.layout import SPACES, TextLayout, clean, find_layout
from jaxdag._data.reading.options import Options, option
from jaxdag._support.errors import DataWarning, InputError, listed, warn

_HEAD_LINES = 1000
_HEAD_BYTES = 2**20

_PADDED = "0[0-9]"

_COUNTS_ZEROS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
"""Whether pandas' quick parser counts leading zeros among the 17 digits that it reads."""


def read_delimited(text: bytes, source: str, options: Options) -> tuple[pd.DataFrame, str | None]:
    """The table in UTF-8 text, and its decimal mark. All but plain numbers stay text."""
    if options.skip_footer:
        text = text.rstrip(b"\n,;\t ").rsplit(b"\n", options.skip_footer)[0]
    buffer = io.BytesIO(text)
    lines = list(itertools.islice(buffer, (options.skip_rows or 0) + 50))
    lines += buffer.readlines(_HEAD_BYTES)[:_HEAD_LINES]
    layout = find_layout([line.decode().removesuffix("\n") for line in lines], source, options)
    if not layout.body:
        return pd.DataFrame(columns=layout.names), None
    decimal = options.decimal or _decimal(layout, options)
    first, width = layout.body[0].line, max(len(row.cells) for row in layout.body)
    width = max(width, len(layout.names or ()))
    parse = functools.partial(_parsed, text, sum(map(len, lines[:first])), source, layout, options)
    frame = parse(names=range(width), decimal=decimal or ".")
    names = layout.names or [f"x{place}" for place in range(width)]
    numeric = [place for place in range(len(names)) if frame[place].dtype.kind in "iuf"]
    if codes := [place for place in numeric if names[place] in options.categorical]:
        for place, cells in parse(names=range(width), dtype=dict.fromkeys(codes, str))[
            codes
        ].items():
            if _loses_text(cells, frame[place]):
                frame[place] = cells.mask(frame[place].isna())
    declared = {*options.categorical, *options.continuous, *options.ordinal}
    for place in (place for place in numeric if names[place] not in declared):
        _warn_of_merged_codes(names[place], [row.cells[place:][:1] for row in layout.body])
    frame, starts = _without_notes(frame, layout)
    if options.skip_footer is None and (count := footer_rows(frame, starts)):
        first_cells = listed(repr(cell[:40] or "a sum") for cell in starts.iloc[-count:])
        message = (
            f"{first_cells} at the end of {source} is skipped as a footer. If it is data, use "
            f"{option('skip_footer', 0)}."
        )
        warn(DataWarning(message))
        frame = frame.iloc[:-count]
    return _named(frame, layout, source), decimal


def _parsed(
    text: bytes, start: int, source: str, layout: TextLayout, options: Options, **settings: Any
) -> pd.DataFrame:
    (buffer := io.BytesIO(text)).seek(start)
    if _COUNTS_ZEROS and b"000000" in text:
        settings["float_precision"] = "round_trip"
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.ParserWarning):
            return pd.read_csv(
                buffer,
                sep=r"\s+" if layout.separator == SPACES else layout.separator,
                na_values=options.missing,
                keep_default_na=False,
                skipinitialspace=True,
                low_memory=False,
                **settings,
            )
    except pd.errors.ParserError as error:
        cause, first = str(error).strip().split("C error: ")[-1], layout.body[0].line
        cause = re.sub(r"(?<=line )\d+|(?<=row )\d+", lambda at: str(int(at[0]) + first), cause)
        raise InputError(
            f"{source} is not a table ({cause}). Give every row as many cells as the header, and "
            "close every quote."
        ) from None


def _loses_text(cells: pd.Series, values: pd.Series) -> bool:
    """Whether codes that were read as numbers have merged, or have lost a leading zero."""
    texts = pd.Series(cells.dropna().unique(), dtype="string").str.strip()
    texts = texts.str.replace(r"[.,]0$", "", regex=True)  # Exports write 1 as 1.0 in some rows.
    return texts.nunique() > values.nunique() or bool(texts.str.match(_PADDED).any())


def _warn_of_merged_codes(name: str, cells: list[list[str]]) -> None:
    """Leading zeros are a sign of codes, and then two spellings of one number are two codes."""
    texts = sorted({cell.strip() for found in cells for cell in found})
    if not any(re.match(_PADDED, text) for text in texts):
        return
    values = pd.to_numeric(pd.Series(texts), errors="coerce").dropna()
    if len(same := values[values.duplicated(keep=False)].sort_values().index[:2]):
        message = (
            f"In column {name!r}, {texts[same[0]]} and {texts[same[1]]} are read as one number. If "
            f"they are different codes, use {option('categorical', [name])}."
        )
        warn(DataWarning(message))


def _decimal(layout: TextLayout, options: Options) -> str | None:
    columns = itertools.zip_longest(*(row.cells for row in layout.body), fillvalue="")
    marked = {
        place: pd.Series(sorted(set(column) - set(options.missing)), dtype="string")
        for place, column in enumerate(columns)
        if re.search("[.,]", "".join(column))
    }
    if not any(col.str.contains(",").any() for col in marked.values()) and layout.separator != ";":
        return "." if marked else None
    if mark := numbers.decimal_mark(marked.values()):
        return mark
    if layout.separator == ",":
        return "."
    names = dict(enumerate(layout.names or ()))
    for (place, cells), mark in itertools.product(marked.items(), ",."):
        numbers.refuse_ambiguous(names.get(place, f"x{place}"), cells, mark)
    return None


def _without_notes(frame: pd.DataFrame, layout: TextLayout) -> tuple[pd.DataFrame, pd.Series]:
    """Drop empty rows, comments and repeated headers. Also return each row's first text."""
    filled, texts = frame.notna(), frame.select_dtypes(exclude=["number", "bool"])
    counts = filled.sum(axis=1).to_numpy()
    kept = counts > 0
    lead = int(filled.any().to_numpy().argmax())
    if lead not in texts:
        return frame[kept], pd.Series("", frame.index[kept])
    starts = texts[lead].astype("string").str.strip().fillna("")
    kept &= ~starts.str.match("#( |$)").to_numpy(bool) | (counts == np.median(counts))
    if layout.names and len(names := layout.names[lead:]) > 1 and texts.shape[1] >= len(names):
        for row in np.flatnonzero(starts == names[0]).tolist():
            kept[row] &= [clean(str(cell)) for cell in frame.iloc[row].iloc[lead:]] != names
    return frame[kept], starts[kept]


def _named(frame: pd.DataFrame, layout: TextLayout, source: str) -> pd.DataFrame:
    """Give the columns the header's names, and drop those with neither a name nor a value."""
    names = dict(enumerate(layout.names or ()))
    places = [
        place for place in range(frame.shape[1]) if names.get(place) or not _blank(frame[place])
    ]
    if layout.names is None:
        names = {place: f"x{v}" for v, place in enumerate(places)}
    index = pd.Index(range(len(frame)))
    if places and not names.get(places[0]):
        index = pd.Index(frame[places.pop(0)]).rename(None)
        if index.dtype.kind == "f" and (index.dropna().to_numpy() % 1).any():
            message = (
                f"The first column of {source} has no name, so it is taken for row names and left "
                "out. It holds fractions: if it is a variable, name it."
            )
            warn(DataWarning(message))
    if unnamed := [place for place in places if not names.get(place)]:
        rows = (row for row in layout.body if any(row.cells[unnamed[0] :][:1]))
        where = next((f" on line {row.line + 1}" for row in rows), "")
        raise InputError(
            f"Column {unnamed[0] + 1} of {source} has a value{where} but no name. Name it, or put "
            "quotes around cells that hold the separator. If the first line is a title, use "
            f"{option('skip_rows', 1)}."
        )
    header = [names[place] for place in places]
    return frame[places].set_axis(header, axis="columns").set_axis(index)


def _blank(column: pd.Series) -> bool:
    cells = column.dropna()
    return cells.empty or (cells.dtype.kind == "O" and not "".join(map(str, cells)).strip())
