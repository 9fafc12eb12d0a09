"""Results that are one DAG."""

import dataclasses
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Array, Bool

from jaxdag._results.export.diagram import Diagram
from jaxdag._results.export.graph_files import Exportable
from jaxdag._support.archive import Record, check_shapes, write_archive
from jaxdag._support.files import PathLike
from jaxdag._support.runtime import to_device


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ScoredDAG(Exportable):
    """One DAG.

    Attributes:
        names: The variables.
        adjacency: The `[parent, child]` matrix.
        log_score: The log marginal likelihood plus the unnormalised log prior.
    """

    names: tuple[str, ...]
    adjacency: Bool[Array, "n n"]
    log_score: float

    def edges(self) -> pd.DataFrame:
        """The DAG's edges: `parent` and `child`."""
        parent, child = np.array(self.names)[np.argwhere(self.adjacency).T]
        return pd.DataFrame({"parent": parent, "child": child})

    def __repr__(self) -> str:
        return (
            f"A DAG with {int(np.sum(self.adjacency))} edges on {len(self.names)} variables, "
            f"and a log score of {self.log_score:.2f}."
        )

    def _diagram(self, threshold: float | None) -> Diagram:
        return Diagram.of_graph(self.names, np.asarray(self.adjacency))

    def _record(self) -> Record:
        return dict(vars(self))

    @classmethod
    def _restored(cls, record: Record) -> Self:
        fields: Record = record | {"names": tuple(record["names"])}
        for name in fields.keys() & {"adjacency", "candidates"}:
            check_shapes({name: fields[name]}, *[len(fields["names"])] * 2)
            fields[name] = to_device(fields[name])
        return cls(**fields)


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FrequentDAG(ScoredDAG):
    """The result of `Posterior.most_frequent_dag`.

    Attributes:
        frequency: The share of the draws that are this DAG.
    """

    frequency: float

    def __repr__(self) -> str:
        return f"{super().__repr__()} It makes up {100 * self.frequency:.3g}% of the draws."


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SearchRound(ScoredDAG):
    """The best DAG known after one round of `find_map`.

    Attributes:
        candidates: The edges in contention, `[parent, child]`: those of `start`, of the best DAGs
            in both directions, and of the local optima that came near them.
    """

    candidates: Bool[Array, "n n"]


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SearchResult(ScoredDAG):
    """The result of `find_map`.

    Attributes:
        optimal: Whether it is proved the best DAG that the knowledge and the space allow.
        converged: Whether the search ended because it found nothing better, and not for time.
        rounds: Each round of the order search, first to last. The exact method has none.
        settings: As in a `Posterior`.
    """

    optimal: bool
    converged: bool
    rounds: tuple[SearchRound, ...]
    settings: Record

    def save(self, path: PathLike) -> None:
        """Write all of it to a file that `jaxdag.load` opens.

        Args:
            path: The file. Any file that is there is replaced.
        """
        rounds = [round_._record() for round_ in self.rounds]
        write_archive(path, "search", self._record() | {"rounds": rounds})

    @classmethod
    def _restored(cls, record: Record) -> Self:
        rounds = tuple(map(SearchRound._restored, record["rounds"]))
        return super()._restored(record | {"rounds": rounds})

    def __repr__(self) -> str:
        if self.optimal:
            return f"{super().__repr__()} No allowed DAG scores higher."
        if self.converged and not self.rounds:
            return f"{super().__repr__()} No allowed DAG scores higher on the completed rows."
        ending = "a better one may exist" if self.converged else "NOT CONVERGED: it was cut short"
        return f"{super().__repr__()} It is the best of {len(self.rounds)} rounds; {ending}."
