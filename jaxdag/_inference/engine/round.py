"""One round of a run, as a pure `init`, `step` and `done`.

Chains start from given DAGs, or cool from where the data hardly matter, and tune their ladder.
That is the warm-up. Then nothing adapts any more, and they run until the standard errors are small
and the groups agree.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdag._inference.engine.chains import CHUNK, Chunk, Groups, Schedule
from jaxdag._inference.engine.convergence import KEPT_DRAWS, SEGMENTS, is_accurate
from jaxdag._inference.engine.tempering import (
    SWAP_RATE,
    WARM_UP_CHUNKS,
    Ladder,
    cooling,
    first_ladder,
    tuned,
)
from jaxdag._inference.engine.trace import PARTS, Trace
from jaxdag._inference.kernels.sampler import BaseSampler, ChainState
from jaxdag._spaces.space import Space
from jaxdag._spaces.tables import WeightTables
from jaxdag._support.control import control_of
from jaxdag._support.runtime import Filtered

_STUCK_RHAT = 1.2
"""Above this, groups that have run for a while are taken to be in different modes."""

_FAR = 1.2
"""At so many times the tolerance, most of the sampling is still to come."""


class Outset(NamedTuple):
    """How a round begins.

    Attributes:
        dags: A DAG for each group.
        annealed: The groups that are heated first, and so forget theirs.
        swap_rate: The rate that the ladder is tuned to.
        skipped: How many chunks of the warm-up are left out, since an earlier round made them.
        pause: The sweep from which sampling can stop for a review.
    """

    dags: Bool[Any, "groups n n"]
    annealed: Bool[Any, " groups"]
    ladder: Ladder
    swap_rate: Float[Any, ""]
    skipped: Int[Any, ""]
    pause: Int[Any, ""]

    @classmethod
    def annealing(cls, sampler: BaseSampler, n: int) -> "Outset":
        """Every group begins at random."""
        dags, ladder = np.zeros((sampler.groups or 1, n, n), bool), first_ladder(sampler)
        return cls(
            dags,
            np.ones(len(dags), bool),
            ladder,
            np.float64(SWAP_RATE),
            np.int32(0),
            np.int32(2**30),
        )

    def starting_at(self, dag: Bool[np.ndarray, "n n"] | None, plain: bool) -> "Outset":
        """With a user's DAG for a quarter of the groups, which would have begun at random.

        In a `plain` run all groups begin there, with no warm-up.
        """
        if dag is None:
            return self
        chosen = plain | (np.arange(len(self.dags)) % 4 == 1)
        return self._replace(
            dags=np.where(chosen[:, None, None], dag, self.dags),
            annealed=self.annealed & ~chosen,
            skipped=np.int32(WARM_UP_CHUNKS) if plain else self.skipped,
        )


class RoundState(NamedTuple):
    """The chains, and all that they have produced.

    Attributes:
        outset: As the round began, but with its present ladder and pause, and without the DAGs.
        warm: Whether the warm-up is over. Until then the trace holds only its last few chunks.
        heated: The DAGs of the hottest chains at the end of the warm-up.
        error: The largest standard error of any edge, at the last check.
        rhat: The largest R-hat, likewise.
    """

    groups: Groups
    sweeps: Int[Any, ""]
    outset: Outset
    warm: Bool[Any, ""]
    heated: Int[Any, "groups n"]
    trace: Trace
    error: Float[Any, ""]
    rhat: Float[Any, ""]

    @property
    def has_result(self) -> Bool[Any, ""]:
        """Whether there are enough draws for an estimate."""
        return self.warm & (self.trace.length >= PARTS)

    @property
    def sampled(self) -> Int[Any, ""]:
        """How many sweeps have been made beyond the length of the warm-up."""
        return self.sweeps - CHUNK * (WARM_UP_CHUNKS - self.outset.skipped)

    @property
    def at_pause(self) -> Bool[Any, ""]:
        """Whether sampling has come to its pause, and its error is known."""
        return self.warm & (self.sweeps >= self.outset.pause) & (self.rhat < np.inf)

    @property
    def stuck(self) -> Bool[Any, ""]:
        """Whether the groups still disagree at the pause."""
        return self.at_pause & (self.rhat > _STUCK_RHAT)

    def sampling(self) -> "RoundState":
        """End the warm-up and forget its draws, or go on past a pause."""
        trace = self.trace._replace(length=self.trace.length * self.warm)
        outset = self.outset._replace(pause=self.outset.pause + 2 * self.sweeps * self.at_pause)
        return self._replace(warm=np.True_, trace=trace, outset=outset)


@dataclasses.dataclass(frozen=True)
class Round:
    """Sampling within one search space.

    Attributes:
        advance: Runs a chunk, wherever the driver wants it.
        length: If it is given, sampling ends after so many sweeps, and not at the tolerance.
    """

    sampler: BaseSampler
    tables: WeightTables
    space: Space
    tolerance: float
    advance: Callable[[Schedule, Groups], tuple[ChainState, Chunk]]
    length: int | None = None

    def init(self, groups: Groups, outset: Outset, chunks: int = 0) -> RoundState:
        """The state before the first sweep. Its trace has room for more than `chunks`."""
        xp, count, ladder = control_of(self.tables).xp, len(groups.keys), outset.ladder
        trace = Trace.empty(self.tables, count, len(ladder), KEPT_DRAWS / self.tolerance**2, chunks)
        heated, unknown = xp.tile(self.tables.required, (count, 1)), xp.full((), np.inf)
        return RoundState(
            groups,
            np.int32(0),
            outset._replace(dags=None),
            np.False_,
            heated,
            trace,
            unknown,
            unknown,
        )

    def step(self, state: RoundState) -> RoundState:
        """One chunk of cooling, tuning or sampling."""
        xp, (groups, sweeps, outset, warm, heated, trace, *_) = control_of(self.tables).xp, state
        done, ladder = (
            xp.where(warm, WARM_UP_CHUNKS, sweeps // CHUNK + outset.skipped),
            outset.ladder,
        )
        factors = xp.where(outset.annealed, cooling(done, self.tables.spread), 1)
        groups, betas = (
            groups._replace(cooling=factors.astype(np.float32)),
            ladder.astype(np.float32),
        )
        schedule = Schedule(
            Filtered(self.sampler), self.space, betas, sweeps, trace.thinning, heated
        )
        states, chunk = self.advance(schedule, groups)
        rates = chunk.swap_rates.mean(axis=0, dtype=ladder.dtype)
        index = xp.where(warm, trace.length, sweeps // CHUNK % SEGMENTS)
        trace = trace.put(self.tables, index, chunk.draws.swapaxes(0, 1), rates)
        state = state._replace(
            groups=groups._replace(states=states),
            sweeps=sweeps + CHUNK * trace.thinning,
            outset=outset._replace(
                ladder=tuned(self.sampler, done, ladder, rates, outset.swap_rate)
            ),
            heated=xp.where(warm, heated, chunk.latest[:, -1]),
            trace=trace.halved_if_full(self.tables),
        )
        return self.checked(state)

    def done(self, state: RoundState) -> Bool[Any, ""]:
        """Whether the warm-up is complete, or after that, whether it has enough or pauses."""
        enough = is_accurate(state.error, state.rhat, self.tolerance)
        if self.length:
            enough = state.has_result & (state.sampled >= self.length)
        return enough | (~state.warm & (state.sampled >= 0)) | self.pauses(state)

    def pauses(self, state: RoundState) -> Bool[Any, ""]:
        """Whether it stops for a review before its end.

        Only draws show whether a sample of blocks is large enough, and that is best known early.
        """
        far = self.space.has_blocks and not self.length and state.error > _FAR * self.tolerance
        return state.stuck | (state.at_pause & far)

    def checked(self, state: RoundState) -> RoundState:
        """Bring the error and R-hat up to date, if the trace splits evenly into its parts."""
        control, length = control_of(self.tables), state.trace.length

        def measure(_: object) -> tuple[Any, Any]:
            edges, log_score = state.trace.estimates()
            return edges.mcse.max(), control.xp.maximum(edges.rhat.max(), log_score.rhat)

        due = (length >= 2 * PARTS) & (length % PARTS == 0)
        error, rhat = control.when(due, measure, (state.error, state.rhat))
        return state._replace(error=error, rhat=rhat)
