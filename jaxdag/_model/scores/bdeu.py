"""The BDeu score of categorical data: the difference of one function of two sets' counts."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxdag._data.counting import padded
from jaxdag._data.dataset import Dataset, all_categorical
from jaxdag._data.models import Flags
from jaxdag._data.moments import Weights
from jaxdag._model.conjugate import Conjugate
from jaxdag._model.copies import TermScaling
from jaxdag._model.gaps.scores import FamilyModels
from jaxdag._model.scores.base import BaseScore, LocalScore, Node, NodeList, conjugate_of
from jaxdag._model.scores.cells import CellScore, Counts
from jaxdag._model.scores.many_rows import ManyRowsScore
from jaxdag._support.errors import check_positive
from jaxdag._support.forms import accelerated, by_platform
from jaxdag._support.runtime import as_float, current_device, is_accelerator, namespace

_FEW_LEVELS = 12
"""Up to this many, a CPU is quicker to count all columns together than to refine by each."""

_MANY_ROWS = 2**15


class BDeu(BaseScore):
    """The score for categorical data, with a uniform Dirichlet prior.

    Args:
        ess: The equivalent sample size: how many rows the prior is worth.

    A column's levels are the values that occur in it.
    """

    _: dataclasses.KW_ONLY
    ess: float = 1.0

    _imputes: ClassVar[bool] = True

    def _bind_on_host(self, data: Dataset) -> LocalScore:
        """A CPU counts a long table in NumPy, unless its variables have different rows."""
        if len(data.values) < _MANY_ROWS or data.regimes.any() or is_accelerator(current_device()):
            return self._bind(data)
        columns, _, counts = data.distinct_rows(self._checked(data), next(data.regime_weights()))
        return ManyRowsScore(columns, counts, float(self.ess))

    def _bind_rows(self, data: Dataset, weights: Weights) -> "DirichletScore":
        return DirichletScore.of(data, self._checked(data), weights, self.ess)

    def _conjugate(self, data: Dataset) -> Conjugate:
        return conjugate_of(data, data.encoding(self._checked(data)), ess=self.ess)

    def _family_models(self, data: Dataset) -> FamilyModels:
        scaling = TermScaling(data.encoding(self._checked(data)), np.zeros(0), np.zeros((0, 0)))
        return FamilyModels(data, scaling, ess=float(self.ess))

    def _hyperparameters(self, n: int) -> dict[str, tuple[float, float]]:
        return {"ess": (self.ess, 0)}

    def _checked(self, data: Dataset) -> Flags:
        check_positive("ess", self.ess)
        return all_categorical(data, "BDeu score")


class DirichletScore(CellScore):
    """BDeu, bound to data.

    Attributes:
        rows: The `columns` by row, if they have few levels. A last column stands for padding.
        few_levels: Whether they have, if the host knows. Only one way to count is then compiled.
    """

    ess: Float[Array, ""]
    rows: Int[Any, "rows n+1"]
    few_levels: bool | None = eqx.field(static=True, default=None)

    equivalent: ClassVar[bool] = True
    saturates: ClassVar[bool] = True

    @classmethod
    def of(cls, data: Dataset, categorical: Flags, weights: Weights, ess: float) -> Self:
        """For the `categorical` columns."""
        columns, levels, counts = data.distinct_rows(categorical, weights)
        rows = namespace(columns).pad(columns.T.astype(np.int8), [(0, 0), (0, 1)])
        return cls(columns, levels, counts, as_float(ess), rows)

    def with_rows(self, rows: int, n: int) -> Self:
        by_row = jax.tree.map(
            lambda array: padded(array, *array.shape[:-2], rows, n + 1), self.rows
        )
        return dataclasses.replace(super().with_rows(rows, n), rows=by_row)

    def padded(self, n: int) -> LocalScore:
        few = bool(jax.device_get(self.levels).max() <= _FEW_LEVELS)
        return CellScore.padded(dataclasses.replace(self, few_levels=few), n)

    def of_counts(self, node: Node, parents: Counts, family: Counts, log_cells: Array) -> Array:
        log_prior = jnp.log(self.ess) - log_cells
        return _evidence(family, log_prior - self.log_levels(node)) - _evidence(parents, log_prior)

    def extensions(self, node: Node, base: NodeList, extras: NodeList) -> Float[Array, " m"]:
        arguments = self, node, base, extras

        def counted() -> Array:
            if accelerated() or self.few_levels is False:
                return CellScore.extensions(*arguments)
            if self.few_levels:
                return self._counted_together(node, base, extras)
            few = self.levels.max() <= _FEW_LEVELS
            return lax.cond(few, DirichletScore._counted_together, CellScore.extensions, *arguments)

        return by_platform(counted)

    def _counted_together(self, node: Node, base: NodeList, extras: NodeList) -> Float[Array, " m"]:
        """`extensions`, by `Cells.sums_by_column`."""
        cells, log_cells = self._cells_of(base)
        log_cells += jnp.append(jnp.log(self.levels.astype(log_cells.dtype)), 0)
        log_prior, most = jnp.log(self.ess) - log_cells, self.levels.max().astype(jnp.int32)
        of_parents, of_family = _terms(log_prior), _terms(log_prior - self.log_levels(node))
        terms = (lambda counts: -of_parents(counts), of_family)
        return cells.sums_by_column(terms, self.columns[node], self.rows, self.weights, most)[
            extras
        ]


def _evidence(counts: Counts, log_prior: Float[Array, " sets"]) -> Float[Array, " sets"]:
    return _terms(log_prior[:, None])(counts).sum(axis=1)


def _terms(log_prior: Array) -> Callable[[Array], Array]:
    """From a cell's count to log Gamma(prior + count) - log Gamma(prior)."""
    prior = jnp.exp(log_prior)
    empty = _lgamma(prior + 1) - log_prior
    return lambda n: jnp.where(n > 0, _lgamma(prior + jnp.where(n > 0, n, 1)) - empty, 0)


def _lgamma(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log Gamma of a positive number to 1e-11, by Stirling's series at x + 7.

    It needs no reflection branch, which is most of the time of `lax.lgamma`.
    """
    z = x + 7
    r = 1 / (z * z)
    series = 1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r * (1 / 1188))))
    # The product of the seven steps is taken over z^7, since it would overflow in float32.
    rising = (x * (x + 6) * r) * ((x + 1) * (x + 5) * r) * ((x + 2) * (x + 4) * r) * ((x + 3) / z)
    return (z - 7.5) * jnp.log(z) - z + 0.5 * np.log(2 * np.pi) + series / z - jnp.log(rising)
