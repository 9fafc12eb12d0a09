"""Many small factorisations at once in NumPy, with the matrices on the first two axes.

LAPACK would take them one at a time, and its overhead is most of the work of a small one.
"""

import numpy as np
from jaxtyping import Float

Stack = Float[np.ndarray, "k k *batch"]
RightSides = Float[np.ndarray, "k *batch"]

_MOST_BY_HAND, _MANY = 8, 128
"""Larger matrices go to LAPACK, unless there are many."""


def cholesky(matrices: Stack) -> Stack:
    """The lower factors. The argument is overwritten, and its upper triangle is not used."""
    if len(matrices) > _MOST_BY_HAND and matrices[0, 0].size < _MANY:
        roots = np.linalg.cholesky(np.moveaxis(matrices, (0, 1), (-2, -1)))
        return np.moveaxis(roots, (-2, -1), (0, 1))
    for j in range(len(matrices)):
        matrices[j:, j] -= np.einsum("ik...,k...->i...", matrices[j:, :j], matrices[j, :j])
        matrices[j:, j] /= np.sqrt(matrices[j, j])
    return matrices


def log_pivots(roots: Stack) -> RightSides:
    """The logs of the diagonal."""
    return np.log(np.einsum("ii...->i...", roots))


def solve_lower(roots: Stack, columns: RightSides) -> RightSides:
    """Solve `roots @ x = columns`, in place."""
    for j in range(len(columns)):
        columns[j] -= np.einsum("k...,k...->...", roots[j, :j], columns[:j])
        columns[j] /= roots[j, j]
    return columns


def solve_upper(roots: Stack, columns: RightSides) -> RightSides:
    """Solve `roots.T @ x = columns`, in place."""
    return solve_lower(roots[::-1, ::-1].swapaxes(0, 1), columns[::-1])[::-1]
