"""Logistic regressions, fitted many at a time by Newton's method, with Laplace's approximation.

A child with K + 1 levels has K intercepts. Their prior is a few more rows, and the slopes get a
Gaussian one. The parameters are the intercepts, and then each term's slopes. The number of terms
differs from one family to the next, so this runs in NumPy. The work on the rows has the precision
that the caller chooses, and the rest has float64.
"""

import abc
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

RowLevels = Int[np.ndarray, "fits rows"]
RowWeights = Float[np.ndarray, "fits rows"]
Regressors = Float[np.ndarray, "fits terms rows"]
Points = Float[np.ndarray, "fits p"]
Matrices = Float[np.ndarray, "fits p p"]
Expansion = tuple[Float[np.ndarray, " fits"], Points, Matrices]
"""A log density, its gradient, and minus its Hessian."""

_PRIOR_ROWS = 0.5
"""The intercepts' prior is this weight on each level, in a row whose terms are zero."""

_SETTLED = 0.005
"""Newton's method ends when its next step would gain less than this many nats."""

_MOST_STEPS = 100

_MOST_LOGIT = 30.0
"""Beyond it, a probability would round to 1, or its products would underflow in float32."""

_SYMMETRIC_FROM, _THIN, _LONG = 32, 20, 1000
"""The numbers of terms and of rows that decide how a Hessian is multiplied out."""


class LogisticLikelihood(abc.ABC):
    """The likelihoods of some fits, each with its own child, weights and terms.

    Args:
        counts: The total weight of each level.
        design: The terms, in consecutive blocks of rows.
        further: Whether these rows add to an earlier fit, which has had the prior's. `counts` are
            then those of both.

    Attributes:
        intercepts: Their best values when there is no parent.
        log_jacobian: Of the levels' probabilities by the intercepts, at those values.
        coupling: The prior precision among the slopes of one term.
    """

    intercepts: Float[np.ndarray, "fits K"]
    log_jacobian: Float[np.ndarray, " fits"]
    coupling: Float[np.ndarray, "slopes slopes"]

    def __init__(
        self,
        levels: RowLevels,
        weights: RowWeights,
        counts: Float[np.ndarray, "fits K+1"],
        design: Sequence[Regressors],
        precision: type,
        further: bool = False,
    ) -> None:
        self._counts, self._precision = counts + _PRIOR_ROWS, precision
        self._shares = self._counts / self._counts.sum(axis=1, keepdims=True)
        every = np.broadcast_to(np.arange(counts.shape[1], dtype=levels.dtype), counts.shape)
        weights = np.hstack([weights, np.full(counts.shape, 0 if further else _PRIOR_ROWS)])
        self._prepare(np.hstack([levels, every]), weights, design)

    @property
    def without_parents(self) -> Float[np.ndarray, " fits"]:
        """Laplace's approximation of the intercepts alone, less the constant that all share."""
        logs, rows = np.log(self._shares), self._counts.sum(axis=1)
        information = self.intercepts.shape[1] * np.log(rows) - logs.sum(axis=1)
        return (self._counts * logs).sum(axis=1) - information / 2 - self.log_jacobian

    @abc.abstractmethod
    def expand(self, points: Points, fits: Any) -> Expansion:
        """The log likelihood of some fits, each at its point."""

    @abc.abstractmethod
    def _prepare(
        self, levels: RowLevels, weights: RowWeights, design: Sequence[Regressors]
    ) -> None:
        """Lay out the rows. The prior's come last, and are not in the design."""

    def _stacked(self, constants: int, rows: int, design: Sequence[Regressors]) -> Regressors:
        """Room for some constants, and then the terms."""
        (fits, terms, _), start = design[0].shape, 0
        regressors: Regressors = np.zeros((fits, constants + terms, rows), self._precision)
        for block in design:
            regressors[:, constants:, start : (start := start + block.shape[2])] = block
        return regressors


class CumulativeLogit(LogisticLikelihood):
    """Proportional odds: P(y > k) is the logistic function of `intercepts[k] + slopes @ x`.

    With s that function, s(a) - s(b) = s(a) s(-b) (1 - exp(b - a)). So a row counts as up to two
    rows of a binary regression, and the last factor depends on the intercepts alone.
    """

    def _prepare(
        self, levels: RowLevels, weights: RowWeights, design: Sequence[Regressors]
    ) -> None:
        lower, rows = self._shares.cumsum(axis=1)[:, :-1], levels.shape[1]
        self.intercepts, self.coupling = np.log(1 / lower - 1), np.ones((1, 1))
        self.log_jacobian, count = np.log(lower * (1 - lower)).sum(axis=1), lower.shape[1]
        inner = (levels > 0) & (levels < count)
        twice = np.flatnonzero(inner.any(axis=0))
        self._inner_counts = np.array([np.vecdot(weights, levels == k) for k in range(1, count)]).T
        self._weights = np.hstack([weights, weights[:, twice] * inner[:, twice]])
        cuts = np.hstack([np.maximum(levels - 1, 0), levels[:, twice]])
        regressors = self._regressors = self._stacked(count, rows + len(twice), design)
        regressors[:, count:, rows:] = regressors[:, count:].take(twice, axis=2)
        regressors[:, :count] = cuts[:, None] == np.arange(count, dtype=cuts.dtype)[:, None]
        regressors[..., :rows] *= 1 - 2 * (levels[:, None] > 0).astype(self._precision)

    def expand(self, points: Points, fits: Any) -> Expansion:
        value, gradient, hessian = self._of_binary_rows(points, fits)
        if (cuts := self.intercepts.shape[1]) > 1:
            to_gaps, counts = -np.diff(np.eye(cuts), axis=0), self._inner_counts[fits]
            gaps = points[:, :cuts] @ to_gaps.T
            odds = np.expm1(np.where(gaps > 0, np.minimum(gaps, _MOST_LOGIT), 1))
            value -= np.where(gaps > 0, np.log1p(1 / odds) * counts, np.inf).sum(axis=1)
            gradient[:, :cuts] += (counts / odds) @ to_gaps
            curvatures = counts / odds * (1 + 1 / odds)
            hessian[:, :cuts, :cuts] += (to_gaps.T * curvatures[:, None]) @ to_gaps
        return value, gradient, hessian

    def _of_binary_rows(self, points: Points, fits: Any) -> Expansion:
        regressors, weights = self._regressors[fits], self._weights[fits]
        against = points[:, None].astype(self._precision) @ regressors
        capped = np.minimum(against, _MOST_LOGIT)
        odds_against = np.exp(capped)
        totals = 1 + odds_against
        value = -np.vecdot((np.log(totals) + (against - capped))[:, 0].astype(float), weights)
        misses = odds_against / totals * weights[:, None].astype(self._precision)
        gradient = -(regressors @ misses.mT)[..., 0]
        return value, gradient.astype(float), _gram(regressors, misses / totals).astype(float)


class MultinomialLogit(LogisticLikelihood):
    """Each level but the first has its own log odds against that one, linear in the terms.

    The prior gives the contrast of any two levels the same spread, so their order does not matter.
    """

    def _prepare(
        self, levels: RowLevels, weights: RowWeights, design: Sequence[Regressors]
    ) -> None:
        logs, size = np.log(self._shares), self._shares.shape[1]
        self.intercepts, self.log_jacobian = logs[:, 1:] - logs[:, :1], logs.sum(axis=1)
        self._observed = levels[:, None] == np.arange(size, dtype=levels.dtype)[:, None]
        self._weights, self.coupling = weights, contrast_precision(size)
        self._regressors = self._stacked(1, levels.shape[1], design)
        self._regressors[:, 0] = 1

    def expand(self, points: Points, fits: Any) -> Expansion:
        regressors, observed = self._regressors[fits], self._observed[fits]
        (count, terms, _), others = regressors.shape, self.intercepts.shape[1]
        logits = points.astype(self._precision).reshape(count, terms, -1).mT @ regressors
        peaks = logits.max(axis=1, keepdims=True, initial=0)
        logits -= peaks
        odds = np.exp(np.maximum(logits, -_MOST_LOGIT))
        totals = np.exp(-np.minimum(peaks, _MOST_LOGIT)) + odds.sum(axis=1, keepdims=True)
        chosen = (logits * observed[:, 1:]).sum(axis=1, keepdims=True) - peaks * observed[:, :1]
        value = np.vecdot((chosen - np.log(totals))[:, 0].astype(float), self._weights[fits])
        shares, weights = odds / totals, self._weights[fits].astype(self._precision)
        gradient = regressors @ ((observed[:, 1:] - shares) * weights[:, None]).mT
        hessian = np.empty((count, terms, others, terms, others))
        for first, second in itertools.combinations_with_replacement(range(others), 2):
            covariances = weights * shares[:, first] * abs((first == second) - shares[:, second])
            block = _gram(regressors, covariances[:, None]) * (1 if first == second else -1)
            hessian[:, :, first, :, second] = hessian[:, :, second, :, first] = block
        return value, gradient.reshape(count, -1), hessian.reshape(count, *[terms * others] * 2)


def _gram(regressors: Regressors, weights: Float[np.ndarray, "fits 1 rows"]) -> Matrices:
    """The weighted products of the regressors. BLAS multiplies long, thin matrices poorly."""
    fits, terms, rows = regressors.shape
    if terms >= _SYMMETRIC_FROM:
        scaled = regressors * np.sqrt(weights)
        return scaled @ scaled.mT
    if rows < _LONG or terms > _THIN:
        return (regressors * weights) @ regressors.mT
    gram = np.empty((fits, terms, terms), regressors.dtype)
    for term in range(terms):
        products = np.vecdot(regressors[:, term, None] * weights, regressors[:, : term + 1])
        gram[:, term, : term + 1] = gram[:, : term + 1, term] = products
    return gram


def contrast_precision(levels: int) -> Float[np.ndarray, "levels-1 levels-1"]:
    """For the differences from the first level, when each difference of two has variance 1."""
    return 2 * (np.eye(levels - 1) - 1 / levels)


class Laplace(NamedTuple):
    """Gaussian posteriors, and their log evidence, less the constant that all fits share."""

    log_evidence: Float[np.ndarray, " fits"]
    modes: Points
    precisions: Matrices

    def roots(self) -> Matrices:
        """The square roots of the covariances."""
        return np.linalg.inv(np.linalg.cholesky(self.precisions)).mT


def fit_regressions(
    likelihood: LogisticLikelihood, precision: Float[np.ndarray, "fits terms terms"]
) -> Laplace:
    """Find each posterior mode, from slopes of 0. `precision` is the prior's, among the terms."""
    (fits, first), slopes = likelihood.intercepts.shape, np.kron(precision, likelihood.coupling)
    prior = np.zeros((fits, *[first + slopes.shape[1]] * 2))
    means = np.zeros(prior.shape[:2])
    prior[:, first:, first:], means[:, :first] = slopes, likelihood.intercepts
    return _climb(likelihood, means, means, prior, np.linalg.slogdet(slopes)[1] / 2)


class PartialFits(NamedTuple):
    """Gaussian posteriors from most of the rows, and the modes that all of those had."""

    posteriors: Laplace
    starts: Points


def downdate_regressions(likelihood: LogisticLikelihood, fitted: Laplace) -> PartialFits:
    """Take a few `further` rows out of some fits, by their expansion about the modes."""
    value, gradient, hessian = likelihood.expand(fitted.modes, ...)
    rest = fitted.precisions - hessian
    steps = np.linalg.solve(rest, gradient[..., None])[..., 0]
    volumes = np.linalg.slogdet(fitted.precisions)[1] - np.linalg.slogdet(rest)[1]
    gains = (np.vecdot(steps, gradient) + volumes) / 2 - value
    return PartialFits(
        Laplace(fitted.log_evidence + gains, fitted.modes - steps, rest), fitted.modes
    )


def update_regressions(likelihood: LogisticLikelihood, earlier: PartialFits) -> Laplace:
    """Add a few `further` rows to some fits, whose Gaussians serve as the priors.

    It begins at the `starts`, since a Gaussian's mode can have ordinal intercepts out of order.
    """
    log_evidence, means, prior = earlier.posteriors
    constants = log_evidence + np.linalg.slogdet(prior)[1] / 2
    return _climb(likelihood, earlier.starts, means, prior, constants)


def _climb(
    likelihood: LogisticLikelihood,
    starts: Points,
    means: Points,
    prior: Matrices,
    constants: Float[np.ndarray, " fits"],
) -> Laplace:
    """Newton's method. The log posterior is concave, and a step that lowers it is halved."""
    fits, points, steps = len(means), starts.copy(), np.zeros(means.shape)
    values, gains, hessians = np.full(fits, -np.inf), np.full(fits, np.inf), np.empty_like(prior)
    active = np.arange(fits)
    for _ in range(_MOST_STEPS):
        trial = points[active] + steps[active]
        value, gradient, hessian = likelihood.expand(trial, active if len(active) < fits else ...)
        offsets = trial - means[active]
        pull = (prior[active] @ offsets[..., None])[..., 0]
        value -= (pull * offsets).sum(axis=1) / 2
        better = value > values[active]
        moved, gradient = active[better], (gradient - pull)[better]
        points[moved], values[moved] = trial[better], value[better]
        hessians[moved] = hessian[better] + prior[moved]
        steps[moved] = np.linalg.solve(hessians[moved], gradient[..., None])[..., 0]
        gains[moved] = (steps[moved] * gradient).sum(axis=1) / 2
        steps[active[~better]] /= 2
        if not len(active := active[gains[active] > _SETTLED]):
            break
    peaks = values + np.minimum(gains, _SETTLED)
    return Laplace(constants + peaks - np.linalg.slogdet(hessians)[1] / 2, points, hessians)
