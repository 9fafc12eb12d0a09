"""The BGe score of linear Gaussian data, as corrected by Kuipers, Moffa and Heckerman (2014)."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Int
from numpy.typing import ArrayLike

from jaxdag._data.dataset import Dataset
from jaxdag._data.moments import Values
from jaxdag._model.normal_wishart import NormalWishart
from jaxdag._model.scores.base import BaseScore
from jaxdag._model.scores.wishart import WishartScore, as_scale
from jaxdag._support.errors import InputError, check_positive, listed
from jaxdag._support.runtime import is_traced

_ROWS_A_COLUMN = 5


class BGe(WishartScore):
    """The score for continuous data: linear Gaussian, with a normal-Wishart prior.

    Args:
        alpha_mu: How many rows the prior on the mean is worth.
        alpha_w: The Wishart degrees of freedom, above `n + 1` for `n` variables.
            By default `n + 2`.
        mean: The prior mean of the (standardised) columns: one number, or one a column.
        standardize: Whether to give each column mean 0 and variance 1 first, so that the
            result does not depend on units.
        T: The prior scale matrix of the (standardised) columns, or a number that multiplies the
            identity. A DataFrame is matched to the data by its labels. By default the number is
            `alpha_mu * (alpha_w - n - 1) / (alpha_mu + 1)`.
    """

    _: dataclasses.KW_ONLY
    alpha_mu: float = 1.0
    alpha_w: float | None = None
    mean: ArrayLike = 0.0
    standardize: bool = True
    T: ArrayLike | pd.DataFrame | None = None

    @property
    def _isotropic(self) -> bool:
        return not np.iterable(self.T)

    @property
    def _standardizes(self) -> bool:
        return self.standardize

    def _prior(self, names: tuple[str, ...]) -> NormalWishart:
        n = len(names)
        alpha_mu, alpha_w = self.alpha_mu, n + 2.0 if self.alpha_w is None else self.alpha_w
        check_positive("alpha_mu", alpha_mu)
        check_positive("alpha_w", alpha_w)
        if not is_traced(alpha_w) and alpha_w <= n + 1:
            raise InputError(f"alpha_w is {alpha_w}. With {n} variables it must exceed {n + 1}.")
        xp = jnp if is_traced(alpha_mu, alpha_w, self.mean, self.T) else np
        mean = (jnp if is_traced(self.mean) else np).asarray(self.mean)
        sound = mean.shape in [(), (n,)] and mean.dtype.kind in "iuf"
        if not (sound and (is_traced(mean) or np.isfinite(mean).all())):
            raise InputError(f"The BGe mean must be one finite number, or {n} of them.")
        mu, w, mean = (xp.asarray(value, float) for value in (alpha_mu, alpha_w, mean))
        t = mu * (w - n - 1) / (mu + 1)
        scale = t * xp.eye(n) if self.T is None else as_scale(self.T, names, "T")
        fields = scale, xp.broadcast_to(mean, n), w - n + 1, 1 / mu
        return NormalWishart(*map(xp.asarray, fields))

    def _hyperparameters(self, n: int) -> dict[str, tuple[float, float]]:
        return {"alpha_mu": (self.alpha_mu, 0), "alpha_w": (self.alpha_w or n + 2, n + 1)}

    def _warning(self, data: Dataset) -> str | None:
        if not self.standardize:
            return None
        prior, values = self._prior(data.names), self._scaled(data)[0]
        return dominant_prior_warning(self, prior, values, data, np.arange(len(data.names)))


def dominant_prior_warning(
    score: BaseScore,
    prior: NormalWishart,
    values: Values,
    data: Dataset,
    owners: Int[np.ndarray, " m"],
) -> str | None:
    """A warning if the prior is most of what a regression on all other columns leaves over.

    Needless parents then gain by spreading the coefficients. `owners` has each column's variable,
    or -1 if it does not matter.
    """
    shares, matters = np.zeros(len(owners)), (owners >= 0) & ~data.constant()[owners]
    for regime, weights in enumerate(data.regime_weights()):
        if weights.sum() >= _ROWS_A_COLUMN * len(owners):  # With fewer, anything fits.
            precision = np.linalg.inv(prior.given(values, weights).scale)
            prior_shares = np.diag(prior.scale) @ precision**2 / np.diag(precision)
            shares = np.where(matters & (data.regimes[owners] == regime), prior_shares, shares)
    if not (found := [repr(data.names[v]) for v in owners[shares > 0.5]]):
        return None
    return (
        f"Other columns explain {listed(found, 4)} so nearly fully that the score's prior "
        "outweighs what is left, which invites false edges. Leave out columns that are computed "
        f"from others, or weaken the prior, as with score={type(score).__name__}(alpha_mu=1e-4)."
    )
