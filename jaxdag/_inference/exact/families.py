"""The weights of all parent sets, by bitmask over all nodes, and what it takes to have them."""

import functools
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxdag._spaces.complete import family_counts
from jaxdag._spaces.scorer import MOST_CANDIDATES, SECONDS_PER_COST, Scorer
from jaxdag._spaces.tables import WeightTables
from jaxdag._support.errors import InputError
from jaxdag._support.runtime import parallel_map

MOST_NODES = MOST_CANDIDATES + 1

_BYTES = 150
"""The peak memory for each node and set of nodes."""

_QUICK_WORK = 2**28
"""Scoring this much, in units of `LocalScore.cost`, takes about as long as a sampler's warm-up."""

_SECONDS_PER_PAIR, _SECONDS_PER_SET = 2e-8, 1.5e-6
"""For each pair of a set and a superset, and for each node and set."""

_GRACE_SECONDS = 6

FullTables = Float[np.ndarray, "n 2**n"]


def check_exact_size(n: int) -> None:
    """Refuse a problem that is too large, before anything is allocated."""
    if n > MOST_NODES:
        digits = math.log10(_BYTES * n) + n * math.log10(2) - 9
        size = f"{10**digits:,.0f}" if digits < 9 else f"10^{digits:.0f}"
        raise InputError(
            f"Exact inference on {n} variables would need about {size} GB of memory, and its time "
            f"triples with each variable. The limit is {MOST_NODES}. Leave variables out, or "
            "use a method that is not exact."
        )


def check_exact_time(scorer: Scorer, max_seconds: float) -> None:
    """Refuse a problem that would overrun the limit, since half a sum is no result."""
    check_exact_size(scorer.n)
    if (seconds := exact_seconds(scorer)) > max_seconds + _GRACE_SECONDS:
        raise InputError(
            f"Exact inference would take about {seconds:,.0f} s, and cannot stop early. Raise "
            f'max_seconds from {max_seconds:g}, or give method="auto".'
        )


def exact_seconds(scorer: Scorer) -> float:
    """Roughly the time of scoring all parent sets and summing over all DAGs, on two cores."""
    scoring = min(family_counts(scorer)) * scorer.cost * SECONDS_PER_COST
    return scoring + _SECONDS_PER_PAIR * 3**scorer.n + _SECONDS_PER_SET * scorer.n * 2**scorer.n


def is_quick(scorer: Scorer, most_nodes: int) -> bool:
    """Whether there are few enough nodes, and all their parent sets are soon scored."""
    few = scorer.n <= most_nodes
    return few and min(family_counts(scorer)) * scorer.cost <= _QUICK_WORK


def spread_out(tables: WeightTables) -> FullTables:
    """The log weights, with -inf for the sets that are in no table."""
    n = len(tables.starts)
    full = np.full((n, 2**n), -np.inf)
    for node, candidates in enumerate(tables.codebook.candidates):
        sets = np.zeros(1, np.int32)
        for parent in candidates[candidates >= 0]:
            sets = np.r_[sets, sets + (1 << parent)]
        full[node, sets] = tables.table(node)
    return full


def sums_within(full: FullTables) -> FullTables:
    """For each node and set, the log of the total over its subsets."""
    return _transform(add_logs, full)


def maxima_within(full: FullTables) -> FullTables:
    """For each node and set, the largest value among its subsets."""
    return _transform(np.maximum, full)


def add_logs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """`np.logaddexp`, from functions that NumPy vectorises."""
    with np.errstate(invalid="ignore"):
        return np.maximum(first, second) + np.log1p(np.exp(np.fmin(-abs(first - second), 0)))


def folded(
    combine: Callable[..., np.ndarray], table: Float[np.ndarray, " 2**k"], bit: int
) -> Float[np.ndarray, " 2**k"]:
    """One stage of the transforms in `lattice`: each set with the bit takes in the one without."""
    table = table.copy()
    without, with_ = table.reshape(-1, 2, 2**bit).swapaxes(0, 1)
    with_[...] = combine(with_, without)
    return table


def over_subsets(values: np.ndarray, combine: np.ufunc, empty: float) -> np.ndarray:
    """For each row, its values combined over every subset of the columns, by bitmask."""
    table = np.full((len(values), 2 ** values.shape[1]), empty)
    for bit, column in enumerate(values.T):
        combine(table[:, : 2**bit], column[:, None], out=table[:, 2**bit : 2 ** (bit + 1)])
    return table


def _transform(combine: Callable[..., np.ndarray], full: FullTables) -> FullTables:
    def of_row(row: Float[np.ndarray, " 2**n"]) -> Float[np.ndarray, " 2**n"]:
        return functools.reduce(functools.partial(folded, combine), range(len(full)), row)

    return np.array(parallel_map(of_row, list(full)))
