"""A stack of DAGs with parameters, in dense arrays, from which gaps are drawn.

A family can have a table and linear predictors. The predictors of a variable with K + 1 levels are
K logits, as in `mechanisms`, and those of an unordered one add to its table's logs. That of a
numeric variable is its residual over its standard deviation.
"""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jaxdag._graphs.dag import adjacency, pad, rising
from jaxdag._model.additive.basis import Basis
from jaxdag._model.additive.equations import AdditiveEquations
from jaxdag._model.additive.statistics import layouts
from jaxdag._model.conjugate import Conjugate
from jaxdag._model.copies import FamilyBatch, TermScaling
from jaxdag._model.mechanisms import draw_logits, draw_table
from jaxdag._model.pooled import PooledDraws

UNUSED, TABLE, LINEAR = -1, 0, 1
"""The forms of a family. That of logits is twice the levels, plus one if they are cumulative."""

Terms = Int[np.ndarray, "_ _"]

_TINY = 1e-300


class StackedNetworks:
    """They begin with no parameters. Only the families that hold a gap need any.

    Attributes:
        into: The DAGs, `[copy, child, parent]`.
        strides: What a level of each variable adds to the place of a child's cell in `logs`.
        basis: That of an additive model. The slopes then go on over its `own_columns`.
    """

    def __init__(
        self, scaling: TermScaling, into: Bool[np.ndarray, "copies n n"], basis: Basis | None = None
    ) -> None:
        self.scaling, self.into, self.basis, (count, n, _) = scaling, into, basis, into.shape
        encoding = scaling.encoding
        self.forms, self.starts = np.full((count, n), UNUSED), np.zeros((count, n), np.int32)
        self.strides = np.tile(np.eye(n, dtype=np.int32), (count, 1, 1))
        self._tables = [np.zeros(encoding.discrete.sizes.max())]
        self._length = len(self._tables[0])
        outputs = len(encoding.owners) if len(scaling.shift) else 0
        self.intercepts, self.log_spreads = np.zeros((count, outputs)), np.zeros((count, n))
        self.slopes = np.zeros((count, outputs, basis.width if basis else len(scaling.shift)))

    @classmethod
    def drawn(cls, pooled: PooledDraws, rng: np.random.Generator) -> Self:
        """One draw of the parameters for each DAG, in the data's own units."""
        encoding = pooled.first.encoding
        terms = len(encoding.tied.owners) if pooled.first.normal else 0
        scaling = TermScaling(encoding, np.zeros(terms), np.eye(terms))
        lists = pooled.dags.parent_lists()
        networks = cls(scaling, adjacency(lists).mT, pooled.first.basis)
        for node in range(len(encoding.names)):
            if pooled.first.is_additive(node):
                copies = np.arange(len(pooled))
                families = FamilyBatch(copies, np.full(len(copies), node), rising(lists[:, node]))
                networks.put_curves(families, pooled.draw_additive(node, rng))
                continue
            for conjugate, parents, draws in pooled.by_family(node):
                networks._draw_family(conjugate, draws, node, parents, rng)
        return networks

    def part(self, copies: slice) -> Self:
        """Some of the finished networks."""
        part = copy.copy(self)
        for name in "into", "forms", "starts", "strides", "intercepts", "log_spreads", "slopes":
            setattr(part, name, getattr(self, name)[copies])
        part._tables = [self.logs]
        return part

    @property
    def logs(self) -> Float[np.ndarray, " cells"]:
        """The tables, one after another. The first holds zeros, for the families that have none."""
        if len(self._tables) > 1:
            self._tables = [np.concatenate(self._tables)]
        return self._tables[0]

    def put_tables(
        self,
        families: FamilyBatch,
        sizes: Int[np.ndarray, "families 1+width"],
        logs: Float[np.ndarray, " cells"],
    ) -> None:
        """Tables that are laid out as in `ContingencyTables`. They come before any logits."""
        (copies, nodes, parents), cells = families, sizes.prod(axis=1)
        family, place = np.nonzero(sizes[:, 1:] > 1)
        strides = sizes.cumprod(axis=1)[family, place]
        self.strides[copies[family], nodes[family], parents[family, place]] = strides
        self.forms[copies, nodes] = TABLE
        self.starts[copies, nodes] = self._length + cells.cumsum() - cells
        self._tables.append(logs)
        self._length += len(logs)

    def put_logits(
        self,
        families: FamilyBatch,
        terms: Terms,
        intercepts: Float[np.ndarray, "families K"],
        slopes: Float[np.ndarray, "families k K"],
    ) -> None:
        """For children with equally many levels."""
        (copies, nodes, _), encoding, count = families, self.scaling.encoding, intercepts.shape[1]
        outputs = encoding.blocks[nodes, :count]
        binary = (count == 1) & (self.starts[copies, nodes] == 0)  # It is quicker as a cumulative.
        self.forms[copies, nodes] = 2 * (count + 1) + (encoding.cumulative[nodes] | binary)
        self.intercepts[copies[:, None], outputs] = intercepts
        self.slopes[copies[:, None, None], outputs[:, None], terms[..., None]] = slopes

    def put_equations(
        self,
        families: FamilyBatch,
        terms: Terms,
        intercepts: Float[np.ndarray, " families"],
        slopes: Float[np.ndarray, "families k"],
        spreads: Float[np.ndarray, " families"],
    ) -> None:
        """For numeric children."""
        (copies, nodes, _), encoding = families, self.scaling.encoding
        outputs = encoding.blocks[nodes, 0]
        self.forms[copies, nodes], self.log_spreads[copies, nodes] = LINEAR, np.log(spreads)
        self.intercepts[copies, outputs] = -intercepts / spreads
        self.slopes[copies[:, None], outputs[:, None], terms] = -slopes / spreads[:, None]
        self.slopes[copies, outputs, encoding.tied.blocks[nodes, 0]] = 1 / spreads

    def put_curves(self, families: FamilyBatch, equations: AdditiveEquations) -> None:
        """For continuous children in an additive model."""
        assert self.basis
        (copies, nodes, parents), (blocks, responses) = families, layouts(self.basis)[-1]
        slopes, each = np.zeros((len(nodes), self.basis.width + 1)), np.arange(len(nodes))[:, None]
        slopes[each[..., None], blocks[parents]] = -equations.coefficients
        slopes[each, responses[nodes]] = equations.slopes
        offsets, matrix = self.scaling.change_to(self.basis.scaling)
        terms, own = np.split(slopes[:, :-1], [len(offsets)], axis=1)
        outputs, self.forms[copies, nodes] = self.scaling.encoding.blocks[nodes, 0], LINEAR
        self.intercepts[copies, outputs] = terms @ offsets - equations.intercepts
        self.slopes[copies, outputs] = np.hstack([terms @ matrix.T, own])

    def holding(self, node: int) -> Bool[np.ndarray, " n"]:
        """A variable, and those that are its children in any copy."""
        return self.into[..., node].any(axis=0) | (np.arange(self.into.shape[1]) == node)

    def log_density(
        self, form: int, cells: np.ndarray, levels: np.ndarray, predictors: np.ndarray
    ) -> np.ndarray:
        """Of children of one form, less the constants of the Gaussians.

        The first axis of `predictors` is the child's own. The others broadcast with the rest.
        """
        if form == TABLE:
            return self.logs[cells]
        if form == LINEAR:
            return -(predictors[0] ** 2) / 2
        size, cumulative = divmod(form, 2)
        if size == 2 and cumulative:
            return special.log_expit(predictors[0] * (2 * levels - 1))
        every = np.arange(size).reshape(-1, *[1] * (predictors.ndim - 1))
        if cumulative:
            signs = (every[1:] == levels) * 1.0 - (every[:-1] == levels)
            return np.log(
                np.maximum((levels == 0) + (signs * special.expit(predictors)).sum(0), _TINY)
            )
        logits = self.logs[cells - levels + every]
        logits = logits + np.concatenate([np.zeros_like(predictors[:1]), predictors])
        logits -= logits.max(axis=0)
        return (logits * (every == levels)).sum(axis=0) - np.log(np.exp(logits).sum(axis=0))

    def _draw_family(
        self,
        conjugate: Conjugate,
        copies: Int[np.ndarray, " some"],
        node: int,
        parents: Sequence[int],
        rng: np.random.Generator,
    ) -> None:
        encoding, count = conjugate.encoding, len(copies)
        sizes, terms = encoding.discrete.sizes, encoding.tied.terms(parents)[None]

        def families(members: Sequence[int]) -> FamilyBatch:
            return FamilyBatch(copies, np.full(count, node), pad([members] * count, len(members)))

        def put_table(members: Sequence[int], logs: np.ndarray) -> None:
            shapes = np.tile(sizes[[node, *members[::-1]]], (count, 1))
            self.put_tables(families(members[::-1]), shapes, logs.ravel())

        if not sizes[node]:
            normal = conjugate.tied.regressions().of_regime(conjugate.regimes[node])
            *equations, variances = normal.draw_regression(
                encoding.tied.terms([*parents, node]), count, rng
            )
            self.put_equations(families(()), terms, equations[0], equations[1], np.sqrt(variances))
        elif conjugate.has_table(node, parents):
            put_table(parents, np.log(draw_table(conjugate, node, parents, count, rng) + _TINY))
        else:
            tabulated, offsets, slopes = draw_logits(conjugate, node, parents, count, rng)
            if tabulated:
                put_table(tabulated, np.pad(offsets - offsets[:, :1], [(0, 0), (0, 0), (1, 0)]))
            self.put_logits(families(()), terms, offsets[:, 0], slopes)
