"""A DAG with a mechanism for every variable, as JAX runs it on many rows at once.

Every mechanism has one form. Its K linear predictors are a row of offsets, which some discrete
parents choose, plus a row of slopes for each term. K is 1 for a numeric variable, and one less than
the levels for a discrete one. All those rows lie in one flat array, so nothing is padded to the
largest table.

In an additive model, a continuous variable's predictor is the mean of its *latent* value, which is
an increasing function of its own. That function's heights at the knots follow the offset, and a
continuous parent has the heights of its curve in place of a slope.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdag._graphs.dag import depths
from jaxdag._model.additive.basis import interpolate
from jaxdag._model.additive.equations import log_normal_mass
from jaxdag._support.forms import few_steps, map_jobs
from jaxdag._support.runtime import IN_BOUNDS

T = TypeVar("T")

RowValues = Float[Array, "n rows"]
OfRows = Callable[[RowValues], Array]


class Link(NamedTuple):
    """How predictors become a distribution. A numeric variable has no levels."""

    levels: int
    cumulative: bool


class DrawnFamilies(NamedTuple):
    """Where each variable's mechanism is in the flat array, and how it reads its parents.

    Attributes:
        strides: What a parent's level adds to the row of offsets.
        slope_rows: The row of a parent's first slope, or -1.
        spreads: The standard deviation of a numeric variable's noise.
    """

    starts: Int[Any, "*draws n"]
    parents: Int[Any, "*draws n width"]
    strides: Int[Any, "*draws n width"]
    slope_rows: Int[Any, "*draws n width"]
    spreads: Float[Any, "*draws n"]


class Knots(NamedTuple):
    """The fields of an additive model's `Basis` that say where its curves bend."""

    knots: Float[Any, "n knots"]
    child_knots: Float[Any, "n knots"]
    resolutions: Float[Any, " n"]
    shifts: Float[Any, " n"]
    units: Float[Any, " n"]

    def standardised(self, node: Array, values: Float[Array, "*rows"]) -> Float[Array, "*rows"]:
        """As in `Basis`."""
        return (values - self.shifts[node]) / self.units[node]


class StructuralModel(eqx.Module):
    """One draw, or a stack of them. Values are as in `Encoding`.

    Attributes:
        link_of: Each variable's place in `links`.
        contrasted: The variables that have a term for each level but the first.
    """

    families: DrawnFamilies
    parameters: Float[Any, " _"]
    link_of: Int[Any, " n"]
    contrasted: Bool[Any, " n"]
    sizes: Int[Any, " n"]
    origins: Float[Any, " n"]
    steps: Float[Any, " n"]
    curves: Knots | None
    links: tuple[Link, ...] = eqx.field(static=True)

    @property
    def most_levels(self) -> int:
        """At least 2."""
        return max(2, *(link.levels for link in self.links))

    def map(self, function: Callable[[Self, Any], T], inputs: Any, cost: int) -> T:
        """`function(one draw, its inputs)` for each draw of a stack."""

        def one(job: tuple[DrawnFamilies, Any]) -> T:
            return function(dataclasses.replace(self, families=job[0]), job[1])

        return map_jobs(one, (self.families, inputs), cost)

    def order(self) -> Int[Array, " n"]:
        """The variables, each after its parents."""
        return jnp.argsort(depths(self.families.parents)).astype(jnp.int32)

    def any_parent(self, node: Array, flags: Bool[Array, " n"]) -> Bool[Array, ""]:
        """Whether a parent of the node is flagged."""
        parents = self.families.parents[node]
        return (flags[parents] & (parents >= 0)).any()

    def by_link(
        self,
        node: Array,
        numeric: Callable[[OfRows, Array], T],
        discrete: Callable[[OfRows, Link], T],
    ) -> T:
        """`numeric(means, spread)` or `discrete(probabilities, link)`, as suits the node.

        The first argument takes the rows' values. Probabilities are `[level, row]`.
        """

        def branch(link: Link) -> T:
            def distribution(values: RowValues) -> Array:
                predictors = self._predictors(node, values, link)
                if not link.levels:
                    return predictors[0]
                if not link.cumulative:
                    return jax.nn.softmax(jnp.pad(predictors, [(1, 0), (0, 0)]), axis=0)
                above = jnp.pad(
                    jax.nn.sigmoid(predictors), [(1, 1), (0, 0)], constant_values=(1, 0)
                )
                return above[:-1] - above[1:]

            if link.levels:
                return discrete(distribution, link)
            return numeric(distribution, self.families.spreads[node])

        return lax.switch(
            self.link_of[node], [lambda link=link: branch(link) for link in self.links]
        )

    def log_density(self, node: Array, values: RowValues) -> Float[Array, " rows"]:
        """That of the node's value in each row, given its parents'."""

        def numeric(means: OfRows, spread: Array) -> Array:
            if not self.curves:
                return jax.scipy.stats.norm.logpdf(values[node], means(values), spread)
            width = self.curves.resolutions[node] * self.curves.units[node]
            ends = self.latent(node, values[node], jnp.array([[-0.5], [0.5]])) - means(values)
            return log_normal_mass(*ends) - jnp.log(width)

        def discrete(probabilities: OfRows, link: Link) -> Array:
            observed = jnp.arange(link.levels)[:, None] == self.position(node, values[node])
            return jnp.log(jnp.maximum((probabilities(values) * observed).sum(axis=0), 1e-300))

        return self.by_link(node, numeric, discrete)

    def latent(self, node: Array, values: Float[Array, " rows"], nudge: Any = 0) -> Array:
        """A numeric variable on the scale of its noise, moved first by so many resolutions."""
        if not (curves := self.curves):
            return values
        points = curves.standardised(node, values) + nudge * curves.resolutions[node]
        return interpolate(curves.child_knots[node], self._heights(node, 1), points)

    def observed(self, node: Array, latent: Float[Array, "*rows"]) -> Float[Array, "*rows"]:
        """The reverse of `latent`."""
        if not (curves := self.curves):
            return latent
        points = interpolate(self._heights(node, 1), curves.child_knots[node], latent)
        return curves.shifts[node] + curves.units[node] * points

    def position(self, node: Array, values: Float[Array, " rows"]) -> Int[Array, " rows"]:
        """The nearest level of a discrete variable, and 0 for a numeric one."""
        places = jnp.rint((values - self.origins[node]) / self.steps[node])
        return jnp.clip(places, 0, jnp.maximum(self.sizes[node] - 1, 0)).astype(jnp.int32)

    def value(self, node: Array, positions: Int[Array, "*rows"]) -> Float[Array, "*rows"]:
        """The reverse of `position`."""
        return self.origins[node] + self.steps[node] * positions

    def _heights(self, node: Array, row: Array | int) -> Float[Array, " knots"]:
        assert self.curves
        start = self.families.starts[node] + row
        return lax.dynamic_slice_in_dim(self.parameters, start, self.curves.knots.shape[1])

    def _predictors(self, node: Array, values: RowValues, link: Link) -> Float[Array, "count rows"]:
        start, parents, strides, slope_rows, _ = (field[node] for field in self.families)
        count, curves = abs(link.levels - 1), None if link.levels else self.curves
        columns = start + jnp.arange(count, dtype=jnp.int32)[:, None]

        def read(rows: Array) -> Array:
            return self.parameters.at[columns + count * rows].get(**IN_BOUNDS)

        def add(place: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (cells, total), parent, first = carry, parents[place], slope_rows[place]
            levels = self.position(parent, values[parent])
            additions = [
                lambda: total,
                lambda: total + read(jnp.maximum(first, 0)) * values[parent],
                lambda: total + read(jnp.maximum(first + levels - 1, 0)) * (levels > 0),
            ]
            kind = 1 + self.contrasted[parent]
            if curves:
                curve = curves.knots[parent], self._heights(node, first)
                points = curves.standardised(parent, values[parent])
                additions.append(lambda: total + interpolate(*curve, points))
                kind = jnp.where(self.sizes[parent] == 0, 3, kind)
            total = lax.switch((first >= 0) * kind, additions)
            return cells + strides[place] * levels, total

        rows = values.shape[1]
        empty = jnp.zeros(rows, jnp.int32), jnp.zeros((count, rows))
        cells, total = few_steps((parents >= 0).sum(dtype=jnp.int32), len(parents), add, empty)
        return total + read(cells)
