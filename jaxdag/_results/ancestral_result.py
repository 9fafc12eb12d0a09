"""What `fit_ancestral` returns."""

import copy
import functools

import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxdag._graphs.mixed import ARROW, CIRCLE, NONE, TAIL, Marks
from jaxdag._graphs.pag import pag
from jaxdag._inference.ancestral.evidence import PairEvidence
from jaxdag._inference.ancestral.recipe import Found
from jaxdag._results.export.diagram import Diagram
from jaxdag._results.mixed_graph import MixedGraph
from jaxdag._results.report.of_ancestral import ancestral_page
from jaxdag._results.report.provenance import Provenance
from jaxdag._support.archive import Record, check_shapes, write_archive
from jaxdag._support.errors import InputError
from jaxdag._support.files import PathLike
from jaxdag._support.runtime import to_device

_STORED = "names", "settings", "log_score", "start", "limit_cycle"


class AncestralResult(MixedGraph):
    """A learnt graph, with no directed or almost directed cycle.

    Its `marks`, `edges()` and exports are a best guess. It prints and plots as `settled()`.

    Attributes:
        log_score: Its `ancestral_score`, or `None` if that has too many terms.
        start: The start that led to it: "miic", "dag", or by its place in the list, as "graph 0".
        limit_cycle: Whether the orientations went round in a cycle, whose best graph this is.
        settings: As in a `Posterior`.
    """

    def __init__(
        self,
        *,
        _found: Found,
        _names: tuple[str, ...],
        _resamples: Int[np.ndarray, "resamples n n"],
        _description: str,
        _settings: Record,
        _provenance: Provenance,
    ) -> None:
        super().__init__(_found.marks, _names)
        self.log_score, self.start = _found.log_score, _found.start
        self.limit_cycle, self.settings = _found.limit_cycle, _settings
        self._resamples, self._description = _resamples, _description
        self._evidence, self._provenance = _found.evidence, _provenance

    def settled(self) -> MixedGraph:
        """The marks that the independences and the knowledge fix, with circles for the rest."""
        return self._with(self._settled(self._marks))

    def link_confidence(self) -> Float[Array, "n n"]:
        """The share of the resamples in which two variables have an edge of any kind."""
        return 1 - self.mark_confidence()[..., NONE]

    def mark_confidence(self) -> Float[Array, "n n 4"]:
        """`[i, j, mark]` is the share of the resamples that have that mark at j's end."""
        if not len(self._resamples):
            raise InputError("Confidence needs resamples. Fit again with bootstrap=100.")
        shares = [(self._resamples == mark).mean(axis=0) for mark in range(TAIL + 1)]
        return to_device(np.stack(shares, axis=-1))

    def edges(self) -> pd.DataFrame:
        """As for any mixed graph.

        With resamples, the surest links come first. The shares that agree are `link` for any edge,
        `source_mark` and `target_mark` for each end, and `both_marks` for the whole edge.
        """
        if not len(self._resamples):
            return super().edges()
        source, target = self._pairs()
        agree = self._resamples == self._marks
        hits = {
            "link": self._resamples[:, source, target] != NONE,
            "source_mark": agree[:, target, source],
            "target_mark": agree[:, source, target],
            "both_marks": agree[:, target, source] & agree[:, source, target],
        }
        table = super().edges().assign(**{key: hit.mean(axis=0) for key, hit in hits.items()})
        return table.sort_values(["link", "both_marks"], ascending=False, ignore_index=True)

    def information(self) -> pd.DataFrame:
        """MIIC's summary: each pair that has an edge, or that is dependent when nothing is given.

        Returns:
            `source`, `edge` and `target`, as in `edges()`, with an empty `edge` if there is none.
            `given` has the variables that take information from the pair: its separating set, if
            `gain` is not positive. `information` and `conditional_information` are in nats, times
            the rows, and `gain` is the second less its complexity. `source_arrow` and
            `target_arrow` are MIIC's probabilities of an arrow at each end of an edge.
        """
        if not (found := self._evidence):
            raise InputError("This result is from a release that kept no information. Fit again.")
        (first, second), names = found.pairs.T, np.array(self.names)
        listed = np.zeros(self._marks.shape, bool)
        listed[*self._pairs()] = True
        turned = listed[second, first] | ((self._marks[first, second] == NONE) & (first > second))
        ends, arrows = (np.where(turned, x.T[::-1], x.T) for x in (found.pairs, found.arrows))
        table = pd.DataFrame(
            {
                "source": names[ends[0]],
                "edge": self._symbols(*ends),
                "target": names[ends[1]],
                "given": [tuple(names[np.sort(row[row >= 0])].tolist()) for row in found.given],
                "information": found.information,
                "conditional_information": found.conditional_information,
                "gain": found.gain,
                "source_arrow": arrows[0],
                "target_arrow": arrows[1],
            }
        )
        return table.sort_values("gain", ascending=False, ignore_index=True)

    def report(self, path: PathLike, *, title: str = "Causal graph with hidden causes") -> None:
        """Write the result as one HTML file that works offline. It holds no rows of the data.

        Args:
            path: The file. Any file that is there is replaced.
            title: The heading.
        """
        ancestral_page(self, title).write(path)

    def save(self, path: PathLike) -> None:
        """Write all of it to a file that `jaxdag.load` opens.

        Args:
            path: The file. Any file that is there is replaced.
        """
        record = {name: getattr(self, name) for name in _STORED}
        evidence = self._evidence and self._evidence._asdict()
        private = {"marks": self._marks, "resamples": self._resamples, "evidence": evidence}
        texts = {"description": self._description, "provenance": vars(self._provenance)}
        write_archive(path, "ancestral", record | private | texts)

    @classmethod
    def _restored(cls, record: Record) -> "AncestralResult":
        fields = {name: record[name] for name in ("marks", "log_score", "start", "limit_cycle")}
        check_shapes({"marks": record["marks"]}, n := len(record["names"]), n)
        if len(record["resamples"]):
            check_shapes({"resamples": record["resamples"]}, None, n, n)
        if evidence := record.get("evidence"):
            lengths = {name: range(len(array)) for name, array in evidence.items()}
            check_shapes(lengths, len(evidence["pairs"]))
        return cls(
            _found=Found(**fields, evidence=evidence and PairEvidence(**evidence)),
            _names=tuple(record["names"]),
            _resamples=record["resamples"],
            _description=record["description"],
            _settings=record["settings"],
            _provenance=Provenance.restored(record.get("provenance")),
        )

    def _diagram(self, threshold: float | None) -> Diagram:
        if not len(self._resamples):
            return super()._diagram(threshold)
        links = (self._resamples != NONE).mean(axis=0)
        marks = self._marks if threshold is None else np.where(links > threshold, self._marks, NONE)
        return Diagram(self.names, marks, links)

    def _settled(self, marks: Marks) -> Marks:
        graph = self._with(marks)
        known = self.settings["forbidden"].T & (graph._mag == ARROW)
        return np.where(graph._guessed & ~known, CIRCLE, pag(graph._mag, known)).astype(np.int8)

    @functools.cached_property
    def _shown(self) -> "AncestralResult":
        """The same, with settled marks in the graph and in its resamples."""
        shown = copy.copy(self)
        shown._marks = self._settled(self._marks)
        shown._resamples = np.array(list(map(self._settled, self._resamples)), np.int8)
        return shown

    def _heading(self) -> list[str]:
        score = "too many terms to sum" if self.log_score is None else f"{self.log_score:.2f}"
        lines = [
            *super()._heading(),
            f"{self._description}.",
            f"Start: {self.start}. Log score: {score}.",
        ]
        if self.limit_cycle:
            lines.append("The orientations did not settle: this is the best graph of their cycle.")
        if len(self._resamples):
            lines.append(f"Confidence is the share of {len(self._resamples)} resamples that agree.")
        return lines
