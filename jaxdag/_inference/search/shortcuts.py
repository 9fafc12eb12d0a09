"""Parent sets that greedy steps cannot reach, because their members help only together.

In categorical data that is common, and every greedy search then misses the same edges, so that
their agreement proves nothing. A beam search for each node therefore goes on through steps that
lose weight. It pairs the best single parents with all others. Then it extends the sets in which
every member has added more than the median node would, and more than it does alone.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdag._graphs.dag import parent_lists
from jaxdag._spaces.scorer import SLOTS, BulkScorer
from jaxdag._support.runtime import namespace

LARGEST_SHORTCUT = 5
"""The most members of a shortcut, beside any required parents."""

_SINGLES, _BEAM = 64, 16
"""So many of a node's best single parents are extended, and so many sets of each larger size."""

_KEPT = 12
"""A node keeps this many shortcuts of each size."""

_NEAR_PEAK = 4.5
"""A set whose last step gains is kept if it is within this of the best on its way. No search ends
there, but it can hold a few percent of the weight, so its members deserve to be candidates."""

_MOST_WORK = 2**32
"""The beam is narrowed to cost no more than this, in units of `LocalScore.cost`."""


class Shortcuts(NamedTuple):
    """Each node's sets and their log weights, which are -inf for padding."""

    sets: Bool[Any, "n count n"]
    weights: Float[Any, "n count"]


class _Beam(NamedTuple):
    """Each node's sets of one size, and the paths by which they were built.

    Attributes:
        synergy: How much more a member added than the median node, less the same for that member
            alone. It is the least over the members, or -inf for padding.
        dipped: Whether any step lost weight.
        peak: The best log weight on the way, or of any member alone.
    """

    members: Int[Any, "n width largest"]
    weights: Float[Any, "n width"]
    synergy: Float[Any, "n width"]
    dipped: Bool[Any, "n width"]
    peak: Float[Any, "n width"]


def find_shortcuts(scorer: BulkScorer) -> Shortcuts | None:
    """None if the score needs none, or if even a beam of one set would take too long."""
    control, xp, n = scorer.control, scorer.control.xp, scorer.n
    share = min(_MOST_WORK / (n * n * scorer.cost * (_SINGLES + (LARGEST_SHORTCUT - 2) * _BEAM)), 1)
    if not scorer.model.score.interacts or n < 3 or share * _BEAM < 1:
        return None
    nodes, width = np.arange(n, dtype=np.int32), min(n, int(share * _SINGLES))
    required = parent_lists(scorer.required, min(n, SLOTS))
    extended = scorer.extensions(xp.asarray(nodes), required)
    empty, singles = extended.diagonal()[:, None], _without_own(extended[:, None])[:, 0]

    def extend(size: Any, carry: tuple[_Beam, _Beam]) -> tuple[_Beam, _Beam]:
        beam, found = carry
        bases = xp.concatenate([required[:, None].repeat(width, axis=1), beam.members], axis=2)
        children = xp.where(beam.synergy > -np.inf, nodes[:, None], -1)
        weights = scorer.extensions(children.ravel(), bases.reshape(n * width, -1))
        weights = _without_own(weights.reshape(n, width, n))
        # A pair is built from its better member, as a greedy search would build it.
        skipped = (size == 1) & (singles[:, None] > beam.weights[..., None])
        synergy = _above_median(weights) - xp.maximum(_above_median(singles), 0)[:, None]
        synergy = xp.where(skipped, -np.inf, xp.minimum(synergy, beam.synergy[..., None]))
        peak = xp.maximum(beam.peak[..., None], singles[:, None])
        enough = xp.minimum(peak, xp.maximum(peak - _NEAR_PEAK, beam.weights[..., None]))
        recovers = beam.dipped[..., None] & ~skipped & (weights > enough)

        def best(merits: Float[Any, "n width n"], count: int) -> _Beam:
            order = xp.argsort(-merits.reshape(n, -1), axis=1)[:, :count].astype(np.int32)
            base, added = (nodes[:, None], order // n), order % n
            members = xp.where(
                np.arange(LARGEST_SHORTCUT) == size, added[..., None], beam.members[base]
            )
            weight = xp.where(merits[*base, added] > -np.inf, weights[*base, added], -np.inf)
            dipped = beam.dipped[base] | (weight <= beam.weights[base])
            highest = xp.maximum(peak[*base, added], weight)
            return _Beam(members, weight, synergy[*base, added], dipped, highest)

        kept = best(xp.where(recovers, weights - peak.clip(min=-1e30), -np.inf), min(_KEPT, width))
        found = jax.tree.map(lambda old, new: control.put(old, size - 1, new), found, kept)
        beam = best(synergy, width)
        live = first_distinct(beam.members, int(share * _BEAM))
        return beam._replace(synergy=xp.where(live, beam.synergy, -np.inf)), found

    order = xp.argsort(-singles, axis=1)[:, :width].astype(np.int32)
    weights = xp.take_along_axis(singles, order, axis=1)
    members = xp.where(np.arange(LARGEST_SHORTCUT) == 0, order[..., None], -1)
    synergy = xp.where(weights > -np.inf, np.inf, weights)
    beam = _Beam(members, weights, synergy, weights <= empty, xp.maximum(weights, empty))
    room = jax.tree.map(lambda field: xp.stack([field[:, :_KEPT]] * (LARGEST_SHORTCUT - 1)), beam)
    found = control.fori_loop(
        LARGEST_SHORTCUT - 1, lambda i, carry: extend(i + 1, carry), (beam, room)
    )[1]
    sets = (xp.hstack(list(found.members))[..., None] == nodes).any(axis=2)
    return Shortcuts(sets | scorer.required.T[:, None], xp.hstack(list(found.weights)))


def _without_own(weights: Float[Any, "n width n"]) -> Float[Any, "n width n"]:
    """Extensions, without the entry that weighs the base itself."""
    return namespace(weights).where(np.eye(len(weights), dtype=bool)[:, None], -np.inf, weights)


def _above_median(weights: Float[Any, "*sets n"]) -> Float[Any, "*sets n"]:
    """How far each finite weight is above the median of those."""
    xp, count = namespace(weights), (weights > -np.inf).sum(axis=-1, keepdims=True)
    median = -xp.take_along_axis(xp.sort(-weights, axis=-1), count // 2, axis=-1)
    return weights - xp.where(count > 0, median, 0)


def first_distinct(members: Int[Any, "n width size"], count: int) -> Bool[Any, "n width"]:
    """Flags each node's first `count` different sets."""
    xp = namespace(members)
    members = xp.sort(members, axis=2)
    repeated = xp.tril((members[:, :, None] == members[:, None]).all(axis=3), -1).any(axis=2)
    return ~repeated & (xp.cumsum(~repeated, axis=1) <= count)
