"""The search for the single best DAG, in rounds of restarts."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np

from jaxdag._graphs.matrices import Graph
from jaxdag._inference.exact.families import folded
from jaxdag._inference.search.parents import BestListed
from jaxdag._inference.search.restarts import (
    UNIFORMS,
    HostSearch,
    Lateness,
    fresh_origins,
    hinted_edges,
    origins_at,
    with_best_regrown,
)
from jaxdag._spaces.candidates import default_entries, table_entries
from jaxdag._spaces.complete import complete_tables
from jaxdag._spaces.scorer import Scorer
from jaxdag._support.clock import Clock

_AGREEING, _PATIENCE = 3, 4
"""The search ends once so many restarts reach its best score, or so many rounds gain nothing. If
that many restarts have come near the score, one such round of full length is enough."""

_MOST_DESCENTS = 200
"""A round that has a restart short of the best score is followed by twice as many, up to this."""

_LEAST_GAIN = 1e-6

_NEAR = 10.0
"""A local optimum is near the best if its log score is within this. A round reports their edges."""


@dataclasses.dataclass(frozen=True)
class BestSoFar:
    """The edges that a round considered, the best DAG so far, and whether it is the last."""

    candidates: Graph
    dag: Graph
    log_score: float
    last: bool


def best_dags(
    scorer: Scorer, start: Graph | None, rng: np.random.Generator, clock: Clock
) -> Iterator[BestSoFar]:
    """Each round has two restarts. Unless those agree, two more searches go on from the best DAG.

    With a `start`, a first round keeps to its edges.
    """
    dag, best, scores, idle = scorer.required, -np.inf, list[float](), 0
    descents, none = int(np.clip(scorer.n // 2, 24, _MOST_DESCENTS)), np.zeros_like(dag)
    if start is not None:
        edge_weights = np.where(start | dag, scorer.model.edge_weights, -np.inf)
        within = Scorer(dataclasses.replace(scorer.model, edge_weights=edge_weights), scorer.names)
        found = HostSearch.of(within)(
            fresh_origins(within, dag, rng.random((2, UNIFORMS))), none, descents
        )
        dag, best = found.dag[found.log_score.argmax()], float(found.log_score.max())
        yield BestSoFar(start | scorer.required, dag, best, last=False)
    search = _search_of(scorer, lambda seconds: clock.should_stop(seconds > 2 and clock.is_past()))
    hints, last = hinted_edges(scorer), False
    while not last:
        origins = fresh_origins(scorer, hints, rng.random((2, UNIFORMS)))
        if best > min(scores, default=-np.inf) + _LEAST_GAIN:
            onward = origins_at(np.stack([dag] * 2), rng.random((2, UNIFORMS)))
            origins = jax.tree.map(lambda *parts: np.concatenate(parts), origins, onward)
        found = search(origins, none, descents)
        if not search.cut_short:
            found = with_best_regrown(scorer, search, found, none, origins.uniforms)
        scores += found.log_score[:2].tolist()
        top, links = int(found.log_score.argmax()), dag | dag.T
        idle = 0 if found.log_score[top] > best + _LEAST_GAIN else idle + 1
        if not idle:
            dag, best = found.dag[top], float(found.log_score[top])
        near = (
            links | dag | dag.T | (found.margins[top] > -_NEAR) | (none if start is None else start)
        )
        reach = _NEAR if idle and descents == _MOST_DESCENTS else _LEAST_GAIN
        if min(scores[-2:]) < best - _LEAST_GAIN:
            descents = min(2 * descents, _MOST_DESCENTS)
        last = idle == _PATIENCE or sum(score > best - reach for score in scores) >= _AGREEING
        yield BestSoFar(near & scorer.possible, dag, best, last and not search.cut_short)


def _search_of(scorer: Scorer, is_late: Lateness) -> HostSearch:
    """Where all sets are soon scored, each node gets its best set, and not a greedy one."""
    counts = scorer.possible.sum(axis=0)
    if counts.max() > scorer.width or table_entries(scorer, counts) > default_entries(
        scorer.n, scorer.cost
    ):
        return HostSearch.of(scorer, is_late)
    tables, columns = complete_tables(scorer), []
    for node in range(scorer.n):
        best = weights = tables.table(node)
        for bit in range(counts[node]):
            best = folded(np.maximum, best, bit)
        masks = np.flatnonzero((weights == best) & (weights > -np.inf))  # No subset beats these.
        columns.append((np.full(len(masks), node), masks, weights[masks]))
    nodes, masks, weights = map(np.concatenate, zip(*columns, strict=True))
    sets = tables.codebook.members(nodes, masks)
    return HostSearch(BestListed(nodes, sets, weights, scorer.n), is_late)
