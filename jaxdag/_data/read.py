"""Whatever a user passes as data, as a DataFrame."""

import codecs
import csv
import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxdag._errors import InputError

Table = pd.DataFrame | Mapping[str, ArrayLike] | ArrayLike | str | os.PathLike[str]
"""A DataFrame, a dict of columns, an array of rows, or the path of a delimited text file."""

_MISSING = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "*", "?"]
_MISWRITTEN_NUMBER = r"[-+]?[\d.]+(?:[, ][-+]?[\d.]+)+"


def as_frame(data: Table) -> pd.DataFrame:
    """The columns of an array are named x0, x1, ..."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        return _read_file(Path(data))
    try:
        if isinstance(data, Mapping):
            return pd.DataFrame({name: _on_host(column) for name, column in data.items()})
        array = np.asanyarray(data)
    except ValueError:
        raise InputError(
            "The columns or rows differ in length. Give a rectangular table."
        ) from None
    if array.ndim != 2:
        raise InputError(
            f"The data is a {type(data).__name__} of shape {array.shape}. "
            "Give a DataFrame, an array of shape (rows, variables), or the path of a CSV file."
        )
    return pd.DataFrame(array, columns=[f"x{i}" for i in range(array.shape[1])])


def _on_host(column: Any) -> Any:
    """What pandas knows is left to it, so that it keeps its dtype, its index and its gaps."""
    known = list | np.ndarray | pd.Series | pd.api.extensions.ExtensionArray
    return column if isinstance(column, known) else np.asarray(column)


def _read_file(path: Path) -> pd.DataFrame:
    text = read_text(path, "CSV").lstrip("\n")
    separator = _separator(text)

    def read(**options: Any) -> pd.DataFrame:
        return pd.read_csv(
            io.StringIO(text),
            sep=separator,
            skipinitialspace=True,
            keep_default_na=False,
            **options,
        )

    try:
        # Read as data, the names keep their repeats, and a longer first row is an error.
        header = read(header=None, nrows=2, dtype=str).iloc[0].str.strip()
        frame = read(na_values=_MISSING, low_memory=False)
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise InputError(
            f"{path} is not a table ({str(error).strip().split('C error: ')[-1]}). "
            "Start it with a line that names every column, and give every row as many cells."
        ) from None
    frame = frame.set_axis(list(header), axis="columns").dropna(how="all")
    frame = frame.loc[:, (header != "").to_numpy() | frame.notna().any().to_numpy()]
    _check_header(path, list(frame.columns))
    return frame.apply(lambda column: _tidy(path, column))


def read_text(path: Path, kind: str) -> str:
    """A file's text, with plain line ends. `kind` names its format, for the error."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text. Save it as {kind} in UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _separator(text: str) -> str:
    """The mark that cuts the first line with any mark into the most cells, or else white space."""
    for line in text[: csv.field_size_limit()].split("\n")[:3]:
        cells = {mark: len(next(csv.reader([line], delimiter=mark), [])) for mark in ",\t;|"}
        if max(cells.values()) > 1:
            return max(cells, key=cells.__getitem__)
    return r"\s+"


def _check_header(path: Path, names: list[str]) -> None:
    if "" in names:
        raise InputError(
            f"Column {names.index('') + 1} of {path} has no name. Name it, or remove it if it only "
            "labels the rows. The first line must be the column names, not a title."
        )
    counting = names in ([str(i + start) for i in range(len(names))] for start in (0, 1))
    if pd.to_numeric(pd.Series(names), errors="coerce").notna().all() and not counting:
        raise InputError(
            f"The first line of {path} holds numbers. Add column names that are not numbers."
        )


def _tidy(path: Path, column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Strip text, and refuse numbers that would pass for labels."""
    if column.dtype.kind in "biuf" or column.empty:
        return column
    column = column.astype("string").str.strip()
    column = column.mask(column.isin(_MISSING))
    cells = column.dropna()
    if len(odd := cells[cells.str.fullmatch(_MISWRITTEN_NUMBER)]):
        raise InputError(
            f"Column {column.name!r} of {path} holds {odd.iloc[0][:40]!r}. Write numbers with no "
            "decimal comma and no thousands separator."
        )
    return column
