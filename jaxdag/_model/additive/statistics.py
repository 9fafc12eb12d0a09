"""What the additive model needs of the rows. Its size does not depend on how many there are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdag._data.interventions import Mask
from jaxdag._data.moments import Values, Weights
from jaxdag._model.additive.basis import RAMPS, Basis, interpolate
from jaxdag._model.additive.forms import Child
from jaxdag._model.normal_wishart import NormalWishart

_CELLS_AT_ONCE = 2**23

_WITHIN_SHARE = 0.07
"""This share of the scatter within the intervals of tied values counts as noise. With all of it a
tied variable would fit too poorly as a child, and with none too well, and so decide directions."""


class CurveStatistics(NamedTuple):
    """Those of one regime, or a stack of them.

    Attributes:
        normal: The posterior of the columns, from a prior with no scale and no freedom.
        counts: The rows on each of a child's ramps.
        jacobians: The sum over the rows of the log slope of a child's normal score.
    """

    normal: NormalWishart
    counts: Float[np.ndarray, "*stack n ramps"]
    jacobians: Float[np.ndarray, "*stack n"]

    @classmethod
    def of(
        cls, basis: Basis, slack: float, values: Values, weights: Weights, gaps: Mask | None = None
    ) -> "CurveStatistics":
        """Of encoded rows. `slack` is that of the prior on the mean.

        Any `gaps` are left out of the counts, and their whole rows out of the columns' scatter.
        """
        gaps = np.zeros(values.shape, bool) if gaps is None else gaps
        width, n = basis.width, len(basis.knots)
        normal = NormalWishart(np.zeros((width, width)), np.zeros(width), *np.array([0, slack]))
        used = np.flatnonzero(weights * ~gaps.any(axis=1))
        for rows in np.array_split(used, len(used) * width // _CELLS_AT_ONCE + 1):
            normal = (
                normal.given(basis.design(values[rows]), weights[rows]) if len(rows) else normal
            )
        counts, jacobians = np.zeros((n, RAMPS)), np.zeros(n)
        for node in np.flatnonzero(basis.continuous).tolist():
            column, which = np.unique(values[:, node], return_inverse=True)
            masses = np.bincount(which, weights * ~gaps[:, node])
            ramps = basis.own_columns[node, -RAMPS:]
            within, segments = _within_intervals(basis, node, column, masses)
            normal.scale[ramps[:, None], ramps] += _WITHIN_SHARE * within
            counts[node] = np.bincount(basis.ramp_of[node], segments, RAMPS)
            jacobians[node] = segments @ np.log(basis.slopes[node])
        return cls(normal, counts, jacobians)

    def scatter(self, ridge: float) -> Float[np.ndarray, "*stack columns+1 columns+1"]:
        """In units of the prior's scale, with a column of zeros for padding to index."""
        scale = self.normal.scale
        return np.pad(scale / ridge, [(0, 0)] * (scale.ndim - 2) + [(0, 1)] * 2)

    def children(self, basis: Basis, ridge: float) -> Child:
        """Every variable as a child, on the axes `*stack n`. `ridge` is the prior's scale."""
        rows, slack = (np.asarray(x)[..., None] for x in (self.normal.freedom, self.normal.slack))
        counts = np.where(basis.continuous[:, None], self.counts, rows[..., None] / RAMPS)
        sizes = basis.knots.shape[1], len(basis.scaling.shift)
        child = Child.of(np.moveaxis(counts, -1, 0), self.jacobians, *sizes)
        shared = (np.log1p(-rows * slack) - rows * np.log(np.pi * ridge)) / 2
        return child._replace(offsets=child.offsets + shared)

    @classmethod
    def stack(cls, parts: Sequence["CurveStatistics"]) -> "CurveStatistics":
        """Stack several on a leading axis."""
        normals, *rest = zip(*parts, strict=True)
        return cls(NormalWishart.stack(normals), *map(np.stack, rest))


class ColumnLayout(NamedTuple):
    """The columns of each variable as a parent, padded with -1, and as a child, in some forms."""

    blocks: Int[np.ndarray, "n+1 width"]
    responses: Int[np.ndarray, "n responses"]


def layouts(basis: Basis) -> tuple[ColumnLayout, ColumnLayout, ColumnLayout]:
    """Those of the linear form, of the copula, and of the three forms with curves."""
    linear, own = basis.scaling.encoding.tied.blocks, basis.own_columns
    values, shapes, ramps = linear[:-1, :1], own[:, :-RAMPS], own[:-1, -RAMPS:]
    curves = np.zeros((len(linear), max(linear.shape[1], 1 + shapes.shape[1])), np.int32) - 1
    curves[:, : linear.shape[1]], scores = linear, linear.copy()
    nodes = np.flatnonzero(basis.continuous)
    curves[nodes, 1 : 1 + shapes.shape[1]], scores[nodes, 0] = shapes[nodes], shapes[nodes, 0]
    return (
        ColumnLayout(linear, values),
        ColumnLayout(scores, ramps),
        ColumnLayout(curves, np.hstack([values, ramps])),
    )


def _within_intervals(
    basis: Basis, node: int, values: Float[np.ndarray, " distinct"], masses: Weights
) -> tuple[Float[np.ndarray, "ramps ramps"], Float[np.ndarray, " segments"]]:
    """The scatter of the ramps within the values' intervals, and the rows in each segment."""
    pieces = basis.pieces(node, basis.standardised(node, values))
    weights, slopes = masses[pieces.rows] * pieces.shares, basis.slopes[node]
    ramps = interpolate(basis.child_knots[node], basis.ramps[node], pieces.centres)
    ramps = ramps - pieces.means(ramps)[pieces.rows]
    uniform = weights * (pieces.widths * slopes[pieces.segments]) ** 2 / 12
    within = np.diag(np.bincount(basis.ramp_of[node][pieces.segments], uniform, RAMPS))
    return within + (ramps.T * weights) @ ramps, np.bincount(pieces.segments, weights, len(slopes))
