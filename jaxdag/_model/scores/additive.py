"""The score of curved and skewed data. Its model is in `_model/additive/`."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdag._data.dataset import Dataset
from jaxdag._data.models import Flags
from jaxdag._data.moments import Weights
from jaxdag._data.wild import stray_values
from jaxdag._model.additive.basis import RAMPS, Basis
from jaxdag._model.additive.forms import Child, Remainder, log_evidence
from jaxdag._model.additive.regressions import AdditiveRegressions
from jaxdag._model.additive.screening import Screen
from jaxdag._model.additive.statistics import CurveStatistics, layouts
from jaxdag._model.conjugate import Conjugate
from jaxdag._model.copies import TermScaling
from jaxdag._model.gaps.scores import FamilyModels
from jaxdag._model.scores.base import ByChild, LocalScore, Node, NodeList
from jaxdag._model.scores.glm import GLM
from jaxdag._model.scores.ridge import RidgeRegressions, Scatter
from jaxdag._support.errors import DataWarning, InputError, listed, warn

_MOST_CURVES = 500
"""With so many continuous variables, the scatter matrix of their terms takes 500 MB."""


class Additive(GLM):
    """The score for curved and skewed data. It needs no tuning, and shrinks to `GLM` where it can.

    An increasing transformation of a continuous variable is a sum of smooth curves of its
    continuous parents, of the usual terms of its others, and of Gaussian noise. Discrete variables
    are modelled as in `GLM`, whose arguments it takes.
    """

    def _usable(self, data: Dataset) -> Dataset:
        """A parent's curve can bend to meet a wild value, and a child's cannot. So a single one
        would decide directions."""
        unseen = data.intervened & ~data.inputs() | (False if data.gaps is None else data.gaps)
        values, wild = np.where(unseen, np.nan, data.values), np.zeros(data.values.shape, bool)
        labelled = data.types.of_kind("labelled")
        for node in np.flatnonzero(self._encoding(data).discrete.sizes == 0).tolist():
            if data.names[node] not in data.measured:
                wild[:, node] = stray_values(values, node, data.weights, labelled)
        if not (rows := wild.any(axis=1)).any():
            return data
        nodes = np.flatnonzero(wild.any(axis=0))
        found = listed(f"{data.values[wild[:, v], v][0]:g} in {data.names[v]!r}" for v in nodes)
        message = (
            f"Some values lie far beyond all others: {found}. The additive score leaves out the "
            f"rows that hold them, {rows.sum():,} in all. Correct them, or make them missing to "
            "keep the rest of those rows. If they are real, name their columns as continuous."
        )
        warn(DataWarning(message))
        return data.weighted(data.weights * ~rows)

    def _bind_rows(self, data: Dataset, weights: Weights) -> LocalScore:
        linear, basis = super()._bind_rows(data, weights), self._basis(data)
        if not basis.continuous.any():
            return linear
        statistics = self._statistics(data, basis, weights)
        regressions = tuple(RidgeRegressions(*layout, np.ones(())) for layout in layouts(basis))
        given = statistics.scatter(self._ridge), statistics.children(basis, self._ridge)
        regimes = (np.array_equal(weights, rows) for rows in data.regime_weights())
        screen = self._screen(
            data, basis, weights, statistics, np.array(list(regimes))[data.regimes]
        )
        score = _AdditiveScore(regressions, screen, *given)
        return ByChild(linear, score, screen.flexible)

    def _conjugate(self, data: Dataset) -> Conjugate:
        additive = self._regressions(data.with_declared_levels())
        return dataclasses.replace(super()._conjugate(data), additive=additive)

    def _family_models(self, data: Dataset) -> FamilyModels:
        models = super()._family_models(data)
        return models._replace(additive=self._regressions(models.data))

    def _regressions(self, data: Dataset) -> AdditiveRegressions | None:
        if not (basis := self._basis(data)).continuous.any():
            return None
        parts, screens = [], []
        for regime, rows in enumerate(data.regime_weights()):
            parts.append(
                self._statistics(data, basis, weights := rows if rows.any() else data.weights)
            )
            screens.append(self._screen(data, basis, weights, parts[-1], data.regimes == regime))
        return AdditiveRegressions(
            basis, CurveStatistics.stack(parts), self._ridge, Screen.joined(screens)
        )

    @property
    def _ridge(self) -> float:
        """BGe's scale."""
        return float(self.alpha_mu / (self.alpha_mu + 1))

    def _basis(self, data: Dataset) -> Basis:
        data.check_rows("The additive score")
        encoding = self._encoding(data)
        if (count := (encoding.discrete.sizes == 0).sum()) > _MOST_CURVES:
            raise InputError(
                f"There are {count:,} continuous variables, and the additive score takes "
                f'{_MOST_CURVES}. Leave some out, or use score="auto".'
            )
        return Basis.of(data, TermScaling(encoding, *self._prepare(data, encoding.tied)[2:]))

    def _screen(
        self,
        data: Dataset,
        basis: Basis,
        weights: Weights,
        statistics: CurveStatistics,
        children: Flags,
    ) -> Screen:
        """With gaps it sees only the complete rows, so that the model ignores their fills."""
        if data.gaps is None:
            return Screen.of(basis, statistics, self._ridge, children)
        complete = self._statistics(data, basis, weights * ~data.gaps.any(axis=1))
        return Screen.of(basis, complete, self._ridge, children).opened()

    def _statistics(self, data: Dataset, basis: Basis, weights: Weights) -> CurveStatistics:
        values = data.encoded(basis.scaling.encoding.categorical)
        return CurveStatistics.of(basis, 1 / self.alpha_mu, values, weights)


class _AdditiveScore(LocalScore):
    """For continuous children. `regressions` are those of `layouts`."""

    regressions: tuple[RidgeRegressions, ...]
    screen: Screen
    scatter: Scatter
    children: Child

    interacts: ClassVar[bool] = False

    @property
    def cost(self) -> int:
        width = self.regressions[-1].blocks.shape[1]
        return 64 + width * (width + RAMPS) ** 2 // 32

    def lattice(self, node: Node, base: NodeList, free: NodeList) -> Float[Array, " 2**k"]:
        return self._mixed(node, lambda found: found.lattice(self.scatter, node, base, free))

    def extensions(self, node: Node, base: NodeList, extras: NodeList) -> Float[Array, " m"]:
        return self.toggles(node, base, extras)

    def toggles(self, node: Node, base: NodeList, others: NodeList) -> Float[Array, " m"]:
        return self._mixed(node, lambda found: found.toggles(self.scatter, node, base, others))

    def _mixed(
        self, node: Node, regress: Callable[[RidgeRegressions], Remainder]
    ) -> Float[Array, " sets"]:
        *straight, curved = self.regressions
        kept = self.screen.bends[node][:, None] | (np.arange(curved.blocks.shape[1]) == 0)
        curved = RidgeRegressions(
            jnp.where(kept, curved.blocks, -1),
            curved.responses,
            jnp.maximum(self.screen.scales[node], 1),
        )
        child = Child(*map(jnp.asarray, self.children)).at(node, None)
        return jax.nn.logsumexp(log_evidence(child, *map(regress, [*straight, curved])), axis=0)
