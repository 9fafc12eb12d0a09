"""The additive regressions on the host: their scores, and draws of their equations."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jaxdag._graphs.draws import Places, groups
from jaxdag._model.additive import forms
from jaxdag._model.additive.basis import RAMPS, Basis
from jaxdag._model.additive.equations import AdditiveEquations
from jaxdag._model.additive.forms import Child, Remainder
from jaxdag._model.additive.screening import Screen
from jaxdag._model.additive.statistics import ColumnLayout, CurveStatistics, layouts
from jaxdag._model.copies import FamilyBatch
from jaxdag._model.normal_wishart import NormalWishart
from jaxdag._support.archive import Record

_BATCH = 2**21


class _Fit(NamedTuple):
    """Ridge regressions of the responses on the `columns`.

    Attributes:
        whiteners: The inverses of the lower Cholesky factors, for the columns as they are.
        explained: The responses' parts in the orthonormal basis that those give.
    """

    columns: Int[np.ndarray, "families k"]
    whiteners: Float[np.ndarray, "families k k"]
    explained: Float[np.ndarray, "families k responses"]
    remainder: Remainder


@dataclasses.dataclass(frozen=True)
class AdditiveRegressions:
    """The posterior of any family's regression. A family's *copy* is its place in the stack.

    Attributes:
        ridge: The scale of the prior, as in BGe.
    """

    basis: Basis
    statistics: CurveStatistics
    ridge: float
    screen: Screen

    def record(self) -> Record:
        """The record in which it is saved, beside that of the basis."""
        normal, counts, jacobians = self.statistics
        prior = {"ridge": self.ridge, "screen": self.screen._asdict()}
        return normal._asdict() | {"counts": counts, "jacobians": jacobians} | prior

    @classmethod
    def restored(cls, basis: Basis, record: Record) -> Self:
        """Rebuild it from its `record`."""
        normal = NormalWishart(*(record[name] for name in NormalWishart._fields))
        return cls(
            basis,
            CurveStatistics(normal, record["counts"], record["jacobians"]),
            record["ridge"],
            Screen(**record["screen"]),
        )

    def log_evidence(self, families: FamilyBatch) -> Float[np.ndarray, "forms families"]:
        """The log marginal likelihood of each form, times its prior."""
        logs = np.empty((len(forms.FORM_PRIOR), len(families.nodes)))
        for places, child, fits in self._batches(families):
            logs[:, places] = forms.log_evidence(child, *(fit.remainder for fit in fits))
        return logs

    def draw(
        self, families: FamilyBatch, which: Places, rng: np.random.Generator
    ) -> AdditiveEquations:
        """An independent draw for each entry of `which`, which picks one of the families."""
        (copies, nodes, parents), curved = families.at(which), self._layouts[-1]
        blocks, slopes = curved.blocks[parents], np.zeros((len(which), 1 + RAMPS))
        coefficients = np.zeros(blocks.shape)
        for places, child, fits in self._batches(families):
            draws = np.flatnonzero(np.isin(which, places))
            own = np.searchsorted(places, which[draws])
            logs = forms.log_evidence(child, *(fit.remainder for fit in fits))[:, own]
            chosen = (logs + rng.gumbel(size=logs.shape)).argmax(axis=0)
            for some in groups(chosen):
                form, at, to = int(chosen[some[0]]), own[some], draws[some]
                fit = fits[min(form, forms.CURVED)]
                slopes[to] = _draw_slopes(form, fit.remainder, child, at, rng)
                used = slopes[to][:, [np.s_[:1], np.s_[1:], np.s_[:]][min(form, forms.CURVED)]]
                means = np.einsum("dkr,dr->dk", fit.explained[at], used)
                found = np.einsum("dk,dkj->dj", rng.normal(means), fit.whiteners[at])
                same = (blocks[to, ..., None] == fit.columns[at, None, None]) & (
                    blocks[to, ..., None] >= 0
                )
                coefficients[to] = (same * found[:, None, None]).sum(axis=-1)
        slopes, coefficients = (x / np.sqrt(self.ridge) for x in (slopes, coefficients))
        _, centres, _, slacks = self.statistics.normal
        means = (centres[copies[:, None], curved.responses[nodes]] * slopes).sum(axis=1)
        means -= (centres[copies[:, None, None], blocks] * coefficients).sum(axis=(1, 2))
        intercepts = rng.normal(means, np.sqrt(slacks[copies]))
        return AdditiveEquations(intercepts, coefficients, slopes)

    def draw_family(
        self, copy: int, node: int, parents: Sequence[int], count: int, rng: np.random.Generator
    ) -> AdditiveEquations:
        """So many draws of one family."""
        family = FamilyBatch(np.array([copy]), np.array([node]), np.array([parents], int))
        return self.draw(family, np.zeros(count, int), rng)

    @functools.cached_property
    def _layouts(self) -> tuple[ColumnLayout, ColumnLayout, ColumnLayout]:
        return layouts(self.basis)

    @functools.cached_property
    def _children(self) -> Child:
        return self.screen.applied(self.statistics.children(self.basis, self.ridge))

    def _batches(self, families: FamilyBatch) -> Iterator[tuple[Places, Child, list[_Fit]]]:
        """Families with equally many parents, in rising order, and their fit in each layout."""
        sizes, width = (families.parents >= 0).sum(axis=1), self._layouts[-1].blocks.shape[1]
        for alike in groups(sizes):
            size = sizes[alike[0]]
            step = max(_BATCH // (size * width + RAMPS) ** 2, 1)
            for places in np.split(alike, range(step, len(alike), step)):
                batch = families._replace(parents=families.parents[:, :size]).at(places)
                child = self._children.at(batch.copies, batch.nodes)
                yield places, child, [self._fit(layout, batch) for layout in self._layouts]

    def _fit(self, layout: ColumnLayout, families: FamilyBatch) -> _Fit:
        curved = layout is self._layouts[-1]
        blocks = layout.blocks[families.parents]
        blocks[~self.screen.bends[families.nodes[:, None], families.parents], 1:] = -1
        columns = blocks.reshape(len(blocks), -1)
        every, k = np.hstack([columns, layout.responses[families.nodes]]), columns.shape[1]
        index = families.copies[:, None, None], every[:, :, None], every[:, None]
        spreads = np.sqrt(self.screen.scales[families.nodes, None].clip(1) if curved else 1)
        real = (
            (every >= 0) * np.where(np.arange(every.shape[1]) < k, spreads, 1) / np.sqrt(self.ridge)
        )
        scatter = self.statistics.normal.scale[index] * real[:, None] * real[..., None]
        roots = np.linalg.cholesky(scatter[:, :k, :k] + np.eye(k))
        whiteners = np.linalg.inv(roots)
        explained = whiteners @ scatter[:, :k, k:]
        left = np.moveaxis(scatter[:, k:, k:] - explained.mT @ explained, 0, -1)
        volumes = 2 * np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        remainder = Remainder(np.ascontiguousarray(left), volumes, (columns >= 0).sum(axis=1))
        return _Fit(
            columns, whiteners * real[:, None, :k] * np.sqrt(self.ridge), explained, remainder
        )


def _draw_slopes(
    form: int, remainder: Remainder, child: Child, at: Places, rng: np.random.Generator
) -> Float[np.ndarray, "draws 1+ramps"]:
    """Those of the child's value and of its ramps, in units of the prior's scale."""
    scatter, counts = remainder.scatter[..., at], child.counts[:, at]
    slopes, on_value = np.zeros((len(at), 1 + RAMPS)), form in (forms.LINEAR, forms.CURVED)
    scatter = scatter[:1, :1] if on_value else scatter[-RAMPS:, -RAMPS:]
    if form == forms.BENT:
        best = forms.best_slopes(scatter, counts)
        roots = np.linalg.cholesky(forms.curvature(scatter, best, counts).T)
        noise = np.linalg.solve(roots.mT, rng.standard_normal((len(at), RAMPS, 1)))[..., 0]
        slopes[:, 1:] = best.T * np.exp(noise)
        return slopes
    freedom = counts.sum(axis=0) + remainder.terms[at] * (form < forms.CURVED)
    slope = np.sqrt(rng.chisquare(freedom) / (1 + scatter.sum(axis=(0, 1))))
    return slope[:, None] * ((np.arange(1 + RAMPS) == 0) == on_value)
