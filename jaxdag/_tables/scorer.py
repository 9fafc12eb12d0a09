"""Scoring parent sets in bulk.

All work is cut into jobs of one shape, a node and a base set, which are run in batches that fit
a memory budget. One compilation then serves every node and every number of candidates.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxdag._runtime import float64, parallel_map
from jaxdag._scores.model import Model
from jaxdag._scores.score import BATCH_COST

MOST_CANDIDATES = 20
"""No node has more candidates than this, and so no parent set is larger."""

Family = tuple[int, tuple[int, ...]]
"""A node, and some of its possible parents."""


class Scorer:
    """Computes a model's log weights in float64, and remembers those that may be needed again."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.required = np.asarray(model.required)
        self.max_parents = int(np.isfinite(np.asarray(model.size_weights)).sum()) - 1
        self.possible = np.isfinite(np.asarray(model.edge_weights)) & (self.max_parents > 0)
        self.cost = model.score.cost
        self.width = int(np.clip(self.possible.sum(axis=0).max(), 1, MOST_CANDIDATES))
        block_bits = 10 if self.cost == 1 else int(np.log2(max(BATCH_COST / 8 / self.cost, 4)))
        self._free_bits = min(block_bits, self.width, 10)
        self._tables: dict[Family, Float[np.ndarray, " sets"]] = {}
        self._extensions: dict[Family, Float[np.ndarray, " n"]] = {}

    def tables(self, candidates: Sequence[tuple[int, ...]]) -> list[Float[np.ndarray, " sets"]]:
        """For each node, the log weights of all subsets of its candidates, by bitmask."""
        wanted = list(enumerate(candidates))
        if new := [family for family in wanted if family not in self._tables]:
            self._tables |= dict(zip(new, self._build_tables(new), strict=True))
        self._tables = {family: self._tables[family] for family in wanted}
        return list(self._tables.values())

    def extensions(self, families: Sequence[Family]) -> Float[np.ndarray, "families n"]:
        """`Model.extensions` of each family."""
        n = len(self.required)
        if new := [family for family in dict.fromkeys(families) if family not in self._extensions]:
            nodes = np.array([node for node, _ in new], np.int32)
            bases = pad([base for _, base in new], self.width)
            rows = self._run(_extensions, n, nodes, bases)
            self._extensions |= dict(zip(new, rows, strict=True))
        return np.array([self._extensions[family] for family in families])

    def joint_evidence(self) -> Float[np.ndarray, "n n"]:
        """`LocalScore.joint_evidence` of the possible edges."""
        return self._model.score.joint_evidence(self.possible)

    def _build_tables(self, families: list[Family]) -> list[Float[np.ndarray, " sets"]]:
        """A table is a run of lattices: its low bits are free, and its high bits pick the base."""
        low = self._free_bits
        lists = pad([candidates for _, candidates in families], self.width + 1)
        blocks = np.array([2 ** max(len(candidates) - low, 0) for _, candidates in families])
        first = np.cumsum(blocks) - blocks
        owner = np.repeat(np.arange(len(families)), blocks)
        high = np.arange(len(owner)) - first[owner]
        chosen = (high[:, None] >> np.arange(self.width + 1 - low)) & 1 == 1
        live = chosen.sum(axis=1) <= self.max_parents
        nodes = np.array([node for node, _ in families], np.int32)[owner]
        bases, free = np.where(chosen, lists[owner, low:], -1), lists[owner, :low]
        weights = np.full((len(owner), 2**low), -np.inf)
        weights[live] = self._run(_lattices, 2**low, nodes[live], bases[live], free[live])
        return [
            block.ravel()[: 2 ** len(candidates)].copy()
            for block, (_, candidates) in zip(np.split(weights, first[1:]), families, strict=True)
        ]

    def _run(
        self, batched: Callable[..., Array], sets: int, *jobs: Int[np.ndarray, "jobs ..."]
    ) -> Float[np.ndarray, "jobs sets"]:
        total = len(jobs[0])
        size = int(np.clip(BATCH_COST // (sets * self.cost), 1, 64))

        def run_batch(start: int) -> np.ndarray:
            rows = np.minimum(np.arange(start, start + size), total - 1)
            return np.asarray(batched(self._model, *(job[rows] for job in jobs)))

        with float64():
            return np.concatenate(parallel_map(run_batch, range(0, total, size)))[:total]


def pad(lists: Sequence[Sequence[int]], width: int) -> Int[np.ndarray, "lists width"]:
    """Lists of nodes as one array, padded with -1."""
    return np.array([[*nodes, *[-1] * (width - len(nodes))] for nodes in lists], np.int32)


@jax.jit
def _lattices(model: Model, *jobs: Int[Array, "jobs ..."]) -> Float[Array, "jobs sets"]:
    return lax.map(lambda job: model.lattice(*job), jobs)


@jax.jit
def _extensions(model: Model, *jobs: Int[Array, "jobs ..."]) -> Float[Array, "jobs n"]:
    return lax.map(lambda job: model.extensions(*job), jobs)
