"""A user's choice among a sampler's moves, and the turns that those take in a sweep."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Int

from jaxdag._support.errors import InputError, as_list, check_choice, check_positive

Moves = Collection[str]
"""The names of some moves. They are `MoveWeights` if the user has said how often each is made."""

Turns = Int[np.ndarray, " turns"]

_MOVES_A_NODE = 4
"""The length of a sweep of weighted moves, if it has no relocations to set the pace."""

_WIDEST_RATIO = 200


class MoveWeights(dict[str, float]):
    """How often each move is made, relative to the others. It is static, so it must be hashable."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))

    def count(self, move: str, n: int) -> int:
        """How often a sweep of n nodes makes a move. It makes at least one of any kind."""
        unit = self.get("relocation", sum(self.values()) / _MOVES_A_NODE)
        return max(round(n * self.get(move, 0) / unit), 1)


def moves_field(known: tuple[str, ...]) -> Any:
    """The field for a user's choice among a sampler's moves. It keeps the order of `known`."""

    def checked(moves: str | Iterable[str] | Mapping[str, float]) -> Moves:
        chosen = list(moves) if isinstance(moves, Mapping) else as_list(moves)
        for move in chosen:
            check_choice("move", move, known)
        if not chosen:
            raise InputError(f"moves is empty. Choose from {', '.join(map(repr, known))}.")
        names = tuple(move for move in known if move in chosen)
        return _weights(moves, names) if isinstance(moves, Mapping) else names

    return eqx.field(default=known, static=True, converter=checked)


def turns(moves: Moves, kinds: Iterable[str], n: int, usual: int) -> Turns:
    """For each step of a sweep, its place among some `kinds` of move.

    Without weights they take turns for the `usual` number of steps. With weights each kind is
    spread evenly over the sweep. Any fixed sequence of moves keeps the target.
    """
    if not (kinds := list(kinds)):
        return np.zeros(0, np.int32)
    if not isinstance(moves, MoveWeights):
        return np.arange(usual, dtype=np.int32) % len(kinds)
    counts = [moves.count(kind, n) for kind in kinds]
    times = np.concatenate([(np.arange(count) + 0.5) / count for count in counts])
    return np.arange(len(kinds), dtype=np.int32).repeat(counts)[times.argsort(kind="stable")]


def _weights(given: Mapping[str, float], names: tuple[str, ...]) -> MoveWeights:
    for name in names:
        check_positive(f"The weight of {name!r}", given[name])
    weights = MoveWeights({name: float(given[name]) for name in names})
    if math.fsum(weights.values()) > _WIDEST_RATIO * weights.get("relocation", math.inf):
        raise InputError(
            f"'relocation' has less than 1/{_WIDEST_RATIO} of the weight. A sweep relocates every "
            "variable once, so it would be too long. Give it more, or leave it out."
        )
    return weights
