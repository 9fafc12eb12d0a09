"""Iterated widening of the search space (Kuipers, Suter and Moffa, 2018).

A round searches the starting space, the equivalence class of the best DAG so far, and parents
from outside both. The paper tabulates every outside parent, one at a time. Here every one is
scored against the best DAG's parent sets, and only the most promising join the tables. That takes
n times less room, and lets several join a set at once.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from jaxdag._graphs.matrices import Graph, cpdag, layers
from jaxdag._search.orders import Order, anneal, best_within
from jaxdag._tables.candidates import MOST_ENTRIES, greedy_pass, padded
from jaxdag._tables.scorer import Scorer
from jaxdag._tables.tables import Tables

_CANDIDATES = 11
"""How many candidates a node has, unless its neighbours in the best DAG leave too little room."""

_SURE = 3
"""How many of them are kept for parents that come earlier in the best order."""

_PATIENCE = 3
_LEAST_GAIN = 1e-6
_MOST_WORK = 2**26


@dataclasses.dataclass(frozen=True)
class Round:
    """The space that was searched, the best DAG so far, and whether to search on."""

    candidates: Graph
    dag: Graph
    log_score: float
    last: bool


def rounds(scorer: Scorer, start: Graph | None, rng: np.random.Generator) -> Iterator[Round]:
    """Search until a few rounds in a row find nothing better."""
    n = len(scorer.names)
    size = int(np.clip(np.log2(_MOST_WORK / scorer.cost / n), 8, _CANDIDATES))
    kept = scorer.required if start is None else scorer.required | (start & scorer.possible)
    candidates = greedy_pass(scorer, kept) if start is None else kept
    order = 1 + np.lexsort((rng.random(n), layers(scorer.required))).argsort()
    log_score, idle, entries = -np.inf, 0, 0
    while idle < _PATIENCE:
        tables = Tables(scorer, [tuple(np.flatnonzero(own).tolist()) for own in candidates.T])
        entries = padded(tables, entries)
        space = tables.space(entries, "maxima")
        options = [order, anneal(tables, space, order, rng)]
        codes = np.array([best_within(tables, option) for option in options])
        scores = tables.log_scores(codes)
        better = int(scores[1] >= scores[0] - _LEAST_GAIN)
        idle = 0 if scores[better] > log_score + _LEAST_GAIN else idle + 1
        order, log_score, best = (
            options[better],
            float(scores[better]),
            tables.decode(codes[[better]]),
        )
        dag = best.edge_frequencies() > 0
        yield Round(candidates, dag, log_score, last=idle == _PATIENCE)
        merit = _gains(scorer, best.parent_lists()[0]) + idle * rng.gumbel(size=(n, n))
        candidates = _widened(scorer, kept | dag, cpdag(dag), merit, order, size)


def _gains(scorer: Scorer, parents: Int[np.ndarray, "n width"]) -> Float[np.ndarray, "n n"]:
    """What each edge adds to its child's score: beside the child's parents, or in place of one."""
    sets = [tuple(own[own >= 0].tolist()) for own in parents]
    bases = [
        (v, tuple(u for u in own if u != out)) for v, own in enumerate(sets) for out in (None, *own)
    ]
    first = np.cumsum([0, *(len(own) + 1 for own in sets[:-1])])
    weights = scorer.extensions(bases)
    return np.maximum.reduceat(weights, first).T - np.diag(weights[first])


def _widened(
    scorer: Scorer,
    kept: Graph,
    equivalent: Graph,
    merit: Float[np.ndarray, "n n"],
    order: Order,
    size: int,
) -> Graph:
    """The kept edges; then those that fit the order, the class's other edges, and the best rest."""
    chosen = kept.copy()

    def add(open_: Graph, room: int | Int[np.ndarray, " n"]) -> None:
        open_ = open_ & scorer.possible & ~chosen
        places = np.argsort(np.argsort(-np.where(open_, merit, -np.inf), axis=0), axis=0)
        chosen[open_ & (places < np.minimum(room, most - chosen.sum(axis=0)))] = True

    most = min(
        scorer.width, max(int(np.log2(MOST_ENTRIES / len(kept))) + 3, kept.sum(axis=0).max())
    )
    add(order[:, None] < order, _SURE)
    add(equivalent, most)
    add(scorer.possible, np.maximum(size - chosen.sum(axis=0), 1))
    return chosen
