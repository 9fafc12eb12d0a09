"""Large parent sets that a score of counts favours by chance.

With few rows, a set of 7 to 10 parents can split the rows into cells in each of which the child is
constant. BDeu then prefers it to every small set, though no greedy step leads there. Such sets are
too many and too isolated to collect, so finding one that the draws lack only shows that the draws
cannot be trusted.

Dozens of parents give every row a cell of its own, and all those *saturated* sets predict the child
as a fair die would. For a child that is nearly one, they outweigh the small sets by their number.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool
from scipy import special

from jaxdag._graphs.dag import parent_lists
from jaxdag._inference.search.beams import are_novel, beam_search, present_families
from jaxdag._inference.search.shortcuts import LARGEST_SHORTCUT
from jaxdag._spaces.scorer import SLOTS, BulkScorer

_DEEPEST, _BEAM = 10, 8
"""The beam grows sets up to so many parents, and keeps so many of each size."""

_MOST_WORK = 2**26
"""It is narrowed to cost no more than this, in units of `LocalScore.cost`. Many rows leave no
beam, and need none: their cells are not constant by chance."""

_SATURATED, _SAMPLES = 12, 8
"""The weight of a node's sets of at least so many parents is estimated from so many random ones,
or from fewer in a large table."""


def has_large_rival(
    scorer: BulkScorer, dag: Bool[Any, "n n"], lacked: Bool[Any, "n n"], margin: float
) -> Bool[Any, ""]:
    """Whether a large set with two or more `lacked` edges could replace a node's parents in `dag`.

    Its log weight must be within `margin` of theirs. A set with just one such edge is a neighbour
    of the draws, and is weighed with those.
    """
    control, n = scorer.control, scorer.n
    cost = scorer.model.score.cost_of_large_sets
    width = min(_MOST_WORK // (n * n * cost * _DEEPEST), _BEAM, n // 2)
    if not scorer.model.score.interacts or n <= LARGEST_SHORTCUT + 1 or width < 1:
        return np.False_
    nodes, required = np.arange(n, dtype=np.int32), parent_lists(scorer.required, min(n, SLOTS))

    def search(_: Any) -> Bool[Any, ""]:
        present, allowed = present_families(scorer, dag)
        members, weights = beam_search(scorer, nodes, required, allowed, width, _DEEPEST)
        rivals = are_novel(nodes, members, lacked) & (weights > present[:, None] - margin)
        return rivals[LARGEST_SHORTCUT:].any()

    return control.when(
        scorer.model.size_weights[LARGEST_SHORTCUT + 1] > -np.inf, search, np.False_
    )


def saturable(
    scorer: BulkScorer, dag: Bool[Any, "n n"], lacked: Bool[Any, "n n"], margin: float
) -> Bool[Any, " n"]:
    """Flags the nodes whose saturated sets together could replace their parents in `dag`.

    Draws that had reached those sets would have every edge, so a node needs a `lacked` one.
    """
    control, xp, n = scorer.control, scorer.control.xp, scorer.n
    none = np.zeros(n, bool)
    if not scorer.model.score.saturates or n <= _SATURATED:
        return none
    samples = min(
        max(_MOST_WORK * 4 // (n * n * scorer.model.score.cost_of_large_sets), 1), _SAMPLES
    )

    def estimate(_: Any) -> Bool[Any, " n"]:
        """Each random set stands for all sets of its size, and of the next few smaller sizes."""
        nodes, keys = np.arange(n, dtype=np.int32), np.random.default_rng(0).random((n, samples, n))
        log_factorials = xp.asarray(special.gammaln(1 + np.arange(n + 1)))
        present, allowed = present_families(scorer, dag)
        room = allowed.sum(axis=1, keepdims=True)
        choices = xp.maximum(room + 1 - _SATURATED, 1)
        sizes = room - np.arange(samples) * choices // samples
        ranks = xp.where(allowed[:, None], keys, 1).argsort(axis=2).argsort(axis=2)
        sets = xp.where((ranks < sizes[..., None]) | scorer.required.T[:, None], nodes, -1)
        live = (room[:, 0] >= _SATURATED) & (allowed & lacked.T).any(axis=1)
        sets, children = sets.reshape(-1, n), xp.where(live, nodes, -1).repeat(samples)
        weights = scorer.lattices(children, sets, sets[:, :0]).reshape(n, samples)
        log_counts = log_factorials[room] - log_factorials[sizes] - log_factorials[room - sizes]
        odds = xp.exp(xp.minimum(weights + log_counts - present[:, None], 0) + margin)
        return (odds * choices).mean(axis=1) > 1

    return control.when(scorer.model.size_weights[_SATURATED] > -np.inf, estimate, none)
