"""Random DAGs, and graphs as users give them."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike
from scipy import special

from jaxdag._data.columns import Names, indices_of
from jaxdag._data.interventions import regimes_of, target_mask
from jaxdag._graphs import matrices
from jaxdag._graphs.matrices import Graph
from jaxdag._model.knowledge import as_matrix
from jaxdag._results.posterior import Posterior
from jaxdag._results.scored import ScoredDAG
from jaxdag._support.errors import InputError, check_count, check_positive
from jaxdag._support.keys import Key, as_generator
from jaxdag._support.runtime import to_device

GraphLike = ArrayLike | pd.DataFrame | ScoredDAG

_MOST_ROOTS = 16
"""The largest layer drawn. A uniform DAG has a larger one with a probability below 2^-100."""


def random_dag(
    n: int, *, key: Key = 0, degree: float = 4.0, max_parents: int | None = None
) -> Bool[Array, "n n"]:
    """A DAG with independent edges along a random order, `[parent, child]`.

    Args:
        n: The number of variables.
        key: A seed or a JAX random key.
        degree: A variable's expected number of neighbours. From `n - 1` on the DAG is complete.
        max_parents: A variable with more parents keeps this many of them, at random.

    Returns:
        Its boolean matrix.
    """
    check_count("n", n, least=1)
    check_positive("degree", degree)
    check_count("max_parents", most := n if max_parents is None else max_parents, least=0)
    rng = as_generator(key, "dag")
    order, uniforms = rng.permutation(n), rng.random((n, n))
    uniforms[order[:, None] >= order] = np.inf
    return to_device((uniforms < degree / max(n - 1, 1)) & (uniforms.argsort(0).argsort(0) < most))


def uniform_dag(n: int, *, key: Key = 0) -> Bool[Array, "n n"]:
    """A DAG drawn uniformly from all on n variables (Kuipers and Moffa, 2015). Most are dense.

    Args:
        n: The number of variables.
        key: A seed or a JAX random key.

    Returns:
        Its `[parent, child]` matrix.
    """
    check_count("n", n, least=1)
    rng, sizes = as_generator(key, "dag"), np.arange(1, _MOST_ROOTS + 1)
    counts = np.full((n + 1, _MOST_ROOTS), -np.inf)  # Log counts of DAGs by nodes and roots.

    def continuations(roots: int, rest: int) -> Float[np.ndarray, " sizes"]:
        """Log counts of completions by next layer size. Each node there needs a root as parent."""
        return counts[rest] + np.log(2) * roots * rest + sizes * np.log1p(-(2.0**-roots))

    for m in range(1, n + 1):
        for k in sizes[:m].tolist():
            ways = special.logsumexp(continuations(k, m - k)) if k < m else 0
            counts[m, k - 1] = np.log(special.binom(m, k)) + ways

    dag, start, last, logs = np.triu(rng.random((n, n)) < 0.5, 1), 0, 0, counts[n]
    while start < n:
        end = start + int(rng.choice(sizes, p=special.softmax(logs)))
        dag[start:end, start:end] = False
        if start:
            masks = rng.integers(1, 2 ** (start - last), end - start)
            dag[last:start, start:end] = masks >> np.arange(start - last)[:, None] & 1
        last, start, logs = start, end, continuations(end - start, n - end)
    order = rng.permutation(n)
    return to_device(dag[np.ix_(order, order)])


def cpdag(dag: GraphLike, *, targets: Iterable[Names] | None = None) -> Bool[Array, "n n"]:
    """A DAG's Markov equivalence class. An undirected edge is marked both ways.

    Args:
        dag: The `[parent, child]` matrix.
        targets: For each experiment, the variable or the variables that it sets. The class then
            holds only the DAGs that those experiments cannot tell apart. Variables with no names
            are `x0`, `x1`, ...

    Returns:
        Its `[parent, child]` matrix.
    """
    edges = as_dag(dag, "dag")
    regimes = as_regimes(targets, names_or_numbers(dag, len(edges)))
    return to_device(matrices.cpdag_of(edges, regimes))


def total_effects(coefficients: GraphLike, *, joint: Names = ()) -> Float[np.ndarray, "n n"]:
    """The total effects in a known linear model, `[cause, outcome]`. The diagonal is 0.

    Args:
        coefficients: Each edge's coefficient, `[parent, child]`. A matrix with ones on its diagonal
            is BCDAG's `L`, the identity less the coefficients. No effect depends on its `D`.
        joint: Variables that are set together, so that none responds to another. Those of a
            matrix with no names are `x0`, `x1`, ...

    Returns:
        The matrix of effects.
    """
    slopes = as_square(coefficients, "coefficients").copy()
    identity, names = np.eye(len(slopes)), names_or_numbers(coefficients, len(slopes))
    slopes = identity - slopes if (slopes.diagonal() == 1).all() else slopes
    order = matrices.layers(as_dag(slopes, "coefficients")).argsort()
    slopes[:, indices_of(joint, names, "joint")] = 0
    effects = identity.copy()
    for node in order:
        effects[:, node] += effects @ slopes[:, node]
    return effects - identity


def as_regimes(targets: Iterable[Names] | None, names: tuple[str, ...]) -> Int[np.ndarray, " n"]:
    """The regimes of the experiments that the user gave as `targets`."""
    targets = () if targets is None else targets
    if isinstance(targets, str) or not np.iterable(targets):
        raise InputError(
            "targets takes a list with each experiment's variables: ['a', ['b', 'c']]."
        )
    experiments = targets.values() if isinstance(targets, Mapping) else targets
    return regimes_of(target_mask(experiments, names, "targets"))


def names_or_numbers(graph: object, n: int) -> tuple[str, ...]:
    """A graph's names, or those that the columns of an array get."""
    return names_of(graph) or tuple(f"x{v}" for v in range(n))


def names_of(graph: object) -> tuple[str, ...] | None:
    """The variables of a result or of a labelled matrix."""
    if isinstance(graph, pd.DataFrame) and not isinstance(graph.columns, pd.RangeIndex):
        return tuple(map(str, graph.columns))
    return graph.names if isinstance(graph, ScoredDAG | Posterior) else None


def as_square(
    graph: GraphLike,
    role: str,
    names: tuple[str, ...] | None = None,
    wanted: str = "a square [parent, child] matrix of finite numbers",
) -> Float[np.ndarray, "n n"]:
    """The matrix that the user gave as `role`. If it has names, in the order of `names`."""
    labels = names_of(graph)
    if isinstance(graph, ScoredDAG):
        graph = pd.DataFrame(np.asarray(graph.adjacency), labels, labels)
    try:
        array = np.asarray(graph, np.float64)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim != 2 or not 0 < len(array) == len(array.T) or not np.isfinite(array).all():
        raise InputError(f"{role} must be {wanted}.")
    return as_matrix(graph, names or labels, role) if labels else array


def as_dag(graph: GraphLike, role: str, names: tuple[str, ...] | None = None) -> Graph:
    """The DAG of a matrix's entries that are not zero."""
    dag = as_square(graph, role, names) != 0
    if not matrices.is_acyclic(dag):
        raise InputError(f"{role} has a cycle or an undirected edge. Give a DAG.")
    return dag
