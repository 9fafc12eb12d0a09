"""Effects that adjust for the cause's parents in each DAG, and use nothing else of it.

The parents of a cause block every back-door path, so the regression of an outcome on the cause and
its parents gives the total effect, whichever other edges there are (Maathuis, Kalisch and Buhlmann,
2009). Each outcome term is regressed linearly. If the variables are all categorical, the
regression's residuals are also averaged within the parents' cells, which makes it the g-formula.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, PRNGKeyArray
from scipy import sparse

from jaxdag._model.conjugate import Conjugate
from jaxdag._model.pooled import PooledDraws
from jaxdag._results.effects.monte_carlo import Answer
from jaxdag._support.keys import as_generator

Coefficients = Float[np.ndarray, "cause_terms outcome_terms"]


def adjusted_effects(
    pooled: PooledDraws,
    key: PRNGKeyArray,
    causes: Sequence[int],
    outcomes: Sequence[int],
) -> Answer:
    """The draws are `[draw, cause term, outcome term]`. Different pairs are independent."""
    columns = (encoding := pooled.first.encoding).terms(outcomes)
    outcome = encoding.owners[columns]
    ranges = np.where(encoding.discrete.categorical[outcome], encoding.steps[outcome], np.inf)
    blocks = []
    for cause in causes:
        rng = as_generator(key, f"adjusted {cause}")
        block = np.zeros((len(pooled), len(encoding.terms([cause])), len(columns)))
        for conjugate, parents, draws in pooled.by_family(cause) if block.size else ():
            means, scales, freedom = _regressions(conjugate, [cause, *parents], columns)
            noise = rng.standard_t(freedom, (len(draws), *means.shape))
            block[draws] = means + scales * noise
        blocks.append(
            np.clip(block, -ranges / encoding.steps[cause], ranges / encoding.steps[cause])
        )
    return Answer.exact(np.concatenate(blocks, axis=1))


def _regressions(
    conjugate: Conjugate, family: list[int], columns: Int[np.ndarray, " columns"]
) -> Float[np.ndarray, "3 cause_terms columns"]:
    """The location, scale and degrees of freedom of each effect of `family[0]`, a Student t.

    It is zero on the family itself, and on variables that are always set.
    """
    encoding, outcome = conjugate.encoding, conjugate.encoding.owners[columns]
    result = np.zeros((3, len(encoding.terms(family[:1])), len(columns)))
    result[2] = 1
    free = ~np.isin(outcome, family) & ~conjugate.inputs[outcome]
    counted = encoding.categorical[outcome] & encoding.tied.categorical[family].all()
    for regime in np.unique(conjugate.regimes[outcome[free]]).tolist():
        here = free & (conjugate.regimes[outcome] == regime)
        for estimator, chosen in (_stratified, here & counted), (_linear, here & ~counted):
            if chosen.any():
                found = estimator(conjugate, regime, family, columns[chosen])
                result[:, :, chosen] = np.broadcast_arrays(*found)
    return result


def _linear(
    conjugate: Conjugate, regime: int, family: list[int], columns: Int[np.ndarray, " columns"]
) -> tuple[Coefficients, Coefficients, float]:
    """`_regressions` from the moments."""
    encoding, normal = conjugate.encoding, conjugate.regressions().of_regime(regime)
    terms, tied = encoding.terms(family), encoding.tied.terms(family)
    tying = encoding.tying[np.ix_(terms, tied)] if encoding.ordinal else np.eye(len(terms))
    gram = tying.T @ normal.scale[np.ix_(terms, terms)] @ tying
    whitener = np.linalg.inv(np.linalg.cholesky(gram)) @ tying.T
    explained = whitener @ normal.scale[np.ix_(terms, columns)]
    residuals = np.maximum(normal.scale[columns, columns] - (explained**2).sum(axis=0), 0)
    of_cause, freedom = whitener.T[: len(encoding.terms(family[:1]))], normal.freedom + len(tied)
    variances = (of_cause**2).sum(axis=1, keepdims=True) * residuals / freedom
    return of_cause @ explained, np.sqrt(variances), float(freedom)


def _stratified(
    conjugate: Conjugate, regime: int, family: list[int], columns: Int[np.ndarray, " columns"]
) -> tuple[Coefficients, Coefficients, float]:
    """`_regressions` by the g-formula, in which the regression counts as one row of every cell.

    The estimate is a weighted sum of the cells' means, which gives its variance.
    """
    assert conjugate.dirichlet
    encoding, codes = conjugate.encoding, conjugate.dirichlet.codes
    weights, size = conjugate.dirichlet.weights[regime], encoding.sizes[family[0]]
    strata = np.zeros(len(weights), np.int64)
    for parent in family[1:]:
        strata = pd.factorize(strata * encoding.sizes[parent] + codes[parent])[0]
    _, examples, cells = np.unique(strata * size + codes[family[0]], True, True)
    totals = sparse.csr_array((weights, (cells, np.arange(len(cells)))))
    counts, hits = totals.sum(axis=1), totals @ encoding.design(codes.T, columns)
    design = encoding.design(codes.T[examples], encoding.terms(family))
    design = np.column_stack([design, np.ones(len(design))])
    ridge = np.r_[np.ones(design.shape[1] - 1), 0]
    # A cell's residuals count by its stratum's share of the rows, over its own rows plus one.
    signs = design[:, : size - 1].T - (codes[family[0], examples] == 0)
    within = signs * np.bincount(strata, weights)[strata[examples]] / counts.sum() / (counts + 1)
    left = np.eye(len(ridge))[: size - 1] - (within * counts) @ design
    left = np.linalg.solve((design.T * counts) @ design + np.diag(ridge), left.T).T
    influence = within + left @ design.T
    overall = (hits.sum(axis=0) + 0.5) / (counts.sum() + 1)
    shares = (hits + 2 * overall) / (counts[:, None] + 2)
    variances = influence**2 @ (counts[:, None] * shares * (1 - shares))
    # Where the parents determine the cause, only the ridge's prior is left.
    variances += (left**2 @ ridge)[:, None] * overall * (1 - overall)
    return influence @ hits, np.sqrt(variances), float(counts.sum())
