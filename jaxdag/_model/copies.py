"""Rows laid out for scoring many families at once on the host.

There can be several copies of the same rows, each with its own values in the gaps.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdag._data.encoding import Encoding
from jaxdag._data.interventions import Mask, regimes_of
from jaxdag._data.moments import Values, Weights
from jaxdag._graphs.dag import rising

_MOST_REMEMBERED = 2**21


class FamilyBatch(NamedTuple):
    """Some families, each in one of the copies. The lists of parents have their padding last."""

    copies: Int[np.ndarray, " families"]
    nodes: Int[np.ndarray, " families"]
    parents: Int[np.ndarray, "families width"]

    def at(self, places: Any) -> "FamilyBatch":
        """Some of them."""
        return FamilyBatch(*(field[places] for field in self))


class FamilyMemo:
    """Remembers one number for each family, where all copies agree on it."""

    def __init__(self) -> None:
        self._known: dict[bytes, float] = {}

    def __call__(
        self,
        compute: Callable[[FamilyBatch], Float[np.ndarray, " new"]],
        nodes: Int[np.ndarray, " families"],
        parents: Int[np.ndarray, "families width"],
    ) -> Float[np.ndarray, " families"]:
        """The numbers of some families. Those that are new are computed in the first copy."""
        parents = rising(parents)
        keys = family_keys(nodes, parents)
        known = self._known = self._known if len(self._known) < _MOST_REMEMBERED else {}
        if new := {key: row for row, key in enumerate(keys) if key not in known}:
            scores = compute(FamilyBatch(0 * nodes, nodes, parents).at(list(new.values())))
            known.update(zip(new, scores.tolist(), strict=True))
        return np.array([known[key] for key in keys])


def family_keys(
    nodes: Int[np.ndarray, " families"], parents: Int[np.ndarray, "families width"]
) -> list[bytes]:
    """A key for each family whose parents are sorted, however much padding follows them."""
    members = np.ascontiguousarray(np.column_stack([nodes, parents]) + 1, np.uint16)
    return members.view(f"S{2 * members.shape[1]}")[:, 0].tolist()  # Trailing zeros are dropped.


@dataclasses.dataclass(frozen=True)
class TermScaling:
    """The `tied` terms are `shift + z @ matrix`, where z is what regressions see.

    The matrix mixes only the terms of one variable. It is empty if there are no regressions.
    """

    encoding: Encoding
    shift: Float[np.ndarray, " terms"]
    matrix: Float[np.ndarray, "terms terms"]

    @functools.cached_property
    def inverse(self) -> Float[np.ndarray, "terms terms"]:
        """Of the matrix."""
        return np.linalg.inv(self.matrix)

    def design(self, values: Values) -> Float[np.ndarray, "rows terms"]:
        """The z of encoded rows."""
        terms = self.encoding.tied.design(values, np.arange(len(self.shift)))
        return (terms - self.shift) @ self.inverse

    def change_to(
        self, other: "TermScaling"
    ) -> tuple[Float[np.ndarray, " terms"], Float[np.ndarray, "terms terms"]]:
        """The offsets and the matrix for which the other's z is `offsets + z @ matrix`."""
        return (self.shift - other.shift) @ other.inverse, self.matrix @ other.inverse

    def terms_of(self, nodes: Int[np.ndarray, "sets width"]) -> Int[np.ndarray, "sets _"]:
        """The terms of each list of variables, in its order and with their padding last."""
        terms = self.encoding.tied.blocks[nodes]
        terms = terms.reshape(len(nodes), nodes.shape[1] * terms.shape[2])
        return np.take_along_axis(terms, np.argsort(terms < 0, axis=1, kind="stable"), axis=1)

    @functools.cached_property
    def level_design(self) -> Float[np.ndarray, "levels terms"]:
        """The z of each term, at each level of its variable."""
        positions = np.arange(self.encoding.discrete.sizes.max())[:, None]
        return self.design(self.encoding.origins + self.encoding.steps * positions)

    @functools.cached_property
    def of_levels(self) -> list[tuple[Int[np.ndarray, " _"], Float[np.ndarray, "levels _"]]]:
        """Each variable's terms, and their z at each of its levels."""
        found = []
        for node, size in enumerate(self.encoding.discrete.sizes):
            terms = self.encoding.tied.terms([node] * bool(len(self.shift)))
            found.append((terms, self.level_design[:size, terms]))
        return found


class Copies:
    """Copies of some encoded rows. At first there is one.

    Attributes:
        codes: The levels of the discrete variables, and zeros for the others.
        design: The z of the terms.
        modelled: Which cells follow their variable's mechanism, and so were not set.
        weights: The rows' weights in each regime, which are zero where its variables were set.
    """

    def __init__(
        self,
        scaling: TermScaling,
        values: Values,
        weights: Weights,
        modelled: Mask,
        precision: type = np.float64,
    ) -> None:
        self.scaling, encoding = scaling, scaling.encoding
        discrete = np.flatnonzero(encoding.discrete.sizes)
        self.codes = np.zeros((1, *values.T.shape), np.int16)
        self.codes[:, discrete] = encoding.positions(discrete, values[:, discrete]).T
        self.design: np.ndarray = scaling.design(values).T.astype(precision, "C")[None]
        self.modelled, self.regimes = np.ascontiguousarray(modelled.T), regimes_of(modelled)
        self.weights = weights * self.modelled[np.unique(self.regimes, return_index=True)[1]]

    @property
    def rows(self) -> int:
        """How many each copy has."""
        return self.codes.shape[2]

    def of_rows(self, rows: Any, count: int) -> Self:
        """So many copies of some rows of the first."""
        part = copy.copy(self)
        part.codes, part.design = (
            np.ascontiguousarray(array[:1, :, rows]).repeat(count, axis=0)
            for array in (self.codes, self.design)
        )
        part.modelled, part.weights = (
            np.ascontiguousarray(array[:, rows]) for array in (self.modelled, self.weights)
        )
        return part

    def part(self, copies: slice) -> Self:
        """Some of the copies. A change to them changes these."""
        part = copy.copy(self)
        part.codes, part.design = self.codes[copies], self.design[copies]
        return part

    def read(self, gaps: Bool[np.ndarray, "rows n"]) -> Float[np.ndarray, "copies gaps"]:
        """The encoded values of some cells, one column after another."""
        scaling, encoding, (nodes, rows) = self.scaling, self.scaling.encoding, np.nonzero(gaps.T)
        values = encoding.origins[nodes] + encoding.steps[nodes] * self.codes[:, nodes, rows]
        numeric = encoding.discrete.sizes[nodes] == 0
        terms = encoding.tied.blocks[nodes[numeric], 0]
        units = scaling.matrix[terms, terms]
        values[:, numeric] = scaling.shift[terms] + units * self.design[:, terms, rows[numeric]]
        return values

    def write(self, gaps: Bool[np.ndarray, "rows n"], values: Float[np.ndarray, "_ gaps"]) -> None:
        """The reverse of `read`."""
        scaling, encoding = self.scaling, self.scaling.encoding
        for node, column in enumerate(np.split(values, gaps.sum(axis=0).cumsum()[:-1], axis=1)):
            rows = np.flatnonzero(gaps[:, node])
            if encoding.discrete.sizes[node]:
                self.set_levels(node, rows, encoding.positions(node, column))
            else:
                term = encoding.tied.blocks[node, 0]
                self.design[:, term, rows] = (column - scaling.shift[term]) / scaling.matrix[
                    term, term
                ]

    def set_levels(
        self, node: int, rows: Int[np.ndarray, " some"], levels: Int[np.ndarray, "copies some"]
    ) -> None:
        """Change a discrete variable in some rows."""
        terms, design = self.scaling.of_levels[node]
        self.codes[:, node, rows] = levels
        self.design[:, terms[:, None], rows] = design[levels].mT


Parts = Sequence[Copies]
"""Rows that make up a table. A part with one copy is shared by all."""


def weights_of(parts: Parts, nodes: Int[np.ndarray, " families"]) -> Float[np.ndarray, "_ rows"]:
    """The weights of the rows for each child."""
    return np.hstack([part.weights[part.regimes[nodes]] for part in parts])


def codes_of(
    parts: Parts, copies: Int[np.ndarray, " families"], nodes: Int[np.ndarray, " families"]
) -> Int[np.ndarray, "families rows"]:
    """The levels of one variable in each of some copies."""
    return np.hstack([part.codes[copies % len(part.codes), nodes] for part in parts])


def design_of(
    parts: Parts, copies: Int[np.ndarray, " families"], terms: Int[np.ndarray, "families k"]
) -> list[Float[np.ndarray, "families k _"]]:
    """Some terms in each of some copies, part by part."""
    return [part.design[copies[:, None] % len(part.design), terms] for part in parts]
