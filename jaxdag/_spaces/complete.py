"""Tables that leave nothing out. With an equivalent score, the nodes share most of their work."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float, Int

from jaxdag._graphs.dag import parent_lists
from jaxdag._model.scores.base import HostScore
from jaxdag._spaces.codebook import Codebook
from jaxdag._spaces.scorer import MOST_CANDIDATES, NumPyScorer, Scorer
from jaxdag._spaces.tables import WeightTables, build_tables


def complete_tables(scorer: Scorer, in_numpy: bool = False) -> WeightTables:
    """Tables in which every possible parent is a candidate.

    With `in_numpy`, a score that can do so is computed without compiling.
    """
    direct, chained = family_counts(scorer)
    if chained < direct / 2:
        model = dataclasses.replace(scorer.model, score=_Differences(_set_scores(scorer)))
        scorer = Scorer(model, scorer.names)
    if in_numpy and scorer.model.score.compiled_part().takes_numpy:
        scorer = NumPyScorer(scorer.model, scorer.names)
    return build_tables(scorer, Codebook.plain(parent_lists(scorer.possible, scorer.width)))


def family_counts(scorer: Scorer) -> tuple[float, float]:
    """How many families there are to score: one by one, and for `_set_scores`."""
    n = scorer.n
    chained = sum(math.comb(n, k + 1) for k in range(scorer.max_parents + 1))
    chains = scorer.model.score.equivalent and scorer.cost > 1 and n <= MOST_CANDIDATES + 1
    return scorer.count_sets(scorer.max_parents), chained if chains else math.inf


def _set_scores(scorer: Scorer) -> Float[np.ndarray, " 2**n"]:
    """The score of the complete DAG on each set of nodes, by the chain rule."""
    plain = Scorer(scorer.model.likelihood(), scorer.names)
    tables = build_tables(plain, Codebook.plain(parent_lists(np.triu(plain.possible), plain.width)))
    totals = np.zeros(1)
    for node in range(scorer.n):
        totals = np.r_[totals, totals + tables.table(node)]
    return totals


class _Differences(HostScore):
    """An equivalent score is the difference of one function of sets, with and without the node."""

    totals: Float[np.ndarray, " 2**n"]

    def families(
        self, nodes: Int[np.ndarray, " m"], parents: Int[np.ndarray, "m width"]
    ) -> Float[np.ndarray, " m"]:
        sets = ((1 << (parents + 1)) >> 1).sum(axis=1)
        return self.totals[sets | 1 << nodes] - self.totals[sets]
