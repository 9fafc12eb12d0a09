"""Ridge regressions on many parent sets, where each parent is a block of columns.

The base is eliminated one parent at a time, so the work follows its true size and not its padding.
The sets lie on the last axis, along which everything is vectorised.
"""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdag._model.additive.forms import Remainder
from jaxdag._model.scores.base import Node, NodeList

Scatter = Float[Any, "columns+1 columns+1"]
"""In units of the ridge. Padding indexes the last column, which is zero."""

SetMatrices = Float[Array, "d d sets"]


class RidgeRegressions(eqx.Module):
    """Each variable's columns as a parent, padded with -1, and as a child.

    The ridge is one over `scale`.
    """

    blocks: Int[Any, "n+1 width"]
    responses: Int[Any, "n responses"]
    scale: Float[Any, ""] | float

    def lattice(self, scatter: Scatter, node: Node, base: NodeList, free: NodeList) -> Remainder:
        """For the sets of `LocalScore.lattice`."""
        width, blocks = self.blocks.shape[1], self.blocks[free]
        columns = jnp.append(blocks, self.responses[node])[:, None]
        nothing = jnp.zeros((len(base), 1), bool)
        matrices, volumes, terms = self._given(scatter, base, columns, nothing)
        for block in blocks:
            left, gained = _eliminated(matrices, volumes, width)
            matrices = jnp.concatenate([matrices[width:, width:], left], axis=-1)
            volumes = jnp.concatenate([volumes, gained])
            terms = jnp.concatenate([terms, terms + (block >= 0).sum()])
        return Remainder(matrices / self.scale, volumes, terms)

    def toggles(self, scatter: Scatter, node: Node, base: NodeList, others: NodeList) -> Remainder:
        """For `base` plus each one of `others`, or less that one if it is a member.

        Deleting a parent is the same as adding columns that pin its coefficients to zero.
        """
        members, blocks = (base[:, None] == others) & (others >= 0), self.blocks[others].T
        present = members.any(axis=0)
        responses = jnp.repeat(self.responses[node][:, None], len(others), axis=1)
        columns = jnp.concatenate([jnp.where(present, -1, blocks), responses])
        matrices, volumes, terms = self._given(scatter, base, columns, members)
        changes = (blocks >= 0).sum(axis=0) * jnp.where(present, -1, 1)
        matrices, volumes = _eliminated(matrices, volumes, len(blocks))
        return Remainder(matrices / self.scale, volumes, terms + changes)

    def _given(
        self,
        scatter: Scatter,
        base: NodeList,
        columns: Int[Array, "d sets"],
        pinned: Bool[Array, "base sets"],
    ) -> Remainder:
        """What the base leaves of some columns. All but the responses get their ridge."""
        width, (d, sets) = self.blocks.shape[1], columns.shape
        ridges = np.diag(np.arange(d) < d - self.responses.shape[1])[..., None] & ~pinned.any(
            axis=0
        )
        matrices = self.scale * scatter[columns[:, None], columns] + ridges
        blocks, volume = self.blocks[base], jnp.zeros(())
        end = jnp.where(base >= 0, jnp.arange(1, len(base) + 1), 0).max(initial=0)

        def add(place: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            """One block row of a Cholesky factor: its part in the base, and in the columns."""
            inner, outer, matrices, volume = carry

            def subtract(earlier: Array, rows: tuple[Array, Array]) -> tuple[Array, Array]:
                link = inner[earlier, :, place]
                return rows[0] - _product(link, inner[earlier]), rows[1] - _product(
                    link, outer[earlier]
                )

            block, pins = blocks[place][:, None, None], np.eye(width, d)[..., None] * pinned[place]
            rows = self.scale * scatter[block, blocks], self.scale * scatter[block, columns] + pins
            rows = lax.fori_loop(0, place, subtract, rows)
            whitener, gained = _whitener(rows[0][:, place] + np.eye(width))
            inner = inner.at[place].set(_product(whitener, rows[0]))
            outer = outer.at[place].set(_product(whitener, rows[1]))
            matrices -= sum(row[:, None] * row for row in outer[place])
            return inner, outer, matrices, volume + gained

        if len(base):
            factor = (jnp.zeros((len(base), width, *part.shape)) for part in (blocks, columns))
            matrices, volume = lax.fori_loop(0, end, add, (*factor, matrices, volume))[2:]
        return Remainder(matrices, jnp.full(sets, volume), jnp.full(sets, (blocks >= 0).sum()))


def _product(left: Float[Array, "k w"], right: Float[Array, "k a b"]) -> Float[Array, "w a b"]:
    """`left.T @ right`, written out, since it is too small for a library."""
    terms = (a[:, None, None] * b for a, b in zip(left, right, strict=True))
    return functools.reduce(jnp.add, terms)


def _whitener(matrix: Float[Array, "w w"]) -> tuple[Float[Array, "w w"], Float[Array, ""]]:
    """The inverse of the upper Cholesky factor, and the log determinant."""
    size, places = len(matrix), np.arange(len(matrix))[:, None]

    def eliminate(place: Array, system: Array) -> Array:
        row = system[place] * lax.rsqrt(system[place, place])
        below = system - row[:size, None] * row
        return jnp.where(places == place, row, jnp.where(places > place, below, system))

    system = lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, np.eye(size)]))
    return system[:, size:].T, 2 * jnp.log(system.diagonal()).sum()


def _eliminated(
    matrices: SetMatrices, volumes: Float[Array, " sets"], count: int
) -> tuple[SetMatrices, Float[Array, " sets"]]:
    """The Schur complements of the first columns, and the volumes with those."""

    def eliminate(place: Array, carry: tuple[SetMatrices, Array]) -> tuple[SetMatrices, Array]:
        matrices, volumes = carry
        row, pivot = matrices[place], matrices[place, place]
        return matrices - row[:, None] * (row / pivot), volumes + jnp.log(abs(pivot))

    matrices, volumes = lax.fori_loop(0, count, eliminate, (matrices, volumes))
    return matrices[count:, count:], volumes
