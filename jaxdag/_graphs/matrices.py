"""Algebra on one graph on the host, as a boolean `[parent, child]` matrix.

In a partly directed graph an undirected edge is marked in both directions.
"""

import numpy as np
from jaxtyping import Bool, Int

from jaxdag._graphs import dag as lists
from jaxdag._support.compiling import on_device

Graph = Bool[np.ndarray, "n n"]


def cpdag_of(dag: Graph, regimes: Int[np.ndarray, " n"] | None = None) -> Graph:
    """A DAG's equivalence class. By default there are no experiments."""
    nodes = np.arange(len(dag), dtype=np.int32)
    return np.array(
        on_device(
            lists.equivalence_class,
            np.where(dag.T, nodes, -1),
            0 * nodes if regimes is None else regimes,
        )
    )


def parent_tuples(graph: Graph) -> list[tuple[int, ...]]:
    """Each node's parents, in rising order."""
    return [tuple(np.flatnonzero(column).tolist()) for column in graph.T]


def layers(graph: Graph) -> Int[np.ndarray, " n"]:
    """Each node's layer in the root partition, from 1. A node on or after a cycle gets 0."""
    parts = np.zeros(len(graph), np.int32)
    while (roots := (parts == 0) & ~graph[parts == 0].any(axis=0)).any():
        parts[roots] = parts.max() + 1
    return parts


def is_acyclic(graph: Graph) -> bool:
    """Whether a graph is a DAG."""
    return bool(layers(graph).all())
