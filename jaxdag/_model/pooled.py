"""DAGs, each with the posterior of its parameters. It depends on how any gaps are filled."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Int

from jaxdag._graphs.dag import rising
from jaxdag._graphs.draws import Draws, Places, groups
from jaxdag._model.additive.equations import AdditiveEquations
from jaxdag._model.conjugate import Conjugate
from jaxdag._model.copies import FamilyBatch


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

    def draw_additive(self, node: int, rng: np.random.Generator) -> AdditiveEquations:
        """The equation of a continuous variable in each draw, with its parents in rising order."""
        parts, places = [], []
        for conjugate, draws in self.by_source(np.arange(len(self))):
            assert conjugate.additive
            used, which = np.unique(self.dags.choices[draws, node], return_inverse=True)
            parents = rising(self.dags.families[self.dags.first[node] + used])
            nodes = np.full(len(used), node)
            families = FamilyBatch(conjugate.regimes[nodes], nodes, parents)
            parts.append(conjugate.additive.draw(families, which, rng))
            places.append(draws)
        joined = AdditiveEquations(*map(np.concatenate, zip(*parts, strict=True)))
        return joined.at(np.argsort(np.concatenate(places)))
