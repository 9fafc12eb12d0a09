"""The sampling algorithm: search, warm up, sample until the answer is accurate, and review it.

The draws are reviewed at the end of the warm-up, at the end of the round, and in between if the
groups are stuck. If they lack weight, another round follows. A `Driver` says where all this runs
and when it must stop, so the same code serves `fit` on the host, and `study` and `pure` in a trace.
"""

import abc
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdag._graphs.draws import Draws
from jaxdag._inference.engine.modes import SearchNoise
from jaxdag._inference.engine.review import Reviewer, RoundPlan, Stage
from jaxdag._inference.engine.round import Outset, Round, RoundState
from jaxdag._inference.engine.tempering import Ladder
from jaxdag._inference.engine.trace import Trace
from jaxdag._spaces.candidates import Selector
from jaxdag._spaces.codebook import Codebook
from jaxdag._spaces.tables import WeightTables
from jaxdag._support.control import Control

FEW_NODES = 18
"""Up to this many nodes, annealed chains find the modes of complete tables without a search."""

_MOST_ROUNDS = 24

_EXPLORING_ROUNDS = 2
"""Among hundreds of nodes some edge always looks worth a try, so later rounds only mend."""


class Run(NamedTuple):
    """The outcome of the last round.

    Attributes:
        offset: What turns the trace's scores into log scores.
        spread: That of the tables.
        outside: As in a `Verdict`, like `unexplored`.
        large_sets: Whether the draws lack large parent sets that carry weight.
        best_known: The best log score that a search has found.
        plain: Whether all chains began at one DAG, with no warm-up and no review.
    """

    codebook: Codebook
    trace: Trace
    offset: Float[Any, ""]
    spread: Float[Any, ""]
    ladder: Ladder
    sweeps: Int[Any, ""]
    outside: Float[Any, "n n"]
    unexplored: Bool[Any, ""] = np.False_
    large_sets: Bool[Any, ""] = np.False_
    best_known: Float[Any, ""] = np.float64(-np.inf)
    plain: Bool[Any, ""] = np.False_

    def draws(self) -> Draws:
        """The draws that count, one group after another. It needs NumPy arrays."""
        return self.codebook.decode(np.concatenate(self.trace.spaced(self.trace.draws)))


class Driver(abc.ABC):
    """Runs the steps of a round."""

    control: Control

    @abc.abstractmethod
    def uniforms(self, number: Any, sweeps: Any) -> SearchNoise:
        """Random numbers for the searches at that point of a round."""

    @abc.abstractmethod
    def tables(self, selector: Selector, plan: RoundPlan) -> WeightTables:
        """Score the parent sets of a round."""

    @abc.abstractmethod
    def begin(self, number: Any, tables: WeightTables, outset: Outset) -> tuple[Round, RoundState]:
        """Start a round. They are counted from 1."""

    @abc.abstractmethod
    def iterate(self, round_: Round, state: RoundState, plan: RoundPlan | None) -> RoundState:
        """Step until the round is done, or must stop."""

    @abc.abstractmethod
    def must_stop(self, state: RoundState) -> Bool[Any, ""]:
        """Whether there is a result, and the driver's limit is reached."""

    @abc.abstractmethod
    def may_refine(self, round_: Round) -> Bool[Any, ""]:
        """Whether there is room for another round."""

    def ran_out_of_time(self, state: RoundState) -> bool:
        """Whether time is up before the searches end or the groups agree. A trace has no clock."""
        return False


def sample_within(driver: Driver, tables: WeightTables, outset: Outset) -> Run:
    """One round, in a space that is final."""
    round_, state = driver.begin(1, tables, outset)

    def stage(state: RoundState) -> tuple[RoundState, None, Any]:
        state = driver.iterate(round_, state, None)
        return state.sampling(), None, ~state.warm | round_.pauses(state)

    nothing = driver.control.xp.zeros((len(tables.starts),) * 2)
    return _outcome(tables, driver.control.repeat(stage, state)[0], nothing)


def select_and_sample(driver: Driver, reviewer: Reviewer, plan: RoundPlan, number: int = 1) -> Run:
    """Rounds, until a review asks for no other."""

    def one_round(carry: tuple[Any, RoundPlan]) -> tuple[tuple[Any, RoundPlan], Run, Any]:
        number, plan = carry
        round_, state = driver.begin(number, driver.tables(reviewer.selector, plan), plan.outset)

        def allowed() -> Bool[Any, ""]:
            return (number < _MOST_ROUNDS) & driver.may_refine(round_)

        def stage(carry: tuple[RoundState, RoundPlan]) -> tuple[Any, Any, Any]:
            state = driver.iterate(round_, *carry)
            uniforms, exploring = driver.uniforms(number, state.sweeps), number <= _EXPLORING_ROUNDS
            hurried = driver.ran_out_of_time(state)
            reached = Stage(round_, state, uniforms, exploring, allowed, hurried)
            plan, verdict = reviewer.review(carry[1], reached)
            run = _outcome(round_.tables, state, verdict.outside)._replace(
                unexplored=verdict.unexplored, best_known=plan.modes.log_score
            )
            unfinished = ~state.warm | round_.pauses(state)
            goes_on = ~verdict.again & unfinished & ~driver.must_stop(state)
            return (state.sampling(), plan), (run, verdict.again), goes_on

        (_, plan), (run, again) = driver.control.repeat(stage, (state, plan))
        return (number + 1, plan), run, again

    (_, plan), run = driver.control.repeat(one_round, (np.int32(number), plan))
    shares = run.codebook.matrix(run.trace.shares())
    return run._replace(large_sets=reviewer.search.misses_large_sets(plan.modes, shares))


def _outcome(tables: WeightTables, state: RoundState, outside: Float[Any, "n n"]) -> Run:
    offset, ladder = tables.maxima.sum(), state.outset.ladder
    return Run(tables.codebook, state.trace, offset, tables.spread, ladder, state.sweeps, outside)
