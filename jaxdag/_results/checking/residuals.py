"""Quantile residuals (Dunn and Smyth, 1996): if the model is right, they are independent normals.

They are those of one typical DAG, so each variable has one set of parents.
"""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxdag._data.interventions import Mask
from jaxdag._data.moments import Values, Weights
from jaxdag._model.additive.equations import AdditiveEquations
from jaxdag._model.conjugate import Conjugate
from jaxdag._model.pooled import PooledDraws
from jaxdag._results.checking.findings import FEWEST_ROWS
from jaxdag._results.effects.predictive import level_log_probabilities, student
from jaxdag._support.blas import one_blas_thread

ByRow = Float[np.ndarray, " rows"]

_EQUATIONS = 32


class FittedFamily(NamedTuple):
    """A variable's residuals and fitted values, in the rows that have it and its parents."""

    node: int
    parents: tuple[int, ...]
    values: Values
    residuals: ByRow
    fitted: ByRow


@dataclasses.dataclass(frozen=True)
class QuantileResiduals:
    """Those of every variable that has enough rows.

    Attributes:
        values: The encoded rows, with NaN for gaps.
        table: The residuals, with NaN where there is none.
        parents: Each variable's, in the typical DAG.
    """

    conjugate: Conjugate
    values: Values
    table: Values
    parents: list[tuple[int, ...]]
    families: list[FittedFamily]

    @classmethod
    @one_blas_thread()
    def of(
        cls, pooled: PooledDraws, values: Values, was_set: Mask, rng: np.random.Generator
    ) -> Self:
        """The typical DAG is the draw whose parent sets are the most frequent."""
        dags, table, families = pooled.dags, np.full(values.shape, np.nan), []
        typical = int(
            np.log([np.bincount(sets)[sets] for sets in dags.choices.T]).sum(axis=0).argmax()
        )
        conjugate = pooled.conjugates[pooled.sources[typical]]
        sets = [dags.parents(typical, node) for node in range(values.shape[1])]
        for node, parents in enumerate(sets):
            rows = ~was_set[:, node] & ~np.isnan(values[:, [node, *parents]]).any(axis=1)
            enough = rows.sum() >= FEWEST_ROWS + 2 * len(conjugate.encoding.terms(parents))
            if enough and not conjugate.inputs[node] and np.ptp(values[rows, node]):
                own = values if rows.all() else values[rows]  # A copy for each would fill memory.
                families.append(family_of(conjugate, node, parents, own, rng))
                table[rows, node] = families[-1].residuals
        return cls(conjugate, values, table, sets, families)


def family_of(
    conjugate: Conjugate,
    node: int,
    parents: tuple[int, ...],
    values: Values,
    rng: np.random.Generator,
) -> FittedFamily:
    """A level, or a tie in an additive model, gets a random place within its range."""
    if conjugate.encoding.discrete.sizes[node]:
        shares = np.exp(level_log_probabilities(conjugate, node, parents, values, rng))
        levels = conjugate.encoding.positions(node, values[:, node]) + rng.random(len(values))
        below = (shares * (levels[:, None] - np.arange(shares.shape[1])).clip(0, 1)).sum(axis=1)
        residuals, fitted = special.ndtri(below.clip(1e-12, 1 - 1e-12)), shares[:, -1]
    elif additive := conjugate.additive:
        drawn = additive.draw_family(conjugate.regimes[node], node, parents, _EQUATIONS, rng)
        mean = AdditiveEquations(*(field.mean(axis=0, keepdims=True) for field in drawn))
        residuals = mean.residuals(additive.basis, node, parents, values, rng)[0]
        fitted = mean.means(additive.basis, parents, values)[0]
    else:
        fitted, scale, _ = student(conjugate, node, [*parents, node], values)
        residuals = (values[:, node] - fitted) / np.median(scale)
    return FittedFamily(node, parents, values, residuals, fitted)


def sampled_rows(weights: Weights, rng: np.random.Generator, most: int) -> Int[np.ndarray, " rows"]:
    """As many rows as the weights count, or else a sample of about `most` of those."""
    counts = weights * min(most / max(weights.sum(), 1), 1)
    return np.arange(len(weights)).repeat((counts + rng.random(len(counts))).astype(int))


def rank_polynomials(column: ByRow, degree: int) -> Float[np.ndarray, "rows degree"]:
    """Legendre's polynomials of the mid-ranks. Without ties they are orthonormal in the mean."""
    _, which, counts = np.unique(column, return_inverse=True, return_counts=True)
    ranks = (2 * counts.cumsum() - counts)[which] / len(column) - 1
    polynomials = np.polynomial.legendre.legvander(ranks, degree) * np.sqrt(
        2 * np.arange(degree + 1) + 1
    )
    return (polynomials - polynomials.mean(axis=0))[:, 1:]


def added_terms_test(
    response: ByRow, known: Float[np.ndarray, "rows _"], added: Float[np.ndarray, "rows _"]
) -> tuple[float, float]:
    """The size and the p-value of the F test of some terms, beside a constant and the `known`."""
    fits, rows = [], len(response)
    for design in [np.ones((rows, 1)), known], [np.ones((rows, 1)), known, added]:
        coefficients, _, rank, _ = np.linalg.lstsq(terms := np.hstack(design), response, 1e-8)
        fits.append((((response - terms @ coefficients) ** 2).sum() + 1e-12, rank))
    (before, few), (after, many) = fits
    if not few < many < rows:
        return 0.0, 1.0
    size = (np.log(before / after) - (many - few) / (rows - many)) / 2
    return size, special.betainc((rows - many) / 2, (many - few) / 2, min(after / before, 1))
