"""From a problem whose table has gaps to completed tables, and their problems."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxdag._api.problem import Problem
from jaxdag._data.dataset import Dataset
from jaxdag._data.gap_messages import gap_summary
from jaxdag._graphs.draws import Draws
from jaxdag._inference.gaps.chains import GapChains
from jaxdag._inference.gaps.structural_em import structural_em
from jaxdag._inference.gaps.weights import CompletedWeights
from jaxdag._model.gaps.scores import CompletedTables, Fills
from jaxdag._model.pooled import Imputation
from jaxdag._model.weights import as_score, build_weights
from jaxdag._results.fitted_model import FittedModel
from jaxdag._spaces.scorer import Scorer
from jaxdag._support.blas import one_blas_thread
from jaxdag._support.errors import DataWarning, warn
from jaxdag._support.runtime import float64

_CHAINS = {2**13: 64, 2**17: 32, np.inf: 16}
"""The number of chains, for up to so many cells that a step works on."""

_LOGISTIC_COST, _CURVE_COST = 16, 32
"""A logistic or an additive regression works on each cell about so many times."""

_FEWEST_IMPUTATIONS, _MOST_IMPUTATIONS, _IMPUTATION_BYTES = 16, 256, 2**26

_BONUS = 4.0
"""An edge's log prior rises among donors by this, times the share of rows that lack an end."""

_FEW = 0.05
"""Gaps are few if no pair of variables has them in more than this share of the rows."""


class Completion:
    """The chains of a problem with gaps, and the problems of its completed tables."""

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.data, Dataset)
        assert problem.score
        self._problem, self.score = problem, problem.score
        self._models = self.score._family_models(problem.data.with_unit_gaps())
        self.data = self._models.data
        assert self.data.gaps is not None
        seen = ~self.data.gaps.T * np.sqrt(self.data.weights)
        self._unseen = 1 - seen @ seen.T / self.data.weights.sum()
        discrete = self._models.scaling.encoding.discrete.categorical
        counted = len(self.data.values) * int(discrete.sum())
        curved = self.data.incomplete_cells * (_CURVE_COST if self._models.additive else 1)
        work = max(curved, counted * (_LOGISTIC_COST if self._models.logistic else 1))
        count = next(count for most, count in _CHAINS.items() if work <= most)
        tables = CompletedTables(self._models, self.data.gaps, count)
        self.chains = GapChains(problem.scorer.model, tables)

    def settle(self, key: PRNGKeyArray, is_late: Callable[[], bool]) -> tuple[Fills, bool]:
        """`structural_em`."""
        with one_blas_thread():
            fills, settled = structural_em(self.chains, self.scorer, key, is_late)
        if warning := self.score._warning(self.data.completed(fills)):
            warn(DataWarning(warning))
        return fills, settled

    def scorer(self, fills: Fills) -> Scorer:
        """That of the pooled tables."""
        return self._problem.on(self.data.completed(fills)).scorer

    def for_donors(self, fills: Fills) -> tuple[Scorer, CompletedWeights]:
        """The donors' weights, for their sampler and for the chains.

        Where an edge is absent, the values in its gaps speak against it. A chain would then be slow
        to leave the DAGs that have it, since few donors do. So such edges get a bonus.
        """
        scorer, bonus = self.scorer(fills), np.minimum(_BONUS * self._unseen, 1)
        model = dataclasses.replace(scorer.model, edge_weights=scorer.model.edge_weights + bonus)
        tables = CompletedTables(self._models._replace(data=self.data.completed(fills)))
        return Scorer(model, scorer.names), CompletedWeights(model, tables)

    @property
    def has_few_gaps(self) -> bool:
        """Whether they are too few to change which edges deserve to be candidates."""
        return self._unseen.max() <= _FEW and not self.chains.tables.inputs.any()

    @property
    def imputations(self) -> int:
        """How many completed tables a result can keep the statistics of."""
        sizes, regimes = self._models.scaling.encoding.discrete.sizes, self.data.regimes.max() + 1
        terms = len(self._models.scaling.encoding.owners) if self._models.prior else 0
        terms = self._models.additive.basis.width if self._models.additive else terms
        each = 8 * regimes * terms**2
        each += len(self.data.weights) * (4 * len(sizes) + 8 * regimes) * sizes.any()
        each += 16 * len(self.chains.tables.gap_rows)
        return int(np.clip(_IMPUTATION_BYTES // each, _FEWEST_IMPUTATIONS, _MOST_IMPUTATIONS))

    def fitted_model(self, imputations: tuple[Imputation, ...]) -> FittedModel:
        """What a posterior keeps of the problem."""
        data, first = self._problem.data, imputations[0]
        assert isinstance(data, Dataset)
        assert data.gaps is not None
        given = self._problem.description, data.regimes, first.conjugate, imputations
        return FittedModel(*given, gap_summary(data.names, data.gaps)).checked(data, first.dags)

    def imputation(self, fills: Float[np.ndarray, " gaps"], dags: Draws) -> Imputation:
        """The posterior of some DAGs' parameters, given one completed table."""
        conjugate = self.score._parameters(self.data.completed(fills[None]), dags)
        assert conjugate
        return Imputation(conjugate, dags)


def completed_once(data: Dataset, key: PRNGKeyArray) -> Dataset:
    """The table with one draw of its gaps, under the default model."""
    score = as_score("auto", data)
    with float64():
        scorer = Scorer(build_weights(data, score), data.names)
    completion = Completion(Problem(scorer, "", data, "fair", score))
    return completion.data.completed(completion.settle(key, lambda: False)[0][:1])
