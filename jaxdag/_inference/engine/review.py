"""From searches and draws to the candidates and the starts of the next round."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdag._inference.engine.modes import (
    NEGLIGIBLE,
    Modes,
    ModeSearch,
    Permission,
    Rivals,
    SearchNoise,
)
from jaxdag._inference.engine.round import Outset, Round, RoundState
from jaxdag._inference.engine.tempering import WARM_UP_CHUNKS
from jaxdag._inference.engine.widening import Widening
from jaxdag._inference.kernels.sampler import BaseSampler
from jaxdag._inference.search.orders import Findings
from jaxdag._inference.search.restarts import ancestor_matrices
from jaxdag._inference.search.reversals import ReversalShares, reversal_shares
from jaxdag._spaces.candidates import (
    OUTSIDE_TOLERANCES,
    Demand,
    EdgeFlags,
    EdgeValues,
    Selection,
    Selector,
)
from jaxdag._spaces.codebook import Codebook, Codes
from jaxdag._spaces.outside import Outside, estimate_outside
from jaxdag._support.runtime import namespace

_PROBES, _PROBES_TOLERANCE = 384, 0.01
"""So many draws weigh what lies outside the candidates. A wider tolerance than this needs fewer."""

_TURNED, _TURNED_NODES = 32, 3200
"""So many of them have their edges reversed, or fewer if they would have more nodes in all."""

_HEATED_SHARE = 0.02
"""When candidates are chosen, this stands for the probability of an edge that only hot chains or
poor modes want, or whose reverse is likely."""

_SUSPECT_SHARE = 0.1
"""The same for an edge that only an outlier or a local optimum speaks for, until it is tried."""

_NEAR_MODE = 6.0
"""An untried edge of a local optimum within this of the best score ranks above all that only hot
chains want. With few rows such a mode can hold so many DAGs that it has a tenth of the weight."""

_GAIN_WHILE_EXPLORING, _GAIN_LATER = 0.6, 0.85
"""A warm-up is repeated if new candidates gain this fraction of what a result may leave out."""

_RETUNING_CHUNKS = 6
"""A later round goes on from the last one's DAGs and ladder, and needs only this much warm-up."""

_FIRST_PAUSE = 1600
"""Groups that still disagree after so many sweeps stop for a review of the candidates."""

_HOTTER, _LEAST_SWAP_RATE = 0.6, 0.25
"""Their ladder then reaches further: its swap rate falls by that factor, while it is above this."""


class RoundPlan(NamedTuple):
    """All that one round hands on to the next. Only a round on the host can have a `widening`."""

    selection: Selection
    modes: Modes
    outset: Outset
    widening: Widening | None = None


class Verdict(NamedTuple):
    """What a review finds.

    Attributes:
        outside: The estimated probability of each edge that is not among the candidates.
        unexplored: Whether there is other weight that the draws lack, or may lack.
        again: Whether another round follows.
    """

    outside: EdgeValues
    unexplored: Bool[Any, ""]
    again: Bool[Any, ""]


class Stage(NamedTuple):
    """The point of a run at which a review takes place.

    Attributes:
        exploring: Whether edges that only other modes may need still become candidates.
        allowed: Says whether more searches, or another round, may follow.
        hurried: Whether time is up before the run could converge.
    """

    round: Round
    state: RoundState
    uniforms: SearchNoise
    exploring: Bool[Any, ""]
    allowed: Permission
    hurried: bool


class _Evidence(NamedTuple):
    """What the draws say, once each group in a poor mode has been replaced by a good one.

    Attributes:
        dags: Each group's last draw.
        shares: Each edge's frequency.
        hot_shares: Its frequency in the hottest chains, or what that would be if it were let in.
        turned: What reversals lead to. That is too rough to count against the result.
        replaced: Whether any group was.
    """

    dags: Bool[Any, "groups n n"]
    shares: EdgeValues
    outside: Outside
    hot_shares: EdgeValues
    turned: ReversalShares
    replaced: Bool[Any, ""]


@dataclasses.dataclass(frozen=True)
class Reviewer:
    """Makes the plans."""

    sampler: BaseSampler
    selector: Selector
    search: ModeSearch

    def first_plan(self, uniforms: SearchNoise, start: EdgeFlags | None = None) -> RoundPlan:
        """The plan of a run's first round. Its candidates hold `start`, as far as they can."""
        return self.plan_from(self.search.first(uniforms), start)

    def plan_from(self, found: Findings, start: EdgeFlags | None = None) -> RoundPlan:
        """Half of the groups start where independent searches end, and the rest at random."""
        xp, groups = namespace(found), np.arange(self.search.groups)
        modes = Modes.unknown(self.selector.scorer.required).given(found, True)
        good = _replacing_poor(found.log_score, modes.margin)
        dags, toggled = found.dag[good], 1 / (1 + xp.exp(xp.minimum(-found.gains, 50)))
        acyclic = ~ancestor_matrices(found.dag).mT
        wanted = xp.where(found.dag, 1, toggled * acyclic)[good].mean(axis=0)
        present, absent = modes.shares()
        hot = xp.maximum(xp.where(found.dag, 1, toggled).max(axis=0), wanted.T)
        suspected = xp.maximum(_suspicion(modes, present), self.search.hints)
        selection = self.selector.first(
            Demand(
                wanted=wanted if start is None else xp.maximum(wanted, start / 2),
                elsewhere=xp.maximum(_HEATED_SHARE * hot, _SUSPECT_SHARE * suspected),
                absent=xp.maximum(absent, xp.where(dags, toggled[good], 1).max(axis=0)),
                firm=modes.firm,
            )
        )
        annealed, seeds = groups % 2 == 1, dags[groups // 2 % len(dags)]
        sure = (selection.bundled & modes.dag) | self.selector.scorer.required
        outset = Outset.annealing(self.sampler, 0)._replace(
            dags=xp.where(annealed[:, None, None], sure, seeds),
            annealed=annealed,
            pause=np.int32(_FIRST_PAUSE),
        )
        tested = dags.any(axis=0) & selection.inside
        return RoundPlan(selection, modes._replace(tested=tested), outset)

    def review(self, plan: RoundPlan, stage: Stage) -> tuple[RoundPlan, Verdict]:
        """Look for weight that the draws lack. If that is allowed, plan a round to find it."""
        if stage.hurried:
            return plan, Verdict(self._roughly_outside(stage), np.True_, np.False_)
        xp, state, before = namespace(stage.uniforms), stage.state, plan.selection
        evidence = self._evidence(stage)
        outside, wanted = evidence.outside.steady, evidence.shares + evidence.outside.steady
        modes, rivals = self.search.onward(
            plan.modes,
            evidence.dags,
            wanted,
            stage.uniforms,
            state.warm,
            stage.allowed,
            stage.exploring,
        )
        overlooked, promising = self.search.overlooked(
            modes, plan.modes, wanted, before, state.warm
        )
        lacking = rivals.edges | overlooked
        demand = self._demand(evidence, modes, lacking | promising, before)
        revised, gain = self.selector.revise(before, demand, stage.exploring)
        rivals = rivals.within(revised.inside)

        limit = OUTSIDE_TOLERANCES * self.selector.tolerance
        # A bundle that is kept although another mode lacks it can be absent as a whole.
        spared = (evidence.outside.absent > limit) | (modes.dispensable & ~revised.bundled)
        bundle_fails = (spared & before.bundled).any()
        # Sampling again is dear. It takes a large gain, or any if the result would not pass.
        least_gain = xp.where(
            state.warm,
            xp.where(bundle_fails | (outside.max() > limit), self.selector.tolerance / 2, limit),
            xp.where(stage.exploring, _GAIN_WHILE_EXPLORING, _GAIN_LATER) * limit,
        )
        worth = (gain >= least_gain) | rivals.close.any() | evidence.replaced | self._heats(state)
        again = worth & stage.allowed()

        kept = before._replace(importance=revised.importance)
        selection = jax.tree.map(lambda new, old: xp.where(again, new, old), revised, kept)
        modes = modes._replace(tested=modes.tested | (again & rivals.edges))
        crowded = modes.dag.sum(axis=0).max() >= self.selector.most_members
        unexplored = lacking.any() | ~modes.confirmed | bundle_fails | crowded
        plan = RoundPlan(selection, modes, self._outset(stage, evidence.dags, rivals))
        return plan, Verdict(outside, unexplored, again)

    @property
    def _care(self) -> float:
        """The share of the usual draws that a review looks at."""
        return float(np.clip(_PROBES_TOLERANCE / self.selector.tolerance, 1 / 6, 1))

    def _roughly_outside(self, stage: Stage) -> EdgeValues:
        """From one draw of each group, and only at the end."""
        scorer, trace = self.selector.scorer, stage.state.trace
        if not stage.state.warm:
            return np.zeros((scorer.n, scorer.n))
        codes = trace.spaced(trace.draws, 1)[:, 0]
        return estimate_outside(scorer, stage.round.tables.codebook, codes)[0].steady

    def _evidence(self, stage: Stage) -> _Evidence:
        xp, codebook, state = namespace(stage.uniforms), stage.round.tables.codebook, stage.state
        scorer, (shares, scores, spread) = self.selector.scorer, state.trace.by_group()
        good = _replacing_poor(scores, NEGLIGIBLE + spread)
        each = math.ceil(_PROBES * self._care / len(good))
        probes = state.trace.spaced(state.trace.draws, each)[good]
        # Later rounds ignore the hot chains. Repeats of cold draws cost nothing to score.
        heated = xp.where(stage.exploring, state.heated, probes[:, 0])
        codes, shares = probes.reshape(-1, scorer.n), codebook.matrix(shares[good].mean(axis=0))
        cold, hot = estimate_outside(scorer, codebook, codes, heated)
        return _Evidence(
            dags=codebook.dags(probes[:, -1]),
            shares=shares,
            outside=cold,
            hot_shares=codebook.matrix(codebook.edge_counts(heated[None]).mean(0)) + hot.steady,
            turned=self._turned(codebook, codes, shares),
            replaced=(good != np.arange(len(good))).any(),
        )

    def _turned(self, codebook: Codebook, codes: Codes, shares: EdgeValues) -> ReversalShares:
        """Some draws are typical. The rest have rare directions, which lead to other modes."""
        xp, n = namespace(codes), len(shares)
        few = min(max(min(_TURNED_NODES // n, int(_TURNED * self._care)), 8), len(codes))
        rarity = xp.where(shares.T > 0.5, xp.log((shares.T + 1e-3) / (shares + 1e-3)), 0)
        by_slot = rarity[codebook.candidates, np.arange(n)[:, None]]
        unusual = xp.argsort(-(codebook.edge_counts(codes[None]) * by_slot).sum(axis=(1, 2)))
        chosen = xp.concatenate([np.arange(few) * len(codes) // few, unusual[: few // 2]])
        return reversal_shares(self.selector.scorer, codebook.dags(codes[chosen]), few)

    def _demand(
        self, evidence: _Evidence, modes: Modes, lacking: EdgeFlags, before: Selection
    ) -> Demand:
        """A `lacking` edge counts as even odds. An untried edge of another mode counts too, but
        for enough to need a round of its own only if reversals lead to it from several draws."""
        xp, outside, (present, absent) = namespace(evidence), evidence.outside, modes.shares()
        wanted = evidence.shares + outside.steady
        hot = xp.maximum(evidence.hot_shares, (wanted * ~before.bundled).T)
        reached = evidence.turned.largest
        present = xp.maximum(present, reached / _TURNED)
        suspected = xp.maximum(outside.mean, _suspicion(modes, present))
        suspected = xp.maximum(suspected, xp.minimum(2 * reached, 0.5)) * ~before.tried
        untried = xp.minimum(_SUSPECT_SHARE * present, self.selector.tolerance / 2) * ~before.tried
        untried = xp.maximum(untried, evidence.turned.steady * ~before.tried)
        absent = xp.maximum(absent, evidence.turned.absent)
        return Demand(
            wanted=xp.maximum(xp.maximum(wanted, untried), lacking / 2),
            elsewhere=xp.maximum(_HEATED_SHARE * hot, _SUSPECT_SHARE * suspected),
            absent=xp.maximum(xp.maximum(1 - evidence.shares, outside.absent), absent),
            firm=modes.firm,
        )

    def _heats(self, state: RoundState) -> Bool[Any, ""]:
        """Whether the groups are stuck, and a ladder that reaches further may free them."""
        adapts = self.sampler.ladder == "adaptive" and self.sampler.temperatures > 1
        return state.stuck & (state.outset.swap_rate > _LEAST_SWAP_RATE) & adapts

    def _outset(self, stage: Stage, dags: Bool[Any, "groups n n"], rivals: Rivals) -> Outset:
        """The groups go on from their DAGs, but each rival takes the place of a random one."""
        xp, outset, hotter = namespace(stage.uniforms), stage.state.outset, self._heats(stage.state)
        shift = (stage.uniforms[-1, 0] * len(dags)).astype(np.int32)
        place = (np.arange(len(dags)) + shift) % len(dags)
        rival = place % len(rivals.close)
        taken = (place == rival) & rivals.close[rival]
        return Outset(
            dags=xp.where(taken[:, None, None], rivals.dags[rival], dags),
            annealed=np.zeros(len(dags), bool),
            ladder=outset.ladder,
            swap_rate=outset.swap_rate * xp.where(hotter, _HOTTER, 1),
            skipped=np.int32(WARM_UP_CHUNKS - _RETUNING_CHUNKS),
            pause=outset.pause << hotter,
        )


def _suspicion(modes: Modes, present: EdgeValues) -> EdgeValues:
    """`present`, raised for the edges of near modes."""
    near = modes.with_edge > modes.log_score - _NEAR_MODE
    return namespace(present).maximum(present, near * 2.5 * _HEATED_SHARE / _SUSPECT_SHARE)


def _replacing_poor(scores: Float[Any, " m"], margin: Any) -> Int[Any, " m"]:
    """Each index, or in place of one whose score is poor, that of a good one."""
    xp, poor = namespace(scores), scores < scores.max() - margin
    good = xp.argsort(poor, stable=True)[xp.cumsum(poor) % (~poor).sum()]
    return xp.where(poor, good, np.arange(len(scores)))
