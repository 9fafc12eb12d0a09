"""The one rule that says how the default score models each column."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Int

from jaxdag._data.kinds import Kind
from jaxdag._data.reading.options import option
from jaxdag._support.errors import listed

MOST_CONTRASTED_LEVELS = 100
"""Regressions take categories with at most this many levels."""

_MOST_CODES = 5
"""Beside labels and measurements, whole numbers are categories if they have so few values."""

_MANY_LEVELS, _ROWS_A_CELL = 4, 5

_MOST_NAMED = 40

Flags = Bool[np.ndarray, " n"]


@dataclasses.dataclass(frozen=True)
class ColumnTypes:
    """Each variable's name and kind, and its number of levels, which is 0 if it is continuous."""

    names: tuple[str, ...]
    kinds: tuple[Kind, ...]
    sizes: Int[np.ndarray, " n"]

    def of_kind(self, *kinds: Kind) -> Flags:
        """Which variables are of one of these kinds."""
        return np.isin(self.kinds, kinds)

    @functools.cached_property
    def conjugate_score(self) -> str:
        """The name of the score in closed form that takes these columns."""
        if not self.of_kind("continuous").any():
            return "bdeu"
        return "mixed" if self.of_kind("labelled", "ordinal").any() else "bge"

    @functools.cached_property
    def default_score(self) -> str:
        """The name of the score that "auto" stands for."""
        if self.conjugate_score == "bdeu":
            ordered = self.of_kind("ordinal").any() and self.sizes.max() <= MOST_CONTRASTED_LEVELS
            return "glm" if ordered else "bdeu"
        return "glm" if self.categorical.any() or self.binary.any() else "bge"

    @property
    def few_levels(self) -> Flags:
        """The labels, and the codes that have few values."""
        return self.of_kind("labelled", "ordinal") | (self.sizes > 1) & (self.sizes <= _MOST_CODES)

    @property
    def categorical(self) -> Flags:
        """The variables that results show level by level. The others are shown as numbers."""
        if self.conjugate_score == "mixed":
            return self.few_levels
        return np.full(len(self.names), self.conjugate_score == "bdeu")

    @property
    def binary(self) -> Flags:
        """The variables that results show as numbers, though they take only two values."""
        return (self.sizes == 2) & ~self.categorical

    def default_models(self) -> list[str]:
        """How the default score models each variable."""
        sizes = np.where(self.categorical | self.binary, self.sizes, 0)
        return model_names(self.default_score, sizes, self.of_kind("ordinal"))

    def remarks(self, rows: float) -> list[str]:
        """Warnings about codes that the default score may not suit."""
        coded = self.of_kind("coded")
        if (numbers := coded & (self.sizes > 2) & ~self.categorical).any():
            names = self._named(numbers)
            return [
                f"The few whole numbers in {listed(map(repr, names))} are used as "
                f"measurements. For ratings or grades, use {option('ordinal', names[:3])}. For "
                "codes with no order, name them as categorical. To keep them as they are, name "
                "them as continuous."
            ]
        many = coded & (self.sizes >= _MANY_LEVELS)
        cells = math.prod(sorted(self.sizes[many].tolist())[-3:])
        if self.default_score != "bdeu" or many.sum() < 3 or cells * _ROWS_A_CELL <= rows:
            return []
        names = self._named(many)
        return [
            f"{listed(map(repr, names))} are codes with many levels. A table of three of them has "
            f"up to {cells:,} cells, which is too sparse for BDeu with {rows:,.0f} rows, so links "
            f"can be missed. If their values have an order, use {option('ordinal', names[:3])}. "
            "If they have none, name them as categorical."
        ]

    def _named(self, flags: Flags) -> list[str]:
        return [self.names[v] for v in np.flatnonzero(flags)]


def model_names(score: str, sizes: Int[np.ndarray, " n"], ordinal: Flags) -> list[str]:
    """How a score models variables with these numbers of levels, which are 0 for measurements."""
    cases = [sizes == 0, np.full(len(sizes), score != "glm"), sizes <= 2, ordinal]
    return np.select(cases, ["linear", "table", "logistic", "ordinal"], "multinomial").tolist()


def model_lines(names: Sequence[str], models: Sequence[str]) -> list[str]:
    """A line for each kind of model, which names its variables."""
    if len(set(models)) == 1:
        return [f"Model of every variable: {models[0]}."]
    members = {m: [v for v, its in zip(names, models, strict=True) if its == m] for m in models}
    return [
        f"{m.capitalize()} model: {listed(found, _MOST_NAMED)}." for m, found in members.items()
    ]
