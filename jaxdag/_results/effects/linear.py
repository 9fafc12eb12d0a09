"""Linear equations for many DAGs at once: drawing them, and solving them.

This is Beeps (Viinikka et al., 2020). The equations stay sparse, and are solved along each DAG's
own order, so an effect is exactly zero where there is no path.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxdag._graphs.dag import depths
from jaxdag._model.conjugate import NormalWishart
from jaxdag._support.forms import map_jobs


class Equations(eqx.Module):
    """In each draw, `x[v] = intercepts[v] + coefficients[v] @ x[parents[v]] + noise`.

    `parents` is padded with -1, and `order` puts every variable after its parents.
    """

    parents: Int[Array, "draws m width"]
    coefficients: Float[Array, "draws m width"]
    intercepts: Float[Array, "draws m"]
    variances: Float[Array, "draws m"]
    order: Int[Array, "draws m"]


@jax.jit
def draw_equations(
    key: PRNGKeyArray,
    stack: NormalWishart,
    regimes: Int[Array, " m"],
    parents: Int[Array, "draws m width"],
) -> Equations:
    """One set of equations for each DAG. Variable v follows `stack[regimes[v]]`."""
    scale, centre, freedom, slack = map(jnp.asarray, stack)
    keys, (_, m, width) = jax.random.split(key), parents.shape
    squares = jax.random.chisquare(keys[0], freedom[regimes] + (parents >= 0).sum(axis=-1))
    normals = jax.random.normal(keys[1], (len(parents), m, width + 1))

    def regression(node: Array, parents: Array, square: Array, normal: Array) -> tuple[Array, ...]:
        family, regime = jnp.append(parents, node), regimes[node]
        real = family >= 0
        block = jnp.where(real[:, None] & real, scale[regime, family[:, None], family], 0)
        root = jnp.linalg.cholesky(block + jnp.diag(~real))
        noise = root[-1, -1] / jnp.sqrt(square)
        whitened = jnp.where(real, root[-1] + noise * normal, 0)[:-1]
        slopes = solve_triangular(root[:-1, :-1], whitened, trans="T", lower=True)
        expected = centre[regime, node] - (slopes * centre[regime, parents]).sum()
        return slopes, expected + noise * jnp.sqrt(slack[regime]) * normal[-1], noise**2

    def one(inputs: tuple[Array, Array, Array]) -> Equations:
        slopes, intercepts, variances = jax.vmap(regression)(jnp.arange(m), *inputs)
        return Equations(inputs[0], slopes, intercepts, variances, jnp.argsort(depths(inputs[0])))

    return map_jobs(one, (parents, squares, normals), cost=m * (width + 1) ** 2 // 2)


@jax.jit
def propagate(
    equations: Equations, sources: Float[Array, "draws m k"], held: Bool[Array, " m"]
) -> Float[Array, "draws m k"]:
    """Solve `x = sources + x @ coefficients`, with no edge into a `held` variable.

    A NaN among the sources reaches only its descendants.
    """

    def solve(inputs: tuple[Equations, Array]) -> Array:
        system, sources = inputs

        def visit(values: Array, node: Array) -> tuple[Array, None]:
            live = (system.parents[node] >= 0) & ~held[node]
            terms = system.coefficients[node, :, None] * values[system.parents[node]]
            return values.at[node].add(jnp.where(live[:, None], terms, 0).sum(axis=0)), None

        return lax.scan(visit, sources, system.order)[0]

    return jax.vmap(solve)((equations, sources))
