"""The probability tables of many DAGs, and the interventions that they answer.

Tables differ in shape from one DAG to the next, so this runs on the host. Draws that agree on an
outcome's ancestors are solved together. Whatever would need a variable that has no table, or too
large a product, is NaN.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdag._graphs.draws import groups
from jaxdag._model.conjugate import MOST_CELLS
from jaxdag._model.mechanisms import draw_table
from jaxdag._model.pooled import PooledDraws
from jaxdag._results.effects.elimination import Factor, eliminate, plan
from jaxdag._support.errors import InputError

_MOST_PRODUCT = 2**24
"""The most numbers in one step of an elimination."""


class ProbabilityTables:
    """A draw of the table of each discrete variable that has one, in each DAG.

    Attributes:
        tables: By node and parents, the draws of all DAGs with that family, in their order.
    """

    def __init__(self, pooled: PooledDraws, rng: np.random.Generator) -> None:
        conjugate, dags = pooled.first, pooled.dags
        self._encoding, self._dags = conjugate.encoding, dags
        sizes = self._encoding.discrete.sizes
        families = [
            (node, parents, draws)
            for node in np.flatnonzero(sizes).tolist()
            for parents, draws in dags.by_family(node)
            if conjugate.has_table(node, parents)
        ]
        cells = sum(len(draws) * math.prod(sizes[[*p, v]].tolist()) for v, p, draws in families)
        if cells > MOST_CELLS:
            raise InputError(
                f"{len(dags):,} draws of the probability tables hold {cells:,} numbers, and the "
                f"limit is {MOST_CELLS:,}. Lower count, or fit with a lower max_parents."
            )
        self.tables: dict[tuple[int, tuple[int, ...]], Float[np.ndarray, "draws ..."]] = {}
        self._slots = np.full(dags.choices.shape, -1, np.int32)
        for node, parents, draws in families:
            parts = pooled.by_source(draws)  # The sources rise, so this keeps the order.
            drawn = [draw_table(source, node, parents, len(some), rng) for source, some in parts]
            self.tables[node, parents] = np.concatenate(drawn)
            if self._encoding.categorical[[node, *parents]].all():
                self._slots[draws, node] = np.arange(len(draws))

    def distribution(
        self, outcome: int, held: Mapping[int, float], given: Mapping[int, float] | None = None
    ) -> tuple[Float[np.ndarray, "draws y"], Float[np.ndarray, " draws"]]:
        """The probability of each of the outcome's levels, and the log probability of `given`."""
        joint = np.full((len(self._dags), self._encoding.discrete.sizes[outcome]), np.nan)
        upstream = self._dags.upstream([outcome, *(given or ())], held)
        for draws, probabilities, _ in self._solve(outcome, upstream, held, (), given or {}):
            joint[draws] = probabilities
        totals = joint.sum(axis=1)
        totals[totals < 1e-290] = np.nan
        return joint / totals[:, None], np.log(totals)

    def contrasts(
        self, outcome: int, causes: Sequence[int], cut: Collection[int]
    ) -> Float[np.ndarray, "draws outcome_terms cause_terms"]:
        """The effect of each cause term on each outcome term, with the numeric `cut` held fixed."""
        owners = self._encoding.owners[self._encoding.terms(causes)]
        upstream = self._dags.upstream([outcome], cut)
        reached = upstream[:, owners] & (owners != outcome)
        unknown = np.where(reached, np.nan, 0)[:, None]
        result = np.repeat(unknown, len(self._encoding.terms([outcome])), axis=1)

        def fill(
            upstream: Bool[np.ndarray, "draws n"], held: dict[int, int], wanted: set[int]
        ) -> None:
            for draws, _, responses in self._solve(outcome, upstream, held, wanted, {}):
                for cause, response in responses.items():
                    start = np.argmax(owners == cause)
                    changes = response[:, 1:, 1:] - response[:, 1:, :1]
                    result[draws, :, start : start + changes.shape[2]] = changes

        fill(upstream & reached.any(axis=1, keepdims=True), {}, set(causes) - {outcome})
        # Numeric ancestors leave NaNs. Cutting a cause off from its parents may remove them.
        for cause in np.unique(owners[self._encoding.categorical[owners]]).tolist():
            if (left := np.isnan(result[:, :, owners == cause]).any(axis=(1, 2))).any():
                ancestors = self._dags.upstream([outcome], [*cut, cause])
                fill(ancestors & left[:, None], {cause: 0}, {cause})
        return result

    def _solve(
        self,
        outcome: int,
        upstream: Bool[np.ndarray, "draws n"],
        held: Mapping[int, float],
        causes: Collection[int],
        given: Mapping[int, float],
    ) -> Iterator[tuple[Int[np.ndarray, " batch"], np.ndarray, dict[int, np.ndarray]]]:
        """`eliminate` on the `upstream` variables, in the draws where all have tables."""
        sizes = self._encoding.sizes
        lacking = (self._slots < 0) & ~np.isin(range(len(sizes)), [v for v in held if sizes[v]])
        usable = np.flatnonzero(upstream.any(axis=1) & ~(upstream & lacking).any(axis=1))
        graphs = np.where(upstream, self._dags.choices.astype(np.int32), -1)[usable]
        for places in groups(np.unique(graphs, axis=0, return_inverse=True)[1].ravel()):
            draws = usable[places]
            nodes = np.flatnonzero(upstream[draws[0]]).tolist()
            families = {v: () if v in held else self._dags.parents(draws[0], v) for v in nodes}
            scopes = [tuple(u for u in (*p, v) if u not in given) for v, p in families.items()]
            order = plan(scopes, outcome, sizes)
            size = _MOST_PRODUCT // (order.largest * int(sizes[outcome]))
            for batch in np.split(draws, range(size, len(draws), size)) if size else ():
                factors = {
                    v: _observed(self._factor(v, families[v], batch, held), given) for v in families
                }
                yield batch, *eliminate(factors, order, causes)

    def _factor(
        self,
        node: int,
        parents: tuple[int, ...],
        draws: Int[np.ndarray, " batch"],
        held: Mapping[int, float],
    ) -> Factor:
        if node in held:
            indicator = np.eye(self._encoding.sizes[node])[[int(held[node])] * len(draws)]
            return Factor((node,), indicator)
        scope = sorted([*parents, node])
        table = self.tables[node, parents][self._slots[draws, node]]
        axes = [1 + [*parents, node].index(member) for member in scope]
        return Factor(tuple(scope), table.transpose(0, *axes))


def _observed(factor: Factor, given: Mapping[int, float]) -> Factor:
    """The factor at the given levels."""
    index = (int(given[v]) if v in given else slice(None) for v in factor.scope)
    return Factor(tuple(v for v in factor.scope if v not in given), factor.values[:, *index])
