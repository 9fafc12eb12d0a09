"""Total effects among categorical variables, with static shapes.

The elimination that gives them exactly differs from one DAG to the next. Here every table is padded
to one size, and rows are simulated under each setting of each variable, from the same noise.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxdag._graphs.dag import ParentLists, depths
from jaxdag._model.conjugate import Dirichlet
from jaxdag._support.forms import by_platform, map_jobs, summable


def simulate_effects(
    key: PRNGKeyArray, data: Dirichlet, regimes: Array, parents: ParentLists, levels: int, rows: int
) -> Float[Array, "n levels-1 n levels-1"]:
    """Draw the tables. Then give the change in each level's share, as a cause leaves its first."""
    (n, width), (for_tables, for_noise) = parents.shape, jax.random.split(key)
    nodes, codes = jnp.arange(n, dtype=jnp.int32), jnp.arange(levels, dtype=jnp.int32)
    columns, weights = jnp.asarray(data.codes), jnp.asarray(data.weights)
    sizes = jnp.append(columns.max(axis=1) + 1, 1)  # Padding has one level.
    strides = jnp.where(parents >= 0, levels ** jnp.arange(width, dtype=jnp.int32), 0)

    def cells(node: Array, values: Int[Array, "n rows"]) -> Int[Array, " rows"]:
        return (strides[node, :, None] * values[parents[node]]).sum(axis=0)

    def thresholds(node: Array, key: PRNGKeyArray) -> Float[Array, "cells levels-1"]:
        places = cells(node, columns), columns[node]
        counts = jnp.zeros((levels**width, levels)).at[places].add(summable(weights[regimes[node]]))
        prior = data.ess / sizes[jnp.append(parents[node], node)].prod(dtype=float)
        logs = jnp.where(codes < sizes[node], jax.random.loggamma(key, counts + prior), -jnp.inf)
        return jnp.where(codes + 1 < sizes[node], jax.nn.softmax(logs).cumsum(axis=1), 2)[:, :-1]

    tables = by_platform(lambda: jax.vmap(thresholds)(nodes, jax.random.split(for_tables, n)))
    noise, order = jax.random.uniform(for_noise, (n, rows, 1)), jnp.argsort(depths(parents))

    def shares(cause: Array, level: Array) -> Float[Array, "n levels-1"]:
        def visit(values: Array, node: Array) -> tuple[Array, None]:
            drawn = (noise[node] >= tables[node, cells(node, values)]).sum(axis=1, dtype=jnp.int32)
            return values.at[node].set(jnp.where(node == cause, level, drawn)), None

        values = lax.scan(visit, jnp.zeros((n, rows), jnp.int32), order)[0]
        return (values[:, None] == codes[1:, None]).mean(axis=2, dtype=float)

    def changes(cause: Array) -> Float[Array, "levels-1 n levels-1"]:
        found = jax.vmap(shares, (None, 0))(cause, codes)
        found = jnp.where(nodes[:, None] == cause, 0, found[1:] - found[0])
        return jnp.where(codes[1:, None, None] < sizes[cause], found, jnp.nan)

    return map_jobs(changes, nodes, n * levels * rows // 8 + 1)
