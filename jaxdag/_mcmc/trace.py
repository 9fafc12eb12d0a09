"""The cold chains' draws, in bounded memory.

When the trace is full, every second draw is dropped and the thinning doubles. The first fifth
of the run never counts, so the burn-in grows with the time that the problem turns out to need.
"""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from jaxdag._mcmc.convergence import STRETCHES, Estimate, estimate
from jaxdag._tables.tables import Tables

_PARTS = STRETCHES + 1
"""The burn-in, and the stretches that count."""

_MOST_BYTES = 2**28


@dataclasses.dataclass(frozen=True)
class _Record:
    draws: Int[np.ndarray, "chunk groups n"]
    log_scores: Float[np.ndarray, "chunk groups"]
    edge_counts: Int[np.ndarray, "groups n slots"]


class Trace:
    """Keeps between `least` and twice as many draws, once it has seen that many."""

    def __init__(self, tables: Tables, least: float) -> None:
        self._tables, self._least = tables, least
        self._records: list[_Record] = []
        self.thinning = 1

    def append(self, draws: Int[np.ndarray, "chunk groups n"]) -> None:
        """Add a chunk that was run with the present `thinning`."""
        self._records.append(self._record(draws))
        chunks = len(self._records)
        kept = chunks * len(draws) * draws.shape[1] * STRETCHES / _PARTS
        full = kept >= 2 * self._least or chunks * draws.nbytes >= _MOST_BYTES
        if full and chunks % (4 * _PARTS) == 0:
            pairs = zip(self._records[::2], self._records[1::2], strict=True)
            self._records = [
                self._record(np.concatenate([a.draws, b.draws])[1::2]) for a, b in pairs
            ]
            self.thinning *= 2

    @property
    def parts(self) -> float:
        """The length of each part in chunks. From 1 on there is a result."""
        return len(self._records) / _PARTS

    def draws(self) -> Int[np.ndarray, "draws groups n"]:
        """The draws that count."""
        return np.concatenate([record.draws for record in self._kept()])

    def estimates(self) -> tuple[Estimate, Estimate]:
        """For the edges, laid out as in `Tables.edge_counts`, and for the log score."""
        kept = self._kept()
        scores = np.stack(np.split(np.concatenate([r.log_scores for r in kept]), STRETCHES))
        length = scores.shape[1]
        counts = np.stack([record.edge_counts for record in kept])
        edges = counts.reshape(STRETCHES, -1, *counts.shape[1:]).sum(axis=1) / length
        return (
            estimate(edges, edges * (1 - edges), length),
            estimate(scores.mean(axis=1), scores.var(axis=1), length),
        )

    def _kept(self) -> list[_Record]:
        return self._records[-STRETCHES * int(self.parts) :]

    def _record(self, draws: Int[np.ndarray, "chunk groups n"]) -> _Record:
        counts = self._tables.edge_counts(draws)
        return _Record(draws, self._tables.log_scores(draws), counts)
