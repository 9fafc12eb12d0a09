"""A whole table, typed: which columns are variables, and which rows are complete."""

import functools
from collections.abc import Collection

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxdag._data.kinds import Column, read_column
from jaxdag._data.models import ColumnTypes
from jaxdag._data.reading.options import option
from jaxdag._support.errors import InputError, listed

MOST_VARIABLES = 2000
"""Time and memory grow with the square of this, and a fit of so many already takes hours."""

_SHOWN_LEVELS = 6


class Survey:
    """The typed columns of a tidy frame. Its index numbers the rows, for messages."""

    def __init__(self, frame: pd.DataFrame, continuous: Collection[str], named: bool) -> None:
        if frame.empty:
            raise InputError(
                f"The table has {len(frame)} rows and {frame.shape[1]} columns. "
                "Give one row for each observation and one column for each variable."
            )
        check_variables(frame.shape[1])
        self.rows = len(frame)
        self.columns = {
            str(name): read_column(str(name), cells, name in continuous, named)
            for name, cells in frame.items()
        }
        self.variables = {name: col for name, col in self.columns.items() if not col.unused}

    @functools.cached_property
    def complete(self) -> Bool[np.ndarray, " rows"]:
        """The rows in which every variable has a value."""
        return ~functools.reduce(np.logical_or, self._gaps.values(), np.zeros(self.rows, bool))

    def types(self) -> ColumnTypes:
        """What decides how the complete rows are modelled."""
        kinds, sizes = [], []
        for column in self.variables.values():
            kind, _, values = column.of_rows(self.complete)
            levels = column.labels or () if kind == "ordinal" else pd.unique(values)
            kinds.append(kind)
            sizes.append(0 if kind == "continuous" else len(levels))
        return ColumnTypes(tuple(self.variables), tuple(kinds), np.array(sizes))

    def remarks(self) -> list[str]:
        """The warnings about how the table is used."""
        messages = [column.remark for column in self.columns.values() if column.remark]
        if 0 < (lost := int((~self.complete).sum())) <= self.rows / 2:
            messages.append(
                f"{lost:,} of the {self.rows:,} rows are left out, because values are missing in "
                f"{self._counted_gaps()}."
            )
        return messages

    def faults(self) -> list[str]:
        """The errors that keep the table from being used."""
        messages = [column.fault for column in self.variables.values() if column.fault]
        if not self.variables:
            messages.append("No column is left to learn from. Give measurements or categories.")
        if self.complete.sum() < self.rows / 2:
            worst, kept = self._worst_columns()
            messages.append(
                f"Only {self.complete.sum():,} of the {self.rows:,} rows are complete, because "
                f"values are missing in {self._counted_gaps()}. Fill them in, or keep {kept:,} "
                f"rows by leaving out columns: {option('drop', worst)}."
            )
        return messages

    def description(self) -> pd.DataFrame:
        """A row of summaries for each column, taken over all its values that are not missing."""
        rows = [_described(column) for column in self.columns.values()]
        columns = ["kind", "missing", "distinct", "mean", "std", "min", "max", "levels"]
        return pd.DataFrame(rows, pd.Index(list(self.columns), name="name"), columns).reset_index()

    @functools.cached_property
    def _gaps(self) -> dict[str, Bool[np.ndarray, " rows"]]:
        """The missing rows of each variable that has any. Those with the most come first."""
        masks = ((name, np.isnan(column.values)) for name, column in self.variables.items())
        gaps = ((name, missing) for name, missing in masks if missing.any())
        return dict(sorted(gaps, key=lambda item: -item[1].sum()))

    def _counted_gaps(self) -> str:
        return listed(f"{name!r} ({missing.sum():,})" for name, missing in self._gaps.items())

    def _worst_columns(self) -> tuple[list[str], int]:
        """A few columns whose removal leaves half the rows complete, and the number so left."""
        worst, lost = [], np.zeros(self.rows, bool)
        for name, missing in reversed(self._gaps.items()):
            if (lost | missing).sum() > self.rows / 2:
                worst.append(name)
            else:
                lost |= missing
        return worst[::-1], int((~lost).sum())


def check_variables(count: int) -> None:
    """Refuse too many variables, before any n x n array is made."""
    if count > MOST_VARIABLES:
        raise InputError(
            f"There are {count:,} variables, and the limit is {MOST_VARIABLES:,}. Choose some, "
            "or transpose the table if its rows are the variables."
        )


def _described(column: Column) -> dict[str, object]:
    present = ~np.isnan(column.values)
    row: dict[str, object] = {"missing": int((~present).sum()), "levels": ""}
    if column.unused or column.fault:
        return row | {"kind": f"{column.unused}, left out" if column.unused else "faulty"}
    kind, labels, values = column.of_rows(present)
    distinct = np.sort(pd.unique(values))
    row |= {"kind": kind, "distinct": len(distinct)}
    if kind != "continuous":
        labels = column.labels if kind == "ordinal" else labels
        row["levels"] = listed(map(str, labels or map(int, distinct)), _SHOWN_LEVELS)
    if kind in ("continuous", "coded"):
        with np.errstate(over="ignore"):
            row |= {stat: pd.Series(values).agg(stat) for stat in ["mean", "std", "min", "max"]}
    return row
