"""The dataset that scores are built from: named, typed columns, with a value in every cell."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Mapping, Sized

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxdag._data.columns import LevelLabels, aligned, as_names
from jaxdag._data.covariance import pseudo_rows
from jaxdag._data.encoding import Encoding
from jaxdag._data.first_slices import FirstSlices
from jaxdag._data.interventions import Interventions, Mask, regimes_of, with_mask
from jaxdag._data.kinds import Kind
from jaxdag._data.models import ColumnTypes, Flags
from jaxdag._data.moments import Values, Vector, Weights, scales
from jaxdag._data.series import Lagged
from jaxdag._data.survey import Survey
from jaxdag._data.table import DataTable, Table, numbered, rows_of
from jaxdag._support.errors import DataWarning, InputError, listed, warn
from jaxdag._support.runtime import is_traced, namespace

MOST_LEVELS = 1000

_LEAST_NATURAL_ROWS = 5

_MOST_COUNTED_ROWS, _MOST_CONTINUOUS_ROWS = 1e12, 1e14
"""With so many, rounding moves a log score by about 0.01."""


@dataclasses.dataclass(frozen=True)
class Dataset:
    """A table with a value in every cell. Labelled columns hold the positions of their `labels`.

    A variable's score and parameters come from the rows in which it was not set. Variables that
    were set in the same rows form a *regime*.

    Where there is a `covariance`, the rows only stand in for it. `declared` has all the levels of
    each ordinal variable, whereas `labels` has only those that occur.

    Where there are `gaps`, the values in them were not observed. They have no say in the units of
    the priors, so every way of filling the gaps has the same model.

    The columns that were `left_out` of the table may still be named in background knowledge. The
    user has named the `measured` ones as continuous. Any `first_slices` share the DAG.
    """

    names: tuple[str, ...]
    kinds: tuple[Kind, ...]
    labels: tuple[LevelLabels | None, ...]
    values: Values
    weights: Float[np.ndarray, " rows"]
    intervened: Mask
    covariance: DataTable | None = None
    declared: Mapping[int, LevelLabels] = dataclasses.field(default_factory=dict)
    gaps: Mask | None = None
    left_out: frozenset[str] = frozenset()
    measured: frozenset[str] = frozenset()
    first_slices: FirstSlices | None = None

    def check_rows(self, user: str) -> None:
        """Refuse rows that only stand in for a covariance. `user` names what needs real ones."""
        if self.covariance:
            rows_of(self.covariance, user)

    def check_values(self, user: str) -> None:
        """Refuse rows that are traced. `user` names what needs to see their values."""

    def whole_numbers(self) -> Flags:
        """Which columns hold no fractions."""
        return np.array([(column % 1 == 0).all() for column in self.values.T])

    def labelled(self) -> list[str]:
        """The names of the columns that hold labels, ordered or not."""
        kinds = zip(self.names, self.kinds, strict=True)
        return [name for name, kind in kinds if kind in ("labelled", "ordinal")]

    @functools.cached_property
    def types(self) -> ColumnTypes:
        """The kinds and the numbers of levels, which decide how the columns are modelled."""
        sizes = self.encoding(np.array(self.kinds) != "continuous").sizes.copy()
        sizes[list(self.declared)] = list(map(len, self.declared.values()))
        return ColumnTypes(self.names, self.kinds, sizes)

    def with_declared_levels(self) -> "Dataset":
        """The same data, with the levels that have no rows among the ordinal variables' labels."""
        if all(levels == self.labels[node] for node, levels in self.declared.items()):
            return self
        values, labels = self.values.copy(order="K"), list(self.labels)
        for node, levels in self.declared.items():
            places = np.array([levels.index(label) for label in labels[node] or ()])
            values[:, node], labels[node] = places[values[:, node].astype(int)], levels
        return dataclasses.replace(self, values=values, labels=tuple(labels))

    @property
    def incomplete_cells(self) -> int:
        """The size of the rows with gaps, once they are `with_unit_gaps`."""
        incomplete = False if self.gaps is None else self.gaps.any(axis=1)
        return int(np.ceil(self.weights) @ (incomplete * np.ones(len(self.weights)))) * len(
            self.names
        )

    def with_unit_gaps(self) -> "Dataset":
        """A weight counts rows, and each of those has its own gaps. So they are repeated."""
        assert self.gaps is not None
        counts = np.where(self.gaps.any(axis=1), np.ceil(self.weights), 1)
        return self._repeated(counts.clip(1).astype(int))

    def halves(self, rng: np.random.Generator) -> tuple["Dataset", "Dataset"]:
        """A random split of the rows, by their weights. Both halves keep all levels."""
        whole, fractions = np.divmod(self.weights, 1)
        single, first = whole == 1, rng.binomial(whole.astype(np.int64), 0.5)
        first[single] = rng.permutation(single.sum()) % 2
        weights = first + fractions * rng.integers(2, size=len(whole))
        return self.weighted(weights), self.weighted(self.weights - weights)

    def weighted(self, weights: Weights) -> "Dataset":
        """The same rows, with other weights."""
        return dataclasses.replace(self, weights=weights)

    def completed(self, fills: Float[np.ndarray, "copies gaps"]) -> "Dataset":
        """With a copy of each incomplete row for each row of `fills`, which go column by column."""
        assert self.gaps is not None
        pooled = self._repeated(np.where(self.gaps.any(axis=1), len(fills), 1))
        assert pooled.gaps is not None
        pooled.values.T[pooled.gaps.T] = fills.T.ravel()
        return pooled

    def _repeated(self, counts: Int[np.ndarray, " rows"]) -> "Dataset":
        """The copies of a row share its weight."""
        arrays = {name: getattr(self, name) for name in ("values", "intervened", "gaps")}
        repeats = {name: array.repeat(counts, axis=0) for name, array in arrays.items()}
        return dataclasses.replace(self, weights=(self.weights / counts).repeat(counts), **repeats)

    def constant(self) -> Flags:
        """Which columns hold one value only."""
        return (self.values == self.values[0]).all(axis=0)

    def inputs(self) -> Flags:
        """Which variables were set in every row."""
        return np.asarray(self.intervened.all(axis=0))

    @functools.cached_property
    def regimes(self) -> Int[np.ndarray, " nodes"]:
        """Each variable's regime, from 0."""
        return regimes_of(self.intervened)

    def regime_weights(self) -> Iterator[Float[np.ndarray, " rows"]]:
        """For each regime the weights, with 0 in the rows where its variables were set."""
        for node in np.unique(self.regimes, return_index=True)[1]:
            yield namespace(self.weights).where(self.intervened[:, node], 0, self.weights)

    def observed(self, weights: Weights) -> Iterator[tuple[int, Weights]]:
        """Each variable that has gaps, and the weights of its observed rows.

        If those are too few to show a spread, it takes the weights of all its observed rows.
        """
        if self.gaps is not None:
            for node in np.flatnonzero(self.gaps.any(axis=0)).tolist():
                options = (rows * ~self.gaps[:, node] for rows in (weights, self.weights))
                yield from itertools.islice(((node, w) for w in options if w.sum() >= 2), 1)

    def scales(
        self, columns: Values, owners: Int[np.ndarray, " columns"], weights: Weights
    ) -> tuple[Vector, Vector]:
        """The mean and spread of each column, in the rows where its variable was observed."""
        shift, unit = scales(columns, weights)
        for node, observed in self.observed(weights):
            own = owners == node
            shift[own], unit[own] = scales(columns[:, own], observed)
        return shift, unit

    def standardised(self) -> tuple[Values, Vector, Vector]:
        """The columns less their natural means, over their natural spreads; and those two.

        An experiment can put values far out, so the rows that count are those with no experiment.
        Where they are too few or show no spread, a column takes the rows in which it was not set,
        or else all.
        """
        xp, owners = namespace(self.weights), np.arange(len(self.names))
        shift, unit = self.scales(self.values, owners, self.weights)
        experiments = self.intervened & ~self.inputs()
        if is_traced(experiments) or experiments.any():
            unset = [(self.regimes == r, rows) for r, rows in enumerate(self.regime_weights())]
            for nodes, weights in [*unset, (True, self.weights * ~experiments.any(axis=1))]:
                enough = weights.sum() >= _LEAST_NATURAL_ROWS
                rows = xp.where(enough, weights, self.weights)
                mean, spread = self.scales(self.values, owners, rows)
                usable = enough & nodes & (spread > 0)
                shift, unit = xp.where(usable, mean, shift), xp.where(usable, spread, unit)
        unit = xp.where(unit > 0, unit, 1)
        return (self.values - shift) / unit, shift, unit

    def encoding(self, categorical: Flags) -> Encoding:
        """The variables, with the values that occur as the levels of the `categorical` ones."""
        levels = [
            (labels or tuple(map(int, np.sort(pd.unique(column))))) if wanted else None
            for wanted, labels, column in zip(categorical, self.labels, self.values.T, strict=True)
        ]
        return Encoding(self.names, tuple(levels))

    def encoded(self, categorical: Flags) -> Float[np.ndarray, "rows nodes"]:
        """The values, with the `categorical` columns as the positions of their levels."""
        values = self.values.copy(order="K")
        for node in np.flatnonzero(categorical):
            values[:, node] = self._positions(node)[0]
        return values

    def distinct_rows(
        self, categorical: Flags, weights: Float[np.ndarray, " rows"]
    ) -> tuple[Int[np.ndarray, "nodes cells"], Int[np.ndarray, " nodes"], Float[np.ndarray, " _"]]:
        """The combinations of levels that occur, the numbers of levels, and each one's weight.

        A column that is not `categorical` counts as one level.
        """
        if (key := categorical.tobytes()) not in self._sorted:
            self._sorted[key] = self._distinct(categorical)
        columns, cells = self._sorted[key]
        return columns, columns.max(axis=1) + 1, np.bincount(cells, weights)

    def _positions(self, node: int | np.intp) -> tuple[np.ndarray, Sized]:
        """Each row's position among a variable's levels, and the levels."""
        if self.kinds[node] == "ordinal":
            return self.values[:, node], self.labels[node] or ()
        return pd.factorize(self.values[:, node], sort=True)

    def _distinct(self, categorical: Flags) -> tuple[np.ndarray, np.ndarray]:
        """A row is a number with a digit for each column, made small again before it overflows."""
        codes = np.zeros(self.values.T.shape, np.int32)
        cells, size = np.zeros(len(self.values), np.int64), 1
        for node in np.flatnonzero(categorical):
            codes[node], levels = self._positions(node)
            if len(levels) > MOST_LEVELS:
                raise InputError(
                    f"{self.names[node]!r} has {len(levels):,} levels, and the limit is "
                    f"{MOST_LEVELS:,}. Merge some, or leave the column out."
                )
            if size > 2**63 // MOST_LEVELS:
                cells, size = pd.factorize(cells, sort=True)[0], len(cells)
            cells, size = cells * len(levels) + codes[node], size * len(levels)
        cells, distinct = pd.factorize(cells, sort=True)
        examples = np.zeros(len(distinct), np.intp)
        examples[cells] = np.arange(len(cells))
        return np.ascontiguousarray(codes[:, examples]), cells

    @functools.cached_property
    def _sorted(self) -> dict[bytes, tuple[np.ndarray, np.ndarray]]:
        """Every regime needs the same distinct rows, so they are found once."""
        return {}


def check_numeric(data: Dataset, user: str) -> None:
    """Refuse labels where numbers are needed. `user` names what needs them."""
    if labelled := data.labelled():
        raise InputError(
            f"The {user} needs numbers, but {listed(map(repr, labelled))} hold categories. "
            'Leave them out, code them as numbers, or use score="auto".'
        )


def all_categorical(data: Dataset, user: str) -> Flags:
    """Flag every column, and refuse fractions. `user` names what needs categories."""
    data.check_rows(f"The {user}")
    whole = data.whole_numbers()
    if measured := [repr(data.names[i]) for i in np.flatnonzero(~whole)]:
        raise InputError(
            f"The {user} needs categories, but {listed(measured)} hold fractions. "
            'Bin them, give them a categorical dtype, or use score="auto".'
        )
    return whole


def as_dataset(
    data: Table | Lagged,
    weights: ArrayLike | None = None,
    interventions: Interventions | None = None,
    keep_gaps: bool = False,
) -> Dataset:
    """Check and type a table. Rows of weight zero are left out, and by default those with gaps.

    Gaps that are kept hold observed values of their column, as stand-ins.
    """
    table, mask = with_mask(data, interventions)
    opening = data._opening if isinstance(data, Lagged) else None
    keep_gaps &= opening is None
    if table.sample_size is not None and weights is None:
        return _of_covariance(table)
    frame = numbered(rows_of(table, "Weighting"))
    row_weights = checked_weights(weights, table.data.index)
    if not (kept := row_weights > 0).all():
        frame, mask, row_weights = frame.loc[kept], mask[kept], row_weights[kept]
    survey = Survey(frame, table._continuous, table._named, keep_gaps, mask & ~mask.all(axis=0))
    for remark in survey.remarks():
        warn(DataWarning(remark))
    if faults := survey.faults():
        raise InputError(faults[0])
    rows, variables = survey.kept, survey.variables
    kinds, labels, columns = zip(
        *(found.of_rows(rows) for found in variables.values()), strict=True
    )
    gaps = np.stack([_filled_in_place(column) for column in columns]).T
    mask = mask[rows][:, frame.columns.isin(list(variables))]
    declared = {
        node: found.labels
        for node, found in enumerate(variables.values())
        if found.labels and found.declared == "ordinal"
    }
    fields = tuple(variables), kinds, labels, np.stack(columns).T, row_weights[rows], mask
    left_out = table._dropped | (survey.columns.keys() - variables.keys())
    _check_total(row_weights[rows], all(kind == "continuous" for kind in kinds))
    dataset = Dataset(
        *fields, None, declared, gaps if gaps.any() else None, left_out, table._continuous
    )
    if isinstance(data, Lagged) and opening is not None:
        first = FirstSlices.of(data.tiers, dataset.names, opening[kept][rows])
        return dataclasses.replace(dataset, first_slices=first)
    return dataset


def _check_total(weights: Weights, continuous: bool) -> None:
    most = _MOST_CONTINUOUS_ROWS if continuous else _MOST_COUNTED_ROWS
    if not (weights / most).sum() <= 1:
        raise InputError(
            f"The weights count as over {most:g} rows, and the scores of so many would be lost to "
            "rounding. Scale them so that they sum to the sample size."
        )


def _filled_in_place(column: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    """Put stand-ins in a column's gaps, and flag them. Those of a constant are not in doubt."""
    if (gaps := np.isnan(column)).any():
        column[gaps] = np.resize(column[~gaps], gaps.sum())
        gaps &= (column != column[0]).any()
    return gaps


def _of_covariance(table: DataTable) -> Dataset:
    assert table.sample_size
    assert table._means is not None
    names = as_names(table.data)
    values, weights = pseudo_rows(table.data.to_numpy(), table._means, table.sample_size)
    kinds: tuple[Kind, ...] = tuple("continuous" for _ in names)
    mask = np.zeros(values.shape, bool)
    return Dataset(names, kinds, (None,) * len(names), values, weights, mask, table)


def checked_weights(weights: ArrayLike | None, index: pd.Index) -> Float[np.ndarray, " rows"]:
    """A user's weights, for the rows with that index."""
    rows = len(index)
    if weights is None:
        return np.ones(rows)
    weights = aligned(weights, index, "weights")
    try:
        array = np.asarray(weights, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("weights must be numbers, one for each row.") from None
    if array.shape != (rows,):
        raise InputError(f"weights has shape {array.shape}. Give one for each of the {rows} rows.")
    if not (np.isfinite(array).all() and (array >= 0).all() and array.any()):
        raise InputError("weights must be finite, not negative, and not all zero.")
    if rows > 1 and array.max() < 2 and array.sum() < 1.5:
        raise InputError(
            f"weights count observations, but they sum to {array.sum():.3g}. "
            "Scale them so that they sum to the sample size."
        )
    return array
