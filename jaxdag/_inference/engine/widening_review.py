"""Reviews on the host, which can add blocks of parent sets once the candidates have settled."""

import dataclasses

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxdag._inference.engine.review import Reviewer, RoundPlan, Stage, Verdict
from jaxdag._inference.engine.tempering import COOLING_CHUNKS
from jaxdag._inference.engine.widening import MOST_SETS, Pilot, Widening, would_mend
from jaxdag._spaces.candidates import OUTSIDE_TOLERANCES, Demand, Selection, Selector
from jaxdag._spaces.scorer import Scorer
from jaxdag._support.keys import as_generator

_FORESIGHT = 0.9
"""A warm-up's estimates are rough, so blocks are added at this fraction of the final limit."""


def needs_blocks(scorer: Scorer, selector: Selector) -> bool:
    """Whether the user's search space has sets that no tables of candidates hold."""
    return bool(scorer.extra_parents or scorer.any_up_to) and not selector.complete


@dataclasses.dataclass(frozen=True)
class WideningReviewer(Reviewer):
    """Adds blocks if the user's search space has them, or if candidates alone would fail."""

    scorer: Scorer
    key: PRNGKeyArray

    def review(self, plan: RoundPlan, stage: Stage) -> tuple[RoundPlan, Verdict]:
        if plan.widening:
            return self._review_wide(plan, plan.widening, stage)
        before, (plan, verdict) = plan.selection, super().review(plan, stage)
        if verdict.again and not self._only_swaps(before, plan.selection, verdict, stage):
            return plan, verdict
        kept = plan._replace(selection=before._replace(importance=plan.selection.importance))
        if not (widening := self._widening(kept, verdict, stage)):
            return plan, verdict
        outset = plan.outset._replace(skipped=np.int32(COOLING_CHUNKS))
        return kept._replace(outset=outset, widening=widening), verdict._replace(again=np.True_)

    def _only_swaps(
        self, before: Selection, after: Selection, verdict: Verdict, stage: Stage
    ) -> bool:
        """Whether the nodes that lack parents are full, so another round would lack others."""
        if stage.exploring or stage.state.warm or needs_blocks(self.scorer, self.selector):
            return False
        lacking = verdict.outside.max(axis=0) > OUTSIDE_TOLERANCES * self.selector.tolerance
        grown = after.inside.sum(axis=0) > before.inside.sum(axis=0)
        return (
            lacking.any()
            and not (grown & lacking).any()
            and not (before.bundled & ~after.bundled).any()
        )

    def _widening(self, plan: RoundPlan, verdict: Verdict, stage: Stage) -> Widening | None:
        tolerance, codebook = self.selector.tolerance, stage.round.tables.codebook
        pilot = Pilot(plan.selection, codebook, stage.state.trace, *verdict[:2])
        if needs_blocks(self.scorer, self.selector):
            return Widening.as_asked(pilot, self.scorer)
        strictness = 1 if stage.state.warm else _FORESIGHT
        if would_mend(pilot, strictness * tolerance) and stage.allowed():
            rng = as_generator(self.key, "anchors")
            return Widening.for_crowded(pilot, self.scorer, tolerance, rng)
        return None

    def _review_wide(
        self, plan: RoundPlan, widening: Widening, stage: Stage
    ) -> tuple[RoundPlan, Verdict]:
        """Only the final draws are searched from. A rival sends the run back to its candidates,
        and a sample of anchors that proves too small is enlarged."""
        state, tables = stage.state, stage.round.tables
        if not state.warm:
            return plan, Verdict(widening.left_out, np.True_, np.False_)
        outside = widening.outside(state.trace, tables)
        wanted = tables.codebook.matrix(state.trace.shares()) + outside
        dags = tables.codebook.dags(state.trace.spaced(state.trace.draws)[:, -1])
        modes, rivals = self.search.onward(
            plan.modes, dags, wanted, stage.uniforms, state.warm, stage.allowed
        )
        if rivals.close.any():
            widening = dataclasses.replace(widening, unexplored=True)
        lacked = self.search.overlooked(modes, plan.modes, wanted, plan.selection, state.warm)[0]
        unexplored = widening.unexplored | ~modes.confirmed | lacked.any()
        if rivals.close.any() and stage.allowed():
            absent = np.maximum(1 - wanted, modes.shares()[1])
            demand = Demand(np.maximum(wanted, rivals.edges / 2), 0 * wanted, absent, modes.firm)
            selection = self.selector.revise(plan.selection, demand, False)[0]
            if (held := rivals.within(selection.inside)).close.any():
                modes = modes._replace(tested=modes.tested | held.edges)
                plan = RoundPlan(selection, modes, self._outset(stage, dags, held))
                return plan, Verdict(outside, unexplored, np.True_)
        larger = None
        if self.selector.most_entries >= MOST_SETS and stage.allowed():
            pilot = Pilot(plan.selection, tables.codebook, state.trace, outside, bool(unexplored))
            rng = as_generator(self.key, "more anchors")
            larger = widening.enlarged(pilot, self.scorer, self.selector.tolerance, rng)
        plan = plan._replace(modes=modes, widening=larger or widening)
        return plan, Verdict(outside, unexplored, np.bool_(larger is not None))
