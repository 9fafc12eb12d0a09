"""The BGe score of linear Gaussian data, as corrected by Kuipers, Moffa and Heckerman (2014).

A family's score needs two numbers from the posterior scale matrix R: the log determinant of the
parents' block, and what is left of the node's diagonal entry once the parents are eliminated.
Adding one parent is one Schur complement, so a lattice is built by doubling: each step keeps
every matrix once as it is and once with the next free node eliminated, one row smaller.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from jaxdag._data.dataset import Dataset
from jaxdag._errors import InputError, check_positive, listed
from jaxdag._scores.score import LocalScore, Score


class BGe(Score):
    """The score for continuous data: linear Gaussian, with a normal-Wishart prior.

    Args:
        alpha_mu: How many rows the prior on the mean is worth.
        alpha_w: The Wishart degrees of freedom, above `n + 1` for `n` variables.
            By default `n + 2`.
        mean: The prior mean of the (standardised) columns: one number, or one a column.
        standardize: Whether to give each column mean 0 and variance 1 first, so that the
            result does not depend on units.

    The prior scale matrix is `t * I`, with `t = alpha_mu * (alpha_w - n - 1) / (alpha_mu + 1)`.
    """

    _: dataclasses.KW_ONLY
    alpha_mu: float = 1.0
    alpha_w: float | None = None
    mean: ArrayLike = 0.0
    standardize: bool = True

    def _bind(self, data: Dataset) -> "GaussianScore":
        n = len(data.names)
        alpha_mu, alpha_w = self.alpha_mu, n + 2.0 if self.alpha_w is None else self.alpha_w
        check_positive("alpha_mu", alpha_mu)
        check_positive("alpha_w", alpha_w)
        if alpha_w <= n + 1:
            raise InputError(f"alpha_w is {alpha_w}. With {n} variables it must exceed {n + 1}.")
        if np.shape(self.mean) not in [(), (n,)] or not np.isfinite(self.mean).all():
            raise InputError(f"The BGe mean must be one finite number, or {n} of them.")
        check_numeric(data, "BGe score")
        rows = data.weights.sum()
        centre, scatter = moments(data, self.standardize)
        offset = centre - np.asarray(self.mean)
        t = alpha_mu * (alpha_w - n - 1) / (alpha_mu + 1)
        shrinkage = rows * alpha_mu / (rows + alpha_mu)
        scale = t * np.eye(n) + scatter + shrinkage * np.outer(offset, offset)
        _check_conditioning(scale, rows)
        freedom, sizes = alpha_w - n + 1, np.arange(n + 1)
        constants = (
            0.5 * (np.log(alpha_mu / (alpha_mu + rows)) - rows * np.log(np.pi))
            + gammaln((freedom + sizes + rows) / 2)
            - gammaln((freedom + sizes) / 2)
            + (freedom / 2 + sizes) * np.log(t)
        )
        return GaussianScore(*map(jnp.asarray, (scale, constants, freedom + rows, 1.0)))


def check_numeric(data: Dataset, user: str) -> None:
    """Refuse labels where numbers are needed. `user` names what needs them."""
    if labelled := data.named("labelled"):
        raise InputError(
            f"The {user} needs numbers, but {listed(map(repr, labelled))} hold categories. "
            "Leave them out, code them as numbers, or use a categorical model such as BDeu."
        )


def moments(
    data: Dataset, standardize: bool
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n n"]]:
    """The weighted mean and the scatter about it. A row of weight w counts as w rows."""
    shifted = data.values - data.values[0]  # Makes a constant column exactly zero.
    centre = np.average(shifted, axis=0, weights=data.weights)
    centred = (shifted - centre) * np.sqrt(data.weights)[:, None]
    if not standardize:
        return data.values[0] + centre, centred.T @ centred
    rows = data.weights.sum()
    if rows < 2:
        raise InputError(
            f"Standardising needs at least two rows, but the rows count as {rows:g}. "
            "Give more rows."
        )
    centred /= np.maximum(np.abs(centred).max(axis=0), np.finfo(float).tiny)
    scatter = centred.T @ centred
    spread = np.sqrt(np.maximum(np.diag(scatter), 1) / (rows - 1))
    return np.zeros_like(centre), scatter / np.outer(spread, spread)


def _check_conditioning(scale: Float[np.ndarray, "n n"], rows: float) -> None:
    """Refuse a matrix whose rounding, once multiplied by the rows, would show in the scores."""
    spread, least = np.sqrt(np.diag(scale)), 10 * rows * np.finfo(float).eps
    finite = np.isfinite(scale).all()
    if not (finite and np.linalg.eigvalsh(scale / np.outer(spread, spread))[0] > least):
        raise InputError(
            "Some columns are so large and so nearly collinear that the BGe score would be lost to "
            "rounding. Use BGe(standardize=True), or leave out columns that others determine."
        )


class GaussianScore(LocalScore):
    """`constants[k] - (freedom * log r + occam * (logdet R[S, S] + k log r)) / 2` for k parents S.

    Here r is `R[v, v | S]`, and `occam` is 1 if the coefficients are integrated out, or else 0.
    """

    scale: Float[Array, "n n"]
    constants: Float[Array, " n+1"]
    freedom: Float[Array, ""]
    occam: Float[Array, ""]

    @property
    def cost(self) -> int:
        return 1

    def lattice(
        self, node: Int[Array, ""], base: Int[Array, " b"], free: Int[Array, " k"]
    ) -> Float[Array, " 2**k"]:
        rest = jnp.append(free, node)
        solved, logdets, sizes = self._eliminate(base, rest)
        explained = jnp.matmul(solved.T, solved, precision="highest")
        matrices = (self._block(rest) - explained)[..., None]
        for parent in free:
            pivot, row, kept = matrices[0, 0], matrices[0, 1:], matrices[1:, 1:]
            matrices = jnp.concatenate([kept, kept - row[:, None] * (row / pivot)], axis=-1)
            logdets = jnp.concatenate([logdets, logdets + jnp.log(pivot)])
            sizes = jnp.concatenate([sizes, sizes + (parent >= 0)])
        return self._score(matrices[0, 0], logdets, sizes)

    def extensions(
        self, node: Int[Array, ""], base: Int[Array, " b"], extras: Int[Array, " m"]
    ) -> Float[Array, " m"]:
        rest = jnp.append(extras, node)
        solved, logdet, size = self._eliminate(base, rest)
        left = jnp.where(rest >= 0, self.scale[rest, rest], 1) - (solved * solved).sum(axis=0)
        shared = self._cross(node[None], extras)[0] - (solved[:, -1:] * solved[:, :-1]).sum(axis=0)
        residuals = left[-1] - shared * (shared / left[:-1])
        return self._score(residuals, logdet + jnp.log(left[:-1]), size + (extras >= 0))

    def joint_evidence(self, possible: Bool[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
        scale, freedom = np.asarray(self.scale), float(self.freedom)
        evidence = np.zeros(possible.shape)
        groups, group_of = np.unique(
            possible.T | np.eye(len(scale), dtype=bool), axis=0, return_inverse=True
        )
        for group, members in enumerate(groups):
            precision = np.zeros_like(scale)
            precision[np.ix_(members, members)] = np.linalg.inv(scale[np.ix_(members, members)])
            diagonal, nodes = np.where(members, np.diag(precision), 1), group_of.ravel() == group
            partial = precision[:, nodes] ** 2 / np.outer(diagonal, diagonal[nodes])
            evidence[:, nodes] = (partial * max(freedom - members.sum(), 0) - np.log(freedom)) / 2
        return np.where(possible, evidence, 0)

    def _eliminate(
        self, base: Int[Array, " b"], rest: Int[Array, " r"]
    ) -> tuple[Float[Array, "b r"], Float[Array, " 1"], Int[Array, " 1"]]:
        """The base's part of the rest, in an orthonormal basis; its log determinant; its size.

        It is a Cholesky factorisation by hand: LAPACK's threads cost more than this much work.
        """
        columns = jnp.concatenate([base, rest])

        def eliminate(rows: Array, place: Array) -> Array:
            row = self._cross(base[place][None], columns)[0] - (rows[:, place, None] * rows).sum(
                axis=0
            )
            return rows.at[place].set(row / jnp.sqrt(row[place]))

        def visit(rows: Array, place: Array) -> tuple[Array, None]:
            return lax.cond(base[place] >= 0, eliminate, lambda rows, _: rows, rows, place), None

        start = jnp.zeros((len(base), len(columns)), self.scale.dtype)
        rows = lax.scan(visit, start, jnp.arange(len(base)))[0]
        logdet = 2 * jnp.log(jnp.where(base >= 0, jnp.diag(rows), 1)).sum(keepdims=True)
        return rows[:, len(base) :], logdet, (base >= 0).sum(keepdims=True)

    def _score(self, residuals: Array, logdets: Array, sizes: Array) -> Float[Array, " sets"]:
        volumes = self.occam * (logdets + sizes * jnp.log(residuals))
        return self.constants[sizes] - (self.freedom * jnp.log(residuals) + volumes) / 2

    def _cross(self, rows: Int[Array, " r"], columns: Int[Array, " c"]) -> Float[Array, "r c"]:
        """A block of the scale matrix, zero on padding."""
        real = (rows >= 0)[:, None] & (columns >= 0)
        return jnp.where(real, self.scale[rows[:, None], columns], 0)

    def _block(self, nodes: Int[Array, " r"]) -> Float[Array, "r r"]:
        """A diagonal block, in which padding is an independent variable of unit scale."""
        return self._cross(nodes, nodes) + jnp.diag(nodes < 0)
