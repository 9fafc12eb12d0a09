"""Time series and panels, as a table of transitions."""

import dataclasses
import string
from collections.abc import Hashable

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxdag._data.columns import Names, as_names, check_complete, index_of, indices_of
from jaxdag._data.table import DataTable, Table, as_table, rows_of
from jaxdag._support.errors import DataWarning, InputError, check_count, listed, warn

_GAP = 1.5
"""A time step is a gap if it exceeds this many usual steps. Months and years vary by less."""


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Lagged:
    """The result of `lagged`. `fit` takes it as data, and learns parents for the last tier only.

    Attributes:
        data: A row for each transition, under the index label of its latest row. `x` is a
            variable's present value, and `x[t-1]` its value one step before.
        tiers: The names of the static variables, of each lag from the earliest, and of the present.
    """

    data: pd.DataFrame
    tiers: tuple[tuple[str, ...], ...]
    _continuous: frozenset[str] = frozenset()
    _opening: Bool[np.ndarray, " rows"] | None = None
    """The transitions that begin a series, if its first slice shares their structure."""

    @property
    def _table(self) -> DataTable:
        return DataTable(data=self.data, _continuous=self._continuous)

    def __repr__(self) -> str:
        return (
            f"{len(self.data):,} transitions of {len(self.tiers[-1])} variables, with "
            f"{len(self.tiers) - 2} lags and {len(self.tiers[0])} static variables."
        )


def lagged(
    data: Table,
    lags: int = 1,
    *,
    static: Names = (),
    unit: Hashable | None = None,
    time: Hashable | None = None,
    slices: int | None = None,
    shared: bool = False,
) -> Lagged:
    """Put each variable's earlier values beside it, to learn a dynamic network's transition model.

    Args:
        data: A table with a row for each time, or for each unit and time.
        lags: How many steps back an edge may reach.
        static: Variables that get no lags and no parents, such as a unit's traits.
        unit: The column or index level that tells the series apart. By default there is one.
        time: The column of numbers or dates that orders the rows. By default they are in order.
        slices: For a table with one row for each unit: its columns, other than the static ones and
            `unit`, are this many blocks of the same variables, earliest first.
        shared: Whether the first slice of each series has the same edges within it as later ones,
            with parameters of its own. It is then evidence for those edges too.

    Returns:
        The transitions, which `fit` and `find_map` take in place of a table.

    Warns:
        DataWarning: If `time` has gaps. No transition spans one.

    Examples:
        >>> series = {"x": [0.3, 1.2, 0.8, 1.9, 1.1], "y": [2.5, 0.4, 1.6, 0.2, 2.2]}
        >>> jaxdag.lagged(series).data.columns.tolist()
        ['x[t-1]', 'y[t-1]', 'x', 'y']
    """
    check_count("lags", lags, least=1)
    read = as_table(data)
    frame = _with_keys(rows_of(read, "lagged"), unit, time, slices)
    names = as_names(frame)
    frame = frame.set_axis(list(names), axis="columns")
    roles = {"unit": unit, "time": time}
    named = {role: key for role, key in roles.items() if key is not None}
    keys = {role: names[index_of(key, names, role)] for role, key in named.items()}
    fixed = [names[v] for v in indices_of(static, names, "static")]
    moving = [name for name in names if name not in [*fixed, *keys.values()]]
    if not moving:
        raise InputError("Every column is static, the unit or the time. Leave one to vary.")
    check_complete(frame[list(keys.values())])
    if slices is None:
        units = (
            pd.factorize(frame[keys["unit"]])[0] if "unit" in keys else np.zeros(len(frame), int)
        )
        order, follows = _in_order(units, frame[keys["time"]] if "time" in keys else None)
        frame, begins = frame.iloc[order], np.diff(units[order], prepend=-1) != 0
    elif "time" in keys:
        raise InputError("slices and time describe different layouts. Give one of them.")
    else:
        frame, moving = _stacked(frame, fixed, moving, slices)
        follows = np.arange(len(frame)) % slices > 0
        begins = ~follows

    rows = np.arange(len(frame))
    rows = rows[rows - np.maximum.accumulate(np.where(follows, 0, rows)) >= lags]
    if shared and "unit" not in keys and slices is None:
        raise InputError("shared needs the first slices of many series. Give unit or slices.")
    if not len(rows):
        raise InputError(f"No series has {lags + 1} steps in a row. Give fewer lags, or more rows.")
    tiers = {lag: [f"{name}[t-{lag}]" for name in moving] for lag in range(lags, 0, -1)}
    past = [frame[moving].iloc[rows - lag].set_axis(tiers[lag], axis="columns") for lag in tiers]
    parts = [frame[fixed].iloc[rows], *past, frame[moving].iloc[rows]]
    table = pd.concat([part.reset_index(drop=True) for part in parts], axis="columns")
    return Lagged(
        data=table.set_axis(frame.index[rows]),
        tiers=tuple(map(tuple, [fixed, *tiers.values(), moving])),
        _continuous=read._continuous.union(
            f"{name}[t-{lag}]" for name in read._continuous for lag in tiers
        ),
        _opening=begins[rows - lags] if shared else None,
    )


def _with_keys(
    frame: pd.DataFrame, unit: Hashable | None, time: Hashable | None, slices: int | None
) -> pd.DataFrame:
    """The frame with a column for each level of its index that is the unit or the time."""
    index = frame.index
    if slices is None and isinstance(index, pd.MultiIndex) and unit is None:
        raise InputError(
            "The rows have a MultiIndex, as a panel does. Name the level that tells the series "
            "apart as unit, or call reset_index(drop=True) if there is one series."
        )
    dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    if dated and unit is time is slices is None and not index.is_monotonic_increasing:
        raise InputError("The dates in the index are out of order. Call sort_index() first.")
    keys = [key for key in (unit, time) if key is not None and key in index.names]
    levels = {str(key): index.names.index(key) for key in keys if key not in frame}
    return frame.assign(**{name: index.get_level_values(level) for name, level in levels.items()})


def _in_order(
    units: Int[np.ndarray, " rows"], times: "pd.Series | None"
) -> tuple[Int[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
    """The rows by unit and time, and whether each comes one step after the one before it."""
    clock = np.zeros(len(units)) if times is None else _as_clock(times)
    order = np.lexsort([clock, units])
    same, steps = np.diff(units[order]) == 0, np.diff(clock[order])
    if times is not None and same.any():
        if (repeats := same & (steps == 0)).any():
            raise InputError(
                f"The time {times.iloc[order[repeats.argmax()]]} occurs twice in one series. "
                "Name the column that tells the series apart as unit, or drop the repeats."
            )
        gaps = same & (steps > _GAP * np.quantile(steps[same], 0.25, method="lower"))
        if gaps.any():
            message = f"{times.name!r} has {gaps.sum()} gaps. No transition spans one."
            warn(DataWarning(message))
        same &= ~gaps
    return order, np.r_[False, same][: len(units)]


def _as_clock(times: pd.Series) -> np.ndarray:
    if times.dtype == object or isinstance(times.dtype, pd.CategoricalDtype):
        times = times.astype(object).infer_objects()
    if times.dtype.kind in "iuf":
        return times.to_numpy(np.float64)
    try:
        if times.dtype.kind != "m" and not isinstance(times.dtype, pd.PeriodDtype):
            times = pd.to_datetime(times, format="ISO8601", utc=True)
    except (TypeError, ValueError):
        raise InputError(
            f"The time column {times.name!r} must hold numbers, or dates such as 2024-12-31."
        ) from None
    return times.astype(np.int64).to_numpy()


def _stacked(
    frame: pd.DataFrame, fixed: list[str], moving: list[str], slices: int
) -> tuple[pd.DataFrame, list[str]]:
    """A wide table with each unit's slices as consecutive rows, under the first slice's names."""
    check_count("slices", slices, least=2)
    size, left = divmod(len(moving), slices)
    if left:
        raise InputError(
            f"{len(moving)} columns do not make {slices} slices of one size. "
            "Name those that are in no slice as static or unit."
        )
    stems = np.reshape([name.rstrip(string.digits) for name in moving], (size, slices))
    if (stems == stems[:, :1]).all() and len(set(stems[:, 0])) == size > 1:
        raise InputError(
            f"The columns seem to be grouped by variable ({listed(moving, slices + 1)}). "
            "Group them by slice: all of the first, and then all of the second."
        )
    names = fixed + moving[:size]
    blocks = [frame[fixed + moving[start : start + size]] for start in range(0, len(moving), size)]
    long = pd.concat([block.set_axis(names, axis="columns") for block in blocks])
    return long.iloc[np.arange(len(long)).reshape(slices, -1).T.ravel()], moving[:size]
