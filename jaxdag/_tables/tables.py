"""Score tables on the host: where a `Space` comes from, and what its bitmasks mean."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdag._graphs.draws import Draws
from jaxdag._tables.lattice import subset_sums
from jaxdag._tables.scorer import Scorer, pad
from jaxdag._tables.space import Space

_SINGLE_PRECISION_SPREAD = 2.0**15
"""Below this, float32 rounds a log weight by at most 0.001."""

_subset_sums = jax.jit(subset_sums, static_argnames="bits")

Masks = Int[np.ndarray, "*draws n"]


class Tables:
    """Every node's candidates, and the float64 log weights of all their subsets."""

    def __init__(self, scorer: Scorer, candidates: Sequence[tuple[int, ...]]) -> None:
        self.candidates = pad(candidates, scorer.width)
        self.counts = np.array([len(own) for own in candidates], np.int32)
        self.weights = scorer.tables(candidates)
        self.required = self.encode(scorer.required)

    @functools.cached_property
    def spread(self) -> float:
        """The most log weight that any node gains from its optional parents."""
        pairs = zip(self.weights, self.required, strict=True)
        return max(float(weights.max() - weights[least]) for weights, least in pairs)

    def space(self, entries: int = 0) -> Space:
        """The tables on the device, padded to `entries`. They are float32 where that suffices."""
        double = self.spread > _SINGLE_PRECISION_SPREAD
        n, width = self.candidates.shape
        lengths = 2**self.counts
        order = np.argsort(-lengths, kind="stable")
        starts = np.empty(n, np.int32)
        starts[order] = np.cumsum(lengths[order]) - lengths[order]
        flat = np.zeros(max(entries, int(lengths.sum())), np.float64 if double else np.float32)
        widths = np.zeros(len(flat), np.int8)
        for start, count, weights in zip(starts, self.counts, self.weights, strict=True):
            flat[start : start + len(weights)] = weights - weights.max()
            widths[start : start + len(weights)] = count

        users = np.where(self.candidates >= 0, self.candidates, n).ravel()
        places = np.argsort(users, kind="stable")
        uses = np.stack(np.divmod(places, width), axis=1).astype(np.int32)
        first_use = np.searchsorted(users[places], np.arange(n + 1)).astype(np.int32)
        with jax.enable_x64(double):
            sums, stages = _subset_sums(flat, widths, bits=width)
            fields = self.candidates, self.counts, starts, sums, stages, uses, first_use
            return Space(*map(jnp.asarray, fields))

    def encode(self, adjacency: Bool[np.ndarray, "n n"]) -> Masks:
        """A graph's bitmasks. Edges from outside the candidates are left out."""
        present = adjacency[self.candidates, np.arange(len(adjacency))[:, None]]
        bits = (present & (self.candidates >= 0)) << np.arange(self.candidates.shape[1])
        return bits.sum(axis=1, dtype=np.int32)

    def unpack(self, masks: Int[np.ndarray, "*shape"]) -> Bool[np.ndarray, "*shape width"]:
        """The bits of each mask."""
        return (masks[..., None] >> np.arange(self.candidates.shape[1], dtype=np.int32)) & 1 == 1

    def matrix(
        self, by_bit: Float[np.ndarray, "n width"], outside: float
    ) -> Float[np.ndarray, "n n"]:
        """Values for each node's candidates as a `[parent, child]` matrix."""
        n = len(self.candidates)
        matrix = np.full((n + 1, n), outside)  # Padding lands in the last row.
        matrix[self.candidates, np.arange(n)[:, None]] = by_bit
        return matrix[:n]

    def log_scores(self, masks: Masks) -> Float[np.ndarray, "*draws"]:
        """The unnormalised log posterior of each DAG."""
        return np.sum([weights[masks[..., v]] for v, weights in enumerate(self.weights)], axis=0)

    def decode(self, masks: Int[np.ndarray, "draws n"]) -> Draws:
        """DAGs in a form that does not depend on the candidates."""
        distinct, choices = zip(
            *(np.unique(own, return_inverse=True) for own in masks.T), strict=True
        )
        lengths = [len(own) for own in distinct]
        members = self.unpack(np.concatenate(distinct))
        lists = np.where(members, np.repeat(self.candidates, lengths, axis=0), -1)
        # Rounded up, the width seldom changes, and what is compiled for it is reused.
        width = 4 * -(-max(members.sum(axis=1).max(), 1) // 4)
        return Draws(
            families=-np.sort(-lists, axis=1)[:, :width],
            first=np.r_[0, np.cumsum(lengths)],
            choices=np.stack(choices, axis=1).astype(np.min_scalar_type(max(lengths))),
        )
