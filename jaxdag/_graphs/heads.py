"""The ac-connected subsets of an ancestral graph, in groups.

They are the parametrising sets of Hu and Evans (2020): each is a *head* with any part of its
*tail*. A DAG's heads are its nodes, and their tails the parents. Sets are bitmasks.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxdag._graphs.matrices import Graph
from jaxdag._graphs.mixed import Marks, bidirected, directed


class District(NamedTuple):
    """Nodes that bidirected edges join, and all that their part of the likelihood depends on.

    Attributes:
        nodes: Each after its ancestors. The other fields have an entry for each.
        ancestors: Its proper ancestors within the district.
    """

    nodes: tuple[int, ...]
    parents: tuple[int, ...]
    spouses: tuple[int, ...]
    ancestors: tuple[int, ...]

    def heads(self) -> Iterator[tuple[int, int]]:
        """Every head with its tail.

        A node's largest head holds the sinks of its district among the earlier nodes. The others
        follow by leaving out those sinks, one at a time.
        """
        parents, spouses, ancestors = (dict(zip(self.nodes, x, strict=True)) for x in self[1:])
        earlier = 0
        for node in self.nodes:
            earlier |= 1 << node
            waiting, seen = [earlier], set()
            while waiting:
                if (district := _reached(spouses, node, waiting.pop())) not in seen:
                    seen.add(district)
                    head = district & ~(above := _union(ancestors, district))
                    yield head, (district | _union(parents, district)) & ~head
                    others = members(head & ~(1 << node))
                    waiting += [(district | above) & ~(1 << other) for other in others]

    def links(self) -> int:
        """The edges into its nodes, once the graph is made maximal."""
        pairs = sum(head.bit_count() == 2 for head, _ in self.heads())
        return sum(mask.bit_count() for mask in self.parents) + pairs


def ancestor_masks(parents: Sequence[int]) -> list[int]:
    """Each node's proper ancestors, in a graph with no directed cycle."""
    ancestors, waiting, done = [0] * len(parents), list(range(len(parents))), 0
    for _ in parents:
        for node in waiting:
            if not parents[node] & ~done:
                ancestors[node] = parents[node] | _union(ancestors, parents[node])
                done |= 1 << node
        waiting = [node for node in waiting if not done >> node & 1]
    return ancestors


def districts(
    parents: Sequence[int], spouses: Sequence[int], ancestors: Sequence[int], nodes: int
) -> list[District] | None:
    """Those of some nodes, or `None` if an arrow points at an ancestor of one of them."""
    found, seen = [], 0
    for node in members(nodes):
        if (spouses[node] | 1 << node) & ancestors[node]:
            return None
        if not seen >> node & 1:
            seen |= (whole := _reached(spouses, node, -1))
            rows = [(v, parents[v], spouses[v], ancestors[v] & whole) for v in members(whole)]
            rows.sort(key=lambda row: row[3].bit_count())
            found.append(District(*zip(*rows, strict=True)))
    return found


def heads(marks: Marks) -> Iterator[tuple[int, int]]:
    """Every head with its tail, for an ancestral graph with no undecided edge."""
    parents, spouses = column_masks(directed(marks)), column_masks(bidirected(marks))
    for district in districts(parents, spouses, ancestor_masks(parents), 2 ** len(marks) - 1) or ():
        yield from district.heads()


def members(mask: int) -> Iterator[int]:
    """A bitmask's nodes, in rising order."""
    while mask:
        yield (mask & -mask).bit_length() - 1
        mask &= mask - 1


def as_mask(nodes: Iterable[int]) -> int:
    """The bitmask of some different nodes."""
    return sum(1 << int(node) for node in nodes)


def as_flags(masks: Sequence[int], n: int) -> Bool[np.ndarray, "masks n"]:
    """A row of flags for each bitmask."""
    size = -(-n // 8)
    packed = np.frombuffer(b"".join(mask.to_bytes(size, "little") for mask in masks), np.uint8)
    return np.unpackbits(packed.reshape(-1, size), axis=1, count=n, bitorder="little") > 0


def submasks(mask: int) -> Iterator[int]:
    """Every subset of a bitmask, from the whole to the empty one."""
    subset = mask
    while subset:
        yield subset
        subset = (subset - 1) & mask
    yield 0


def column_masks(graph: Graph) -> list[int]:
    """Each node's parents as a bitmask."""
    return [as_mask(np.flatnonzero(column)) for column in graph.T]


def _reached(spouses: Sequence[int] | Mapping[int, int], node: int, within: int) -> int:
    """A node's district among some nodes."""
    district, new = 0, 1 << node
    while new:
        district |= new
        new = _union(spouses, new) & within & ~district
    return district


def _union(sets: Sequence[int] | Mapping[int, int], chosen: int) -> int:
    total = 0
    for node in members(chosen):
        total |= sets[node]
    return total
