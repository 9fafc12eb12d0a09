"""Workbooks, and the files of Arrow."""

import csv
import io
import re

import pandas as pd
import pyarrow.ipc
import python_calamine

from jaxdag._data.reading.options import Options, option
from jaxdag._support.errors import InputError, listed, suggest

WORKBOOK = b"PK\3\4", b"\xd0\xcf\x11\xe0"


def read_parquet(raw: bytes, source: str, options: Options) -> pd.DataFrame:
    """Read a Parquet file, whose columns keep their stored types."""
    return pd.read_parquet(io.BytesIO(raw))


def read_arrow(raw: bytes, source: str, options: Options) -> pd.DataFrame:
    """Read a Feather file, or a stream of the same batches."""
    if raw.startswith(b"\xff"):
        return pyarrow.ipc.open_stream(raw).read_pandas()
    return pd.read_feather(io.BytesIO(raw))


def sheet_as_csv(raw: bytes, source: str, sheet: str | int | None) -> bytes:
    """A sheet as CSV, since it can have the same titles, gaps and mistakes as a text file."""
    try:
        book = python_calamine.load_workbook(io.BytesIO(raw))
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    except python_calamine.CalamineError as error:
        raise InputError(
            f"{source} is not a workbook that can be read ({error}). Save it as CSV."
        ) from None
    if sheet is None:
        tables = [name for name, page in sheets.items() if page.height > 2 and page.width > 1]
        if len(tables) > 1:
            raise InputError(
                f"{source} has tables on the sheets {listed(map(repr, tables))}. "
                f"Choose one, as with {option('sheet', tables[0])}."
            )
        sheet = tables[0] if tables else 0
    chosen = {str(place): name for place, name in enumerate(sheets)}.get(str(sheet), str(sheet))
    chosen = sheet if sheet in sheets else chosen
    if chosen not in sheets:
        raise InputError(f"{source} has no sheet {sheet!r}. {suggest(sheet, sheets)}")
    text = io.StringIO()
    rows = sheets[chosen].to_python(skip_empty_area=False)
    csv.writer(text, lineterminator="\n").writerows(map(_as_text, row) for row in rows)
    return text.getvalue().encode()


def _as_text(cell: object) -> str:
    if not isinstance(cell, float):
        return str(cell)
    # A fourth decimal keeps 1.234 from being read as thousands beside texts with decimal commas.
    return re.sub(r"\.\d{3}$", r"\g<0>0", repr(cell).removesuffix(".0"))
