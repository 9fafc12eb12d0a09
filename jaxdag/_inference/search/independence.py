"""Tests of conditional independence, many at once.

A test is a row of variables: the two that are tested, and then those that are given.
"""

from collections.abc import Callable

import numpy as np
from jax.scipy.special import xlogy
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int
from scipy import special

from jaxdag._data.counting import CellSums
from jaxdag._data.dataset import Dataset, all_categorical, check_numeric
from jaxdag._data.moments import moments
from jaxdag._support.errors import check_choice

Tests = Int[np.ndarray, "tests 2+given"]
Statistics = Float[np.ndarray, " tests"]

Test = Callable[[Tests], Statistics]
"""Gives how surprising independence would be: the size of the normal score with the same
two-sided p-value, which does not underflow. NaN where there are too few rows to tell."""

_BATCH_CELLS = 2**20

_ROWS_PER_FREEDOM = 5
"""G-squared needs this many rows for each degree of freedom."""


def as_test(test: str, data: Dataset) -> Test:
    """The test that a name stands for. "auto" follows the kinds of the columns."""
    check_choice("test", test, ["auto", "fisher-z", "g-squared"])
    if test == "fisher-z" or (test == "auto" and "continuous" in data.kinds):
        return _fisher_z(data)
    return _g_squared(data)


def critical_value(alpha: float) -> float:
    """The surprise from which a test rejects independence at level `alpha`."""
    return float(-special.ndtri(alpha / 2))


def _fisher_z(data: Dataset) -> Test:
    check_numeric(data, "Fisher z test")
    rows = data.weights.sum()
    scatter = moments(data.standardised()[0], data.weights)[1]
    correlation = scatter / (rows - 1) + 1e-10 * np.eye(len(data.names))

    def surprise(tests: Tests) -> Statistics:
        blocks = correlation[tests.T[:, None], tests.T]
        while len(blocks) > 2:
            blocks = blocks[:-1, :-1] - blocks[:-1, -1:] * (blocks[-1, :-1] / blocks[-1, -1])
        partial = np.abs(blocks[0, 1]) / np.sqrt(blocks[0, 0] * blocks[1, 1])
        freedom = rows - tests.shape[1] - 1
        scale = np.sqrt(freedom if freedom > 0 else np.nan)
        return np.arctanh(np.minimum(partial, 1 - 1e-12)) * scale

    return lambda tests: _batched(surprise, tests, tests.shape[1] ** 2)


def _g_squared(data: Dataset) -> Test:
    categorical = all_categorical(data, "G-squared test")
    columns, levels, weights = data.distinct_rows(categorical, data.weights)
    sums = CellSums(columns, weights, Partial(_count_log_count))

    def statistic(tests: Tests) -> Statistics:
        sets = tests, tests[:, 2:], np.delete(tests, 1, axis=1), tests[:, 1:]
        both, neither, first, second = (sums(members)[:, 0] for members in sets)
        return np.maximum(2 * (both + neither - first - second), 0)

    def surprise(tests: Tests) -> Statistics:
        strata = levels[tests[:, 2:]].prod(axis=1, dtype=float)
        freedom = (levels[tests[:, :2]] - 1).prod(axis=1) * strata
        enough = (freedom > 0) & (freedom * _ROWS_PER_FREEDOM <= weights.sum())
        result = np.where(freedom > 0, np.nan, 0)
        g, freedom = _batched(statistic, tests[enough], 1), freedom[enough]
        p = special.chdtrc(freedom, g)
        # Where p underflows, any score that keeps growing will do.
        result[enough] = np.where(p > 0, -special.ndtri(p / 2), 40 + np.sqrt(np.abs(g - freedom)))
        return result

    return surprise


def _count_log_count(counts: Float[Array, " cells"], _: Array) -> Float[Array, "cells 1"]:
    return xlogy(counts, counts)[:, None]


def _batched(function: Test, tests: Tests, cells: int) -> Statistics:
    size = max(_BATCH_CELLS // cells, 1)
    return np.concatenate(
        [[], *(function(tests[i : i + size]) for i in range(0, len(tests), size))]
    )
