"""The linear regressions of completed copies: their scores, and draws of their parameters."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxdag._graphs.draws import Places, groups
from jaxdag._model.copies import Copies, FamilyBatch
from jaxdag._model.gaps.stacked import StackedNetworks, Terms
from jaxdag._model.normal_wishart import NormalWishart
from jaxdag._support.runtime import parallel_map
from jaxdag._support.triangular import Stack, cholesky, log_pivots, solve_upper

_LEAST_WIDTH = 4

_BATCH = 2**17
"""So many numbers of the copies are multiplied out at once, and stay in the cache."""


class LinearFamilies:
    """A normal-Wishart posterior for each copy and regime. The complete rows are added once."""

    def __init__(self, prior: NormalWishart, complete: Copies, copies: Copies) -> None:
        self._prior, self._copies, self._scaling = prior, copies, copies.scaling
        self._given = NormalWishart.stack(
            [prior.given(complete.design[0].T, w) if w.any() else prior for w in complete.weights]
        )
        rows = complete.weights.sum(axis=1) + copies.weights.sum(axis=1)
        sizes = np.arange(len(prior.scale))
        constants = (
            special.gammaln((prior.freedom + rows[:, None] + sizes) / 2)
            - special.gammaln((prior.freedom + sizes) / 2)
            - (np.log1p(rows * prior.slack) + rows * np.log(np.pi))[:, None] / 2
        )
        self._constants = np.pad(constants.cumsum(axis=1), [(0, 0), (1, 0)])
        self._diagonal = np.count_nonzero(prior.scale) == len(prior.scale)
        self.refresh()

    def refresh(self) -> None:
        """Take in the copies as they now are."""
        design, given = self._copies.design[:, : len(self._prior.scale)], self._given
        parts = np.array_split(design, min(1 + design.size // _BATCH, len(design)))

        def updated(regime: int) -> NormalWishart:
            prior, weights = given.of_regime(regime), self._copies.weights[regime]
            found = parallel_map(lambda part: prior.given_copies(part, weights), parts)
            scale, centre = (np.concatenate([part[i] for part in found]) for i in (0, 1))
            return found[0]._replace(scale=scale, centre=centre)

        self._posterior = NormalWishart.stack(list(map(updated, range(len(self._copies.weights)))))

    def posterior(self, copy: int, node: int) -> NormalWishart:
        """The one that a variable follows, in the data's own units."""
        scale, centre, *rest = self._posterior.of_regime(self._copies.regimes[node])
        scaling = self._scaling
        return NormalWishart(scale[copy], centre[copy], *rest).mapped(scaling.shift, scaling.matrix)

    def log_scores(self, families: FamilyBatch) -> Float[np.ndarray, " families"]:
        """The log marginal likelihood of each child's terms, given its parents'."""
        scores, prior = np.empty(len(families.nodes)), self._prior
        own = (self._scaling.encoding.tied.blocks[families.nodes] >= 0).sum(axis=1)
        for places, regimes, terms, roots in self._factors(families):
            if self._diagonal:
                prior_pivots = np.log(np.append(np.diag(prior.scale), 1))[terms] / 2
            else:
                prior_pivots = log_pivots(_roots(prior.scale[terms[:, None], terms], terms))
            firsts = len(terms) - own[places] * np.array([[0], [1]])
            members = (
                np.arange(len(terms))[:, None] < firsts[:, None]
            )  # With and without the child.
            sizes = firsts - (terms < 0).sum(axis=0)
            totals = (
                self._constants[regimes, sizes]
                - (self._posterior.freedom[regimes] - 1 + sizes)
                * (members * log_pivots(roots)).sum(1)
                + (prior.freedom - 1 + sizes) * (members * prior_pivots).sum(axis=1)
            )
            scores[places] = totals[0] - totals[1]
        return scores

    def draw(
        self, families: FamilyBatch, networks: StackedNetworks, rng: np.random.Generator
    ) -> None:
        """Give numeric children their equations, as in `NormalWishart.draw_regression`."""
        _, centre, freedom, slack = self._posterior
        for places, regimes, terms, roots in self._factors(families):
            spreads = roots[-1, -1] / np.sqrt(
                rng.chisquare(freedom[regimes] + (terms[:-1] >= 0).sum(0))
            )
            noise = spreads * rng.standard_normal(terms.shape) * (terms >= 0)
            slopes = solve_upper(roots[:-1, :-1], roots[-1, :-1] + noise[:-1])
            means = centre[regimes, families.copies[places], terms]
            intercepts = means[-1] - (slopes * means[:-1]).sum(axis=0)
            intercepts += np.sqrt(slack[regimes]) * noise[-1]
            parents = np.where(terms < 0, terms[-1], terms)[:-1]  # The child's own is set last.
            networks.put_equations(families.at(places), parents.T, intercepts, slopes.T, spreads)

    def _factors(self, families: FamilyBatch) -> Iterator[tuple[Places, Places, Terms, Stack]]:
        """For families of about one size: their places, regimes, terms, and Cholesky factors.

        Padding comes first, and the child's terms last.
        """
        members = np.column_stack([families.nodes, families.parents])
        lists = self._scaling.terms_of(members)[:, ::-1]
        counts = (lists >= 0).sum(axis=1)
        for places in groups(np.ceil(np.log2(np.maximum(counts, _LEAST_WIDTH)))):
            terms = lists[places, -max(counts[places].max(), 1) :].T
            regimes = self._copies.regimes[families.nodes[places]]
            blocks = self._posterior.scale[regimes, families.copies[places], terms[:, None], terms]
            yield places, regimes, terms, _roots(blocks, terms)


def _roots(blocks: Stack, terms: Terms) -> Stack:
    """Padding is an independent variable of unit scale."""
    blocks *= terms >= 0
    np.einsum("ii...->i...", blocks)[terms < 0] = 1
    return cholesky(blocks)
