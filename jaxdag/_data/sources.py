"""Whatever a user passes as data, as a DataFrame."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxdag._data.reading.formats import Content, File, read_file
from jaxdag._data.reading.options import Options
from jaxdag._support.errors import InputError

Source = pd.DataFrame | Mapping[str, ArrayLike] | ArrayLike | File
"""A pandas or polars frame, a dict of columns, an array of rows, or a file."""


def content_of(data: Source, options: Options) -> Content:
    """Read any source into a frame. The columns of an array are named x0, x1, ..."""
    given: Any = data
    if isinstance(data, pd.DataFrame):
        return Content(data)
    if isinstance(data, str | os.PathLike) or hasattr(data, "read"):
        return read_file(given, options)
    if hasattr(data, "collect"):  # A lazy polars frame.
        given = given.collect()
    if hasattr(given, "to_pandas"):
        given = given.to_pandas()
    if isinstance(given, pd.DataFrame):
        return Content(given)
    return Content(_from_memory(given))


def is_array(data: object) -> bool:
    """Whether the data are a plain array or list, whose columns have no names."""
    if isinstance(data, list | tuple):
        return not _is_records(data)
    return hasattr(data, "dtype") and not getattr(data.dtype, "names", None)


def _is_records(data: object) -> bool:
    return (
        isinstance(data, list | tuple) and bool(data) and all(isinstance(x, Mapping) for x in data)
    )


def _from_memory(data: Any) -> pd.DataFrame:
    try:
        if isinstance(data, Mapping):
            return pd.DataFrame({name: _on_host(column) for name, column in data.items()})
        if _is_records(data):
            return pd.DataFrame(list(data))
        array = np.asanyarray(data)
    except ValueError:
        raise InputError(
            "The columns or rows differ in length. Give a rectangular table."
        ) from None
    if array.ndim == 1 and array.dtype.names:
        return pd.DataFrame(array)
    if array.ndim != 2:
        raise InputError(
            f"The data is a {type(data).__name__} of shape {array.shape}. "
            "Give a DataFrame, an array of shape (rows, variables), or the path of a file."
        )
    if array.dtype.kind == "V" or array.dtype == np.float16:  # JAX's short floats.
        array = array.astype(np.float32)
    return pd.DataFrame(array, columns=[f"x{i}" for i in range(array.shape[1])], copy=False)


def _on_host(column: Any) -> Any:
    """A column for pandas. Types that it knows pass as they are, keeping dtype, index and gaps."""
    known = list | dict | np.ndarray | pd.Series | pd.api.extensions.ExtensionArray
    return column if isinstance(column, known) else np.asarray(column)
