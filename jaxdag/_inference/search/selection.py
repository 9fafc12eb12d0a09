"""The ways of Viinikka et al. (2020) to choose k candidate parents for each node."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxdag._data.dataset import Dataset
from jaxdag._graphs.dag import selected
from jaxdag._graphs.matrices import Graph, parent_tuples
from jaxdag._inference.exact.families import FullTables, sums_within
from jaxdag._inference.search.constraints import iamb, stable_pc
from jaxdag._inference.search.ges import greedy_equivalence_search
from jaxdag._inference.search.independence import as_test, critical_value
from jaxdag._model.weights import build_weights
from jaxdag._spaces.scorer import Scorer
from jaxdag._support.runtime import float64

_RESAMPLES = 20
_CRITICAL = critical_value(0.05)
_LEAST_GAIN = 1e-9


def top(scorer: Scorer, k: int, first: Graph | None = None) -> Graph:
    """The best single parents, beside the required ones. Those flagged `first` go ahead."""
    bases = list(enumerate(parent_tuples(scorer.required)))
    ahead = np.zeros_like(scorer.possible) if first is None else first
    order = np.lexsort(
        (-scorer.extensions_of(bases).T, ~ahead, ~scorer.required, ~scorer.possible), 0
    )
    return scorer.possible & (order.argsort(axis=0) < k)


def greedy(scorer: Scorer, k: int) -> Graph:
    """Add, again and again, the parent that makes the best set together with those chosen."""
    chosen = scorer.required.copy()
    for node, flags in enumerate(chosen.T):
        members, goodness = np.flatnonzero(flags).tolist(), np.full(len(flags), -np.inf)
        bases = _subsets(members)[-1:]
        while len(members) < min(k, int(scorer.possible[:, node].sum())):
            goodness = np.maximum(goodness, scorer.extend(node, bases).max(axis=0))
            members.append(_best(scorer, node, members, goodness))
            bases = _subsets(members)[2 ** (len(members) - 1) :]  # Those with the new member.
        flags[members] = True
    return chosen


def back_and_forth(scorer: Scorer, k: int, rng: np.random.Generator) -> Graph:
    """From a random choice, drop the worst candidate and add the best until they are the same."""
    chosen = np.zeros_like(scorer.possible)
    for node, flags in enumerate(chosen.T):
        needed = np.flatnonzero(scorer.required[:, node]).tolist()
        optional = np.flatnonzero(scorer.possible[:, node] & ~scorer.required[:, node])
        members = rng.permutation(optional)[: k - len(needed)].tolist()
        while 0 < len(members) < len(optional):
            bases = np.hstack(
                [_subsets(members), np.tile(_subsets(needed)[-1], (2 ** len(members), 1))]
            )
            weights = scorer.extend(node, bases)
            held = bases[:, : len(members)] >= 0
            worth = np.where(held, weights[:, node, None], -np.inf).max(axis=0)
            worst = int(worth.argmin())
            goodness = weights[~held[:, worst]].max(axis=0)
            best = _best(scorer, node, needed + members, goodness)
            if not goodness[best] > worth[worst] + _LEAST_GAIN:
                break
            members[worst] = best
        flags[needed + members] = True
    return chosen


def optimal(scorer: Scorer, k: int, parent_sets: FullTables) -> Graph:
    """The candidates that most probably hold all of a node's parents."""
    with np.errstate(divide="ignore"):
        covered = sums_within(np.log(parent_sets))
    nodes, sets = np.arange(len(covered)), np.arange(covered.shape[1])
    possible = (scorer.possible << nodes[:, None]).sum(axis=0)[:, None]
    fits = np.bitwise_count(sets) == np.minimum(np.bitwise_count(possible), k)
    best = np.where(fits & (sets & ~possible == 0), covered, -np.inf).argmax(axis=1)
    return best >> nodes[:, None] & 1 == 1


def _pc(data: Dataset) -> Graph:
    return stable_pc(as_test("auto", data), len(data.names), _CRITICAL, len(data.names))


def _blankets(data: Dataset) -> Graph:
    return iamb(as_test("auto", data), len(data.names), _CRITICAL)


def _ges(data: Dataset) -> Graph:
    with float64():
        return greedy_equivalence_search(Scorer(build_weights(data, "bic", "uniform"), data.names))


SEARCHES: dict[str, Callable[[Dataset], Graph]] = {"pc": _pc, "mb": _blankets, "ges": _ges}


def bootstrapped(search: str, data: Dataset, rng: np.random.Generator) -> Graph:
    """Every possible parent that a search finds in any resample of the rows."""
    rows = data.weights.sum()
    resamples = rng.multinomial(round(rows), data.weights / rows, _RESAMPLES).astype(float)
    found = [SEARCHES[search](dataclasses.replace(data, weights=counts)) for counts in resamples]
    return np.any(found, axis=0)


def _best(scorer: Scorer, node: int, members: list[int], goodness: Float[np.ndarray, " n"]) -> int:
    others = np.setdiff1d(np.flatnonzero(scorer.possible[:, node]), members)
    return int(others[goodness[others].argmax()])


def _subsets(nodes: Sequence[int]) -> Int[np.ndarray, "2**k k"]:
    """Every subset of some nodes, by bitmask, with -1 for those left out."""
    return selected(np.array(nodes, np.int32), np.arange(2 ** len(nodes)))
