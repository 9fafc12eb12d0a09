"""How a model sees the variables: each as a number, or as one of a few levels.

A *term* is a numeric variable, or the indicator of a level other than a variable's first.
"""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxdag._data.columns import LevelLabels, as_names, index_of
from jaxdag._data.interventions import Interventions, Mask, with_mask
from jaxdag._data.series import Lagged
from jaxdag._data.table import Table, has_names, rows_of
from jaxdag._support.errors import DataWarning, InputError, listed, suggest, warn

_TRUTHS = {("false",): 0, ("true",): 1}


@dataclasses.dataclass(frozen=True)
class Encoding:
    """The names, and each variable's levels or `None`. A level's value is its position.

    Attributes:
        ordinal: The variables whose levels have an order, and enter regressions as one number.
        binary: The two values of each numeric variable that takes no others, or else `None`.
    """

    names: tuple[str, ...]
    levels: tuple[LevelLabels | None, ...]
    ordinal: tuple[int, ...] = ()
    binary: tuple[LevelLabels | None, ...] = ()

    @functools.cached_property
    def discrete(self) -> "Encoding":
        """The same variables, where the binary numbers have levels too. The terms are the same."""
        pairs = itertools.zip_longest(self.levels, self.binary)
        return Encoding(self.names, tuple(levels or pair for levels, pair in pairs))

    @functools.cached_property
    def tied(self) -> "Encoding":
        """The variables as regressions see them, where an ordinal one is a number: its position."""
        levels = (None if v in self.ordinal else found for v, found in enumerate(self.levels))
        return Encoding(self.names, tuple(levels))

    @functools.cached_property
    def tying(self) -> Float[np.ndarray, "terms tied_terms"]:
        """The matrix that turns the terms into the `tied` ones."""
        terms, ordinal = np.arange(len(self.owners)), self.cumulative[self.owners]
        places = terms - self.blocks[self.owners, 0]
        matrix = np.zeros((len(terms), len(self.tied.owners)))
        matrix[terms, self.tied.blocks[self.owners, 0] + places * ~ordinal] = 1 + places * ordinal
        return matrix

    @functools.cached_property
    def cumulative(self) -> Bool[np.ndarray, " n"]:
        """Which variables are ordinal."""
        return np.isin(range(len(self.names)), self.ordinal)

    @functools.cached_property
    def origins(self) -> Float[np.ndarray, " n"]:
        """A discrete variable's value is `origins + steps * position`."""
        return self._end_values(0)

    @functools.cached_property
    def steps(self) -> Float[np.ndarray, " n"]:
        """See `origins`."""
        return self._end_values(1) - self.origins

    def positions(self, nodes: Any, values: Float[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
        """The nearest levels of discrete variables, which lie on the last axis of `values`."""
        places = np.rint((values - self.origins[nodes]) / self.steps[nodes])
        return np.clip(places, 0, self.discrete.sizes[nodes] - 1).astype(int)

    def _end_values(self, end: int) -> Float[np.ndarray, " n"]:
        pairs = self.binary or [None] * len(self.names)
        return np.array([pair[end] if pair else end for pair in pairs], float)

    @functools.cached_property
    def sizes(self) -> Int[np.ndarray, " n"]:
        """Each variable's number of levels, or 0."""
        return np.array([len(levels or ()) for levels in self.levels])

    @functools.cached_property
    def categorical(self) -> Bool[np.ndarray, " n"]:
        """Which variables have levels."""
        return self.sizes > 0

    @functools.cached_property
    def owners(self) -> Int[np.ndarray, " terms"]:
        """The variable of each term."""
        return np.repeat(np.arange(len(self.names)), np.abs(self.sizes - 1))

    @functools.cached_property
    def blocks(self) -> Int[np.ndarray, "n+1 most"]:
        """Each variable's terms, padded with -1. Padding indexes the last row, which has none."""
        counts = np.bincount(self.owners, minlength=len(self.names) + 1)[:, None]
        places = np.arange(counts.max(initial=1))
        first = np.cumsum(counts, axis=0) - counts
        return np.where(places < counts, first + places, -1).astype(np.int32)

    def terms(self, nodes: Iterable[int]) -> Int[np.ndarray, " terms"]:
        """The terms of some variables, in their order."""
        terms = self.blocks[list(nodes)].ravel()
        return terms[terms >= 0]

    def labels(self, nodes: Iterable[int], first: int = 1) -> tuple[str, ...]:
        """The names of some variables' terms. With `first=0` the first level is named too."""
        labels: list[str] = []
        for name, levels in ((self.names[v], self.levels[v]) for v in nodes):
            labels += [f"{name}={level}" for level in levels[first:]] if levels else [name]
        return tuple(labels)

    def columns(self, nodes: Sequence[int]) -> tuple[Int[np.ndarray, " _"], Int[np.ndarray, " _"]]:
        """The variable and the level of each of `labels(nodes, first=0)`. A number has level -1."""
        pairs = [(v, level) for v in nodes for level in range(self.sizes[v]) or [-1]]
        return np.array(pairs, np.int32)[:, 0], np.array(pairs, np.int32)[:, 1]

    def with_first_levels(
        self, nodes: Sequence[int], means: Float[np.ndarray, "draws terms"]
    ) -> Float[np.ndarray, "draws columns"]:
        """From the means of all terms to those of some variables' `columns`."""
        parts: list[np.ndarray] = []
        for node in nodes:
            found = means[:, self.terms([node])]
            first = np.maximum(1 - found.sum(axis=1, keepdims=True), 0)
            parts += [first, found] if self.categorical[node] else [found]
        return np.hstack(parts)

    def design(
        self, values: Float[np.ndarray, "rows n"], terms: Int[np.ndarray, " k"]
    ) -> Float[np.ndarray, "rows k"]:
        """The values of some terms."""
        nodes = self.owners[terms]
        columns, level = values[:, nodes], terms - self.blocks[nodes, 0] + 1
        return np.where(self.categorical[nodes], columns == level, columns)

    def encode(
        self, node: int, given: Any, unseen_as_gaps: bool = False
    ) -> Float[np.ndarray, " rows"]:
        """A user's values of a variable, as numbers."""
        name, levels = self.names[node], self.levels[node]
        cells = pd.Series(given if isinstance(given, pd.Series) else _flat(name, given))
        if levels is None:
            if self.discrete.levels[node] and cells.dtype.kind not in "biuf":
                cells = cells.map(lambda cell: _TRUTHS.get(_folded(cell), cell))
            values = pd.to_numeric(cells, errors="coerce").to_numpy(np.float64, na_value=np.nan)
            if len(bad := cells[~np.isfinite(values) | (cells.dtype.kind in "mM")].tolist()):
                raise InputError(f"{name!r} takes finite numbers, not {bad[0]!r}.")
            return values
        codes: dict[Hashable, int] = {_folded(level): code for code, level in enumerate(levels)}
        codes |= {key: code for code, level in enumerate(levels) for key in (str(level), level)}
        inverse, distinct = pd.factorize(cells.astype(object), use_na_sentinel=False)
        spelt = _by_number(levels)
        for cell in (x for x in distinct if not isinstance(x, str) and x in spelt):
            if len(same := spelt[cell]) > 1:
                raise InputError(
                    f"The number {cell} could be the level {levels[same[0]]!r} or "
                    f"{levels[same[1]]!r} of {name!r}. Give it as text, or read its file with the "
                    "column as categorical."
                )
            codes[cell] = same[0]
        matches = [codes.get(x, codes.get(str(x), codes.get(_folded(x), -1))) for x in distinct]
        encoded = np.array(matches, np.float64)
        if len(bad := distinct[encoded < 0].tolist()):
            fault = f"{name!r} has no level {bad[0]!r} in the fitted data."
            if not unseen_as_gaps or len(bad) == len(distinct) > 1:
                raise InputError(f"{fault} {suggest(bad[0], map(str, levels))}")
            warn(DataWarning(f"{fault} Such values are taken as missing."))
        return np.where(encoded < 0, np.nan, encoded)[inverse]

    def setting(self, values: Any, role: str) -> dict[int, Float[np.ndarray, " rows"]]:
        """`encode` for each of the variables that the user set in the argument `role`."""
        if not isinstance(values, Mapping | pd.DataFrame):
            raise InputError(f"{role} takes a dict from variables to values, not {values!r}.")
        pairs = ((index_of(name, self.names, role), value) for name, value in values.items())
        return {node: self.encode(node, value) for node, value in pairs}

    def rows(
        self,
        data: Table | Lagged,
        interventions: Interventions | None = None,
        ignored: Collection[int] = (),
        unseen_as_gaps: bool = False,
    ) -> tuple[Float[np.ndarray, "rows n"], Mask, pd.Index]:
        """A new table's values, with NaN for its gaps; which of them were set; and its index.

        The `ignored` variables need not be there, and get zeros.
        """
        table, mask = with_mask(data, interventions)
        names = as_names(frame := rows_of(table, "This"))
        if not has_names(data) and len(names) == len(self.names):
            names = self.names
        nodes = [v for v in range(len(self.names)) if v not in ignored]
        if absent := [repr(self.names[v]) for v in nodes if self.names[v] not in names]:
            raise InputError(f"The new rows lack {listed(absent)}. Give every fitted variable.")
        values = np.zeros((len(frame), len(self.names)))
        was_set = np.zeros(values.shape, bool)
        for node in nodes:
            place = names.index(self.names[node])
            present = (cells := frame.iloc[:, place]).notna().to_numpy()
            values[~present, node], was_set[:, node] = np.nan, mask[:, place]
            values[present, node] = self.encode(node, cells[present], unseen_as_gaps)
        return values, was_set, frame.index

    def some_rows(
        self, data: Table | Lagged, **options: Any
    ) -> tuple[Float[np.ndarray, "rows n"], pd.Index]:
        """`rows` for a question that takes no interventions and needs at least one row."""
        values, _, index = self.rows(data, **options)
        if not len(index):
            raise InputError("The new table has no rows. Give at least one.")
        return values, index

    def decode(self, values: Float[np.ndarray, "rows n"]) -> pd.DataFrame:
        """A table with the user's names and levels, from encoded values."""
        return pd.DataFrame(
            {name: self.decoded(v, values[:, v]) for v, name in enumerate(self.names)}
        )

    def decoded(self, node: int, values: Float[np.ndarray, " rows"]) -> Any:
        """Numbers and booleans as they are, and other levels as a categorical."""
        if (levels := self.discrete.levels[node]) is None:
            return values
        labels, codes = pd.Index(levels), self.positions(node, values)
        if not self.categorical[node] and not np.isin(values, labels.astype(float)).all():
            return values  # It was set to a number between or beyond its two.
        if labels.dtype.kind in "biuf":
            return labels[codes]
        return pd.Categorical.from_codes(codes, labels, ordered=node in self.ordinal)


def _by_number(levels: LevelLabels) -> dict[float, list[int]]:
    """The places of the levels that are texts, under the number that each spells."""
    found: dict[float, list[int]] = {}
    for code, level in enumerate(levels):
        with contextlib.suppress(ValueError):
            if isinstance(level, str):
                found.setdefault(float(level), []).append(code)
    return found


def _folded(level: Hashable) -> tuple[str]:
    """A key that ignores case. It is a tuple so that it cannot collide with an exact spelling."""
    return (str(level).casefold(),)


def _flat(name: str, given: Any) -> np.ndarray:
    with contextlib.suppress(ValueError):
        if (array := np.atleast_1d(given)).ndim == 1:
            return array
    raise InputError(f"{name!r} takes one value, or a flat list with one for each row.")
