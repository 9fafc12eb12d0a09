"""What the scores of linear Gaussian data share.

A family's score needs two numbers from a scale matrix R: the log determinant of the parents'
block, and what is left of the node's diagonal entry once the parents are eliminated. Adding one
parent is one Schur complement, so a lattice is built by doubling: each step keeps every matrix
once as it is and once with the next free node eliminated, one row smaller.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy import linalg

from jaxdag._model.scores.base import LocalScore, Node, NodeList
from jaxdag._support.control import control_of
from jaxdag._support.runtime import matmul, namespace


class GaussianScore(LocalScore):
    """`constants[k] - (freedom * log r + integrated * (logdet R[S, S] + k log r)) / 2`.

    Here S holds the k parents, and r is `R[v, v | S]`. `integrated` is 1 if the coefficients are
    integrated out, and 0 if they are maximised.
    """

    scale: Float[Any, "n n"]
    constants: Float[Any, " n+1"]
    freedom: Float[Any, ""]
    integrated: Float[Any, ""]

    plain: ClassVar[bool] = True
    interacts: ClassVar[bool] = False
    takes_numpy: ClassVar[bool] = True

    def padded(self, n: int) -> LocalScore:
        scale, constants = jax.device_get((self.scale, self.constants))
        extra = n - len(scale)
        scale, constants = linalg.block_diag(scale, np.eye(extra)), np.pad(constants, (0, extra))
        return dataclasses.replace(self, scale=scale, constants=constants)

    def lattice(self, node: Node, base: NodeList, free: NodeList) -> Float[Array, " 2**k"]:
        xp = namespace(self, node, free)
        rest = xp.append(free, node)
        solved, logdets, sizes = self.eliminate(base, rest)
        matrices = (self.block(rest) - matmul(solved.T, solved))[..., None]
        for parent in free:
            pivot, row, kept = matrices[0, 0], matrices[0, 1:], matrices[1:, 1:]
            matrices = xp.concatenate([kept, kept - row[:, None] * (row / pivot)], axis=-1)
            logdets = xp.concatenate([logdets, logdets + xp.log(pivot)])
            sizes = xp.concatenate([sizes, sizes + (parent >= 0)])
        return self._score(matrices[0, 0], logdets, sizes)

    def extensions(self, node: Node, base: NodeList, extras: NodeList) -> Float[Array, " m"]:
        rest = jnp.append(extras, node)
        solved, logdet, size = self.eliminate(base, rest)
        left = jnp.where(rest >= 0, self.scale[rest, rest], 1) - (solved * solved).sum(axis=0)
        shared = self._cross(node[None], extras)[0] - (solved[:, -1:] * solved[:, :-1]).sum(axis=0)
        residuals = left[-1] - shared * (shared / left[:-1])
        return self._score(residuals, logdet + jnp.log(left[:-1]), size + (extras >= 0))

    def deletions(self, node: Node, base: NodeList) -> Float[Array, " k"]:
        """The sweep operator leaves the inverse of the parents' block, and the coefficients."""
        places, size = jnp.arange(len(base) + 1), (base >= 0).sum()
        matrix, logdet = _swept(self.block(jnp.append(base, node)), size)
        inverse = jnp.where(base >= 0, -matrix[places[:-1], places[:-1]], 1)
        residuals = matrix[-1, -1] + matrix[-1, :-1] ** 2 / inverse
        return self._score(residuals, logdet + jnp.log(inverse), size - 1)

    def joint_evidence(self, possible: Bool[Any, "n n"]) -> Float[Any, "n n"]:
        """From partial correlations. Nodes with the same possible family share one inverse."""
        control = control_of(possible)
        xp, families = control.xp, possible | np.eye(len(possible), dtype=bool)

        def add_group(carry: tuple[Any, Any]) -> tuple[Any, Any]:
            evidence, waiting = carry
            family = families[:, waiting.argmax()]
            group, members = (families == family[:, None]).all(axis=0), control.nonzero(family)
            block = self.block(members)  # A TPU has no `linalg.inv` in float64.
            precision = np.linalg.inv(block) if xp is np else -_swept(block, len(block))[0]
            partial = precision**2 / xp.outer(precision.diagonal(), precision.diagonal())
            gains = (
                partial * xp.maximum(self.freedom - family.sum(), 0) - xp.log(self.freedom)
            ) / 2
            pairs = members[:, None], members
            gains = xp.where(group[members], gains, evidence[pairs])
            return control.put(evidence, pairs, gains), waiting & ~group

        start = xp.zeros(np.add(possible.shape, 1)), possible.any(axis=0)  # Padding lands last.
        evidence = control.while_loop(lambda carry: carry[1].any(), add_group, start)[0]
        return xp.where(possible, evidence[:-1, :-1], 0)

    def eliminate(
        self, base: NodeList, rest: Int[Array, " r"]
    ) -> tuple[Float[Array, "b r"], Float[Array, " 1"], Int[Array, " 1"]]:
        """The base's part of the rest, in an orthonormal basis; its log determinant; its size.

        It is a Cholesky factorisation by hand: LAPACK's threads cost more than this much work.
        """
        control = control_of(base, rest)
        xp, columns = control.xp, control.xp.concatenate([base, rest])

        def add(rows: Array, place: Array) -> Array:
            explained = (rows[:, place, None] * rows).sum(axis=0)
            row = self._cross(base[place][None], columns)[0] - explained
            return control.put(rows, place, row / xp.sqrt(row[place]))

        def visit(rows: Array, place: Array) -> Array:
            return control.when(base[place] >= 0, lambda rows: add(rows, place), rows)

        start = xp.zeros((len(base), len(columns)), self.scale.dtype)
        rows = control.for_each(xp.arange(len(base)), visit, start)
        logdet = 2 * xp.log(xp.where(base >= 0, xp.diag(rows), 1)).sum(keepdims=True)
        return rows[:, len(base) :], logdet, (base >= 0).sum(keepdims=True)

    def _score(self, residuals: Array, logdets: Array, sizes: Array) -> Float[Array, " sets"]:
        logs = namespace(residuals).log(residuals)
        volumes = self.integrated * (logdets + sizes * logs)
        return self.constants[sizes] - (self.freedom * logs + volumes) / 2

    def _cross(self, rows: Int[Array, " r"], columns: Int[Array, " c"]) -> Float[Array, "r c"]:
        """A block of the scale matrix, zero on padding."""
        real = (rows >= 0)[:, None] & (columns >= 0)
        return namespace(rows).where(real, self.scale[rows[:, None], columns], 0)

    def block(self, nodes: Int[Array, " r"]) -> Float[Array, "r r"]:
        """A diagonal block, in which padding is an independent variable of unit scale."""
        return self._cross(nodes, nodes) + namespace(nodes).diag(nodes < 0)


def _swept(matrix: Float[Array, "k k"], count: Any) -> tuple[Float[Array, "k k"], Float[Array, ""]]:
    """The sweep operator on a leading block, which becomes minus its inverse; and its log det."""
    places = jnp.arange(len(matrix))

    def sweep(place: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (matrix, logdet), unit = carry, places == place
        row, pivot = matrix[place], matrix[place, place]
        row = jnp.where(unit, -1, row)
        kept = jnp.where(unit | unit[:, None], 0, matrix)
        return kept - row[:, None] * (row / pivot), logdet + jnp.log(pivot)

    return lax.fori_loop(0, count, sweep, (matrix, jnp.zeros((), matrix.dtype)))
