"""One round of a run: its chains and all that they have produced, a chunk at a time."""

import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from jaxdag._archive import Record
from jaxdag._mcmc.chains import CHUNK, Chains
from jaxdag._mcmc.sampler import Sampler
from jaxdag._mcmc.tempering import adapt_ladder, first_ladder
from jaxdag._mcmc.trace import Trace
from jaxdag._tables.candidates import Candidates

_COOLING_CHUNKS = 10
_TUNING_CHUNKS = 8


class Round:
    """Chains that start at random, cool from where the data hardly matter, and tune their ladder.

    Attributes:
        pilot: The last chunks of the warm-up.
        heated: The DAGs of the hottest chains at its end.
    """

    def __init__(
        self, sampler: Sampler, key: PRNGKeyArray, candidates: Candidates, tolerance: float
    ) -> None:
        self._sampler, self.tables = sampler, candidates.tables
        space = candidates.space(sampler._queries)
        self.chains = Chains(sampler, key, space, self.tables.required)
        self.ladder = first_ladder(sampler)
        self.pilot: list[Int[np.ndarray, "chunk groups n"]] = []
        self.heated: Int[np.ndarray, "groups n"] = self.tables.required[None]
        # Independent draws would need a tenth as many.
        self.trace = Trace(self.tables, least=2.5 / tolerance**2)
        self.swap_rates: list[Float[np.ndarray, " temperatures-1"]] = []

    @property
    def warm(self) -> bool:
        """Whether the warm-up is complete."""
        return self.chains.sweeps >= CHUNK * (_COOLING_CHUNKS + _TUNING_CHUNKS)

    def warm_up(self) -> None:
        """One chunk of cooling, or of tuning."""
        done = self.chains.sweeps // CHUNK
        scales = np.geomspace(5 / max(self.tables.spread, 10), 1, _COOLING_CHUNKS)
        chunk = self.chains.advance(scales[min(done, _COOLING_CHUNKS - 1)] * self.ladder)
        if done >= _COOLING_CHUNKS and self._sampler.ladder == "adaptive":
            self.ladder = adapt_ladder(self.ladder, chunk.swap_rates)
        self.pilot = [*self.pilot, chunk.draws][-_TUNING_CHUNKS // 2 :]
        self.heated = chunk.latest[:, -1]

    def sample(self) -> None:
        """One chunk in which nothing adapts."""
        chunk = self.chains.advance(self.ladder, self.trace.thinning)
        self.trace.append(chunk.draws)
        self.swap_rates.append(chunk.swap_rates)

    def record(self) -> Record:
        """All that has changed since the start."""
        return {
            "chains": self.chains.record(),
            "ladder": self.ladder,
            "pilot": np.array(self.pilot),
            "heated": self.heated,
            "trace": self.trace.record(),
            "swap_rates": np.array(self.swap_rates),
        }

    def restore(self, record: Record) -> None:
        """Go to the state of a `record`."""
        self.chains.restore(record["chains"])
        self.trace.restore(record["trace"])
        self.ladder, self.heated = record["ladder"], record["heated"]
        self.pilot, self.swap_rates = list(record["pilot"]), list(record["swap_rates"])
