"""A dataset as the search for an ancestral graph sees it: all Gaussian, or all categorical."""

import dataclasses
import math

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from jaxdag._data.dataset import Dataset
from jaxdag._data.moments import Vector, Weights
from jaxdag._inference.ancestral.information import (
    CategoricalInformation,
    GaussianInformation,
    Information,
)
from jaxdag._model.scores.penalised import RIDGE
from jaxdag._support.errors import InputError, check_choice, check_count, listed

MODELS = ("auto", "categorical", "gaussian")

_FINER = 4
"""Each bin is cut into this many strata."""

_MOST_COUNTS = 2**25
"""The most entries in the lookup tables, which have one for each count and number of levels."""


@dataclasses.dataclass(frozen=True)
class Sample:
    """Weighted rows of standardised numbers, or of codes.

    `strata` is `columns` with finer bins, which leave less dependence behind when they are given.
    `offsets` is what standardising took from each column's entropy.
    """

    columns: Shaped[np.ndarray, "n rows"]
    strata: Shaped[np.ndarray, "n rows"]
    offsets: Vector
    weights: Weights
    description: str

    @property
    def gaussian(self) -> bool:
        return self.columns.dtype.kind == "f"

    @property
    def correction(self) -> str:
        """The complexity by which whole graphs are compared."""
        return "bic" if self.gaussian else "nml"

    def information(self) -> Information:
        """A new, empty cache of this sample's entropies."""
        if self.gaussian:
            return GaussianInformation(self.columns.T, self.weights, self.offsets)
        return CategoricalInformation(self.columns, self.weights)

    def select(self, nodes: Int[np.ndarray, " k"]) -> "Sample":
        """Some of the variables, in a new order."""
        columns, strata, offsets = self.columns[nodes], self.strata[nodes], self.offsets[nodes]
        return Sample(columns, strata, offsets, self.weights, self.description)

    def canonical_order(self, names: tuple[str, ...]) -> Int[np.ndarray, " n"]:
        """An order of the variables by their values, so that column order breaks no tie."""
        n = len(names)
        pairs = self.information().gains([(u, v, 0) for u in range(n) for v in range(n)])
        totals = [math.fsum(row) / self.weights.sum() for row in np.reshape(pairs, (n, n))]
        return np.lexsort((np.array(names), np.round(totals, 9)))

    def copies(self) -> list[list[int]]:
        """The groups of columns that differ only in their units or their labels."""
        groups: dict[bytes, list[int]] = {}
        for node, column in enumerate(self.columns):
            if column.any():
                groups.setdefault(self._pattern(column).tobytes(), []).append(node)
        return [nodes for nodes in groups.values() if len(nodes) > 1]

    def _pattern(self, column: Shaped[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
        if not self.gaussian:
            return pd.factorize(column)[0]
        sign = np.sign(column[np.argmax(np.abs(column) > 0.5)])
        return np.rint(1e5 * sign * column).astype(int)

    def resampled(self, rng: np.random.Generator) -> "Sample":
        """A half-sample, as new weights on the same rows.

        It varies about the data as much as an ordinary bootstrap sample does. The latter repeats
        rows, which looks like dependence to every score, and can treble the edges.
        """
        counts = np.ceil(self.weights).astype(np.int64)
        while not (taken := rng.binomial(counts, 0.5)).any():
            pass
        return dataclasses.replace(self, weights=self.weights * taken / counts)


def as_sample(data: Dataset, model: str, bins: int | None, keep_codes: bool = False) -> Sample:
    """Choose the model, and cut continuous columns into bins if it is categorical.

    With `keep_codes` and no `bins`, whole numbers stay as they are if each has ten rows on average.
    """
    check_choice("model", model, MODELS)
    if bins is not None:
        check_count("bins", bins, least=2)
    rows = data.weights.sum()
    size = f"{rows:,.0f} rows"
    if model == "gaussian" or (model == "auto" and bins is None and _mostly_measured(data)):
        if labelled := data.labelled():
            raise InputError(
                f"The Gaussian model needs numbers, but {listed(map(repr, labelled))} hold "
                "categories. Leave them out, code them as numbers, or take the categorical model."
            )
        if bins is not None:
            raise InputError("The Gaussian model has no bins. Leave out bins, or model.")
        values, _, units = data.standardised()
        offsets = np.where(data.constant(), -np.log(2 * np.pi * np.e * RIDGE) / 2, np.log(units))
        return Sample(values.T, values.T, offsets, data.weights, f"Gaussian model of {size}")
    data.check_rows("The categorical model")
    values = data.values.copy(order="K")
    continuous = np.flatnonzero(np.array(data.kinds) == "continuous")
    kept = [v for v in continuous if keep_codes and not bins and _may_be_codes(values[:, v], rows)]
    cuts = {v: bins or _default_bins(values[:, v], rows) for v in continuous if v not in kept}
    for node, count in cuts.items():
        values[:, node] = _binned(values[:, node], data.weights, _FINER * count)
    binned = dataclasses.replace(data, values=values)
    strata, _, weights = binned.distinct_rows(np.ones(len(data.names), bool), data.weights)
    columns = strata.copy()
    for node, count in cuts.items():
        columns[node] = _binned(strata[node], weights, count)
    most = _MOST_COUNTS // (len(set(columns.max(axis=1))) + 1)
    if (data.weights % 1).any() or rows > most:
        raise InputError(
            f"The categorical model counts whole rows, at most {most:,} in all. "
            "Round the weights, or give a part of the data."
        )
    counts = " or ".join(map(str, sorted(set(cuts.values()))))
    note = f", with {len(cuts)} of the variables cut into {counts} bins" if cuts else ""
    description = f"Categorical model of {size}{note}"
    return Sample(columns, strata, np.zeros(len(columns)), weights, description)


def _mostly_measured(data: Dataset) -> bool:
    """Whether the data are measurements. Many-valued integers beside codes are likely codes too."""
    fractions = (data.values % 1).any(axis=0)
    measured = 2 * fractions.sum() >= len(fractions) or set(data.kinds) == {"continuous"}
    return bool(measured) and not data.labelled()


def _may_be_codes(values: Float[np.ndarray, " rows"], rows: float) -> bool:
    return not (values % 1).any() and 10 * len(np.unique(values)) <= rows


def _default_bins(values: Float[np.ndarray, " rows"], rows: float) -> int:
    """The number of bins. Whole numbers get more, as they may be codes whose values matter."""
    return max(round(rows ** (1 / 6) if (values % 1).any() else min(np.cbrt(rows), 10)), 2)


def _binned(
    values: Shaped[np.ndarray, " rows"], weights: Weights, bins: int
) -> Int[np.ndarray, " rows"]:
    """Bins of about equal weight. Equal values share the bin of their middle rank."""
    codes = np.unique(values, return_inverse=True)[1]
    totals = np.bincount(codes, weights)
    if len(totals) <= bins:
        return codes
    places = bins * (totals.cumsum() - totals / 2) // totals.sum()
    return np.unique(places, return_inverse=True)[1][codes]
