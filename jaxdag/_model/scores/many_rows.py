"""BDeu on the host, for a table so long that a pass over its rows for each set would be slow."""

import dataclasses
import math
from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jaxdag._data.marginals import ColumnSet, Marginals
from jaxdag._model.scores.base import HostScore

_MOST_REMEMBERED = 2**19


@dataclasses.dataclass(eq=False)
class _SetEvidence:
    """The log marginal likelihood of sets of columns. The answers are remembered."""

    marginals: Marginals
    ess: float
    known: dict[ColumnSet, float] = dataclasses.field(default_factory=dict)

    def __call__(self, sets: list[ColumnSet]) -> Float[np.ndarray, " sets"]:
        known = self.known = self.known if len(self.known) < _MOST_REMEMBERED else {}
        new = sorted(dict.fromkeys(found for found in sets if found not in known), key=len)[::-1]
        for columns, counts in zip(new, self.marginals.counts(new), strict=True):
            log_prior = math.log(self.ess) - math.log(self.marginals.cells(columns))
            empty = math.lgamma(math.exp(log_prior) + 1) - log_prior
            known[columns] = float((special.gammaln(math.exp(log_prior) + counts) - empty).sum())
        return np.array([known[found] for found in sets])


class ManyRowsScore(HostScore):
    """A family's score is the evidence of its set with the child, less that without."""

    evidence: _SetEvidence

    equivalent: ClassVar[bool] = True
    always_finite: ClassVar[bool] = True
    saturates: ClassVar[bool] = True

    def __init__(
        self, columns: Int[np.ndarray, "n rows"], weights: Float[np.ndarray, " rows"], ess: float
    ) -> None:
        self.evidence = _SetEvidence(Marginals(columns, weights), ess)

    @property
    def cost(self) -> int:
        return 4000 + self.cost_of_large_sets // 200

    @property
    def cost_of_large_sets(self) -> int:
        return self.evidence.marginals.rows

    @property
    def called_back(self) -> Bool[np.ndarray, " n"]:
        return np.ones(len(self.evidence.marginals.levels), bool)

    def families(
        self, nodes: Int[np.ndarray, " m"], parents: Int[np.ndarray, "m width"]
    ) -> Float[np.ndarray, " m"]:
        sets = [frozenset(members) - {-1} for members in parents.tolist()]
        whole = [members | {node} for members, node in zip(sets, nodes.tolist(), strict=True)]
        return np.subtract(*self.evidence(whole + sets).reshape(2, -1))
