"""The best parents of one node among the nodes that come before it in an order."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree, UInt32

from jaxdag._graphs.dag import compacted
from jaxdag._inference.search.shortcuts import Shortcuts, find_shortcuts
from jaxdag._spaces.scorer import BulkScorer
from jaxdag._support.control import TRACED, Control
from jaxdag._support.forms import accelerated
from jaxdag._support.runtime import namespace

NodeFlags = Bool[Any, " n"]

_MEMO_ENTRIES = 2**20


class Choice(NamedTuple):
    """A parent set, its log weight, and what it would gain by adding or deleting each node.

    A gain may be that of a larger change, which adds other nodes too. It is positive if the node
    may give a better set.
    """

    parents: Bool[Any, "*nodes n"]
    weight: Float[Any, "*nodes"]
    gains: Float[Any, "*nodes n"]


class ParentFinder(eqx.Module):
    """Finds a node's parents. It may keep what it has scored in a memo, which changes no result."""

    plain: bool = eqx.field(static=True)
    """Whether it is sure to take no sort, scatter or call to a library."""

    def empty_memo(self, control: Control) -> PyTree:
        """The memo before the first call."""
        return None

    def with_room_for(self, size: int) -> "ParentFinder":
        """A finder that can try one parent more than `size`. That is this one, if it can."""
        return self

    @abc.abstractmethod
    def best(
        self, control: Control, memo: PyTree, node: Any, allowed: NodeFlags, start: NodeFlags
    ) -> tuple[PyTree, Choice]:
        """A set of `allowed` nodes, which is at least as good as `start`."""


class _Memo(NamedTuple):
    """A hash table of families and their `toggles`. A new family replaces the one in its slot."""

    hashes: UInt32[Any, "slots 2"]
    weights: Float[Any, "slots n"]


class GrowShrink(ParentFinder):
    """Adds or deletes the one parent that gains most. If none gains, it takes a better shortcut.

    Attributes:
        toggles: As `FamilyWeights.toggles`.
        words: A family's hash is the sum of a random word for its node, and one for each parent.
        width: The most parents that a set may have.
    """

    toggles: Callable[[Any, Any], Float[Any, " n"]]
    shortcuts: Shortcuts | None
    words: UInt32[Any, "2 n 2"]
    width: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        scorer: BulkScorer,
        toggles: Callable[[Any, Any], Any],
        width: int,
        plain: bool = False,
        padding: int = 0,
    ) -> "GrowShrink":
        """With the shortcuts of the scorer's model, which `toggles` has so much `padding` to."""
        shape, more = (2, scorer.n + padding, 2), (0, padding)
        words = np.random.default_rng(0).integers(2**32, size=shape, dtype=np.uint32)
        if (shortcuts := find_shortcuts(scorer)) and padding:
            weights = np.pad(shortcuts.weights, [more, (0, 0)], constant_values=-np.inf)
            shortcuts = Shortcuts(np.pad(shortcuts.sets, [more, (0, 0), more]), weights)
        return cls(plain, toggles, shortcuts, words, width)

    def empty_memo(self, control: Control) -> _Memo | None:
        if accelerated() and control is TRACED:  # Searches side by side would copy it at each step.
            return None
        n = self.words.shape[1]
        slots = min(1 << (_MEMO_ENTRIES // n).bit_length(), 1 << min(n + 2, 14))
        return _Memo(control.xp.zeros((slots, 2), np.uint32), control.xp.zeros((slots, n)))

    def with_room_for(self, size: int) -> ParentFinder:
        if size < self.width:
            return self
        return dataclasses.replace(self, width=2 * self.width).with_room_for(size)

    def best(
        self, control: Control, memo: _Memo, node: Any, allowed: NodeFlags, start: NodeFlags
    ) -> tuple[_Memo, Choice]:
        xp, nodes = control.xp, np.arange(len(start), dtype=np.int32)

        def step(carry: tuple[_Memo, Choice, NodeFlags, Any]) -> tuple[_Memo, Choice, Any, Any]:
            memo, _, parents, steps = carry
            memo, weights = self._looked_up(control, memo, node, parents)
            room = parents | (parents.sum() < self.width)
            choice = Choice(parents, weights[node], _gains(weights, weights[node], room))
            open_ = xp.where(allowed, choice.gains, 0)
            toggled = xp.where((open_ > 0) & (open_ == open_.max()), nodes, -1).max()
            following = parents ^ (nodes == toggled)
            if self.shortcuts is not None:
                shortcuts = Shortcuts(*(rows[node] for rows in self.shortcuts))
                choice, jump = self._with_shortcuts(shortcuts, choice, allowed)
                following = xp.where(toggled < 0, jump, following)
            return memo, choice, following, steps + 1

        def gaining(carry: tuple[_Memo, Choice, NodeFlags, Any]) -> Any:
            _, choice, following, steps = carry
            return (choice.parents != following).any() & (steps <= 4 * self.width)

        unscored = Choice(~start, xp.zeros(()), xp.zeros(len(start)))
        return control.while_loop(gaining, step, (memo, unscored, start, np.int32(0)))[:2]

    def _with_shortcuts(
        self, shortcuts: Shortcuts, choice: Choice, allowed: NodeFlags
    ) -> tuple[Choice, NodeFlags]:
        """The choice with the gains of one node's shortcuts, and the best set that is allowed."""
        xp, (sets, weights) = namespace(shortcuts), shortcuts
        gains = _gains(weights, choice.weight, sets.sum(axis=1) <= self.width)
        barred = (sets & ~allowed).any(axis=1)
        # An allowed set's gain goes to its new members, and a barred set's to those that bar it.
        credited = sets & ~choice.parents & ~(barred[:, None] & allowed)
        by_member = xp.where(credited, gains[:, None], -np.inf).max(axis=0)
        gains = xp.where(barred, 0, gains)
        best = xp.where(gains.max() > 0, sets[gains.argmax()], choice.parents)
        return choice._replace(gains=xp.maximum(choice.gains, by_member)), best

    def _looked_up(
        self, control: Control, memo: PyTree, node: Any, parents: NodeFlags
    ) -> tuple[PyTree, Float[Any, " n"]]:
        xp, nodes = control.xp, np.arange(len(parents), dtype=np.int32)
        if memo is None:
            return None, self.toggles(node, compacted(xp.where(parents, nodes, -1), self.width))
        hashed = xp.asarray(self.words[0])[node] + (parents[:, None] * self.words[1]).sum(
            axis=0, dtype=np.uint32
        )
        slot = (hashed[0] % len(memo.hashes)).astype(np.int32)

        def list_next(place: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            member = xp.where(parents & (nodes < carry[1]), nodes, -1).max()
            return control.put(carry[0], place, member), member

        def scored(_: Any) -> Float[Any, " n"]:
            start = xp.full(self.width, -1, np.int32), np.int32(len(nodes))
            return self.toggles(node, control.fori_loop(parents.sum(), list_next, start)[0])

        weights = control.when((memo.hashes[slot] != hashed).any(), scored, memo.weights[slot])
        return _Memo(
            *(
                control.put(array, slot, row)
                for array, row in zip(memo, (hashed, weights), strict=True)
            )
        ), weights


class BestListed(ParentFinder):
    """Takes the first set that is allowed from each node's list, which has the best first.

    Attributes:
        first: Where each node's sets begin.
    """

    sets: Int[Any, "sets width"]
    weights: Float[Any, " sets"]
    first: Int[Any, " n+1"]

    def __init__(self, nodes: np.ndarray, sets: np.ndarray, weights: np.ndarray, n: int) -> None:
        """The lists are padded to a few shapes, and drop any set that gains by losing a parent."""
        words = np.append(np.random.default_rng(0).integers(2**62, size=2 * n), 0)
        hashes = words[n + nodes] + words[sets].sum(axis=1)
        order, kept = np.argsort(hashes), np.ones(len(nodes), bool)
        for members in sets.T:
            lesser = order[np.searchsorted(hashes[order], hashes - words[members]) % len(order)]
            listed = (members >= 0) & (hashes[lesser] == hashes - words[members])
            kept &= ~(listed & (weights[lesser] >= weights))
        order = np.flatnonzero(kept)[np.lexsort([-weights[kept], nodes[kept]])]
        rows = np.resize(order, max(1 << len(order).bit_length(), 2**12))
        self.sets, self.weights = compacted(sets[rows], 8 * -(-sets.shape[1] // 8)), weights[rows]
        self.first, self.plain = (
            np.searchsorted(nodes[order], np.arange(n + 1)).astype(np.int32),
            True,
        )

    def best(
        self, control: Control, memo: None, node: Any, allowed: NodeFlags, start: NodeFlags
    ) -> tuple[None, Choice]:
        xp, nodes, end = control.xp, np.arange(len(start), dtype=np.int32), self.first[node + 1]

        def members(row: Any) -> NodeFlags:
            return (self.sets[row][:, None] == nodes).any(axis=0)

        def barred(carry: tuple[Any, NodeFlags]) -> Any:
            return (carry[0] < end) & (members(carry[0]) & ~allowed).any()

        def skip(carry: tuple[Any, NodeFlags]) -> tuple[Any, NodeFlags]:
            return carry[0] + 1, carry[1] | members(carry[0])

        row, wanted = control.while_loop(barred, skip, (self.first[node], nodes < 0))
        weight = xp.where(row < end, self.weights[row], -np.inf)
        return None, Choice(members(row), weight, xp.where(wanted & ~allowed, 1.0, -np.inf))


def _gains(
    weights: Float[Any, " m"], present: Float[Any, ""], open_: Bool[Any, " m"]
) -> Float[Any, " m"]:
    """Less a margin, so that rounding cannot make a step and its reverse both look like gains."""
    xp = namespace(weights)
    gains = xp.where(open_ & (weights > -np.inf), weights - xp.maximum(present, -1e30), -np.inf)
    return gains - rounding(present)


def rounding(weight: Float[Any, ""]) -> Float[Any, ""]:
    """How far rounding may have moved a log weight."""
    return 1e-7 + 16 * np.finfo(weight.dtype).eps * abs(weight).clip(max=1e12)
