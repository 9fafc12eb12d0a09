"""Draws from the posterior of one completed table, in pools that can grow."""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxdag._graphs.dag import adjacency
from jaxdag._graphs.draws import Draws
from jaxdag._inference.engine.convergence import LARGEST_RHAT
from jaxdag._inference.engine.host import HostDriver
from jaxdag._inference.engine.rounds import Run
from jaxdag._inference.exact.solution import Solution
from jaxdag._inference.gaps.flips import Graphs
from jaxdag._spaces.candidates import OUTSIDE_TOLERANCES
from jaxdag._spaces.scorer import Scorer
from jaxdag._support.keys import as_generator

MOST_GROUPS = 16

_MOST_EXACT_DRAWS = 2**20

_LEAST_COUNT = 10
"""An edge is traded only if so many donors have it, and so many lack it. The pool does not follow
its posterior on the others, which may not even be among its candidates."""


class Donors:
    """A pool of DAGs, in consecutive groups that are independent.

    Attributes:
        run: The sampler's run that drew them, unless they are exact.
        tolerance: That by which the run chose its candidates.
    """

    def __init__(
        self, draws: Draws, groups: int, run: Run | None = None, tolerance: float = 0.0
    ) -> None:
        self.tolerance = tolerance
        self.draws, self.run, self.shares = draws, run, draws.edge_frequencies()
        self.groups = min(1 << groups.bit_length() - 1, MOST_GROUPS)

    @functools.cached_property
    def traded(self) -> Bool[np.ndarray, "n n"]:
        """The edges that chains may trade, `[child, parent]`."""
        return np.minimum(self.shares, 1 - self.shares).T * len(self.draws) >= _LEAST_COUNT

    @functools.cached_property
    def odds_errors(self) -> Float[np.ndarray, "n n"]:
        """The standard error of each traded edge's log odds."""
        variances = np.where(self.traded.T, self.shares * (1 - self.shares), np.inf)
        if not self.run:
            return (variances * len(self.draws)) ** -0.5
        return self.run.codebook.matrix(self.run.trace.estimates()[0].mcse) / variances

    def may_lack_weight(self) -> bool:
        """Whether their run has missed DAGs that matter, or has groups in different modes."""
        if not (run := self.run):
            return False
        rhat = max(found.rhat.max() for found in run.trace.estimates())
        outside = run.outside.max() > OUTSIDE_TOLERANCES * self.tolerance
        return bool(run.unexplored or outside or rhat > LARGEST_RHAT)

    def pick(self, chains: int, rng: np.random.Generator) -> Graphs:
        """One for each chain. The chains take the groups in turn."""
        size = len(self.draws) // self.groups
        places = np.arange(chains) % self.groups * size + rng.integers(size, size=chains)
        return adjacency(self.draws[places].parent_lists()).mT


def rough_tolerance(tolerance: float) -> float:
    """That of the donors' candidates, where the chains can add any other edge themselves."""
    return max(tolerance, min(3 * tolerance, 0.06))


def exact_donors(scorer: Scorer, key: PRNGKeyArray, tolerance: float) -> Iterator[Donors]:
    """Pools of independent draws, each twice the size of the one before."""
    solution, rng = Solution(scorer), as_generator(key, "donors")
    for doublings in itertools.count():
        count = math.ceil(min(2.0**doublings / max(tolerance, 1e-4) ** 2, _MOST_EXACT_DRAWS))
        yield Donors(solution.tables.codebook.decode(solution.draw(count, rng)), MOST_GROUPS)


def sampled_donors(driver: HostDriver) -> Iterator[Donors]:
    """The draws of a whole run, and then of ever longer ones."""
    run, tolerance = driver.run(), driver.candidate_tolerance
    while True:
        yield Donors(run.draws(), driver.sampler.groups or 1, run, tolerance)
        run = driver.doubled(run)
