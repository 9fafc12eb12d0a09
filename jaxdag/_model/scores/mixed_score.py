"""The score of tables with both measurements and categories.

A set of variables has one model: its categorical members follow BDeu, and given them the numeric
ones are jointly Gaussian, with means that are additive in the categories. Let G be BGe's function
of sets, on columns in which each categorical variable is a block of contrasts. Then

    F(A) = BDeu(categorical part of A) + G(A) - G(categorical part of A)

is the set's log marginal likelihood. A family scores `F(P + v) - F(P)`, whatever the kinds of its
members, and so Markov-equivalent DAGs score alike.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy import linalg

from jaxdag._data.dataset import Dataset
from jaxdag._data.encoding import Encoding
from jaxdag._data.models import MOST_CONTRASTED_LEVELS
from jaxdag._data.moments import Values, Vector, Weights, moments
from jaxdag._model.conjugate import Conjugate
from jaxdag._model.copies import TermScaling
from jaxdag._model.gaps.scores import FamilyModels
from jaxdag._model.normal_wishart import NormalWishart
from jaxdag._model.scores.base import BaseScore, LocalScore, Node, NodeList, conjugate_of
from jaxdag._model.scores.bdeu import DirichletScore
from jaxdag._model.scores.bge import BGe, dominant_prior_warning
from jaxdag._model.scores.gaussian import GaussianScore
from jaxdag._model.scores.wishart import marginal_likelihood
from jaxdag._support.errors import InputError, check_positive
from jaxdag._support.runtime import matmul, namespace

_MOST_TERMS = 4000

_RIDGE = 1e-3


class Mixed(BaseScore):
    """A score in closed form for continuous and categorical columns, equal on equivalent DAGs.

    Labels are categorical, and so are whole numbers with at most five values.

    Args:
        alpha_mu: As in `BGe`, on standardised columns.
        ess: As in `BDeu`.
    """

    _: dataclasses.KW_ONLY
    alpha_mu: float = 1.0
    ess: float = 1.0

    _imputes: ClassVar[bool] = True

    def _bind_rows(self, data: Dataset, weights: Weights) -> LocalScore:
        return self._bind_terms(data, weights, self._encoding(data), with_tables=True)

    def _conjugate(self, data: Dataset) -> Conjugate:
        encoding = self._encoding(data)
        prior, values, shift, matrix = self._prepare(data, encoding)

        def normal(weights: Weights) -> NormalWishart:
            return prior.given(values, weights).mapped(shift, matrix)

        return conjugate_of(data, encoding, normal=normal, ess=self.ess)

    def _family_models(self, data: Dataset) -> FamilyModels:
        encoding = self._encoding(data)
        prior, _, shift, matrix = self._prepare(data, encoding.tied)
        return FamilyModels(data, TermScaling(encoding, shift, matrix), prior, float(self.ess))

    def _hyperparameters(self, n: int) -> dict[str, tuple[float, float]]:
        return {"alpha_mu": (self.alpha_mu, 0), "ess": (self.ess, 0)}

    def _warning(self, data: Dataset) -> str | None:
        encoding = self._encoding(data)
        prior, values, *_ = self._prepare(data, encoding.tied)
        owners = encoding.tied.owners
        linear = np.where(encoding.discrete.categorical[owners], -1, owners)
        return dominant_prior_warning(self, prior, values, data, linear)

    def _encoding(self, data: Dataset) -> Encoding:
        data.check_values("The mixed score")
        return data.encoding(data.types.few_levels)

    def _bind_terms(
        self, data: Dataset, weights: Weights, encoding: Encoding, with_tables: bool
    ) -> LocalScore:
        """Without the tables, only the scores of numeric children are right."""
        prior, values, *_ = self._prepare(data, encoding)
        gaussian, categorical = marginal_likelihood(prior, values, weights), encoding.categorical
        assert isinstance(gaussian, GaussianScore)
        if not with_tables:
            one_term_each = np.isin(encoding.sizes, [0, 2]).all()
            return gaussian if one_term_each else _BlockRegression(gaussian, encoding.blocks)
        tables = DirichletScore.of(data, categorical, weights, self.ess)
        return _MixedScore(gaussian, encoding.blocks, tables, categorical)

    def _prepare(
        self, data: Dataset, encoding: Encoding
    ) -> tuple[NormalWishart, Values, Vector, Float[np.ndarray, "m m"]]:
        """The prior, and columns `z` for which the terms are `shift + z @ matrix`.

        A variable's contrasts are made orthonormal, so the order of its levels does not matter.
        """
        check_positive("ess", self.ess)
        categorical, sizes = encoding.categorical, encoding.tied.sizes
        if sizes.max() > MOST_CONTRASTED_LEVELS:
            raise InputError(
                f"{data.names[sizes.argmax()]!r} has {sizes.max()} levels, and a score of mixed "
                f"data takes {MOST_CONTRASTED_LEVELS}. Merge rare ones, or leave the column out."
            )
        if not len(owners := encoding.owners):
            raise InputError("Every column holds one value only. Give data that vary.")
        if len(owners) > _MOST_TERMS:
            raise InputError(
                f"The columns and their levels make {len(owners):,} terms, and a score of mixed "
                f"data takes {_MOST_TERMS:,}. Merge rare levels, or leave columns out."
            )
        values, shift, units = data.standardised()
        values = encoding.design(
            np.where(categorical, codes := data.encoded(categorical), values),
            np.arange(len(owners)),
        )
        is_contrast, (shares, scatter) = categorical[owners], moments(values, data.weights)
        scatter /= data.weights.sum() - 1
        for node, weights in data.observed(data.weights):
            own = owners == node
            shares[own], block = moments(values[:, own], weights)
            scatter[np.ix_(own, own)] = block / (weights.sum() - 1)
        # A level with no rows, in the whole table or in a half of it, would leave a singular block.
        lacking = encoding.cumulative.copy()
        for node in np.flatnonzero(categorical).tolist():
            lacking[node] |= not np.bincount(
                codes[:, node].astype(int), data.weights, encoding.sizes[node]
            ).all()
        scatter += np.diag(_RIDGE * lacking[owners]) / (data.weights.sum() - 1)
        blocks = np.where(owners[:, None] == owners, scatter, 0)
        root = np.linalg.cholesky(np.where(is_contrast, blocks, np.eye(len(owners))))
        values = linalg.solve_triangular(root, (values - is_contrast * shares).T, lower=True).T
        shift = np.where(is_contrast, shares, shift[owners])
        units = np.where(is_contrast, 1, units[owners])
        prior = BGe(alpha_mu=self.alpha_mu)._prior(encoding.labels(range(len(sizes))))
        return prior, values, shift, root.T * units


class _BlockRegression(LocalScore):
    """`G(P + v) - G(P)`, where `gaussian` sees a variable as its `blocks`."""

    gaussian: GaussianScore
    blocks: Int[Any, "n+1 most"]

    @property
    def cost(self) -> int:
        return 2 * self.blocks.shape[1] ** 2

    def lattice(self, node: Node, base: NodeList, free: NodeList) -> Float[Array, " 2**k"]:
        return self._regressions(node, base, free[None])[0]

    def extensions(self, node: Node, base: NodeList, extras: NodeList) -> Float[Array, " m"]:
        return self._regressions(node, base, extras[:, None])[:, 1]

    def joint_evidence(self, possible: Bool[Any, "n n"]) -> Float[Any, "n n"]:
        """The sum over the variables' terms."""
        terms = namespace(possible).arange(len(self.gaussian.scale))
        has_term = (self.blocks[:-1, :, None] == terms).any(axis=1)
        owners = has_term.argmax(axis=0)
        by_term = self.gaussian.joint_evidence(possible[owners[:, None], owners])
        return matmul(matmul(1.0 * has_term, by_term), 1.0 * has_term.T)

    def _regressions(
        self, node: Node, base: NodeList, frees: Int[Array, "m k"]
    ) -> Float[Array, "m 2**k"]:
        """The scores on the lattice of each row of `frees`."""
        rests = self.blocks[jnp.column_stack([frees, jnp.full(len(frees), node)])]
        columns = -jnp.sort(-self.blocks[base].ravel())[: len(self.gaussian.scale)]
        solved, logdet, size = self.gaussian.eliminate(columns, rests.ravel())
        constants = jnp.append(0, jnp.cumsum(self.gaussian.constants))

        def lattice(rest: Int[Array, "k+1 most"], solved: Array) -> Array:
            explained = jnp.matmul(solved.T, solved, precision="highest")
            matrices = (self.gaussian.block(rest.ravel()) - explained)[..., None]
            logdets, sizes = logdet, size
            for block in rest:
                count, width = (block >= 0).sum(), len(block)
                left, gained = lax.fori_loop(0, count, _eliminate, (matrices, logdets))
                matrices = jnp.concatenate([matrices, left], axis=-1)[width:, width:]
                logdets = jnp.concatenate([logdets, gained])
                sizes = jnp.concatenate([sizes, sizes + count])
            totals = constants[sizes] - (self.gaussian.freedom - 1 + sizes) * logdets / 2
            return jnp.diff(totals.reshape(2, -1), axis=0)[0]

        return jax.vmap(lattice, (0, 1))(rests, solved.reshape(len(columns), len(frees), -1))


class _MixedScore(_BlockRegression):
    """`tables` sees a numeric variable as one level."""

    tables: DirichletScore
    categorical: Bool[Any, " n"]

    equivalent: ClassVar[bool] = True

    @property
    def cost(self) -> int:
        return self.tables.cost + super().cost

    def lattice(self, node: Node, base: NodeList, free: NodeList) -> Float[Array, " 2**k"]:
        def correction() -> Array:
            regression = self._regressions(
                node, self._only_categorical(base), self._only_categorical(free)[None]
            )
            return self.tables.lattice(node, base, free) - regression[0]

        scores = self._regressions(node, base, free[None])[0]
        return scores + lax.cond(self.categorical[node], correction, lambda: jnp.zeros_like(scores))

    def extensions(self, node: Node, base: NodeList, extras: NodeList) -> Float[Array, " m"]:
        def correction() -> Array:
            free = self._only_categorical(extras)[:, None]
            regressions = self._regressions(node, self._only_categorical(base), free)
            return self.tables.extensions(node, base, extras) - regressions[:, 1]

        scores = self._regressions(node, base, extras[:, None])[:, 1]
        return scores + lax.cond(self.categorical[node], correction, lambda: jnp.zeros_like(scores))

    def _only_categorical(self, nodes: Int[Array, " k"]) -> Int[Array, " k"]:
        return jnp.where(self.categorical[nodes], nodes, -1)


def _eliminate(place: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
    matrices, logdets = carry
    row, pivot = matrices[place], matrices[place, place]
    return matrices - row[:, None] * (row / pivot), logdets + jnp.log(pivot)
