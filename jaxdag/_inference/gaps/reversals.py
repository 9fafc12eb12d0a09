"""The proposal to reverse edges, and to deal the parents of their two ends afresh.

A reversal alone seldom passes unless both ends have the same other parents. Reaching such a DAG by
adding edges costs weight, so a chain would stay for long in a mode that lies beyond it.
"""

import numpy as np
from jaxtyping import Float

from jaxdag._inference.gaps.flips import Flips, Graphs

_RARE = 0.01
"""A variable takes any partner at all with this weight, beside the shares of its links."""

_DEALING = 0.5
"""The share of the reversals that deal parents afresh."""

_DEALT = 2
"""About so many parents are then dealt."""


def reversals(into: Graphs, shares: Float[np.ndarray, "n n"], rng: np.random.Generator) -> Flips:
    """A symmetric proposal, for pairs that share no variable.

    The pairs depend only on the `shares` of the chains that have each edge. A parent that is dealt
    goes to one end, to the other or to both, so the parents of the two together stay the same.
    """
    count, n, _ = into.shape
    # Each variable claims a partner. A claim holds if it outranks all others on both of them.
    weights = (np.full((n, n), _RARE / n) + shares + np.transpose(shares)).cumsum(axis=1)
    places = (weights / weights[:, -1:] + np.arange(n)[:, None]).ravel()
    partners = np.searchsorted(places, np.arange(n) + rng.random((count, n)), "right") % n
    ranks, every = rng.random((count, n)), np.arange(count)[:, None]
    best = ranks.copy()
    np.maximum.at(best, (every, partners), ranks)
    held = (best == ranks) & (best[every, partners] == ranks)
    linked = into[every, np.arange(n), partners] | into[every, partners, np.arange(n)]
    chains, first = np.nonzero(held & linked)
    ends = np.array([first, partners[chains, first]])

    sets = into[chains, ends]
    sets[0, np.arange(len(chains)), ends[1]] = sets[1, np.arange(len(chains)), ends[0]] = False
    pairs, parents = np.nonzero(sets.any(axis=0) & (rng.random((len(chains), 1)) < _DEALING))
    dealt = rng.random(len(pairs)) * np.bincount(pairs)[pairs] < _DEALT
    pairs, parents = pairs[dealt], parents[dealt]
    left_out = rng.integers(3, size=len(pairs))  # The end that goes without, or 2 for neither.
    end, which = np.nonzero(sets[:, pairs, parents] == (left_out == np.arange(2)[:, None]))

    pair = np.concatenate([np.tile(np.arange(len(chains)), 2), pairs[which]])
    children = np.concatenate([ends.ravel(), ends[end, pairs[which]]])
    parents = np.concatenate([ends[::-1].ravel(), parents[which]])
    return Flips(chains[pair], children, parents, (n * chains + first)[pair])
