"""The one driver: warm up, sample until the answer is accurate, and check the candidates.

A round starts every chain afresh at random, cools it slowly and tunes the ladder. If its draws
ask for other candidates, another round follows with those. Otherwise nothing adapts any more, and
the chains run until the standard errors are small and the groups agree.

The clock is only compared with limits, so a run that meets none depends on the key alone.
"""

import dataclasses
import math
import time
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from jaxdag._graphs.draws import Draws
from jaxdag._mcmc.chains import Chains, Chunk
from jaxdag._mcmc.convergence import LARGEST_RHAT, Estimate
from jaxdag._mcmc.sampler import Sampler
from jaxdag._mcmc.tempering import Ladder, adapt_ladder, first_ladder
from jaxdag._mcmc.trace import Trace
from jaxdag._tables.candidates import OUTSIDE_TOLERANCES, Candidates
from jaxdag._tables.tables import Tables

_COOLING_CHUNKS = 10
_TUNING_CHUNKS = 8
_MOST_ROUNDS = 12

MARGIN = 0.8
"""Sampling aims at this share of the tolerance. A standard error is itself an estimate, and the
first time that it dips under a limit is likely to be an underestimate."""

_PROBES = 256
"""Warm-up weighs what lies outside the candidates with this many draws; the report, twice that."""

Progress = Callable[[str, float], None]
"""Receives what is going on, and the share of the sampling that is done."""


@dataclasses.dataclass(frozen=True)
class Run:
    """The draws of the last round, one group after another, and what is known of their quality."""

    tables: Tables
    draws: Draws
    log_scores: Float[np.ndarray, " draws"]
    edges: Estimate
    log_score: Estimate
    outside: Float[np.ndarray, "n n"]
    ladder: Ladder
    swap_rates: Float[np.ndarray, " temperatures-1"]
    sweeps: int


@dataclasses.dataclass(frozen=True)
class Driver:
    """The settings of a run. `deadline` is on the clock of `time.monotonic`."""

    sampler: Sampler
    tolerance: float
    deadline: float
    progress: Progress

    def run(self, candidates: Candidates, key: PRNGKeyArray) -> Run:
        """Sample the posterior. New candidates are tried only in the first half of the time."""
        halfway = (time.monotonic() + self.deadline) / 2
        run, rounds = None, 0
        while run is None:
            rounds += 1
            self.progress(f"warm-up, round {rounds}", 0)
            final = candidates.complete or rounds >= _MOST_ROUNDS
            own_key = jax.random.fold_in(key, rounds)
            run = self._round(candidates, own_key, refine_until=-math.inf if final else halfway)
        return run

    def _round(self, candidates: Candidates, key: PRNGKeyArray, refine_until: float) -> Run | None:
        """A finished run, or `None` if the candidates have changed."""
        tables = candidates.tables
        space = candidates.space(self.sampler._queries)
        chains = Chains(self.sampler, key, space, tables.required)
        ladder, chunks = self._warm_up(chains, tables)
        heated = tables.decode(chunks[-1].latest[:, -1])
        refining = time.monotonic() < refine_until
        if refining or candidates.narrow:
            pilot = tables.decode(_by_group(np.concatenate([chunk.draws for chunk in chunks])))
            outside = candidates.outside(pilot[pilot.spaced(_PROBES)])
            if refining and candidates.refine(pilot, outside, heated, 1.5 * self.tolerance):
                return None
            if candidates.narrow:
                candidates.widen(pilot, outside)
                return None

        trace, swap_rates = self._sample(chains, ladder, tables)
        codes = _by_group(trace.draws())
        draws = tables.decode(codes)
        outside = candidates.outside(draws[draws.spaced(2 * _PROBES)])
        # Starting again is dear, so it takes a large gain, or any if the result would not pass.
        matters = OUTSIDE_TOLERANCES * self.tolerance
        least_gain = self.tolerance / 2 if outside.steady.max() > matters else matters
        if time.monotonic() < refine_until and candidates.refine(
            draws, outside, heated, least_gain
        ):
            return None
        edges, log_score = trace.estimates()
        return Run(
            tables=tables,
            draws=draws,
            log_scores=tables.log_scores(codes),
            edges=edges,
            log_score=log_score,
            outside=outside.steady,
            ladder=ladder,
            swap_rates=swap_rates,
            sweeps=chains.sweeps,
        )

    def _warm_up(self, chains: Chains, tables: Tables) -> tuple[Ladder, list[Chunk]]:
        """Cool from where the data hardly matter, then tune. Returns the last chunks too."""
        ladder = first_ladder(self.sampler)
        for scale in np.geomspace(5 / max(tables.spread, 10), 1, _COOLING_CHUNKS):
            if not self._late():
                chains.advance(scale * ladder)
        chunks: list[Chunk] = []
        while not chunks or (len(chunks) < _TUNING_CHUNKS and not self._late()):
            chunks.append(chains.advance(ladder))
            if self.sampler.ladder == "adaptive":
                ladder = adapt_ladder(ladder, chunks[-1].swap_rates)
        return ladder, chunks[len(chunks) // 2 :]

    def _sample(
        self, chains: Chains, ladder: Ladder, tables: Tables
    ) -> tuple[Trace, Float[np.ndarray, " temperatures-1"]]:
        # Independent draws would need a tenth as many.
        trace = Trace(tables, least=2.5 / self.tolerance**2)
        target, swap_rates = MARGIN * self.tolerance, []
        while trace.parts < 1 or not self._late():
            chunk = chains.advance(ladder, trace.thinning)
            trace.append(chunk.draws)
            swap_rates.append(chunk.swap_rates)
            if trace.parts >= 2 and trace.parts.is_integer():
                edges, log_score = trace.estimates()
                error, rhat = edges.mcse.max(), max(edges.rhat.max(), log_score.rhat.max())
                done = (target / max(error, target)) ** 2
                self.progress(f"standard error {error:.4f}, R-hat {rhat:.2f}", done)
                if error <= target and rhat <= LARGEST_RHAT:
                    break
        return trace, np.mean(swap_rates, axis=0)

    def _late(self) -> bool:
        return time.monotonic() >= self.deadline


def _by_group(draws: Int[np.ndarray, "time groups n"]) -> Int[np.ndarray, "groups*time n"]:
    return draws.swapaxes(0, 1).reshape(-1, draws.shape[-1])
