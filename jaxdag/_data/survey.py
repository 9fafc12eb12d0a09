"""A whole table, typed: which columns are variables, and which rows are used."""

import functools
from collections.abc import Collection

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxdag._data.gap_messages import (
    USE_ALL_ROWS,
    counted,
    gap_summary,
    never_together,
    selection,
    unless_nearly_empty,
)
from jaxdag._data.kinds import Column, read_column
from jaxdag._data.models import ColumnTypes
from jaxdag._data.reading.options import option
from jaxdag._support.errors import InputError, listed

MOST_VARIABLES = 2000
"""Time and memory grow with the square of this, and a fit of so many already takes hours."""

_SHOWN_LEVELS = 6


class Survey:
    """The typed columns of a tidy frame. Its index numbers the rows, for messages.

    Args:
        keep_gaps: Whether rows with gaps are used.
        unknowable: The cells that no model can fill, since an experiment set them.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        continuous: Collection[str],
        named: bool,
        keep_gaps: bool,
        unknowable: Bool[np.ndarray, "rows columns"] | None = None,
    ) -> None:
        if frame.empty:
            raise InputError(
                f"The table has {len(frame)} rows and {frame.shape[1]} columns. "
                "Give one row for each observation and one column for each variable."
            )
        check_variables(frame.shape[1])
        self.rows, self._keep_gaps = len(frame), keep_gaps
        self.columns = {
            str(name): read_column(str(name), cells, name in continuous, named)
            for name, cells in frame.items()
        }
        if keep_gaps:
            self.columns = {v: unless_nearly_empty(v, found) for v, found in self.columns.items()}
        self.variables = {name: col for name, col in self.columns.items() if not col.unused}
        was_set = np.zeros(frame.shape, bool) if unknowable is None else unknowable
        self._was_set = dict(zip(self.columns, was_set.T, strict=True))

    @functools.cached_property
    def kept(self) -> Bool[np.ndarray, " rows"]:
        """The rows that are used."""
        lost = functools.reduce(np.logical_or, self._lost.values(), np.zeros(self.rows, bool))
        return ~(lost | self._empty)

    def types(self) -> ColumnTypes:
        """What decides how the rows are modelled."""
        kinds, sizes = [], []
        for column in self.variables.values():
            kind, _, values = column.of_rows(self.kept & ~np.isnan(column.values))
            levels = column.labels or () if kind == "ordinal" else pd.unique(values)
            kinds.append(kind)
            sizes.append(0 if kind == "continuous" else len(levels))
        return ColumnTypes(tuple(self.variables), tuple(kinds), np.array(sizes))

    def gap_note(self) -> list[str]:
        """What is missing in the rows that are used, and what a fit assumes of it."""
        gaps = np.array([rows[self.kept] for rows in self._gaps.values()]).T
        return [gap_summary(tuple(self._gaps), gaps)] if gaps.any() else []

    def remarks(self) -> list[str]:
        """The warnings about how the table is used."""
        messages = [column.remark for column in self.columns.values() if column.remark]
        if self._lost and not self._too_few:
            reason = "values that were set" if self._keep_gaps else "values"
            messages.append(
                f"{(~self.kept).sum():,} of the {self.rows:,} rows are left out, because {reason} "
                f"are missing in {counted(self._lost)}. {selection(self.variables, self.kept)}"
            )
        elif self._keep_gaps and (empty := self._empty.sum()):
            messages.append(f"{empty:,} of the {self.rows:,} rows are empty, and are left out.")
        return messages + (never_together(self._gaps) if self._keep_gaps else [])

    def faults(self) -> list[str]:
        """The errors that keep the table from being used."""
        messages = [column.fault for column in self.variables.values() if column.fault]
        if not self.variables:
            messages.append("No column is left to learn from. Give measurements or categories.")
        if self._too_few:
            worst, kept = self._worst_columns()
            cure = "Fill them in" if self._keep_gaps else f"{USE_ALL_ROWS} Or fill them in"
            messages.append(
                f"Only {self.kept.sum():,} of the {self.rows:,} rows are complete, because values "
                f"are missing in {counted(self._lost)}. {cure}, or keep {kept:,} rows by leaving "
                f"out columns: {option('drop', worst)}."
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

    @functools.cached_property
    def _lost(self) -> dict[str, Bool[np.ndarray, " rows"]]:
        """Those of `_gaps` that cost their row."""
        if not self._keep_gaps:
            return self._gaps
        lost = ((name, rows & self._was_set[name]) for name, rows in self._gaps.items())
        return {name: rows for name, rows in lost if rows.any()}

    @functools.cached_property
    def _empty(self) -> Bool[np.ndarray, " rows"]:
        everywhere = np.full(self.rows, len(self._gaps) == len(self.variables) > 0)
        return functools.reduce(np.logical_and, self._gaps.values(), everywhere)

    @property
    def _too_few(self) -> bool:
        return bool(self._lost and self.kept.sum() < self.rows / 2)

    def _worst_columns(self) -> tuple[list[str], int]:
        """A few columns whose removal leaves half the rows complete, and the number so left."""
        worst, lost = [], np.zeros(self.rows, bool)
        for name, missing in reversed(self._lost.items()):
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
