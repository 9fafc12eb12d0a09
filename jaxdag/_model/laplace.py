"""Logistic regressions, fitted many at a time by Newton's method, with Laplace's approximation.

A child with K + 1 levels has K intercepts. They get a flat prior, since the caller adds a few rows
in its place, and the slopes get a Gaussian one. The parameters are the intercepts, and then each
term's slopes. The number of terms differs from one family to the next, so this runs in NumPy.
The work on the rows has the precision of the design, and the rest has float64.
"""

import abc
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdag._data.moments import Weights

Design = Float[np.ndarray, "terms rows"]
Regressors = Float[np.ndarray, "fits constants+terms rows"]
Points = Float[np.ndarray, "fits p"]
Matrices = Float[np.ndarray, "fits p p"]
Expansion = tuple[Float[np.ndarray, " fits"], Points, Matrices]
"""A log density, its gradient, and minus its Hessian."""

BLOCK_ROWS = 2048
"""The sums go over blocks of at most this many rows, which stay in the cache."""

_SETTLED = 0.005
"""Newton's method ends when its next step would gain less than this many nats."""

_MOST_STEPS = 100

_MOST_LOGIT = 30.0
"""Beyond it, a probability would round to 1, or its products would underflow in float32."""

_SYMMETRIC_FROM = 32


class LogisticLikelihood(abc.ABC):
    """The likelihood of one child's weighted rows, in which every level must occur.

    Attributes:
        intercepts: Their best values when there is no parent.
        coupling: The prior precision among the slopes of one term.
    """

    intercepts: Float[np.ndarray, " K"]
    coupling: Float[np.ndarray, "slopes slopes"]

    def __init__(self, constants: Design, design: Design) -> None:
        """The regressors are the intercepts' `constants` and the terms, in blocks of rows."""
        self._constants = np.arange(len(constants))
        count = -(-design.shape[1] // BLOCK_ROWS)
        ends = np.arange(count + 1) * design.shape[1] // count
        self._blocks = [
            (rows, np.vstack([constants[:, rows], design[:, rows]], dtype=design.dtype))
            for rows in itertools.starmap(slice, itertools.pairwise(ends))
        ]

    def expand(self, points: Points, terms: Int[np.ndarray, "fits terms"]) -> Expansion:
        """The log likelihood of each fit, which has its own terms, at its point."""
        constants = np.broadcast_to(self._constants, (len(terms), len(self._constants)))
        places = np.hstack([constants, terms + len(self._constants)])
        parts = [
            self._of_rows(points.astype(block.dtype), block[places], rows)
            for rows, block in self._blocks
        ]
        value, gradient, hessian = (
            np.sum(x, axis=0, dtype=float) for x in zip(*parts, strict=True)
        )
        return value, gradient, hessian

    @abc.abstractmethod
    def _of_rows(self, points: Points, regressors: Regressors, rows: slice) -> Expansion:
        """What one block of rows adds."""


class CumulativeLogit(LogisticLikelihood):
    """Proportional odds: P(y > k) is the logistic function of `intercepts[k] + slopes @ x`.

    With s that function, s(a) - s(b) = s(a) s(-b) (1 - exp(b - a)). So a row counts as up to two
    rows of a binary regression, and the last factor depends on the intercepts alone.
    """

    def __init__(self, levels: Int[np.ndarray, " rows"], weights: Weights, design: Design) -> None:
        self._counts, self.coupling = np.bincount(levels, weights), np.ones((1, 1))
        lower = self._counts.cumsum()[:-1]
        self.intercepts = np.log(self._counts.sum() - lower) - np.log(lower)
        above, below = np.flatnonzero(levels), np.flatnonzero(levels < len(lower))
        rows = np.r_[above, below]
        signs = np.repeat([-1, 1], [len(above), len(below)]).astype(np.int8)
        cuts = np.arange(len(lower))[:, None] == np.r_[levels[above] - 1, levels[below]]
        self._weights = weights[rows]
        super().__init__(cuts * signs, design[:, rows] * signs)

    def expand(self, points: Points, terms: Int[np.ndarray, "fits terms"]) -> Expansion:
        value, gradient, hessian = super().expand(points, terms)
        if (cuts := len(self.intercepts)) > 1:
            to_gaps, counts = -np.diff(np.eye(cuts), axis=0), self._counts[1:-1]
            gaps = points[:, :cuts] @ to_gaps.T
            odds = np.expm1(np.where(gaps > 0, np.minimum(gaps, _MOST_LOGIT), 1))
            value = np.where((gaps > 0).all(axis=1), value - np.log1p(1 / odds) @ counts, -np.inf)
            gradient[:, :cuts] += (counts / odds) @ to_gaps
            curvatures = counts / odds * (1 + 1 / odds)
            hessian[:, :cuts, :cuts] += (to_gaps.T * curvatures[:, None]) @ to_gaps
        return value, gradient, hessian

    def _of_rows(self, points: Points, regressors: Regressors, rows: slice) -> Expansion:
        against, weights = points[:, None] @ regressors, self._weights[rows]
        capped = np.minimum(against, _MOST_LOGIT)
        odds_against = np.exp(capped)
        totals = 1 + odds_against
        value = -(np.log(totals) + (against - capped))[:, 0].astype(float) @ weights
        misses = odds_against / totals * weights.astype(totals.dtype)
        return value, -(regressors @ misses.mT)[..., 0], _gram(regressors, misses / totals)


class MultinomialLogit(LogisticLikelihood):
    """Each level but the first has its own log odds against that one, linear in the terms.

    The prior gives the contrast of any two levels the same spread, so their order does not matter.
    """

    def __init__(self, levels: Int[np.ndarray, " rows"], weights: Weights, design: Design) -> None:
        counts = np.bincount(levels, weights)
        self._weights, self.intercepts = weights, np.log(counts[1:] / counts[0])
        self._observed = np.arange(len(counts))[:, None] == levels
        self.coupling = contrast_precision(len(counts))
        super().__init__(np.ones((1, len(levels))), design)

    def _of_rows(self, points: Points, regressors: Regressors, rows: slice) -> Expansion:
        (fits, terms, _), others = regressors.shape, len(self.intercepts)
        observed, logits = self._observed[:, rows], points.reshape(fits, terms, -1).mT @ regressors
        peaks = logits.max(axis=1, keepdims=True, initial=0)
        logits -= peaks
        odds = np.exp(np.maximum(logits, -_MOST_LOGIT))
        totals = np.exp(-np.minimum(peaks, _MOST_LOGIT)) + odds.sum(axis=1, keepdims=True)
        chosen = np.where(observed[0], -peaks, (logits * observed[1:]).sum(axis=1, keepdims=True))
        value = (chosen - np.log(totals))[:, 0].astype(float) @ self._weights[rows]
        shares, weights = odds / totals, self._weights[rows].astype(totals.dtype)
        gradient = regressors @ ((observed[1:] - shares) * weights).mT
        hessian = np.empty((fits, terms, others, terms, others))
        for first, second in itertools.combinations_with_replacement(range(others), 2):
            covariances = weights * shares[:, first] * abs((first == second) - shares[:, second])
            block = _gram(regressors, covariances[:, None]) * (1 if first == second else -1)
            hessian[:, :, first, :, second] = hessian[:, :, second, :, first] = block
        return value, gradient.reshape(fits, -1), hessian.reshape(fits, *[terms * others] * 2)


def _gram(regressors: Regressors, weights: Float[np.ndarray, "fits 1 rows"]) -> Matrices:
    """The weighted products of the regressors. BLAS gains from symmetry only in a large matrix."""
    if regressors.shape[1] < _SYMMETRIC_FROM:
        return (regressors * weights) @ regressors.mT
    scaled = regressors * np.sqrt(weights)
    return scaled @ scaled.mT


def contrast_precision(levels: int) -> Float[np.ndarray, "levels-1 levels-1"]:
    """For the differences from the first level, when each difference of two has variance 1."""
    return 2 * (np.eye(levels - 1) - 1 / levels)


class Laplace(NamedTuple):
    """Gaussian posteriors. The log evidence lacks a constant, which only the child decides."""

    log_evidence: Float[np.ndarray, " fits"]
    modes: Points
    precisions: Matrices


def fit_regressions(
    likelihood: LogisticLikelihood,
    terms: Int[np.ndarray, "fits terms"],
    precision: Float[np.ndarray, "all_terms all_terms"],
) -> Laplace:
    """Find each posterior mode, from slopes of zero. `precision` is the prior's, among the terms.

    The log posterior is concave, and a step that lowers it is halved.
    """
    first, fits = len(likelihood.intercepts), len(terms)
    slopes = np.kron(precision[terms[:, :, None], terms[:, None]], likelihood.coupling)
    prior = np.pad(slopes, [(0, 0), (first, 0), (first, 0)])
    points, steps = np.zeros((2, *prior.shape[:2]))
    points[:, :first] = likelihood.intercepts
    values, gains, hessians = np.full(fits, -np.inf), np.full(fits, np.inf), np.empty_like(prior)
    active = np.arange(fits)
    for _ in range(_MOST_STEPS):
        trial = points[active] + steps[active]
        value, gradient, hessian = likelihood.expand(trial, terms[active])
        pull = (prior[active] @ trial[..., None])[..., 0]
        value -= (pull * trial).sum(axis=1) / 2
        better = value > values[active]
        moved, gradient = active[better], (gradient - pull)[better]
        points[moved], values[moved] = trial[better], value[better]
        hessians[moved] = hessian[better] + prior[moved]
        steps[moved] = np.linalg.solve(hessians[moved], gradient[..., None])[..., 0]
        gains[moved] = (steps[moved] * gradient).sum(axis=1) / 2
        steps[active[~better]] /= 2
        if not len(active := active[gains[active] > _SETTLED]):
            break
    volumes = np.linalg.slogdet(slopes)[1] - np.linalg.slogdet(hessians)[1]
    return Laplace(values + np.minimum(gains, _SETTLED) + volumes / 2, points, hessians)
