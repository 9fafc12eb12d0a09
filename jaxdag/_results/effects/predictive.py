"""The distribution of a new row given a DAG, with the parameters integrated out.

A numeric variable follows a Student t regression on its parents' terms. A categorical one follows
the mean of its Dirichlet, times the density of any numeric parents under each of its levels.
A logistic or an additive regression has no closed form, and is averaged over draws.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg, special

from jaxdag._data.moments import Values, Vector
from jaxdag._model.conjugate import Conjugate
from jaxdag._model.mechanisms import draw_logits, level_probabilities
from jaxdag._model.pooled import PooledDraws

_BATCH = 2**23
"""Densities are added up for as many rows at once as take this many numbers."""

_REGRESSION_DRAWS = 64


def draw_rows(
    pooled: PooledDraws,
    rows: int,
    fixed: Mapping[int, Float[np.ndarray, " #rows"]],
    rng: np.random.Generator,
) -> Values:
    """Rows spread evenly over the DAGs, in a random order, with the `fixed` variables set."""
    dags = pooled.dags
    n, dag_of = dags.choices.shape[1], rng.permutation(rows) % len(dags)
    values, parent_lists = np.zeros((rows, n)), dags.parent_lists()
    done = np.tile(np.isin(range(n + 1), [*fixed, n]), (len(dags), 1))  # Column n is for padding.
    for node, value in fixed.items():
        values[:, node] = value
    while not done.all():
        ready = ~done[:, :n] & done[np.arange(len(dags))[:, None, None], parent_lists].all(axis=2)
        for node in np.flatnonzero(ready.any(axis=0)).tolist():
            due = np.flatnonzero(ready[dag_of, node])
            for conjugate, parents, some in pooled[dag_of[due]].by_family(node):
                values[due[some], node] = _draw(conjugate, node, parents, values[due[some]], rng)
        done[:, :n] |= ready
    return values


def log_density(
    pooled: PooledDraws, values: Values, skipped: Bool[np.ndarray, "rows n"]
) -> Float[np.ndarray, " rows"]:
    """Each row's log density, averaged over the DAGs, given its `skipped` variables."""
    result, size = np.empty(len(values)), max(_BATCH // max(len(pooled), _REGRESSION_DRAWS), 1)
    for batch in (slice(start, start + size) for start in range(0, len(values), size)):
        totals = np.zeros((len(pooled), len(values[batch])))
        for node in range(values.shape[1]):
            for conjugate, parents, draws in pooled.by_family(node):
                logs = _log_density(conjugate, node, parents, values[batch])
                totals[draws] += np.where(skipped[batch, node], 0, logs)
        result[batch] = special.logsumexp(totals, axis=0) - np.log(len(pooled))
    return result


def _draw(
    conjugate: Conjugate,
    node: int,
    parents: Sequence[int],
    values: Values,
    rng: np.random.Generator,
) -> Float[np.ndarray, " rows"]:
    if (encoding := conjugate.encoding).discrete.categorical[node]:
        logs = level_log_probabilities(conjugate, node, parents, values, rng)
        levels = (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)
        return encoding.origins[node] + encoding.steps[node] * levels
    if additive := conjugate.additive:
        equations = additive.draw_family(conjugate.regimes[node], node, parents, len(values), rng)
        return equations.simulate(additive.basis, node, parents, values, rng)
    mean, scale, freedom = student(conjugate, node, [*parents, node], values)
    return mean + scale * rng.standard_t(freedom, len(values))


def _log_density(
    conjugate: Conjugate, node: int, parents: Sequence[int], values: Values
) -> Float[np.ndarray, " rows"]:
    rng = np.random.default_rng([node, *parents])
    if (encoding := conjugate.encoding).discrete.categorical[node]:
        logs = level_log_probabilities(conjugate, node, parents, values, rng)
        levels = encoding.positions(node, values[:, node])
        possible = values[:, node] == encoding.origins[node] + encoding.steps[node] * levels
        return np.where(possible, logs[np.arange(len(values)), levels], -np.inf)
    if additive := conjugate.additive:
        family = conjugate.regimes[node], node, parents
        equations = additive.draw_family(*family, _REGRESSION_DRAWS, rng)
        logs = equations.log_density(additive.basis, node, parents, values)
        return special.logsumexp(logs, axis=0) - np.log(_REGRESSION_DRAWS)
    return _log_student(conjugate, node, [*parents, node], values)


def level_log_probabilities(
    conjugate: Conjugate,
    node: int,
    parents: Sequence[int],
    values: Values,
    rng: np.random.Generator,
) -> Float[np.ndarray, "rows levels"]:
    """Those of a discrete variable, given its parents in each row."""
    if conjugate.is_logistic(node):
        return np.log(np.maximum(_logistic(conjugate, node, parents, values, rng), 1e-300))
    categorical = conjugate.tied.encoding.categorical
    levelled, numeric = ([u for u in parents if categorical[u] == kind] for kind in (True, False))
    alpha = conjugate.concentrations(node, levelled)
    logs = np.zeros((len(values), 1)) + np.log(alpha[tuple(values[:, levelled].astype(int).T)])
    for level in range(logs.shape[1] if numeric else 0):
        trial = np.where(np.arange(values.shape[1]) == node, level, values)
        for count in range(1, len(numeric) + 1):
            family = [*levelled, node, *numeric[:count]]
            logs[:, level] += _log_student(conjugate, node, family, trial)
    return special.log_softmax(logs, axis=1)


def _logistic(
    conjugate: Conjugate,
    node: int,
    parents: Sequence[int],
    values: Values,
    rng: np.random.Generator,
) -> Float[np.ndarray, "rows levels"]:
    """The mean of the family's table and of its regression, by their probabilities."""
    assert conjugate.logistic
    encoding, share = conjugate.encoding, conjugate.logistic.table_share(node, parents)
    result = np.zeros((len(values), encoding.discrete.sizes[node]))
    if share > 0:
        cells = tuple(encoding.positions(list(parents), values[:, list(parents)]).T)
        alpha = conjugate.concentrations(node, parents)[cells]
        result += share * alpha / alpha.sum(axis=-1, keepdims=True)
    if share < 1:
        logits = draw_logits(conjugate, node, parents, _REGRESSION_DRAWS, rng)
        size = max(_BATCH // (_REGRESSION_DRAWS * result.shape[1]), 1)
        for rows in (slice(start, start + size) for start in range(0, len(values), size)):
            found = level_probabilities(encoding, node, parents, logits, values[rows])
            result[rows] += (1 - share) * found.mean(axis=0)
    return result


def _log_student(conjugate: Conjugate, owner: int, family: list[int], values: Values) -> Vector:
    mean, scale, freedom = student(conjugate, owner, family, values)
    squares = ((values[:, family[-1]] - mean) / scale) ** 2
    constant = special.betaln(0.5, freedom / 2) + np.log(freedom) / 2
    return -(freedom + 1) / 2 * np.log1p(squares / freedom) - np.log(scale) - constant


def student(
    conjugate: Conjugate, owner: int, family: list[int], values: Values
) -> tuple[Vector, Vector, float]:
    """Student t location, scale and degrees of freedom of `family[-1]`, in `owner`'s regime."""
    conjugate = conjugate.tied
    scale, centre, freedom, slack = conjugate.regressions().of_regime(conjugate.regimes[owner])
    terms: Int[np.ndarray, " k+1"] = conjugate.encoding.terms(family)
    root = np.linalg.cholesky(scale[np.ix_(terms, terms)])
    offsets = conjugate.encoding.design(values, terms) - centre[terms]
    whitened = linalg.solve_triangular(root, offsets.T, lower=True, check_finite=False)[:-1]
    freedom = freedom + len(whitened)
    spread = np.sqrt((1 + slack + (whitened**2).sum(axis=0)) / freedom)
    return centre[terms[-1]] + root[-1, :-1] @ whitened, root[-1, -1] * spread, float(freedom)
