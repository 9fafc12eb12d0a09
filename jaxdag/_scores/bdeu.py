"""The BDeu score of categorical data: the difference of one function of two sets' counts."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxdag._data.dataset import Dataset, Flags, all_categorical
from jaxdag._data.moments import Weights
from jaxdag._errors import check_positive
from jaxdag._runtime import as_float
from jaxdag._scores.cells import CellScore, Counts
from jaxdag._scores.conjugate import Conjugate
from jaxdag._scores.score import Score, conjugate_of


class BDeu(Score):
    """The score for categorical data, with a uniform Dirichlet prior.

    Args:
        ess: The equivalent sample size: how many rows the prior is worth.

    A column's levels are the values that occur in it.
    """

    _: dataclasses.KW_ONLY
    ess: float = 1.0

    def _bind_rows(self, data: Dataset, weights: Weights) -> "DirichletScore":
        fields = *data.distinct_rows(self._checked(data), weights), as_float(self.ess)
        return DirichletScore(*jax.device_put(fields))

    def _bind_traced(self, values: Array, weights: Array) -> tuple["DirichletScore", None]:
        check_positive("ess", self.ess)

        def codes(column: Array) -> Int[Array, " rows"]:
            ordered = jnp.sort(column)
            ranks = jnp.cumsum(
                ordered != jnp.roll(ordered, 1).at[0].set(ordered[0]), dtype=jnp.int32
            )
            return ranks[jnp.searchsorted(ordered, column)]

        columns = jax.vmap(codes)(values.T)
        ess = jnp.where(jnp.isnan(values).any(), jnp.nan, as_float(self.ess))  # NaN is no level.
        return DirichletScore(columns, columns.max(axis=1) + 1, weights, ess), None

    def _conjugate(self, data: Dataset) -> Conjugate:
        return conjugate_of(data, self._checked(data), ess=self.ess)

    def _free(self, n: int) -> dict[str, tuple[float, float]]:
        return {"ess": (self.ess, 0)}

    def _checked(self, data: Dataset) -> Flags:
        check_positive("ess", self.ess)
        return all_categorical(data, "BDeu score")


class DirichletScore(CellScore):
    """BDeu, bound to data."""

    ess: Float[Array, ""]

    equivalent: ClassVar[bool] = True

    def of_counts(
        self,
        node: Int[Array, ""],
        parents: Counts,
        family: Counts,
        log_cells: Float[Array, " sets"],
    ) -> Float[Array, " sets"]:
        log_prior = jnp.log(self.ess) - log_cells
        return _evidence(family, log_prior - self.log_levels(node)) - _evidence(parents, log_prior)


def _evidence(counts: Counts, log_prior: Float[Array, " sets"]) -> Float[Array, " sets"]:
    """The sum over occupied cells of log Gamma(prior + count) - log Gamma(prior)."""
    prior, occupied = jnp.exp(log_prior)[:, None], counts > 0
    empty = lax.lgamma(prior + 1) - log_prior[:, None]
    terms = _lgamma(prior + jnp.where(occupied, counts, 1)) - empty
    return jnp.where(occupied, terms, 0).sum(axis=1)


def _lgamma(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log Gamma of a positive number to 1e-11, by Stirling's series at x + 7.

    It needs no reflection branch, which is most of the time of `lax.lgamma`.
    """
    z = x + 7
    r = 1 / (z * z)
    series = 1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r * (1 / 1188))))
    rising = x * (x + 1) * (x + 2) * (x + 3) * (x + 4) * (x + 5) * (x + 6)
    return (z - 0.5) * jnp.log(z) - z + 0.5 * np.log(2 * np.pi) + series / z - jnp.log(rising)
