"""A layered layout, from left to right (Sugiyama, Tagawa and Toda, 1981). Units are points.

An edge that skips columns passes through a *waypoint* in each, so it runs behind no box.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np
from jaxtyping import Float, Int
from scipy import optimize, sparse

NodePair = tuple[int, int]

_ROW_GAP, _WAYPOINT_HEIGHT, _COLUMN_GAP = 7.0, 5.0, 52.0

_SWEEPS = 24


@dataclasses.dataclass(frozen=True)
class GraphLayout:
    """The centres and sizes of the nodes and then of the waypoints, and each edge's route."""

    centres: Float[np.ndarray, "places 2"]
    sizes: Float[np.ndarray, "places 2"]
    routes: list[list[int]]


def layered(
    sizes: Float[np.ndarray, "n 2"], pairs: Sequence[NodePair], air: float = 1
) -> GraphLayout:
    """Lay out a graph. Pairs point right if they can, earlier ones first. `air` widens rows."""
    n, forward = len(sizes), _acyclic(len(sizes), pairs)
    parts = sorted(map(sorted, nx.connected_components(nx.Graph(forward))), key=len, reverse=True)
    columns, routes = _with_waypoints(_columns(n, forward, parts), forward)
    steps = nx.Graph(step for route in routes for step in itertools.pairwise(route))
    sizes = np.vstack([sizes, np.tile([0, air * _WAYPOINT_HEIGHT], (len(columns) - n, 1))])
    spans = sizes[:, 1] + air * _ROW_GAP * (np.arange(len(sizes)) < n)
    centres, bottom = np.zeros_like(sizes), 0.0
    for part in parts:
        places = list(nx.dfs_preorder_nodes(steps, min(part, key=columns.__getitem__)))
        rows = _untangled(_by_column(places, columns), steps)
        heights = _straightened(rows, steps, spans, n)[places]
        centres[places, 1] = bottom + heights - (heights - spans[places] / 2).min()
        bottom = (centres[places, 1] + spans[places] / 2).max() + _ROW_GAP
    linked, right = list(steps), 0.0
    if linked:
        right = _spread(centres, sizes, linked, columns, routes)
    _shelve(centres, sizes, [v for v in range(n) if v not in steps], bottom, right)
    ways = [way if way[0] == u else way[::-1] for way, (u, _) in zip(routes, pairs, strict=True)]
    return GraphLayout(centres, sizes, ways)


def _acyclic(n: int, pairs: Sequence[NodePair]) -> list[NodePair]:
    """The pairs, with any that would close a cycle reversed."""
    reaches, forward = np.eye(n, dtype=bool), []
    for pair in pairs:
        u, v = pair[::-1] if reaches[pair[::-1]] else pair
        reaches[reaches[:, u]] |= reaches[v]
        forward.append((u, v))
    return forward


def _columns(n: int, forward: list[NodePair], parts: list[list[int]]) -> Int[np.ndarray, " n"]:
    """The columns that minimise total edge length. The linear programme has integer vertices."""
    if not forward:
        return np.zeros(n, int)
    edges = len(forward)
    entries = np.tile([1.0, -1.0], edges), (np.arange(edges).repeat(2), np.ravel(forward))
    lead: Any = sparse.coo_array(entries, shape=(edges, n))
    best = optimize.linprog(-lead.sum(axis=0), lead, -np.ones(edges), method="highs-ds")
    assert best.x is not None
    columns = np.round(best.x).astype(int)
    for part in parts:
        columns[part] -= columns[part].min()
    return columns


def _with_waypoints(
    columns: Int[np.ndarray, " n"], forward: list[NodePair]
) -> tuple[Int[np.ndarray, " places"], list[list[int]]]:
    places, routes = columns.tolist(), []
    for u, v in forward:
        between = range(places[u] + 1, places[v])
        routes.append([u, *range(len(places), len(places) + len(between)), v])
        places += between
    return np.array(places), routes


def _by_column(places: list[int], columns: Int[np.ndarray, " places"]) -> list[list[int]]:
    column = columns.__getitem__
    return [list(row) for _, row in itertools.groupby(sorted(places, key=column), column)]


def _untangled(rows: list[list[int]], steps: "nx.Graph[int]") -> list[list[int]]:
    """Sort each column by its neighbours in the one before, to and fro, for fewest crossings."""
    best = _crossings(rows, steps), rows
    for _ in range(_SWEEPS):
        rows = rows[::-1]
        for i in range(1, len(rows)):
            before = {place: rank for rank, place in enumerate(rows[i - 1])}
            scale = len(before) / len(rows[i])
            near = ([before[u] for u in steps[v] if u in before] for v in rows[i])
            ranks = [sum(ys) / len(ys) if ys else k * scale for k, ys in enumerate(near)]
            rows[i] = [rows[i][k] for k in np.argsort(ranks, kind="stable")]
        best = min(best, (_crossings(rows, steps), rows), key=lambda scored: scored[0])
    return best[1]


def _crossings(rows: list[list[int]], steps: "nx.Graph[int]") -> int:
    total = 0
    for left, right in itertools.pairwise(rows):
        ranks = {place: rank for rank, place in enumerate(right)}
        ends = np.array([k for u in left for k in sorted(ranks[v] for v in steps[u] if v in ranks)])
        total += int(np.triu(ends[:, None] > ends).sum())
    return total


def _straightened(
    rows: list[list[int]], steps: "nx.Graph[int]", spans: Float[np.ndarray, " places"], n: int
) -> Float[np.ndarray, " places"]:
    """Heights close to those of the neighbours, in the given order. Long edges count most."""
    pairs = np.array(list(steps.edges(itertools.chain(*rows)))).T
    pull = sparse.csr_array((3.0 ** (pairs >= n).sum(axis=0), tuple(pairs)), (len(spans),) * 2)
    pulls = [(pull + pull.T)[row] for row in rows]
    heights, packed = np.zeros(len(spans)), [spans[row].cumsum() - spans[row] / 2 for row in rows]
    for _ in range(4 * _SWEEPS):
        for row, springs, least in zip(rows, pulls, packed, strict=True):
            weights = springs.sum(axis=1)
            wanted = springs @ heights / weights - least
            heights[row] = least + optimize.isotonic_regression(wanted, weights=weights).x
    return heights


def _spread(
    centres: Float[np.ndarray, "places 2"],
    sizes: Float[np.ndarray, "places 2"],
    linked: list[int],
    columns: Int[np.ndarray, " places"],
    routes: list[list[int]],
) -> float:
    """Give each column one width, and steep edges more room. Returns the right end."""
    widths, rises = np.zeros((2, columns.max() + 1))
    np.maximum.at(widths, columns[linked], sizes[linked, 0])
    start, end = np.array([step for route in routes for step in itertools.pairwise(route)]).T
    np.maximum.at(rises, columns[end], abs(centres[end, 1] - centres[start, 1]))
    rights = np.cumsum(widths + np.maximum(_COLUMN_GAP, rises / 3)) - _COLUMN_GAP
    sizes[linked, 0] = widths[columns[linked]]
    centres[linked, 0] = (rights - widths / 2)[columns[linked]]
    return float(rights[-1])


def _shelve(
    centres: Float[np.ndarray, "places 2"],
    sizes: Float[np.ndarray, "places 2"],
    alone: list[int],
    top: float,
    right: float,
) -> None:
    """Place the nodes that have no edges in rows below the rest."""
    if alone:
        sizes[alone] = size = sizes[alone].max(axis=0)
        cell = size + _ROW_GAP
        across = int(max(right / cell[0], (2 * len(alone) * cell[1] / cell[0]) ** 0.5, 1))
        row, column = np.divmod(np.arange(len(alone)), across)
        centres[alone] = np.c_[column, row] * cell + size / 2 + [0, top]
