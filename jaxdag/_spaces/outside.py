"""The posterior weight of the edges that the candidates leave out.

Draws from the restricted posterior never hold an outside edge u -> v, but they have neighbours
that do. Comparing weights with those gives the odds of the edge against the restricted space.

- Insertion. A parent set B + u is one step from B, and from B + w for any candidate w that makes
  no cycle. Its weight is shared among those sets in proportion to their own, so the mean over
  draws is unbiased for the DAGs that have this one outside edge.
- Reversal. If v -> u is nearly certain, insertion needs a rare draw that lacks it. Turning the
  edge round reaches many of the same DAGs from common draws.

The larger of the two estimates is used. An edge that gains only together with a second outside
edge is missed by both, and is left to the search. The same neighbours show whether an edge in a
bundle is as sure as it was taken to be.

The terms are heavy-tailed: one unusual draw can suggest any odds. So beside the mean there is a
steady estimate, in which the largest few terms are cut down to the next one.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdag._graphs.dag import adjacency, as_bits
from jaxdag._graphs.draws import ancestries
from jaxdag._spaces.codebook import Codebook
from jaxdag._spaces.scorer import BulkScorer
from jaxdag._support.control import control_of
from jaxdag._support.runtime import finite_or_zero, namespace

_LARGEST_LOG_ODDS = 30.0
_OUTLIERS = 2

_NODE_BITS = 5
"""At most 2 to this power nodes are scored together, which bounds the memory."""


class Outside(NamedTuple):
    """For each edge left out, its estimated probability if it alone were let in.

    `absent` is the like for an edge that the draws have: the probability of the DAGs that lack it.
    """

    mean: Float[Any, "n n"]
    steady: Float[Any, "n n"]
    absent: Float[Any, "n n"]


class _Neighbours(NamedTuple):
    """The parent sets that are one step from those that some nodes have in each draw.

    Attributes:
        insertions: The terms of the insertion estimate.
        sets: The row of `gains` for each drawn set.
        gains: The change in log weight from one parent more.
        losses: That from one parent less.
        deletions: The odds of the sets that delete or replace each parent.
    """

    insertions: Float[Any, "draws m n"]
    sets: Int[Any, "draws m"]
    gains: Float[Any, "sets n"]
    losses: Float[Any, "draws m k"]
    deletions: Float[Any, "draws m k"]


def estimate_outside(scorer: BulkScorer, codebook: Codebook, *samples: Any) -> list[Outside]:
    """Weigh the edges that are not among the candidates, once from each `[draws, n]` of codes."""
    control, xp, n = scorer.control, scorer.control.xp, scorer.n
    used = control.nonzero(np.arange(len(codebook.slots.T)) < codebook.counts.max(initial=1))
    candidates = codebook.candidates[:, used]
    held = xp.concatenate(samples)[..., None] & codebook.bits[:, used] > 0
    bundled = (codebook.bits & ~codebook.singles[:, None] > 0)[:, used]
    reaches = ancestries(xp.where(held, candidates, -1))
    ends, slabs = np.cumsum([len(codes) for codes in samples])[:-1], -(-n >> _NODE_BITS)
    size = -(-n // slabs)

    def averaged(terms: Float[Any, "draws *shape"]) -> Float[Any, "samples 2 *shape"]:
        return xp.stack([_averages(part) for part in xp.split(terms, ends)])

    def visit(slab: Any, carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        """`turned[draw, child, slot]` gathers the change in log weight from reversing that edge."""
        (odds, deleted, turned), first = carry, xp.minimum(slab * size, n - size)
        nodes = first + np.arange(size, dtype=np.int32)
        # The host stores ancestors on the last axis. Later steps are quicker on a plain copy.
        lists, below = candidates[nodes], reaches.mT.take(nodes, axis=2).mT.copy()
        found = _neighbours(scorer, nodes, lists, bundled[nodes], held[:, nodes], below)
        # The reversal makes a cycle if another parent of the child descends from this one.
        cyclic = (reaches[:, lists[:, :, None], lists[:, None]] & held[:, nodes, None]).any(axis=3)
        losses = xp.where(held[:, nodes] & ~cyclic, found.losses, -np.inf)
        is_new = (nodes >= slab * size)[:, None]  # The last slab overlaps the one before.
        turned = control.put(
            turned, np.s_[:, nodes], turned[:, nodes] + xp.where(is_new, losses, 0)
        )
        in_slab = (candidates >= slab * size) & (candidates < first + size)
        heads, slots = xp.divmod(edges := control.nonzero(in_slab.ravel()), len(used))
        tails = xp.clip(candidates[heads, slots] - first, 0, size - 1)
        gains = found.gains[found.sets[:, tails], heads]
        heads = xp.where(edges >= 0, heads, n)  # A trace drops what is put out of bounds.
        turned = control.put(turned, np.s_[:, heads, slots], turned[:, heads, slots] + gains)
        odds = control.put(odds, np.s_[:, :, nodes], averaged(found.insertions))
        return odds, control.put(deleted, np.s_[:, :, nodes], averaged(found.deletions)), turned

    start = (xp.zeros((len(samples), 2, n, k)) for k in (n, len(used)))
    inserted, deleted, turned = control.fori_loop(slabs, visit, (*start, xp.zeros(held.shape)))
    left_out, by_slot = (
        scorer.possible & ~adjacency(xp.where(bundled, -1, candidates)),
        Codebook(candidates, candidates),
    )

    def outside(inserted: Any, deleted: Any, turned: Any) -> Outside:
        odds = [xp.maximum(inserted[i].T, by_slot.matrix(turned[i]).T) * left_out for i in (0, 1)]
        odds.append(by_slot.matrix(xp.maximum(deleted[1], turned[1])))
        return Outside(*(value / (1 + value) for value in odds))

    return list(map(outside, inserted, deleted, averaged(_capped_exp(turned))))


def _neighbours(
    scorer: BulkScorer,
    nodes: Int[Any, " m"],
    candidates: Int[Any, "m k"],
    bundled: Bool[Any, "m k"],
    held: Bool[Any, "draws m k"],
    below: Bool[Any, "draws m n"],
) -> _Neighbours:
    """Of some nodes in each draw. `below` flags their descendants.

    Most draws repeat another's parent set, which is scored once. Those that also agree on which
    candidates make a cycle are of one *kind*, and share their terms.
    """
    control, xp, (draws, m, k) = scorer.control, scorer.control.xp, held.shape
    which = np.tile(np.arange(m, dtype=np.int32), draws)
    acyclic = (~below[:, np.arange(m)[:, None], candidates] & (candidates >= 0)).reshape(-1, k)
    keys = xp.hstack([held.reshape(-1, k), as_bits(which, _NODE_BITS)])
    (sets, set_of), (kinds, kind_of) = (
        control.distinct(keys),
        control.distinct(xp.hstack([keys, acyclic])),
    )
    which = xp.asarray(which)
    flags, children = keys[sets, :k] & (sets >= 0)[:, None], nodes[which[sets]]
    ranks, everyone = xp.cumsum(flags, axis=1) * flags, np.arange(len(sets))
    sources = xp.column_stack(
        [xp.where(acyclic[kinds], candidates[which[kinds]], -1), nodes[which[kinds]]]
    )

    def drop(step: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        """Take out the parent of one rank. The last step has rank 0, and takes out none."""
        (terms, without, lesser, _), rank = carry, ranks.max() - step
        dropped, live = flags & (ranks == rank), (sets >= 0) & (ranks.max(axis=1) >= rank)
        bases = xp.where(flags & ~dropped, candidates[which[sets]], -1)
        weights = scorer.extensions(xp.where(live, children, -1), bases)
        some = control.nonzero(live[set_of[kinds]])
        rows, gone = weights[set_of[kinds[some]]], dropped[set_of[kinds[some]]]
        logs = xp.where(
            sources[some] >= 0, xp.take_along_axis(rows, sources[some], axis=1), -np.inf
        )
        drawn = xp.where(gone, logs[:, :-1], -np.inf).max(axis=1, keepdims=True)
        others = xp.where(xp.pad(gone, [(0, 0), (0, 1)]), -np.inf, logs)
        odds = _capped_exp(others - finite_or_zero(drawn)).sum(axis=1, keepdims=True)
        # A set with part of a bundle is not in the space. Only the drawn set leads to one.
        tied = bundled[which[kinds[some]]]
        split = (gone & tied).any(axis=1, keepdims=True)
        within = xp.column_stack([gone | ~(tied | split), ~split])
        drawn_again = np.arange(scorer.n) == xp.where(gone, sources[some, :-1], -1).max(
            axis=1, keepdims=True
        )
        added = _insertions(xp.where(drawn_again, -np.inf, rows), xp.where(within, logs, -np.inf))
        return (
            control.put(terms, some, terms[some] + added),
            control.put(without, some, without[some] + gone * odds),
            xp.where(dropped, weights[everyone, children, None], lesser),
            weights,
        )

    shapes = (len(kinds), scorer.n), (len(kinds), k), flags.shape, (len(sets), scorer.n)
    start = tuple(map(xp.zeros, shapes))
    terms, without, lesser, weights = control.fori_loop(ranks.max() + 1, drop, start)
    whole = finite_or_zero(weights[everyone, children, None])
    set_of, kind_of = set_of.reshape(draws, m), kind_of.reshape(draws, m)
    insertions = terms.astype(np.float32)[kind_of]
    insertions *= ~below
    return _Neighbours(
        insertions, set_of, weights - whole, (lesser - whole)[set_of], without[kind_of]
    )


def _insertions(weights: Float[Any, "m n"], sources: Float[Any, "m k"]) -> Float[Any, "m n"]:
    """Each base's weight with one more parent, over that of all the sets that lead to it."""
    xp, top = namespace(weights), finite_or_zero(sources.max(axis=1, keepdims=True))
    total = xp.maximum(xp.exp(sources - top).sum(axis=1, keepdims=True), 1)
    return _capped_exp(weights - top) / total


def _averages(terms: Float[Any, "draws *shape"]) -> Float[Any, "2 *shape"]:
    """The mean, and the steady estimate."""
    control, count = control_of(terms), min(_OUTLIERS + 1, len(terms))
    xp = control.xp

    def sift(carry: tuple[list[Any], Any], term: Any) -> tuple[list[Any], Any]:
        """Keep the largest terms in falling order, and add up the rest."""
        largest = []
        for kept in carry[0]:
            largest.append(xp.maximum(kept, term))
            term = xp.minimum(kept, term)
        return largest, carry[1] + term

    zeros = xp.zeros_like(terms[0])
    largest, rest = control.for_each(terms, sift, ([zeros] * count, zeros))
    return xp.stack([rest + sum(largest), rest + count * largest[-1]]) / len(terms)


def _capped_exp(logs: Float[Any, "*shape"]) -> Float[Any, "*shape"]:
    xp = namespace(logs)
    return xp.exp(xp.minimum(logs, _LARGEST_LOG_ODDS))
