"""The files of Stata, SPSS, SAS and R, with their value labels and their own missing values."""

import importlib
import io
import re
import tempfile
import warnings
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxdag._data.reading.options import Options, option
from jaxdag._support.errors import InputError, listed, suggest

Reading = Callable[[bytes, str, Options], pd.DataFrame]


def read_stata(raw: bytes, source: str, options: Options) -> pd.DataFrame:
    """Stata does not say whether labelled values have an order."""
    reader: Any = pd.read_stata(io.BytesIO(raw), iterator=True, convert_categoricals=False)
    with reader:
        frame, sets = reader.read(), reader.value_labels()
        # pandas has no public way to ask which set of labels a variable has.
        names = getattr(reader, "_lbllist", frame.columns)
    labels = {
        column: sets[name] for column, name in zip(frame, names, strict=False) if name in sets
    }
    return _labelled(frame, labels, (), options)


def with_readstat(function: str) -> Reading:
    """A reader for one of the formats of SPSS and SAS."""

    def read(raw: bytes, source: str, options: Options) -> pd.DataFrame:
        pyreadstat = _module("pyreadstat", source)
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "table")).write_bytes(raw)
            settings = {"encoding": options.encoding} if options.encoding else {}
            frame, found = getattr(pyreadstat, function)(str(path), **settings)
        ordered = [name for name, kind in found.variable_measure.items() if kind == "ordinal"]
        return _labelled(frame, found.variable_value_labels, ordered, options)

    return read


def read_r(raw: bytes, source: str, options: Options) -> pd.DataFrame:
    """A data frame or a matrix. If a workspace has several, `sheet` chooses one."""
    rdata = _module("rdata", source)
    classes = {
        "Date": lambda days, _: pd.to_datetime(np.asarray(days, float), unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime(np.asarray(seconds, float), unit="s"),
        "haven_labelled": lambda values, _: values,
    }
    with warnings.catch_warnings(action="ignore"):
        parsed = rdata.parser.parse_data(raw, extension=".rda" if raw[:2] == b"RD" else ".rds")
        found = rdata.conversion.convert(parsed, dict(rdata.conversion.DEFAULT_CLASS_MAP) | classes)
    objects = found if isinstance(found, dict) else {"": found}
    tables = {str(name): x for name, x in objects.items() if getattr(x, "ndim", 0) == 2}
    if not tables:
        raise InputError(f"{source} holds no data frame. Save one with saveRDS.")
    if options.sheet is None and len(tables) > 1:
        raise InputError(
            f"{source} has the tables {listed(map(repr, tables))}. Choose one, as with "
            f"{option('sheet', next(iter(tables)))}."
        )
    choices = {str(place): name for place, name in enumerate(tables)} | {x: x for x in tables}
    if (chosen := str(options.sheet or 0)) not in choices:
        raise InputError(f"{source} has no table {options.sheet!r}. {suggest(chosen, tables)}")
    table = tables[choices[chosen]]
    if isinstance(table, np.ndarray):
        return pd.DataFrame(table).add_prefix("x")
    frame = table if isinstance(table, pd.DataFrame) else table.to_pandas()
    return frame.rename(columns=str)


def _module(name: str, source: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"Reading {source} needs {name}. Run pip install {name}, or save the table as CSV."
        ) from None


def _labelled(
    frame: pd.DataFrame,
    labels: Mapping[str, Mapping[Any, str]],
    ordered: Collection[str],
    options: Options,
) -> pd.DataFrame:
    """Put labels in place of codes where every value has one.

    A column with labels for only some values, such as the two ends of a scale, keeps its numbers.
    """
    codes = [float(text) for text in options.missing if re.fullmatch(r"-?\d+(\.\d*)?", text)]
    for name, of_codes in labels.items():
        column = frame[name].mask(frame[name].isin([*codes, *options.missing]))
        used, has_order = column.dropna().unique(), name in {*ordered, *options.ordinal}
        if name in options.continuous or not set(used) <= set(of_codes):
            frame[name] = (
                pd.Categorical(column, ordered=True)
                if name in ordered and name not in options.continuous
                else column
            )
            continue
        levels = dict.fromkeys(of_codes[code] for code in sorted(used))
        levels_kept = [level for level in levels if level not in options.missing]
        texts = column.map(of_codes)
        frame[name] = pd.Categorical(texts.where(texts.isin(levels_kept)), levels_kept, has_order)
    return frame
