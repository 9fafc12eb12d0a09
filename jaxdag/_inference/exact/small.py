"""The sums of `recurrence` in NumPy, for so few nodes that they end before a compiler would.

All sets of one size are taken together, each with every set of sinks that could be added to it.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdag._inference.exact.families import FullTables, over_subsets
from jaxdag._inference.exact.recurrence import best_orders
from jaxdag._support.runtime import finite_or_zero

SetValues = Float[np.ndarray, " 2**n"]


class _Level(NamedTuple):
    """The sets of one size, and the nodes that each lacks.

    The other fields have a column for each subset of those nodes, which are taken as sinks: the
    set with them, their total `log Z`, and the sign of their term.
    """

    sets: Int[np.ndarray, " sets"]
    others: Int[np.ndarray, "sets k"]
    unions: Int[np.ndarray, "sets 2**k"]
    logs: Float[np.ndarray, "sets 2**k"]
    signs: Float[np.ndarray, " 2**k"]

    def terms(self, totals: SetValues, scale: SetValues) -> Float[np.ndarray, "sets 2**k"]:
        """Those of the recurrence, relative to the scale of their union."""
        return self.signs * np.exp(totals[self.sets, None] + self.logs - scale[self.unions])


def small_log_totals(sums: FullTables) -> SetValues:
    """As `recurrence.log_totals`."""
    scale = finite_or_zero(best_orders(sums))
    pending, logs = np.zeros((2, len(scale)))
    pending[0] = 1
    for level in _levels(sums, range(len(sums) + 1)):
        with np.errstate(divide="ignore"):
            logs[level.sets] = np.log(np.maximum(pending[level.sets], 0)) + scale[level.sets]
        pending += np.bincount(level.unions.ravel(), level.terms(logs, scale).ravel(), len(logs))
    return logs


def small_probabilities(sums: FullTables, logs: SetValues) -> tuple[SetValues, FullTables]:
    """As `recurrence.probabilities`."""
    closed, by_node, scale = np.zeros(len(logs)), np.zeros(sums.shape), finite_or_zero(logs)
    closed[-1] = 1
    for level in _levels(sums, reversed(range(len(sums)))):
        flows = level.terms(logs, scale) * closed[level.unions]
        for sinks in level.others.T[::-1]:
            without, with_ = np.split(flows, 2, axis=1)
            by_node[sinks, level.sets], flows = with_.sum(axis=1), without + with_
        closed[level.sets] = flows[:, 0]
    return np.maximum(closed, 0), np.maximum(by_node, 0)


def _levels(sums: FullTables, sizes: Iterable[int]) -> Iterator[_Level]:
    n, counts = len(sums), np.bitwise_count(np.arange(sums.shape[1]))
    for size in sizes:
        sets = np.flatnonzero(counts == size)
        others = np.nonzero(sets[:, None] >> np.arange(n) & 1 == 0)[1].reshape(len(sets), -1)
        unions = over_subsets(1 << others, np.add, 0) + sets[:, None]
        signs = np.where(counts[: 2 ** (n - size)] % 2, 1.0, -1.0)
        signs[0] = 0
        yield _Level(
            sets, others, unions, over_subsets(sums[others, sets[:, None]], np.add, 0.0), signs
        )
