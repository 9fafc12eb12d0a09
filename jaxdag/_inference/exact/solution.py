"""All that can be read from the subset recurrences of one model."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdag._inference.exact import recurrence
from jaxdag._inference.exact.families import (
    FullTables,
    check_exact_size,
    maxima_within,
    spread_out,
    sums_within,
)
from jaxdag._inference.exact.layers import draw_parents, draw_partitions
from jaxdag._inference.exact.small import small_log_totals, small_probabilities
from jaxdag._spaces.codebook import Codes
from jaxdag._spaces.complete import complete_tables
from jaxdag._spaces.scorer import Scorer
from jaxdag._spaces.tables import WeightTables
from jaxdag._support.compiling import on_device
from jaxdag._support.runtime import finite_or_zero, float64, parallel_map

EdgeProbabilities = Float[np.ndarray, "n n"]

_DRAWS_AT_ONCE = 1000

_MOST_IN_NUMPY = 13
"""Up to this many nodes, NumPy is done sooner than JAX has compiled."""


class Solution:
    """The exact posterior. Each part is computed when it is first needed.

    Sets are bitmasks over all nodes.
    """

    def __init__(self, scorer: Scorer) -> None:
        check_exact_size(scorer.n)
        self._scorer = scorer
        self.tables = _tables_of(scorer)
        self._weights = spread_out(self.tables)
        self._nodes = np.arange(len(self._weights))

    @functools.cached_property
    def parent_sets(self) -> FullTables:
        """The probability that each node has each set as its parents.

        Given its non-descendants, a node takes any set within them by weight (Pensar et al., 2020).
        """
        with np.errstate(divide="ignore"):
            per_weight = np.log(self._probabilities[1]) - finite_or_zero(self._sums)
        return np.exp(self._weights + sums_within(per_weight[:, ::-1])[:, ::-1])

    def edges(self) -> EdgeProbabilities:
        """The probability of each edge, `[parent, child]`."""
        return np.minimum(_by_member(self.parent_sets, 1).T, 1)

    def ancestors(self) -> EdgeProbabilities:
        """The probability of each directed path, `[ancestor, descendant]`."""
        paths = _by_member(self._probabilities[1], 0)
        return np.minimum(paths, 1) * (self._nodes[:, None] != self._nodes)

    def log_evidence(self) -> float:
        """The log probability of the data: the total weight, over that of the prior alone."""
        prior = Scorer(self._scorer.model.prior(), self._scorer.names)
        totals = [lambda: self._totals, lambda: _log_totals(spread_out(_tables_of(prior)))]
        posterior_total, prior_total = parallel_map(lambda compute: compute()[-1], totals)
        return float(posterior_total - prior_total)

    def coverage(
        self, core: Bool[np.ndarray, "n n"], extra_parents: int = 0, any_up_to: int = 0
    ) -> tuple[float, Float[np.ndarray, " n"]]:
        """The probability that a search space holds all nodes' parents, and each node's."""
        sets, inside = np.arange(self._weights.shape[1]), (core << self._nodes[:, None]).sum(axis=0)
        held = (np.bitwise_count(sets & ~inside[:, None]) <= extra_parents) | (
            np.bitwise_count(sets) <= any_up_to
        )
        joint = np.exp(_log_totals(np.where(held, self._weights, -np.inf))[-1] - self._totals[-1])
        return min(float(joint), 1), np.minimum(np.sum(self.parent_sets, axis=1, where=held), 1)

    def optimum(self) -> tuple[Bool[np.ndarray, "n n"], float]:
        """A DAG of the highest weight, and its log weight (Silander and Myllymaki, 2006)."""
        maxima, nodes = maxima_within(self._weights), self._nodes
        best = _computed(recurrence.best_orders, recurrence.best_orders, maxima)
        sets, dag = np.arange(len(best)), np.zeros((len(nodes),) * 2, bool)
        left = len(best) - 1
        while left:
            rest = left & ~(1 << nodes)
            sink = np.where(rest < left, best[rest] + maxima[nodes, rest], -np.inf).argmax()
            left = rest[sink]
            parents = np.where(sets & ~left == 0, self._weights[sink], -np.inf).argmax()
            dag[:, sink] = parents >> nodes & 1
        return dag, float(best[-1])

    def draw(self, count: int, rng: np.random.Generator) -> Codes:
        """Independent DAGs, as codes of `tables`: at least `count` of them."""
        batches = -(-count // _DRAWS_AT_ONCE)
        with np.errstate(divide="ignore"):
            log_rest = np.log(self._probabilities[0]) - finite_or_zero(self._totals)
        ranks = draw_partitions(self._sums, log_rest, batches * _DRAWS_AT_ONCE, rng)
        codebook, uniforms = self.tables.codebook, rng.random(ranks.shape)

        def parents_of(node: int) -> Int[np.ndarray, " draws"]:
            layers = ranks[codebook.candidates[node, : codebook.counts[node]]]
            return draw_parents(self.tables.table(node), layers, ranks[node], uniforms[node])

        return np.column_stack(parallel_map(parents_of, range(len(ranks))))

    @functools.cached_property
    def _sums(self) -> FullTables:
        return sums_within(self._weights)

    @functools.cached_property
    def _totals(self) -> Float[np.ndarray, " 2**n"]:
        return _computed(small_log_totals, recurrence.log_totals, self._sums)

    @functools.cached_property
    def _probabilities(self) -> tuple[Float[np.ndarray, " 2**n"], FullTables]:
        return _computed(small_probabilities, recurrence.probabilities, self._sums, self._totals)


def _tables_of(scorer: Scorer) -> WeightTables:
    return complete_tables(scorer, in_numpy=scorer.n <= _MOST_IN_NUMPY)


def _log_totals(weights: FullTables) -> Float[np.ndarray, " 2**n"]:
    return _computed(small_log_totals, recurrence.log_totals, sums_within(weights))


def _computed(
    small: Callable[..., Any], large: Callable[..., Any], tables: FullTables, *more: np.ndarray
) -> Any:
    """By the function in NumPy if there are few nodes, and otherwise by that in JAX."""
    if len(tables) <= _MOST_IN_NUMPY:
        return small(tables, *more)
    with float64():
        return on_device(large, tables, *more)


def _by_member(by_set: FullTables, present: int) -> EdgeProbabilities:
    """`[v, u]`: row v's total over the sets that hold u, or over those that do not."""
    n = len(by_set)
    return np.stack(
        [by_set.reshape(n, -1, 2, 2**u)[:, :, present].sum((1, 2)) for u in range(n)], 1
    )
