"""The conjugate distributions of the parameters. One of them serves every DAG."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdag._data.encoding import Encoding
from jaxdag._data.moments import Values, Vector, Weights, moments
from jaxdag._model.logistic_posterior import LogisticPosterior
from jaxdag._support.errors import InputError
from jaxdag._support.runtime import matmul, namespace

MOST_CELLS = 2**27
"""No more probabilities than this are held at once. They take 1 GB."""


class NormalWishart(NamedTuple):
    """With `R = scale`, the regression of a variable v on k parents P has

        variance     ~ R[v, v | P] / chi-squared(freedom + k)
        coefficients ~ Normal(R[P, P]^-1 R[P, v], variance * R[P, P]^-1)
        intercept    ~ Normal(centre[v] - coefficients @ centre[P], variance * slack)

    `slack` is one over the mean's effective sample size, and 0 if the mean is known. Several
    distributions can be stacked on a leading axis.
    """

    scale: Float[np.ndarray, "*stack m m"]
    centre: Float[np.ndarray, "*stack m"]
    freedom: Float[np.ndarray, "*stack"]
    slack: Float[np.ndarray, "*stack"]

    def given(self, values: Values, weights: Weights) -> "NormalWishart":
        """The posterior after these weighted rows."""
        rows, (mean, scatter) = weights.sum(), moments(values, weights)
        offset, prior_share = mean - self.centre, 1 / (1 + rows * self.slack)
        return NormalWishart(
            scale=self.scale + scatter + rows * prior_share * offset[:, None] * offset,
            centre=self.centre + (1 - prior_share) * offset,
            freedom=self.freedom + rows,
            slack=self.slack * prior_share,
        )

    def mapped(self, shift: Vector, matrix: Float[np.ndarray, "m k"]) -> "NormalWishart":
        """The same distribution, for the variables `shift + x @ matrix`."""
        with np.errstate(over="ignore", invalid="ignore"):
            scale = matmul(matmul(matrix.T, self.scale), matrix)
        return self._replace(scale=scale, centre=shift + matmul(self.centre, matrix))

    def draw_regression(
        self, terms: Int[np.ndarray, " k+1"], count: int, rng: np.random.Generator
    ) -> tuple[Vector, Float[np.ndarray, "count k"], Vector]:
        """Draws of the intercept, slopes and variance of the last term's regression on the rest."""
        root, centre = np.linalg.cholesky(self.scale[np.ix_(terms, terms)]), self.centre[terms]
        noise = root[-1, -1] / np.sqrt(rng.chisquare(self.freedom + len(terms) - 1, (count, 1)))
        normals = noise * rng.standard_normal((count, len(terms)))
        slopes = (root[-1, :-1] + normals[:, :-1]) @ np.linalg.inv(root[:-1, :-1])
        intercepts = centre[-1] - slopes @ centre[:-1] + np.sqrt(self.slack) * normals[:, -1]
        return intercepts, slopes, noise[:, 0] ** 2

    def of_regime(self, regime: int) -> "NormalWishart":
        """One distribution of a stack."""
        return NormalWishart(*(stacked[regime] for stacked in self))

    @classmethod
    def stack(cls, parts: Sequence["NormalWishart"]) -> Self:
        """Stack several distributions on a leading axis."""
        return cls(*map(namespace(parts).stack, zip(*parts, strict=True)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dirichlet:
    """The distinct rows of codes with their weights in each regime, and a prior of `ess` rows."""

    codes: Int[np.ndarray, "n rows"]
    weights: Float[np.ndarray, "regimes rows"]
    ess: float


@dataclasses.dataclass(frozen=True)
class Conjugate:
    """The distribution of any DAG's parameters, in the data's own units.

    Attributes:
        encoding: The variables and their terms.
        regimes: For each variable, which of the stacked distributions it follows.
        inputs: The variables that were set in every row. They have the distribution of those rows.
        normal: For the regressions of numeric variables on terms, if there are any.
        dirichlet: For discrete variables, if there are any.
        logistic: For the families that have no conjugate prior, in some DAGs only.
    """

    encoding: Encoding
    regimes: Int[np.ndarray, " n"]
    inputs: Bool[np.ndarray, " n"]
    normal: NormalWishart | None = None
    dirichlet: Dirichlet | None = None
    logistic: LogisticPosterior | None = None

    @functools.cached_property
    def tied(self) -> "Conjugate":
        """The same, with `normal` on the terms of `encoding.tied`."""
        encoding, normal = self.encoding, self.normal
        if normal and encoding.ordinal:
            normal = normal.mapped(np.zeros(len(encoding.tied.owners)), encoding.tying)
        return dataclasses.replace(self, encoding=encoding.tied, normal=normal)

    def is_logistic(self, node: int) -> bool:
        """Whether a variable's families are those of `logistic`."""
        return bool(self.logistic and self.logistic.children[node])

    def has_table(self, node: int, parents: Sequence[int]) -> bool:
        """Whether a discrete variable's family is held as a probability table."""
        if not (self.logistic and self.is_logistic(node)):
            return bool(self.encoding.tied.categorical[list(parents)].all())
        cells = math.prod(self.encoding.discrete.sizes[[*parents, node]].tolist())
        return not parents or 0 < cells <= self.logistic.most_cells

    def spreads(self) -> Float[np.ndarray, " terms"]:
        """Roughly the standard deviation of each term."""
        normal = self.regressions()
        return np.sqrt(normal.scale.diagonal(axis1=1, axis2=2).T / normal.freedom).max(axis=1)

    def regressions(self) -> NormalWishart:
        """`normal`, after checking that the data's units leave its variances in range."""
        assert self.normal
        squares = self.normal.scale.diagonal(axis1=1, axis2=2)
        if (lost := ~((squares > 1e-280) & (squares < 1e280)).all(axis=0)).any():
            name = self.encoding.names[self.encoding.owners[lost.argmax()]]
            raise InputError(f"The variance of {name!r} is out of range. Give it other units.")
        return self.normal

    def concentrations(self, node: int, parents: Sequence[int]) -> Float[np.ndarray, "..."]:
        """A categorical family's Dirichlet parameters, with an axis for each parent and its own."""
        assert self.dirichlet
        family = [*parents, node]
        shape = self.encoding.discrete.sizes[family].tolist()
        if (cells := math.prod(shape)) > MOST_CELLS:
            raise InputError(
                f"A probability table of {self.encoding.names[node]!r} has {cells:,} cells, and "
                f"the limit is {MOST_CELLS:,}. Fit with a lower max_parents."
            )
        flat = np.ravel_multi_index(tuple(self.dirichlet.codes[family]), shape)
        counts = np.bincount(flat, self.dirichlet.weights[self.regimes[node]], cells)
        return counts.reshape(shape) + self.dirichlet.ess / cells
