"""The one driver: warm up, sample until the answer is accurate, and check the candidates.

A round starts every chain afresh at random, cools it slowly and tunes the ladder. If its draws
ask for other candidates, another round follows with those. Otherwise nothing adapts any more, and
the chains run until the standard errors are small and the groups agree.

Only `deadline` looks at the clock, so a run that ends before it depends on the key alone.
"""

import dataclasses
import time
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from jaxdag._mcmc.chains import Chains, Chunk
from jaxdag._mcmc.convergence import LARGEST_RHAT, Estimate
from jaxdag._mcmc.sampler import Sampler
from jaxdag._mcmc.tempering import Ladder, adapt_ladder, first_ladder
from jaxdag._mcmc.trace import Trace
from jaxdag._tables.candidates import OUTSIDE_TOLERANCES, Candidates
from jaxdag._tables.outside import Outside
from jaxdag._tables.tables import Tables

_COOLING_CHUNKS = 10
_TUNING_CHUNKS = 6
_MOST_ROUNDS = 12

_MARGIN = 0.8
"""Sampling aims at this share of the tolerance. A standard error is itself an estimate, and the
first time that it dips under a limit is likely to be an underestimate."""

_PROBES = 256
"""The weight outside the candidates is estimated from this many draws."""

_Masks = Int[np.ndarray, "draws groups n"]

Progress = Callable[[str, float], None]
"""Receives what is going on, and the share of the sampling that is done."""


@dataclasses.dataclass(frozen=True)
class Run:
    """The draws of the last round, and what is known of their quality."""

    tables: Tables
    draws: _Masks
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
        ladder, rounds = first_ladder(self.sampler.temperatures), 0

        def refined(draws: _Masks, least_gain: float, outside: Outside | None = None) -> bool:
            if candidates.complete or rounds >= _MOST_ROUNDS or time.monotonic() >= halfway:
                return False
            found = tables.decode(draws.reshape(-1, draws.shape[-1])).edge_frequencies()
            outside = outside or candidates.outside(tables.decode(_spaced(draws)))
            heated = tables.decode(pilot[-1].latest[:, -1])
            return candidates.refine(found, outside, heated, least_gain)

        while True:
            rounds += 1
            self.progress(f"warm-up, round {rounds}", 0)
            tables, own_key = candidates.tables, jax.random.fold_in(key, rounds)
            chains = None  # Frees the last round's tables before the new ones are built.
            chains = Chains(self.sampler, own_key, candidates.space(), tables.required)
            ladder, pilot = self._warm_up(chains, ladder, tables)
            if refined(np.concatenate([chunk.draws for chunk in pilot]), 1.5 * self.tolerance):
                continue
            trace, swap_rates = self._sample(chains, ladder, tables)
            draws = trace.draws()
            outside = candidates.outside(tables.decode(_spaced(draws)))
            if not refined(draws, OUTSIDE_TOLERANCES * self.tolerance, outside):
                edges, log_score = trace.estimates()
                return Run(
                    tables,
                    draws,
                    edges,
                    log_score,
                    outside.steady,
                    ladder,
                    swap_rates,
                    chains.sweeps,
                )

    def _warm_up(
        self, chains: Chains, ladder: Ladder, tables: Tables
    ) -> tuple[Ladder, list[Chunk]]:
        """Cool from where the data hardly matter, then tune. Returns the last tuning chunks too."""
        for scale in np.geomspace(5 / max(tables.spread, 10), 1, _COOLING_CHUNKS):
            if not self._late():
                chains.advance(scale * ladder)
        chunks: list[Chunk] = []
        while len(chunks) < _TUNING_CHUNKS and not (chunks and self._late()):
            chunks.append(chains.advance(ladder))
            ladder = adapt_ladder(ladder, chunks[-1].swap_rates)
        return ladder, chunks[len(chunks) // 2 :]

    def _sample(
        self, chains: Chains, ladder: Ladder, tables: Tables
    ) -> tuple[Trace, Float[np.ndarray, " temperatures-1"]]:
        # Independent draws would need a tenth as many.
        trace = Trace(tables, least=2.5 / self.tolerance**2)
        swap_rates = []
        while trace.parts < 1 or not self._late():
            chunk = chains.advance(ladder, trace.thinning)
            trace.append(chunk.draws)
            swap_rates.append(chunk.swap_rates)
            if trace.parts >= 2 and trace.parts.is_integer():
                edges, log_score = trace.estimates()
                error, rhat = edges.mcse.max(), max(edges.rhat.max(), log_score.rhat.max())
                target = _MARGIN * self.tolerance
                self.progress(
                    f"error {error:.3f}, R-hat {rhat:.2f}", (target / max(error, target)) ** 2
                )
                if error <= target and rhat <= LARGEST_RHAT:
                    break
        return trace, np.mean(swap_rates, axis=0)

    def _late(self) -> bool:
        return time.monotonic() >= self.deadline


def _spaced(draws: _Masks) -> Int[np.ndarray, "probes n"]:
    """A few draws from every group, evenly spaced in time."""
    times = np.linspace(0, len(draws) - 1, -(-_PROBES // draws.shape[1])).astype(int)
    return draws[times].reshape(-1, draws.shape[-1])
