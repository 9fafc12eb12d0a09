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
from jaxtyping import Bool, Float
from scipy import special

from jaxdag._graphs.dag import parent_lists
from jaxdag._graphs.draws import ancestries
from jaxdag._inference.search.shortcuts import LARGEST_SHORTCUT, first_distinct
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
    control, xp, n = scorer.control, scorer.control.xp, scorer.n
    cost = scorer.model.score.cost_of_large_sets
    width = min(_MOST_WORK // (n * n * cost * _DEEPEST), _BEAM, n // 2)
    if not scorer.model.score.interacts or n <= LARGEST_SHORTCUT + 1 or width < 1:
        return np.False_
    nodes, places = np.arange(n, dtype=np.int32), np.arange(2 * width)
    required = parent_lists(scorer.required, min(n, SLOTS))[:, None].repeat(2 * width, axis=1)
    lacks = xp.pad(lacked.T, [(0, 0), (0, 1)])

    def search(_: Any) -> Bool[Any, ""]:
        present, allowed = _families(scorer, dag)

        def extend(size: Any, carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
            members, live, found = carry
            bases = xp.concatenate([required, members], axis=2).reshape(n * 2 * width, -1)
            weights = scorer.extensions(xp.where(live, nodes[:, None], -1).ravel(), bases)
            weights = xp.where(allowed[:, None], weights.reshape(n, -1, n), -np.inf).reshape(n, -1)
            order = xp.argsort(-weights, axis=1)[:, places].astype(np.int32)
            weights, bases = weights[nodes[:, None], order], members[nodes[:, None], order // n]
            members = xp.where(np.arange(_DEEPEST) == size, order[..., None] % n, bases)
            novel = lacks[nodes[:, None, None], members].sum(axis=2) >= 2
            rival = (novel & (weights > present[:, None] - margin)).any()
            live = first_distinct(members, width) & (weights > -np.inf)
            return members, live, found | (rival & (size >= LARGEST_SHORTCUT))

        empty = xp.full((n, 2 * width, _DEEPEST), -1, np.int32)
        start = empty, np.tile(places == 0, (n, 1)), np.False_
        return control.fori_loop(_DEEPEST, extend, start)[2]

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
        present, allowed = _families(scorer, dag)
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


def _families(
    scorer: BulkScorer, dag: Bool[Any, "n n"]
) -> tuple[Float[Any, " n"], Bool[Any, "n n"]]:
    """Each node's log weight, and a row of the further parents that would give it no cycle."""
    xp, n = scorer.control.xp, scorer.n
    parents = parent_lists(xp.asarray(dag), n if xp is np else min(n, SLOTS))
    weights = scorer.extensions(xp.arange(n, dtype=np.int32), parents).diagonal()
    return weights, (scorer.possible & ~scorer.required).T & ~ancestries(parents[None])[0]
