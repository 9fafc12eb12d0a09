"""Beam searches for each node's parents among its non-descendants in one DAG.

They go on through steps that lose weight. Shortcuts do so too, but know no DAG, and so a node's
children and their other parents can crowd its true parents out of their beam.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdag._graphs.draws import ancestries
from jaxdag._inference.search.shortcuts import LARGEST_SHORTCUT, first_distinct
from jaxdag._spaces.scorer import BulkScorer, families_of
from jaxdag._support.runtime import namespace

_BEAM, _MOST_WORK = 4, 2**31
"""`regrown` keeps so many sets of each size, or fewer to cost no more than this."""


def regrown(
    scorer: BulkScorer, dag: Bool[Any, "n n"], lacked: Bool[Any, "n n"], margin: float
) -> Bool[Any, "n n"]:
    """The DAG with its most promising new parent set, if any loses less than `margin`.

    Sets are grown from the present ones and from none, and must have two or more `lacked` edges.
    """
    xp, n, score = scorer.control.xp, scorer.n, scorer.model.score
    width = min(_MOST_WORK // (2 * n * n * score.cost * LARGEST_SHORTCUT), _BEAM, n // 2)
    if not score.interacts or width < 1:
        return dag
    nodes, (present, allowed) = np.arange(n, dtype=np.int32), present_families(scorer, dag)
    children, bases = np.tile(nodes, 2), xp.vstack([dag.T, scorer.required.T])
    lists = families_of(xp.stack([dag, scorer.required])).reshape(2 * n, -1)
    offered = xp.tile(allowed, (2, 1)) & ~bases
    members, weights = beam_search(scorer, children, lists, offered, width, LARGEST_SHORTCUT)
    gains = xp.where(are_novel(children, members, lacked), weights, -np.inf)
    gains -= present[children, None].clip(min=-1e30)
    size, job, place = xp.unravel_index(gains.argmax(), gains.shape)
    parents = bases[job] | (members[size, job, place][:, None] == nodes).any(axis=0)
    return xp.where((gains.max() > -margin) & (nodes == job % n), parents[:, None], dag)


def beam_search(
    scorer: BulkScorer,
    children: Int[np.ndarray, " jobs"],
    bases: Int[Any, "jobs _"],
    offered: Bool[Any, "jobs n"],
    width: int,
    depth: int,
) -> tuple[Int[Any, "depth jobs sets depth"], Float[Any, "depth jobs sets"]]:
    """For each number of further parents: the best lists of them, and the sets' log weights."""
    control, xp, n = scorer.control, scorer.control.xp, scorer.n
    jobs, places = np.arange(len(children))[:, None], np.arange(2 * width)
    bases = bases[:, None].repeat(2 * width, axis=1)

    def extend(size: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        members, live, every, scored = carry
        lists = xp.concatenate([bases, members], axis=2).reshape(live.size, -1)
        weights = scorer.extensions(xp.where(live, children[:, None], -1).ravel(), lists)
        weights = xp.where(offered[:, None], weights.reshape(len(jobs), -1, n), -np.inf)
        weights = weights.reshape(len(jobs), -1)
        order = xp.argsort(-weights, axis=1)[:, places].astype(np.int32)
        weights, members = weights[jobs, order], members[jobs, order // n]
        members = xp.where(np.arange(depth) == size, order[..., None] % n, members)
        live = first_distinct(members, width) & (weights > -np.inf)
        return members, live, control.put(every, size, members), control.put(scored, size, weights)

    every = xp.full((depth, len(jobs), 2 * width, depth), -1, np.int32)
    start = every[0].copy(), np.tile(places == 0, (len(jobs), 1)), every, xp.zeros(every.shape[:3])
    return control.fori_loop(depth, extend, start)[2:]


def are_novel(
    children: Int[np.ndarray, " jobs"],
    members: Int[Any, "depth jobs sets depth"],
    lacked: Bool[Any, "n n"],
) -> Bool[Any, "depth jobs sets"]:
    """Flags the sets with two or more `lacked` edges. The others are neighbours of draws."""
    lacks = namespace(members, lacked).pad(lacked.T, [(0, 0), (0, 1)])
    return lacks[children[:, None, None], members].sum(axis=-1) >= 2


def present_families(
    scorer: BulkScorer, dag: Bool[Any, "n n"]
) -> tuple[Float[Any, " n"], Bool[Any, "n n"]]:
    """Each node's log weight, and a row of the further parents that would give it no cycle."""
    parents = families_of(scorer.control.xp.asarray(dag))
    optional = scorer.possible & ~scorer.required
    weights = scorer.extensions(scorer.control.xp.arange(scorer.n, dtype=np.int32), parents)
    return weights.diagonal(), optional.T & ~ancestries(parents[None])[0]
