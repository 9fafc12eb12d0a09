"""DAGs that turn one edge round, and give its ends each other's parents.

Turning u -> v round makes v a parent of u, and v's other parents then matter to u as well. They
help only together, so neither a greedy step nor a neighbour of a draw shows such a DAG, though it
can be as likely as those drawn.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdag._graphs.dag import compacted, selected
from jaxdag._graphs.draws import ancestries
from jaxdag._spaces.scorer import SLOTS, BulkScorer, families_of


class ReversalShares(NamedTuple):
    """Rough probabilities of the reversals that have each edge, and of those that give it up.

    Attributes:
        largest: The most that an edge gets from any one draw.
        steady: The mean over the typical draws, without its largest term.
        absent: The same for giving the edge up.
    """

    largest: Float[Any, "n n"]
    steady: Float[Any, "n n"]
    absent: Float[Any, "n n"]


def reversal_shares(
    scorer: BulkScorer, dags: Bool[Any, "draws n n"], typical: int
) -> ReversalShares:
    """From reversing each edge of some draws. So many are `typical`, and come first."""
    control, xp = scorer.control, scorer.control.xp

    def add(draw: Any, carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        share = 1 / (1 + xp.exp(xp.minimum(-reversal_gains(scorer, dags[draw]), 50)))
        (total, top, largest), counted = carry, share * (draw < typical)
        return total + counted, xp.maximum(top, counted), xp.maximum(largest, share[0])

    zeros = xp.zeros((2, *dags.shape[1:]))
    total, top, largest = control.fori_loop(len(dags), add, (zeros, zeros, zeros[0]))
    return ReversalShares(largest, *(total - top) / typical)


def reversal_gains(scorer: BulkScorer, dag: Bool[Any, "n n"]) -> Float[Any, "2 n n"]:
    """For each edge into an end of a reversal, the most that one gains with it, and by losing it.

    The new parent sets are the best that can be found, so the old ones shed any idle parents too.
    """
    control, xp, n = scorer.control, scorer.control.xp, scorer.n
    nodes, parents = np.arange(n, dtype=np.int32), families_of(dag)
    # The reversal makes a cycle if another parent of the head descends from the tail.
    detours = (ancestries(parents[None])[0][parents] & dag.T[:, None]).any(axis=2)
    turns = (parents >= 0) & ~detours & xp.asarray(scorer.possible)[nodes[:, None], parents]
    edges = control.nonzero(turns.ravel())
    heads, tails = edges // parents.shape[1], parents.ravel()[edges]
    of_tail, of_head = dag.T[tails], dag.T[heads] & (nodes != tails[:, None])
    ends = xp.where(xp.tile(edges >= 0, 2), xp.concatenate([tails, heads]), -1)
    sets, weights = _best_subsets(
        scorer,
        xp.concatenate([nodes, ends]).astype(np.int32),
        fixed=xp.vstack([dag & False, nodes == heads[:, None], of_head & False]),
        held=xp.vstack([dag.T, of_tail, of_head]),
        offered=xp.vstack([dag.T, of_tail | of_head, of_tail | of_head]),
    )
    gains = xp.tile((weights[n:] - weights[ends]).reshape(2, -1).sum(axis=0), 2)
    lost = xp.where((sets[ends][:, :, None] == sets[n:, None]).any(axis=2), -1, sets[ends])

    def best(lists: Int[Any, "ends _"]) -> Float[Any, "n n"]:
        places = xp.where((lists >= 0) & (ends >= 0)[:, None], lists * n + ends[:, None], -1)
        found = control.group_max(gains.repeat(lists.shape[1]), places.ravel(), n * n + 1)
        return found[:-1].reshape(n, n)

    return xp.stack([best(sets[n:]), best(lost)])


def _best_subsets(
    scorer: BulkScorer,
    children: Int[Any, " jobs"],
    fixed: Bool[Any, "jobs n"],
    held: Bool[Any, "jobs n"],
    offered: Bool[Any, "jobs n"],
) -> tuple[Int[Any, "jobs _"], Float[Any, " jobs"]]:
    """Good sets of `fixed` and `offered` parents, and their log weights.

    Starting from those that are `held`, it takes the best choice among a few parents at a time,
    and among the new ones first. Its lattices have the tables' shape, so nothing is compiled.
    """
    control, xp, size = scorer.control, scorer.control.xp, scorer.low_bits
    turns = xp.where(offered, 1 * held, 2)
    order = xp.argsort(turns, axis=1, stable=True).astype(np.int32)
    order = xp.where(xp.sort(turns, axis=1) < 2, order, -1)
    order = xp.pad(order, [(0, 0), (0, size)], constant_values=-1)
    counts = xp.maximum(offered.sum(axis=1), 1) * (children >= 0)
    width = int(counts.max(initial=1)) + 1 if xp is np else min(scorer.n, SLOTS)
    nodes = np.arange(scorer.n, dtype=np.int32)

    def listed(flags: Bool[Any, "jobs n"]) -> Int[Any, "jobs _"]:
        return compacted(xp.where(flags, nodes, -1), max(width, size + 1))

    def choose(step: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        (chosen, weights), live = carry, counts > step * size
        free = order[:, step * size + np.arange(size)]
        base = chosen & (free[..., None] != nodes).all(axis=1)
        masks, best = scorer.lattice_maxima(xp.where(live, children, -1), listed(base), free)
        taken = (selected(free, masks)[..., None] == nodes).any(axis=1)
        return base | taken, xp.where(live, best, weights)

    start = fixed | held, xp.full(len(children), -np.inf)
    chosen, weights = control.fori_loop(-(-counts.max(initial=0) // size), choose, start)
    return listed(chosen), weights
