"""The traces of the chains, which show how they mix."""

import numpy as np
from jaxtyping import Float, Int

from jaxdag._graphs.draws import Draws
from jaxdag._support.errors import check_count


class Traces:
    """The stored draws of each independent chain, in order. An exact result has one chain.

    Attributes:
        sizes: Each DAG's number of edges, `[chain, draw]`.
        log_scores: Each DAG's log score.
    """

    def __init__(
        self, *, _draws: Draws, _log_scores: Float[np.ndarray, " draws"], _chains: int
    ) -> None:
        self._draws = _draws
        self.sizes: Int[np.ndarray, "chains draws"] = _draws.sizes().reshape(_chains, -1)
        self.log_scores: Float[np.ndarray, "chains draws"] = _log_scores.reshape(_chains, -1).copy()

    def running_edge_probabilities(self, points: int = 50) -> Float[np.ndarray, "points n n"]:
        """The estimate from all chains so far, at up to `points` evenly spaced times.

        Args:
            points: How many times are wanted.

        Returns:
            A `[parent, child]` matrix for each time.
        """
        check_count("points", points, least=1)
        places = np.arange(self.sizes.size).reshape(self.sizes.shape)
        parts = np.array_split(places, min(points, len(places.T)), axis=1)
        counts = [self._draws[part.ravel()].edge_frequencies() * part.size for part in parts]
        return np.cumsum(counts, axis=0) / np.cumsum([part.size for part in parts])[:, None, None]

    def __repr__(self) -> str:
        return "Traces of {} chains, with {:,} draws each.".format(*self.sizes.shape)
