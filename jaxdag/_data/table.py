"""A table as jaxdag reads it, with the user's settings for what the reader cannot infer."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxdag._data.columns import Names, as_names, indices_of
from jaxdag._data.covariance import as_covariance, looks_like_covariance
from jaxdag._data.declared import as_levels, as_ordinal, as_values
from jaxdag._data.moments import Vector
from jaxdag._data.reading.options import MISSING, Options
from jaxdag._data.sources import Source, content_of, is_array
from jaxdag._data.survey import Survey, check_variables
from jaxdag._data.tidying import tidy
from jaxdag._support.calls import call_text
from jaxdag._support.display import Report, Reported
from jaxdag._support.errors import InputError, as_list, check_choice, check_count, listed


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DataTable(Reported):
    """The result of `read_table` and `read_covariance`. Whatever takes data takes it.

    Printing it shows how each column is read and modelled, and what a fit would warn of or refuse.

    Attributes:
        data: The cells, with all rows and the chosen columns. Or the covariance matrix.
        sample_size: The number of rows behind a covariance matrix, and else `None`.
    """

    data: pd.DataFrame
    sample_size: int | None = None
    _means: Vector | None = None
    _continuous: frozenset[str] = frozenset()
    _named: bool = True
    _dropped: frozenset[str] = frozenset()
    _call: str = "data"

    def columns(self) -> pd.DataFrame:
        """Each column's `name`, `kind`, `missing` and `distinct` counts, and summary values."""
        if self.sample_size is None:
            return self._survey.description()
        known = {"name": self.data.columns, "kind": "continuous", "mean": self._means}
        return pd.DataFrame(known | {"std": np.sqrt(np.diag(self.data))})

    def summary(self) -> str:
        """All of that as text; also what `print` and `jaxdag inspect` show."""
        return self._report().text()

    def _select(self, places: list[int]) -> "DataTable":
        if self._means is None:
            return dataclasses.replace(self, data=self.data.iloc[:, places])
        matrix = self.data.iloc[places, places]
        return dataclasses.replace(self, data=matrix, _means=self._means[places])

    def _report(self) -> Report:
        rows, columns = self.data.shape
        if self.sample_size is not None:
            heading = f"A covariance matrix of {columns} variables, from {self.sample_size:,} rows."
            return Report(heading=[heading], table=self.columns(), number="{:.6g}")
        survey = self._survey
        heading = (
            f"{rows:,} rows and {columns:,} columns, of which {survey.kept.sum():,} rows and "
            f"{len(survey.variables):,} columns can be used."
        )
        table, remarks, faults = self.columns(), survey.remarks(), survey.faults()
        if not faults:
            types = survey.types()
            models = dict(zip(types.names, types.default_models(), strict=True))
            table.insert(2, "model", [models.get(name, "") for name in table["name"]])
            remarks += types.remarks(survey.kept.sum())
        notes = survey.gap_note() + [f"Warning: {remark}" for remark in remarks]
        notes += [f"Error: {fault}" for fault in faults]
        return Report(heading=[heading], table=table, notes=notes, number="{:.6g}")

    @functools.cached_property
    def _survey(self) -> Survey:
        return Survey(numbered(self.data), self._continuous, self._named, keep_gaps=True)


Table = Source | DataTable
"""A pandas or polars frame, a dict of columns, an array of rows, a file, or a `DataTable`."""


def read_table(
    source: Source,
    *,
    columns: Names | None = None,
    drop: Names = (),
    categorical: Names = (),
    continuous: Names = (),
    ordinal: Names | Mapping[Hashable, Iterable[Hashable] | None] = (),
    missing: str | float | Iterable[str | float] = (),
    not_missing: str | Iterable[str] = (),
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    skip_rows: int | None = None,
    skip_footer: int | None = None,
    sheet: str | int | None = None,
) -> DataTable:
    """Read a table as `fit` would, to look at it or to overrule the reader.

    Args:
        source: A pandas or polars frame, a dict of columns, an array of rows, or a file: delimited
            text, a workbook, Parquet, Feather, JSON, or one of Stata, SPSS, SAS or R.
        columns: The columns to keep, in this order. By default all.
        drop: Columns to leave out.
        categorical: Columns whose values are levels, however many and of whatever type.
        continuous: Columns whose numbers are measurements, however few they are.
        ordinal: Columns whose values are levels in an order, such as ratings. Numbers have their
            own order. For text, or for levels with no rows, give a dict from each column to its
            levels, lowest first. An ordered pandas Categorical means the same.
        missing: Further texts or numbers that stand for a missing value, such as -999.
        not_missing: Texts that are values here, though they usually mean none, such as "NA".
        encoding: The text's encoding, such as "cp1250". This and the rest are found if not given.
        separator: The character between cells. A space stands for any run of white space.
        decimal: "." or ",". The other one may group thousands.
        header: Whether the first row of the table names the columns.
        skip_rows: How many lines come before the table.
        skip_footer: How many come after it, less any empty ones at the very end.
        sheet: A workbook's sheet or an R workspace's table, by name or by its place from 0.

    Returns:
        The table. Print it to see how each column is read and modelled.

    Raises:
        InputError: If it is no table, or can be read in two ways.

    Examples:
        >>> columns = {"dose": [1.5, 2.5, 0.5, 3.5], "grade": [1, 3, 2, 3]}
        >>> jaxdag.read_table(columns, ordinal="grade").columns()["kind"].tolist()
        ['continuous', 'ordinal']
    """
    call = call_text(read_table, locals())
    gaps = set(MISSING).union(map(str, as_list(missing))) - set(map(str, as_list(not_missing)))
    given = {"categorical": categorical, "continuous": continuous, "ordinal": ordinal}
    roles = {role: tuple(map(str, as_list(names))) for role, names in given.items()}
    layout = encoding, separator, decimal, header, skip_rows, skip_footer, sheet
    _check(options := Options(*layout, tuple(sorted(gaps)), *roles.values()))
    content = content_of(source, options)
    if content.sample_size is not None:
        if roles["categorical"] or roles["ordinal"]:
            raise InputError(
                "This file is a covariance matrix, so all its variables are continuous. Name none "
                "as categorical or ordinal."
            )
        return _covariance(content.frame, content.sample_size, None, columns, drop)
    names = as_names(content.frame)
    frame = content.frame.set_axis(list(names), axis="columns")
    if (kept := _chosen(names, columns, drop)) != list(range(len(names))):
        frame = frame.iloc[:, kept]
    named = {
        role: [names[v] for v in indices_of(some, names, role)] for role, some in roles.items()
    }
    for first, second in itertools.combinations(named, 2):
        if both := [repr(name) for name in named[first] if name in named[second]]:
            raise InputError(f"{listed(both)} cannot be both {first} and {second}. Choose one.")
    labelled, measured, ordered = named.values()
    orders = {str(k): v for k, v in ordinal.items()} if isinstance(ordinal, Mapping) else {}
    frame = tidy(frame, options, content.decimal, labelled)
    if looks_like_covariance(frame):
        raise InputError(
            "This looks like a covariance matrix, which needs the number of rows behind it: "
            "use read_covariance(..., sample_size=N) or --sample-size N."
        )
    if recast := {name: as_levels(frame[name]) for name in labelled if name in frame}:
        frame = frame.assign(**recast)
    if recast := {name: as_values(frame[name]) for name in measured if name in frame}:
        frame = frame.assign(**recast)
    if recast := {v: as_ordinal(v, frame[v], orders.get(v)) for v in ordered if v in frame}:
        frame = frame.assign(**recast)
    return DataTable(
        data=frame,
        _continuous=frozenset(measured),
        _named=not is_array(source),
        _dropped=frozenset(names) - set(frame.columns),
        _call=call,
    )


def read_covariance(
    source: Source,
    sample_size: int | None = None,
    *,
    means: ArrayLike | Mapping[str, float] | None = None,
    columns: Names | None = None,
    drop: Names = (),
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    skip_rows: int | None = None,
    skip_footer: int | None = None,
    sheet: str | int | None = None,
) -> DataTable:
    """Read a covariance or correlation matrix, to stand in for the rows in any Gaussian model.

    The other arguments are as in `read_table`.

    Args:
        source: The matrix or one triangle of it, in any form that `read_table` takes. The divisor
            is `sample_size - 1`, as in NumPy, pandas and R.
        sample_size: The number of rows behind it, unless a file's first line gives that.
        means: The variables' means, in order or by name. By default 0. The default score uses them
            only for intercepts and predictions.

    Returns:
        The matrix, in a form that `fit` takes.
    """
    options = Options(encoding, separator, decimal, header, skip_rows, skip_footer, sheet)
    _check(options)
    content = content_of(source, options)
    size = content.sample_size if sample_size is None else sample_size
    if size is None:
        raise InputError(
            "A covariance matrix needs the number of rows behind it: give sample_size."
        )
    frame = content.frame.set_axis(list(as_names(content.frame)), axis="columns")
    return _covariance(tidy(frame, options, content.decimal), size, means, columns, drop)


def as_table(data: Table) -> DataTable:
    """The data as a `DataTable`. They are read unless they already are one."""
    return data if isinstance(data, DataTable) else read_table(data)


def rows_of(table: DataTable, user: str) -> pd.DataFrame:
    """The table's rows. A covariance matrix is refused, saying that `user` needs rows."""
    if table.sample_size is not None:
        raise InputError(f"{user} needs rows of data, and a covariance matrix has none. Give them.")
    return table.data


def has_names(data: object) -> bool:
    """Whether the user has named the columns."""
    return data._named if isinstance(data, DataTable) else not is_array(data)


def numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its rows numbered from 1, as messages name them."""
    return frame.set_axis(range(1, len(frame) + 1))


def _covariance(
    frame: pd.DataFrame, sample_size: int, means: Any, columns: Names | None, drop: Names
) -> DataTable:
    check_count("sample_size", sample_size, least=2)
    check_variables(len(frame))
    matrix = as_covariance(frame)
    names = as_names(matrix)
    try:
        if isinstance(means, Mapping | pd.Series):
            means = pd.Series(means).rename(str).reindex(names)
        vector = np.zeros(len(names)) if means is None else np.asarray(means, float)
        centre = pd.Series(vector, names)
    except (TypeError, ValueError):
        centre = pd.Series([np.nan])
    if not np.isfinite(centre).all():
        raise InputError(f"means must give a finite number for each of the {len(names)} variables.")
    table = DataTable(data=matrix, sample_size=int(sample_size), _means=centre.to_numpy())
    return table._select(_chosen(names, columns, drop))


def _chosen(names: tuple[str, ...], columns: Names | None, drop: Names) -> list[int]:
    kept = range(len(names)) if columns is None else indices_of(columns, names, "columns")
    dropped = indices_of(drop, names, "drop")
    if not (chosen := [v for v in kept if v not in dropped]) and names:
        raise InputError("No column is left. Name some in columns, or fewer in drop.")
    return chosen


def _check(options: Options) -> None:
    if options.decimal is not None:
        check_choice("decimal", options.decimal, ".,")
    for name in "skip_rows", "skip_footer":
        check_count(name, getattr(options, name) or 0, least=0)
    if options.header is not None and not isinstance(options.header, bool):
        raise InputError("header is True or False. To say on which line it is, give skip_rows.")
    separator = options.separator
    if separator is not None and (len(os.fsencode(str(separator))) != 1 or separator in '"\r\n'):
        raise InputError(f"separator must be one character, such as ';', not {separator!r}.")
