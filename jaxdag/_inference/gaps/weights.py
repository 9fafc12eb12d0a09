"""The log weights that the chains of a table with gaps, and their donors, follow."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdag._graphs.dag import listed_members
from jaxdag._graphs.draws import Draws, Places
from jaxdag._model.copies import FamilyBatch
from jaxdag._model.gaps.scores import CompletedTables
from jaxdag._model.weights import FamilyWeights

_HOTTEST, _PARENT_BONUS, _BONUS_PARENTS = 0.3, 2.5, 4
"""At full heat scores count for this share, and so many parents each gain this much."""


@dataclasses.dataclass(frozen=True)
class CompletedWeights:
    """The log weights of families, with a prior from `model` and scores from `tables`.

    A `heat` of up to 1 flattens the scores, and favours a few more parents.
    """

    model: FamilyWeights
    tables: CompletedTables
    heat: float = 0.0

    def __call__(
        self, copies: Places, nodes: Places, sets: Bool[np.ndarray, "families n"]
    ) -> Float[np.ndarray, " families"]:
        return self._of_lists(copies, nodes, listed_members(sets))

    def of_dags(self, dags: Draws) -> Float[np.ndarray, " draws"]:
        """Those of whole DAGs, in the first table."""
        nodes, parents, places = dags.distinct()
        return self._of_lists(0 * nodes, nodes, parents)[places].sum(axis=1)

    def _of_lists(
        self, copies: Places, nodes: Places, parents: Int[np.ndarray, "families width"]
    ) -> Float[np.ndarray, " families"]:
        families = FamilyBatch(copies % self.tables.count, nodes, parents)
        weights = self.model.log_priors(nodes, families.parents)
        allowed = weights > -np.inf
        weights[allowed] += _HOTTEST**self.heat * self.tables.log_scores(families.at(allowed))
        return weights + self.heat * _PARENT_BONUS * (parents[:, :_BONUS_PARENTS] >= 0).sum(axis=1)
