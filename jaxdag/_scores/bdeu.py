"""The BDeu score of categorical data, for any number of levels.

A set of columns splits the rows into cells, and a family's score is the difference of one
function of the cells' counts, taken with and without the node. Only occupied cells contribute,
so each is named after one of its rows, and memory follows the rows rather than the product of
the levels. Adding a column refines the cells already found, so a lattice is built by doubling.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxdag._data.dataset import Dataset
from jaxdag._errors import InputError, check_positive, listed
from jaxdag._runtime import IN_BOUNDS, take
from jaxdag._scores.score import LocalScore, Score

_DIGIT_BITS = 2
"""A column refines the cells two bits of its codes at a time."""

Cells = Int[Array, "sets rows"]
"""For each set of columns, the row that stands for each row's cell."""


class BDeu(Score):
    """The score for categorical data, with a uniform Dirichlet prior.

    Args:
        ess: The equivalent sample size: how many rows the prior is worth.

    A column's levels are the values that occur in it.
    """

    _: dataclasses.KW_ONLY
    ess: float = 1.0

    def _bind(self, data: Dataset) -> "CategoricalScore":
        check_positive("ess", self.ess)
        fractional = (data.values != np.round(data.values)).any(axis=0)
        if measured := [repr(data.names[i]) for i in np.flatnonzero(fractional)]:
            raise InputError(
                f"The BDeu score needs categories, but {listed(measured)} hold fractions. "
                "Bin them, give them a categorical dtype, or use the BGe score."
            )
        codes, distinct = np.unique(data.codes(), axis=0, return_inverse=True)
        return CategoricalScore(
            columns=jnp.asarray(codes.T),
            levels=jnp.asarray(codes.max(axis=0) + 1),
            weights=jnp.asarray(np.bincount(distinct.ravel(), data.weights)),
            ess=jnp.asarray(float(self.ess)),
        )


class CategoricalScore(LocalScore):
    """BDeu on the distinct rows, each with its total weight."""

    columns: Int[Array, "n rows"]
    levels: Int[Array, " n"]
    weights: Float[Array, " rows"]
    ess: Float[Array, ""]

    @property
    def cost(self) -> int:
        return len(self.weights)

    def lattice(
        self, node: Int[Array, ""], base: Int[Array, " b"], free: Int[Array, " k"]
    ) -> Float[Array, " 2**k"]:
        cells, log_prior = self._cells_of(base)
        for parent in free:
            cells = jnp.concatenate([cells, self._refine(cells, parent)])
            log_prior = jnp.concatenate([log_prior, log_prior - self._log_levels(parent)])
        return self._families(node, cells, log_prior)

    def extensions(
        self, node: Int[Array, ""], base: Int[Array, " b"], extras: Int[Array, " m"]
    ) -> Float[Array, " m"]:
        cells, log_prior = self._cells_of(base)

        def extend(extra: Int[Array, ""]) -> Float[Array, ""]:
            refined = self._refine(cells, extra)
            return self._families(node, refined, log_prior - self._log_levels(extra))[0]

        return lax.map(extend, extras)

    def _cells_of(self, nodes: Int[Array, " b"]) -> tuple[Cells, Float[Array, " 1"]]:
        """The cells of one set, and the log of the prior count in each."""
        cells = jnp.zeros((1, len(self.weights)), jnp.int32)
        cells = lax.scan(lambda cells, node: (self._refine(cells, node), None), cells, nodes)[0]
        return cells, jnp.log(self.ess) - self._log_levels(nodes).sum(keepdims=True)

    def _families(
        self, node: Int[Array, ""], cells: Cells, log_prior: Float[Array, " sets"]
    ) -> Float[Array, " sets"]:
        joint = self._evidence(self._refine(cells, node), log_prior - self._log_levels(node))
        return joint - self._evidence(cells, log_prior)

    def _log_levels(self, nodes: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.log(jnp.where(nodes >= 0, self.levels[nodes], 1).astype(self.ess.dtype))

    def _refine(self, cells: Cells, node: Int[Array, ""]) -> Cells:
        """Split every cell by the node's column."""
        rows = jnp.broadcast_to(jnp.arange(cells.shape[1], dtype=jnp.int32), cells.shape).ravel()

        def split(carry: tuple[Cells, Array]) -> tuple[Cells, Array]:
            cells, shift = carry
            digit = (self.columns[node] >> shift) % 2**_DIGIT_BITS
            slots = ((_flat(cells) << _DIGIT_BITS) + digit).ravel()
            owners = jnp.zeros(cells.size << _DIGIT_BITS, jnp.int32)
            owners = owners.at[slots].max(rows, **IN_BOUNDS)
            return take(owners, slots).reshape(cells.shape), shift + _DIGIT_BITS

        top = jnp.where(node >= 0, self.levels[node] - 1, 0)
        return lax.while_loop(lambda carry: top >> carry[1] > 0, split, (cells, jnp.int32(0)))[0]

    def _evidence(self, cells: Cells, log_prior: Float[Array, " sets"]) -> Float[Array, " sets"]:
        """The sum over occupied cells of log Gamma(prior + count) - log Gamma(prior)."""
        weights = jnp.broadcast_to(self.weights, cells.shape).ravel()
        counts = jnp.zeros_like(weights).at[_flat(cells).ravel()].add(weights, **IN_BOUNDS)
        counts = counts.reshape(cells.shape)
        prior = jnp.exp(log_prior)[:, None]
        empty = lax.lgamma(prior + 1) - log_prior[:, None]
        occupied = counts > 0
        return jnp.where(occupied, _lgamma(prior + jnp.where(occupied, counts, 1)) - empty, 0).sum(
            1
        )


def _flat(cells: Cells) -> Cells:
    """Number the cells across sets: one flat scatter is quicker than a batched one."""
    return cells + cells.shape[1] * jnp.arange(len(cells), dtype=jnp.int32)[:, None]


def _lgamma(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log Gamma of a positive number to 1e-11, by Stirling's series at x + 7.

    It needs no reflection branch, which is most of the time of `lax.lgamma`.
    """
    z = x + 7
    r = 1 / (z * z)
    series = 1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r * (1 / 1188))))
    rising = x * (x + 1) * (x + 2) * (x + 3) * (x + 4) * (x + 5) * (x + 6)
    return (z - 0.5) * jnp.log(z) - z + 0.5 * np.log(2 * np.pi) + series / z - jnp.log(rising)
