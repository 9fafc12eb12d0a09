"""Driving the rounds from the host, with workers, a clock, a checkpoint and a progress bar.

The clock is only compared with limits, so a run that meets none depends on the key alone. A
checkpoint holds only states that such a run passes through: it is closed before the clock cuts
anything short.
"""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Bool, PRNGKeyArray

from jaxdag._inference.engine.chains import CHUNK, Groups
from jaxdag._inference.engine.convergence import LARGEST_RHAT, share_done
from jaxdag._inference.engine.modes import SEARCHES, ModeSearch, SearchNoise
from jaxdag._inference.engine.parallel import ParallelChains
from jaxdag._inference.engine.review import Reviewer, RoundPlan
from jaxdag._inference.engine.round import Outset, Round, RoundState
from jaxdag._inference.engine.rounds import FEW_NODES, Driver, Run, sample_within, select_and_sample
from jaxdag._inference.engine.stored import plan_record, restored_plan, restored_round, round_record
from jaxdag._inference.engine.tempering import COOLING_CHUNKS
from jaxdag._inference.engine.widening_review import WideningReviewer, needs_blocks
from jaxdag._inference.kernels.sampler import BaseSampler
from jaxdag._inference.search.orders import Findings
from jaxdag._inference.search.restarts import UNIFORMS, HostSearch
from jaxdag._model.weights import padded_nodes
from jaxdag._spaces import wide_tables
from jaxdag._spaces.candidates import (
    Selection,
    Selector,
    codebook_of,
    default_entries,
    table_entries,
)
from jaxdag._spaces.complete import complete_tables
from jaxdag._spaces.scorer import SECONDS_PER_COST, SLOTS, Scorer
from jaxdag._spaces.tables import WeightTables, build_tables, outline
from jaxdag._support.archive import Record
from jaxdag._support.checkpoint import Checkpoint
from jaxdag._support.clock import Clock
from jaxdag._support.control import EAGER
from jaxdag._support.devices import Workers
from jaxdag._support.errors import InputError
from jaxdag._support.keys import as_generator
from jaxdag._support.progress import Progress
from jaxdag._support.runtime import memory

_ENTRY_BYTES = 90
"""About what one entry of a table takes in memory."""

_MOST_ENTRIES = 2**26
"""With more, a position in the subset transforms would not fit an int32."""

_ANNEALING_SWEEPS = CHUNK * (COOLING_CHUNKS + 2)
"""Chains that only confirm a mode need no tuned ladder, so they end soon after cooling."""

_SEARCH_SHARE, _LEAST_SEARCH_SECONDS = 0.25, 2
"""One set of searches may take this share of the time, or half of it up to 10 seconds. It always
gets so many seconds."""


@dataclasses.dataclass
class HostDriver(Driver):
    """One run, from its start or from the checkpoint's state.

    Attributes:
        start: A user's DAG, at which some chains begin.
        length: The sweeps of a run of fixed length. With a `start` too, the run is a plain one: all
            chains begin there, and it has no warm-up and no review.
        candidate_tolerance: The tolerance by which candidates are chosen. By default, the run's.
    """

    sampler: BaseSampler
    scorer: Scorer
    key: PRNGKeyArray
    tolerance: float
    workers: Workers
    clock: Clock
    checkpoint: Checkpoint
    progress: Progress
    max_sweeps: float = np.inf
    start: Bool[np.ndarray, "n n"] | None = None
    length: int | None = None
    candidate_tolerance: float = 0.0

    control = EAGER

    def __post_init__(self) -> None:
        self.candidate_tolerance = self.candidate_tolerance or self.tolerance
        self._resumed = self.checkpoint.state
        self._tables: Any = None
        self._number = self._resumed["rounds"] if self._resumed else 1
        self._reusable: WeightTables | None = None
        self._round: Any = None
        self._state: Any = None
        self._plan: RoundPlan | None = None
        self._search_was_late = False
        self._chains, n = ParallelChains(self.sampler, self.workers), self.scorer.n
        self._nodes = padded_nodes(n) if self.sampler._takes_padding and n > FEW_NODES else n

    def run(self) -> Run:
        """Sample the posterior."""
        scorer, selector = self.scorer, self._selector()
        plain = self.start is not None and self.length is not None
        if selector.complete and scorer.n <= FEW_NODES:
            entries = int(table_entries(scorer, scorer.possible.sum(axis=0)))
            self._compile_ahead(scorer.width, entries)
            outset = Outset.annealing(self.sampler, scorer.n).starting_at(self.start, plain)
            return sample_within(self, complete_tables(scorer), outset)._replace(plain=plain)
        if needs_blocks(scorer, selector):
            if plain:
                raise InputError(
                    "start with sweeps leaves out the warm-up, which a space with plus_one or "
                    "any_up_to needs. Leave out one of the three."
                )
            wide_tables.check_wide_size(scorer)
        scorer.compile_ahead()
        self._compile_ahead(min(SLOTS, self._nodes - 1), _padded_entries(selector.entries))
        self.progress("searching", 0)
        searcher = HostSearch.of(scorer, self._search_is_late)
        anneal = functools.partial(self._anneal, selector)
        search = ModeSearch(scorer, searcher, self.sampler.groups or 1, self.tolerance, anneal)
        reviewer = WideningReviewer(self.sampler, selector, search, scorer, self.key)

        def first_plan() -> RoundPlan:
            plan = reviewer.first_plan(self.uniforms(0, 0), self.start)
            if self._search_was_late and self.clock.should_stop(self.clock.is_past(0.5)):
                plan = plan._replace(selection=selector.frugal(plan.selection))
            return plan._replace(outset=plan.outset.starting_at(self.start, plain))

        plan = restored_plan(self._resumed, first_plan)
        if plain:
            run = sample_within(self, self.tables(selector, plan), plan.outset)
            return run._replace(plain=True, best_known=plan.modes.log_score)
        run = select_and_sample(self, reviewer, plan, self._number)
        return run._replace(unexplored=run.unexplored | searcher.cut_short)

    def doubled(self, run: Run) -> Run:
        """The last round, with twice its sweeps. No checkpoint holds the further ones."""
        state = self._state
        while state.sweeps < 2 * run.sweeps and not self.clock.should_stop():
            self._state = state = self._round.step(state)
        return run._replace(trace=state.trace, sweeps=state.sweeps)

    def uniforms(self, number: Any, sweeps: Any) -> SearchNoise:
        return as_generator(self.key, f"search {number} {sweeps}").random((SEARCHES, UNIFORMS))

    def tables(self, selector: Selector, plan: RoundPlan) -> WeightTables:
        previous, self._reusable = self._reusable, None
        self._round = None  # This frees the last round's space before the next one is built.
        if plan.widening:
            return plan.widening.tables(self.scorer, plan.selection)
        self._reusable = self._tables_of(selector, plan.selection, previous)
        return self._reusable

    def begin(self, number: Any, tables: WeightTables, outset: Outset) -> tuple[Round, RoundState]:
        self._number, self._tables = int(number), tables
        self.progress(f"warm-up, round {number}", 0)
        round_, groups = self._started(self._number, tables, outset)
        resumed, self._resumed = self._resumed, None
        if not resumed:
            return round_, round_.init(groups, outset)
        # The maxima show a change that the settings do not, as in the function of a custom score.
        if not np.allclose(resumed["best_scores"], tables.maxima, rtol=1e-9, atol=1e-6):
            raise self.checkpoint.mismatch("score")
        self.clock.has_result = True
        return round_, restored_round(round_, groups, resumed["round"])

    def iterate(self, round_: Round, state: RoundState, plan: RoundPlan | None) -> RoundState:
        self._round, self._state, self._plan = round_, state, plan
        while not round_.done(state):
            self._state = state = round_.step(state)
            self.clock.has_result = True
            self.checkpoint.save(self.record)
            if state.error < np.inf:
                share = share_done(state.error, self.tolerance)
                self.progress(f"standard error {state.error:.4f}, R-hat {state.rhat:.2f}", share)
            if self.must_stop(state):
                break
            if not (state.warm or round_.done(state)) and self._cut_short(self.clock.is_past()):
                break
        self.checkpoint.save(self.record, now=bool(state.warm))
        return state

    def must_stop(self, state: RoundState) -> Bool[Any, ""]:
        spent = state.sweeps >= self.max_sweeps
        return np.bool_(state.has_result and (self.clock.should_stop() or spent))

    def may_refine(self, round_: Round) -> Bool[Any, ""]:
        """A run that cannot be taken up again keeps half of its time for sampling."""
        return np.bool_(not self._cut_short(self.clock.is_past(1 if self.checkpoint else 0.5)))

    def ran_out_of_time(self, state: RoundState) -> bool:
        if not self._cut_short(self.clock.is_past()):
            return False
        if self._search_was_late or not state.warm:
            return True
        return any(found.rhat.max() > LARGEST_RHAT for found in state.trace.estimates())

    def _started(self, number: int, tables: WeightTables, outset: Outset) -> tuple[Round, Groups]:
        self.workers.check_same(tables.codebook.candidates, "their candidate parents")
        plain = type(tables) is WeightTables and self._nodes > self.scorer.n
        space = (tables.padded(self._nodes) if plain else tables).space(self.sampler._queries)
        groups = self._chains.start(self.key, number, space, tables.start_from(outset.dags))
        space = self.workers.share(space)
        shared = self.tolerance, self._chains.advance, self.length
        return Round(self.sampler, tables, space, *shared), groups

    def _anneal(
        self, selector: Selector, search: ModeSearch, found: Findings, uniforms: SearchNoise
    ) -> Bool[np.ndarray, "dags n n"]:
        """`ModeSearch.anneal`. It is part of a review, so no checkpoint holds its state."""
        self.progress("confirming the best mode", 0)
        plan = Reviewer(self.sampler, selector, search).plan_from(found)
        tables = self._tables_of(selector, plan.selection, self._reusable)
        round_, groups = self._started(int(uniforms[0, 0] * 2**31) + 2**31, tables, plan.outset)
        state = round_.step(round_.init(groups, plan.outset))
        while state.sweeps < _ANNEALING_SWEEPS and self.may_refine(round_):
            state = round_.step(state)
        best = np.argsort(-state.trace.by_group()[1])[:2]
        return tables.codebook.dags(state.trace.spaced(state.trace.draws)[best, -1])

    def _tables_of(
        self, selector: Selector, selection: Selection, previous: WeightTables | None
    ) -> WeightTables:
        codebook = codebook_of(self.scorer, selection.inside, selection.bundled)
        # The array never shrinks, since each size needs a compilation.
        entries = _padded_entries(selector.budget(table_entries(self.scorer, codebook.widths)))
        entries = max(entries, len(previous.logs) if previous else 0)
        return build_tables(self.scorer, codebook, entries, previous, pruned=True)

    def _compile_ahead(self, slots: int, entries: int) -> None:
        space = outline(self._nodes, slots, entries, self.sampler._queries)
        self._chains.compile_ahead(self.key, space)

    def _search_is_late(self, seconds: float) -> bool:
        limit = self.clock.limit
        allowed = 0 if self.clock.is_past() else max(_SEARCH_SHARE * limit, min(limit / 2, 10))
        self._search_was_late = self._cut_short(seconds > max(allowed, _LEAST_SEARCH_SECONDS))
        return self._search_was_late

    def _cut_short(self, late: bool) -> bool:
        """`Clock.should_stop`, for work that a resumed run must do in full."""
        if late := self.clock.should_stop(late):
            self.checkpoint.close(self.record if self._tables else lambda: self._resumed)
        return late

    def _selector(self) -> Selector:
        """The budget may grow to an eighth of the memory, or of the time, in scoring."""
        scorer = self.scorer
        affordable = self.clock.limit / 8 / SECONDS_PER_COST / scorer.cost
        most = int(min(memory(self.workers.device) / 8 / _ENTRY_BYTES, affordable, _MOST_ENTRIES))
        return Selector(
            scorer,
            default_entries(scorer.n, scorer.cost),
            self.candidate_tolerance,
            wide_tables.pinned_edges(scorer),
            most_entries=1 << max(most, 1).bit_length() - 1,
            most_members=scorer.n,
            bundles=not scorer.any_up_to,
        )

    def record(self) -> Record:
        """The state, as a checkpoint keeps it."""
        return {
            "rounds": self._number,
            "plan": self._plan and plan_record(self._plan),
            "round": round_record(self._state),
            "best_scores": self._tables.maxima,
        }


def _padded_entries(entries: float) -> int:
    """The next power of two, so that similar tables share their programs."""
    return 1 << (int(entries) - 1).bit_length()
