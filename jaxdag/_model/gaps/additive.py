"""The additive regressions of completed copies: their scores, and draws of their gaps.

Every curve is piecewise linear. So given the rest of its row, a gap is Gaussian between any two
knots, and can be drawn exactly, however many separate ranges its children leave open.
"""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jaxdag._data.interventions import Mask
from jaxdag._data.moments import Values
from jaxdag._graphs.draws import Places
from jaxdag._model.additive.basis import RAMPS, Basis, interpolate, interpolate_each, segment_of
from jaxdag._model.additive.equations import log_normal_mass, truncated_normals
from jaxdag._model.additive.regressions import AdditiveRegressions
from jaxdag._model.additive.statistics import CurveStatistics
from jaxdag._model.copies import Copies, FamilyBatch
from jaxdag._model.gaps.stacked import StackedNetworks
from jaxdag._model.normal_wishart import NormalWishart

OfCells = Float[np.ndarray, "copies some"]

_LOG_TWO_PI = np.log(2 * np.pi)


class CurvedCopies(Copies):
    """The design goes on with the `own_columns` of a basis. A filled value is a point, where an
    observed one is an interval.
    """

    def __init__(self, copies: Copies, basis: Basis) -> None:
        vars(self).update(vars(copies))
        self.basis, (self._offsets, self._matrix) = basis, self.scaling.change_to(basis.scaling)
        nodes = np.flatnonzero(basis.continuous).tolist()
        own = [basis.own_design(node, self.standardised(node)[0]).T for node in nodes]
        own_design = np.vstack(own)[None].repeat(len(self.design), axis=0)
        self.design = np.concatenate([self.design, own_design], axis=1)

    def standardised(self, node: int) -> Float[np.ndarray, "copies rows"]:
        """A continuous variable's values, in the units of its knots."""
        term = self.scaling.encoding.tied.blocks[node, 0]
        return self._offsets[term] + self._matrix[term, term] * self.design[:, term]

    def in_basis(self) -> Float[np.ndarray, "copies columns rows"]:
        """The design, with the terms in the units of the basis."""
        terms, own = np.split(self.design, [len(self._offsets)], axis=1)
        return np.concatenate([self._offsets[:, None] + self._matrix.T @ terms, own], axis=1)

    def write(self, gaps: Bool[np.ndarray, "rows n"], values: Float[np.ndarray, "_ gaps"]) -> None:
        super().write(gaps, values)
        every = np.arange(len(self.design))[:, None]
        for node in np.flatnonzero(self.basis.continuous & gaps.any(axis=0)).tolist():
            rows = np.flatnonzero(gaps[:, node])
            self._put(every, node, rows, self.standardised(node)[:, rows])

    def draw(
        self, networks: StackedNetworks, node: int, rows: Places, rng: np.random.Generator
    ) -> OfCells:
        """Draw a variable in some rows, given all the continuous equations.

        Returns the log density of the draws, in the data's units.
        """
        (columns, knots, at_knots), encoding = self._curves[node], self.scaling.encoding
        nodes = np.flatnonzero(self.basis.continuous & networks.holding(node))
        outputs, design = encoding.blocks[nodes, 0], self.design[:, :, rows]
        slopes, counted = networks.slopes[:, outputs], 1.0 * self.modelled[nodes[:, None], rows]
        design[:, columns] = 0
        rest = (slopes @ design + networks.intercepts[:, outputs, None]) * counted
        heights = at_knots @ slopes[:, :, columns].mT
        starts, rises = heights[:, :-1], np.diff(heights, axis=1)
        # At the share t of a segment, the sum of squares is `squares + 2 pulls t + curves t^2`.
        squares = 2 * starts @ rest + starts**2 @ counted
        pulls, curves = rises @ rest + (rises * starts) @ counted, rises**2 @ counted
        roots = np.sqrt(curves)
        lows, highs = pulls / roots, pulls / roots + roots
        peaks = np.log(rises[..., nodes == node] / roots) + (lows**2 - squares) / 2
        centres = lows.copy()
        lows[:, 0], highs[:, -1] = -np.inf, np.inf
        logs = peaks + log_normal_mass(lows, highs)
        chosen = (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)
        low, high, centre, root, peak = (
            np.take_along_axis(x, chosen[:, None], axis=1)[:, 0]
            for x in (lows, highs, centres, roots, peaks)
        )
        normals, widths = truncated_normals(low, high, rng), np.diff(knots)[chosen]
        points = knots[chosen] + widths * (normals - centre) / root
        self._put(np.arange(len(design))[:, None], node, rows, points)
        scale = np.log(root / (widths * self.basis.units[node]))
        return peak - special.logsumexp(logs, axis=1) + scale - (normals**2 + _LOG_TWO_PI) / 2

    def move(
        self, networks: StackedNetworks, node: int, copies: Places, rows: Places, steps: np.ndarray
    ) -> None:
        """Change a variable in some cells, so that its residuals change by the `steps`."""
        columns, knots, at_knots = self._curves[node]
        slopes = networks.slopes[copies[:, None], self.scaling.encoding.blocks[node, 0], columns]
        latent = (slopes * self.design[copies[:, None], columns, rows[:, None]]).sum(axis=1) + steps
        self._put(copies, node, rows, interpolate_each(slopes @ at_knots.T, knots, latent))

    def log_jacobians(self, networks: StackedNetworks) -> Float[np.ndarray, "copies n rows"]:
        """The log slope of each continuous variable's transformation, in the data's units."""
        logs = np.zeros(self.codes.shape)
        for node, (columns, knots, at_knots) in self._curves.items():
            heights = (
                networks.slopes[:, self.scaling.encoding.blocks[node, 0], columns] @ at_knots.T
            )
            slopes = np.diff(heights) / (np.diff(knots) * self.basis.units[node])
            segments = segment_of(knots, self.standardised(node))
            logs[:, node] = np.take_along_axis(np.log(slopes), segments, axis=1)
        return logs

    @functools.cached_property
    def _curves(self) -> dict[int, tuple[Int[np.ndarray, " own"], np.ndarray, np.ndarray]]:
        """Each variable's columns, all its knots, and those columns at those knots."""
        basis, found = self.basis, {}
        for node in np.flatnonzero(basis.continuous).tolist():
            term = self.scaling.encoding.tied.blocks[node, 0]
            knots = np.union1d(basis.knots[node], basis.child_knots[node])
            knots = knots[np.diff(knots, prepend=-np.inf) > 1e-6 * basis.resolutions[node]]
            at_knots = [
                (knots - self._offsets[term]) / self._matrix[term, term],
                interpolate(basis.knots[node], basis.shapes[node], knots),
                interpolate(basis.child_knots[node], basis.ramps[node], knots),
            ]
            found[node] = np.r_[term, basis.own_columns[node]], knots, np.column_stack(at_knots)
        return found

    def _put(self, copies: Any, node: int, rows: Any, points: np.ndarray) -> None:
        columns, knots, at_knots = self._curves[node]
        found = interpolate(knots, at_knots, points)
        self.design[copies[..., None], columns, rows[..., None]] = found


class AdditiveFamilies:
    """The regressions of each copy and regime. What was observed is counted once."""

    def __init__(
        self,
        model: AdditiveRegressions,
        slack: float,
        whole: Copies,
        values: Values,
        gaps: Mask,
        copies: CurvedCopies,
    ) -> None:
        self._copies, self._gaps, self._regressions = copies, gaps[gaps.any(axis=1)], model
        self._given = [
            CurveStatistics.of(copies.basis, slack, values, weights, gaps)
            for weights in whole.weights
        ]
        self.refresh()

    def refresh(self) -> None:
        """Take in the copies as they now are."""
        copies, basis, design = self._copies, self._copies.basis, self._copies.in_basis()
        count, parts = len(design), []
        for given, weights in zip(self._given, copies.weights, strict=True):
            scale, centre, *rest = given.normal.given_copies(design, weights)
            counts, jacobians = (np.repeat(x[None], count, axis=0) for x in given[1:])
            for node in np.flatnonzero(basis.continuous & self._gaps.any(axis=0)).tolist():
                rows = self._gaps[:, node]
                segments = segment_of(basis.child_knots[node], copies.standardised(node)[:, rows])
                ramps = basis.ramp_of[node, segments][:, None] == np.arange(RAMPS)[:, None]
                counts[:, node] += ramps @ weights[rows]
                jacobians[:, node] += np.log(basis.slopes[node])[segments] @ weights[rows]
            parts.append((scale, centre, *(np.full(count, x) for x in rest), counts, jacobians))
        *normal, counts, jacobians = map(np.concatenate, zip(*parts, strict=True))
        statistics = CurveStatistics(NormalWishart(*normal), counts, jacobians)
        self._regressions = dataclasses.replace(self._regressions, statistics=statistics)

    def log_scores(self, families: FamilyBatch) -> Float[np.ndarray, " families"]:
        """The local score of each family in its copy."""
        return np.logaddexp.reduce(self._regressions.log_evidence(self._stacked(families)))

    def draw(
        self, families: FamilyBatch, networks: StackedNetworks, rng: np.random.Generator
    ) -> None:
        """Give continuous children their equations."""
        each = np.arange(len(families.nodes))
        networks.put_curves(families, self._regressions.draw(self._stacked(families), each, rng))

    def _stacked(self, families: FamilyBatch) -> FamilyBatch:
        regimes = self._copies.regimes[families.nodes]
        return families._replace(copies=regimes * len(self._copies.design) + families.copies)
