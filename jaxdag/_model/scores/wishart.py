"""The marginal likelihood under a normal-Wishart prior, which BGe and DAG-Wishart both are."""

import abc
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import special

from jaxdag._data.dataset import Dataset, check_numeric
from jaxdag._data.moments import Values, Vector, Weights
from jaxdag._model.conjugate import Conjugate
from jaxdag._model.copies import TermScaling
from jaxdag._model.gaps.scores import FamilyModels
from jaxdag._model.knowledge import as_matrix
from jaxdag._model.normal_wishart import NormalWishart
from jaxdag._model.scores.base import BaseScore, LocalScore, Node, NodeList, conjugate_of
from jaxdag._model.scores.gaussian import GaussianScore
from jaxdag._support.errors import InputError, check_positive
from jaxdag._support.runtime import as_float, is_traced, namespace


class WishartScore(BaseScore):
    """A linear Gaussian model with a conjugate prior."""

    _imputes: ClassVar[bool] = True

    @abc.abstractmethod
    def _prior(self, names: tuple[str, ...]) -> NormalWishart:
        """The prior, with the hyperparameters checked."""

    @property
    @abc.abstractmethod
    def _standardizes(self) -> bool:
        """Whether the prior is for columns of mean 0 and variance 1."""

    def _bind_rows(self, data: Dataset, weights: Weights) -> LocalScore:
        return marginal_likelihood(
            self._prior(data.names), self._scaled(data)[0], weights, self._isotropic
        )

    def _conjugate(self, data: Dataset) -> Conjugate:
        prior, (values, shift, units) = self._prior(data.names), self._scaled(data)
        matrix, numeric = namespace(units).diag(units), data.encoding(np.zeros(len(units), bool))
        return conjugate_of(data, numeric, lambda w: prior.given(values, w).mapped(shift, matrix))

    def _family_models(self, data: Dataset) -> FamilyModels:
        _, shift, units = self._scaled(data)
        scaling = TermScaling(data.encoding(np.zeros(len(units), bool)), shift, np.diag(units))
        return FamilyModels(data, scaling, self._prior(data.names))

    @property
    def _isotropic(self) -> bool:
        """Whether the prior's scale is a multiple of the identity."""
        return True

    def _scaled(self, data: Dataset) -> tuple[Values, Vector, Vector]:
        check_numeric(data, f"{type(self).__name__} score")
        n = len(data.names)
        plain = data.values, np.zeros(n), np.ones(n)
        return data.standardised() if self._standardizes else plain


def as_scale(given: Any, names: tuple[str, ...], role: str) -> Float[Any, "n n"]:
    """A prior's scale matrix, from a matrix or from a number that multiplies the identity."""
    if not np.iterable(given):
        check_positive(role, given)
        return np.eye(len(names)) * as_float(given)
    matrix = as_matrix(given, names, role)
    if not (is_traced(matrix) or _is_positive_definite(matrix)):
        raise InputError(f"{role} must be symmetric and positive definite, as a covariance is.")
    return (matrix + matrix.T) / 2


def _is_positive_definite(matrix: Float[np.ndarray, "n n"]) -> bool:
    if not (np.isfinite(matrix).all() and (np.diag(matrix) > 0).all()):
        return False
    spread = np.sqrt(np.diag(matrix))
    matrix = matrix / np.outer(spread, spread)
    return bool(np.allclose(matrix, matrix.T, atol=1e-6) and np.linalg.eigvalsh(matrix)[0] > 1e-12)


def marginal_likelihood(
    prior: NormalWishart, values: Values, weights: Weights, isotropic: bool = True
) -> LocalScore:
    """The ratio of the posterior's normalising constant to the prior's."""
    posterior, rows, n = prior.given(values, weights), weights.sum(), len(prior.scale)
    if (xp := namespace(posterior)) is np:
        _check_conditioning(posterior.scale, rows)
    gammaln = special.gammaln if xp is np else jax.scipy.special.gammaln
    sizes, t = np.arange(n + 1), prior.scale[0, 0]
    constants = (
        gammaln((posterior.freedom + sizes) / 2)
        - gammaln((prior.freedom + sizes) / 2)
        - (xp.log1p(rows * prior.slack) + rows * np.log(np.pi)) / 2
    )

    def integral(normal: NormalWishart, constants: Vector) -> GaussianScore:
        return GaussianScore(normal.scale, constants, normal.freedom, np.ones(()))

    if isotropic:  # The prior's part then depends on the size alone.
        return integral(posterior, constants + (prior.freedom / 2 + sizes) * xp.log(t))
    return _Ratio(integral(posterior, constants), integral(prior, np.zeros(n + 1)))


class _Ratio(LocalScore):
    posterior: GaussianScore
    prior: GaussianScore

    interacts: ClassVar[bool] = False

    def lattice(self, node: Node, base: NodeList, free: NodeList) -> Float[Array, " 2**k"]:
        return self.posterior.lattice(node, base, free) - self.prior.lattice(node, base, free)

    def extensions(self, node: Node, base: NodeList, extras: NodeList) -> Float[Array, " m"]:
        arguments = node, base, extras
        return self.posterior.extensions(*arguments) - self.prior.extensions(*arguments)

    def deletions(self, node: Node, base: NodeList) -> Float[Array, " k"]:
        return self.posterior.deletions(node, base) - self.prior.deletions(node, base)

    def joint_evidence(self, possible: Bool[Any, "n n"]) -> Float[Any, "n n"]:
        return self.posterior.joint_evidence(possible)


def _check_conditioning(scale: Float[np.ndarray, "n n"], rows: float) -> None:
    """Refuse a matrix whose rounding, once multiplied by the rows, would show in the scores."""
    spread, least = np.sqrt(np.diag(scale)), 10 * rows * np.finfo(float).eps
    finite = np.isfinite(scale).all()
    if not (finite and np.linalg.eigvalsh(scale / np.outer(spread, spread))[0] > least):
        raise InputError(
            "Some columns are so large and so nearly collinear that the score would be lost to "
            "rounding. Use BGe(standardize=True), or leave out columns that others determine."
        )
