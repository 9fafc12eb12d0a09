"""What a user is told about a table's missing values."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool
from scipy import special

from jaxdag._data.kinds import Column
from jaxdag._support.errors import listed

RowFlags = Bool[np.ndarray, " rows"]

USE_ALL_ROWS = "With its default score and method, fit uses such rows too."

_FEWEST_VALUES, _LEAST_SHARE = 10, 0.2
"""A column with fewer values, in a smaller share of the rows, would act as a hidden variable."""

_FALSE_ALARMS = 0.01
"""How often rows that are left out by pure chance are said to differ."""

_SHOWN = 3


def unless_nearly_empty(name: str, column: Column) -> Column:
    """The column, or one that is left out if it has almost no values."""
    count, rows = (~np.isnan(column.values)).sum(), len(column.values)
    if column.unused or count >= min(_FEWEST_VALUES, _LEAST_SHARE * rows):
        return column
    remark = f"Column {name!r} has a value in only {count} of the {rows:,} rows, and is left out."
    return dataclasses.replace(column, unused="nearly empty", remark=remark)


def counted(gaps: Mapping[str, RowFlags]) -> str:
    """The columns, with their numbers of gaps."""
    return listed(f"{name!r} ({missing.sum():,})" for name, missing in gaps.items())


def gap_summary(names: tuple[str, ...], gaps: Bool[np.ndarray, "rows n"]) -> str:
    """What is missing, and what a fit assumes of it."""
    order = np.argsort(-gaps.sum(axis=0), kind="stable")
    columns = counted({names[v]: gaps[:, v] for v in order if gaps[:, v].any()})
    return (
        f"Missing values: {gaps.sum():,} in {gaps.any(axis=1).sum():,} rows, in {columns}. They "
        "are taken to be missing at random: the chance of a gap may depend on what was observed, "
        "but not on what is missing."
    )


def never_together(gaps: Mapping[str, RowFlags]) -> list[str]:
    """A warning, if some columns have no row in common."""
    names, seen = list(gaps), np.array([~rows for rows in gaps.values()], np.float32)
    apart = np.argwhere(np.triu(seen @ seen.T == 0)) if len(names) > 1 else ()
    if not (pairs := [f"{names[u]!r} with {names[v]!r}" for u, v in apart]):
        return []
    return [
        f"Some columns are never observed together: {listed(pairs, _SHOWN)}. Whether those are "
        "linked rests on the prior and on the other variables."
    ]


def selection(columns: Mapping[str, Column], kept: RowFlags) -> str:
    """Whether the rows that are left out differ from the rest, in any mean or share of a level."""
    found, tests = [], 0
    for name, column in columns.items():
        if not (differences := _differences(name, column, kept)):
            continue
        found.append(max(differences))
        tests += len(differences)
    limit = -special.ndtri(_FALSE_ALARMS / 2 / max(tests, 1))
    if not (texts := [text for size, text in sorted(found, reverse=True) if size > limit]):
        return "In the values that they have, they do not differ clearly from the rest."
    return (
        f"They differ from the rest, so leaving them out can bias the result: "
        f"{'; '.join(texts[:_SHOWN])}. {USE_ALL_ROWS}"
    )


def _differences(name: str, column: Column, kept: RowFlags) -> list[tuple[float, str]]:
    """Each difference in standard errors, and in words."""
    present = ~np.isnan(column.values)
    values, inside = column.values[present], kept[present]
    if inside.all() or not inside.any() or column.fault:
        return []
    sizes, unit = np.array([(~inside).sum(), inside.sum()]), 1.0
    if column.labels:
        subjects = [f"the share of {name}={label}" for label in column.labels]
        totals = [
            np.bincount(values[x].astype(int), None, len(subjects)) for x in (~inside, inside)
        ]
        means, shares = np.divide(totals, sizes[:, None]), np.sum(totals, axis=0) / len(values)
        variances = shares * (1 - shares)
    else:
        subjects, unit = [f"the mean of {name!r}"], float(abs(values).max()) or 1
        means = np.array([[(values[x] / unit).mean()] for x in (~inside, inside)])
        variances = (values / unit).var(keepdims=True)
    # One row is taken off, since a single row of a rare level would otherwise look significant.
    gaps = abs(means[0] - means[1]) - bool(column.labels) / sizes.min()
    errors = np.sqrt(variances * (1 / sizes).sum()) + 1e-12
    return [
        (size, f"{subject} is {outside:.3g} against {rest:.3g}")
        for subject, size, outside, rest in zip(subjects, gaps / errors, *means * unit, strict=True)
    ]
