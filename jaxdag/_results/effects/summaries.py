"""Posterior draws of effects, and their summaries.

Draws come in blocks of a few causes, and are computed again for each summary that needs them
unless they are few. Memory then follows the size of the answer.
"""

import abc
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxdag._results.effects.monte_carlo import Answer
from jaxdag._support.display import Report, Reported
from jaxdag._support.errors import InputError, check_positive
from jaxdag._support.runtime import to_device

Block = Float[np.ndarray, "draws block ..."]
RowIndices = tuple[Int[np.ndarray, " rows"], ...]

_MOST_KEPT, _MOST_SIMULATED = 2**23, 2**26
"""Up to this many numbers are kept between summaries, and more of them if they were simulated."""

_NOTABLE_ERROR = 0.5
"""An error of this share of the standard deviation widens an interval by 15%."""


class Reliability(NamedTuple):
    """What the diagnostics say of the DAGs that some draws rest on."""

    converged: bool = True
    bias: str | None = None

    def notes(self) -> list[str]:
        """A line for each reason to distrust the draws."""
        faults = [] if self.converged else ["NOT CONVERGED"]
        faults += [f"{self.bias.capitalize()} bias"] if self.bias else []
        return [f"{fault}: see the posterior's diagnostics." for fault in faults]


class Estimates(Reported):
    """Draws of an array of quantities.

    Attributes:
        converged: Whether the posterior over DAGs had converged.
        bias: As in its diagnostics.
    """

    def __init__(
        self, blocks: Callable[[], Iterator[Answer]], reliability: Reliability, caption: str
    ) -> None:
        self._reliability, (self.converged, self.bias) = reliability, reliability
        self._caption = [caption] if caption else []
        kept: list[Block] = []
        moments, size, room = [], 0, _MOST_KEPT
        for block, error in blocks():
            moments.append([x.mean(axis=0) for x in (block, block != 0, block > 0)])
            moments[-1] += [block.std(axis=0), error]
            size, room = size + block.size, _MOST_SIMULATED if error.any() else room
            kept = [*kept, block] if size <= room else []
        self._kept, self._compute = kept if len(kept) == len(moments) else None, blocks
        columns = np.concatenate(moments, axis=1)
        self._mean, self._nonzero, self._positive, self._std, self._error = columns

    def mean(self) -> Float[Array, "*shape"]:
        """The posterior mean, averaged over DAGs."""
        return to_device(self._mean)

    def std(self) -> Float[Array, "*shape"]:
        """The posterior standard deviation."""
        return to_device(self._std)

    def simulation_error(self) -> Float[Array, "*shape"]:
        """The standard error that simulation adds to one draw. It is 0 for a closed form.

        `std()` includes it, so intervals are too wide where it is a large part of that.
        """
        return to_device(self._error)

    def probability_nonzero(self) -> Float[Array, "*shape"]:
        """The share of draws that are not zero. For an effect, those with a directed path."""
        return to_device(self._nonzero)

    def probability_positive(self) -> Float[Array, "*shape"]:
        """The share of draws above zero."""
        return to_device(self._positive)

    def interval(
        self, level: float = 0.9, *, nonzero: bool = False
    ) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
        """The lower and upper ends of the central credible interval.

        With `nonzero` it is the interval given that there is an effect, or NaN if no draw has one.

        Args:
            level: The probability that the interval holds.
            nonzero: Whether to leave out the draws that are exactly zero.

        Returns:
            Two arrays, each of the shape of `mean()`.
        """
        lower, upper = self._interval(level, nonzero)
        return to_device(lower), to_device(upper)

    def draws(self) -> Float[Array, "draws *shape"]:
        """All the draws. Unlike the summaries, they take memory in proportion to their number."""
        return jnp.concatenate([to_device(block) for block in self._blocks()], axis=1)

    def table(self, level: float = 0.9) -> pd.DataFrame:
        """The labels and summaries of each quantity. The effects likeliest to exist come first.

        Args:
            level: The probability that the interval holds.

        Returns:
            A row for each quantity, with its labels, `mean`, `std`, `lower`, `upper`,
            `probability_nonzero` and `probability_positive`.
        """
        labels, places = self._rows()
        return labels.assign(**{name: stat[places] for name, stat in self._columns(level).items()})

    @abc.abstractmethod
    def _rows(self) -> tuple[pd.DataFrame, RowIndices]:
        """The labels of the table's rows, and where those quantities are."""

    def _blocks(self) -> Iterator[Block]:
        return iter(self._kept) if self._kept else (block for block, _ in self._compute())

    def _notes(self) -> list[str]:
        """What a reader should know of the numbers."""
        if not (simulated := self._error > 1e-12).any():
            return self._caption
        note = f"Simulation adds an error of up to {self._error.max():.2g} to a draw."
        if noisy := (self._error > _NOTABLE_ERROR * self._std)[simulated].sum():
            note += f" It widens {noisy:,} of the intervals by over 15%: see simulation_error()."
        return [*self._caption, note]

    def _first_rows(self, count: int) -> tuple[pd.DataFrame, Float[np.ndarray, "draws count"]]:
        """The labels and the draws of the table's first rows."""
        labels, places = self._rows()
        first, *rest = (index[:count] for index in places)
        draws, start = {}, 0
        for block in self._blocks():
            for row in np.flatnonzero((start <= first) & (first < start + block.shape[1])):
                draws[row] = block[:, first[row] - start, *(index[row] for index in rest)].copy()
            start += block.shape[1]
        return labels[:count], np.transpose([draws[row] for row in sorted(draws)])

    def _report(
        self, table: pd.DataFrame | None = None, most: int = 15, rest: str = "table()"
    ) -> Report:
        table, caveats = self.table() if table is None else table, self._reliability.notes()
        notes = [f"... and {len(table) - most:,} more rows in {rest}."] * (len(table) > most)
        notes += self._notes()
        return Report(heading=caveats, table=table[:most], notes=notes, number="{:.4g}", alarm=True)

    def _columns(self, level: float) -> dict[str, Float[np.ndarray, "*shape"]]:
        lower, upper = self._interval(level, nonzero=False)
        return {
            "mean": self._mean,
            "std": self._std,
            "lower": lower,
            "upper": upper,
            "probability_nonzero": self._nonzero,
            "probability_positive": self._positive,
        }

    def _interval(self, level: float, nonzero: bool) -> Float[np.ndarray, "2 *shape"]:
        shares = tails(level)
        blocks = (np.where(nonzero & (block == 0), np.nan, block) for block in self._blocks())
        return np.concatenate([_quantiles(block, shares) for block in blocks], axis=1)


class Effects(Estimates):
    """The result of `effects`. Every summary is indexed `[cause, outcome]`.

    Attributes:
        causes: The labels of the rows. "x" stands for a unit more of a numeric variable, and "x=b"
            for that level of a categorical one instead of its first.
        outcomes: The labels of the columns. "y" is a mean, and "y=b" a probability.
    """

    def __init__(
        self,
        *,
        _blocks: Callable[[], Iterator[Answer]],
        _labels: tuple[tuple[str, ...], tuple[str, ...]],
        _distinct: Bool[np.ndarray, "causes outcomes"],
        _reliability: Reliability,
        _caption: str,
        _explains_zeros: bool = True,
    ) -> None:
        super().__init__(_blocks, _reliability, _caption)
        self._explains_zeros = _explains_zeros
        (self.causes, self.outcomes), self._distinct = _labels, _distinct

    def _rows(self) -> tuple[pd.DataFrame, RowIndices]:
        order = np.argsort(-self._nonzero[self._distinct], kind="stable")
        cause, outcome = np.argwhere(self._distinct)[order].T
        causes, outcomes = np.array(self.causes)[cause], np.array(self.outcomes)[outcome]
        return pd.DataFrame({"cause": causes, "outcome": outcomes}), (cause, outcome)

    def _notes(self) -> list[str]:
        zeros = self._explains_zeros and not self._nonzero[self._distinct].all()
        note = (
            "An effect of exactly 0 means that no drawn graph has a directed path, and a weak edge "
            "can be missed. effects(adjusted=True) does not rest on absent edges."
        )
        return super()._notes() + [note] * zeros


class Outcomes(Estimates):
    """The result of `do`, `query`, `dose_response` and `counterfactual`.

    Every summary is indexed by outcome. The last two put an axis of doses or of rows before that.

    Attributes:
        outcomes: Their labels. "y" is a numeric variable's mean, and "y=b" a level's probability.
    """

    def __init__(
        self,
        *,
        _blocks: Callable[[], Iterator[Answer]],
        _labels: tuple[str, ...],
        _reliability: Reliability,
        _caption: str,
        _index: pd.Index | None = None,
        _row_label: str = "row",
    ) -> None:
        super().__init__(_blocks, _reliability, _caption)
        self.outcomes, self._index, self._row_label = _labels, _index, _row_label

    def _rows(self) -> tuple[pd.DataFrame, RowIndices]:
        places = tuple(np.indices(self._mean.shape).reshape(self._mean.ndim, -1))
        labels = pd.DataFrame({"outcome": np.array(self.outcomes)[places[-1]].tolist()})
        if self._index is not None:
            labels.insert(0, self._row_label, self._index.to_flat_index()[places[0]])
        return labels, places


def tails(level: float) -> tuple[float, float]:
    """The quantiles at which a central interval ends."""
    check_positive("level", level)
    if level >= 1:
        raise InputError(f"level must be below 1, such as 0.9, not {level!r}.")
    return (1 - level) / 2, (1 + level) / 2


def _quantiles(block: Block, shares: tuple[float, ...]) -> Float[np.ndarray, "shares block ..."]:
    """`np.nanquantile` over the draws, without its Python loop over the other axes."""
    ordered, last = np.sort(block, axis=0), np.maximum((~np.isnan(block)).sum(axis=0) - 1, 0)
    places = np.multiply.outer(shares, last)
    below = np.take_along_axis(ordered, np.floor(places).astype(int), 0)
    above = np.take_along_axis(ordered, np.ceil(places).astype(int), 0)
    return below + (above - below) * (places % 1)
