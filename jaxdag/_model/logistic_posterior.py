"""The posterior of the logistic regressions of some families, which needs no data."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdag._data.encoding import Encoding

Logits = tuple[Float[np.ndarray, "draws K"], Float[np.ndarray, "draws terms K"]]
"""The intercepts and the slopes of the logits of a variable with K + 1 levels."""


@dataclasses.dataclass(frozen=True)
class LogisticPosterior:
    """Gaussian approximations, for terms less `shift` and over `unit`.

    Attributes:
        children: The variables that follow these regressions.
        most_cells: A family of discrete variables with no more cells may follow a full table.
        families: Each child, and then its parents in rising order. None has no parents.
        table_shares: The probability that a family follows its table, and not its regression.
        sizes: Each family's number of parameters.
        modes: Their means, one family after another.
        roots: Likewise the square roots of their covariances, flattened.
    """

    children: Bool[np.ndarray, " n"]
    most_cells: int
    shift: Float[np.ndarray, " terms"]
    unit: Float[np.ndarray, " terms"]
    families: Int[np.ndarray, "families 1+width"]
    table_shares: Float[np.ndarray, " families"]
    sizes: Int[np.ndarray, " families"]
    modes: Float[np.ndarray, " _"]
    roots: Float[np.ndarray, " _"]

    def record(self) -> dict[str, object]:
        """The record in which it is saved."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def table_share(self, node: int, parents: Sequence[int]) -> float:
        """The probability that a child follows the full table of these parents."""
        return self.table_shares[self._places[node, *parents][0]] if parents else 1.0

    def draw(
        self,
        encoding: Encoding,
        node: int,
        parents: Sequence[int],
        count: int,
        rng: np.random.Generator,
    ) -> Logits:
        """Draws of a regression on the `encoding.tied` terms, in the data's units."""
        place, start, root_start = self._places[node, *parents]
        size, first = self.sizes[place], encoding.discrete.sizes[node] - 1
        mode = self.modes[start : start + size]
        root = self.roots[root_start : root_start + size**2].reshape(size, size)
        points = mode + rng.standard_normal((count, size)) @ root.T
        intercepts, terms = points[:, :first], encoding.tied.terms(parents)
        if encoding.cumulative[node]:
            intercepts = uncrossed(intercepts, mode[None, :first], root[None, :first])
        slopes = points[:, first:].reshape(count, len(terms), -1) / self.unit[terms, None]
        slopes = np.broadcast_to(slopes, (count, len(terms), first))
        return intercepts - self.shift[terms] @ slopes, slopes

    @functools.cached_property
    def _places(self) -> dict[tuple[int, ...], tuple[int, int, int]]:
        """By family: its place, and where its mode and its root begin."""
        keys = (tuple(u for u in family if u >= 0) for family in self.families.tolist())
        starts = (np.cumsum(sizes) - sizes for sizes in (self.sizes, self.sizes**2))
        return dict(zip(keys, zip(range(len(self.sizes)), *starts, strict=True), strict=True))


def uncrossed(
    draws: Float[np.ndarray, "draws K"],
    modes: Float[np.ndarray, "#draws K"],
    roots: Float[np.ndarray, "#draws K p"],
) -> Float[np.ndarray, "draws K"]:
    """Gaussian draws of cumulative intercepts, with lognormal gaps so that no two cross.

    The gaps keep their means, and the best known intercept stays as it was drawn.
    """
    gaps, anchors = -np.diff(modes), (roots**2).sum(axis=2).argmin(axis=1, keepdims=True)
    variances = (np.diff(roots, axis=1) ** 2).sum(axis=2) / gaps**2
    drawn = gaps * np.exp(-np.diff(draws, axis=1) / gaps - 1 - variances / 2)
    totals = np.pad(drawn.cumsum(axis=1), [(0, 0), (1, 0)])
    return np.take_along_axis(draws + totals, anchors, axis=1) - totals
