"""Chains whose state is a DAG and a completed table.

New values for the gaps change every score, so no table of scores would last. The moves here score
only the families that they change. Adding, removing and reversing edges explores locally. For
everything else a chain trades edges with a *donor*: a draw from the posterior of one fixed table.
The pair of DAGs follows the product of the two posteriors, so Metropolis's rule keeps the chain's
own exact, whatever the fixed table is. The closer that table, the more trades pass.
"""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from jaxdag._inference.engine.modes import NEGLIGIBLE
from jaxdag._inference.gaps.flips import Flips, Graphs
from jaxdag._inference.gaps.reversals import reversals
from jaxdag._inference.gaps.toggles import Toggles
from jaxdag._inference.gaps.weights import CompletedWeights
from jaxdag._model.gaps.scores import CompletedTables
from jaxdag._model.weights import FamilyWeights
from jaxdag._support.archive import Record

_RELINK_EVERY = 4
"""Linked gaps are proposed afresh once in so many steps, since that costs more than a sweep."""

_WHOLE_SHARES = 0.2, 0.9
"""The least and the greatest share of trades that take all differences, in the fewest blocks."""

_ONLY_TRADES = 4
"""Where chains make no other move, a whole trade that passes is worth so many times more."""

_LINEAGES = 4
"""One chain in so many keeps descendants."""

_MEMORY_STEPS = 8
"""A chain takes about so many steps to forget its gaps."""


class GapChains:
    """One chain for each copy of the table. They begin with the required edges alone.

    Attributes:
        into: The DAGs. Edges among the `inputs` of the tables serve only to fill their gaps.
        weights: The log weight of each family in its chain's table.
    """

    def __init__(self, model: FamilyWeights, tables: CompletedTables) -> None:
        free, n = tables.inputs & ~tables.data.constant(), len(tables.inputs)
        among = free & free[:, None] & ~np.eye(n, dtype=bool)
        model = dataclasses.replace(
            model, edge_weights=np.where(among, 0, model.edge_weights), core=model.core | among
        )
        self.tables, self._target, self._steps = tables, CompletedWeights(model, tables), 0
        self.into: Graphs = np.tile(model.required.T, (tables.count, 1, 1))
        self._toggles = Toggles((model.possible & ~model.required).T)
        self._lineages, self._traded = np.arange(tables.count), np.zeros(2, int)
        self._rescore()

    @property
    def dags(self) -> Graphs:
        """`into`, without the edges among inputs."""
        return self.into & ~self.tables.inputs[:, None]

    @property
    def acceptance_rate(self) -> float:
        """The share of the edges that have passed, in trades of all that differ."""
        return float(self._traded[0] / (self._traded[1] + 1))

    def heat(self, heat: float) -> None:
        """Set that of the target, from the next draw of the gaps on."""
        self._target = dataclasses.replace(self._target, heat=heat)

    def redraw(self, rng: np.random.Generator) -> Float[np.ndarray, " chains"]:
        """Draw the gaps. Returns roughly the log weight of each DAG given the observed cells alone.

        That is its weight in the completed table, over the density of the draw. It is too low by
        what the gaps say of the parameters, which is a few nats more for a rich DAG.
        """
        logs = self.tables.redraw(self.into, rng, relink=self._steps % _RELINK_EVERY == 0)
        self._rescore()
        self._steps += 1
        return self.weights.sum(axis=1) - logs

    def replace_poor(
        self, evidence: Float[np.ndarray, "steps chains"], rng: np.random.Generator
    ) -> bool:
        """Put copies of good chains in place of those in far poorer modes, and say if any were.

        A share of the lineages always lives on, so that their disagreement can still show.
        """
        means, best = evidence.mean(axis=0), np.full(len(self.into), -np.inf)
        np.maximum.at(best, self._lineages, means)
        noise = np.median(evidence.std(axis=0)) * min(1, np.sqrt(_MEMORY_STEPS / len(evidence)))
        poor = means < min(means.max() - NEGLIGIBLE - noise, np.sort(best)[-len(best) // _LINEAGES])
        if poor.any():
            sources = np.where(poor, rng.choice(np.flatnonzero(~poor), len(poor)), range(len(poor)))
            record = self.record()
            self.restore(
                record | {key: record[key][sources] for key in ("into", "fills", "lineages")}
            )
        return bool(poor.any())

    def explore(self, rng: np.random.Generator) -> None:
        """Add or remove one parent of each variable, and then reverse some edges."""
        flips, log_ratios = self._toggles.propose(self.into, rng)
        gains = self._attempt(flips, rng, log_ratios)
        self._toggles.learn(self.into, flips, gains)
        self._attempt(reversals(self.into, self._toggles.shares, rng), rng)

    def trade(
        self,
        donors: Graphs,
        theirs: CompletedWeights | None,
        traded: Bool[np.ndarray, "n n"] | None,
        rng: np.random.Generator,
    ) -> None:
        """Exchange blocks of the `traded` edges in which each chain differs from its donor.

        The blocks depend only on which edges differ, and no trade changes that. Without the donors'
        own weights a chain just takes what suits it, which is quick but not exact.

        With no list of `traded` edges, whole parent sets are exchanged. A chain that makes no other
        move then keeps to its donors' search space.
        """
        count, n, _ = self.into.shape
        differing = (self.into ^ donors) & ~self.tables.inputs[:, None]
        differing = differing if traded is None else differing & traded
        chains, children, parents = np.unravel_index(np.flatnonzero(differing), differing.shape)
        turned = differing[chains, parents, children]
        keeping: np.ndarray = rng.choice(np.array([0, 0.5, 1, 1]), count)
        joining: np.ndarray = rng.choice(np.array([0, 0, 0.5]), count)
        if not theirs:
            keeping, joining = np.ones(count), np.maximum(joining, 0.5)
        promise = self.acceptance_rate
        if traded is None:
            keeping, promise = np.ones(count), _ONLY_TRADES * promise
        whole = rng.random(count) < np.clip(promise, *_WHOLE_SHARES)
        keeping[whole] = joining[whole] = 1
        kept, joined = turned | (rng.random((2, len(chains))) < [keeping[chains], joining[chains]])
        flips = Flips.of(n, chains[kept], children[kept], parents[kept], joined[kept])
        before = self.into[whole]
        self._attempt(flips, rng, donors=(donors, theirs) if theirs else None)
        if theirs:
            counts = (self.into[whole] ^ before).sum(), differing[whole].sum()
            self._traded = self._traded + counts

    def adopt(self, dags: Graphs) -> None:
        """Put the chains at some DAGs, as far as those have any weight."""
        before, self.into = self.into, dags
        self._rescore()
        self.into = np.where(np.isfinite(self.weights).all(axis=1)[:, None, None], dags, before)
        self._rescore()

    def record(self) -> Record:
        """The state, as a checkpoint keeps it."""
        learnt = {
            "toggles": vars(self._toggles).copy(),
            "steps": self._steps,
            "lineages": self._lineages,
            "traded": self._traded,
        }
        return {"into": self.into, "fills": self.tables.fills(), **learnt}

    def restore(self, record: Record) -> None:
        """The reverse of `record`."""
        self.into, self._steps = record["into"], record["steps"]
        self._lineages, self._traded = record["lineages"], record["traded"]
        self._toggles = Toggles(**record["toggles"])
        self.tables.fill(record["fills"])
        self._rescore()

    def _rescore(self) -> None:
        count, n, _ = self.into.shape
        chains, nodes = np.divmod(np.arange(count * n), n)
        self.weights = self._target(chains, nodes, self.into[chains, nodes]).reshape(count, n)

    def _attempt(
        self,
        flips: Flips,
        rng: np.random.Generator,
        log_ratios: Float[np.ndarray, " families"] | float = 0.0,
        donors: tuple[Graphs, CompletedWeights] | None = None,
    ) -> Float[np.ndarray, " families"]:
        """Make the flips that pass, block by block. Any donors make the same ones.

        Returns what each changed family would gain, or -inf if it met a cycle.
        """
        n, graphs = self.into.shape[1], [self.into]
        _, first = np.unique(n * flips.chains + flips.children, return_index=True)
        families, blocks = (flips.chains[first], flips.children[first]), flips.blocks[first]
        weights = self._target(*families, flips.applied(self.into)[families])
        gains = weights - self.weights[families]
        if donors:
            graphs, theirs = [self.into, donors[0]], donors[1]
            sets = np.vstack([flips.applied(donors[0])[families], donors[0][families]])
            chains, children = np.tile(families, 2)
            after, before = theirs(chains, children, sets).reshape(2, -1)
            gains += after - np.where(before > -np.inf, before, np.inf)
        totals = np.bincount(blocks, gains + log_ratios, self.weights.size)
        passing = totals > -rng.standard_exponential(len(totals))
        tried = flips.at(passing[flips.blocks])
        made = tried.at(tried.acyclic(np.array(graphs), rng))
        self.into, passed = made.applied(self.into), np.isin(blocks, made.blocks)
        self.weights[families] = np.where(passed, weights, self.weights[families])
        return np.where(passing[blocks] & ~passed, -np.inf, gains)
