"""The curves that the additive model can take.

Every curve of a variable is piecewise linear on that variable's knots, and goes on straight beyond
them. The knots are quantiles that are evenly spaced in their normal scores. All values here are
standardised.

A value stands for an interval as wide as its column's resolution. A tie, such as a pile of zeros,
then has a probability, where it would otherwise have a density without bound.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jaxdag._data.dataset import Dataset
from jaxdag._data.encoding import Encoding
from jaxdag._data.moments import Values, Weights
from jaxdag._model.copies import TermScaling
from jaxdag._support.archive import Record
from jaxdag._support.runtime import namespace

_SMOOTH_TERMS = 8
"""A parent's curve has this many terms, beside its value and its normal score."""

_AMPLITUDE, _DECAY = 0.12, 0.25
"""The prior standard deviation of the first smooth term, against that of the linear one, and the
power of the spline's variances that gives the others'. With the spline's own power of one half, a
wavy curve is fitted so loosely that the child's siblings stand in for the rest of it."""

_BREAKS = np.array([-1.4, -0.65, 0, 0.65, 1.4])
"""The normal scores at which a child's transformation can bend."""

RAMPS = len(_BREAKS) + 1

_FEWEST_KNOTS, _MOST_KNOTS, _TAIL_ROWS, _LEAST_TAIL = 4, 40, 3, 1e-3

_DIGITS = 11
"""Values that agree to so many places are tied."""

_ON_GRID = 0.8

_FAR_OUT = 4
"""An outlier counts as this many standard deviations in the prior of the curves."""

AtKnots = Float[np.ndarray, " knots"]


class Pieces(NamedTuple):
    """The parts into which a child's knots cut the intervals of some values.

    Attributes:
        rows: The value that each piece is a part of.
        shares: How much of that value's interval it is.
    """

    rows: Int[np.ndarray, " pieces"]
    segments: Int[np.ndarray, " pieces"]
    shares: Float[np.ndarray, " pieces"]
    centres: Float[np.ndarray, " pieces"]
    widths: Float[np.ndarray, " pieces"]

    def means(self, of_pieces: Float[np.ndarray, "pieces k"]) -> Float[np.ndarray, "rows k"]:
        """The means over each value's interval."""
        if (self.shares == 1).all() and np.diff(self.rows).all():
            return of_pieces
        starts = np.flatnonzero(np.diff(self.rows, prepend=-1))
        return np.add.reduceat(self.shares[:, None] * of_pieces, starts)


@dataclasses.dataclass(frozen=True)
class Basis:
    """The knots and the terms of every variable. Only a continuous one has any use for them.

    A table's *columns* are the terms of `scaling`, and then for each continuous variable its
    `shapes` and its `ramps`.

    Attributes:
        knots: Those of a variable as a parent.
        shapes: Its normal score and its smooth terms at those knots.
        child_knots: Its knots as a child. They ignore the rows in which it was set.
        scores: Its normal scores at those.
        resolutions: The width of the interval for which each of its values stands.
    """

    scaling: TermScaling
    knots: Float[np.ndarray, "n knots"]
    shapes: Float[np.ndarray, "n knots shapes"]
    child_knots: Float[np.ndarray, "n knots"]
    scores: Float[np.ndarray, "n knots"]
    resolutions: Float[np.ndarray, " n"]

    @classmethod
    def of(cls, data: Dataset, scaling: TermScaling) -> Self:
        """From the values that were observed."""
        count = int(np.clip(2.5 * data.weights.sum() ** (1 / 3), _FEWEST_KNOTS, _MOST_KNOTS))
        continuous, found = scaling.encoding.discrete.sizes == 0, []
        for node, (shift, unit) in enumerate(zip(*_units(scaling), strict=True)):
            column = continuous[node] * (data.values[:, node] - shift) / unit
            seen = data.weights if data.gaps is None else data.weights * ~data.gaps[:, node]
            natural = seen * ~data.intervened[:, node]
            parent = child = _Margin.of(column, seen, count)
            if (natural != seen).any() and natural.sum() >= _FEWEST_KNOTS:
                child = _Margin.of(column, natural, count)
            found.append((parent.knots, parent.shapes(), *child[:2], child.resolution))
        return cls(scaling, *map(np.array, zip(*found, strict=True)))

    def record(self) -> Record:
        """The record in which it is saved."""
        arrays = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)[1:]}
        return {"shift": self.scaling.shift, "matrix": self.scaling.matrix, **arrays}

    @classmethod
    def restored(cls, record: Record, encoding: Encoding) -> Self:
        """Rebuild it from its `record`."""
        arrays = (record[field.name] for field in dataclasses.fields(cls)[1:])
        return cls(TermScaling(encoding, record["shift"], record["matrix"]), *arrays)

    @functools.cached_property
    def continuous(self) -> Bool[np.ndarray, " n"]:
        """The variables that have curves."""
        return self.scaling.encoding.discrete.sizes == 0

    @functools.cached_property
    def ramp_of(self) -> Int[np.ndarray, "n segments"]:
        """The ramp that rises in each segment between a child's knots."""
        return np.searchsorted(_BREAKS, (self.scores[:, 1:] + self.scores[:, :-1]) / 2 + 1e-9)

    @functools.cached_property
    def ramps(self) -> Float[np.ndarray, "n knots ramps"]:
        """They add up to the normal score, and each has all of its rise in some segments."""
        steps = np.diff(self.scores)[..., None] * (self.ramp_of[..., None] == np.arange(RAMPS))
        ramps = np.pad(steps.cumsum(axis=1), [(0, 0), (1, 0), (0, 0)])
        middles = [interpolate(*pair, np.zeros(1)) for pair in zip(self.scores, ramps, strict=True)]
        return ramps - np.array(middles)

    @functools.cached_property
    def slopes(self) -> Float[np.ndarray, "n segments"]:
        """Those of a child's normal score."""
        return np.diff(self.scores) / np.diff(self.child_knots)

    @functools.cached_property
    def own_columns(self) -> Int[np.ndarray, "n+1 shapes+ramps"]:
        """The columns of each variable's shapes and ramps, or -1. The last row is for padding."""
        has, width = np.append(self.continuous, False), self.shapes.shape[2] + RAMPS
        first = len(self.scaling.shift) + width * (has.cumsum() - 1)
        return np.where(has[:, None], first[:, None] + np.arange(width), -1).astype(np.int32)

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.scaling.shift) + int((self.own_columns >= 0).sum())

    @functools.cached_property
    def shifts(self) -> Float[np.ndarray, " n"]:
        """A continuous variable's value is `shifts + units * its standardised value`."""
        return _units(self.scaling)[0]

    @functools.cached_property
    def units(self) -> Float[np.ndarray, " n"]:
        """See `shifts`."""
        return _units(self.scaling)[1]

    def standardised(self, node: int, values: Float[Any, "*shape"]) -> Float[Any, "*shape"]:
        """A continuous variable's values in the units of its knots."""
        return (values - self.shifts[node]) / self.units[node]

    def value_range(self, node: int) -> Float[np.ndarray, " 2"]:
        """The least and the greatest value of a continuous variable, to within its resolution."""
        return self.shifts[node] + self.units[node] * self.knots[node, [0, -1]]

    def bulk(self, node: int) -> Float[np.ndarray, " 2"]:
        """The same without the outer hundredth at each end."""
        ends = np.interp(special.ndtri([0.01, 0.99]), self.shapes[node, :, 0], self.knots[node])
        return self.shifts[node] + self.units[node] * ends

    def parent_columns(self, node: int, values: Values) -> Float[np.ndarray, "rows _"]:
        """A variable's terms in some encoded rows, and then any shapes."""
        tied = self.scaling.encoding.tied
        terms = tied.terms([node])
        inverse = self.scaling.inverse[np.ix_(terms, terms)]
        columns = (tied.design(values, terms) - self.scaling.shift[terms]) @ inverse
        if not self.continuous[node]:
            return columns
        return np.hstack([columns, interpolate(self.knots[node], self.shapes[node], columns[:, 0])])

    def own_design(
        self, node: int, column: Float[np.ndarray, " rows"]
    ) -> Float[np.ndarray, "rows shapes+ramps"]:
        """The `own_columns` of some standardised values. A ramp is its mean over the interval."""
        pieces = self.pieces(node, column)
        ramps = interpolate(self.child_knots[node], self.ramps[node], pieces.centres)
        shapes = interpolate(self.knots[node], self.shapes[node], column)
        return np.hstack([shapes, pieces.means(ramps)])

    def design(self, values: Values) -> Float[np.ndarray, "rows columns"]:
        """All columns of some encoded rows."""
        nodes = np.flatnonzero(self.continuous).tolist()
        own = (self.own_design(node, self.standardised(node, values[:, node])) for node in nodes)
        return np.hstack([self.scaling.design(values), *own])

    def pieces(self, node: int, column: Float[np.ndarray, " rows"]) -> Pieces:
        """Most values lie within one segment, and so are one piece."""
        knots, half = self.child_knots[node], self.resolutions[node] / 2
        first, last = segment_of(knots, column - half), segment_of(knots, column + half)
        rows = np.arange(len(column)).repeat(last - first + 1)
        segments = first[rows] + np.arange(len(rows)) - np.searchsorted(rows, rows)
        ends = np.r_[-np.inf, knots[1:-1], np.inf]
        low, high = (np.clip(ends[segments + k] - column[rows], -half, half) for k in (0, 1))
        shares = (high - low) / np.bincount(rows, high - low)[rows]
        return Pieces(rows, segments, shares, column[rows] + (low + high) / 2, high - low)


class _Margin(NamedTuple):
    """One variable's knots, their normal scores, and the same for the values in which they lie."""

    knots: AtKnots
    scores: AtKnots
    rank_scores: AtKnots
    resolution: float

    @classmethod
    def of(cls, column: Float[np.ndarray, " rows"], weights: Weights, count: int) -> "_Margin":
        values, which = np.unique(column[weights > 0].round(_DIGITS), return_inverse=True)
        masses = np.bincount(which, weights[weights > 0])
        if len(values) < 2:
            line = np.linspace(-2, 2, count)
            return cls(line + values.sum(), line, line, 1)
        resolution, rows = _resolution(values, masses), max(masses.sum(), 2)
        above = masses.cumsum() * (rows / masses.sum())
        masses = np.diff(above, prepend=0)
        reach = -special.ndtri(np.clip(_TAIL_ROWS / rows, _LEAST_TAIL, 0.25))
        ranks = rows * special.ndtr(np.linspace(-reach, reach, count - 2))
        # A knot lies in the middle of a row, where the two kinds of score agree if nothing is tied.
        ranks = np.unique(np.floor(np.r_[0, ranks + 1e-6, rows].clip(max=rows - 1)) + 0.5)
        cells = np.searchsorted(above, ranks)
        knots = np.sort(values[cells] + resolution * (0.5 - (above[cells] - ranks) / masses[cells]))
        rank_scores = np.interp(knots, values, special.ndtri((above - masses / 2) / rows))
        # With very few rows, the last segment is cut into as many as are lacking.
        last = len(ranks) - 1
        places = np.r_[: last - 1, np.linspace(last - 1, last, count - last + 1)]
        fields = knots, special.ndtri(ranks / rows), rank_scores
        knots, scores, rank_scores = (np.interp(places, range(last + 1), x) for x in fields)
        return cls(knots, scores, rank_scores, resolution)

    def shapes(self) -> Float[np.ndarray, "knots shapes"]:
        """The normal score, and the leading principal components of a cubic spline's prior.

        The spline runs along the mean of the value and its normal score, so that it can bend
        wherever the values are either spread out or crowded.
        """
        along = (self.knots.clip(-_FAR_OUT, _FAR_OUT) + self.rank_scores) / 2
        bounds = special.ndtr((self.scores[1:] + self.scores[:-1]) / 2)
        roots = np.sqrt(np.diff(bounds, prepend=0, append=1))[:, None]
        lines = np.linalg.qr(roots * np.column_stack([np.ones(len(along)), along]))[0]
        projected = (np.eye(len(along)) - lines @ lines.T) * roots.T
        variances, vectors = np.linalg.eigh(
            projected @ abs(along[:, None] - along) ** 3 @ projected.T
        )
        spreads = _AMPLITUDE * ((variances - 1e-9).clip(0) / max(variances[-1], 1e-6)) ** _DECAY
        smooth = np.pad((vectors / roots * spreads)[:, ::-1], [(0, 0), (0, _SMOOTH_TERMS)])
        return np.column_stack([self.rank_scores, smooth[:, :_SMOOTH_TERMS]])


def _resolution(values: Float[np.ndarray, " distinct"], masses: Weights) -> float:
    """The step of the grid on which most rows lie, despite a few that are off it.

    Where there is no such grid, it is the least difference between two values.
    """
    tied = masses > 1.5
    if tied.sum() < 2 or masses[tied].sum() < _ON_GRID * masses.sum():
        return np.diff(values).min()
    steps, weights = np.diff(values[tied]), np.minimum(masses[tied][1:], masses[tied][:-1])
    return np.quantile(steps, 0.25, weights=weights, method="inverted_cdf")


def segment_of(knots: Float[Any, " knots"], points: Float[Any, "*shape"]) -> Int[Any, "*shape"]:
    """The segment in which each point lies. The first and the last have no end."""
    if namespace(knots, points) is np:
        return np.searchsorted(knots[1:-1], points)
    return (knots[1:-1] < points[..., None]).sum(axis=-1, dtype=np.int32)


def interpolate(
    knots: Float[Any, " knots"], heights: Float[Any, "knots *curves"], points: Float[Any, "*shape"]
) -> Float[Any, "..."]:
    """The values of some curves."""
    left = segment_of(knots, points)
    shares = (points - knots[left]) / (knots[left + 1] - knots[left])
    shares = shares.reshape(shares.shape + (1,) * (heights.ndim - 1))
    return heights[left] + shares * (heights[left + 1] - heights[left])


def interpolate_each(
    knots: Float[np.ndarray, "points knots"], heights: AtKnots, points: Float[np.ndarray, " points"]
) -> Float[np.ndarray, " points"]:
    """`interpolate`, where each point has its own knots."""
    left = (knots[:, 1:-1] < points[:, None]).sum(axis=1)
    low, high = np.take_along_axis(knots, np.column_stack([left, left + 1]), axis=1).T
    return heights[left] + (points - low) / (high - low) * np.diff(heights)[left]


def _units(scaling: TermScaling) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    terms = scaling.encoding.tied.blocks[:-1, 0]
    return scaling.shift[terms], scaling.matrix[terms, terms]
