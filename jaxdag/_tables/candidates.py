"""Choosing the candidate parents.

If the tables of all possible parents fit the budget, nothing is left out. Otherwise a greedy pass
gives each node a first few, and warm-up draws then say how much each edge matters. A node's k-th
candidate doubles its table, so it must matter more than a price that grows with k.
"""

import numpy as np
from jaxtyping import Bool

from jaxdag._errors import InputError
from jaxdag._graphs.draws import Draws
from jaxdag._tables.outside import Outside, estimate_outside
from jaxdag._tables.scorer import MOST_CANDIDATES, Scorer
from jaxdag._tables.space import Space
from jaxdag._tables.tables import Tables

MOST_ENTRIES = 2**22
"""The budget for all tables together. With their stages they then take about 350 MB."""

OUTSIDE_TOLERANCES = 3
"""An edge left out matters from this many tolerances on: the error that sampling can leave."""

_MOST_WORK = 2**27
"""Scoring all tables should cost no more than this, in units of `LocalScore.cost`."""

_GREEDY = 8
"""Every node has this many candidates, however little they seem to matter."""

_JOINT = 4
"""The most candidates that a node starts with for their worth beside all its possible parents."""

_HEATED_SHARE = 0.02
"""How much an edge that only heated chains want counts, against one that the posterior wants."""

_SUSPECT_SHARE = 0.1
"""How much an edge counts that only an outlier among the draws speaks for, until it is tried."""

_INCUMBENCY = 2.0
"""A present candidate counts this many times over, so that noise does not swap it out."""


class Candidates:
    """The current candidates and their tables, and how much each edge has been seen to matter.

    `tolerance` is the accuracy asked of an edge's probability, and scales what counts as small.
    """

    def __init__(self, scorer: Scorer, tolerance: float) -> None:
        self._scorer, self._tolerance = scorer, tolerance
        n, counts = len(scorer.possible), scorer.possible.sum(axis=0)
        self._budget = max(min(MOST_ENTRIES, _MOST_WORK // scorer.cost), n * 2**_GREEDY)
        self._importance = np.zeros((n, n))
        self._tried = np.zeros((n, n), bool)
        self._entries = 0
        self.complete = bool(counts.max() <= scorer.width and (2**counts).sum() <= self._budget)
        self._adopt(scorer.possible if self.complete else self._first_choice())

    def space(self) -> Space:
        """The search space. While it may change it is padded, so that its shape seldom does."""
        while not self.complete and self._entries < (2**self.tables.counts).sum():
            self._entries = max(4 * self._entries, 2**18)
        return self.tables.space(self._entries)

    def outside(self, draws: Draws) -> Outside:
        """The estimated posterior probability of each edge that is left out."""
        if self.complete:
            return Outside(*np.zeros((2, *self.inside.shape)))
        return estimate_outside(self._scorer, self.inside, draws)

    def refine(self, draws: Draws, outside: Outside, heated: Draws, least_gain: float) -> bool:
        """Choose again, if some node would gain `least_gain` of probability. Returns whether so.

        Other modes may need other parents, so those that the `heated` draws want count a little,
        and so does the reverse of a likely edge.
        """
        wanted = draws.edge_frequencies() + outside.steady
        elsewhere = np.maximum(heated.edge_frequencies() + self.outside(heated).steady, wanted.T)
        suspected = np.where(self._tried, 0, outside.mean)
        importance = np.max([wanted, _HEATED_SHARE * elsewhere, _SUSPECT_SHARE * suspected], axis=0)
        self._importance = np.maximum(importance, (importance + self._importance) / 2)
        chosen = self._select()
        gains = (importance * chosen - importance * self.inside).sum(axis=0)
        if gains.max() < least_gain:
            return False
        self._adopt(chosen)
        return True

    def _first_choice(self) -> Bool[np.ndarray, "n n"]:
        """The greedy candidates, and as far as the budget goes those that help only together."""
        chosen = _greedy(self._scorer)
        evidence, nodes = self._scorer.joint_evidence(), np.arange(len(chosen))
        for _ in range(_JOINT):
            counts, left = chosen.sum(axis=0), np.where(chosen, 0, evidence)
            takes = (left.max(axis=0) > np.log(len(nodes))) & (counts < self._scorer.width)
            if (2 ** (counts + takes)).sum() <= self._budget:
                chosen[left.argmax(axis=0)[takes], nodes[takes]] = True
        return chosen

    def _select(self) -> Bool[np.ndarray, "n n"]:
        scorer = self._scorer
        merit = np.where(self.inside, _INCUMBENCY * self._importance + 1e-9, self._importance)
        merit = np.where(scorer.required, np.inf, np.where(scorer.possible, merit, -np.inf))
        order = np.argsort(-merit, axis=0, kind="stable")[: scorer.width]
        ranked, rank = np.take_along_axis(merit, order, axis=0), np.arange(len(order))[:, None]
        prices = self._tolerance * 2 ** ((rank - 18) / 2.5)
        while True:
            taken = ranked > np.where(rank < _GREEDY, -np.inf, prices)
            if (2 ** taken.sum(axis=0)).sum() <= self._budget or prices.min() > _INCUMBENCY:
                break
            prices *= 1.1
        chosen = np.zeros_like(self.inside)
        np.put_along_axis(chosen, order, taken, axis=0)
        return chosen

    def _adopt(self, chosen: Bool[np.ndarray, "n n"]) -> None:
        self.inside = chosen
        self._tried |= chosen
        lists = [tuple(np.flatnonzero(column).tolist()) for column in chosen.T]
        self.tables = Tables(self._scorer, lists)


def check_required(scorer: Scorer, names: tuple[str, ...]) -> None:
    """Refuse more required parents than the tables can hold: each of them is a candidate."""
    counts = scorer.required.sum(axis=0)
    if counts.max() > MOST_CANDIDATES or (2**counts).sum() > MOST_ENTRIES:
        raise InputError(
            f"{names[counts.argmax()]!r} has {counts.max()} required parents. The tables hold "
            f"{MOST_CANDIDATES} for a variable, and that many only for a few. Require fewer."
        )


def _greedy(scorer: Scorer) -> Bool[np.ndarray, "n n"]:
    """Give each node in turn the parent that completes the best set found so far without it."""
    n = len(scorer.possible)
    nodes = np.arange(n)
    chosen = scorer.required.copy()
    latest = [(v, tuple(np.flatnonzero(chosen[:, v])[::-1].tolist())) for v in range(n)]
    best, step_of_best, history = np.full((n, n), -np.inf), np.zeros((n, n), int), []
    for step in range(_GREEDY):
        history.append(latest)
        weights = scorer.extensions(latest).T
        step_of_best[weights > best] = step
        best = np.maximum(best, weights)
        open_ = scorer.possible & ~chosen & (chosen.sum(axis=0) < _GREEDY)
        picks = np.where(open_, best, -np.inf).argmax(axis=0)
        latest = list(latest)
        for v in nodes[open_[picks, nodes]].tolist():
            u = int(picks[v])
            chosen[u, v] = True
            base = history[step_of_best[u, v]][v][1]
            latest[v] = v, tuple(sorted((*base, u), reverse=True))
    return chosen
