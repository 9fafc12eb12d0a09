"""The marginal likelihood of a discrete child that follows a logistic regression or a full table.

Where the parents are discrete and their table is small, each of the two has half the prior. Without
parents they are one model, so the regression counts by its Bayes factor against that.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg, special

from jaxdag._data.dataset import Dataset
from jaxdag._data.encoding import Encoding
from jaxdag._graphs.dag import rising
from jaxdag._graphs.draws import Draws, groups
from jaxdag._model.contingency import ContingencyTables
from jaxdag._model.copies import (
    Copies,
    FamilyBatch,
    FamilyMemo,
    Parts,
    TermScaling,
    codes_of,
    design_of,
    family_keys,
    weights_of,
)
from jaxdag._model.laplace import (
    CumulativeLogit,
    Laplace,
    LogisticLikelihood,
    MultinomialLogit,
    PartialFits,
    contrast_precision,
    downdate_regressions,
    fit_regressions,
    update_regressions,
)
from jaxdag._model.logistic_posterior import LogisticPosterior
from jaxdag._support.blas import one_blas_thread
from jaxdag._support.runtime import parallel_map

T = TypeVar("T")

Sets = Int[np.ndarray, "sets width"]
Totals = Float[np.ndarray, "families levels"]

_FEWEST_CELLS, _MOST_CELLS = 32, 4096
"""Between these limits, a table may have as many cells as there are rows."""

_BATCH = 2**19
"""The regressors of one batch of fits have about this many numbers, and so stay in the cache."""

_CELL_COST, _CELLS_OVERHEAD = 3, 300
"""A fit to the cells of a table takes as long as one to so many rows a cell, and so many more."""

_MOST_SHARED_FITS = 1024
"""So many fits of the rows that all copies share are remembered."""

_MOST_IN_FLOAT32 = 50_000
"""Up to this many rows, single precision halves the time and costs a score less than 0.01."""


class LogisticFits(NamedTuple):
    """The log marginal likelihoods of some families under each model, and the regressions."""

    table: Float[np.ndarray, " families"]
    regression: Float[np.ndarray, " families"]
    laplace: Laplace

    def log_scores(self) -> Float[np.ndarray, " families"]:
        """Of the mixture."""
        return np.logaddexp(self.table, self.regression) - np.log(2) * (self.table > -np.inf)

    def table_shares(self) -> Float[np.ndarray, " families"]:
        """The probability of the table."""
        return special.expit(self.table - self.regression)


@dataclasses.dataclass(frozen=True)
class LogisticModel:
    """The priors of the `children`. `precision` is the slopes', on the terms of `scaling`.

    A model can have a `reference`, as `sharing` describes.
    """

    children: Bool[np.ndarray, " n"]
    scaling: TermScaling
    precision: Float[np.ndarray, "terms terms"]
    ess: float
    rows: float
    reference: Parts = ()
    _shared: dict[bytes, PartialFits] = dataclasses.field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls,
        data: Dataset,
        encoding: Encoding,
        children: Bool[np.ndarray, " n"],
        ess: float,
        scale: float,
    ) -> Self:
        """A slope of `scale` is for a change of level, or for two standard deviations."""
        tied = encoding.tied
        design = tied.design(data.encoded(encoding.categorical), np.arange(len(tied.owners)))
        shift, spread = data.scales(design, tied.owners, data.weights)
        two_levels = tied.categorical | (encoding.discrete.sizes == 2)
        unit = np.where(
            two_levels[tied.owners], encoding.steps[tied.owners], 2 * np.where(spread, spread, 1)
        )
        blocks = (contrast_precision(size or 2) for size in tied.sizes.tolist() if size != 1)
        precision, rows = linalg.block_diag(*blocks) / scale**2, data.weights.sum()
        return cls(children, TermScaling(encoding, shift, np.diag(unit)), precision, ess, rows)

    @property
    def most_cells(self) -> int:
        """Of a table."""
        return int(np.clip(self.rows, _FEWEST_CELLS, _MOST_CELLS))

    @property
    def dtype(self) -> type:
        """Of the work on the rows."""
        return np.float32 if self.rows <= _MOST_IN_FLOAT32 else np.float64

    def on(self, scaling: TermScaling) -> Self:
        """The same priors, for terms that have the same means but other units."""
        change = self.scaling.matrix @ scaling.inverse
        precision = change.T @ self.precision @ change
        return dataclasses.replace(self, scaling=scaling, precision=precision)

    def sharing(self, shared: Copies, typical: Copies) -> Self:
        """For copies of a long table, which differ from a `typical` one in only a few rows.

        Each family is fitted to that table once. The likelihood of the `shared` rows is then taken
        as Gaussian about that fit, so that a copy has only its own rows to pass over. The error is
        first order in a copy's distance from the typical one, which should thus be their mean.
        """
        return dataclasses.replace(self, reference=(shared, typical))

    def log_scores(self, parts: Parts, families: FamilyBatch) -> Float[np.ndarray, " families"]:
        """The score of each family."""
        scores = np.empty(len(families.nodes))
        for places, found in self.map(LogisticFits.log_scores, parts, families):
            scores[places] = found
        return scores

    def map(
        self, summarise: Callable[[LogisticFits], T], parts: Parts, families: FamilyBatch
    ) -> Iterator[tuple[Int[np.ndarray, " batch"], T]]:
        """The places of each batch of families, and the summary of its fits.

        The families of a batch have one kind of child, and equally many terms. Either all or none
        of them are fitted to the cells of their tables, which stand for the rows.
        """
        encoding, terms = self.scaling.encoding, self.scaling.terms_of(families.parents)
        counts, sizes = (terms >= 0).sum(axis=1), encoding.discrete.sizes[families.nodes]
        kinds, batches = 2 * sizes + encoding.cumulative[families.nodes], []
        rows = sum(part.rows for part in (parts[1:] if self.reference else parts))
        cells = self._table_cells(families)
        counted = cells <= (rows - _CELLS_OVERHEAD) / _CELL_COST
        for group in groups(2 * (kinds * (terms.shape[1] + 1) + counts) + counted):
            length = _CELL_COST * cells[group].max() if counted[group[0]] else rows
            size = max(int(_BATCH / (counts[group[0]] + sizes[group[0]]) / (length + 100)), 1)
            batches += np.split(group[cells[group].argsort()], range(size, len(group), size))

        def fit_batch(batch: Int[np.ndarray, " batch"]) -> T:
            own_terms = terms[batch, : counts[batch[0]]]
            return summarise(self._fit(parts, families.at(batch), own_terms, counted[batch[0]]))

        with one_blas_thread():
            return zip(batches, parallel_map(fit_batch, batches), strict=True)

    def _table_cells(self, families: FamilyBatch) -> Float[np.ndarray, " families"]:
        """The size of each family's table, or infinity if it may not have one."""
        sizes = np.append(self.scaling.encoding.discrete.sizes, 1)
        settings = sizes[families.parents].prod(axis=1, dtype=float)
        cells = sizes[families.nodes] * settings
        return np.where((cells > 0) & ((cells <= self.most_cells) | (settings == 1)), cells, np.inf)

    def _fit(self, parts: Parts, families: FamilyBatch, terms: Sets, counted: bool) -> LogisticFits:
        (copies, nodes, parents), encoding = families, self.scaling.encoding
        size, small = encoding.discrete.sizes[nodes[0]], self._table_cells(families) < np.inf
        _, first, which = np.unique(copies * len(self.children) + nodes, True, True)
        alone = ContingencyTables.of(parts, families._replace(parents=parents[:, :0]).at(first))
        table, totals = np.full(len(nodes), -np.inf), alone.counts.reshape(-1, size)[which]
        if small.any():
            tables = ContingencyTables.of(parts, families.at(small))
            table[small] = tables.log_evidence(self.ess)
        further = bool(self.reference) and not counted
        if counted:
            members, weights = tables.as_rows()
            places = encoding.tied.owners[terms, None] == np.column_stack([nodes, parents])[:, None]
            of_terms = members[np.arange(len(nodes))[:, None], places.argmax(axis=2)]
            design = [self.scaling.level_design[of_terms, terms[..., None]]]
            likelihood = self._kind(nodes[0])(members[:, 0], weights, totals, design, np.float64)
        else:
            likelihood = self._of_rows(parts[further:], families, terms, totals, further)
        if further:
            laplace = update_regressions(likelihood, self._shared_fits(families, terms, totals))
        else:
            laplace = fit_regressions(likelihood, self.precision[terms[:, :, None], terms[:, None]])
        log_factors = laplace.log_evidence - likelihood.without_parents
        return LogisticFits(table, log_factors + alone.log_evidence(self.ess)[which], laplace)

    def _kind(self, node: int) -> type[LogisticLikelihood]:
        encoding = self.scaling.encoding
        ordered = encoding.discrete.sizes[node] == 2 or encoding.cumulative[node]
        return CumulativeLogit if ordered else MultinomialLogit

    def _of_rows(
        self, parts: Parts, families: FamilyBatch, terms: Sets, totals: Totals, further: bool
    ) -> LogisticLikelihood:
        copies, nodes, _ = families
        rows = codes_of(parts, copies, nodes), weights_of(parts, nodes), totals
        return self._kind(nodes[0])(*rows, design_of(parts, copies, terms), self.dtype, further)

    def _shared_fits(self, families: FamilyBatch, terms: Sets, totals: Totals) -> PartialFits:
        """The regressions of the shared rows alone. The latest are remembered."""
        if len(self._shared) > _MOST_SHARED_FITS:
            self._shared.clear()
        plain, fits = dataclasses.replace(self, reference=()), []
        for place, key in enumerate(family_keys(*families[1:])):
            if not (fit := self._shared.get(key)):
                one = families.at([place]), terms[[place]]
                whole = plain._fit(self.reference, *one, counted=False).laplace
                others = self._of_rows(self.reference[1:], *one, totals[[place]], further=True)
                fit = self._shared[key] = downdate_regressions(others, whole)
            fits.append(fit)
        return jax.tree.map(lambda *parts: np.concatenate(parts), *fits)


class LogisticFamilies:
    """A model, bound to complete data whose labels are the levels of its encoding."""

    def __init__(self, model: LogisticModel, data: Dataset) -> None:
        self._model, self.children, self._memo = model, model.children, FamilyMemo()
        values = data.encoded(model.scaling.encoding.categorical)
        self._parts = [Copies(model.scaling, values, data.weights, ~data.intervened, model.dtype)]

    @property
    def cost(self) -> int:
        """As `LocalScore.cost`."""
        return 4 * self._parts[0].rows + 500

    def log_scores(self, nodes: Int[np.ndarray, " sets"], parents: Sets) -> Float[np.ndarray, " m"]:
        """The score of each child given its parents. The answers are remembered."""
        return self._memo(lambda new: self._model.log_scores(self._parts, new), nodes, parents)

    def posterior(self, dags: Draws) -> LogisticPosterior:
        """The regressions of the families that occur in some DAGs."""
        model, (nodes, parents, _) = self._model, dags.distinct()
        wanted = self.children[nodes] & (parents >= 0).any(axis=1)
        families = FamilyBatch(0 * nodes, nodes, rising(parents)).at(wanted)
        found = model.map(_summary, self._parts, families)
        order, shares, sizes, modes, roots = (
            np.concatenate(parts)
            for parts in zip(*((rows, *summary) for rows, summary in found), _NOTHING, strict=True)
        )
        common = self.children, model.most_cells, model.scaling.shift, np.diag(model.scaling.matrix)
        return LogisticPosterior(
            *common, np.column_stack(families[1:])[order], shares, sizes, modes, roots
        )


_NOTHING = np.zeros(0, int), np.zeros(0), np.zeros(0, int), np.zeros(0), np.zeros(0)


def _summary(fits: LogisticFits) -> tuple[np.ndarray, ...]:
    """The fields of `LogisticPosterior`, from `table_shares` on."""
    modes = fits.laplace.modes
    sizes = np.full(len(modes), modes.shape[1])
    return fits.table_shares(), sizes, modes.ravel(), fits.laplace.roots().ravel()
