"""Many independent searches of one model, from the host or inside a trace."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Bool, Float, PyTree

from jaxdag._graphs.dag import compacted
from jaxdag._graphs.draws import ancestries
from jaxdag._inference.search.beams import regrown
from jaxdag._inference.search.orders import Findings, Origin, SearchState, Task, begin, continued
from jaxdag._inference.search.parents import BestListed, GrowShrink, ParentFinder
from jaxdag._model.weights import FamilyWeights
from jaxdag._spaces.callback import compiled_toggles
from jaxdag._spaces.scorer import SLOTS, BulkScorer, Scorer, families_of
from jaxdag._support.compiling import as_one_kernel, compiled
from jaxdag._support.control import EAGER, TRACED
from jaxdag._support.forms import accelerated, by_platform
from jaxdag._support.runtime import (
    current_device,
    float64,
    host_device,
    namespace,
    parallel_map,
    running_on,
    threads,
)

UNIFORMS = 8191
"""Each search gets this many random numbers."""

_CHUNK = 4000
"""The host looks at the clock whenever a search has made this much more effort. It looks sooner
at first, when little is remembered, and where parent sets are large, since those are slow."""

_HINTS = 4
"""The most parents that a node begins with because they help it given all its possible parents."""

_REGROWN_GAIN, _REGROWN_DESCENTS = 1e-3, 12
"""A regrown set must gain so much, and is followed by so many descents."""

Searcher = Callable[[Origin, Bool[Any, "n n"], int], Findings]
"""Searches from each origin, with those novel edges and so many descents."""

Lateness = Callable[[float], bool]


def ancestor_matrices(dags: Bool[Any, "searches n n"]) -> Bool[Any, "searches n n"]:
    """`ancestries`, of matrices."""
    return ancestries(families_of(dags))


def origins_at(
    dags: Bool[Any, "searches n n"], uniforms: Float[Any, "searches _"], later: Any = 0
) -> Origin:
    """Random orders that fit some DAGs. A node with a larger value of `later` tends to be later."""
    xp, n = namespace(dags, uniforms), dags.shape[-1]
    reaches, keys = ancestor_matrices(dags), later + uniforms[:, -n:]
    # A node's key is at least that of its ancestors, and it has more ancestors than they do.
    keys = xp.maximum(keys, xp.where(reaches, keys[:, :, None], 0).max(axis=1))
    ranks = xp.argsort(xp.lexsort([reaches.sum(axis=1), keys], axis=1), axis=1)
    return Origin(ranks.astype(np.int32), dags, uniforms)


def fresh_origins(
    scorer: BulkScorer, hints: Bool[Any, "n n"], uniforms: Float[Any, "searches _"]
) -> Origin:
    """Random orders that follow any tiers. Every second search begins with the hints."""
    xp, every_second = scorer.control.xp, np.arange(len(uniforms))[:, None, None] % 2 == 0
    required = xp.broadcast_to(scorer.required, (len(uniforms), scorer.n, scorer.n))
    later = scorer.possible.sum(axis=0) / max(scorer.n / 8, 1)
    return origins_at(required, uniforms, later)._replace(edges=required | (hints & every_second))


def hinted_edges(scorer: BulkScorer) -> Bool[Any, "n n"]:
    """A few parents that matter beside all others. They may help only together."""
    xp, model, nodes = scorer.control.xp, scorer.model, np.arange(scorer.n)
    evidence, chosen = scorer.joint_evidence() * model.core, scorer.required
    for _ in range(_HINTS):
        left = xp.where(chosen, 0, evidence)
        room = model.size_weights[chosen.sum(axis=0) + 1] > -np.inf
        takes = room & (left.max(axis=0) > np.log(scorer.n))
        chosen = chosen | (takes & (nodes[:, None] == left.argmax(axis=0)))
    return chosen


def improved_by(found: Findings, derived: Findings) -> Findings:
    """The best search gives way to a better one that derives from it, so the two count once."""
    both = jax.tree.map(lambda *parts: np.concatenate(parts), found, derived)
    kept = np.arange(len(found.log_score))
    kept[found.log_score.argmax()] = both.log_score.argmax()
    return jax.tree.map(lambda field: field[kept], both)


def with_best_regrown(
    scorer: BulkScorer,
    search: Searcher,
    found: Findings,
    novel: Bool[np.ndarray, "n n"],
    uniforms: Float[np.ndarray, "searches _"],
) -> Findings:
    """On the host, the best search goes on from any better parent sets that beams can find."""
    dag = best = found.dag[found.log_score.argmax()]
    while ((grown := regrown(scorer, dag, ~dag, -_REGROWN_GAIN)) != dag).any():
        dag = grown
    if dag is best:
        return found
    return improved_by(found, search(origins_at(dag[None], uniforms[:1]), novel, _REGROWN_DESCENTS))


def traced_search(scorer: BulkScorer) -> Searcher:
    """Searches in turn, or on an accelerator side by side. A set has at most `SLOTS` parents."""
    toggles = Partial(FamilyWeights.toggles, scorer.model)
    finder = GrowShrink.of(scorer, toggles, min(scorer.n, SLOTS))

    def run(origins: Origin, novel: Any, descents: int) -> Findings:
        def one(memo: PyTree, origin: Origin) -> tuple[PyTree, Findings]:
            task = Task.of(novel, descents)
            memo, state = continued(finder, memo, begin(origin), origin.uniforms, task, 2**30)
            return memo, state.found

        def every() -> Findings:
            memo = finder.empty_memo(TRACED)
            if accelerated():
                return jax.vmap(one, (None, 0))(memo, origins)[1]
            return lax.scan(one, memo, origins)[1]

        return by_platform(every)

    return run


def _never_late(seconds: float) -> bool:
    return False


class HostSearch:
    """A `Searcher` on all cores. Each core keeps its memo from one call to the next.

    A search takes one small step after another, so it stays on the CPU beside an accelerator too.

    Args:
        is_late: Says whether to end the searches where they are. It gets the time they have taken.
        compiles: Whether JAX can trace the finder. Otherwise it runs in NumPy.
        padding: How many nodes the finder has beyond those of the model.

    Attributes:
        cut_short: Whether the last call was late.
    """

    def __init__(
        self,
        finder: ParentFinder,
        is_late: Lateness = _never_late,
        compiles: bool = True,
        padding: int = 0,
    ) -> None:
        self._padding = padding
        self._is_late, self._compiles, self.cut_short = is_late, compiles, False
        self._device = host_device() if compiles else current_device()
        with float64():
            self._finder = jax.device_put(finder, self._device) if compiles else finder
        cores = threads(self._device) if compiles else 1
        self._memos = [finder.empty_memo(EAGER) for _ in range(cores)]

    @classmethod
    def of(cls, scorer: Scorer, is_late: Lateness = _never_late) -> "HostSearch":
        """For a model."""
        if scorer.listed:
            found = [scorer.small_sets(node, scorer.max_parents) for node in range(scorer.n)]
            sets = np.vstack([compacted(sets, max(scorer.max_parents, 1)) for sets, _ in found])
            nodes = np.arange(scorer.n).repeat([len(weights) for _, weights in found])
            weights = np.concatenate([weights for _, weights in found])
            return cls(BestListed(nodes, sets, weights, scorer.n), is_late)
        score, traced = scorer.model.score, compiled_toggles(scorer)
        width = min(24 if score.plain else 12, scorer.max_parents + 1)
        padding = len(scorer.compiled_model.required) - scorer.n if traced else 0
        finder = GrowShrink.of(scorer, traced or scorer.toggles, width, score.plain, padding)
        return cls(finder, is_late, traced is not None, padding)

    def __call__(self, origins: Origin, novel: Any, descents: int) -> Findings:
        """If a result fills the finder's lists of parents, all search on with longer ones."""
        finder, start = self._finder.with_room_for(_largest_family(origins.edges)), time.monotonic()
        while True:
            self._finder = finder
            found = self._run(origins, Task.of(novel, descents, self._padding), start)
            finder = finder.with_room_for(_largest_family(found.dag))
            if self.cut_short or finder is self._finder:
                return found
            origins = origins._replace(ranks=found.ranks, edges=found.dag)

    def _run(self, origins: Origin, task: Task, start: float) -> Findings:
        states = [begin(Origin(*fields), self._padding) for fields in zip(*origins, strict=True)]

        def work(core: int) -> None:
            for index in waiting:
                size = _largest_family(states[index].position.families.parents.T)
                effort, most = int(states[index].effort), _CHUNK // (1 + (size // 12) ** 2)
                until = np.int32(max(effort + min(effort, most), task.nodes + 1))
                given: Any = self._memos[core], states[index], origins.uniforms[index], task, until
                if self._compiles:
                    self._memos[core], state = compiled(_continued_alone, donated=(1,))(
                        self._finder, *jax.device_put(given, self._device)
                    )
                else:
                    self._memos[core], state = continued(self._finder, *given)
                states[index] = jax.device_get(state)

        self.cut_short = False
        with running_on(self._device), float64(), np.errstate(invalid="ignore"):
            while unfinished := [i for i, state in enumerate(states) if not task.done(state)]:
                waiting = iter(unfinished)
                parallel_map(work, range(len(self._memos))) if self._compiles else work(0)
                ended = all(map(task.done, states))
                if not (ended or self.cut_short) and self._is_late(time.monotonic() - start):
                    self.cut_short, task = True, task._replace(effort=np.int32(0))
        found = (state.found.of_first(int(task.nodes)) for state in states)
        return jax.tree.map(lambda *leaves: np.stack(leaves), *found)


def _largest_family(dags: Bool[np.ndarray, "*searches n n"]) -> int:
    return int(dags.sum(axis=-2).max())


def _continued_alone(finder: ParentFinder, *arguments: Any) -> tuple[PyTree, SearchState]:
    if finder.plain:
        return as_one_kernel(continued, finder, *arguments)
    return continued(finder, *arguments)
