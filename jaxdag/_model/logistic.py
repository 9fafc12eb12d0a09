"""The marginal likelihood of a discrete child that follows a logistic regression or a full table.

Where the parents are discrete and their table is small, each of the two has half the prior. Without
parents they are one model, so the regression counts by its Bayes factor against that.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg, special

from jaxdag._data.dataset import Dataset
from jaxdag._data.encoding import Encoding
from jaxdag._data.moments import scales
from jaxdag._graphs.dag import compacted
from jaxdag._graphs.draws import Draws, groups
from jaxdag._model.laplace import (
    BLOCK_ROWS,
    CumulativeLogit,
    Laplace,
    LogisticLikelihood,
    MultinomialLogit,
    contrast_precision,
    fit_regressions,
)
from jaxdag._model.logistic_posterior import LogisticPosterior
from jaxdag._support.blas import one_blas_thread
from jaxdag._support.runtime import parallel_map

T = TypeVar("T")

Sets = Int[np.ndarray, "sets width"]

_PRIOR_ROWS = 0.5
"""The intercepts' prior is this weight on each level, in a row whose parents are at their means."""

_FEWEST_CELLS, _MOST_CELLS = 32, 4096
"""Between these limits, a table may have as many cells as there are rows."""

_BATCH = 2**19
"""The regressors of one batch of fits have about this many numbers, and so stay in the cache."""

_MOST_IN_FLOAT32 = 50_000
"""Up to this many rows, single precision halves the time and costs a score less than 0.01."""

_MOST_REMEMBERED, _MOST_KEPT = 2**21, 2**26
"""So many scores are remembered, and so many numbers in the children's copies of the design."""


class _Fits(NamedTuple):
    """The log marginal likelihoods of some sets under each model, and the regressions."""

    table: Float[np.ndarray, " sets"]
    regression: Float[np.ndarray, " sets"]
    laplace: Laplace


class LogisticFamilies:
    """The families of the `children`, bound to data whose labels are the encoding's levels."""

    def __init__(
        self,
        data: Dataset,
        encoding: Encoding,
        children: Bool[np.ndarray, " n"],
        ess: float,
        scale: float,
    ) -> None:
        self.children, self._encoding, self._data, self._ess = children, encoding, data, ess
        self._most_cells = int(np.clip(data.weights.sum(), _FEWEST_CELLS, _MOST_CELLS))
        tied, discrete = encoding.tied, encoding.discrete.categorical
        codes = np.where(discrete, data.encoded(discrete), 0).astype(np.int32)
        self._codes = np.pad(codes.T, [(0, 1), (0, 0)])  # Padding reads the last row.
        design = tied.design(data.encoded(encoding.categorical), np.arange(len(tied.owners)))
        self._shift, spread = scales(design, data.weights)
        # A slope of `scale` is for a change of level, or for two standard deviations.
        two_levels = tied.categorical | (encoding.discrete.sizes == 2)
        self._unit = np.where(
            two_levels[tied.owners], encoding.steps[tied.owners], 2 * np.where(spread, spread, 1)
        )
        precision = np.float32 if data.weights.sum() <= _MOST_IN_FLOAT32 else np.float64
        self._design = np.ascontiguousarray(((design - self._shift) / self._unit).T, precision)
        blocks = (contrast_precision(size or 2) for size in tied.sizes.tolist() if size != 1)
        self._precision = linalg.block_diag(*blocks) / scale**2
        self._remembered: dict[bytes, float] = {}
        self._likelihood = functools.lru_cache(_MOST_KEPT // design.size + 2)(self._likelihood_of)

    @property
    def cost(self) -> int:
        """As `LocalScore.cost`."""
        return 4 * len(self._data.weights) + 500

    def log_scores(self, nodes: Int[np.ndarray, " sets"], parents: Sets) -> Float[np.ndarray, " m"]:
        """The score of each child given its parents. The answers are remembered."""
        jobs = np.column_stack([nodes, compacted(parents, parents.shape[1])]).astype(np.int32)
        keys = [job.tobytes().rstrip(b"\xff") for job in jobs]
        known = self._remembered = (
            self._remembered if len(self._remembered) < _MOST_REMEMBERED else {}
        )
        if new := {key: row for row, key in enumerate(keys) if key not in known}:
            unknown, scores = jobs[list(new.values())], np.empty(len(new))
            for rows, found in self._map(_log_scores, unknown[:, 0], unknown[:, 1:]):
                scores[rows] = found
            known.update(zip(new, scores.tolist(), strict=True))
        return np.array([known[key] for key in keys])

    def posterior(self, dags: Draws) -> LogisticPosterior:
        """The regressions of the families that occur in some DAGs."""
        used = np.unique(dags.first[:-1] + dags.choices)
        nodes, parents = np.searchsorted(dags.first, used, "right") - 1, dags.families[used]
        wanted = self.children[nodes] & (parents >= 0).any(axis=1)
        nodes, parents = nodes[wanted], parents[wanted]
        found = list(self._map(_summary, nodes, parents))
        order, shares, sizes, modes, roots = (
            np.concatenate(parts)
            for parts in zip(*((rows, *summary) for rows, summary in found), _NOTHING, strict=True)
        )
        families = np.column_stack([nodes, _rising(parents)])[order]
        common = self.children, self._most_cells, self._shift, self._unit
        return LogisticPosterior(*common, families, shares, sizes, modes, roots)

    def _map(
        self, summarise: Callable[[_Fits], T], nodes: Int[np.ndarray, " sets"], parents: Sets
    ) -> Iterator[tuple[Int[np.ndarray, " batch"], T]]:
        """The places of each batch of families, and the summary of its fits."""
        for places in groups(nodes):
            for batch, summary in self._of_child(summarise, int(nodes[places[0]]), parents[places]):
                yield places[batch], summary

    def _of_child(
        self, summarise: Callable[[_Fits], T], node: int, sets: Sets
    ) -> Iterator[tuple[Int[np.ndarray, " batch"], T]]:
        """`_map` for one child. The sets of a batch have equally many terms."""
        terms = _rising(self._encoding.tied.blocks[sets].reshape(len(sets), -1))
        counts, (likelihood, rows, null) = (terms >= 0).sum(axis=1), self._likelihood(node)

        def fit_batch(batch: Int[np.ndarray, " batch"]) -> T:
            laplace = fit_regressions(likelihood, terms[batch, : counts[batch[0]]], self._precision)
            table = self._table_scores(node, sets[batch], rows)
            return summarise(_Fits(table, laplace.log_evidence + null, laplace))

        batches = []
        for group in groups(counts):
            regressors = counts[group[0]] + self._size(node)
            size = max(_BATCH // (regressors * min(len(rows) + 100, BLOCK_ROWS)), 1)
            batches += np.split(group, range(size, len(group), size))
        with one_blas_thread():
            results = parallel_map(fit_batch, batches) if batches[1:] else [fit_batch(batches[0])]
        return zip(batches, results, strict=True)

    def _likelihood_of(
        self, node: int
    ) -> tuple[LogisticLikelihood, Int[np.ndarray, " rows"], float]:
        """The likelihood, the rows in which the child was not set, and the evidence's constant."""
        rows, size = np.flatnonzero(~self._data.intervened[:, node]), self._size(node)
        kind = CumulativeLogit if size == 2 or self._encoding.cumulative[node] else MultinomialLogit
        likelihood = kind(
            np.r_[self._codes[node, rows], :size],
            np.r_[self._data.weights[rows], np.full(size, _PRIOR_ROWS)],
            np.pad(self._design[:, rows], [(0, 0), (0, size)]),
        )
        alone = fit_regressions(likelihood, np.zeros((1, 0), int), self._precision)
        table = self._table_scores(node, np.full((1, 1), -1), rows)
        return likelihood, rows, table[0] - alone.log_evidence[0]

    def _table_scores(
        self, node: int, sets: Sets, rows: Int[np.ndarray, " rows"]
    ) -> Float[np.ndarray, " sets"]:
        """BDeu, or -inf where a parent is numeric or the table is too large."""
        size, sizes = self._size(node), np.append(self._encoding.discrete.sizes, 1)[sets]
        cells, scores = size * sizes.prod(axis=1, dtype=float), np.full(len(sets), -np.inf)
        small = (cells > 0) & ((cells <= self._most_cells) | (cells == size))
        if not small.any():
            return scores
        sets, sizes, cells = sets[small], sizes[small], cells[small, None]
        room, numbers = int(cells.max()), np.zeros((len(sets), 1), np.int32)
        for parents, levels in zip(sets.T, sizes.T.astype(np.int32), strict=True):
            if (parents >= 0).any():
                numbers = numbers * levels[:, None] + self._codes[parents]
        numbers = numbers * size + self._codes[node] + room * np.arange(len(sets))[:, None]
        weights = np.tile(self._data.weights[rows], len(sets))
        flat = np.bincount(numbers[:, rows].ravel(), weights, room * len(sets))
        counts = flat.reshape(len(sets), -1, size)
        scores[small] = _log_rising(self._ess / cells, counts.reshape(len(sets), -1))
        scores[small] -= _log_rising(self._ess / cells * size, counts.sum(axis=2))
        return scores

    def _size(self, node: int) -> int:
        return int(self._encoding.discrete.sizes[node])


_NOTHING = np.zeros(0, int), np.zeros(0), np.zeros(0, int), np.zeros(0), np.zeros(0)


def _log_scores(fits: _Fits) -> Float[np.ndarray, " sets"]:
    return np.logaddexp(fits.table, fits.regression) - np.log(2) * (fits.table > -np.inf)


def _summary(fits: _Fits) -> tuple[np.ndarray, ...]:
    """The fields of `LogisticPosterior`, from `table_shares` on."""
    _, modes, precisions = fits.laplace
    roots = np.linalg.inv(np.linalg.cholesky(precisions)).mT
    shares, sizes = special.expit(fits.table - fits.regression), np.full(len(modes), modes.shape[1])
    return shares, sizes, modes.ravel(), roots.ravel()


def _log_rising(
    priors: Float[np.ndarray, "sets 1"], counts: Float[np.ndarray, "sets cells"]
) -> Float[np.ndarray, " sets"]:
    """The sum over the cells of log Gamma(prior + count) - log Gamma(prior)."""
    sets, cells = np.nonzero(counts)
    terms = (
        special.gammaln(priors[sets, 0] + counts[sets, cells]) - special.gammaln(priors)[sets, 0]
    )
    return np.bincount(sets, terms, len(counts))


def _rising(lists: Sets) -> Sets:
    """Lists in rising order, with their padding last."""
    return np.sort(lists.astype(np.int32).view(np.uint32), axis=1).view(np.int32)
