"""Iterated local search over orders, with no limit on the candidate parents.

A node is taken out of the order and walked past the others, first to one side and then to the
other, and is put back where the DAG is best (BOSS: Andrews et al., 2023). Each parent set on the
way is found from the one before it, and a local optimum is left by a few random moves (FLOP:
Wienöbst, Henckel and Weichwald, 2025).

Two things here keep the work local. A walk stops only at the nodes where some parent set may
change. And after the random moves, only the nodes whose families have changed are moved again.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxdag._inference.search.parents import Choice, ParentFinder, rounding
from jaxdag._support.control import Control, control_of

_SETTLED, _KICKED, _CHANGED, _TO_KICK, _UNSCORED = range(5)
"""What a node waits for. The highest goes first."""

_KICKS = 2
"""A kick moves a node, and about this many of its neighbours."""


class Origin(NamedTuple):
    """An order as each node's rank from 0, edges to begin with, and random numbers to go round."""

    ranks: Int[Any, "*searches n"]
    edges: Bool[Any, "*searches n n"]
    uniforms: Float[Any, "*searches uniforms"]


class Findings(NamedTuple):
    """The outcome of a search. Matrices are `[parent, child]`.

    Attributes:
        ranks: An order that the DAG fits.
        gains: What each edge would add to its child's log weight by being added or deleted, as in
            a `Choice`.
        margins: For each edge, the best log score among the local optima that differ from `dag` in
            that edge, less that of `dag`.
        passed: For each edge, the best log score at any stop of its child's walks that had it. A
            DAG that is one reinsertion from a better one is no local optimum, but can be as likely.
        rival: The best local optimum that has a `novel` edge.
    """

    dag: Bool[Any, "n n"]
    log_score: Float[Any, ""]
    ranks: Int[Any, " n"]
    gains: Float[Any, "n n"]
    margins: Float[Any, "n n"]
    passed: Float[Any, "n n"]
    rival: Bool[Any, "n n"]
    rival_score: Float[Any, ""]

    def of_first(self, n: int) -> "Findings":
        """Without the padding that follows so many nodes, on the host."""
        found = Findings(*(field[(slice(n),) * np.ndim(field)] for field in self))
        return found._replace(ranks=self.ranks[:n].argsort().argsort().astype(np.int32))


class _Position(NamedTuple):
    """An order as each node's rank from 0, and each node's parents within it."""

    ranks: Int[Any, " n"]
    families: Choice


class SearchState(NamedTuple):
    """A search between two moves.

    Attributes:
        kept: The best local optimum so far, which `found` describes.
        passed: As in `Findings`, but up to date, and with a row for each child.
        waiting: What each node waits for in the present descent.
        effort: How many stops its walks have made.
    """

    position: _Position
    kept: _Position
    found: Findings
    passed: Float[Any, "n n"]
    waiting: Int[Any, " n"]
    descents: Int[Any, ""]
    effort: Int[Any, ""]


class Task(NamedTuple):
    """The `novel` edges, and when to end: after so many descents, or at so much effort.

    Only so many `nodes` are moved. Any others are padding.
    """

    novel: Bool[Any, "n n"]
    nodes: Int[Any, ""]
    descents: Int[Any, ""]
    effort: Int[Any, ""]

    @classmethod
    def of(cls, novel: Bool[Any, "n n"], descents: Any, padding: int = 0) -> "Task":
        """With several times the effort that a dense graph needs."""
        xp, n = control_of(novel).xp, np.int32(len(novel))
        descents = xp.asarray(descents, np.int32)
        return cls(xp.pad(novel, (0, padding)), n, descents, n * (600 + 60 * descents))

    def done(self, state: SearchState) -> Bool[Any, ""]:
        """Whether a search has ended."""
        return state.descents >= self.descents


class _Walk(NamedTuple):
    """A node on its way. `event` is twice the distance of the next stop, plus 1 if it is the node
    itself that may get other parents there. The best stop so far is `target` ranks away, and
    `gain_with` holds the best gain at which the node has had each parent."""

    families: Choice
    memo: PyTree
    moving: Choice
    event: Int[Any, ""]
    gain: Float[Any, ""]
    best: Float[Any, ""]
    target: Int[Any, ""]
    gain_with: Float[Any, " n"]
    touched: Bool[Any, " n"]
    stops: Int[Any, ""]


def begin(origin: Origin, padding: int = 0) -> SearchState:
    """The first descent starts from the origin's order, and from those of its edges that fit it."""
    xp, n = control_of(origin).xp, len(origin.ranks) + padding
    ranks = xp.append(origin.ranks, np.arange(n - padding, n, dtype=np.int32))
    edges = xp.pad(origin.edges, (0, padding))
    zeros, lowest = xp.zeros((n, n)), xp.full((), -np.inf)
    first = _Position(ranks, Choice(edges.T, xp.zeros(n), zeros))
    found = Findings(edges, lowest, ranks, zeros, zeros + lowest, zeros + lowest, edges, lowest)
    waiting = xp.pad(xp.full(n - padding, _UNSCORED, np.int32), (0, padding))
    return SearchState(
        jax.tree.map(xp.array, first),
        first,
        found,
        zeros + lowest,
        waiting,
        np.int32(0),
        np.int32(0),
    )


def continued(
    finder: ParentFinder, memo: PyTree, state: SearchState, uniforms: Any, task: Task, until: Any
) -> tuple[PyTree, SearchState]:
    """Descend, kick and descend again, until the task is done or the effort has reached `until`."""
    control = control_of(uniforms)

    def move(carry: tuple[PyTree, SearchState]) -> tuple[PyTree, SearchState]:
        memo, state = carry
        node = _pick(state.waiting == state.waiting.max(), _uniform(uniforms, state.effort))
        return _reinserted(control, finder, memo, state, node, uniforms)

    def descending(state: SearchState) -> Bool[Any, ""]:
        return state.waiting.any() & (state.effort < task.effort)

    def descend(carry: tuple[PyTree, SearchState]) -> tuple[PyTree, SearchState]:
        memo, state = control.while_loop(
            lambda c: descending(c[1]) & (c[1].effort < until), move, carry
        )
        return memo, control.when(~descending(state), lambda s: _kicked(s, uniforms, task), state)

    return control.while_loop(
        lambda c: ~task.done(c[1]) & (c[1].effort < until), descend, (memo, state)
    )


def _kicked(state: SearchState, uniforms: Any, task: Task) -> SearchState:
    """End a descent. Keep its optimum if that is no worse, and pick the next nodes to kick."""
    xp, (position, kept, found, passed, _, done, effort) = control_of(uniforms).xp, state
    dag, score = position.families.parents.T, position.families.weight.sum()
    gain = xp.where(found.log_score > -np.inf, score - found.log_score, 0)
    better, differs = gain >= -rounding(score), (dag != found.dag) & (done > 0)
    margins = xp.where(differs, xp.where(better, 0, xp.maximum(found.margins, gain)), found.margins)
    rivals = (dag & task.novel).any() & (score > found.rival_score)
    kept = jax.tree.map(lambda new, old: xp.where(better, new, old), position, kept)
    found = Findings(
        dag=kept.families.parents.T,
        log_score=xp.where(better, score, found.log_score),
        ranks=kept.ranks,
        gains=kept.families.gains.T,
        margins=margins - xp.maximum(gain, 0),
        passed=passed.T,
        rival=xp.where(rivals, dag, found.rival),
        rival_score=xp.where(rivals, score, found.rival_score),
    )
    nodes = np.arange(len(dag), dtype=np.int32)
    centre = (_uniform(uniforms, effort + 1) * task.nodes).astype(np.int32)
    near = found.dag[centre] | found.dag[:, centre]
    kicked = (nodes == centre) | (
        near & (_uniform(uniforms, effort + 2 + nodes) * near.sum() < _KICKS)
    )
    done = xp.where(effort < task.effort, done + 1, task.descents)
    return SearchState(
        jax.tree.map(xp.array, kept), kept, found, passed, np.int32(_TO_KICK) * kicked, done, effort
    )


def _reinserted(
    control: Control,
    finder: ParentFinder,
    memo: PyTree,
    state: SearchState,
    node: Any,
    uniforms: Any,
) -> tuple[PyTree, SearchState]:
    """Walk a node to the left, then to the right, and then to the best stop, this time for good."""
    xp, (ranks, families), waiting = control.xp, state.position, state.waiting
    n, rank, awaited = len(ranks), ranks[node], waiting[node]
    nodes, never = np.arange(n, dtype=np.int32), np.int32(2 * n)
    # A kick goes to any stop. Otherwise the noise only breaks ties.
    tie = rounding(families.weight[node]) * 4
    noise = xp.where(awaited == _TO_KICK, 1e20, tie)

    def walk(turn: Any, walker: _Walk) -> _Walk:
        final, sign = turn == 2, xp.where((turn == 0) | ((turn == 2) & (walker.target < 0)), -1, 1)
        distances = sign * (ranks - rank)
        reach = xp.where(final, abs(walker.target), distances.max())
        column = jax.tree.map(lambda rows: rows[:, node], walker.families._replace(weight=None))
        affected = xp.where(sign > 0, column.parents, column.gains > 0)

        def stop(walker: _Walk) -> _Walk:
            distance, itself = walker.event // 2, walker.event % 2 == 1
            child = xp.where(itself, node, xp.where(distances == distance, nodes, 0).max())
            before = xp.where(sign > 0, distances <= distance, distances > distance)
            allowed = xp.where(
                nodes == node, ~itself & (sign < 0), xp.where(itself, before, ranks < ranks[child])
            )
            stored = jax.tree.map(lambda rows: rows[child], walker.families)
            old = _where(itself & (distance > 0), walker.moving, stored)
            memo, new = finder.best(control, walker.memo, child, allowed, old.parents & allowed)
            moving, gain = _where(itself, new, walker.moving), walker.gain + new.weight - old.weight
            changed = final & (new.parents != old.parents).any()
            touched = walker.touched | (changed & (new.parents | old.parents | (nodes == child)))
            families = jax.tree.map(
                lambda rows, row: control.put(rows, child, row),
                walker.families,
                _where(final, new, stored),
            )
            wanted = xp.where(sign > 0, moving.gains > 0, moving.parents)
            events = xp.where(
                affected & (2 * distances > walker.event),
                2 * distances,
                xp.where(wanted, 2 * distances + 1, never),
            )
            event = xp.where((events > walker.event) & (new.weight > -np.inf), events, never).min()
            gap = xp.minimum(event // 2, reach + 1) - distance
            draw = _uniform(uniforms, 3 * walker.stops + 1)
            value = gain + noise * draw
            better = ~final & (gap > 0) & (value > walker.best)
            place = sign * (distance + (1024 * draw % 1 * gap).astype(np.int32))
            best, target = (
                xp.where(better, value, walker.best),
                xp.where(better, place, walker.target),
            )
            record = moving.parents & ~final & (gap > 0) & (gain > walker.gain_with)
            gain_with, stops = xp.where(record, gain, walker.gain_with), walker.stops + 1
            return _Walk(
                families, memo, moving, event, gain, best, target, gain_with, touched, stops
            )

        walker = walker._replace(event=np.int32(1), gain=xp.zeros(()))
        return control.while_loop(lambda walker: walker.event // 2 <= reach, stop, walker)

    moving, zero = jax.tree.map(lambda rows: rows[node], families), xp.zeros(())
    score, unseen = families.weight.sum(), xp.full(n, -np.inf)
    walker = _Walk(
        families, memo, moving, never, zero, unseen[0], np.int32(0), unseen, nodes < 0, state.effort
    )
    skipped = 2 * (awaited == _UNSCORED)
    walker = control.fori_loop(
        3 - skipped, lambda turn, walker: walk(turn + skipped, walker), walker
    )
    place = rank + walker.target
    others = ranks - (ranks > rank)
    ranks = xp.where(nodes == node, place, others + (others >= place))
    unsettles = (awaited == _TO_KICK) | (walker.gain > 2 * tie)
    waiting = xp.where(walker.touched & unsettles, xp.maximum(waiting, _CHANGED), waiting)
    after = xp.where(
        awaited == _UNSCORED, _CHANGED, xp.where(awaited == _TO_KICK, _KICKED, _SETTLED)
    )
    waiting = xp.where(nodes == node, after, waiting)
    position = _Position(ranks, walker.families)
    seen, before = score + walker.gain_with, state.passed[node]
    passed = control.put(state.passed, node, xp.where(seen > before, seen, before))
    return walker.memo, state._replace(
        position=position, passed=passed, waiting=waiting, effort=walker.stops
    )


def _where(condition: Any, first: Choice, second: Choice) -> Choice:
    return jax.tree.map(
        lambda *both: control_of(condition).xp.where(condition, *both), first, second
    )


def _uniform(uniforms: Float[Any, " uniforms"], index: Any) -> Float[Any, "*shape"]:
    return uniforms[index % len(uniforms)]


def _pick(flags: Bool[Any, " n"], uniform: Float[Any, ""]) -> Int[Any, ""]:
    """The first flagged node from a random one on, going round."""
    n, xp = len(flags), control_of(flags).xp
    first = (uniform * n).astype(np.int32)
    return (first + xp.where(flags, (np.arange(n, dtype=np.int32) - first) % n, n).min()) % n
