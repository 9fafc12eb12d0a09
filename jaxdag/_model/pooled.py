"""DAGs, each with the posterior of its parameters. It depends on how any gaps are filled."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Int

from jaxdag._graphs.draws import Draws, Places, groups
from jaxdag._model.conjugate import Conjugate


class Imputation(NamedTuple):
    """The posterior of the parameters given one completed table, and DAGs drawn given it."""

    conjugate: Conjugate
    dags: Draws


@dataclasses.dataclass(frozen=True)
class PooledDraws:
    """Draw `d` of the DAGs has the parameters of `conjugates[sources[d]]`.

    The posteriors share their encoding, regimes and inputs, so the `first` speaks for those.
    """

    dags: Draws
    conjugates: Sequence[Conjugate]
    sources: Int[np.ndarray, " draws"]

    @classmethod
    def of(cls, imputations: Sequence[Imputation]) -> Self:
        """All of their DAGs, in order."""
        conjugates, dags = zip(*imputations, strict=True)
        return cls(
            Draws.joined(dags), conjugates, np.repeat(range(len(dags)), list(map(len, dags)))
        )

    def __len__(self) -> int:
        return len(self.sources)

    def __getitem__(self, which: slice | Places) -> "PooledDraws":
        return dataclasses.replace(self, dags=self.dags[which], sources=self.sources[which])

    @functools.cached_property
    def first(self) -> Conjugate:
        """One of the posteriors."""
        return self.conjugates[0]

    def spread(self, count: int) -> "PooledDraws":
        """As `Draws.spread`."""
        return self[np.arange(count) * len(self) // count]

    def by_source(self, draws: Places) -> Iterator[tuple[Conjugate, Places]]:
        """Each posterior that some draws have, and those that have it."""
        for some in groups(self.sources[draws]):
            yield self.conjugates[self.sources[draws[some[0]]]], draws[some]

    def by_family(self, node: int) -> Iterator[tuple[Conjugate, tuple[int, ...], Places]]:
        """Each posterior and parent set that a node has, and the draws in which it does."""
        for parents, draws in self.dags.by_family(node):
            yield from ((conjugate, parents, some) for conjugate, some in self.by_source(draws))
