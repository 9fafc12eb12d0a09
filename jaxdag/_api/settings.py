"""The settings of a fit as plain values, which can be stored and compared."""

import dataclasses
import hashlib
from collections.abc import Iterable
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from jaxdag._data.dataset import Dataset
from jaxdag._model.scores.listed import ScoreTable
from jaxdag._support.archive import Record
from jaxdag._support.keys import Key, words_of


def settings_of(data: Dataset | ScoreTable, key: Key, **given: Any) -> Record:
    """The version, a digest of the data, the words of the key, and the rest as `plain` values."""
    known = {"version": version("jaxdag"), "data": digest(data), "key": words_of(key)}
    return known | {name: plain(value) for name, value in given.items()}


def plain(value: Any) -> Any:
    """A value in storable form: an object as its class name and fields, a function as its name."""
    if value is None or isinstance(value, str | bool | int | float | dict):
        return value
    if isinstance(value, pd.DataFrame):
        labels = {name: list(map(str, getattr(value, name))) for name in ("index", "columns")}
        return labels | {"values": value.to_numpy(np.float64)}
    if dataclasses.is_dataclass(value):
        fields = {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"name": type(value).__name__} | fields
    if callable(value):
        return getattr(value, "__qualname__", type(value).__name__)
    array = np.array(value)
    array = array.astype(np.float64) if array.dtype == object else array
    return array if array.ndim > 1 else array.tolist()


def digest(data: Dataset | ScoreTable) -> str:
    """The SHA-256 of the data as they are used. The order of levels is a setting of its own."""
    parts: Iterable[Any]
    if isinstance(data, ScoreTable):
        parts = data._nodes, data._parents, data._scores
    elif table := data.covariance:  # The rows that stand in for it depend on the machine.
        parts = table.data, table._means, table.sample_size
    else:
        kinds = [kind.replace("ordinal", "labelled") for kind in data.kinds]
        parts = *data.values.T, data.weights, np.packbits(data.intervened), np.array(kinds)
        parts = parts if data.gaps is None else (*parts, np.packbits(data.gaps))
        parts = (*parts, *(data.first_slices or ()))
    digest = hashlib.sha256(repr(data.names).encode())
    for part in parts:
        digest.update(np.ascontiguousarray(part).tobytes())
    return digest.hexdigest()
