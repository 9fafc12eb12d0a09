"""The blocks of parent sets that a space has beyond its candidates.

The user asks for blocks with `plus_one` or `any_up_to`. Otherwise `fit` adds them for a node that
has more plausible parents than any table holds. A table spends as much room on an unlikely parent
as on a likely one, while blocks list only combinations that occur. Those are sampled, and each is
weighed by the inverse of its probability of being sampled. The error of that sample is estimated
from the draws, and counts as weight left out.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxdag._graphs.dag import compacted
from jaxdag._graphs.draws import Draws
from jaxdag._graphs.matrices import Graph
from jaxdag._inference.engine.trace import Trace
from jaxdag._spaces import wide_tables
from jaxdag._spaces.candidates import OUTSIDE_TOLERANCES, Selection
from jaxdag._spaces.codebook import Codebook
from jaxdag._spaces.scorer import Scorer
from jaxdag._spaces.wide_tables import Anchors
from jaxdag._support.archive import Record

_PILOT_DRAWS = 256

MOST_SETS, _MOST_BLOCKS = 2**23, 2**14
"""The blocks that `fit` adds hold this many sets in all, and are at most so many for a node."""

_FEWEST_BLOCKS = 128
"""A smaller sample would leave out more than the candidates do, and its chains would stick."""

_GROWTH = 2
"""If a sample proves too small, the nodes concerned get this many times that room to themselves."""

_LIKELY, _FEWEST_BITS, _MOST_BITS = 0.2, 6, 12
"""Such a node keeps a table of its parents above that probability, within these limits."""

_SCALES = 2.0 ** np.arange(-2, 2, 0.5)
"""Sets are sampled at their members' odds times each of these, since those are only guesses."""

_CROWDED = 0.8
"""A node gets blocks once an outside edge's probability reaches this fraction of the limit."""


class Pilot(NamedTuple):
    """The round from which blocks are chosen, with its `Verdict`."""

    selection: Selection
    codebook: Codebook
    trace: Trace
    outside: Float[np.ndarray, "n n"]
    unexplored: bool

    def shares(self) -> Float[np.ndarray, "n n"]:
        """Each edge's frequency."""
        return self.codebook.matrix(self.trace.shares())

    def crowded(self, tolerance: float) -> Bool[np.ndarray, " n"]:
        """The nodes that leave out too much, or nearly so."""
        return self.outside.max(axis=0) > _CROWDED * OUTSIDE_TOLERANCES * tolerance

    def draws(self) -> Draws:
        """A few of its draws."""
        draws = self.codebook.decode(np.concatenate(self.trace.spaced(self.trace.draws)))
        return draws[draws.spaced(_PILOT_DRAWS)]


def would_mend(pilot: Pilot, tolerance: float) -> bool:
    """Whether a round fails, and only for want of unlikely parents.

    Chains seldom change several blocks at once. So a mode that needs that could go unvisited in
    all groups, and blocks are no cure for a likely edge or a rival that is left out.
    """
    return not pilot.unexplored and OUTSIDE_TOLERANCES * tolerance < pilot.outside.max() < _LIKELY


@dataclasses.dataclass(frozen=True)
class Widening:
    """The blocks to add, and what will still be missing.

    Attributes:
        inside: The candidates that keep their place in the tables.
        core: Those of them that the blocks extend.
        anchors: Each node's, if they are not those of the user's search space.
        left_out: The estimated probability of each edge that the candidates lack.
        unexplored: As in a `Verdict`.
        was_enlarged: Whether the samples of anchors have been enlarged, which is done only once.
    """

    inside: Graph
    core: Graph
    pilot: Draws
    left_out: Float[np.ndarray, "n n"]
    anchors: list[Anchors] = dataclasses.field(default_factory=list)
    unexplored: bool = False
    was_enlarged: bool = False

    @classmethod
    def as_asked(cls, pilot: Pilot, scorer: Scorer) -> "Widening":
        """For the user's search space. If that is given in full, it leaves nothing out.

        Its blocks can hold the DAGs that the pilot lacked, unless those break up a bundle.
        """
        selection, draws = pilot.selection, pilot.draws()
        core = wide_tables.core_of(scorer, selection.inside & ~selection.bundled, draws)
        whole = scorer.any_up_to >= scorer.max_parents or (scorer.core != scorer.possible).any()
        left_out = pilot.outside * (not whole)
        unexplored = bool(pilot.unexplored and selection.bundled.any())
        return cls(selection.inside, core, draws, left_out, [], unexplored)

    @classmethod
    def for_crowded(
        cls, pilot: Pilot, scorer: Scorer, tolerance: float, rng: np.random.Generator
    ) -> "Widening | None":
        """For the nodes whose candidates leave too much out, if there is room for them."""
        selection, crowded = pilot.selection, pilot.crowded(tolerance)
        wanted = pilot.shares() * ~selection.bundled + pilot.outside
        inside = selection.inside.copy()
        for node in np.flatnonzero(crowded):
            singles = inside[:, node] & ~selection.bundled[:, node]
            merit = np.where(singles, wanted[:, node] + scorer.required[:, node], -1)
            bits = np.clip((merit > _LIKELY).sum(), _FEWEST_BITS, _MOST_BITS)
            inside[np.argsort(-merit)[bits:], node] &= ~singles[np.argsort(-merit)[bits:]]
        bits = (inside & ~selection.bundled).sum(axis=0)[crowded]
        if np.mean([_room(scorer, len(bits), count) for count in bits]) < _FEWEST_BLOCKS:
            return None
        none = [Anchors(np.zeros((0, 1), np.int32), np.zeros(0))] * scorer.n
        widening = cls(inside, inside & crowded, pilot.draws(), pilot.outside, none)
        return widening._sampled(crowded, wanted, selection.bundled, scorer, 1, rng)

    def enlarged(
        self, pilot: Pilot, scorer: Scorer, tolerance: float, rng: np.random.Generator
    ) -> "Widening | None":
        """With larger samples where those were too small, given a round in this very space.

        It is None if that round passed, or if it failed for a node that has no sample to enlarge.
        """
        sampled = np.array([len(sets) > 0 for sets, _ in self.anchors] or [False] * scorer.n)
        failed = pilot.outside.max(axis=0) > OUTSIDE_TOLERANCES * tolerance
        if self.was_enlarged or pilot.unexplored or not failed.any() or (failed & ~sampled).any():
            return None
        bundled, crowded = pilot.selection.bundled, pilot.crowded(tolerance) & sampled
        wanted = np.maximum(pilot.shares() * ~bundled, self.left_out)
        widening = dataclasses.replace(self, pilot=pilot.draws(), was_enlarged=True)
        return widening._sampled(crowded, wanted, bundled, scorer, _GROWTH, rng)

    def _sampled(
        self,
        nodes: Bool[np.ndarray, " n"],
        wanted: Float[np.ndarray, "n n"],
        bundled: Graph,
        scorer: Scorer,
        scale: int,
        rng: np.random.Generator,
    ) -> "Widening":
        """With new anchors for some nodes, which share `scale` times the budget."""
        anchors, singles = list(self.anchors), self.inside & ~bundled
        for node in np.flatnonzero(nodes):
            room = _room(scorer, nodes.sum(), singles[:, node].sum())
            others = (scorer.possible & ~singles)[:, node]
            anchors[node] = _sampled_sets(others, wanted[:, node], scale * room, rng)
        size = max(sets.shape[1] for sets, _ in anchors)
        anchors = [Anchors(compacted(sets, size), boosts) for sets, boosts in anchors]
        return dataclasses.replace(self, anchors=anchors)

    def tables(self, scorer: Scorer, selection: Selection) -> wide_tables.WideTables:
        """Score the blocks."""
        arguments = self.inside, self.core, self.pilot, selection.bundled, self.anchors
        return wide_tables.build_wide_tables(scorer, *arguments)

    def outside(self, trace: Trace, tables: Any) -> Float[np.ndarray, "n n"]:
        """The probability of each edge that even the blocks lack, given draws from `tables`."""
        # Blocks have caught an edge if the draws hold half of what it would have on its own.
        missed = np.maximum(self.left_out - 2 * tables.codebook.matrix(trace.shares()), 0)
        if not self.anchors:
            return missed
        # A block with a share f of the draws, which was sampled with probability p, adds
        # (1 - p) f^2 to the variance of its members' probabilities (Horvitz and Thompson, 1952).
        book, codes = tables.codebook, np.concatenate(trace.spaced(trace.draws))
        blocks = book.blocks(np.arange(len(self.inside)), codes)
        halves = [
            np.bincount(part[part >= 0], minlength=len(book.anchors)) / len(part)
            for part in np.array_split(blocks, 2)
        ]
        variances = np.zeros((len(self.inside) + 1, len(self.inside)))  # Padding lands last.
        nodes = np.arange(len(self.inside)).repeat(np.diff(book.first_anchor))
        terms = (halves[0] * halves[1] * -np.expm1(-tables.boosts))[:-1]
        np.add.at(variances, (book.anchors[:-1], nodes[:, None]), terms[:, None])
        return np.maximum(missed, np.minimum(2 * variances[:-1] ** 0.5, 0.99))

    def record(self) -> Record:
        """As a checkpoint keeps it."""
        return vars(self) | {"pilot": vars(self.pilot)}

    @classmethod
    def restored(cls, record: Record | None) -> "Widening | None":
        """The reverse of `record`."""
        if not record:
            return None
        anchors = [Anchors(*pair) for pair in record.get("anchors", [])]
        fields: Record = record | {"pilot": Draws(**record["pilot"]), "anchors": anchors}
        return cls(**fields)


def _room(scorer: Scorer, nodes: int, bits: int) -> int:
    """How many blocks with so many bits each of so many nodes can have."""
    sets = int(MOST_SETS / scorer.cost**0.5 / nodes)
    return min(sets >> max(bits, _FEWEST_BITS) + 1, _MOST_BLOCKS)


def _sampled_sets(
    others: Bool[np.ndarray, " n"],
    shares: Float[np.ndarray, " n"],
    count: int,
    rng: np.random.Generator,
) -> Anchors:
    """Each of the `others` alone, and the larger sets among `count` draws of independent ones."""
    shares = shares[others].clip(1e-4, 0.7)
    odds = np.outer(_SCALES, shares / (1 - shares))
    drawn = (
        rng.random((count, len(shares))) < (odds / (1 + odds))[rng.integers(len(odds), size=count)]
    )
    drawn = np.unique(drawn[drawn.sum(axis=1) > 1], axis=0)
    probabilities = np.exp(drawn @ np.log(odds).T - np.log1p(odds).sum(axis=1)).mean(axis=1)
    # A set's weight is divided by its probability of being drawn at least once.
    boosts = -np.log(-np.expm1(count * np.log1p(-probabilities)))
    flags = np.vstack([np.eye(len(shares), dtype=bool), drawn])
    sets = compacted(np.where(flags, np.flatnonzero(others), -1), flags.sum(axis=1).max())
    return Anchors(sets.astype(np.int32), np.r_[np.zeros(len(shares)), boosts])
