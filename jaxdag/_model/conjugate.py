"""The conjugate distributions of the parameters. One of them serves every DAG."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdag._data.encoding import Encoding
from jaxdag._model.additive.basis import Basis
from jaxdag._model.additive.regressions import AdditiveRegressions
from jaxdag._model.logistic_posterior import LogisticPosterior
from jaxdag._model.normal_wishart import NormalWishart
from jaxdag._support.errors import DataWarning, InputError, listed, warn

MOST_CELLS = 2**27
"""No more probabilities than this are held at once. They take 1 GB."""

_RANGE_MARGIN = 0.01


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dirichlet:
    """The distinct rows of codes with their weights in each regime, and a prior of `ess` rows."""

    codes: Int[np.ndarray, "n rows"]
    weights: Float[np.ndarray, "regimes rows"]
    ess: float


@dataclasses.dataclass(frozen=True)
class Conjugate:
    """The distribution of any DAG's parameters, in the data's own units.

    Attributes:
        encoding: The variables and their terms.
        regimes: For each variable, which of the stacked distributions it follows.
        inputs: The variables that were set in every row. They have the distribution of those rows.
        normal: For the regressions of numeric variables on terms, if there are any.
        dirichlet: For discrete variables, if there are any.
        logistic: For the families that have no conjugate prior, in some DAGs only.
        additive: For continuous variables, if they have curves. `normal` then describes only the
            linear dependence among the variables.
    """

    encoding: Encoding
    regimes: Int[np.ndarray, " n"]
    inputs: Bool[np.ndarray, " n"]
    normal: NormalWishart | None = None
    dirichlet: Dirichlet | None = None
    logistic: LogisticPosterior | None = None
    additive: AdditiveRegressions | None = None

    @functools.cached_property
    def tied(self) -> "Conjugate":
        """The same, with `normal` on the terms of `encoding.tied`."""
        encoding, normal = self.encoding, self.normal
        if normal and encoding.ordinal:
            normal = normal.mapped(np.zeros(len(encoding.tied.owners)), encoding.tying)
        return dataclasses.replace(self, encoding=encoding.tied, normal=normal)

    @property
    def basis(self) -> Basis | None:
        """That of the curves, if there are any."""
        return self.additive.basis if self.additive else None

    def is_additive(self, node: int) -> bool:
        """Whether a variable's families are those of `additive`."""
        return bool(self.additive and self.additive.basis.continuous[node])

    def warn_if_outside(self, setting: Mapping[int, Any]) -> None:
        """Warn where curves would have to be extended beyond the data."""
        for node in filter(self.is_additive, setting):
            assert self.additive
            (low, high), values = self.additive.basis.value_range(node), np.ravel(setting[node])
            margin = _RANGE_MARGIN * (high - low)
            if len(outside := values[(values < low - margin) | (values > high + margin)]):
                message = (
                    f"{self.encoding.names[node]!r} is set to {outside[0]:g}, outside the range of "
                    f"the data, {low:.4g} to {high:.4g}. Its curves go on there as straight lines, "
                    "which the data cannot confirm."
                )
                warn(DataWarning(message))

    def warn_if_unit_is_large(self, causes: Sequence[int]) -> None:
        """Warn where one unit more takes most rows beyond the data, and so beyond the curves."""
        if small := [v for v in filter(self.is_additive, causes) if np.ptp(self.bulk(v)) < 1]:
            message = (
                f"The values of {listed(repr(self.encoding.names[v]) for v in small)} span less "
                "than one unit, so the effect of a unit more lies outside the range of the data. "
                "Use dose_response(), or do({...}, versus={...})."
            )
            warn(DataWarning(message))

    def bulk(self, node: int) -> Float[np.ndarray, " 2"]:
        """The range that holds most of a continuous variable's values."""
        if self.additive:
            return self.additive.basis.bulk(node)
        term = self.encoding.blocks[node, 0]
        centre = self.regressions().centre[self.regimes[node], term]
        return centre + self.spreads()[term] * np.array([-2, 2])

    def is_logistic(self, node: int) -> bool:
        """Whether a variable's families are those of `logistic`."""
        return bool(self.logistic and self.logistic.children[node])

    def has_table(self, node: int, parents: Sequence[int]) -> bool:
        """Whether a discrete variable's family is held as a probability table."""
        if not (self.logistic and self.is_logistic(node)):
            return bool(self.encoding.tied.categorical[list(parents)].all())
        cells = math.prod(self.encoding.discrete.sizes[[*parents, node]].tolist())
        return not parents or 0 < cells <= self.logistic.most_cells

    def spreads(self) -> Float[np.ndarray, " terms"]:
        """Roughly the standard deviation of each term."""
        normal = self.regressions()
        return np.sqrt(normal.scale.diagonal(axis1=1, axis2=2).T / normal.freedom).max(axis=1)

    def regressions(self) -> NormalWishart:
        """`normal`, after checking that the data's units leave its variances in range."""
        assert self.normal
        squares = self.normal.scale.diagonal(axis1=1, axis2=2)
        if (lost := ~((squares > 1e-280) & (squares < 1e280)).all(axis=0)).any():
            name = self.encoding.names[self.encoding.owners[lost.argmax()]]
            raise InputError(f"The variance of {name!r} is out of range. Give it other units.")
        return self.normal

    def concentrations(self, node: int, parents: Sequence[int]) -> Float[np.ndarray, "..."]:
        """A categorical family's Dirichlet parameters, with an axis for each parent and its own."""
        assert self.dirichlet
        family = [*parents, node]
        shape = self.encoding.discrete.sizes[family].tolist()
        if (cells := math.prod(shape)) > MOST_CELLS:
            raise InputError(
                f"A probability table of {self.encoding.names[node]!r} has {cells:,} cells, and "
                f"the limit is {MOST_CELLS:,}. Fit with a lower max_parents."
            )
        flat = np.ravel_multi_index(tuple(self.dirichlet.codes[family]), shape)
        counts = np.bincount(flat, self.dirichlet.weights[self.regimes[node]], cells)
        return counts.reshape(shape) + self.dirichlet.ess / cells
