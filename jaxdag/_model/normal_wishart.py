"""The conjugate distribution of linear Gaussian regressions."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jaxdag._data.moments import Values, Vector, Weights, moments
from jaxdag._support.runtime import matmul, namespace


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

    def given_copies(
        self, design: Float[np.ndarray, "copies m rows"], weights: Weights
    ) -> "NormalWishart":
        """`given` for each of several tables. The scale and the centre gain their axis."""
        offsets = design - self.centre[:, None]
        if (weights != 1).any():
            offsets *= np.sqrt(weights)
        sums, slack = offsets @ np.sqrt(weights), self.slack / (1 + weights.sum() * self.slack)
        scale = self.scale + offsets @ offsets.mT - slack * sums[:, :, None] * sums[:, None]
        return NormalWishart(scale, self.centre + slack * sums, self.freedom + weights.sum(), slack)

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
