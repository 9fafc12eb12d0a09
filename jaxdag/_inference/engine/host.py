"""Driving the rounds from the host, with workers, a clock, a checkpoint and a progress bar.

The clock is only compared with limits, so a run that meets none depends on the key alone. A
checkpoint holds only states that such a run passes through: it is closed before the clock cuts
anything short.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxdag._inference.engine.convergence import MARGIN
from jaxdag._inference.engine.parallel import ParallelChains
from jaxdag._inference.engine.review import SCOUTS, Reviewer, RoundPlan
from jaxdag._inference.engine.round import Outset, Round, RoundState
from jaxdag._inference.engine.rounds import FEW_NODES, Driver, Run, sample_within, select_and_sample
from jaxdag._inference.engine.stored import plan_record, restored_plan, restored_round, round_record
from jaxdag._inference.engine.tempering import COOLING_CHUNKS
from jaxdag._inference.engine.widening import Widening
from jaxdag._inference.kernels.sampler import BaseSampler
from jaxdag._inference.search.restarts import UNIFORMS, HostSearch
from jaxdag._spaces import wide_tables
from jaxdag._spaces.candidates import (
    Selection,
    Selector,
    codebook_of,
    default_entries,
    table_entries,
)
from jaxdag._spaces.complete import complete_tables
from jaxdag._spaces.scorer import SLOTS, Scorer
from jaxdag._spaces.tables import WeightTables, build_tables, outline
from jaxdag._support.archive import Record
from jaxdag._support.checkpoint import Checkpoint
from jaxdag._support.clock import Clock
from jaxdag._support.control import EAGER
from jaxdag._support.devices import Workers
from jaxdag._support.keys import as_generator, subkey
from jaxdag._support.progress import Progress
from jaxdag._support.runtime import memory

_ENTRY_BYTES, _SECONDS_PER_COST = 90, 1.5e-8
"""About what one entry of a table takes in memory, and a unit of `LocalScore.cost` on two cores."""

_MOST_ENTRIES = 2**26
"""With more, a position in the subset transforms would not fit an int32."""


@dataclasses.dataclass
class HostDriver(Driver):
    """One run, from its start or from the checkpoint's state."""

    sampler: BaseSampler
    scorer: Scorer
    key: PRNGKeyArray
    tolerance: float
    workers: Workers
    clock: Clock
    checkpoint: Checkpoint
    progress: Progress

    control = EAGER

    def __post_init__(self) -> None:
        self._resumed = self.checkpoint.state
        self._tables: Any = None
        self._number = self._resumed["rounds"] if self._resumed else 1
        self._widening = Widening.restored(self._resumed)
        self._plan: RoundPlan | None = None
        self._chains = ParallelChains(self.sampler, self.workers)

    def run(self) -> Run:
        """Sample the posterior."""
        scorer, selector = self.scorer, self._selector()
        if few := selector.complete and scorer.n <= FEW_NODES:
            shapes = scorer.width, int(table_entries(scorer, scorer.possible.sum(axis=0)))
        else:
            shapes = min(SLOTS, scorer.n - 1), selector.entries
        self._asks_for_blocks = not selector.complete and bool(
            scorer.extra_parents or scorer.any_up_to
        )
        if self._asks_for_blocks:
            wide_tables.check_wide_size(scorer)
        self._chains.compile_ahead(self.key, outline(scorer.n, *shapes, self.sampler._queries))
        if few:
            return sample_within(
                self, complete_tables(scorer), Outset.annealing(self.sampler, scorer.n)
            )
        self.progress("searching", 0)
        self._search = HostSearch.of(scorer, self._search_is_late)
        reviewer = Reviewer(self.sampler, selector, self._search)
        self._plan = plan = restored_plan(
            self._resumed, lambda: reviewer.first_plan(self.uniforms(0, 0))
        )
        if not self._widening:
            plan, run = select_and_sample(self, reviewer, plan, self._number)
            if not self._widening:
                return run._replace(unexplored=run.unexplored | self._search.cut_short)
            self._plan, self._number = plan, self._number + 1
        tables = self._widening.tables(scorer, plan.selection)
        run = sample_within(
            self, tables, plan.outset._replace(skipped=np.int32(COOLING_CHUNKS)), self._number
        )
        run = self._widening.judged(run, tables)
        wanted = run.codebook.matrix(run.trace.shares()) + run.outside
        dags = run.codebook.dags(run.trace.spaced(run.trace.draws)[:, -1])
        modes, _, rivals = reviewer.rivals(
            plan.modes, dags, wanted, self.uniforms(self._number, 0), True
        )
        return run._replace(
            unexplored=run.unexplored | rivals.any() | self._search.cut_short,
            best_known=modes.log_score,
        )

    def hands_over(self, plan: RoundPlan, run: Run, final: Any, allowed: Any) -> Bool[Any, ""]:
        """The next round is a wide one, if the user has asked for that or the candidates fail."""
        if self._asks_for_blocks:
            self._widening = Widening.as_asked(run, self.scorer, plan.selection)
        elif allowed and Widening.would_mend(run, self.tolerance * (1 if final else 0.9)):
            self._widening = Widening.for_crowded(
                run, self.scorer, plan.selection, self.tolerance, as_generator(self.key, "anchors")
            )
        return np.bool_(self._widening is not None)

    def uniforms(self, number: Any, sweeps: Any) -> Float[Any, "scouts _"]:
        return as_generator(self.key, f"search {number} {sweeps}").random((SCOUTS, UNIFORMS))

    def tables(self, selector: Selector, selection: Selection) -> WeightTables:
        codebook = codebook_of(self.scorer, selection.inside, selection.bundled)
        # The array never shrinks, since each size needs a compilation.
        entries = int(selector.budget(table_entries(self.scorer, codebook.widths)))
        entries = max(entries, len(self._tables.logs) if self._tables else 0)
        return build_tables(self.scorer, codebook, entries, self._tables)

    def begin(self, number: Any, tables: WeightTables, outset: Outset) -> tuple[Round, RoundState]:
        self._number, self._tables = int(number), tables
        self.progress(f"warm-up, round {number}", 0)
        self.workers.check_same(tables.codebook.candidates, "their candidate parents")
        space = tables.space(self.sampler._queries)
        groups = self._chains.start(subkey(self.key, number), space, tables.start_from(outset.dags))
        space = self.workers.share(space)
        round_ = Round(self.sampler, tables, space, self.tolerance, self._chains.advance)
        resumed, self._resumed = self._resumed, None
        if not resumed:
            return round_, round_.init(groups, outset)
        # The maxima show a change that the settings do not, as in the function of a custom score.
        if not np.allclose(resumed["best_scores"], tables.maxima, rtol=1e-9, atol=1e-6):
            raise self.checkpoint.mismatch("score")
        self.clock.has_result = True
        return round_, restored_round(round_, groups, resumed["round"])

    def iterate(self, round_: Round, state: RoundState, plan: RoundPlan | None) -> RoundState:
        self._state, self._plan = state, plan or self._plan
        while not round_.done(state):
            self._state = state = round_.step(state)
            self.clock.has_result = True
            self.checkpoint.save(self._record)
            if state.error < np.inf:
                share = min(MARGIN * self.tolerance / max(state.error, 1e-9), 1) ** 2
                self.progress(f"standard error {state.error:.4f}, R-hat {state.rhat:.2f}", share)
            if state.has_result and self.clock.should_stop():
                break
            if not (state.warm or round_.done(state)) and self._cut_short():
                break
        self.checkpoint.save(self._record, now=bool(state.warm))
        return state

    def may_refine(self, round_: Round) -> Bool[Any, ""]:
        """A run that cannot be taken up again keeps half of its time for sampling."""
        return np.bool_(not self._cut_short(1 if self.checkpoint else 0.5))

    def _search_is_late(self, seconds: float) -> bool:
        """One set of searches may take a quarter of the time, and always gets ten seconds."""
        return self._cut_short(
            0,
            unless=seconds
            < max(self.clock.limit / 4 * (self.clock.seconds < self.clock.limit), 10),
        )

    def _cut_short(self, share: float = 1, unless: bool = False) -> bool:
        if late := self.clock.should_stop(share, unless):
            self.checkpoint.close(self._record if self._tables else lambda: self._resumed)
        return late

    def _selector(self) -> Selector:
        """The budget may grow to an eighth of the memory, or of the time, in scoring."""
        scorer, affordable = (
            self.scorer,
            self.clock.limit / 8 / _SECONDS_PER_COST / self.scorer.cost,
        )
        most = int(min(memory(self.workers.device) / 8 / _ENTRY_BYTES, affordable, _MOST_ENTRIES))
        return Selector(
            scorer,
            default_entries(scorer.n, scorer.cost),
            self.tolerance,
            wide_tables.pinned_edges(scorer),
            most_entries=1 << max(most, 1).bit_length() - 1,
            most_members=scorer.n,
            bundles=not scorer.any_up_to,
        )

    def _record(self) -> Record:
        return {
            "rounds": self._number,
            "plan": self._plan and plan_record(self._plan),
            "widening": self._widening and self._widening.record(),
            "round": round_record(self._state),
            "best_scores": self._tables.maxima,
        }
