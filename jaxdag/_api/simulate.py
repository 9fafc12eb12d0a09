"""Data from a known DAG, with random parameters."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxdag._graphs.matrices import layers
from jaxdag._results.given_graphs import GraphLike, as_dag, names_or_numbers
from jaxdag._support.errors import InputError, check_count, check_positive
from jaxdag._support.keys import Key, as_generator

_MOST_CELLS = 2**24


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class GaussianSimulation:
    """Rows of `x = x @ coefficients + noise`.

    Attributes:
        data: The table, with the DAG's names, or else `x0`, `x1`, ...
        coefficients: Each edge's coefficient, `[parent, child]`.
        variances: The variance of each variable's noise.
    """

    data: pd.DataFrame
    coefficients: Float[np.ndarray, "n n"]
    variances: Float[np.ndarray, " n"]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class CategoricalSimulation:
    """Rows of a categorical Bayesian network.

    Attributes:
        data: The table, with categorical columns of levels 0, 1, ...
        tables: Each variable's probabilities: an axis for each parent in turn, and then its own.
    """

    data: pd.DataFrame
    tables: tuple[Float[np.ndarray, "..."], ...]


def simulate_gaussian(
    dag: GraphLike,
    rows: int,
    *,
    key: Key = 0,
    coefficients: tuple[float, float] = (0.5, 1.5),
    signed: bool = True,
    variances: tuple[float, float] = (1.0, 1.0),
) -> GaussianSimulation:
    """Linear Gaussian data. The parameters depend on the key and the DAG, and not on `rows`.

    Args:
        dag: The `[parent, child]` matrix.
        rows: How many rows to draw.
        key: A seed or a JAX random key.
        coefficients: The range from which each edge's size is drawn uniformly.
        signed: Whether half the edges are negative, at random.
        variances: The range from which each noise variance is drawn uniformly.

    Returns:
        The rows, and the coefficients and variances that made them.
    """
    edges, rng = as_dag(dag, "dag"), as_generator(key, "gaussian")
    check_count("rows", rows, least=1)
    sizes = edges * rng.uniform(*_as_range("coefficients", coefficients), edges.shape)
    slopes = np.where(edges & (rng.random(edges.shape) < signed / 2), -sizes, sizes)
    noise = rng.uniform(*_as_range("variances", variances), len(edges))
    values = np.sqrt(noise) * rng.normal(size=(rows, len(edges)))
    for node in layers(edges).argsort():
        values[:, node] += values[:, edges[:, node]] @ slopes[edges[:, node], node]
    data = pd.DataFrame(values, columns=list(names_or_numbers(dag, len(edges))))
    return GaussianSimulation(data=data, coefficients=slopes, variances=noise)


def simulate_categorical(
    dag: GraphLike, rows: int, *, key: Key = 0, levels: ArrayLike = 2, concentration: float = 0.5
) -> CategoricalSimulation:
    """Categorical data. `dag`, `rows` and `key` are as in `simulate_gaussian`.

    Args:
        levels: How many levels each variable has: one number, or one a variable.
        concentration: Each distribution of a variable given its parents is drawn from a Dirichlet
            with this parameter on every level. Smaller values give stronger edges.

    Returns:
        The rows, and the probability tables that made them.
    """
    edges, rng = as_dag(dag, "dag"), as_generator(key, "categorical")
    check_count("rows", rows, least=1)
    check_positive("concentration", concentration)
    if np.shape(levels) not in [(), (len(edges),)]:
        raise InputError(f"levels must be one number, or {len(edges)} of them.")
    counts = np.broadcast_to(levels, len(edges))
    for count in counts.tolist():
        check_count("levels", count, least=2)
    if (np.log(counts) @ edges + np.log(counts)).max() > np.log(_MOST_CELLS):
        raise InputError(
            f"A probability table would have over {_MOST_CELLS:,} cells. "
            "Give fewer levels, or a DAG with fewer parents."
        )
    tables = tuple(
        rng.dirichlet(np.full(count, float(concentration)), tuple(counts[parents]))
        for count, parents in zip(counts, edges.T, strict=True)
    )
    codes = np.zeros((len(edges), rows), np.int64)
    for node in layers(edges).argsort():
        limits = tables[node].cumsum(axis=-1)[..., :-1][tuple(codes[edges[:, node]])]
        codes[node] = (limits <= rng.random((rows, 1))).sum(axis=1)
    names = names_or_numbers(dag, len(edges))
    columns = {names[v]: pd.Categorical(row, range(counts[v])) for v, row in enumerate(codes)}
    return CategoricalSimulation(data=pd.DataFrame(columns), tables=tables)


def _as_range(name: str, bounds: tuple[float, float]) -> tuple[float, float]:
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 <= low <= high < np.inf:
        raise InputError(f"{name} must be a range (low, high) from 0 on, not {bounds!r}.")
    return low, high
