"""The dataset that scores are built from: named, typed, complete columns."""

import dataclasses
from collections import Counter
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxdag._data.read import Table, as_frame
from jaxdag._errors import InputError, listed, suggest

MOST_CODED_LEVELS = 20
"""A column of whole numbers is a measurement if it has more distinct values than this,
or than half its rows."""

Kind = Literal["continuous", "coded", "labelled"]
"""Measurements; a few whole numbers, which either score can take; or category labels."""


@dataclasses.dataclass(frozen=True)
class Dataset:
    """A complete table. Labelled columns hold the codes of their labels."""

    names: tuple[str, ...]
    kinds: tuple[Kind, ...]
    values: Float[np.ndarray, "rows nodes"]
    weights: Float[np.ndarray, " rows"]

    def named(self, kind: Kind) -> list[str]:
        """The names of the columns of one kind."""
        return [name for name, own in zip(self.names, self.kinds, strict=True) if own == kind]

    def constant(self) -> Bool[np.ndarray, " nodes"]:
        """Which columns hold one value only."""
        return (self.values == self.values[0]).all(axis=0)

    def codes(self) -> Int[np.ndarray, "rows nodes"]:
        """Every column as 0, 1, ... over the values that occur in it."""
        columns = [np.unique(column, return_inverse=True)[1] for column in self.values.T]
        return np.stack(columns, axis=1).astype(np.int32)


def index_of(name: object, names: tuple[str, ...], role: str) -> int:
    """The position of a column that the user named in the argument `role`."""
    if str(name) not in names:
        raise InputError(f"{role} names {name!r}, which is not a column. {suggest(name, names)}")
    return names.index(str(name))


def as_dataset(data: Table, weights: ArrayLike | None = None) -> Dataset:
    """Check and type a table. Rows of weight zero are left out."""
    frame = as_frame(data)
    names = tuple(str(name) for name in frame.columns)
    if frame.empty:
        raise InputError(
            f"The table has {len(frame)} rows and {len(names)} columns. "
            "Give one row for each observation and one column for each variable."
        )
    if repeated := [repr(name) for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"More than one column is named {listed(repeated)}. Rename them.")
    row_weights = _check_weights(weights, frame.index)
    frame = frame.set_axis(list(names), axis="columns").set_axis(range(1, len(frame) + 1))
    frame = frame.loc[row_weights > 0]
    _check_complete(frame)
    kinds, columns = zip(*(_type_column(name, frame[name]) for name in names), strict=True)
    return Dataset(names, kinds, np.stack(columns, axis=1), row_weights[row_weights > 0])


def _check_weights(weights: ArrayLike | None, index: pd.Index) -> Float[np.ndarray, " rows"]:
    rows = len(index)
    if weights is None:
        return np.ones(rows)
    if (
        isinstance(weights, pd.Series)
        and weights.index.is_unique
        and index.isin(weights.index).all()
    ):
        weights = weights.reindex(index)
    try:
        array = np.asarray(weights, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("weights must be numbers, one for each row.") from None
    if array.shape != (rows,):
        raise InputError(f"weights has shape {array.shape}. Give one for each of the {rows} rows.")
    if not (np.isfinite(array).all() and (array >= 0).all() and array.any()):
        raise InputError("weights must be finite, not negative, and not all zero.")
    if rows > 1 and array.sum() < 1.5:
        raise InputError(
            f"weights count observations, but they sum to {array.sum():.3g}. "
            "Scale them so that they sum to the sample size."
        )
    return array


def _check_complete(frame: pd.DataFrame) -> None:
    missing = frame.isna().sum()
    if gaps := [f"{name!r} ({count})" for name, count in missing.items() if count]:
        raise InputError(
            f"Values are missing in {listed(gaps)}. Drop those rows or columns, or fill them in."
        )


def _type_column(name: str, column: "pd.Series[Any]") -> tuple[Kind, Float[np.ndarray, " rows"]]:
    if column.dtype.kind in "mMc":
        raise InputError(
            f"Column {name!r} holds {column.dtype} values. Leave it out, or make it real numbers."
        )
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "labelled", column.cat.codes.to_numpy(np.float64)
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    text = np.isnan(numbers)
    if text.any():
        if text.mean() < 0.5 and not _coded(numbers[~text]):
            raise InputError(
                f"Column {name!r} holds numbers, but also {column[text].iloc[0]!r} in row "
                f"{column.index[text][0]}. Correct that cell, or drop its row."
            )
        codes, labels = pd.factorize(column.astype(str))
        if len(labels) > max(MOST_CODED_LEVELS, len(column) / 2):
            raise InputError(
                f"Column {name!r} holds {len(labels)} different texts in {len(column)} rows, such "
                f"as {labels[0]!r}. Leave out an identifier, and write numbers as 1234.5."
            )
        return "labelled", codes.astype(np.float64)
    if np.isinf(numbers).any():
        raise InputError(
            f"Column {name!r} is infinite in row {column.index[np.isinf(numbers)][0]}. "
            "Correct that cell, or drop its row."
        )
    return "coded" if _coded(numbers) else "continuous", numbers


def _coded(numbers: Float[np.ndarray, " rows"]) -> bool:
    whole = bool((numbers == np.round(numbers)).all())
    return whole and len(np.unique(numbers)) <= np.clip(len(numbers) / 2, 2, MOST_CODED_LEVELS)
