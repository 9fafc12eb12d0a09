"""The one rule that says what each column of a tidy table is."""

import dataclasses
import re
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxdag._data.columns import LevelLabels
from jaxdag._data.reading.options import option
from jaxdag._data.wild import missing_codes, wild_values
from jaxdag._support.errors import listed

MOST_CODED_LEVELS = 20
"""A column of whole numbers is a measurement if it has more distinct values than this,
or than half its rows."""

Kind = Literal["continuous", "coded", "labelled", "ordinal"]
"""Measurements; a few whole numbers, which any score can take; category labels; or ordered ones."""

Unused = Literal["identifier", "date", "empty", "nearly empty"]

Numbers = Float[np.ndarray, " rows"]

_LEAST_DISTINCT = 10
"""With fewer rows than this, values that all differ are no sign of an identifier."""

_IDENTIFIER = re.compile(r"(?i:(.*[\W_])?u?u?id|id[\W_].*|index|unnamed: 0)|.*[a-z]I[Dd]")

_MONTH = (
    "(?:jan(?:uary?)?|feb(?:ruary?)?|mar(?:ch)?|apr(?:il)?|may|jun[ei]?|jul[yi]?|aug(?:ust)?"
    "|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
_TIME = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m|z|utc|[-+]\d\d:?\d\d)?"
_DAY = (
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|(?:19|20)\d\d[-/][01]\d"
    rf"|(?:\d{{1,2}}[-. ]*)?{_MONTH}[-.,\d ]*\d\d"
    r"|\d{1,2}[-. ]+[^\W\d_]{3,10}[-., ]+(?:19|20)\d\d"
)
_DATE = rf"(?i)(?:{_DAY})(?:(?:t|,? ){_TIME})?|{_TIME}"


@dataclasses.dataclass(frozen=True)
class Column:
    """A column as numbers, with NaN where it is missing. A label's code is its place in `labels`.

    Attributes:
        declared: The kind, where the content alone does not decide it.
        unused: Why it is not used as a variable, if it is not.
        remark: A warning to give about it.
        fault: An error that keeps it from being fitted.
    """

    values: Numbers
    labels: LevelLabels | None = None
    declared: Kind | None = None
    unused: Unused | None = None
    remark: str | None = None
    fault: str | None = None

    def of_rows(self, rows: Bool[np.ndarray, " rows"]) -> tuple[Kind, LevelLabels | None, Numbers]:
        """The kind, the labels and the values, in some rows."""
        values = self.values[rows]
        seen = values[present := ~np.isnan(values)]
        if self.labels is None:
            return self.declared or ("coded" if _coded(seen) else "continuous"), None, values
        used = np.bincount(seen.astype(int), minlength=len(self.labels)) > 0
        labels = tuple(label for label, kept in zip(self.labels, used, strict=True) if kept)
        values[present] = (np.cumsum(used) - 1.0)[seen.astype(int)]
        return self.declared or "labelled", labels, values


def read_column(name: str, column: pd.Series, continuous: bool, named: bool) -> Column:
    """Type a column whose index numbers the rows. Numbers can be identifiers only if `named`."""
    present = column.notna().to_numpy()
    if not present.any():
        return _left_out(name, present, "empty", "is empty")
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = np.where(present, column.cat.codes, np.nan)
        labels = tuple(column.cat.categories.tolist())
        return Column(codes, labels, "ordinal" if column.cat.ordered else None)
    content = pd.api.types.infer_dtype(column)
    if column.dtype.kind == "M" or content in ["date", "datetime", "time", "period"]:
        return _left_out(name, present, "date", "holds dates or times")
    if column.dtype.kind == "c":
        fault = f"Column {name!r} holds complex numbers. Leave it out, or make them real."
        return Column(np.zeros(len(column)), fault=fault)
    numeric = column.dt.total_seconds() if column.dtype.kind == "m" else column
    values = pd.to_numeric(numeric, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    if (text := present & np.isnan(values)).any():
        return _with_text(name, column, values, text, continuous)
    if (infinite := np.isinf(values)).any():
        row = column.index[infinite][0]
        fault = f"Column {name!r} is infinite in row {row}. Correct that cell, or drop its row."
        return Column(values, fault=fault)
    if continuous:
        return Column(values, declared="continuous")
    if column.dtype.kind == "b":
        return Column(values, (False, True), "coded")
    if named and _identifies(name, values[present]):
        return _left_out(name, present, "identifier", "looks like an identifier", "continuous")
    return Column(values, remark=_suspicion(name, column.index, values))


def _suspicion(name: str, rows: pd.Index, values: Numbers) -> str | None:
    """A warning of numbers that are unlikely to be measurements, since a few can decide a graph."""
    if len(codes := missing_codes(values)):
        found = [int(code) if code % 1 == 0 else code for code in codes.tolist()]
        return (
            f"Column {name!r} holds {listed(map(str, found))} in {np.isin(values, codes).sum():,} "
            "of its rows, far from its other values. If that stands for a missing value, use "
            f"{option('missing', found)}. If it is real, name the column as continuous."
        )
    if len(wild := np.flatnonzero(wild_values(values)).tolist()):
        return (
            f"Column {name!r} holds {values[wild[0]]:g} in row {rows[wild[0]]}, far beyond all its "
            f"other values{f', and {len(wild) - 1:,} more like it' * (len(wild) > 1)}. So few can "
            "decide the graph. Correct any errors, or give them to read_table as missing. If they "
            "are real, name the column as continuous."
        )
    return None


def _with_text(
    name: str, column: pd.Series, values: Numbers, text: Bool[np.ndarray, " rows"], continuous: bool
) -> Column:
    present, numbers = text | ~np.isnan(values), values[~np.isnan(values)]
    codes, distinct = pd.factorize(column.astype("string"))
    texts, odd = distinct.tolist(), column[text]
    remark = None
    if continuous or _mainly_numbers(numbers, odd):
        example = f"{str(odd.iloc[0])[:40]!r} in row {odd.index[0]}"
        if not continuous and (_identifies(name, numbers) or _numbers_groups(numbers)):
            reason = f"looks like an identifier, such as {example}"
            return _left_out(name, present, "identifier", reason, "categorical")
        cure = f"If it stands for a missing value, use {option('missing', [odd.iloc[0]])}."
        if continuous or not _coded(numbers) or odd.value_counts().min() < 2:
            fault = f"Column {name!r} holds numbers, but also {example}. Correct that cell. {cure}"
            if not continuous:
                fault += f" For categories, use {option('categorical', [name])}."
            return Column(np.where(text, 0, values), fault=fault)
        remark = f"Column {name!r} holds numbers and also {example}, so it is categorical. {cure}"
    if np.mean([bool(re.fullmatch(_DATE, cell)) for cell in texts[:1000]]) > 0.8:
        return _left_out(name, present, "date", "holds dates or times", "categorical")
    count, rows = len(texts), present.sum()
    if count == rows >= _LEAST_DISTINCT or count > np.clip(rows / 2, 20, max(rows / 10, 100)):
        reason = f"has {count:,} different texts in {rows:,} rows, as an identifier does"
        return _left_out(name, present, "identifier", reason, "categorical")
    order = sorted(range(count), key=lambda code: (texts[code].casefold(), texts[code]))
    places = np.append(np.argsort(order), np.nan)[codes]
    return Column(places, tuple(texts[code] for code in order), remark=remark)


def _mainly_numbers(numbers: Numbers, texts: pd.Series) -> bool:
    """Whether a column with text is numeric: it has many fractions, or few and rare texts."""
    if not _whole(numbers) and len(pd.unique(numbers)) > _LEAST_DISTINCT:
        return True
    most_texts = max(MOST_CODED_LEVELS, len(numbers) / 10)
    return len(numbers) >= len(texts) and texts.nunique() <= most_texts


def _left_out(
    name: str, present: Bool[np.ndarray, " rows"], unused: Unused, reason: str, keep: str = ""
) -> Column:
    cure = f" To keep it, use {option(keep, [name])}." if keep else ""
    remark = f"Column {name!r} {reason}, and is left out.{cure}"
    return Column(np.where(present, 0, np.nan), unused=unused, remark=remark)


def _identifies(name: str, numbers: Numbers) -> bool:
    """Whether whole numbers count the rows, or are many and have an identifier's column name."""
    if len(numbers) < _LEAST_DISTINCT or not _whole(numbers):
        return False
    if _IDENTIFIER.fullmatch(name):
        return not _coded(numbers)
    steps = np.diff(numbers)
    return len(steps) >= MOST_CODED_LEVELS and bool(steps.min() > 0 and (steps == 1).mean() > 0.5)


def _numbers_groups(numbers: Numbers) -> bool:
    """Whether whole numbers count up through the table, as the numbers of households do."""
    steps = np.diff(numbers)
    rising = (steps >= 0).all() and (steps == 1).sum() > max(MOST_CODED_LEVELS, (steps > 1).sum())
    return bool(rising) and _whole(numbers) and numbers[0] <= 1


def _coded(numbers: Numbers) -> bool:
    most = np.clip(len(numbers) / 2, 2, MOST_CODED_LEVELS)
    return _whole(numbers) and len(pd.unique(numbers)) <= most


def _whole(numbers: Numbers) -> bool:
    return bool((numbers == np.round(numbers)).all())
