"""Running the chains of a table with gaps until their answer is accurate."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxdag._inference.engine.convergence import (
    KEPT_DRAWS,
    LARGEST_RHAT,
    Estimate,
    is_accurate,
    share_done,
)
from jaxdag._inference.engine.trace import PARTS
from jaxdag._inference.gaps.chains import GapChains
from jaxdag._inference.gaps.donors import Donors
from jaxdag._inference.gaps.history import History
from jaxdag._inference.gaps.weights import CompletedWeights
from jaxdag._support.archive import Record
from jaxdag._support.clock import Clock
from jaxdag._support.keys import as_generator
from jaxdag._support.progress import Progress

MOVES = 3
"""Each draw of the gaps is followed by so many rounds of moves, and as many draws of the DAG."""

_TAKING_STEPS, _WARM_UP_STEPS = 2, 10
"""In the first steps the chains only take from their donors."""

_LEAST_STEPS, _CHECK_GROWTH = 30, 1.1

_MOST_NUMBERS = 2**26
"""The history holds at most so many families in all."""

_EASY = 0.5
"""Where so many whole trades pass, the donors are close, and one round of local moves is enough."""

_LIMITING, _STALLED = 0.7, 0.85
"""The pool grows if its own error is this share of the worst edge's, or if twice the steps have
left this share of the error."""


class Accuracy(NamedTuple):
    """Each edge's probability and errors, and the R-hat of the completed tables' log scores."""

    shares: Float[np.ndarray, "n n"]
    edges: Estimate
    log_score_rhat: float


@dataclasses.dataclass
class Augmentation:
    """Sampling that depends on the key alone, unless the clock ends it.

    Attributes:
        theirs: The donors' weights.
        imputations: How many completed tables the result keeps.
        confined: Whether the chains keep to their donors' search space. An edge from outside it
            would make a cycle in most trades.
    """

    chains: GapChains
    theirs: CompletedWeights
    pools: Iterator[Donors]
    key: PRNGKeyArray
    tolerance: float
    imputations: int
    confined: bool = False

    def __post_init__(self) -> None:
        count, n, _ = self.chains.into.shape
        draws = min(KEPT_DRAWS / self.tolerance**2, _MOST_NUMBERS / n)
        room = 2 * PARTS * math.ceil(max(draws / (count * MOVES), 2 * _LEAST_STEPS) / (2 * PARTS))
        self.history = History(room, -(-self.imputations // count))
        self.donors, self._pools = next(self.pools), 1
        self._steps, self._checked = 0, 0
        self._pool_checked, self._earlier_error = _LEAST_STEPS, 1.0

    def run(
        self, clock: Clock, most_steps: float, save: Callable[[], None], report: Progress
    ) -> Accuracy:
        """Sample until the errors are small and the chains agree, or until a limit."""
        while self._steps < _WARM_UP_STEPS and not self.history.steps and not clock.should_stop():
            self._step(warm=False)
        while True:
            steps = self.history.steps
            late = steps >= PARTS and (clock.should_stop() or self._steps >= most_steps)
            due = self.history.is_even and steps >= max(_CHECK_GROWTH * self._checked, _LEAST_STEPS)
            if late or due:
                found = Accuracy(*self.history.estimates(self.donors.groups))
                error = found.edges.mcse.max()
                rhat = max(found.edges.rhat.max(), found.log_score_rhat)
                if late or is_accurate(error, rhat, self.tolerance):
                    return found
                share = share_done(error, self.tolerance)
                report(f"drawing the gaps, standard error {error:.4f}, R-hat {rhat:.2f}", share)
                self._checked = steps
                self._grow_if_limited(found)
                if rhat > LARGEST_RHAT:
                    self._replace_poor_chains()
            self._step(warm=True)
            clock.has_result = True
            save()

    def record(self) -> Record:
        """The state, as a checkpoint keeps it. The pools are drawn again."""
        counts = [self._steps, self._checked, self._pool_checked, self._pools, self._earlier_error]
        return {"chains": self.chains.record(), "history": self.history.record(), "counts": counts}

    def restore(self, record: Record) -> None:
        """The reverse of `record`."""
        self.chains.restore(record["chains"])
        self.history = self.history.restored(record["history"])
        counts = record["counts"]
        self._steps, self._checked, self._pool_checked, self._pools, self._earlier_error = counts
        for _ in range(self._pools - 1):
            self.donors = next(self.pools)

    def _step(self, warm: bool) -> None:
        chains, history, dags, scores = self.chains, self.history, [], []
        rng = as_generator(self.key, f"gaps {self._steps}")
        exact = warm or self._steps >= _TAKING_STEPS
        evidence = chains.redraw(rng)
        for move in range(MOVES):
            donors = self.donors.pick(len(chains.into), rng)
            if self.confined and not exact:
                chains.adopt(donors)
            else:
                traded = self.donors.traded if exact and not self.confined else None
                chains.trade(donors, self.theirs if exact else None, traded, rng)
            if not self.confined and (move == 0 or chains.acceptance_rate < _EASY):
                chains.explore(rng)
            if warm:
                dags.append(history.numbered(chains.dags))
                scores.append(chains.weights[:, ~chains.tables.inputs].sum(axis=1))
        self._steps += 1
        if warm:
            fills = chains.tables.fills() if history.wants_snapshot else None
            history.add(np.array(dags), np.array(scores), evidence, fills)

    def _replace_poor_chains(self) -> None:
        """That gives up the draws so far, so it waits until they cover half of all steps."""
        if 2 * self.history.steps < self._steps:
            return
        rng = as_generator(self.key, f"replacing {self._steps}")
        if self.chains.replace_poor(self.history.counted_evidence(), rng):
            self.history, self._checked = History(self.history.room, self.history.wanted), 0
            self._pool_checked, self._earlier_error = _LEAST_STEPS, 1.0

    def _grow_if_limited(self, found: Accuracy) -> None:
        """At most once in each doubling of the run, so that neither part takes all the time."""
        if self.history.steps < 2 * self._pool_checked:
            return
        worst = np.unravel_index(found.edges.mcse.argmax(), found.shares.shape)
        share, error = found.shares[worst], float(found.edges.mcse[worst])
        inherited = self.donors.odds_errors[worst] * share * (1 - share)
        if inherited > _LIMITING * error or error > _STALLED * self._earlier_error:
            self.donors, self._pools = next(self.pools), self._pools + 1
        self._pool_checked, self._earlier_error = self.history.steps, error
