"""The recipe: improve each start, and climb on from the best graph or add its weak links."""

import dataclasses

import numpy as np
from jaxtyping import Int

from jaxdag._graphs.matrices import Graph
from jaxdag._graphs.mixed import ARROW, NONE, Marks, completed, marks_of
from jaxdag._inference.ancestral.climbing import climbed
from jaxdag._inference.ancestral.dags import dag_start
from jaxdag._inference.ancestral.evidence import PairEvidence, pair_evidence
from jaxdag._inference.ancestral.information import NOISE, Information
from jaxdag._inference.ancestral.likelihood import log_score
from jaxdag._inference.ancestral.miic import contributors_in, miic
from jaxdag._inference.ancestral.sample import Sample
from jaxdag._inference.ancestral.steps import edge_step, node_step, without_cycles
from jaxdag._inference.ancestral.weak import with_weak_links

METHODS = ("auto", "search_score", "miic")
STARTS = ("miic", "dag")

Start = str | Marks


@dataclasses.dataclass(frozen=True)
class Found:
    """A graph that the search found, with its score and the start that led to it.

    The results of format 1 have no `evidence`, nor do those of resamples.
    """

    marks: Marks
    log_score: float | None
    start: str
    limit_cycle: bool
    evidence: PairEvidence | None = None


@dataclasses.dataclass(frozen=True)
class Search:
    """The search and its settings. It sorts the variables by `order`, and then sorts them back."""

    starts: list[Start]
    method: str
    forbidden: Graph
    names: tuple[str, ...]
    order: Int[np.ndarray, " n"]

    def __call__(self, sample: Sample, rng: np.random.Generator, explained: bool = False) -> Found:
        """The best result over all starts. The earlier start wins a tie."""
        sample, forbidden = sample.select(self.order), _in_order(self.forbidden, self.order)
        information = sample.information()

        def merit(marks: Marks) -> float:
            score = log_score(information, completed(marks), sample.correction)
            edges = np.count_nonzero(marks) / 2
            return -np.inf if score is None else score - information.edge_price * edges

        results = [self._from(start, information, forbidden, rng) for start in self.starts]
        scores = np.array([merit(marks) for marks, _ in results])
        best = int(np.argmax(scores >= scores.max() - NOISE))
        (marks, limit_cycle), start = results[best], self.starts[best]
        if self.method == "auto" and sample.gaussian:
            marks = climbed(information, marks, forbidden, sample.correction, rng)
        elif self.method == "auto":  # The score of whole tables leads further from the truth.
            marks = with_weak_links(sample, marks, forbidden)
        label = start if isinstance(start, str) else f"graph {best}"
        whole = completed(marks, [self.names[v] for v in self.order])
        score = log_score(information, whole, sample.correction)
        evidence = self._evidence(information, marks, forbidden) if explained else None
        return Found(_in_order(marks, self.order.argsort()), score, label, limit_cycle, evidence)

    def _evidence(self, information: Information, marks: Marks, forbidden: Graph) -> PairEvidence:
        if self.method == "miic":
            contributors = miic(information, forbidden)[1]
        else:
            contributors = contributors_in(information, marks)
        return pair_evidence(information, marks, contributors, forbidden).renumbered(self.order)

    def _from(
        self, start: Start, information: Information, forbidden: Graph, rng: np.random.Generator
    ) -> tuple[Marks, bool]:
        if not isinstance(start, str):
            given = _in_order(start, self.order)
            linked = (given != NONE) & ~(forbidden & forbidden.T)
            marks = marks_of(linked, (given == ARROW) | forbidden.T)
        elif start == "miic":
            marks = miic(information, forbidden)[0]
        else:
            marks = dag_start(information, forbidden, rng)
        if self.method == "miic":
            return without_cycles(information, marks, forbidden), False
        if not (isinstance(start, str) and start == "dag"):  # Its parents are already chosen.
            marks = node_step(information, marks, forbidden)
        return edge_step(information, marks, forbidden)


def _in_order(matrix: np.ndarray, order: Int[np.ndarray, " n"]) -> np.ndarray:
    return matrix[np.ix_(order, order)]
