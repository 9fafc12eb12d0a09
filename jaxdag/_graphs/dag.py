"""Algebra on one DAG, given as each node's list of parents, padded with -1."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxdag._support.forms import fixed_point
from jaxdag._support.runtime import namespace

ParentLists = Int[Array, "n width"]
Relation = Bool[Array, "n n"]


def adjacency(parents: Int[Any, "*dags n width"]) -> Bool[Any, "*dags n n"]:
    """The `[parent, child]` matrix."""
    n = parents.shape[-2]
    if namespace(parents) is jnp:
        return (parents[..., None, :, :] == np.arange(n, dtype=np.int32)[:, None, None]).any(
            axis=-1
        )
    into = np.zeros((*parents.shape[:-1], n + 1), bool)  # Padding lands in the last column.
    np.put_along_axis(into, parents, True, axis=-1)
    return into[..., :n].swapaxes(-1, -2)


def parent_lists(dag: Bool[Any, "*dags n n"], width: int) -> Int[Any, "*dags n width"]:
    """The reverse of `adjacency`, in rising order. Parents beyond `width` are left out."""
    xp, n = namespace(dag), dag.shape[-1]
    counted_down = xp.where(dag.swapaxes(-1, -2), np.arange(n, dtype=np.int32)[::-1], -1)
    counted_down = compacted(counted_down, width)
    return xp.where(counted_down < 0, -1, n - 1 - counted_down)


def ancestry(parents: ParentLists) -> Relation:
    """`[u, v]` says whether a directed path of one edge or more leads from u to v."""
    n = len(parents)

    def visit(rows: Array, node: Array) -> tuple[Array, None]:
        row = (rows[parents[node]] | (parents[node, :, None] == jnp.arange(n))).any(axis=0)
        return rows.at[node].set(row), None

    rows = jnp.zeros((n + 1, n), bool)  # Padding reads the last row, which stays empty.
    return lax.scan(visit, rows, jnp.argsort(depths(parents)))[0][:n].T


def equivalence_class(parents: ParentLists, regimes: Int[Array, " n"]) -> Relation:
    """The DAG's Markov equivalence class. An undirected edge is marked in both directions.

    This is Chickering's labelling (1995). Take a node's latest parent. If a parent of the node
    is not adjacent to it, or one of its compelled parents is not adjacent to the node, then every
    edge into the node is compelled. Otherwise the node has the same compelled parents as it.

    Two nodes differ in `regimes` if some experiment sets just one of them. That compels an edge
    between them (Hauser and Buhlmann, 2012), as if each regime were one more parent of its nodes.
    """
    n = len(parents)
    into = adjacency(parents).T
    depth = depths(parents)
    latest = jnp.where(into, depth, -1).argmax(axis=1)
    collider = (into & ~into[latest] & (jnp.arange(n) != latest[:, None])).any(axis=1)
    collider |= regimes != regimes[latest]

    def visit(compelled: Array, node: Array) -> tuple[Array, None]:
        inherited = compelled[latest[node]]
        forced = collider[node] | (inherited & ~into[node]).any()
        return compelled.at[node].set(into[node] & (forced | inherited)), None

    compelled = lax.scan(visit, jnp.zeros_like(into), jnp.argsort(depth))[0]
    return into.T | (into & ~compelled)


def depths(parents: Int[Any, "*dags n width"]) -> Int[Any, "*dags n"]:
    """The number of nodes on the longest path that ends at each node."""
    xp, flat = namespace(parents), parents.reshape(*parents.shape[:-2], -1)

    def relax(depth: Array) -> Array:
        above = xp.take_along_axis(depth, flat.clip(0), axis=-1).reshape(parents.shape)
        return 1 + xp.where(parents >= 0, above, 0).max(axis=-1, initial=0)

    depth = xp.ones(parents.shape[:-1], np.int32)
    if xp is jnp:
        return fixed_point(relax, depth)
    while ((deeper := relax(depth)) != depth).any() and deeper.max() <= depth.shape[-1]:
        depth = deeper
    return depth


def as_bits(masks: Int[Any, "*shape"], k: int) -> Bool[Any, "*shape k"]:
    """The k low bits of each bitmask."""
    return masks[..., None] >> np.arange(k, dtype=np.int32) & 1 == 1


def as_bitmasks(flags: Bool[Any, "*shape k"]) -> Int[Any, "*shape"]:
    """The reverse of `as_bits`."""
    return (flags << np.arange(flags.shape[-1], dtype=np.int32)).sum(axis=-1, dtype=np.int32)


def selected(lists: Int[Any, "*#shape k"], masks: Int[Any, "*shape"]) -> Int[Any, "*shape k"]:
    """The members of some lists that each bitmask selects, with -1 in the other places."""
    return namespace(lists, masks).where(as_bits(masks, lists.shape[-1]), lists, -1)


def compacted(lists: Int[Any, "*shape _"], width: int) -> Int[Any, "*shape width"]:
    """Lists of nodes in falling order, so with their padding last, and cut or padded to a width."""
    xp, extra = namespace(lists), max(width - lists.shape[-1], 0)
    ordered = -xp.sort(-lists, axis=-1)[..., :width]
    return xp.pad(ordered, [(0, 0)] * (lists.ndim - 1) + [(0, extra)], constant_values=-1)


def listed_members(sets: Bool[np.ndarray, "sets n"]) -> Int[np.ndarray, "sets width"]:
    """The members of some sets in rising order, padded with -1 to the longest."""
    rows, members = np.divmod(np.flatnonzero(sets), sets.shape[1])
    sizes = np.bincount(rows, minlength=len(sets))
    lists = np.full((len(sets), sizes.max(initial=1)), -1, np.int32)
    lists[rows, np.arange(len(rows)) - (sizes.cumsum() - sizes)[rows]] = members
    return lists


def rising(lists: Int[np.ndarray, "lists width"]) -> Int[np.ndarray, "lists width"]:
    """Lists of nodes in rising order, with their padding last."""
    return np.sort(lists.astype(np.int32).view(np.uint32), axis=1).view(np.int32)


def pad(lists: Sequence[Sequence[int]], width: int) -> Int[np.ndarray, "lists width"]:
    """Lists of nodes as one array, padded with -1."""
    rows = [[*nodes, *[-1] * (width - len(nodes))] for nodes in lists]
    return np.array(rows, np.int32).reshape(len(lists), width)
