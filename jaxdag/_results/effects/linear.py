"""Linear equations for many DAGs at once: drawing them, and solving them.

This is Beeps (Viinikka et al., 2020). The equations stay sparse, and are solved along each DAG's
own order, so an effect is exactly zero where there is no path.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxdag._graphs.dag import depths
from jaxdag._model.normal_wishart import NormalWishart
from jaxdag._support.blas import one_blas_thread
from jaxdag._support.compiling import on_device
from jaxdag._support.control import control_of
from jaxdag._support.forms import map_jobs
from jaxdag._support.runtime import float64, namespace, parallel_map
from jaxdag._support.triangular import solve_upper

_IN_NUMPY = 2**20
"""NumPy works on arrays of up to about this size."""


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
    stack, (_, m, width) = jax.tree.map(jnp.asarray, stack), parents.shape
    inputs = parents, jnp.broadcast_to(regimes, squares.shape), squares, normals
    return map_jobs(lambda one: _from_noise(stack, *one), inputs, cost=m * (width + 1) ** 2 // 2)


def draw_equations_on_host(
    rng: np.random.Generator,
    stack: NormalWishart,
    regimes: Int[np.ndarray, "draws m"],
    parents: Int[np.ndarray, "draws m width"],
) -> Equations:
    """The same in NumPy, since JAX's random numbers take seconds to compile."""
    squares = rng.chisquare(stack.freedom[regimes] + (parents >= 0).sum(axis=-1))
    normals = rng.standard_normal((*squares.shape, parents.shape[2] + 1))
    size = max(_IN_NUMPY // (normals[0].size * normals.shape[2]), 1)

    def some(start: int) -> Equations:
        inputs = parents, regimes, squares, normals
        return _from_noise(stack, *(array[start : start + size] for array in inputs))

    with one_blas_thread():
        parts = parallel_map(some, range(0, len(parents), size))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _from_noise(
    stack: NormalWishart,
    parents: Int[Any, "*draws m width"],
    regimes: Int[Any, "*draws m"],
    squares: Float[Any, "*draws m"],
    normals: Float[Any, "*draws m width+1"],
) -> Equations:
    xp, (scale, centre, _, slack), (m, width) = namespace(squares), stack, parents.shape[-2:]
    nodes = xp.broadcast_to(np.arange(m, dtype=parents.dtype), squares.shape)
    family = xp.concatenate([parents, nodes[..., None]], axis=-1)
    real, rows, columns = family >= 0, family[..., :, None], family[..., None, :]
    block = scale[regimes[..., None, None], rows, columns]
    root = xp.linalg.cholesky(xp.where((rows >= 0) & (columns >= 0), block, np.eye(width + 1) > 0))
    noise = root[..., -1, -1] / xp.sqrt(squares)
    whitened = xp.where(real, root[..., -1, :] + noise[..., None] * normals, 0)[..., :-1]
    if xp is np:
        slopes: Any = solve_upper(root[..., :-1, :-1].T.swapaxes(0, 1), whitened.T).T
    else:
        lower = root[..., :-1, :-1]
        slopes = solve_triangular(lower, whitened[..., None], trans="T", lower=True)[..., 0]
    expected = centre[regimes, nodes] - (slopes * centre[regimes[..., None], parents]).sum(axis=-1)
    intercepts = expected + noise * xp.sqrt(slack[regimes]) * normals[..., -1]
    return Equations(
        parents, slopes, intercepts, noise**2, xp.argsort(depths(parents), stable=True)
    )


def propagate(
    equations: Equations, sources: Float[Any, "draws m k"], held: Bool[Any, " m"]
) -> Float[Any, "draws m k"]:
    """Solve `x = sources + x @ coefficients`, with no edge into a `held` variable.

    A NaN among the sources reaches only its descendants.
    """
    control, draws = control_of(equations, sources), np.arange(len(sources))

    def visit(values: Any, nodes: Any) -> Any:
        parents, cells = equations.parents[draws, nodes], (draws, nodes)
        live = (parents >= 0) & ~held[nodes, None]
        terms = equations.coefficients[cells][..., None] * values[draws[:, None], parents]
        passed = control.xp.where(live[..., None], terms, 0).sum(axis=1)
        return control.put(values, cells, values[cells] + passed)

    return control.for_each(equations.order.T, visit, control.xp.array(sources))


def propagate_on_host(
    equations: Equations, sources: Float[np.ndarray, "draws m k"], held: Bool[np.ndarray, " m"]
) -> Float[np.ndarray, "draws m k"]:
    """`propagate`, which is compiled only if there is much to do."""
    if sources.size <= _IN_NUMPY:
        with np.errstate(all="ignore"):
            return propagate(equations, sources, held)
    with float64():
        return on_device(propagate, equations, sources, held)


def covariances(
    equations: Equations, chosen: Int[Array, " k"], held: Bool[Array, " m"]
) -> Float[Array, "draws m k"]:
    """The covariance of every variable with the chosen ones, when the `held` are set."""
    draws, m = equations.variances.shape
    units = jnp.broadcast_to(1.0 * (jnp.arange(m)[:, None] == chosen), (draws, m, len(chosen)))
    # The transpose gives the effect of each variable's noise on the chosen ones.
    (effects,) = jax.vjp(lambda sources: propagate(equations, sources, held), units)[1](units)
    return propagate(equations, jnp.where(held, 0, equations.variances)[..., None] * effects, held)
