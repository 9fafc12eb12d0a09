"""Tables that leave out the parent sets which cannot matter, for scores that are dear.

A chain weighs a parent set only against others that the same order allows, and those include all
its subsets. So a set that is far below its best subset is negligible in every order. Sets are
scored by size, and one is left out if every set with one member fewer is negligible.

That is no bound: six or more parents that help only together can be left out. So it is done only
for logistic regressions, which have no interactions, and never in exact inference.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxdag._spaces.codebook import Codebook
from jaxdag._spaces.scorer import BulkScorer

_ALWAYS_SCORED = 5
"""No set of at most so many bits is left out."""

_LARGEST_SHARE, _TOTAL_SHARE = 1e-4, 0.1
"""A negligible set has at most the first share of its best subset's weight. Those of one size have
at most the second in all, since many unlikely sets can be likely together."""


def prunable(scorer: BulkScorer) -> Bool[np.ndarray, " n"]:
    """The nodes that follow regressions which are fitted on the host."""
    score = scorer.model.score
    return (
        np.zeros(scorer.n, bool)
        if score.called_back is None or score.saturates
        else score.called_back
    )


def pruned_table(scorer: BulkScorer, codebook: Codebook, node: int) -> Float[np.ndarray, " sets"]:
    """One node's log weights by bitmask, with -inf for the sets that are left out."""
    bits = np.unique(codebook.bits[node, : codebook.counts[node]])
    logs, best = np.full((2, 2 ** int(codebook.widths[node])), -np.inf)
    masks = np.zeros(1, np.int32)
    for size in range(len(bits) + 1):
        nodes = np.full(len(masks), node, np.int32)
        sets = codebook.members(nodes, masks)
        logs[masks] = best[masks] = scorer.lattices(nodes, sets, sets[:, :0])[:, 0]
        best[masks] = best[masks[:, None] & ~bits].max(axis=1).clip(min=logs[masks])
        if size >= _ALWAYS_SCORED:
            masks = masks[~_negligible(logs[masks], best[masks])]
        if not len(masks := np.unique((masks[:, None] | bits)[masks[:, None] & bits == 0])):
            break
    return logs


def _negligible(
    logs: Float[np.ndarray, " sets"], best: Float[np.ndarray, " sets"]
) -> Bool[np.ndarray, " sets"]:
    """A set with no allowed subset lacks a required parent, and so has to grow."""
    shares = np.exp(np.subtract(logs, best, where=best > -np.inf, out=np.zeros(len(logs))))
    rising = np.sort(shares)
    return shares < rising[(rising.cumsum() > _TOTAL_SHARE)].min(initial=_LARGEST_SHARE)
