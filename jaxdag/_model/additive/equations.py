"""Drawn equations of continuous variables: their curves, their densities and new values."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from jaxdag._data.moments import Values
from jaxdag._model.additive.basis import Basis, interpolate, interpolate_each
from jaxdag._support.runtime import namespace


class AdditiveEquations(NamedTuple):
    """Each says that `h(child) = intercept + coefficients @ (the parents' columns) + noise`.

    The noise is standard normal, the columns are those of the curved layout, and `h` has `slopes`
    on the child's value and on its ramps. The methods are for draws of one family.
    """

    intercepts: Float[np.ndarray, " draws"]
    coefficients: Float[np.ndarray, "draws parents block"]
    slopes: Float[np.ndarray, "draws 1+ramps"]

    def at(self, places: Any) -> "AdditiveEquations":
        """Some of the draws."""
        return AdditiveEquations(*(field[places] for field in self))

    def heights(self, basis: Basis, node: int) -> Float[np.ndarray, "draws knots"]:
        """The values of `h` at the child's knots. They rise."""
        return self.slopes @ np.column_stack([basis.child_knots[node], basis.ramps[node]]).T

    def in_data_units(
        self, basis: Basis, parents: Sequence[int]
    ) -> tuple[Float[np.ndarray, " draws"], list[Float[np.ndarray, "draws _"]]]:
        """The intercepts, and each parent's curve at its knots or else the slopes of its terms."""
        scaling, intercepts, parts = basis.scaling, self.intercepts, []
        for parent, found in zip(parents, self.coefficients.swapaxes(0, 1), strict=False):
            if basis.continuous[parent]:
                columns = np.column_stack([basis.knots[parent], basis.shapes[parent]])
                parts.append(found[:, : columns.shape[1]] @ columns.T)
            else:
                terms = scaling.encoding.tied.terms([parent])
                parts.append(found[:, : len(terms)] @ scaling.inverse[np.ix_(terms, terms)].T)
                intercepts = intercepts - parts[-1] @ scaling.shift[terms]
        return intercepts, parts

    def means(
        self, basis: Basis, parents: Sequence[int], values: Values, paired: bool = False
    ) -> Float[np.ndarray, "*draws rows"]:
        """Those of `h(child)` in every draw. If they are `paired`, each row has its own draw."""
        means = self.intercepts if paired else self.intercepts[:, None] + np.zeros(len(values))
        for parent, found in zip(parents, self.coefficients.swapaxes(0, 1), strict=False):
            columns = basis.parent_columns(parent, values)
            found = found[:, : columns.shape[1]]
            means = means + ((found * columns).sum(axis=1) if paired else found @ columns.T)
        return means

    def simulate(
        self,
        basis: Basis,
        node: int,
        parents: Sequence[int],
        values: Values,
        rng: np.random.Generator,
    ) -> Float[np.ndarray, " rows"]:
        """The child's value in each row, from that row's own draw."""
        latent = rng.normal(self.means(basis, parents, values, paired=True))
        found = interpolate_each(self.heights(basis, node), basis.child_knots[node], latent)
        return basis.shifts[node] + basis.units[node] * found

    def log_density(
        self, basis: Basis, node: int, parents: Sequence[int], values: Values
    ) -> Float[np.ndarray, "draws rows"]:
        """That of the child's value, in the data's units."""
        width = basis.resolutions[node] * basis.units[node]
        return log_normal_mass(*self._noise_range(basis, node, parents, values)) - np.log(width)

    def residuals(
        self,
        basis: Basis,
        node: int,
        parents: Sequence[int],
        values: Values,
        rng: np.random.Generator,
    ) -> Float[np.ndarray, "draws rows"]:
        """A draw of the noise that gave each value."""
        low, high = self._noise_range(basis, node, parents, values)
        return truncated_normals(low, high, rng)

    def _noise_range(
        self, basis: Basis, node: int, parents: Sequence[int], values: Values
    ) -> Float[np.ndarray, "2 draws rows"]:
        """The noise at which the child enters and leaves its value's interval."""
        halves = basis.resolutions[node] * np.array([[-0.5], [0.5]])
        ends = basis.standardised(node, values[:, node]) + halves
        latent = interpolate(basis.child_knots[node], self.heights(basis, node).T, ends)
        return latent.mT - self.means(basis, parents, values)


def log_normal_mass(low: Float[Any, "*shape"], high: Float[Any, "*shape"]) -> Float[Any, "*shape"]:
    """The log probability that a standard normal number lies between two others."""
    xp = namespace(low, high)
    log_ndtr = special.log_ndtr if xp is np else jax.scipy.special.log_ndtr
    below, within = log_ndtr(xp.stack([xp.minimum(low, -high), xp.minimum(high, -low)]))
    return within + xp.log(xp.maximum(-xp.expm1(below - within), 1e-300))


def truncated_normals(
    low: Float[np.ndarray, "*shape"], high: Float[np.ndarray, "*shape"], rng: np.random.Generator
) -> Float[np.ndarray, "*shape"]:
    """By the inverse distribution function, in the lower tail, where it is accurate."""
    signs = np.where(high > -low, -1, 1)
    below = special.log_ndtr(np.minimum(signs * low, signs * high))
    within = log_normal_mass(low, high) - rng.standard_exponential(low.shape)
    return np.clip(
        signs * special.ndtri_exp(np.minimum(np.logaddexp(below, within), -1e-300)), low, high
    )
