"""Structural EM (Friedman, 1997), with draws of the gaps in place of their expectations.

Gaps that are drawn under a sparse DAG speak against a richer one, and so can lock it in. The chains
therefore cool independently, from rich DAGs. Then a search finds the best DAG of their pooled
tables, and each chain takes from it what suits its own. This goes on until a search gains little.
"""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxdag._graphs.dag import listed_members
from jaxdag._graphs.matrices import Graph
from jaxdag._inference.engine.modes import NEGLIGIBLE
from jaxdag._inference.exact.families import is_quick
from jaxdag._inference.exact.solution import Solution
from jaxdag._inference.gaps.chains import GapChains
from jaxdag._inference.search.restarts import (
    UNIFORMS,
    HostSearch,
    fresh_origins,
    hinted_edges,
    origins_at,
)
from jaxdag._model.gaps.scores import Fills
from jaxdag._spaces.scorer import Scorer
from jaxdag._support.keys import as_generator

_COOLING_STEPS, _TAKING_STEPS, _WEIGHING_STEPS, _MOVES = 20, 4, 6, 3

_MOST_ROUNDS = 6

_QUICK_NODES = 14

_DESCENTS = 24

_COPIES = 16
"""So many completed tables are pooled. Only linear regressions cost the same for any number of
rows, so other scores pool no more than double them."""

_LONG_TABLE, _LONG_TABLE_COPIES = 4000, 4
"""In a table of more rows than the first number, those other scores take most of a fit's time. They
then pool no more copies than the second."""


def structural_em(
    chains: GapChains,
    scorer_of: Callable[[Fills], Scorer],
    key: PRNGKeyArray,
    is_late: Callable[[], bool],
) -> tuple[Fills, bool]:
    """The fills to pool, and whether the search has settled."""
    rng, best = as_generator(key, "structural EM"), None

    def step(heat: float = 0, model: Graph | None = None) -> Float[np.ndarray, " chains"]:
        for _ in range(_MOVES):
            if model is not None:
                chains.trade(np.broadcast_to(model.T, chains.into.shape), None, None, rng)
            chains.explore(rng)
        chains.heat(heat)
        return chains.redraw(rng)

    for heat in [*np.linspace(1, 0, _COOLING_STEPS), 0]:
        step(0 if (late := is_late()) else heat)
        if late:
            return _pooled(chains, rng), False
    for _ in range(_MOST_ROUNDS):
        scorer, earlier = scorer_of(fills := _pooled(chains, rng)), best
        best = _best_dag(scorer, chains.dags[0].T if best is None else best, rng, is_late)
        if is_late():
            break
        # Two draws of the gaps disagree about the weak edges, which are as many as the variables.
        if earlier is not None and _gain(scorer, best, earlier) < NEGLIGIBLE + scorer.n / 2:
            return fills, True
        for _ in range(_TAKING_STEPS):
            step(model=best)
        chains.replace_poor(np.array([step() for _ in range(_WEIGHING_STEPS)]), rng)
    return fills, False


def _pooled(chains: GapChains, rng: np.random.Generator) -> Fills:
    """Each row comes from a chain of its own, so that no one DAG leaves its mark on a table."""
    tables = chains.tables
    rows, incomplete = len(tables.data.weights), tables.gap_rows.max() + 1
    most = _LONG_TABLE_COPIES if rows > _LONG_TABLE else _COPIES
    count = _COPIES if tables.is_linear else min(rows // incomplete, most)
    sources = rng.integers(tables.count, size=incomplete)[tables.gap_rows]
    return np.take_along_axis(
        tables.fills(), (sources + np.arange(count)[:, None]) % tables.count, 0
    )


def _best_dag(
    scorer: Scorer, start: Graph, rng: np.random.Generator, is_late: Callable[[], bool]
) -> Graph:
    if is_quick(scorer, _QUICK_NODES):
        return Solution(scorer).optimum()[0]
    fresh = fresh_origins(scorer, hinted_edges(scorer), rng.random((1, UNIFORMS)))
    onward = origins_at(start[None], rng.random((1, UNIFORMS)))
    origins = jax.tree.map(lambda *parts: np.concatenate(parts), fresh, onward)
    search = HostSearch.of(scorer, lambda _: is_late())
    found = search(origins, np.zeros_like(start), _DESCENTS)
    return found.dag[found.log_score.argmax()]


def _gain(scorer: Scorer, dag: Graph, other: Graph) -> float:
    nodes = np.arange(scorer.n, dtype=np.int32)
    new, old = (np.trace(scorer.extensions(nodes, listed_members(x.T))) for x in (dag, other))
    return float(new - old)
