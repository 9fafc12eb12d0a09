"""Simulated data, and short cuts into the private layers."""

import numpy as np

from jaxdag._data.dataset import as_dataset
from jaxdag._runtime import float64
from jaxdag._scores.model import build_model
from jaxdag._tables.scorer import Scorer
from jaxdag._tables.tables import Tables
from tests import brute


def linear(weights, rows, seed):
    """Rows of a linear Gaussian DAG with unit noise."""
    noise = np.random.default_rng(seed).normal(size=(rows, len(weights)))
    return noise @ np.linalg.inv(np.eye(len(weights)) - weights)


def gaussian(n, rows, seed, density=0.6):
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.4, 1, (n, n)) * rng.choice([-1, 1], (n, n))
    return linear(np.triu(weights * (rng.random((n, n)) < density), 1), rows, seed)


def categorical(levels, rows, seed):
    """Codes in which each column often follows the one before it."""
    rng = np.random.default_rng(seed)
    x = rng.integers(0, levels, (rows, len(levels)))
    for v in range(1, len(levels)):
        x[:, v] = np.where(rng.random(rows) < 0.5, x[:, v - 1] % levels[v], x[:, v])
    return x


def fair_bge(x):
    return lambda v, parents: brute.bge(x, v, parents) + brute.fair(x.shape[1], parents)


def scorer_of(data, **settings):
    with float64():
        return Scorer(build_model(as_dataset(data), **settings))


def tables_of(data, **settings):
    """Tables in which every possible parent is a candidate."""
    scorer = scorer_of(data, **settings)
    return Tables(scorer, [tuple(np.flatnonzero(own).tolist()) for own in scorer.possible.T])
