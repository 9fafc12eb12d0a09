"""Choosing the candidate parents.

If the tables of all possible parents fit the budget, nothing is left out. Otherwise searches and
then draws say how much each edge matters. A node's k-th candidate doubles its table, so it must
matter more than a price that grows with k. A crowded node's sure parents are bundled into one bit,
and on the host the budget grows if edges that matter would still not fit.

In a space that reaches beyond the candidates, they only decide which sets are summed together.
They are chosen in the same way, and the other sets are added once they have settled.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdag._spaces.codebook import Codebook
from jaxdag._spaces.scorer import MOST_CANDIDATES, SLOTS, BulkScorer, Scorer
from jaxdag._support.control import EAGER
from jaxdag._support.errors import InputError

MOST_ENTRIES = 2**22
"""The first budget for all tables together. With their subset sums they then take about 350 MB."""

OUTSIDE_TOLERANCES = 3
"""An edge left out matters from this many tolerances on: the error that sampling can leave."""

LEAST_CANDIDATES = 8
"""Every node has this many candidates, however little they seem to matter."""

_MOST_WORK = 2**27
"""Scoring all tables should cost no more than this, in units of `LocalScore.cost`."""

_ROOMY = 14
"""A node that needs more bits than this, or more than its share of the budget, gets a bundle."""

_URGENT = 1000.0
"""When the budget is short, a place for an edge that matters now is this many times cheaper."""

_INCUMBENCY = 2.0
"""A present candidate counts this many times over, so that noise does not swap it out."""

EdgeFlags = Bool[Any, "n n"]
EdgeValues = Float[Any, "n n"]


class Selection(NamedTuple):
    """The candidates, how much each edge has mattered, all that were ever chosen, and bundles."""

    inside: EdgeFlags
    importance: EdgeValues
    tried: EdgeFlags
    bundled: EdgeFlags


class Demand(NamedTuple):
    """What searches or draws say of each edge.

    Attributes:
        wanted: Its probability, or what that would be if it were a candidate.
        elsewhere: A small share of its probability in other modes, which chains may need to reach.
        absent: The probability that it is absent, or what that would be outside any bundle.
        firm: Parents that come together, in some mode, and none of which could be spared there.
    """

    wanted: EdgeValues
    elsewhere: EdgeValues
    absent: EdgeValues
    firm: EdgeFlags


@dataclasses.dataclass(frozen=True)
class Selector:
    """Chooses candidates, on the host or inside a trace.

    Attributes:
        entries: The budget for all tables together.
        tolerance: The accuracy asked of an edge's probability, which scales what counts as small.
        pinned: The edges that are candidates in any case.
        most_entries: How far the budget may grow.
        most_members: How many candidates a node may have, its bundle included.
    """

    scorer: BulkScorer
    entries: int
    tolerance: float
    pinned: EdgeFlags
    most_entries: int = 0
    most_members: int = SLOTS
    bundles: bool = True

    @property
    def complete(self) -> Bool[Any, ""]:
        """Whether the tables of all possible parents keep to the budget."""
        counts = self.scorer.possible.sum(axis=0)
        return (counts.max() <= self.scorer.width) & (
            table_entries(self.scorer, counts) <= self.entries
        )

    def first(self, demand: Demand) -> Selection:
        """The candidates to begin with."""
        none = self.pinned & False
        return self.revise(Selection(none, 0.0 * none, none, none), demand, True)[0]

    def revise(
        self, selection: Selection, demand: Demand, exploring: Any
    ) -> tuple[Selection, Float[Any, ""]]:
        """Choose again. It also gives the most probability that any node gains by that.

        While `exploring`, what other modes may need counts too. Later, what was once wanted keeps
        its worth, since chains may need it to leave a poor mode, but it yields its place to any
        edge that matters now.
        """
        xp, (inside, before, tried, bundled) = self.scorer.control.xp, selection
        now = xp.maximum(demand.wanted, exploring * demand.elsewhere)
        importance = xp.maximum(now, xp.where(exploring, (now + before) / 2, before))
        urgency = xp.where(demand.wanted < self.tolerance * (1 + exploring), 0, demand.wanted)
        bundle = self._bundle(bundled, importance, demand)
        chosen = bundle | self._select(inside, bundle, importance, urgency)
        chosen = xp.where(self.complete, self.scorer.possible, chosen)
        gains = now * chosen - now * inside + demand.absent * (bundled & ~bundle)
        # A node gains by one new edge, or by many small ones, less what it gives up for them.
        total = gains.sum(axis=0)
        gain = xp.minimum(total, xp.maximum(gains.max(axis=0), total / 3)).max()
        return Selection(chosen, importance, tried | chosen, bundle), gain

    def frugal(self, selection: Selection) -> Selection:
        """The candidates that matter most, in small tables. Unfinished searches ask for many."""
        entries = min(self.entries, self.scorer.n << LEAST_CANDIDATES)
        selector = dataclasses.replace(self, entries=entries, most_entries=0)
        wanted = selection.importance
        return selector.first(Demand(wanted, 0 * wanted, 1 - wanted, selection.bundled))

    def budget(self, needed: Any) -> Any:
        """The least budget that holds so many entries. It grows fourfold, as far as it may."""
        xp = self.scorer.control.xp
        steps = xp.ceil(xp.log2(xp.maximum(needed / self.entries, 1)) / 2)
        return xp.minimum(self.entries * 4.0**steps, max(self.most_entries, self.entries))

    @property
    def _share(self) -> int:
        """How many bits every table could have."""
        return (self.entries // self.scorer.n).bit_length() - 1

    def _bundle(self, before: EdgeFlags, importance: EdgeValues, demand: Demand) -> EdgeFlags:
        """The sure parents of each crowded node. It takes five times the doubt to release one."""
        scorer, xp = self.scorer, self.scorer.control.xp
        sure = (demand.wanted > 0.5) & (demand.absent < self.tolerance * xp.where(before, 0.5, 0.1))
        # Too many firm parents for any table are bundled even if another mode lacks them all.
        many = (demand.firm & ~sure).sum(axis=0) > _ROOMY
        sure = scorer.required | (xp.where(many, demand.firm, sure) & ~self.pinned)
        needed = ((importance > self.tolerance) | self.pinned).sum(axis=0)
        crowded = many | before.any(axis=0) | (needed > min(self._share, _ROOMY))
        room = self.bundles and scorer.low_bits < min(self._share, scorer.width)
        return sure & crowded & (sure.sum(axis=0) > 1) & room & ~self.complete

    def _select(
        self, inside: EdgeFlags, bundle: EdgeFlags, importance: EdgeValues, urgency: EdgeValues
    ) -> EdgeFlags:
        """Importance decides how many places a node has. They go to the urgent edges first."""
        scorer, control, xp = self.scorer, self.scorer.control, self.scorer.control.xp
        favour, has_bundle = xp.where(inside, _INCUMBENCY, 1), bundle.any(axis=0)
        needed = (((urgency > 2 * self.tolerance) | self.pinned) & ~bundle).sum(axis=0) + has_bundle
        budget = self.budget(table_entries(scorer, needed.clip(max=scorer.width)))
        merit, urgency = (
            xp.where(
                scorer.possible & ~bundle, xp.where(self.pinned, np.inf, favour * values), -np.inf
            )
            for values in (importance + 5e-10 * inside, urgency)
        )
        order = xp.lexsort([-merit, -urgency], axis=0)[: scorer.width]
        ranked, rank = -xp.sort(-merit, axis=0)[: len(order)], np.arange(len(order))[:, None]
        bit = rank + has_bundle
        room = (bit < scorer.width) & (rank + bundle.sum(axis=0) < self.most_members)
        prices = self.tolerance * 2 ** ((bit - 18) / 2.5)
        urgent = bit < needed  # Their places are given up last.

        def taken(scale: Any) -> Bool[Any, "width n"]:
            price = prices * xp.where(urgent, scale / _URGENT, scale)
            return room & (
                ranked > xp.where(bit < min(LEAST_CANDIDATES, self._share), -np.inf, price)
            )

        def too_many(scale: Any) -> Bool[Any, ""]:
            entries = table_entries(scorer, taken(scale).sum(axis=0), has_bundle)
            return (entries > budget) & (scale * prices.min() <= _URGENT * _INCUMBENCY)

        scale = control.while_loop(too_many, lambda scale: 1.1 * scale, xp.ones(()))
        return control.put(xp.zeros_like(inside), (order, np.arange(scorer.n)), taken(scale))


def codebook_of(scorer: BulkScorer, turns: Int[Any, "n n"], bundled: EdgeFlags) -> Codebook:
    """`Codebook.of`, with a number of slots that seldom changes."""
    slots = SLOTS
    if scorer.control is EAGER:
        slots *= -(-int((turns > 0).sum(axis=0).max(initial=1)) // SLOTS)
    return Codebook.of(turns, bundled, scorer.low_bits, min(slots, max(scorer.n - 1, 1)))


def table_entries(
    scorer: BulkScorer, singles: Int[Any, " n"], has_bundle: Any = 0
) -> Float[Any, ""]:
    """The size of the tables, if each node has so many candidates beside any bundle."""
    return (2.0 ** (singles.clip(scorer.low_bits, 64) + has_bundle)).sum()


def default_entries(n: int, cost: int, share: float = 1) -> int:
    """The budget for all tables: as many as are quick to score and to hold, or a share of that."""
    entries = int(share * min(MOST_ENTRIES, _MOST_WORK // cost))
    return max(entries >> LEAST_CANDIDATES, n) << LEAST_CANDIDATES


def check_fit(scorer: Scorer, edges: EdgeFlags, kind: str) -> None:
    """Refuse more parents than the tables can hold, where each of them has to be in them."""
    counts = edges.sum(axis=0)
    if counts.max() > MOST_CANDIDATES or (2**counts).sum() > MOST_ENTRIES:
        raise InputError(
            f"{scorer.names[counts.argmax()]!r} has {counts.max()} {kind}. The tables "
            f"hold {MOST_CANDIDATES} for a variable, and that many only for a few. Give fewer."
        )
