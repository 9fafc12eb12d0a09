"""The proposal to add or remove one parent, which learns where a change is worth trying.

What it learns is an average over all chains and most of the run, so the adaptation dies away
(Roberts and Rosenthal, 2007).
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxdag._inference.gaps.flips import Flips, Graphs

_UNIFORM_SHARE = 0.2
"""So many proposals ignore what has been learnt."""

_REMOVAL = 0.5
"""The weight of removing an edge that few chains have, where that of all additions is 1."""

_FORGETTING = 3.0
"""The latest of t rounds counts for this much over t."""


@dataclasses.dataclass
class Toggles:
    """Its matrices are indexed `[child, parent]`.

    Attributes:
        tries: How often a change of each edge is proposed in a round.
        promise: The same, with each weighed by the root of its chance to pass.
        shares: The share of the chains that have each edge.
    """

    possible: Bool[np.ndarray, "n n"]
    rounds: int = 0
    tries: Any = 0.0
    promise: Any = 0.0
    shares: Any = 0.0

    def propose(
        self, into: Graphs, rng: np.random.Generator
    ) -> tuple[Flips, Float[np.ndarray, " flips"]]:
        """One change for each family, and the log of its reverse's probability over its own."""
        adding, removing = self._weights()
        chains, children = np.nonzero(np.tile(self.possible.any(axis=1), (len(into), 1)))
        totals = np.where(into, removing, adding)[chains, children].cumsum(axis=1)
        parents = (totals <= rng.random((len(totals), 1)) * totals[:, -1:]).sum(axis=1)
        weights = np.array([adding[children, parents], removing[children, parents]])
        forth, back = np.where(into[chains, children, parents], weights[::-1], weights)
        log_ratios = np.log(back / (totals[:, -1] + back - forth) * totals[:, -1] / forth)
        return Flips.of(len(adding), chains, children, parents, False), log_ratios

    def learn(self, into: Graphs, flips: Flips, gains: Float[np.ndarray, " flips"]) -> None:
        """Take in a round's proposals, and the DAGs after it."""
        self.rounds += 1
        pace, n = _FORGETTING / (_FORGETTING + self.rounds), len(self.possible)
        edges, chances = n * flips.children + flips.parents, np.exp(np.minimum(gains, 0) / 2)
        tries, promise = (np.bincount(edges, x, n * n).reshape(n, n) for x in (None, chances))
        self.tries = self.tries + pace * (tries - self.tries)
        self.promise = self.promise + pace * (promise - self.promise)
        self.shares = self.shares + pace * (into.mean(axis=0) - self.shares)

    def _weights(self) -> tuple[Float[np.ndarray, "n n"], Float[np.ndarray, "n n"]]:
        """Of adding each edge, and of removing it."""
        doubt = np.sqrt(np.maximum(self.shares * (1 - self.shares), 0))
        learnt = (self.promise / (self.tries + 1 / (self.rounds + 1)) + doubt) * self.possible
        adding = (1 - _UNIFORM_SHARE) * _by_row(learnt) + _UNIFORM_SHARE * _by_row(self.possible)
        return adding, np.maximum(adding, _REMOVAL * (1 - self.shares) ** 4 * self.possible)


def _by_row(weights: np.ndarray) -> Float[np.ndarray, "n n"]:
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
