"""Scores that are a maximised log likelihood less a penalty: BIC and fNML."""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from jaxtyping import Array, Float, Int
from scipy import special

from jaxdag._data.dataset import Dataset, all_categorical, check_numeric
from jaxdag._data.moments import Weights, moments
from jaxdag._model.scores.base import BaseScore, LocalScore, Node
from jaxdag._model.scores.cells import CellScore, Counts
from jaxdag._model.scores.gaussian import GaussianScore
from jaxdag._support.errors import InputError, check_choice, check_positive
from jaxdag._support.runtime import namespace

RIDGE = 1e-10
"""The share of its variance that a column keeps, however well others explain it."""

_MOST_REGRETS = 2**26


class BIC(BaseScore):
    """The maximised log likelihood, less `penalty * log(rows) / 2` for each free parameter.

    Args:
        penalty: 1 gives Schwarz's criterion; more gives sparser graphs.
        model: "categorical", "gaussian" (linear, on standardised columns), or "auto", which takes
            the first where `score="auto"` would take BDeu.
    """

    _: dataclasses.KW_ONLY
    penalty: float = 1.0
    model: str = "auto"

    def _bind_rows(self, data: Dataset, weights: Weights) -> LocalScore:
        check_positive("penalty", self.penalty)
        check_choice("model", self.model, ["auto", "categorical", "gaussian"])
        xp, rows, n = namespace(weights), weights.sum(), len(data.names)
        price = self.penalty * xp.log(xp.maximum(rows, 1)) / 2
        if self.model == "categorical" or (self.model == "auto" and "continuous" not in data.kinds):
            categorical = all_categorical(data, "categorical BIC")
            return _CategoricalBIC(*data.distinct_rows(categorical, weights), price)
        check_numeric(data, "Gaussian BIC")
        scatter = moments(data.standardised()[0], weights)[1]
        covariance = scatter / xp.where(rows > 0, rows, 1) + RIDGE * np.eye(n)
        constants = -rows * (1 + np.log(2 * np.pi)) / 2 - price * (2 + np.arange(n + 1))
        return GaussianScore(covariance, constants, rows, np.zeros(()))


class FNML(BaseScore):
    """The factorised normalised maximum likelihood of categorical data (Silander et al., 2008).

    It has no hyperparameter. Markov-equivalent DAGs can get different scores.
    """

    def _bind_rows(self, data: Dataset, weights: Weights) -> "_FactorisedNML":
        data.check_values("The fNML score")
        columns, levels, totals = data.distinct_rows(all_categorical(data, "fNML score"), weights)
        kinds, kind = np.unique(levels, return_inverse=True)
        rows = data.weights.sum()
        if (data.weights % 1).any() or rows * len(kinds) > _MOST_REGRETS:
            raise InputError(
                f"The fNML score needs whole weights, of at most {_MOST_REGRETS // len(kinds):,} "
                "in all. Round them, or use the BDeu score."
            )
        return _FactorisedNML(columns, levels, totals, _regrets(rows, *kinds.tolist()), kind)


@functools.lru_cache(1)
def _regrets(rows: float, *levels: int) -> Float[np.ndarray, "levels rows+1"]:
    """All regimes get the same array, and so share it."""
    return log_regrets(list(levels), np.arange(rows + 1))


def log_regrets(
    levels: list[int], n: Float[np.ndarray, " sizes"]
) -> Float[np.ndarray, "levels sizes"]:
    """The log normaliser of a multinomial's maximised likelihood, for each size of sample.

    For two levels it is `e^n n^-n Gamma(n + 1, n)`. More levels follow from the recurrence
    `C(k + 2) = C(k + 1) + C(k) n / k` of Kontkanen and Myllymaki (2007).
    """
    binary = n - special.xlogy(n, n) + special.gammaln(n + 1) + np.log(special.gammaincc(n + 1, n))
    current, following, found = np.zeros_like(n), binary, {}
    for k in range(1, max(levels) + 1):
        if k in levels:
            found[k] = current
        current, following = following, following + np.log1p(np.exp(current - following) * n / k)
    return np.array([found[k] for k in levels])


def _log_likelihood(parents: Counts, family: Counts) -> Float[Array, " sets"]:
    return (xlogy(family, family) - xlogy(parents, parents)).sum(axis=1)


class _CategoricalBIC(CellScore):
    price: Float[Array, ""]

    def of_counts(self, node: Node, parents: Counts, family: Counts, log_cells: Array) -> Array:
        parameters = jnp.round(jnp.exp(log_cells)) * (self.levels[node] - 1)
        return _log_likelihood(parents, family) - self.price * parameters


class _FactorisedNML(CellScore):
    regrets: Float[Any, "kinds rows+1"]
    kind: Int[Any, " n"]

    def with_rows(self, rows: int, n: int) -> Self:
        regrets = jax.tree.map(lambda table: np.resize(table, (n, table.shape[1])), self.regrets)
        return dataclasses.replace(super().with_rows(rows, n), regrets=regrets)

    def of_counts(self, node: Node, parents: Counts, family: Counts, log_cells: Array) -> Array:
        regrets = self.regrets[self.kind[node], parents.astype(jnp.int32)]
        return _log_likelihood(parents, family) - regrets.sum(axis=1)
