"""Slow, plain answers that share no code with jaxdag."""

import functools
import itertools
import math
from collections import Counter

import numpy as np
from scipy import special, stats


@functools.cache
def all_dags(n):
    """Every DAG on n nodes, as [dag, parent, child]."""
    pairs = list(itertools.combinations(range(n), 2))
    states = np.array(list(itertools.product(range(3), repeat=len(pairs))), int)
    graphs = np.zeros((len(states), n, n), int)
    for column, (u, v) in enumerate(pairs):
        graphs[:, u, v], graphs[:, v, u] = states[:, column] == 1, states[:, column] == 2
    return graphs[~np.linalg.matrix_power(graphs, n).any(axis=(1, 2))].astype(bool)


def bge(x, node, parents, alpha_mu=1.0, alpha_w=None, mean=0.0, standardize=True, prior_scale=None):
    """BGe by the chain rule: a product of Student t predictive densities, row by row."""
    n = x.shape[1]
    alpha_w = n + 2 if alpha_w is None else alpha_w
    x = (x - x.mean(axis=0)) / x.std(axis=0, ddof=1) if standardize else x

    def marginal(columns):
        if not columns:
            return 0.0
        centre, count = np.broadcast_to(mean, n)[columns].astype(float), alpha_mu
        scale = np.eye(len(columns)) * alpha_mu * (alpha_w - n - 1) / (alpha_mu + 1)
        scale = scale if prior_scale is None else prior_scale[np.ix_(columns, columns)]
        freedom, total = alpha_w - n + 1, 0.0
        for row in x[:, columns]:
            shape = scale * (count + 1) / (count * freedom)
            total += stats.multivariate_t.logpdf(row, centre, shape, df=freedom)
            scale = scale + count / (count + 1) * np.outer(row - centre, row - centre)
            centre, count, freedom = (count * centre + row) / (count + 1), count + 1, freedom + 1
        return total

    return marginal([*parents, node]) - marginal(list(parents))


def dag_wishart(x, node, parents, a, rate):
    """The same chain rule, for a known mean of zero."""

    def marginal(columns):
        scale, freedom, total = rate[np.ix_(columns, columns)], a - x.shape[1] + 1, 0.0
        for row in x[:, columns] if columns else []:
            total += stats.multivariate_t.logpdf(row, shape=scale / freedom, df=freedom)
            scale, freedom = scale + np.outer(row, row), freedom + 1
        return total

    return marginal([*parents, node]) - marginal(list(parents))


def bdeu(x, node, parents, ess=1.0, levels=None):
    """BDeu by the chain rule: a product of Polya urn draws, row by row."""
    levels = levels or [len(set(column)) for column in x.T]
    prior = ess / math.prod(levels[u] for u in parents)
    seen, total = Counter(), 0.0
    for row in x:
        cell = tuple(row[list(parents)])
        total += math.log((prior / levels[node] + seen[cell, row[node]]) / (prior + seen[cell,]))
        seen.update([(cell,), (cell, row[node])])
    return total


def fair(n, parents):
    return -math.log(math.comb(n - 1, len(parents)))


def log_weights(n, family):
    """Each DAG's sum of family(node, parents)."""
    masks = (all_dags(n) << np.arange(n)[:, None]).sum(axis=1)
    total = np.zeros(len(masks))
    for node in range(n):
        for mask in np.unique(masks[:, node]):
            total[masks[:, node] == mask] += family(node, members(mask, range(n)))
    return total


def posterior(n, family, allowed=True):
    return special.softmax(np.where(allowed, log_weights(n, family), -np.inf))


def members(mask, items):
    return [item for bit, item in enumerate(items) if mask >> bit & 1]


def dag_indices(dags):
    """Where each graph stands in all_dags. A cyclic graph raises KeyError."""
    index = {dag.tobytes(): i for i, dag in enumerate(all_dags(dags.shape[-1]))}
    return np.array([index[dag.tobytes()] for dag in np.asarray(dags, bool)])


def goodness_of_fit(outcomes, probabilities):
    """The chi-squared p-value of independent outcomes. Rare ones are pooled with their like."""
    counts = np.bincount(outcomes, minlength=len(probabilities))
    if counts[probabilities == 0].any():
        return 0.0
    order = np.argsort(probabilities)[np.sum(probabilities == 0) :]
    expected = probabilities[order] * len(outcomes)
    pools, pool, filled = [], 0, 0.0
    for share in expected:
        pools.append(pool)
        pool, filled = (pool + 1, 0.0) if filled + share >= 30 else (pool, filled + share)
    pools = np.minimum(pools, pool - 1)
    return stats.chisquare(np.bincount(pools, counts[order]), np.bincount(pools, expected)).pvalue


@functools.cache
def all_cpdags(n, targets=()):
    """The union of each DAG's class: the DAGs with its skeleton and its unshielded colliders,
    and with its skeleton once the edges into each experiment's targets are cut."""
    dags = all_dags(n)
    cuts = [dags & ~np.isin(range(n), target) for target in [(), *targets]]
    skeletons = [cut | cut.swapaxes(1, 2) for cut in cuts]
    apart = ~skeletons[0] & ~np.eye(n, dtype=bool)
    colliders = dags[:, :, None, :] & dags[:, None, :, :] & apart[..., None]
    keys = np.hstack([part.reshape(len(dags), -1) for part in [*skeletons, colliders]])
    classes = np.unique(np.packbits(keys, axis=1), axis=0, return_inverse=True)[1].ravel()
    unions = np.zeros((classes.max() + 1, n, n), bool)
    np.logical_or.at(unions, classes, dags)
    return unions[classes]


def ancestors(dags):
    n = dags.shape[-1]
    return sum(np.linalg.matrix_power(dags.astype(float), k) for k in range(1, n + 1)) > 0
