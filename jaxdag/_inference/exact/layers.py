"""Independent draws of a DAG: its root partition, one layer at a time, and then its parents.

Let U be the layers so far. The probability that all of a set T have their parents within U is known
for every T. Inclusion and exclusion turn that into the probability of exactly T, one node at a
time, and a node of the next layer must also have a parent in the last one. A layer costs
2^(n - |U|) steps, which are shared by the draws that have the same U and the same last layer.
"""

import functools
import itertools

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdag._graphs.dag import as_bitmasks
from jaxdag._inference.exact.families import add_logs, folded, over_subsets
from jaxdag._support.runtime import finite_or_zero

_BATCH_ENTRIES = 2**21


def draw_partitions(
    sums: Float[np.ndarray, "n 2**n"],
    log_rest: Float[np.ndarray, " 2**n"],
    count: int,
    rng: np.random.Generator,
) -> Int[np.ndarray, "n count"]:
    """Each node's layer, from 1. `log_rest[U]` weighs all ways to attach the rest after U."""
    n = len(sums)
    nodes, ranks = np.arange(n), np.zeros((n, count), np.int32)
    placed, before = np.zeros((2, count), np.int64)
    while (left := n - np.bitwise_count(placed)).any():
        size = int(left.max())
        states, state_of = np.unique((placed << n | before)[left == size], return_inverse=True)
        step = max(_BATCH_ENTRIES >> size, 1)
        for first in range(0, len(states), step):
            in_batch = (state_of >= first) & (state_of < first + step)
            draws = np.flatnonzero(left == size)[in_batch]
            sets, earlier = np.divmod(states[first : first + step], 2**n)
            rest = np.nonzero(sets[:, None] >> nodes & 1 == 0)[1].reshape(len(sets), size)
            now = sums[rest, sets[:, None]]
            # The share of a node's weight that has no parent in the last layer.
            stale = np.exp(sums[rest, earlier[:, None]] - finite_or_zero(now))
            unions = over_subsets(1 << rest, np.add, 0) + sets[:, None]
            logs = over_subsets(now, np.add, 0.0) + log_rest[unions]
            probabilities = np.exp(logs - logs[:, :1])
            which = state_of[in_batch] - first
            taken = _decide(probabilities, stale * (sets > 0)[:, None], which, rng)
            layer = (taken << rest[which]).sum(axis=1)
            ranks[:, draws] += (layer >> nodes[:, None] & 1) * (1 + ranks[:, draws].max(axis=0))
            # Rounding can leave a layer empty, once in about 10^12 draws. It is then drawn again.
            before[draws] = np.where(layer > 0, placed[draws], before[draws])
            placed[draws] |= layer
    return ranks


def _decide(
    probabilities: Float[np.ndarray, "states 2**k"],
    stale: Float[np.ndarray, "states k"],
    which: Int[np.ndarray, " draws"],
    rng: np.random.Generator,
) -> Bool[np.ndarray, "draws k"]:
    """For each node, last first, whether it joins the layer. Draws that agree share their table."""
    taken = np.zeros((len(which), stale.shape[1]), bool)
    others, origin = over_subsets(-stale[:, :-1], np.multiply, 1.0), np.arange(len(stale))
    for node in reversed(range(stale.shape[1])):
        any_, ready = np.split(probabilities, 2, axis=1)
        weights = others[origin, : 2**node]
        total, if_ready = (np.einsum("ij,ij->i", half, weights) for half in (any_, ready))
        yes = np.maximum(if_ready * (1 - stale[origin, node]), 0)
        no = np.maximum(total - if_ready, 0)
        taken[:, node] = rng.random(len(which)) * (yes + no)[which] < yes[which]
        branches, which = np.unique(2 * which + taken[:, node], return_inverse=True)
        state, joined = np.divmod(branches, 2)
        probabilities, origin = ready[state], origin[state]
        probabilities[joined == 0] = any_[state[joined == 0]] - probabilities[joined == 0]
    return taken


def draw_parents(
    table: Float[np.ndarray, " 2**k"],
    candidates: Int[np.ndarray, "k draws"],
    own: Int[np.ndarray, " draws"],
    uniforms: Float[np.ndarray, " draws"],
) -> Int[np.ndarray, " draws"]:
    """Given the layers of a node's candidates and its `own`, a bitmask of its table, by weight.

    The set lies in the earlier layers, but not only in those before the last. So the difference
    of two subset sums decides each bit. Where rounding leaves nothing of that, the first sum does.
    """
    outer, inner = (as_bitmasks((candidates < own - lag).T) for lag in (0, 1))
    fold, bits = functools.partial(folded, add_logs), range(len(candidates))
    stages, barred = list(itertools.accumulate(bits, fold, initial=table)), own > 1
    for bit in reversed(bits):
        whole, has = stages[bit + 1][outer], (np.array([outer, inner]) >> bit & 1).astype(bool)
        masks = np.array([[outer & ~(1 << bit), outer], [inner & ~(1 << bit), inner]])
        counted = np.array([[has[0] | True, has[0]], [barred, barred & has[1]]])
        shares = np.exp(np.where(counted, stages[bit][masks] - whole, -np.inf))
        allowed = np.maximum(shares[0] - shares[1], 0)
        skip, keep = np.where(allowed.any(axis=0), allowed, shares[0])
        chance = keep / (keep + skip)
        kept = uniforms < chance
        # Rescaled to the side that it fell on, the number is uniform again.
        uniforms = np.where(kept, uniforms, uniforms - chance) / np.where(kept, chance, 1 - chance)
        uniforms = np.minimum(uniforms, np.nextafter(1, 0))
        outer, inner = np.where(kept, masks[:, 1], masks[:, 0])
        barred &= ~kept | has[1]
    return outer
