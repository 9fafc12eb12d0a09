"""A DAG with a mechanism for every variable, as JAX runs it on many rows at once.

Every mechanism has one form. Its K linear predictors are a row of offsets, which some discrete
parents choose, plus a row of slopes for each term. K is 1 for a numeric variable, and one less than
the levels for a discrete one. All those rows lie in one flat array, so nothing is padded to the
largest table.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdag._graphs.dag import depths
from jaxdag._graphs.draws import Places
from jaxdag._model.mechanisms import LinearLogits, draw_logits, logits_of
from jaxdag._model.pooled import PooledDraws
from jaxdag._results.effects.categorical import ProbabilityTables
from jaxdag._results.effects.linear import Equations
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
    links: tuple[Link, ...] = eqx.field(static=True)

    @property
    def most_levels(self) -> int:
        """At least 1."""
        return max(1, *(link.levels for link in self.links))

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
                predictors = self._predictors(node, values, abs(link.levels - 1))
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
            return jax.scipy.stats.norm.logpdf(values[node], means(values), spread)

        def discrete(probabilities: OfRows, link: Link) -> Array:
            observed = jnp.arange(link.levels)[:, None] == self.position(node, values[node])
            return jnp.log(jnp.maximum((probabilities(values) * observed).sum(axis=0), 1e-300))

        return self.by_link(node, numeric, discrete)

    def position(self, node: Array, values: Float[Array, " rows"]) -> Int[Array, " rows"]:
        """The nearest level of a discrete variable, and 0 for a numeric one."""
        places = jnp.rint((values - self.origins[node]) / self.steps[node])
        return jnp.clip(places, 0, jnp.maximum(self.sizes[node] - 1, 0)).astype(jnp.int32)

    def value(self, node: Array, positions: Int[Array, "*rows"]) -> Float[Array, "*rows"]:
        """The reverse of `position`."""
        return self.origins[node] + self.steps[node] * positions

    def _predictors(self, node: Array, values: RowValues, count: int) -> Float[Array, "count rows"]:
        start, parents, strides, slope_rows, _ = (field[node] for field in self.families)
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
            total = lax.switch((first >= 0) * (1 + self.contrasted[parent]), additions)
            return cells + strides[place] * levels, total

        rows = values.shape[1]
        empty = jnp.zeros(rows, jnp.int32), jnp.zeros((count, rows))
        cells, total = few_steps((parents >= 0).sum(dtype=jnp.int32), len(parents), add, empty)
        return total + read(cells)


def structural_model(
    pooled: PooledDraws,
    tables: ProbabilityTables,
    equations: Equations | None,
    rng: np.random.Generator,
) -> StructuralModel:
    """Gather the drawn tables and equations on the host, and draw the other mechanisms."""
    encoding, dags = pooled.first.encoding, pooled.dags
    (draws, n), width = dags.choices.shape, dags.families.shape[1]
    sizes, tied = encoding.discrete.sizes, encoding.tied
    starts, spreads = np.zeros((draws, n), np.int32), np.zeros((draws, n))
    lists = np.full((3, draws, n, max(width, 1)), np.reshape([-1, 0, -1], (3, 1, 1, 1)), np.int32)
    blocks, total = [], 0
    for node in range(n):
        for parents, chosen in dags.by_family(node):
            if not sizes[node]:
                assert equations
                term = tied.blocks[node, 0]
                mechanism = _of_equations(equations, term, chosen)
                spreads[chosen, node] = np.sqrt(equations.variances[chosen, term])
            elif (table := tables.tables.get((node, parents))) is None:
                mechanism = _pooled_logits(pooled, chosen, node, parents, rng)
            else:
                table = table.reshape(len(chosen), -1, sizes[node])
                offsets = logits_of(table, encoding.cumulative[node])
                mechanism = LinearLogits(parents, offsets, offsets[:, :0])
            levels = np.array([sizes[u] if u in mechanism.tabulated else 0 for u in parents], int)
            strides = (levels > 0) * (np.cumprod(np.r_[1, np.maximum(levels, 1)[:0:-1]])[::-1])
            terms = (tied.blocks[list(parents)] >= 0).sum(axis=1) * bool(mechanism.slopes.shape[1])
            rows = np.where(terms, mechanism.offsets.shape[1] + terms.cumsum() - terms, -1)
            lists[:, chosen, node, : len(parents)] = np.array([parents, strides, rows])[:, None]
            block = np.concatenate([mechanism.offsets, mechanism.slopes], axis=1)
            starts[chosen, node] = total + block[0].size * np.arange(len(chosen))
            blocks.append(block.ravel())
            total += block.size
    # The length is rounded up, so that one compilation serves most draws of one posterior.
    parameters = np.concatenate([*blocks, np.zeros((1 << total.bit_length()) - total)])
    link_of = [
        Link(*pair) for pair in zip(sizes.tolist(), encoding.cumulative.tolist(), strict=True)
    ]
    links = tuple(sorted(set(link_of)))
    return StructuralModel(
        families=DrawnFamilies(starts, lists[0], lists[1], lists[2], spreads),
        parameters=parameters,
        link_of=np.array(list(map(links.index, link_of)), np.int32),
        contrasted=tied.categorical,
        sizes=sizes.astype(np.int32),
        origins=encoding.origins,
        steps=encoding.steps,
        links=links,
    )


def _pooled_logits(
    pooled: PooledDraws, draws: Places, node: int, parents: Sequence[int], rng: np.random.Generator
) -> LinearLogits:
    parts = [
        draw_logits(source, node, parents, len(some), rng)
        for source, some in pooled.by_source(draws)
    ]
    tabulated, offsets, slopes = zip(*parts, strict=True)
    return LinearLogits(tabulated[0], np.concatenate(offsets), np.concatenate(slopes))


def _of_equations(equations: Any, term: int, draws: Int[np.ndarray, " some"]) -> LinearLogits:
    """The equations of draws that share a family, with their terms in rising order."""
    parents = equations.parents[draws[0], term]
    places = np.argsort(parents)[(parents < 0).sum() :]
    slopes = equations.coefficients[draws, term][:, places, None]
    return LinearLogits((), equations.intercepts[draws, term, None, None], slopes)
