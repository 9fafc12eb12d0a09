"""What searches know of the modes of the posterior.

Draws cannot show a mode that no chain has visited, and the candidates that they ask for only
confirm them. A search has no candidates. So searches choose the first candidates and the chains'
starts, and at each review they go on from the draws, to look for weight that those lack.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdag._inference.search.beams import regrown
from jaxdag._inference.search.large_sets import has_large_rival, saturable
from jaxdag._inference.search.orders import Findings
from jaxdag._inference.search.restarts import (
    Searcher,
    fresh_origins,
    hinted_edges,
    improved_by,
    origins_at,
    with_best_regrown,
)
from jaxdag._spaces.candidates import EdgeFlags, EdgeValues, Selection
from jaxdag._spaces.scorer import BulkScorer
from jaxdag._support.runtime import namespace

SEARCHES = 8
"""The most searches that begin a run, one for every two groups. A review makes half as many."""

NEGLIGIBLE = 10.0
"""A mode is given up if its score is this far below the best, beyond the spread within a mode."""

_DESCENTS = 24

_MOST_RESTARTS = 32
"""A run has not converged if so many searches from random starts do not confirm the best score."""

_FLATTENING = 2.0
"""A mode can weigh more than its best DAG suggests, so differences of score are divided by this."""

_RIVAL_IN_WARM_UP, _RIVAL_AT_THE_END = 4.0, 2.5
"""A local optimum that the draws lack gets chains, if its score is within this of the best."""

_LEAST_SHARE = 0.2
"""An edge of a DAG that is as good as the best is expected to have at least this probability. The
estimate from the draws falls far short if the DAG has several outside edges."""

SearchNoise = Float[Any, "searches _"]
"""Random numbers, with a row for each search."""

Permission = Callable[[], Bool[Any, ""]]
"""Says whether there is still time, or room, for more work."""


class Modes(NamedTuple):
    """The best DAG known, and for each edge the best log score known with it and without it.

    Attributes:
        tested: The edges of the DAGs in which chains have been started.
        firm: Marks, for each node, the largest set of parents that a good DAG has needed.
        restarts: How many searches have begun at random.
        runner_up: The best log score reached independently of the best DAG.
    """

    dag: EdgeFlags
    log_score: Float[Any, ""]
    with_edge: EdgeValues
    without_edge: EdgeValues
    tested: EdgeFlags
    firm: EdgeFlags
    restarts: Int[Any, ""]
    runner_up: Float[Any, ""]

    @classmethod
    def unknown(cls, required: EdgeFlags) -> "Modes":
        """Before any search."""
        lowest, score = np.full(required.shape, -np.inf), np.float64(-np.inf)
        return cls(required, score, lowest, lowest, required, required, np.int32(0), score)

    @property
    def margin(self) -> float:
        """A search that ends further below the best score than this has found a poorer mode."""
        return NEGLIGIBLE + len(self.dag) / 5

    @property
    def confirmed(self) -> Bool[Any, ""]:
        """Whether two independent searches or runs have come close to the best score known."""
        return self.runner_up >= self.log_score - self.margin

    @property
    def dispensable(self) -> EdgeFlags:
        """The edges that some DAG lacks, though it is about as good as the best."""
        return self.without_edge > self.log_score - _RIVAL_AT_THE_END

    def given(self, found: Findings, independent: Any) -> "Modes":
        """With the results of some searches, which are `independent` if they began at random."""
        xp, scores, top = namespace(found), found.log_score[:, None, None], found.log_score.argmax()
        with_edge, without_edge = (
            xp.maximum(known, (scores + xp.where(agrees, 0, found.margins)).max(axis=0))
            for known, agrees in [(self.with_edge, found.dag), (self.without_edge, ~found.dag)]
        )
        dag = xp.where(found.log_score[top] > self.log_score, found.dag[top], self.dag)
        best = xp.maximum(self.log_score, scores.max())
        passed = found.passed.max(axis=0)  # Poor DAGs on the way are too many to heed.
        with_edge = xp.where(
            passed > best - _RIVAL_IN_WARM_UP, xp.maximum(with_edge, passed), with_edge
        )
        firm = found.dag & (found.gains < -NEGLIGIBLE) & (scores > best - NEGLIGIBLE)
        firm = xp.concatenate([(self.firm & (self.log_score > best - NEGLIGIBLE))[None], firm])
        firm = xp.take_along_axis(firm, firm.sum(axis=1, keepdims=True).argmax(axis=0)[None], 0)[0]
        without_edge = xp.maximum(without_edge, with_edge.T)
        restarts = self.restarts + independent * np.int32(len(scores))
        second = xp.sort(xp.append(found.log_score, self.log_score))[-2]
        runner_up = xp.maximum(self.runner_up, xp.where(independent, second, -np.inf))
        return Modes(dag, best, with_edge, without_edge, self.tested, firm, restarts, runner_up)

    def shares(self) -> tuple[EdgeValues, EdgeValues]:
        """Generous guesses at the probability that each edge is present, and that it is absent."""
        xp = namespace(self)
        present = xp.exp((self.with_edge - self.log_score) / _FLATTENING)
        absent = xp.exp((self.without_edge - self.log_score) / _FLATTENING)
        return present, absent


class Rivals(NamedTuple):
    """Each search's best DAG with an edge that the draws and their neighbours all but lack.

    Attributes:
        close: Whether the DAG comes close to the best score known. Only then is it a rival.
    """

    dags: Bool[Any, "searches n n"]
    close: Bool[Any, " searches"]

    @property
    def edges(self) -> EdgeFlags:
        """Those of any rival."""
        return (self.dags & self.close[:, None, None]).any(axis=0)

    def within(self, inside: EdgeFlags) -> "Rivals":
        """Only the rivals that those candidates can hold."""
        return self._replace(close=self.close & ~(self.dags & ~inside).any(axis=(1, 2)))


@dataclasses.dataclass(frozen=True)
class ModeSearch:
    """The searches of one run, which has so many `groups` of chains.

    Attributes:
        anneal: Warms up new chains on the candidates of some searches alone, and returns the last
            DAGs of the best groups. Only the host has the room for that.
    """

    scorer: BulkScorer
    search: Searcher
    groups: int
    tolerance: float
    anneal: Callable[["ModeSearch", Findings, SearchNoise], Bool[Any, "dags n n"]] | None = None

    @functools.cached_property
    def hints(self) -> EdgeFlags:
        """The edges with which every second independent search begins."""
        return hinted_edges(self.scorer)

    def first(self, uniforms: SearchNoise) -> Findings:
        """Independent searches, before there are any draws."""
        count = min(self.groups // 2, SEARCHES)
        origins = fresh_origins(self.scorer, self.hints, uniforms[:count])
        return self.search(origins, self.hints & False, _DESCENTS)

    def onward(
        self,
        modes: Modes,
        dags: Bool[Any, "groups n n"],
        wanted: EdgeValues,
        uniforms: SearchNoise,
        final: Bool[Any, ""],
        allowed: Permission,
        exploring: Any = False,
    ) -> tuple[Modes, Rivals]:
        """Search on from the best DAG known and from some drawn ones.

        Then start afresh, with ever longer searches, until the best mode is confirmed. In a large
        graph every search goes wrong somewhere, and only chains put the good parts together. So
        searches that fall short are followed by chains of their own.
        """
        control, xp = self.scorer.control, self.scorer.control.xp
        count = max(min(self.groups // 4, SEARCHES // 2), 2)
        # Odd groups began at random and even ones in a search's DAG, so both kinds take turns.
        others = np.arange(1, count)
        novel = self._all_but_absent(wanted) & ~modes.tested
        best = regrown(self.scorer, modes.dag, novel, _RIVAL_AT_THE_END)
        starts = xp.concatenate([best[None], dags[others * self.groups // count - others % 2]])
        drawn = origins_at(starts, uniforms[:count])
        thoroughness = xp.where(exploring, self._thoroughness(modes.dag), 1).astype(np.int32)

        def batch(carry: tuple[Any, ...]) -> tuple[tuple[Any, ...], None, Any]:
            number, modes, rivals, scores = carry
            # Each batch takes its random orders from another part of the same numbers.
            shifted = xp.roll(uniforms[-count:], number * (uniforms.shape[1] // 8), axis=1)
            fresh = fresh_origins(self.scorer, self.hints, shifted)
            origins = jax.tree.map(lambda *both: xp.where(number > 0, *both), fresh, drawn)
            descents = xp.where(final, _DESCENTS, _DESCENTS // 2 * thoroughness)
            descents = xp.where(number > 0, _DESCENTS * (1 + modes.restarts // SEARCHES), descents)
            found = self.search(origins, novel, descents)
            if self.anneal and number > 0:
                found = with_best_regrown(self.scorer, self.search, found, novel, shifted)
            known = modes.given(found, number > 0)
            if self.anneal and number > 0 and not known.confirmed and allowed():
                ends = self.anneal(self, found, shifted)
                annealed = self.search(origins_at(ends, shifted[-len(ends) :]), novel, _DESCENTS)
                annealed = with_best_regrown(self.scorer, self.search, annealed, novel, shifted)
                found = improved_by(found, annealed)
                known = modes.given(found, True).given(annealed, False)
            modes, better = known, found.rival_score > scores
            rivals = xp.where(better[:, None, None], found.rival, rivals)
            again = ~modes.confirmed & (modes.restarts < _MOST_RESTARTS) & allowed()
            return (number + 1, modes, rivals, xp.maximum(found.rival_score, scores)), None, again

        start = np.int32(0), modes, starts, xp.full(count, -np.inf)
        (_, known, rivals, scores), _ = control.repeat(batch, start)
        close = scores > known.log_score - xp.where(final, _RIVAL_AT_THE_END, _RIVAL_IN_WARM_UP)
        # A far better DAG is a new mode, even if each of its edges has been seen in some other.
        leap = (known.log_score > modes.log_score + modes.margin) & (np.arange(count) == 0)
        return known, Rivals(xp.where(leap[:, None, None], known.dag, rivals), close | leap)

    def overlooked(
        self, modes: Modes, earlier: Modes, wanted: EdgeValues, selection: Selection, final: Any
    ) -> tuple[EdgeFlags, EdgeFlags]:
        """Two sets of edges that are far less likely in the draws than their best DAGs suggest.

        The first are outside the candidates and all but absent, and count against the result. The
        second have never been candidates, and are only worth a try: each edge of a hub is rightly
        unlikely, since many DAGs are equally good.

        After sampling, a DAG must be closer to the best score to count, unless it was known
        `earlier`. Both sets also hold the child's other edges from DAGs that are at least as good.
        """
        xp, loss = namespace(modes), modes.log_score - modes.with_edge
        known = xp.where(final, earlier.with_edge, modes.with_edge)
        close = (loss < _RIVAL_AT_THE_END) | (known > modes.log_score - _RIVAL_IN_WARM_UP)

        def with_companions(edges: EdgeFlags) -> EdgeFlags:
            return modes.with_edge >= xp.where(close & edges, modes.with_edge, np.inf).min(axis=0)

        underrated = wanted < _LEAST_SHARE * xp.exp(-loss)
        lacked = underrated & self._all_but_absent(wanted) & ~selection.inside
        return with_companions(lacked), with_companions(underrated & ~selection.tried)

    def misses_large_sets(self, modes: Modes, shares: EdgeValues) -> Bool[Any, ""]:
        """Whether draws with those `shares` lack large sets that rival those of the best DAG."""
        arguments = self.scorer, modes.dag, self._all_but_absent(shares), _RIVAL_AT_THE_END
        return has_large_rival(*arguments) | saturable(*arguments).any()

    def _thoroughness(self, dag: EdgeFlags) -> Any:
        """How many times longer to search while exploring, where searches are cheap.

        A dense graph has modes that are several reinsertions away, which short searches miss.
        """
        return (
            ((dag.sum() // len(dag)) ** 2 // 2).clip(1, 8) if self.scorer.model.score.plain else 1
        )

    def _all_but_absent(self, wanted: EdgeValues) -> EdgeFlags:
        return wanted < self.tolerance / 3
