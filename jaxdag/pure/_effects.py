"""Total effects in one DAG."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxdag._graphs.dag import parent_lists
from jaxdag._model.normal_wishart import NormalWishart
from jaxdag._results.effects.linear import draw_equations, propagate
from jaxdag._results.effects.simulated import simulate_effects
from jaxdag._support.errors import InputError, check_count
from jaxdag.pure._model import Model, as_adjacency, weights_of

_MOST_CELLS = 2**10
"""The most combinations that the parents in a probability table may have."""


def effects(
    key: PRNGKeyArray, model: Model, dag: Bool[Array, "n n"], *, levels: int = 2, rows: int = 4096
) -> Float[Array, "terms terms"]:
    """One posterior draw of all total effects in a DAG, `[cause, outcome]`. The diagonal is 0.

    Gaussian effects are in the data's units. A categorical variable has `levels - 1` terms, one for
    each level but its lowest, and an effect is a change in probability.

    Args:
        key: A JAX random key.
        model: The result of `model`.
        dag: A `[parent, child]` matrix.
        levels: The most levels of any categorical variable. It is static. If one has more, or a
            DAG's parents could have over 1,024 combinations of that many, the result is NaN.
        rows: How many simulated rows each categorical effect is the mean of. It is static.

    Returns:
        The matrix of effects.
    """
    n, width = len(weights_of(model).required), max(model._max_parents, 1)
    dag, parameters = as_adjacency(dag, n), model._parameters
    if parameters is None:
        raise InputError("This score has no model of the parameters. Use BGe, DAGWishart or BDeu.")
    if isinstance(parameters, NormalWishart):
        equations = draw_equations(key, parameters, model._regimes, parent_lists(dag, width)[None])
        return propagate(equations, jnp.eye(n)[None], jnp.zeros(n, bool))[0].T - jnp.eye(n)
    check_count("levels", levels, least=2)
    check_count("rows", rows, least=1)
    while width > 1 and levels**width > _MOST_CELLS:
        width -= 1
    found = simulate_effects(
        key, parameters, model._regimes, parent_lists(dag, width), levels, rows
    )
    fits = (
        (parameters.codes.max() < levels) & (dag.sum(axis=0).max() <= width) & (parameters.ess > 0)
    )
    return jnp.where(fits, found, jnp.nan).reshape(n * (levels - 1), -1)
