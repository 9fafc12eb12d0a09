"""Drawn DAGs with drawn parameters, and what happens in them when variables are set.

Everything is in *terms*, so the mean of a categorical variable's term is a level's probability.
The discrete variables are settled first, by their tables or else by simulation. The linear
equations then carry that exactly to the rest. Where there are curves, the rest is simulated too.
"""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray
from scipy import linalg

from jaxdag._graphs.draws import compact
from jaxdag._model.normal_wishart import NormalWishart
from jaxdag._model.pooled import PooledDraws
from jaxdag._results.effects.assembly import structural_model
from jaxdag._results.effects.categorical import ProbabilityTables
from jaxdag._results.effects.linear import Equations, draw_equations_on_host, propagate_on_host
from jaxdag._results.effects.monte_carlo import Answer, Halves, Scenarios, Simulator, level_shares
from jaxdag._support.keys import as_generator

Assignment = Mapping[int, float]
"""Variables, and their encoded values."""

Sources = Float[np.ndarray, "draws terms k"]

_LEAST_STEP = 0.25
"""A unit of less than this many standard deviations moves too few simulated rows. A central
difference over such a step stands in for it."""

_TRACE = 1e-30
"""The size of an effect that has a path, but that no simulated row has shown."""


class Networks:
    """One draw of the parameters for each DAG.

    Attributes:
        equations: On the `tied` terms. It is `None` if no variable is numeric, or has curves.
    """

    def __init__(self, pooled: PooledDraws, key: PRNGKeyArray) -> None:
        conjugate, dags = pooled.first, pooled.dags
        self.pooled, self.conjugate, self.dags, self.key = pooled, conjugate, dags, key
        self.encoding, self.tables = (
            conjugate.encoding,
            ProbabilityTables(pooled, as_generator(key, "tables")),
        )
        self.equations: Equations | None = None
        if not (self.encoding.categorical.all() or conjugate.additive):
            owners, blocks = self.encoding.tied.owners, self.encoding.tied.blocks
            numeric = np.repeat(~self.encoding.categorical, np.diff(dags.first))[:, None]
            families = blocks[np.where(numeric, dags.families, -1)].reshape(len(numeric), -1)
            parents = compact(families)[(dags.first[:-1] + dags.choices)[:, owners]]
            stacks = [source.tied.regressions() for source in pooled.conjugates]
            stack = NormalWishart(*map(np.concatenate, zip(*stacks, strict=True)))
            regimes = len(stacks[0].freedom) * pooled.sources[:, None] + conjugate.regimes[owners]
            arguments = stack, regimes, parents
            self.equations = draw_equations_on_host(as_generator(key, "equations"), *arguments)

    @functools.cached_property
    def simulator(self) -> Simulator:
        """It runs these same draws."""
        rng = as_generator(self.key, "mechanisms")
        model = structural_model(self.pooled, self.tables, self.equations, rng)
        return Simulator(model, rng)

    def effects(
        self, causes: Sequence[int], outcomes: Sequence[int], held: Collection[int]
    ) -> Answer:
        """The change in each outcome for each cause alone, while the `held` do not respond.

        The draws are `[draw, cause term, outcome term]`.
        """
        encoding = self.encoding
        rows, columns = encoding.terms(causes), encoding.terms(outcomes)
        sources = np.zeros((len(self.dags), len(encoding.owners), len(rows)))
        for node in self._discrete(outcomes, held):
            sources[:, encoding.terms([node])] = self.tables.contrasts(node, causes, held)
        for node in filter(self.conjugate.is_additive, outcomes):
            reached = self.dags.upstream([node], held)[:, encoding.owners[rows]]
            sources[:, encoding.blocks[node, 0]] = np.where(reached, np.nan, 0)
        sources[:, rows, np.arange(len(rows))] = 1

        def finish(sources: Sources) -> Float[np.ndarray, "draws rows columns"]:
            changes = self.propagate(sources, held)[:, columns].swapaxes(1, 2)
            changes[:, encoding.owners[rows, None] == encoding.owners[columns]] = 0
            return changes

        if not (unknown := np.isnan(sources)).any():
            return Answer.exact(finish(sources))
        scenarios, contrasts = self._contrasts(causes, held)
        wanted = unknown.any(axis=1) @ (contrasts != 0).T
        traces = as_generator(self.key, "traces").choice([-_TRACE, _TRACE], (len(sources), 1, 1))

        def fill(shares: Sources) -> Sources:
            changes = shares @ contrasts * encoding.steps[encoding.owners, None]
            return np.where(unknown, np.where(abs(changes) > _TRACE, changes, traces), sources)

        return self._simulated(scenarios, unknown, wanted, lambda x: finish(fill(x)))

    def means(
        self,
        outcomes: Sequence[int],
        settings: Sequence[Assignment],
        weights: Float[np.ndarray, "*sums settings"],
    ) -> Answer:
        """Weighted sums, over some settings, of each outcome's mean or levels' probabilities."""
        encoding = self.encoding
        sources = np.stack([self.sources(outcomes, setting) for setting in settings], axis=2)
        origins, steps = (x[encoding.owners, None] for x in (encoding.origins, encoding.steps))

        def finish(sources: Sources) -> Float[np.ndarray, "draws *sums columns"]:
            means = [
                encoding.with_first_levels(outcomes, self.propagate(part, setting)[..., 0])
                for part, setting in zip(np.split(sources, len(settings), 2), settings, strict=True)
            ]
            return weights @ np.stack(means, axis=1)

        if not (unknown := np.isnan(sources)).any():
            return Answer.exact(finish(sources))
        fixed, amounts = map(np.array, zip(*map(self.as_arrays, settings), strict=True))
        return self._simulated(
            Scenarios(fixed, np.zeros_like(fixed), amounts),
            unknown,
            unknown.any(axis=1),
            lambda shares: finish(np.where(unknown, origins + steps * shares, sources)),
        )

    def sources(
        self, outcomes: Sequence[int], held: Assignment
    ) -> Float[np.ndarray, "draws terms"]:
        """What `propagate` turns into means. It is NaN where that has no closed form."""
        encoding = self.encoding
        sources = np.zeros((len(self.dags), len(encoding.owners)))
        if self.equations:
            numeric = np.flatnonzero(~encoding.categorical).tolist()
            intercepts = self.equations.intercepts
            sources[:, encoding.terms(numeric)] = intercepts[:, encoding.tied.terms(numeric)]
        sources[:, encoding.terms(filter(self.conjugate.is_additive, outcomes))] = np.nan
        for node in set(self._discrete(outcomes, held)) - set(held):
            sources[:, encoding.terms([node])] = self.tables.distribution(node, held)[0][:, 1:]
        terms, amounts = encoding.terms(held), self.as_arrays(held)[1]
        sources[:, terms] = encoding.design(amounts[None], terms)
        return sources

    def propagate(self, sources: Sources, held: Collection[int]) -> Sources:
        """Add what the linear equations pass on. No edge leads to a held or discrete variable."""
        if not self.equations:
            return sources
        encoding, tied = self.encoding, self.encoding.tied
        cut = np.isin(tied.owners, list(held)) | encoding.discrete.categorical[tied.owners]
        if not encoding.ordinal:
            return propagate_on_host(self.equations, sources, cut)
        solved = propagate_on_host(self.equations, encoding.tying.T @ sources, cut)
        return np.where(
            encoding.categorical[encoding.owners, None], sources, encoding.tying @ solved
        )

    def as_arrays(self, held: Assignment) -> tuple[Bool[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        """Which variables have a value, and the values."""
        nodes = range(len(self.encoding.names))
        return np.isin(nodes, list(held)), np.array([held.get(node, 0.0) for node in nodes])

    def _discrete(self, outcomes: Sequence[int], held: Collection[int]) -> list[int]:
        """The discrete outcomes, and the discrete ancestors of the linear ones."""
        discrete = self.encoding.discrete.categorical
        if not discrete.any():
            return []
        needed = np.any(self.dags.upstream([v for v in outcomes if not discrete[v]], held), axis=0)
        needed[list(outcomes)] = True
        return np.flatnonzero(needed & discrete).tolist()

    def _contrasts(
        self, causes: Sequence[int], held: Collection[int]
    ) -> tuple[Scenarios, Float[np.ndarray, "scenarios cause_terms"]]:
        """The settings to simulate, and the weights that turn their results into effects."""
        encoding, nodes = self.encoding, np.arange(len(self.encoding.names))
        owners, amounts, weights = [], [], []
        for cause in causes:
            if size := encoding.discrete.sizes[cause]:
                step = encoding.steps[cause]
                values = encoding.origins[cause] + step * np.arange(size)
            else:
                step = max(_LEAST_STEP * self.conjugate.spreads()[encoding.blocks[cause, 0]], 1)
                values = (1 + step * np.array([-1, 1])) / 2
            owners += [cause] * len(values)
            amounts += values.tolist()
            weights.append(np.vstack([-np.ones(len(values) - 1), np.eye(len(values) - 1)]) / step)
        moved = np.array(owners)[:, None] == nodes
        fixed, is_set = moved | np.isin(nodes, list(held)), moved & encoding.discrete.categorical
        scenarios = Scenarios(fixed, fixed & ~is_set, moved * np.array(amounts)[:, None])
        return scenarios, linalg.block_diag(*weights)

    def _simulated(
        self,
        scenarios: Scenarios,
        unknown: Bool[np.ndarray, "draws terms k"],
        wanted: Bool[np.ndarray, "draws scenarios"],
        finish: Callable[[Sources], Float[np.ndarray, "draws ..."]],
    ) -> Answer:
        """`finish` takes the probability of each `unknown` term's level in each scenario."""
        owners, blocks = self.encoding.owners, self.encoding.blocks
        levels = owners, np.arange(len(owners)) - blocks[owners, 0] + 1
        needed = self.dags.upstream(np.unique(owners[unknown.any(axis=(0, 2))]).tolist(), ())
        each = needed & wanted.any(axis=1, keepdims=True), wanted
        total = np.zeros((len(self.dags), len(scenarios.fixed), len(owners), 2))

        def more_passes(passes: range) -> tuple[Halves, bool]:
            for number in passes:
                total[...] += self.simulator.simulate(level_shares, number, each, scenarios, levels)
            return np.stack([finish(total[..., half].mT / passes.stop) for half in (0, 1)]), True

        return self.simulator.refined(more_passes, len(scenarios.fixed))
