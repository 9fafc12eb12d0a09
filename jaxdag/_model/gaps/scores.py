"""Completed copies of a table, each of which scores families and draws its own gaps."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdag._data.dataset import Dataset
from jaxdag._data.interventions import Mask
from jaxdag._graphs.dag import listed_members
from jaxdag._model.additive.regressions import AdditiveRegressions
from jaxdag._model.contingency import ContingencyTables
from jaxdag._model.copies import Copies, FamilyBatch, FamilyMemo, TermScaling
from jaxdag._model.gaps.additive import AdditiveFamilies, CurvedCopies
from jaxdag._model.gaps.gibbs import GapPattern, GapSampler
from jaxdag._model.gaps.linear import LinearFamilies
from jaxdag._model.gaps.stacked import StackedNetworks
from jaxdag._model.logistic import LogisticFits, LogisticModel
from jaxdag._model.logistic_posterior import uncrossed
from jaxdag._model.mechanisms import discriminant_terms
from jaxdag._model.normal_wishart import NormalWishart
from jaxdag._support.runtime import parallel_map

MOST_TABLE_CELLS = 2**18
"""A larger table gets no weight, since every copy would have to draw it."""

_PART_CELLS, _MOST_PARTS = 2**19, 8
"""The cores share the copies in parts of about so many cells, however many cores there are."""

_LEAST_SHARED, _SHARED_RATIO = 4000, 5
"""A table is long if so many rows are complete, and so many times more than are not."""

Fills = Float[np.ndarray, "copies gaps"]
"""Values for the gaps of a dataset, one column after another."""


class FamilyModels(NamedTuple):
    """The priors of a score, and the data whose levels they know.

    A numeric child follows `prior`, or the model of `additive`. A discrete one that is not
    `logistic` follows a table of its unordered parents, and Bayes' rule for any others.
    """

    data: Dataset
    scaling: TermScaling
    prior: NormalWishart | None = None
    ess: float = 1.0
    logistic: LogisticModel | None = None
    additive: AdditiveRegressions | None = None


class CompletedTables:
    """So many copies of the data, which differ in the `gaps`. Without gaps it is just a score.

    Where a variable that is set in every row has gaps, all such variables are modelled too.

    Attributes:
        inputs: The variables that are modelled only for that reason.
        gap_rows: The place of each gap's row among the incomplete ones.
        is_linear: Whether every variable is numeric.
    """

    def __init__(self, models: FamilyModels, gaps: Mask | None = None, count: int = 1) -> None:
        (data, scaling, prior, self._ess, self._logistic, additive), self.count = models, count
        gaps = np.zeros(data.values.shape, bool) if gaps is None else gaps
        self.data, self._encoding, self._missing = data, scaling.encoding, gaps.any(axis=0)
        self.inputs = data.inputs() & (self._missing & data.inputs()).any()
        values, partial = data.encoded(self._encoding.categorical), gaps.any(axis=1)
        whole = Copies(scaling, values, data.weights, ~data.intervened | self.inputs)
        self._parts = whole.of_rows(~partial, 1), whole.of_rows(partial, count)
        self._additive, self._basis = None, additive.basis if additive else None
        if additive and prior:
            self._parts = self._parts[0], (curved := CurvedCopies(self._parts[1], additive.basis))
            self._additive = AdditiveFamilies(
                additive, float(prior.slack), whole, values, gaps, curved
            )
        self._gaps, self._memo = gaps[partial], FamilyMemo()
        self.gap_rows, self.is_linear = (
            np.nonzero(self._gaps.T)[1],
            not self._encoding.discrete.sizes.any(),
        )
        self._pattern = GapPattern(self._parts[1], self._gaps)
        self._linear = prior and LinearFamilies(prior, *self._parts)
        self._continuous = self._additive or self._linear
        self._regressed = self._logistic.children if self._logistic else np.zeros_like(self.inputs)

    def fills(self) -> Fills:
        """What each copy holds, as values of the dataset."""
        values = self._parts[1].read(self._gaps)
        for places, levels in self._levels:
            values[:, places] = levels[values[:, places].astype(int)]
        return values

    def fill(self, fills: Fills) -> None:
        """The reverse of `fills`."""
        self._parts[1].write(self._gaps, self._encoded(fills))
        self._refresh()

    def set_reference(self, fills: Fills) -> None:
        """Name some typical completions. Those make a long table's logistic regressions quick."""
        shared, own = self._parts
        if self._logistic and shared.rows >= max(_LEAST_SHARED, _SHARED_RATIO * own.rows):
            rows = np.arange(own.rows).repeat(len(fills))
            pooled = own.of_rows(rows, 1)
            pooled.write(self._gaps[rows], self._encoded(fills).T.reshape(1, -1))
            pooled.weights /= len(fills)
            self._logistic = self._logistic.sharing(shared, pooled)

    def log_scores(self, families: FamilyBatch) -> Float[np.ndarray, " families"]:
        """The local score of each family in its copy."""
        counted = self._encoding.discrete.categorical[families.nodes]
        varies = np.append(self._missing, False)[np.column_stack(families[1:])].any(axis=1)
        steady, scores = counted & ~varies, np.empty(len(counted))
        if steady.any():
            scores[steady] = self._memo(self._log_scores, *families.at(steady)[1:])
        scores[~steady] = self._log_scores(families.at(~steady))
        return scores

    def redraw(
        self, into: Bool[np.ndarray, "copies n n"], rng: np.random.Generator, relink: bool
    ) -> Float[np.ndarray, " copies"]:
        """Draw each copy's parameters given its DAG, `[child, parent]`, and then its gaps.

        Returns the log density with which the gaps were drawn.
        """
        networks, copies = self._networks(into, rng), self._parts[1]

        def draw(sampler: GapSampler) -> Float[np.ndarray, " copies"]:
            if relink:
                sampler.relink()
            return sampler.sweep() @ copies.weights.max(axis=0)

        count = int(np.clip(2 ** (copies.codes.size // _PART_CELLS).bit_length(), 1, _MOST_PARTS))
        size = -(-self.count // count)
        parts = [slice(start, start + size) for start in range(0, self.count, size)]
        samplers = [
            GapSampler(networks.part(part), copies.part(part), self._pattern, stream)
            for part, stream in zip(parts, rng.spawn(len(parts)), strict=True)
        ]
        logs = np.concatenate(parallel_map(draw, samplers))
        self._refresh()
        return logs

    def _encoded(self, fills: Fills) -> Fills:
        values = fills.copy()
        for places, levels in self._levels:
            values[:, places] = np.searchsorted(levels, values[:, places])
        return values

    def _refresh(self) -> None:
        for regressions in self._linear, self._additive:
            if regressions:
                regressions.refresh()

    @functools.cached_property
    def _levels(self) -> list[tuple[Int[np.ndarray, " some"], Float[np.ndarray, " levels"]]]:
        """The gaps of each variable whose levels are whole numbers, and those numbers."""
        nodes, coded = np.nonzero(self._gaps.T)[0], self.data.types.of_kind("coded", "continuous")
        return [
            (np.flatnonzero(nodes == node), np.array(self._encoding.levels[node], float))
            for node in np.flatnonzero(self._missing & self._encoding.categorical & coded)
        ]

    def _tabulated(
        self, families: FamilyBatch
    ) -> tuple[FamilyBatch, Bool[np.ndarray, " families"]]:
        """The families with their unordered parents alone, and whether they have others."""
        others = np.append(~self._encoding.tied.categorical, False)[families.parents]
        return families._replace(parents=np.where(others, -1, families.parents)), others.any(axis=1)

    def _log_scores(self, families: FamilyBatch) -> Float[np.ndarray, " families"]:
        sizes, scores = self._encoding.discrete.sizes, np.zeros(len(families.nodes))
        numeric, regressed = sizes[families.nodes] == 0, self._regressed[families.nodes]
        if self._continuous and numeric.any():
            scores[numeric] = self._continuous.log_scores(families.at(numeric))
        if self._logistic and regressed.any():
            scores[regressed] = self._logistic.log_scores(self._parts, families.at(regressed))
        if (counted := ~numeric & ~regressed).any():
            tabulated, mixed = self._tabulated(families)
            cells = sizes[families.nodes] * np.append(sizes, 1.0)[tabulated.parents].prod(axis=1)
            scores[counted & (cells > MOST_TABLE_CELLS)] = -np.inf
            counted &= cells <= MOST_TABLE_CELLS
            tables = ContingencyTables.of(self._parts, tabulated.at(counted))
            scores[counted] = tables.log_evidence(self._ess)
            if self._linear and (mixed := mixed & counted).any():
                scores[mixed] += self._linear.log_scores(families.at(mixed))
                scores[mixed] -= self._linear.log_scores(tabulated.at(mixed))
        return scores

    def _networks(
        self, into: Bool[np.ndarray, "copies n n"], rng: np.random.Generator
    ) -> StackedNetworks:
        networks = StackedNetworks(self._parts[1].scaling, into, self._basis)
        copies, nodes = np.nonzero(self._missing | into[..., self._missing].any(axis=2))
        families = FamilyBatch(copies, nodes, listed_members(into[copies, nodes]))
        numeric, regressed = self._encoding.discrete.sizes[nodes] == 0, self._regressed[nodes]
        if self._continuous and numeric.any():
            self._continuous.draw(families.at(numeric), networks, rng)
        tabulated, mixed = self._tabulated(families)
        counted = ~numeric & ~regressed
        self._draw_tables(tabulated.at(counted), networks, rng)
        for place in np.flatnonzero(counted & mixed):
            self._draw_discriminant(families.at([place]), networks, rng)
        if regressed.any():
            self._draw_logistic(families.at(regressed), networks, rng)
        return networks

    def _draw_tables(
        self, families: FamilyBatch, networks: StackedNetworks, rng: np.random.Generator
    ) -> None:
        if len(families.nodes):
            tables = ContingencyTables.of(self._parts, families)
            networks.put_tables(families, tables.sizes, tables.draw_logs(self._ess, rng))

    def _draw_discriminant(
        self, family: FamilyBatch, networks: StackedNetworks, rng: np.random.Generator
    ) -> None:
        assert self._linear
        (copy,), (node,), (parents,) = family
        tied, scaling, parents = (
            self._encoding.tied,
            networks.scaling,
            parents[parents >= 0].tolist(),
        )
        normal, terms = self._linear.posterior(copy, node), tied.terms(parents)
        intercepts, slopes = discriminant_terms(tied, normal, node, parents, 1, rng)
        intercepts += scaling.shift[terms] @ slopes
        slopes = scaling.matrix[np.ix_(terms, terms)] @ slopes
        networks.put_logits(family, terms[None], intercepts, slopes)

    def _draw_logistic(
        self, families: FamilyBatch, networks: StackedNetworks, rng: np.random.Generator
    ) -> None:
        assert self._logistic
        tabulated = (families.parents >= 0).sum(axis=1) == 0
        others = np.flatnonzero(~tabulated)
        for places, fits in self._logistic.map(_as_they_are, self._parts, families.at(others)):
            batch, modes, roots = (
                families.at(others[places]),
                fits.laplace.modes,
                fits.laplace.roots(),
            )
            points = modes + (roots @ rng.standard_normal((*modes.shape, 1)))[..., 0]
            cuts = self._encoding.discrete.sizes[batch.nodes[0]] - 1
            intercepts, terms = points[:, :cuts], networks.scaling.terms_of(batch.parents)
            if self._encoding.cumulative[batch.nodes[0]]:
                intercepts = uncrossed(intercepts, modes[:, :cuts], roots[:, :cuts])
            terms = terms[:, : (terms[0] >= 0).sum()]
            slopes = points[:, cuts:].reshape(*terms.shape, -1)
            tabulated[others[places]] = rng.random(len(places)) < fits.table_shares()
            some = ~tabulated[others[places]]
            networks.put_logits(batch.at(some), terms[some], intercepts[some], slopes[some])
        self._draw_tables(families.at(tabulated), networks, rng)


def _as_they_are(fits: LogisticFits) -> LogisticFits:
    return fits
