"""The posterior over DAGs, and the summaries that are read from its draws."""

import functools
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from jaxdag._data.columns import index_of
from jaxdag._data.dataset import checked_weights
from jaxdag._data.interventions import Interventions
from jaxdag._data.series import Lagged
from jaxdag._data.table import Table
from jaxdag._graphs.dag import adjacency, ancestry, equivalence_class
from jaxdag._graphs.draws import Draws
from jaxdag._results.checking.model_check import CHECKED_ROWS, ModelCheck, check_model
from jaxdag._results.checking.residuals import sampled_rows
from jaxdag._results.diagnostics import Diagnostics
from jaxdag._results.effects.summaries import Effects, Outcomes
from jaxdag._results.exact import Exact
from jaxdag._results.export.arviz import inference_data
from jaxdag._results.export.diagram import GROUNDS, Diagram, Grounds, grounds_of
from jaxdag._results.export.graph_files import Exportable
from jaxdag._results.fitted_model import FittedModel
from jaxdag._results.questions import CausalQuestions
from jaxdag._results.report.of_posterior import posterior_page
from jaxdag._results.report.provenance import Provenance
from jaxdag._results.scored import FrequentDAG, ScoredDAG
from jaxdag._results.traces import Traces
from jaxdag._support.archive import Record, check_shapes, write_archive
from jaxdag._support.display import Report, Reported
from jaxdag._support.errors import InputError
from jaxdag._support.files import PathLike, as_path
from jaxdag._support.keys import Key, as_generator
from jaxdag._support.runtime import to_device

_SUMMARY_EDGES = 15

_SHOWN_CLASSES, _SHOWN_CELLS = (200, 2000), 2**25
"""Which directions are compelled is estimated from so many draws, and fewer if they are large."""

_EQUIVALENT_SCORES = "BGe", "BDeu", "Mixed", "DAGWishart", "BIC"


class Posterior(CausalQuestions, Reported, Exportable):
    """The result of `fit`, which is the way to make one. Matrices follow the order of `names`.

    Attributes:
        names: The variables, in the order of the data's columns.
        diagnostics: Whether the result has converged, and how accurate it is.
        settings: What `fit` worked with, as plain values: the version, a digest of the data, the
            key, the model and the method.
    """

    def __init__(
        self,
        *,
        _draws: Draws,
        _log_scores: Float[np.ndarray, " draws"],
        _diagnostics: Diagnostics,
        _chains: int,
        _model: FittedModel,
        _settings: Record,
        _exact: Exact | None = None,
        _provenance: Provenance | None = None,
    ) -> None:
        self.names: tuple[str, ...] = _diagnostics.names
        self.diagnostics, self.settings = _diagnostics, _settings
        self._draws, self._log_scores, self._chains = _draws, _log_scores, _chains
        self._model, self._exact, self._provenance = _model, _exact, _provenance or Provenance()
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
        return to_device(self._edges)

    def ancestor_probabilities(self) -> Float[Array, "n n"]:
        """The probability of a directed path, `[ancestor, descendant]`. The diagonal is 0."""
        return to_device(self._ancestors)

    def cpdag_probabilities(self) -> Float[Array, "n n"]:
        """The probability of each edge in the Markov equivalence class, `[parent, child]`.

        An undirected edge counts in both directions. Interventions orient edges here, and
        background knowledge does not.
        """
        return to_device(self._cpdags)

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
        """A variable's parent sets, likeliest first: `parents`, a tuple, and `probability`.

        Args:
            node: The variable's name.

        Returns:
            A row for each set.
        """
        child, nodes = index_of(node, self.names, "node"), np.arange(len(self.names))
        if self._exact:
            sets, probabilities = self._exact.parent_sets[child]
            members = np.where(sets[:, None] >> nodes & 1, nodes, -1)
        else:
            members, probabilities = self._draws.family_frequencies(child)
        parents = [tuple(self.names[u] for u in sorted(row) if u >= 0) for row in members.tolist()]
        table = pd.DataFrame({"parents": parents, "probability": probabilities})
        return table.sort_values("probability", ascending=False, kind="stable", ignore_index=True)

    def best_dag(self) -> ScoredDAG:
        """The optimal DAG if the result is exact. Else the best draw: see `find_map`."""
        if self._exact:
            return self._exact.best
        return ScoredDAG(**self._scored(self._log_scores.argmax()))

    def most_frequent_dag(self) -> FrequentDAG:
        """The DAG that was drawn most often, or the best of several. `best_dag` is less noisy."""
        _, first, counts = np.unique(
            self._draws.choices, axis=0, return_index=True, return_counts=True
        )
        top = np.lexsort([self._log_scores[first], counts])[-1]
        return FrequentDAG(**self._scored(first[top]), frequency=float(counts[top] / counts.sum()))

    def median_graph(self) -> Bool[Array, "n n"]:
        """The edges with a probability above one half. They can form a cycle, though rarely do."""
        return to_device(self._edges > 0.5)

    def dags(self, count: int = 1000) -> Bool[Array, "count n n"]:
        """Up to `count` evenly spaced draws, as `[draw, parent, child]`.

        Args:
            count: How many are wanted. There are `num_draws` in all.

        Returns:
            A boolean matrix for each draw.
        """
        return to_device(self._draws[self._spaced(count)].matrices(adjacency))

    def log_scores(self, count: int = 1000) -> Float[np.ndarray, " count"]:
        """The log scores of `dags(count)`, in float64.

        Args:
            count: As in `dags`.

        Returns:
            Each DAG's log marginal likelihood plus its unnormalised log prior.
        """
        return self._log_scores[self._spaced(count)]

    def traces(self) -> Traces:
        """The graph sizes, log scores and running edge probabilities of the chains."""
        return Traces(_draws=self._draws, _log_scores=self._log_scores, _chains=self._chains)

    def check(
        self,
        data: Table | Lagged,
        *,
        weights: ArrayLike | None = None,
        interventions: Interventions | None = None,
        key: Key = 0,
    ) -> ModelCheck:
        """Find where the model does not fit the data, which `converged` cannot tell.

        It tests each variable's regression and margin, looks for dependence that the graphs leave
        unexplained and for knowledge that the data deny, and tries other scores on held-out rows.

        Args:
            data: The fitted table, or other rows of its variables. At most 20,000 are used.
            weights: As in `fit`.
            interventions: As in `fit`.
            key: A seed or a JAX random key.

        Returns:
            The misfits, largest first, each with its cure.

        Examples:
            >>> data = jaxdag.simulate_gaussian(jaxdag.random_dag(5, degree=2), 300).data
            >>> post = jaxdag.fit(data)
            >>> post.check(data).table().empty
            True
        """
        pooled, rng = self._pooled(), as_generator(key, "check")
        values, was_set, index = pooled.first.encoding.rows(data, interventions)
        rows = sampled_rows(checked_weights(weights, index), rng, CHECKED_ROWS)
        return check_model(pooled, self._edges, self.settings, values[rows], was_set[rows], rng)

    def summary(self) -> str:
        """The diagnostics, the model and the likeliest edges, as text."""
        return self._report().text()

    def report(
        self,
        path: PathLike,
        *,
        title: str = "Causal graph",
        check: ModelCheck | None = None,
        effects: Effects | None = None,
        answers: Mapping[str, Effects | Outcomes] | None = None,
    ) -> None:
        """Write the result as one HTML file that works offline. It holds no rows of the data.

        Args:
            path: The file. Any file that is there is replaced.
            title: The heading.
            check: The result of `check(data)`. Without it the report has only the quick checks.
            effects: The effects to list. By default all whose path is at all likely.
            answers: Results of `do`, `query`, `dose_response` or `effects`, each under its heading.
                They come before the graph, and show the values that were asked about.

        Examples:
            >>> data = jaxdag.simulate_gaussian(jaxdag.random_dag(5), 200).data
            >>> post = jaxdag.fit(data)
            >>> answers = {"What if x0 were 1?": post.do({"x0": 1})}
            >>> post.report("report.html", check=post.check(data), answers=answers)
        """
        target = as_path(path)
        for name, given, kind in ("check", check, ModelCheck), ("effects", effects, Effects):
            if not isinstance(given, kind | None):
                raise InputError(
                    f"{name} takes the result of post.{name}(...). Give that, or None."
                )
        answers = {} if answers is None else answers
        if not isinstance(answers, Mapping) or not all(
            isinstance(answer, Effects | Outcomes) for answer in answers.values()
        ):
            raise InputError(
                "answers takes a dict from headings to results of do, query, dose_response or "
                "effects. For the prediction of one case, give query(outcome, given=...)."
            )
        if any("row" in answer._rows()[0] for answer in answers.values()):
            raise InputError("answers has counterfactuals, which would show rows. Leave those out.")
        posterior_page(self, title, check, effects, answers).write(target)

    def save(self, path: PathLike) -> None:
        """Write all of it to a file that `jaxdag.load` opens.

        Args:
            path: The file. Any file that is there is replaced.
        """
        record = {
            "settings": self.settings,
            "diagnostics": vars(self.diagnostics),
            "chains": self._chains,
            "draws": vars(self._draws),
            "log_scores": self._log_scores,
            "subject": self._model.record(),
            "exact": self._exact and self._exact.record(),
            "provenance": vars(self._provenance),
        }
        write_archive(path, "posterior", record)

    def to_arviz(self) -> Any:
        """The chains for ArviZ: each draw's `log_score` and `size`, and whether it has each `edge`.

        Only the edges with a probability from 0.01 to 0.99 are there.
        """
        return inference_data(self.names, self._draws, self._log_scores, self._chains)

    @classmethod
    def _restored(cls, record: Record) -> "Posterior":
        names = tuple(record["diagnostics"]["names"])
        draws, n = Draws.restored(record["draws"], len(names)), len(names)
        check_shapes({"log_scores": record["log_scores"]}, len(draws))
        check_shapes(
            {x: record["diagnostics"][x] for x in ("mcse", "ess", "rhat", "outside")}, n, n
        )
        check_shapes({x: record["settings"][x] for x in ("forbidden", "required")}, n, n)
        if exact := record["exact"] and Exact.restored(record["exact"]):
            check_shapes(
                {"edges": exact.edges, "ancestors": exact.ancestors, "best": exact.best.adjacency},
                n,
                n,
            )
            check_shapes({"parent_sets": range(len(exact.parent_sets))}, n)
        return cls(
            _draws=draws,
            _log_scores=record["log_scores"],
            _diagnostics=Diagnostics(**record["diagnostics"] | {"names": names}),
            _chains=record["chains"],
            _model=FittedModel.restored(record["subject"], names),
            _settings=record["settings"],
            _exact=exact,
            _provenance=Provenance.restored(record.get("provenance")),
        )

    def _report(self) -> Report:
        edges = self.edges().query("probability >= 0.1")
        notes = ["No edge has a probability of 0.1 or more."] if edges.empty else []
        if len(edges) > _SUMMARY_EDGES:
            notes.append(f"... and {len(edges) - _SUMMARY_EDGES} more edges of 0.1 or more.")
        model = f"{self._model.description}; {self.num_draws:,} DAGs drawn."
        table = edges.head(_SUMMARY_EDGES)
        ends = (list(map(self.names.index, table[end])) for end in ("parent", "child"))
        table = table.assign(direction=(grounds := self._grounds[*ends]))
        notes += [f"{ground}: {text}" for ground, text in GROUNDS.items() if ground in grounds]
        return Report(
            heading=[*repr(self.diagnostics).split("\n"), "", model, *self._model.lines()],
            table=table,
            notes=notes,
            alarm=not self.diagnostics.converged,
        )

    def _diagram(self, threshold: float | None) -> Diagram:
        least = 0.5 if threshold is None else threshold
        return Diagram.of_posterior(self.names, self._edges, self._grounds, least)

    @functools.cached_property
    def _grounds(self) -> Grounds:
        """What the direction of each edge rests on."""
        count = np.clip(_SHOWN_CELLS // len(self.names) ** 2, *_SHOWN_CLASSES)
        draws, score = self._draws[self._spaced(int(count))], self.settings.get("score") or {}
        links = (edges := draws.edge_frequencies()) + edges.T
        compelled = links - draws.frequencies(equivalence_class, regimes=self._model.regimes).T
        known = (self.settings["forbidden"].T | self.settings["required"]).astype(bool)
        equivalent = score.get("name") in _EQUIVALENT_SCORES
        return grounds_of(compelled / np.maximum(links, 1e-300), known, equivalent)

    @functools.cached_property
    def _ancestors(self) -> Float[np.ndarray, "n n"]:
        return self._exact.ancestors if self._exact else self._draws.frequencies(ancestry)

    @functools.cached_property
    def _cpdags(self) -> Float[np.ndarray, "n n"]:
        return self._draws.frequencies(equivalence_class, regimes=self._model.regimes)

    def _scored(self, draw: np.intp) -> dict[str, Any]:
        matrix = to_device(self._draws[draw : draw + 1].matrices(adjacency)[0])
        log_score = float(self._log_scores[draw])
        return {"names": self.names, "adjacency": matrix, "log_score": log_score}
