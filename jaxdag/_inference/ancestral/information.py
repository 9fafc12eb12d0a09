"""Entropies and complexities of sets of variables, and the scores that are made of them.

Sets are bitmasks. Every quantity is in nats, times the number of rows.
"""

import abc
import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int
from scipy import special

from jaxdag._data.counting import CellSums, padded, rounded_up
from jaxdag._data.moments import Values, Vector, Weights, moments
from jaxdag._graphs.draws import compact, groups
from jaxdag._graphs.heads import as_flags, members
from jaxdag._model.scores.penalised import RIDGE, log_regrets
from jaxdag._support.runtime import take

NOISE = 1e-6
"""Scores that differ by less than this are tied."""

_PSEUDOCOUNTS = 4.0 ** np.arange(-4, 2)

MaskedFamily = tuple[int, int]
"""A variable, and a set that is given."""

Triple = tuple[int, int, int]
"""Two variables, and a set that is given."""


class Information(abc.ABC):
    """Measures each set once, and as many at a time as are asked for together.

    Variables of one *kind*, counted from 1, have the same complexity given any set.

    Attributes:
        edge_price: The log prior odds against an edge, which keep chance from making many.
        collider_price: What a third variable must add to a pair's gain to count as a collider.
    """

    collider_price = 0.0

    def __init__(self, kinds: list[int], rows: float) -> None:
        self.n, self.rows, self._kinds = len(kinds), rows, kinds
        self.edge_price = math.log(self.n) + math.log(rows) / 2
        self._known: dict[int, list[float]] = {}

    @abc.abstractmethod
    def _measure(self, sets: Sequence[int]) -> Float[np.ndarray, "sets 1+kinds"]:
        """Each set's entropy, and then the complexity of each kind of variable given the set."""

    @abc.abstractmethod
    def parameters(self, variables: int) -> float:
        """The free parameters of a set's joint distribution."""

    def entropies(self, sets: Sequence[int]) -> list[float]:
        """The entropy of each set, which is minus its largest log likelihood."""
        known = self._learn(sets)
        return [known[mask][0] for mask in sets]

    def node_scores(self, families: Sequence[MaskedFamily]) -> list[float]:
        """The log likelihood of each variable given a set, less its complexity."""
        known = self._learn(mask for v, given in families for mask in (given, given | 1 << v))
        return [
            known[given][0] - known[given | 1 << v][0] - known[given][self._kinds[v]]
            for v, given in families
        ]

    def evidence(self, families: Sequence[MaskedFamily]) -> list[float]:
        """The log marginal likelihood of each variable given a set, or what stands in for it."""
        return self.node_scores(families)

    def mutual(self, triples: Sequence[Triple]) -> list[float]:
        """Conditional mutual information."""
        sets = _four_sets(triples)
        entropies = self.entropies([mask for four in sets for mask in four])
        return (np.reshape(entropies, (-1, 4)) @ [-1, 1, 1, -1]).tolist()

    def gains(self, triples: Sequence[Triple]) -> list[float]:
        """Conditional mutual information less its complexity, averaged over both directions."""
        sets = _four_sets(triples)
        known, result = self._learn(mask for four in sets for mask in four), []
        for (x, y, _), four in zip(triples, sets, strict=True):
            neither, first, second, both = map(known.__getitem__, four)
            i, j = self._kinds[x], self._kinds[y]
            complexity = (second[i] - neither[i]) + (first[j] - neither[j])
            result.append((first[0] + second[0]) - (neither[0] + both[0]) - complexity / 2)
        return result

    def _learn(self, sets: Iterable[int]) -> dict[int, list[float]]:
        if new := list(set(sets).difference(self._known)):
            self._known.update(zip(new, self._measure(new).tolist(), strict=True))
        return self._known


def _four_sets(triples: Sequence[Triple]) -> list[tuple[int, int, int, int]]:
    """What is given: alone, with the first variable, with the second, and with both."""
    return [(a, a | 1 << x, a | 1 << y, a | 1 << x | 1 << y) for x, y, a in triples]


class CategoricalInformation(Information):
    """Of rows of codes with whole weights, with the factorised NML complexity."""

    def __init__(self, columns: Int[np.ndarray, "n rows"], weights: Weights) -> None:
        self._levels: list[int] = (columns.max(axis=1) + 1).tolist()
        self._sizes, rows = sorted(set(self._levels)), int(weights.sum())
        super().__init__([1 + self._sizes.index(size) for size in self._levels], rows)
        self._counter = functools.partial(_TabulatedSums, columns, weights.astype(np.int32))
        counts = np.arange(rows + 1.0)
        table = np.vstack([-special.xlogy(counts, counts / rows), log_regrets(self._sizes, counts)])
        self._sums = self._counter(table.T[None])

    def _measure(self, sets: Sequence[int]) -> Float[np.ndarray, "sets 1+kinds"]:
        return self._sums(sets)

    def parameters(self, variables: int) -> float:
        return math.prod(float(self._levels[v]) for v in members(variables)) - 1

    def evidence(self, families: Sequence[MaskedFamily]) -> list[float]:
        """Under a Dirichlet prior whose pseudocount is itself one of a few, all equally likely.

        A table that is nearly a function takes a small one, and so costs far less than in fNML.
        """
        cells = self._log_rising([given | 1 << v for v, given in families])
        kinds = [self._kinds[v] for v, _ in families]
        rows = self._log_rising([given for _, given in families], kinds)
        return special.logsumexp(cells - rows, axis=1, b=1 / len(_PSEUDOCOUNTS)).tolist()

    @functools.cached_property
    def _log_rising(self) -> "_TabulatedSums":
        """Log rising factorials from the pseudocount of a cell, and of a row of each kind."""
        starts = np.outer([1, *self._sizes], _PSEUDOCOUNTS)[:, None]
        counts = np.arange(self.rows + 1)[:, None]
        return self._counter(special.gammaln(starts + counts) - special.gammaln(starts))


class _TabulatedSums:
    """For a set of columns, the sum over its cells of `table[count]`. `table[0]` must be zero."""

    def __init__(
        self, columns: np.ndarray, weights: np.ndarray, tables: Float[np.ndarray, "tables counts k"]
    ) -> None:
        self._n, (_, self._length, self._k) = len(columns), tables.shape
        stacked = tables.reshape(-1, self._k)
        stacked = padded(stacked, rounded_up(len(stacked), 2**18), -(-self._k // 8) * 8)
        self._sums = CellSums(columns, weights, Partial(_looked_up, stacked))

    def __call__(self, sets: Sequence[int], tables: Sequence[int] = (0,)) -> np.ndarray:
        """The k sums of each bitmask, from its own table or from the first."""
        nodes = np.arange(self._n, dtype=np.int16)
        lists = compact(np.where(as_flags(sets, self._n), nodes, -1))
        return self._sums(lists, self._length * np.array(tables))[:, : self._k]


def _looked_up(
    tables: Array, counts: Int[Array, " cells"], start: Array
) -> Float[Array, "cells k"]:
    return take(tables, start + counts)


class GaussianInformation(Information):
    """Of standardised Gaussian rows, with the complexity of BIC.

    `offsets` turns a column's entropy into that in its own units.
    """

    def __init__(self, values: Values, weights: Weights, offsets: Vector) -> None:
        super().__init__([1] * values.shape[1], weights.sum())
        covariance = moments(values, weights)[1] / self.rows + RIDGE * np.eye(self.n)
        # Giving a variable adds no parameter to a pair's gain, so noise alone would make colliders.
        self.collider_price = np.log(self.rows) / 2
        self._spread = 2 * np.pi * np.e * covariance
        self._offsets = self.rows * offsets

    def _measure(self, sets: Sequence[int]) -> Float[np.ndarray, "sets 2"]:
        flags, logdets = as_flags(sets, self.n), np.zeros(len(sets))
        for some in groups(sizes := flags.sum(axis=1)):
            lists = np.nonzero(flags[some])[1].reshape(len(some), sizes[some[0]])
            logdets[some] = np.linalg.slogdet(self._spread[lists[..., None], lists[:, None]])[1]
        return np.column_stack([self.rows * logdets, (2 + sizes) * np.log(self.rows)]) / 2

    def parameters(self, variables: int) -> float:
        return variables.bit_count() * (variables.bit_count() + 3) / 2

    def entropies(self, sets: Sequence[int]) -> list[float]:
        return (super().entropies(sets) + as_flags(sets, self.n) @ self._offsets).tolist()
