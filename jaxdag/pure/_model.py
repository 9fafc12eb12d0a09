"""From an array of data to the weights of all parent sets."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from jaxdag._data.traced_dataset import TracedDataset
from jaxdag._graphs.dag import parent_lists
from jaxdag._inference.exact.evidence import traced_log_evidence
from jaxdag._model.conjugate import Dirichlet
from jaxdag._model.normal_wishart import NormalWishart
from jaxdag._model.priors import Prior, prior_weights
from jaxdag._model.scores.base import BaseScore
from jaxdag._model.weights import FamilyWeights, as_score, impossible_edges
from jaxdag._spaces.scorer import SLOTS
from jaxdag._support.errors import InputError, check_count
from jaxdag._support.forms import map_jobs
from jaxdag._support.installation import warn_of_installation
from jaxdag._support.runtime import is_traced


class Model(eqx.Module):
    """The result of `model`: a pytree of statistics and prior weights, with no public fields."""

    _weights: FamilyWeights
    _parameters: NormalWishart | Dirichlet | None
    _regimes: Int[Any, " n"]
    _max_parents: int = eqx.field(static=True)


def model(
    data: ArrayLike,
    *,
    score: str | BaseScore = "auto",
    prior: str | Prior = "fair",
    log_edge_weights: ArrayLike = 0.0,
    max_parents: int | None = None,
    forbidden: ArrayLike | None = None,
    required: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    interventions: ArrayLike | None = None,
) -> Model:
    """Reduce `[rows, variables]` data to a model. Arrays and hyperparameters may all be traced.

    Args:
        data: Complete rows.
        score: `BGe`, `DAGWishart`, `BDeu`, `BIC`, their names, or an `extend.Score`. "auto" takes
            BGe for a float dtype, and otherwise BDeu, whose levels are the values that occur.
        prior: "fair", "uniform", an `EdgePrior` or an `extend.Prior`.
        log_edge_weights: A further log prior weight for each edge: one number, or a matrix.
        max_parents: The most parents of a variable. It is static, and by default 32.
        forbidden: A boolean matrix of edges to rule out.
        required: One of edges that every DAG has. They must form an allowed DAG.
        weights: How many observations each row counts as. With 0 a row is padding.
        interventions: A boolean mask like the data, of the values that an experiment set.

    Returns:
        A pytree, which the other functions of `pure` take.
    """
    warn_of_installation()
    values = jnp.asarray(data)
    if values.ndim != 2 or not values.size:
        raise InputError(f"data has the shape {values.shape}. Give (rows, variables), or use vmap.")
    rows, n = values.shape
    check_count("max_parents", most := SLOTS if max_parents is None else max_parents, least=0)
    counts = _shaped(1 if weights is None else weights, "weights", (rows,), float)
    with jax.ensure_compile_time_eval():  # A mask that is known gives few regimes.
        mask = _shaped(
            False if interventions is None else interventions, "interventions", (rows, n), bool
        )
    dataset = TracedDataset.of(values, counts, mask if is_traced(mask) else np.asarray(mask))
    score = as_score(score, dataset)
    local, conjugate = score._bind(dataset), score._conjugate(dataset)

    sizes, edges = prior_weights(prior, dataset.names)
    needed, banned = (
        _shaped(False if given is None else given, role, (n, n), bool)
        for given, role in [(required, "required"), (forbidden, "forbidden")]
    )
    needed |= edges == jnp.inf
    for impossible in (jnp.eye(n, dtype=bool), needed.T, *impossible_edges(dataset).values()):
        banned |= impossible
    tilts = _shaped(log_edge_weights, "log_edge_weights", (n, n), float)
    most = min(most, n - 1)
    checked = jnp.where(jnp.isfinite(dataset.values).all(), sizes, jnp.nan)
    combined = FamilyWeights(
        score=local,
        size_weights=jnp.where(jnp.arange(n + 1) > most, -jnp.inf, checked),
        edge_weights=jnp.where(needed, 0, jnp.where(banned, -jnp.inf, edges)) + tilts,
        required=needed,
        core=jnp.ones((n, n), bool),
        extra_parents=jnp.int32(0),
        any_up_to=jnp.int32(0),
    )
    parameters = conjugate.normal or conjugate.dirichlet if conjugate else None
    return jax.tree.map(jnp.asarray, Model(combined, parameters, dataset.regimes, most))


def local_scores(model: Model, dag: Bool[Array, "n n"]) -> Float[Array, " n"]:
    """Each variable's log marginal likelihood given its parents, plus their log prior weight.

    Their sum is the DAG's log score. A set that is ruled out gets -inf. Cycles are not looked for.

    Args:
        model: The result of `model`.
        dag: A boolean `[parent, child]` matrix.

    Returns:
        One number for each variable.
    """
    n = len((weights := weights_of(model)).required)
    dag = as_adjacency(dag, n)
    jobs = jnp.arange(n, dtype=jnp.int32), parent_lists(dag, max(model._max_parents, 1))
    logs = map_jobs(lambda job: weights.family(*job), jobs, weights.score.cost)
    return jnp.where(dag.sum(axis=0) <= model._max_parents, logs, -jnp.inf)


def log_evidence(model: Model, *, normalize: bool = True) -> Float[Array, ""]:
    """The log probability of the data, summed exactly over all DAGs. It takes 3^n steps.

    Without `normalize`, the prior's weights are not divided by their total. The gradient by
    `log_edge_weights` is then each edge's posterior probability; with it, that less its prior one.

    Args:
        model: The result of `model`.
        normalize: Whether the prior is divided by its total.

    Returns:
        A scalar that can be differentiated.
    """
    return traced_log_evidence(weights_of(model), normalize)


def as_adjacency(dag: ArrayLike, n: int, role: str = "dag") -> Bool[Array, "n n"]:
    """One boolean matrix."""
    if jnp.shape(jnp.asarray(dag)) != (n, n):
        raise InputError(
            f"{role} must be one {n} x {n} [parent, child] matrix. For many, use vmap."
        )
    return jnp.asarray(dag, bool)


def weights_of(given: Model) -> FamilyWeights:
    """Refuse anything but the result of `model`, and give its weights."""
    if not isinstance(given, Model):
        raise InputError(f"This takes the result of pure.model, not a {type(given).__name__}.")
    return given._weights


def _shaped(given: ArrayLike, role: str, shape: tuple[int, ...], dtype: type) -> Array:
    try:
        found = (array := jnp.asarray(given, dtype)).shape
    except (TypeError, ValueError):
        found = None
    if found not in [(), shape]:
        raise InputError(f"{role} must be an array of the shape {shape}. There are no names here.")
    return jnp.broadcast_to(array, shape)
