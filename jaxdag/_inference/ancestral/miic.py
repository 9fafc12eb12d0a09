"""MIIC (Affeldt and Isambert, 2015; Verny et al., 2017): a skeleton, and likely arrows on it.

Each pair's mutual information is conditioned on one contributor after another, and the pair is
unlinked once it falls below the complexity. No pair depends on another, so all advance together.
"""

import heapq
import itertools
from collections.abc import Callable, Iterable

import numpy as np
from jaxtyping import Float
from scipy import special
from scipy.sparse import csgraph

from jaxdag._graphs.matrices import Graph
from jaxdag._graphs.mixed import NONE, Marks, directed, marks_of
from jaxdag._inference.ancestral.information import NOISE, Information

Pair = tuple[int, int]

Contributors = dict[Pair, int]
"""For each pair, the bitmask of the variables that take information from it."""

Eligible = Callable[[int, int], Iterable[int]]
"""The variables that may contribute to a pair."""


def miic(information: Information, forbidden: Graph) -> tuple[Marks, Contributors]:
    """MIIC's graph, which can have cycles, and each pair's contributors.

    In a first pass any variable may contribute. With few rows one can explain a pair away by
    accident, so the second pass takes only contributors that make sense in the first one's graph.
    """

    def one_pass(eligible: Eligible) -> tuple[Marks, Contributors]:
        adjacent, contributors = skeleton(information, ~(forbidden & forbidden.T), eligible)
        arrows = arrow_probabilities(information, adjacent, contributors, forbidden.T & adjacent)
        return marks_of(adjacent, arrows > 0.5), contributors

    return one_pass(_between(one_pass(lambda x, y: range(information.n))[0]))


def contributors_in(information: Information, marks: Marks) -> Contributors:
    """Those that MIIC's second pass would find, if the first had given this graph."""
    return skeleton(information, marks != NONE, _between(marks))[1]


def _between(marks: Marks) -> Eligible:
    """Each end's neighbours, other than its children, that lie on a path to the other end."""
    adjacent, nodes = marks != NONE, np.arange(len(marks))
    upstream = adjacent & ~directed(marks)
    parts = [
        csgraph.connected_components(adjacent & np.outer(rest, rest))[1]
        for rest in nodes != nodes[:, None]
    ]

    def towards(x: int, y: int) -> np.ndarray:
        return upstream[x] & (parts[x] == parts[x][y])

    return lambda x, y: np.flatnonzero(towards(x, y) | towards(y, x)).tolist()


def skeleton(
    information: Information, linkable: Graph, eligible: Eligible
) -> tuple[Graph, Contributors]:
    """The links that no contributors explain, and each pair's contributors."""
    adjacent = linkable.copy()
    contributors = dict.fromkeys(itertools.combinations(range(information.n), 2), 0)
    live = list(contributors)
    while live:
        gains = information.gains([(*pair, contributors[pair]) for pair in live])
        left = {pair: gain for pair, gain in zip(live, gains, strict=True) if gain > NOISE}
        for x, y in set(live) - set(left):
            adjacent[x, y] = adjacent[y, x] = False
        best = _best_contributors(information, left, contributors, eligible)
        for pair, z in best.items():
            contributors[pair] |= 1 << z
        live = list(best)
    return adjacent, contributors


def _best_contributors(
    information: Information,
    left: dict[Pair, float],
    contributors: Contributors,
    eligible: Eligible,
) -> dict[Pair, int]:
    """For each pair x, y the likeliest z, if it is likelier than not to lie between them.

    That takes two things: z tells more about each end than they tell about each other, and it takes
    some of their information away. Its rank is the lower of the log odds of those two conditions.
    """
    odds = {
        (x, y, z): np.inf
        for x, y in left
        for z in eligible(x, y)
        if z != x and z != y and not contributors[x, y] >> z & 1
    }
    for end in (0, 1):
        gains = information.gains([(key[end], key[2], contributors[key[:2]]) for key in odds])
        margins = ((key, gain - left[key[:2]]) for key, gain in zip(odds, gains, strict=True))
        odds = {key: -np.logaddexp(-odds[key], -margin) for key, margin in margins if margin > 0}
    gains = information.gains([(x, y, contributors[x, y] | 1 << z) for x, y, z in odds])
    scored = zip(odds, gains, strict=True)
    ranks = [(min(odds[key], left[key[:2]] - gain), key) for key, gain in scored]
    return {key[:2]: key[2] for rank, key in sorted(ranks) if rank > NOISE}


def arrow_probabilities(
    information: Information, adjacent: Graph, contributors: Contributors, known: Graph
) -> Float[np.ndarray, "n n"]:
    """That of an arrow at each end of each edge. It is one half where no triple speaks.

    The marks of unshielded triples x - z - y are settled in turn, the likeliest first.
    If z adds to the information of x and y, both get an arrow at z. If it takes some away, an arrow
    from x means a tail towards y, and so an arrow at y. The two ends of an edge are settled apart,
    so both can get arrows. A mark's `log_error` is the log probability that it is wrong.
    """
    triples = [
        (x, z, y)
        for z, row in enumerate(adjacent)
        for x, y in itertools.combinations(np.flatnonzero(row).tolist(), 2)
        if not adjacent[x, y]
    ]
    without = [(x, y, contributors[x, y] & ~(1 << z)) for x, z, y in triples]
    within = [(x, y, contributors[x, y] | 1 << z) for x, z, y in triples]
    shares = np.subtract(information.gains(without), information.gains(within))
    shares = np.where(shares < 0, np.minimum(shares + information.collider_price, 0), shares)

    waiting = [(-np.inf, u, v, True) for u, v in np.argwhere(known).tolist()]
    onward: dict[Pair, list[tuple[int, float]]] = {}
    for (x, z, y), share in zip(triples, shares.tolist(), strict=True):
        for near, far in [(x, y), (y, x)] if abs(share) > NOISE else []:
            onward.setdefault((near, z), []).append((far, share))
            if share < 0:  # P(arrow) = (1 + e^share) / (1 + 3 e^share)
                waiting.append((np.log(2) + share - np.log1p(3 * np.exp(share)), near, z, True))
    heapq.heapify(waiting)
    settled, arrows = np.zeros_like(adjacent), np.full(adjacent.shape, 0.5)
    while waiting:
        log_error, u, v, arrow = heapq.heappop(waiting)
        if settled[u, v]:
            continue
        error = min(np.exp(log_error), 0.5 - NOISE)  # Rounding must not undo the mark.
        settled[u, v], arrows[u, v] = True, 1 - error if arrow else error
        if not arrow:
            heapq.heappush(waiting, (log_error, v, u, True))
        for far, share in onward.get((u, v), []) if arrow else []:
            # P = 1/2 + P(the first arrow) * (expit(|share|) - 1/2)
            wrong = special.log_expit(-abs(share)), log_error + np.log(np.tanh(abs(share) / 2) / 2)
            heapq.heappush(waiting, (np.logaddexp(*wrong), far, v, share < 0))
    return arrows
