"""The posterior over DAGs, and the summaries that are read from its draws."""

import dataclasses
import functools
from collections.abc import Hashable

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxdag._data.dataset import index_of
from jaxdag._errors import check_count
from jaxdag._graphs.dag import adjacency, ancestry, cpdag
from jaxdag._graphs.draws import Draws
from jaxdag._results.diagnostics import Diagnostics
from jaxdag._results.scored import ScoredDAG

_SUMMARY_EDGES = 15

_LEAST_PROBABILITY = 1e-8
"""An exact result keeps the parent sets that are at least this likely."""

Weighted = tuple[Int[np.ndarray, " sets"], Float[np.ndarray, " sets"]]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Exact:
    """What exact inference knows without draws. Parent sets are bitmasks over all nodes."""

    edges: Float[np.ndarray, "n n"]
    ancestors: Float[np.ndarray, "n n"]
    parent_sets: list[Weighted]
    best: ScoredDAG
    log_evidence: float

    @staticmethod
    def likely(probabilities: Float[np.ndarray, "n 2**n"]) -> list[Weighted]:
        """The sets worth keeping, and their probabilities."""
        kept = [np.flatnonzero(own >= _LEAST_PROBABILITY).astype(np.int32) for own in probabilities]
        return [(sets, own[sets]) for sets, own in zip(kept, probabilities, strict=True)]


class Posterior:
    """The result of `fit`, which is the way to make one. Matrices follow the order of `names`.

    Attributes:
        names: The variables, in the order of the data's columns.
        diagnostics: Whether the result has converged, and how accurate it is.
    """

    def __init__(
        self,
        *,
        _draws: Draws,
        _log_scores: Float[np.ndarray, " draws"],
        _diagnostics: Diagnostics,
        _description: str,
        _exact: Exact | None = None,
    ) -> None:
        self.names: tuple[str, ...] = _diagnostics.names
        self.diagnostics = _diagnostics
        self._draws, self._log_scores, self._description = _draws, _log_scores, _description
        self._exact = _exact
        self._edges = _exact.edges if _exact else _draws.edge_frequencies()

    @property
    def num_draws(self) -> int:
        """How many DAGs are stored. A probability that is not exact is a share of them."""
        return len(self._draws)

    @property
    def log_evidence(self) -> float | None:
        """The log probability of the data under the whole model. Only "exact" gives it."""
        return self._exact.log_evidence if self._exact else None

    def edge_probabilities(self) -> Float[Array, "n n"]:
        """The probability of each edge, `[parent, child]`."""
        return jnp.asarray(self._edges)

    def ancestor_probabilities(self) -> Float[Array, "n n"]:
        """The probability of a directed path, `[ancestor, descendant]`. The diagonal is 0."""
        return jnp.asarray(self._ancestors)

    def cpdag_probabilities(self) -> Float[Array, "n n"]:
        """The probability of each edge in the Markov equivalence class, `[parent, child]`.

        An undirected edge counts in both directions. Background knowledge orients no edge here.
        """
        return jnp.asarray(self._cpdags)

    def edges(self) -> pd.DataFrame:
        """Every ordered pair, likeliest first: `parent`, `child`, `probability` and `mcse`."""
        parent, child = np.nonzero(~np.eye(len(self.names), dtype=bool))
        names = np.array(self.names)
        table = pd.DataFrame(
            {
                "parent": names[parent],
                "child": names[child],
                "probability": self._edges[parent, child],
                "mcse": self.diagnostics.mcse[parent, child],
            }
        )
        return table.sort_values("probability", ascending=False, kind="stable", ignore_index=True)

    def parent_sets(self, node: Hashable) -> pd.DataFrame:
        """A variable's parent sets, likeliest first: `parents`, a tuple, and `probability`."""
        child, nodes = index_of(node, self.names, "node"), np.arange(len(self.names))
        if self._exact:
            sets, probabilities = self._exact.parent_sets[child]
            members = np.where(sets[:, None] >> nodes & 1, nodes, -1)
        else:
            members, probabilities = self._draws.family_frequencies(child)
        parents = [tuple(self.names[u] for u in sorted(own) if u >= 0) for own in members.tolist()]
        table = pd.DataFrame({"parents": parents, "probability": probabilities})
        return table.sort_values("probability", ascending=False, kind="stable", ignore_index=True)

    def best_dag(self) -> ScoredDAG:
        """The optimal DAG if the result is exact. Else the best draw: see `find_map`."""
        if self._exact:
            return self._exact.best
        best = int(self._log_scores.argmax())
        matrix = self._draws[best : best + 1].matrices(adjacency)[0]
        score = float(self._log_scores[best])
        return ScoredDAG(names=self.names, adjacency=jnp.asarray(matrix), log_score=score)

    def median_graph(self) -> Bool[Array, "n n"]:
        """The edges with a probability above one half. They can form a cycle, though rarely do."""
        return jnp.asarray(self._edges > 0.5)

    def dags(self, count: int = 1000) -> Bool[Array, "count n n"]:
        """Up to `count` evenly spaced draws, as `[draw, parent, child]`."""
        return jnp.asarray(self._draws[self._spaced(count)].matrices(adjacency))

    def log_scores(self, count: int = 1000) -> Float[np.ndarray, " count"]:
        """The log scores of `dags(count)`, in float64."""
        return self._log_scores[self._spaced(count)]

    def summary(self) -> str:
        """The diagnostics, the model and the likeliest edges, as text."""
        lines = [repr(self.diagnostics), "", f"{self._description}; {self.num_draws:,} DAGs drawn."]
        edges = self.edges().query("probability >= 0.1")
        if edges.empty:
            return "\n".join([*lines, "No edge has a probability of 0.1 or more."])
        lines.append(
            edges.head(_SUMMARY_EDGES).to_string(index=False, float_format="{:.3f}".format)
        )
        if len(edges) > _SUMMARY_EDGES:
            lines.append(f"... and {len(edges) - _SUMMARY_EDGES} more edges of 0.1 or more.")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()

    @functools.cached_property
    def _ancestors(self) -> Float[np.ndarray, "n n"]:
        return self._exact.ancestors if self._exact else self._draws.frequencies(ancestry)

    @functools.cached_property
    def _cpdags(self) -> Float[np.ndarray, "n n"]:
        return self._draws.frequencies(cpdag)

    def _spaced(self, count: int) -> Int[np.ndarray, " count"]:
        check_count("count", count, least=1)
        return self._draws.spaced(count)
