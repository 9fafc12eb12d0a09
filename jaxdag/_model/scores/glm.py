"""The default score of mixed tables: each variable follows the regression that suits its kind.

A numeric child is scored as in `mixed_score`, in compiled code, and so is an unordered child that
is too costly for a multinomial regression. The logistic regressions run on the host.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Bool, Float

from jaxdag._data.dataset import Dataset
from jaxdag._data.encoding import Encoding
from jaxdag._data.moments import Weights
from jaxdag._graphs.draws import Draws
from jaxdag._model.conjugate import Conjugate
from jaxdag._model.gaps.scores import FamilyModels
from jaxdag._model.logistic import LogisticFamilies, LogisticModel
from jaxdag._model.scores.base import (
    ByChild,
    Families,
    FlatScore,
    HostScore,
    LocalScore,
)
from jaxdag._model.scores.mixed_score import Mixed
from jaxdag._support.errors import check_positive

_MOST_MULTINOMIAL_LEVELS, _MOST_MULTINOMIAL_WORK = 8, 10**5
"""A multinomial regression takes so many levels, and rows times the square of its logits."""

_JOBS_AT_ONCE = 1024


class GLM(Mixed):
    """The score for mixed tables: a linear, logistic, ordinal or multinomial regression a variable.

    Parents can be of any kind. A small family of discrete variables may follow a full table.

    Args:
        alpha_mu: As in `BGe`, for the linear regressions.
        ess: As in `BDeu`, for the tables.
        scale: The prior standard deviation of a log odds ratio, for a change of a parent's level
            or for two of its standard deviations.
    """

    _: dataclasses.KW_ONLY
    scale: float = 2.5

    def _bind(self, data: Dataset) -> LocalScore:
        data = data.with_declared_levels()
        families = LogisticFamilies(self._logistic(data), data)
        if families.children.all():
            return _LogisticAndRest(FlatScore(), families)
        rest = super()._bind(data)
        if not families.children.any():
            return rest
        return _LogisticAndRest(ByChild(rest, FlatScore(), families.children), families)

    def _bind_rows(self, data: Dataset, weights: Weights) -> LocalScore:
        encoding = self._encoding(data)
        discriminant = encoding.tied.categorical & ~_logistic_children(encoding, data)
        return self._bind_terms(data, weights, encoding.tied, bool(discriminant.any()))

    def _conjugate(self, data: Dataset) -> Conjugate:
        return super()._conjugate(data.with_declared_levels())

    def _parameters(self, data: Dataset, dags: Draws) -> Conjugate:
        data = data.with_declared_levels()
        logistic = LogisticFamilies(self._logistic(data), data).posterior(dags)
        return dataclasses.replace(self._conjugate(data), logistic=logistic)

    def _family_models(self, data: Dataset) -> FamilyModels:
        """Both kinds of regression see the linear ones' units, about the logistic ones' means."""
        data, scaling, prior, ess, *_ = super()._family_models(data.with_declared_levels())
        logistic = self._logistic(data)
        assert prior
        centre = prior.centre + (scaling.shift - logistic.scaling.shift) @ scaling.inverse
        scaling = dataclasses.replace(scaling, shift=logistic.scaling.shift)
        return FamilyModels(data, scaling, prior._replace(centre=centre), ess, logistic.on(scaling))

    def _hyperparameters(self, n: int) -> dict[str, tuple[float, float]]:
        return {}

    def _warning(self, data: Dataset) -> str | None:
        return super()._warning(data.with_declared_levels())

    def _encoding(self, data: Dataset) -> Encoding:
        data.check_values("The GLM score")
        types = data.types
        encoding, pairs = data.encoding(types.categorical), data.encoding(types.binary).levels
        ordinal = np.flatnonzero(types.of_kind("ordinal") & (encoding.sizes > 2))
        return dataclasses.replace(encoding, ordinal=tuple(ordinal.tolist()), binary=pairs)

    def _logistic(self, data: Dataset) -> LogisticModel:
        check_positive("ess", self.ess)
        check_positive("scale", self.scale)
        encoding = self._encoding(data)
        children = _logistic_children(encoding, data)
        return LogisticModel.of(data, encoding, children, float(self.ess), float(self.scale))


def _logistic_children(encoding: Encoding, data: Dataset) -> Bool[np.ndarray, " n"]:
    sizes = encoding.discrete.sizes
    work = len(data.weights) * (sizes - 1) ** 2
    affordable = (sizes <= _MOST_MULTINOMIAL_LEVELS) & (work <= _MOST_MULTINOMIAL_WORK)
    return (sizes == 2) | encoding.cumulative | (sizes > 2) & affordable


class _LogisticAndRest(HostScore):
    rest: LocalScore
    logistic: LogisticFamilies

    always_finite: ClassVar[bool] = True

    @property
    def called_back(self) -> Bool[np.ndarray, " n"]:
        return self.logistic.children

    @property
    def cost(self) -> int:
        share = self.logistic.children.mean()
        return int(share * self.logistic.cost + (1 - share) * self.rest.cost)

    def families(self, nodes: np.ndarray, parents: np.ndarray) -> Float[np.ndarray, " m"]:
        scores, chosen = np.zeros(len(nodes)), self.logistic.children[nodes]
        if not chosen.all():
            scores[~chosen] = self.rest.families(nodes[~chosen], parents[~chosen])
        scores[chosen] = self.logistic.log_scores(nodes[chosen], parents[chosen])
        return scores

    def joint_evidence(self, possible: Bool[Any, "n n"]) -> Float[Any, "n n"]:
        return self.rest.joint_evidence(possible)

    def compiled_part(self) -> LocalScore:
        return self.rest

    def add_host_part(self, log_weights: np.ndarray, families_at: Callable[..., Families]) -> None:
        jobs = np.arange(len(log_weights))
        jobs = jobs[self.logistic.children[families_at(jobs, np.zeros_like(jobs))[0]]]
        for batch in np.split(jobs, range(_JOBS_AT_ONCE, len(jobs), _JOBS_AT_ONCE)):
            rows, columns = np.nonzero(np.isfinite(log_weights[batch]))
            scores = self.logistic.log_scores(*families_at(batch[rows], columns))
            log_weights[batch[rows], columns] += scores
