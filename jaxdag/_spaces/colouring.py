"""Sets of nodes whose ranks can be drawn at the same time.

A node's factor depends on its own rank and on those of its candidates. Nodes that share no factor
are independent given the rest, so moving them together is the same as moving them in turn.
"""

from typing import Any

import numpy as np
from jaxtyping import Int

from jaxdag._graphs.dag import adjacency
from jaxdag._support.control import control_of

COLOURS = 20
"""The nodes are spread evenly over this many sets. Any that fit none go into further ones."""


def colouring_shape(n: int) -> tuple[int, int]:
    """There are no sets if every node could have one to itself."""
    return (n, n // COLOURS + 2) if n > COLOURS else (0, 1)


def colouring(candidates: Int[Any, "n slots"]) -> Int[Any, "colours size"]:
    """Each set's nodes, by greedy colouring. Padding is -1, and comes last on both axes."""
    control, n = control_of(candidates), len(candidates)
    xp, (count, size) = control.xp, colouring_shape(n)
    members, colours = xp.full((count, size), -1, np.int32), np.arange(n, dtype=np.int32)
    if not count:
        return members
    factors_of = adjacency(candidates) | np.eye(n, dtype=bool)

    def place(node: Any, carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        (members, sizes, touched), factors = carry, control.nonzero(factors_of[node])
        barred = (touched[factors] & (factors >= 0)[:, None]).any(axis=0) | (sizes == size)
        ranks = xp.where(colours < COLOURS, sizes, size + colours)
        colour = xp.where(barred, size + n, ranks).argmin()
        return (
            control.put(members, (colour, sizes[colour]), node),
            sizes + (colours == colour),
            control.put(touched, (factors, colour), True),
        )

    touched = xp.zeros((n + 1, n), bool)  # By factor and colour. Padding lands in the last row.
    return control.fori_loop(n, place, (members, xp.zeros(n, np.int32), touched))[0]
