"""Total effects in one DAG."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxdag._effects.linear import draw_equations, propagate
from jaxdag._errors import InputError
from jaxdag._graphs.dag import parent_lists
from jaxdag.pure._model import Model, as_dag, check_model


def effects(key: PRNGKeyArray, model: Model, dag: Bool[Array, "n n"]) -> Float[Array, "n n"]:
    """One posterior draw of all total effects in a DAG, `[cause, outcome]`, in the data's units.

    The diagonal is 0. The model must be Gaussian.
    """
    check_model(model)
    if model._regressions is None:
        raise InputError(
            "Probability tables differ in shape between DAGs, so they cannot be traced. "
            "Outside jit, use jaxdag.draw_parameters(dags, data).effects()."
        )
    n = model._n
    parents = parent_lists(as_dag(dag, n), max(model._max_parents, 1))
    equations = draw_equations(key, model._regressions, jnp.zeros(n, jnp.int32), parents[None])
    return propagate(equations, jnp.eye(n)[None], jnp.zeros(n, bool))[0].T - jnp.eye(n)
