"""Recasting a column whose kind the user has declared."""

from collections.abc import Hashable, Iterable

import pandas as pd

from jaxdag._support.errors import InputError, as_list, listed


def as_levels(column: pd.Series) -> pd.Series:
    """A categorical. Whole numbers lose their decimal point."""
    whole = column.dtype.kind == "f" and (column.dropna() % 1 == 0).all()
    levels = column.astype("Int64") if whole and column.abs().max() < 2**53 else column
    return levels.astype("category")


def as_values(column: pd.Series) -> pd.Series:
    """Anything but a categorical."""
    return column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column


def as_ordinal(name: str, column: pd.Series, order: Iterable[Hashable] | None) -> pd.Series:
    """An ordered categorical, with the levels of `order`, or else in the order of its numbers."""
    column = as_levels(column)
    found = column.cat.categories
    if order is None:
        if column.cat.ordered:
            return column
        if pd.isna(numbers := pd.to_numeric(found.to_numpy(object), errors="coerce")).any():
            example = ",".join(map(str, found[:3]))
            raise InputError(
                f"The ordinal column {name!r} holds text, whose order is not known: "
                f"{listed(map(repr, found))}. Give all its levels, lowest first, as in "
                f"ordinal={{{name!r}: {found[:3].tolist()}}} or --ordinal {name}={example}."
            )
        return column.cat.reorder_categories(found[numbers.argsort()], ordered=True)
    # A level may be spelt as text, as on the command line, or in another case.
    spellings = {str(level).casefold(): level for level in found} | {str(x): x for x in found}
    levels = [spellings.get(str(x), spellings.get(str(x).casefold(), x)) for x in as_list(order)]
    if found.dtype.kind in "iuf":
        levels = [_as_number(level) for level in levels]
    if len(set(levels)) < len(levels):
        raise InputError(f"ordinal repeats a level of {name!r}. Give each once, lowest first.")
    if absent := [repr(level) for level in found if level not in levels]:
        raise InputError(
            f"{name!r} holds {listed(absent)}, which its ordinal levels lack. Give all its levels, "
            "or name the value as missing."
        )
    return column.cat.set_categories(levels, ordered=True)


def _as_number(level: Hashable) -> Hashable:
    number = pd.to_numeric(str(level), errors="coerce")
    return level if pd.isna(number) else pd.Series([number]).item()
