"""The compatible DAG-Wishart score of BCDAG (Castelletti and Mascaro, 2022)."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxdag._data.dataset import Dataset
from jaxdag._data.moments import moments
from jaxdag._model.normal_wishart import NormalWishart
from jaxdag._model.scores.wishart import WishartScore, as_scale
from jaxdag._support.errors import InputError, check_positive, listed
from jaxdag._support.runtime import is_traced

_LEAST_ROWS = 20


class DAGWishart(WishartScore):
    """The score for continuous data of mean zero. The columns are neither centred nor scaled.

    Args:
        a: The shape, above `n - 1` for `n` variables. By default `n`.
        U: The rate: a symmetric positive definite matrix, or a number that multiplies the
            identity. A DataFrame is matched to the data by its labels.
    """

    _: dataclasses.KW_ONLY
    a: float | None = None
    U: ArrayLike | pd.DataFrame = 1.0

    @property
    def _standardizes(self) -> bool:
        return False

    def _hyperparameters(self, n: int) -> dict[str, tuple[float, float]]:
        rate = {"U": (np.asarray(self.U).item(), 0)} if self._isotropic else {}
        return {"a": (self.a or n, n - 1), **rate}

    def _warning(self, data: Dataset) -> str | None:
        """Experiments move the means, so only the rows with none count."""
        weights = data.weights * ~data.intervened.any(axis=1)
        mean, scatter = moments(data.values, weights)
        off = (weights.sum() >= _LEAST_ROWS) & ((weights.sum() * mean) ** 2 > 36 * np.diag(scatter))
        if not (found := [repr(data.names[v]) for v in np.flatnonzero(off)]):
            return None
        return (
            f"The DAG-Wishart score takes every mean to be zero, but that of {listed(found, 4)} is "
            "over 6 standard errors away, which shows as edges. Give data - data.mean()."
        )

    def _prior(self, names: tuple[str, ...]) -> NormalWishart:
        n = len(names)
        check_positive("a", a := n if self.a is None else self.a)
        if not is_traced(a) and a <= n - 1:
            raise InputError(f"a is {a}. With {n} variables it must exceed {n - 1}.")
        xp: Any = jnp if is_traced(a, self.U) else np
        fields = as_scale(self.U, names, "U"), np.zeros(n), a - n + 1.0, 0.0
        return NormalWishart(*(xp.asarray(field, float) for field in fields))

    @property
    def _isotropic(self) -> bool:
        return not np.iterable(self.U)
