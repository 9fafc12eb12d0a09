"""Which curves the data leave plausible. The others are dropped before any family is scored.

A form gives curves to all parents or to none. Beside one that is plainly curved, a straight parent
would then pay for terms that it does not need, and a weak one would be missed. Weighing each
parent's curve apart would double the work for every parent. So a curve is dropped if the data speak
strongly against it at every step of a forward selection. A child with a normal margin and no clear
curve keeps only the linear form, which is far quicker.

The prior of a curve is in units of the child's noise, so it is too tight where that noise is small.
The same selection therefore widens it for each child, while that raises the evidence.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdag._data.models import Flags
from jaxdag._model.additive.basis import Basis
from jaxdag._model.additive.forms import COPULA, FORM_PRIOR, LINEAR, Child
from jaxdag._model.additive.statistics import CurveStatistics, layouts
from jaxdag._support.triangular import cholesky, log_pivots

_STEPS, _SCALES = 4, (1, 6, 36, 216)

_ODDS = 20
"""The Bayes factor that counts as strong evidence."""


class Screen(NamedTuple):
    """What each child may have.

    Attributes:
        flexible: Whether it has any form but the linear one.
        bends: The parents that have more than their first column in the forms with curves.
        scales: What multiplies the prior variances of its parents' columns in those forms.
    """

    flexible: Bool[Any, " n"]
    bends: Bool[Any, "n n+1"]
    scales: Float[Any, " n"]

    @classmethod
    def of(
        cls, basis: Basis, statistics: CurveStatistics, ridge: float, children: Flags
    ) -> "Screen":
        """For the children of one regime. The others get nothing."""
        (blocks, responses), scatter = layouts(basis)[-1], statistics.scatter(ridge)
        rows, children = float(statistics.normal.freedom), children & basis.continuous
        offsets = statistics.children(basis, ridge).offsets
        factors, (skews, scales) = (
            np.full((len(children), len(blocks)), -np.inf),
            np.zeros((2, len(children))),
        )
        for node in np.flatnonzero(children).tolist():
            sides, best = (responses[node, :1], responses[node, 1:]), -np.inf
            for scale in _SCALES:
                found, totals = zip(
                    *(_forward(scatter, blocks, x, node, rows, scale) for x in sides), strict=True
                )
                if sum(totals) <= best:
                    break
                factors[node], scales[node], best = np.max(found, axis=0), scale, sum(totals)
            value, score = (np.log1p(scatter[x[:, None], x].sum()) for x in sides)
            skews[node] = offsets[COPULA, node] - offsets[LINEAR, node] + rows / 2 * (value - score)
        curved = np.append(basis.continuous, False)
        # Among many parents, some look curved by chance.
        clear = (factors[:, curved] > np.log(_ODDS + curved.sum())).any(axis=1)
        flexible = children & (clear | (skews > -np.log(_ODDS)))
        return cls(flexible, children[:, None] & (~curved | (factors > -np.log(_ODDS))), scales)

    @classmethod
    def joined(cls, parts: Sequence["Screen"]) -> "Screen":
        """From that of each regime."""
        return cls(*(np.max(field, axis=0) for field in zip(*parts, strict=True)))

    def opened(self) -> "Screen":
        """With nothing dropped, for a table whose complete rows are only some of the evidence."""
        return self._replace(
            flexible=self.scales > 0, bends=self.bends | (self.scales > 0)[:, None]
        )

    def applied(self, child: Child) -> Child:
        """A child that is not flexible gives all its prior to the linear form."""
        only = np.where(np.arange(len(FORM_PRIOR)) == LINEAR, -np.log(FORM_PRIOR), -np.inf)
        changes = only.reshape(-1, *[1] * (child.offsets.ndim - 1))
        return child._replace(offsets=child.offsets + np.where(self.flexible, 0, changes))


def _forward(
    scatter: Float[np.ndarray, "columns+1 columns+1"],
    blocks: Int[np.ndarray, "n+1 width"],
    response: Int[np.ndarray, " summed"],
    node: int,
    rows: float,
    scale: float,
) -> tuple[Float[np.ndarray, " n+1"], float]:
    """The largest log Bayes factor of each curve against its straight part, and that of the choice.

    Each is tried beside those chosen so far, by a Cholesky factor of its columns and the response.
    """
    (count, width), columns = blocks.shape, blocks.T
    cross = scatter[response].sum(axis=0)
    matrices = np.zeros((width + 1, width + 1, count))
    matrices[:-1, :-1], matrices[-1, -1] = scatter[columns[:, None], columns], cross[response].sum()
    matrices[-1, :-1] = cross[columns]
    matrices += np.diag(np.r_[[1 / scale] * width, 1])[..., None]
    found, left = np.full(count, -np.inf), np.arange(count) != node
    factor, total = np.zeros((0, width + 1, count)), 0.0
    for _ in range(_STEPS):
        roots = cholesky(matrices - np.einsum("kau,kbu->abu", factor, factor))
        squares = (roots[-1, ::-1] ** 2).cumsum(axis=0)[::-1]
        gains = rows / 2 * np.log(squares[0] / squares[1:]) - (
            log_pivots(roots)[:-1] + np.log(scale) / 2
        ).cumsum(axis=0)
        found[left] = np.maximum(found, gains[-1] - gains[0])[left]
        gains = np.where(left, gains[[0, -1]].max(axis=0), 0)
        if gains[best := gains.argmax()] <= 0:
            break
        total += gains[best]
        added = np.empty((width, width + 1, count))
        added[:, :-1], added[:, -1] = (
            scatter[blocks[best, :, None, None], columns],
            cross[blocks[best], None],
        )
        added -= np.einsum("ka,kbu->abu", factor[:, :-1, best], factor)
        added = np.tensordot(np.linalg.inv(np.tril(roots[:-1, :-1, best])), added, 1)
        factor, left[best] = np.concatenate([factor, added]), False
        factor[..., ~left] = 0  # Those are not tried again, and their matrices must stay definite.
    return found, total
