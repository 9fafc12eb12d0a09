"""Linear equations for many DAGs at once: drawing them, and solving them.

This is Beeps (Viinikka et al., 2020). The equations stay sparse, and are solved along each DAG's
own order, so an effect is exactly zero where there is no path.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxdag._graphs.dag import depths
from jaxdag._model.normal_wishart import NormalWishart
from jaxdag._support.blas import one_blas_thread
from jaxdag._support.compiling import compiled
from jaxdag._support.forms import map_jobs
from jaxdag._support.runtime import float64, on_device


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
    keys, freedom = jax.random.split(key), jnp.asarray(stack.freedom)
    squares = jax.random.chisquare(keys[0], freedom[regimes] + (parents >= 0).sum(axis=-1))
    normals = jax.random.normal(keys[1], (*squares.shape, parents.shape[2] + 1))
    return _from_noise(stack, regimes, parents, squares, normals)


def draw_equations_on_host(
    rng: np.random.Generator,
    stack: NormalWishart,
    regimes: Int[np.ndarray, "draws m"],
    parents: Int[np.ndarray, "draws m width"],
) -> Equations:
    """The same with NumPy's random numbers, since JAX's take seconds to compile."""
    squares = rng.chisquare(stack.freedom[regimes] + (parents >= 0).sum(axis=-1))
    normals = rng.standard_normal((*squares.shape, parents.shape[2] + 1))
    with float64(), one_blas_thread():
        return on_device(compiled(_from_noise), stack, regimes, parents, squares, normals)


def _from_noise(
    stack: NormalWishart,
    regimes: Int[Array, "#draws m"],
    parents: Int[Array, "draws m width"],
    squares: Float[Array, "draws m"],
    normals: Float[Array, "draws m width+1"],
) -> Equations:
    (scale, centre, _, slack), (_, m, width) = map(jnp.asarray, stack), parents.shape

    def regression(
        node: Array, parents: Array, regime: Array, square: Array, normal: Array
    ) -> tuple[Array, ...]:
        family = jnp.append(parents, node)
        real = family >= 0
        block = jnp.where(real[:, None] & real, scale[regime, family[:, None], family], 0)
        root = jnp.linalg.cholesky(block + jnp.diag(~real))
        noise = root[-1, -1] / jnp.sqrt(square)
        whitened = jnp.where(real, root[-1] + noise * normal, 0)[:-1]
        slopes = solve_triangular(root[:-1, :-1], whitened, trans="T", lower=True)
        expected = centre[regime, node] - (slopes * centre[regime, parents]).sum()
        return slopes, expected + noise * jnp.sqrt(slack[regime]) * normal[-1], noise**2

    def one(inputs: tuple[Array, ...]) -> Equations:
        slopes, intercepts, variances = jax.vmap(regression)(jnp.arange(m), *inputs)
        return Equations(inputs[0], slopes, intercepts, variances, jnp.argsort(depths(inputs[0])))

    inputs = parents, jnp.broadcast_to(regimes, squares.shape), squares, normals
    return map_jobs(one, inputs, cost=m * (width + 1) ** 2 // 2)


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


@jax.jit
def covariances(
    equations: Equations, chosen: Int[Array, " k"], held: Bool[Array, " m"]
) -> Float[Array, "draws m k"]:
    """The covariance of every variable with the chosen ones, when the `held` are set."""
    draws, m = equations.variances.shape
    units = jnp.broadcast_to(1.0 * (jnp.arange(m)[:, None] == chosen), (draws, m, len(chosen)))
    # The transpose gives the effect of each variable's noise on the chosen ones.
    (effects,) = jax.vjp(lambda sources: propagate(equations, sources, held), units)[1](units)
    return propagate(equations, jnp.where(held, 0, equations.variances)[..., None] * effects, held)
