"""Redrawing DAGs within their Markov equivalence classes, by the prior alone.

Reversing a *covered* edge, whose ends have the same other parents, keeps the class, and such
reversals reach all of it (Chickering, 1995). Where equivalent DAGs score alike, this leaves the
posterior as it is.
"""

import numpy as np
from jaxtyping import Bool, Int

from jaxdag._graphs.dag import adjacency, listed_members
from jaxdag._graphs.draws import Draws
from jaxdag._model.weights import FamilyWeights

_STEPS = 400
"""The root of a tree moves in about one step of five, so this mixes trees of about ten levels."""

_CELLS_AT_ONCE = 2**26


def within_classes(
    dags: Draws, model: FamilyWeights, regimes: Int[np.ndarray, " n"], rng: np.random.Generator
) -> Draws:
    """An edge between variables of different regimes is fixed by the experiments."""
    size, parts = max(_CELLS_AT_ONCE // len(regimes) ** 2, 1), []
    for start in range(0, len(dags), size):
        into = adjacency(dags[start : start + size].parent_lists()).mT.copy()
        _walk(into, model, regimes, rng)
        parts.append(Draws.of(into.mT))
    return Draws.joined(parts)


def _walk(
    into: Bool[np.ndarray, "dags n n"],
    model: FamilyWeights,
    regimes: Int[np.ndarray, " n"],
    rng: np.random.Generator,
) -> None:
    """Metropolis steps on links that share no end. They are chosen by the skeleton, which stays."""
    words = rng.integers(2**63, size=len(regimes), dtype=np.uint64)
    dags, *ends = np.nonzero(into & (regimes == regimes[:, None]))
    hashes = np.array([dag @ words for dag in into])
    for _ in range(_STEPS):
        ranks, best = rng.random(len(dags)), np.zeros(hashes.shape)
        for end in ends:
            np.maximum.at(best, (dags, end), ranks)
        children, parents = np.where(into[dags, *ends], ends, ends[::-1])
        chosen = (best[dags, children] == ranks) & (best[dags, parents] == ranks)
        chosen &= hashes[dags, children] == hashes[dags, parents] + words[parents]
        dag, child, parent = dags[chosen], children[chosen], parents[chosen]
        shared, each = into[dag, parent], np.arange(len(dag))
        larger = shared.copy()
        larger[each, child] = True
        sets = [(child, shared), (parent, larger), (child, into[dag, child]), (parent, shared)]
        priors = [model.log_priors(nodes, listed_members(members)) for nodes, members in sets]
        # Barker's rule, since one that always passed could only alternate.
        passed = priors[0] + priors[1] - priors[2] - priors[3] > rng.logistic(size=len(dag))
        dag, child, parent = dag[passed], child[passed], parent[passed]
        into[dag, child, parent], into[dag, parent, child] = False, True
        hashes[dag, child] -= words[parent]
        hashes[dag, parent] += words[child]
