"""Background knowledge: edges that must or must not appear, checked for contradictions."""

import dataclasses
import graphlib
import itertools
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxdag._data.columns import index_of
from jaxdag._support.errors import DataWarning, InputError, as_list, check_count, listed, warn
from jaxdag._support.runtime import is_traced

Edges = Iterable[Sequence[Hashable]] | ArrayLike | pd.DataFrame
"""`(parent, child)` pairs of names, or a boolean `[parent, child]` matrix."""

Tiers = Sequence[Iterable[Hashable] | str]
"""Groups of names, earliest first."""

EdgeMask = Bool[np.ndarray, "n n"]

NameTest = Callable[[Hashable], bool]


@dataclasses.dataclass(frozen=True)
class Knowledge:
    """Consistent constraints: the required edges alone are a DAG that meets them all."""

    forbidden: EdgeMask
    required: EdgeMask
    max_parents: int


def resolve_knowledge(
    names: tuple[str, ...],
    impossible: dict[str, EdgeMask],
    prior_log_odds: Float[np.ndarray, "n n"],
    *,
    forbidden: Edges | None = None,
    required: Edges | None = None,
    tiers: Tiers | None = None,
    max_parents: int | None = None,
    left_out: Collection[str] = (),
) -> Knowledge:
    """Merge every source of constraints, and refuse a contradiction by naming its edges.

    `impossible` maps each reason to the edges that the data rule out for it. What is known of the
    columns that were `left_out` is ignored, with a warning.
    """
    n, ignored = len(names), dict[str, None]()

    def is_left_out(name: Hashable) -> bool:
        ignored.update({repr(str(name)): None} if str(name) in left_out else {})
        return str(name) in left_out

    needed = as_edges(required, names, "required", is_left_out) | (prior_log_odds == np.inf)
    bans = {
        "join a variable to itself": np.eye(n, dtype=bool),
        "are also forbidden": as_edges(forbidden, names, "forbidden", is_left_out),
        "point to an earlier tier": against_tiers(tiers, names, is_left_out),
        **impossible,
        "have prior probability 0": prior_log_odds == -np.inf,
    }
    if ignored:
        message = (
            f"The knowledge names {listed(ignored)}, left out of the table. That part is ignored."
        )
        warn(DataWarning(message))
    for reason, banned in bans.items():
        if (needed & banned).any():
            raise InputError(
                f"These required edges {reason}: {_name_edges(needed & banned, names)}. "
                "Drop one side of the contradiction."
            )
    _check_acyclic(needed, names)
    if max_parents is not None:
        check_count("max_parents", max_parents, least=0)
    most = n - 1 if max_parents is None else min(int(max_parents), n - 1)
    if (crowded := needed & (needed.sum(axis=0) > most)).any():
        raise InputError(
            f"These required edges give a variable more than max_parents={most} parents: "
            f"{_name_edges(crowded, names)}. Raise max_parents, or require fewer."
        )
    return Knowledge(np.any(list(bans.values()), axis=0) | needed.T, needed, most)


def as_matrix(matrix: object, names: tuple[str, ...], role: str) -> Float[np.ndarray, "n n"]:
    """A `[parent, child]` matrix in the data's column order. A labelled frame is realigned."""
    n = len(names)
    if isinstance(matrix, pd.DataFrame) and matrix.shape == (n, n):
        for axis in (0, 1):
            labels = matrix.axes[axis]
            if not labels.equals(pd.RangeIndex(n)) or set(map(str, labels)) == set(names):
                order = [index_of(label, names, role) for label in labels]
                if len(set(order)) < n:
                    raise InputError(f"{role} repeats a label. Label it with each column once.")
                matrix = matrix.take(np.argsort(order), axis=axis)
    try:
        array: Any = matrix if is_traced(matrix) else np.asarray(matrix, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{role} must hold numbers, as a {n} x {n} matrix.") from None
    if array.shape != (n, n):
        raise InputError(
            f"{role} has shape {array.shape}. Give a {n} x {n} [parent, child] matrix."
        )
    return array


def as_edges(
    edges: Edges | None, names: tuple[str, ...], role: str, skips: NameTest = lambda _: False
) -> EdgeMask:
    """The matrix of the edges in the argument `role`, less those with a name that it `skips`."""
    n = len(names)
    matrix = np.zeros((n, n), bool)
    if edges is None:
        return matrix
    usage = f"{role} takes a list of (parent, child) pairs, or a boolean {n} x {n} matrix"
    if isinstance(edges, str) or not isinstance(edges, Iterable):
        raise InputError(f"{usage}, not {edges!r}.")
    items: list[Any] = list(np.atleast_1d(np.asarray(edges)) if hasattr(edges, "shape") else edges)
    if not all(isinstance(item, tuple | list | np.ndarray) for item in items):
        raise InputError(f"{usage}. Put even a single pair in a list.")
    cells = [cell for item in items for cell in item]
    boolean = bool(cells) and all(isinstance(cell, bool | np.bool_) for cell in cells)
    binary = len(cells) == n * n and all(np.isscalar(cell) and cell in (0, 1) for cell in cells)
    if boolean or (binary and set(names) != {"0", "1"}):
        return as_matrix(edges if hasattr(edges, "shape") else items, names, role) > 0
    if n > 2 and len(cells) == n * n and all(len(item) == n for item in items):
        raise InputError(f"{usage}, not other numbers. Compare them with a threshold first.")
    for pair in items:
        if len(pair) != 2:
            raise InputError(f"{usage}, but one entry has {len(pair)} items.")
        if len(ends := [index_of(name, names, role) for name in pair if not skips(name)]) == 2:
            matrix[*ends] = True
    return matrix


def against_tiers(
    tiers: Tiers | None, names: tuple[str, ...], skips: NameTest = lambda _: False
) -> EdgeMask:
    """The edges from a later tier to an earlier one. A variable in no tier is free."""
    if tiers is not None and (isinstance(tiers, str | dict | set) or not np.iterable(tiers)):
        raise InputError("tiers takes lists of names, earliest first: [['a', 'b'], ['c']].")
    rank = np.full(len(names), np.nan)
    for position, tier in enumerate(() if tiers is None else tiers):
        for name in itertools.filterfalse(skips, as_list(tier)):
            node = index_of(name, names, "tiers")
            if rank[node] < position:
                raise InputError(f"{name!r} is in two tiers. Keep it in one.")
            rank[node] = position
    return rank[:, None] > rank


def _check_acyclic(required: EdgeMask, names: tuple[str, ...]) -> None:
    parents = {
        name: [names[u] for u in np.flatnonzero(required[:, v])] for v, name in enumerate(names)
    }
    try:
        graphlib.TopologicalSorter(parents).prepare()
    except graphlib.CycleError as error:
        raise InputError(
            f"The required edges form a cycle: {' -> '.join(error.args[1])}. Drop one of them."
        ) from None


def _name_edges(edges: EdgeMask, names: tuple[str, ...]) -> str:
    return listed(f"{names[u]} -> {names[v]}" for u, v in np.argwhere(edges))
