"""From a problem whose table has gaps to a completed one, or to the posterior given the rest."""

import copy
import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxdag._api.problem import Problem
from jaxdag._data.dataset import Dataset
from jaxdag._data.gap_messages import gap_summary
from jaxdag._graphs.draws import Draws
from jaxdag._inference.engine.host import HostDriver
from jaxdag._inference.gaps.augmentation import Accuracy, Augmentation
from jaxdag._inference.gaps.chains import CompletedWeights, GapChains
from jaxdag._inference.gaps.donors import exact_donors, sampled_donors
from jaxdag._inference.gaps.structural_em import structural_em
from jaxdag._inference.kernels.sampler import BaseSampler
from jaxdag._model.gaps.scores import CompletedTables, Fills
from jaxdag._model.pooled import Imputation
from jaxdag._model.scores.cells import with_rows
from jaxdag._model.weights import as_score, build_weights
from jaxdag._results.diagnostics import Diagnostics
from jaxdag._results.fitted_model import FittedModel
from jaxdag._results.posterior import Posterior
from jaxdag._spaces.candidates import OUTSIDE_TOLERANCES
from jaxdag._spaces.scorer import Scorer
from jaxdag._support.archive import Record
from jaxdag._support.blas import one_blas_thread
from jaxdag._support.checkpoint import Checkpoint
from jaxdag._support.clock import Clock
from jaxdag._support.devices import Workers
from jaxdag._support.errors import DataWarning, warn
from jaxdag._support.progress import Progress
from jaxdag._support.runtime import float64

_CHAINS = {2**13: 64, 2**17: 32, np.inf: 16}
"""The number of chains, for up to so many cells that a step works on."""

_LOGISTIC_COST = 16

_FEWEST_IMPUTATIONS, _MOST_IMPUTATIONS, _IMPUTATION_BYTES = 16, 256, 2**26

_BONUS = 4.0
"""An edge's log prior rises among donors by this, times the share of rows that lack an end."""

_EM_SHARE, _DONOR_SHARE = 0.3, 0.65
"""The shares of the time by which the first two stages end."""


class Completion:
    """The chains of a problem with gaps, and the problems of its completed tables."""

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.data, Dataset)
        assert problem.score
        self._problem, self.score = problem, problem.score
        self._models = self.score._family_models(problem.data.with_unit_gaps())
        self.data = self._models.data
        counted = self.data.values.size * self._models.scaling.encoding.discrete.sizes.any()
        work = max(
            self.data.incomplete_cells, counted * (_LOGISTIC_COST if self._models.logistic else 1)
        )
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
        """Of the pooled tables. Their distinct rows are padded, so one compilation serves all."""
        with float64():
            score = with_rows(
                self.score._bind(self.data.completed(fills)), None, len(self.data.names)
            )
        scorer = self._problem.scorer
        return Scorer(dataclasses.replace(scorer.model, score=score), scorer.names)

    def for_donors(self, fills: Fills) -> tuple[Scorer, CompletedWeights]:
        """The donors' weights, for their sampler and for the chains.

        Where an edge is absent, the values in its gaps speak against it. A chain would then be slow
        to leave the DAGs that have it, since few donors do. So such edges get a bonus.
        """
        assert self.data.gaps is not None
        seen, scorer = ~self.data.gaps.T * np.sqrt(self.data.weights), self.scorer(fills)
        bonus = np.minimum(_BONUS * (1 - seen @ seen.T / self.data.weights.sum()), 1)
        model = dataclasses.replace(scorer.model, edge_weights=scorer.model.edge_weights + bonus)
        tables = CompletedTables(self._models._replace(data=self.data.completed(fills)))
        return Scorer(model, scorer.names), CompletedWeights(model, tables)

    @property
    def imputations(self) -> int:
        """How many completed tables a result can keep the statistics of."""
        sizes, regimes = self._models.scaling.encoding.discrete.sizes, self.data.regimes.max() + 1
        each = (
            8 * regimes * len(self._models.scaling.encoding.owners) ** 2 * bool(self._models.prior)
        )
        each += len(self.data.weights) * (4 * len(sizes) + 8 * regimes) * sizes.any()
        each += 16 * len(self.chains.tables.gap_rows)
        return int(np.clip(_IMPUTATION_BYTES // each, _FEWEST_IMPUTATIONS, _MOST_IMPUTATIONS))


def completed_once(data: Dataset, key: PRNGKeyArray) -> Dataset:
    """The table with one draw of its gaps, under the default model."""
    score = as_score("auto", data)
    with float64():
        scorer = Scorer(build_weights(data, score), data.names)
    completion = Completion(Problem(scorer, "", data, "fair", score))
    return completion.data.completed(completion.settle(key, lambda: False)[0][:1])


@dataclasses.dataclass
class IncompleteRun:
    """Structural EM, then the posterior of its table as donors, and then the chains.

    Attributes:
        sampler: The donors' sampler, or `None` if they are exact.
    """

    problem: Problem
    sampler: BaseSampler | None
    key: PRNGKeyArray
    settings: Record
    workers: Workers
    clock: Clock
    checkpoint: Checkpoint
    report: Progress
    max_sweeps: float = np.inf

    def posterior(self) -> Posterior:
        """Run it, from its start or from the checkpoint's state."""
        self._completion = completion = Completion(self.problem)
        state, tolerance = self.checkpoint.state or self._first_state(), self.settings["tolerance"]
        completion.chains.restore(state["start"])
        scorer, theirs = completion.for_donors(state["pooled"])
        pools, driver = exact_donors(scorer, self.key, tolerance), None
        if self.sampler:
            shared = self.workers, self.clock, self.checkpoint.part(state, "donors"), self.report
            driver = HostDriver(self.sampler, scorer, self.key, tolerance, *shared, self.max_sweeps)
            pools = sampled_donors(driver)
        with self.clock.within(_DONOR_SHARE):
            sampling = Augmentation(
                completion.chains, theirs, pools, self.key, tolerance, completion.imputations
            )
            if driver and self.checkpoint:
                state["donors"] = copy.deepcopy(driver.record())
                self._is_past(1, state)
        if state["sampling"]:
            sampling.restore(state["sampling"])

        def save(now: bool = False) -> None:
            self.checkpoint.save(lambda: state | {"sampling": sampling.record()}, now)

        with one_blas_thread():
            found = sampling.run(self.clock, self.max_sweeps, save, self.report)
            save(now=True)
            return self._result(sampling, found, state["settled"])

    def _first_state(self) -> Record:
        """That after structural EM. A run that can be taken up again may spend all its time so."""
        self.report("filling the gaps", 0)
        is_late = functools.partial(self._is_past, 1 if self.checkpoint else _EM_SHARE)
        fills, settled = self._completion.settle(self.key, is_late)
        start = self._completion.chains.record()
        return {
            "pooled": fills,
            "settled": settled,
            "start": start,
            "donors": None,
            "sampling": None,
        }

    def _is_past(self, share: float, state: Record | None = None) -> bool:
        """A stage that the clock cuts short ends the checkpoint, so a later run does it in full."""
        if late := self.clock.should_stop(self.clock.is_past(share)):
            self.checkpoint.close(lambda: state)
        return late

    def _result(self, sampling: Augmentation, found: Accuracy, settled: bool) -> Posterior:
        numbers, run, tolerance = (
            sampling.history.counted(),
            sampling.donors.run,
            sampling.tolerance,
        )
        draws, names = sampling.history.draws(np.concatenate(numbers)), self.problem.scorer.names
        log_scores = _log_scores(
            CompletedWeights(self.problem.scorer.model, sampling.theirs.tables), draws
        )
        lacking = run and (run.unexplored or run.outside.max() > OUTSIDE_TOLERANCES * tolerance)
        diagnostics = Diagnostics(
            names=names,
            method="augmentation",
            bias=None,
            tolerance=tolerance,
            **found.edges._asdict(),
            log_score_rhat=found.log_score_rhat,
            outside=np.zeros(found.shares.shape),
            ladder=run.ladder if run else np.ones(1),
            swap_rates=run.trace.mean_swap_rates() if run else np.zeros(0),
            sweeps=sampling.history.steps,
            seconds=self.clock.seconds,
            interrupted=self.clock.interrupted,
            unexplored=bool(lacking or not settled),
            large_sets=bool(run and run.large_sets) or not self._holds(sampling),
        )
        return Posterior(
            _draws=draws,
            _log_scores=log_scores,
            _diagnostics=diagnostics,
            _chains=len(numbers),
            _model=self._model(sampling),
            _settings=self.settings,
        )

    def _holds(self, sampling: Augmentation) -> bool:
        """Whether the chains can hold all but a few of their donors' tables."""
        held = np.isfinite(_log_scores(sampling.theirs, sampling.donors.draws.spread(1000)))
        return bool(held.mean() >= 1 - sampling.tolerance)

    def _model(self, sampling: Augmentation) -> FittedModel:
        completion, history, data = self._completion, sampling.history, self.problem.data
        imputations = []
        for _, fills, numbers in history.counted_snapshots():
            for chain in range(min(len(fills), sampling.imputations)):
                dags, table = (
                    history.draws(numbers[:, chain]),
                    completion.data.completed(fills[[chain]]),
                )
                conjugate = completion.score._parameters(table, dags)
                assert conjugate
                imputations.append(Imputation(conjugate, dags))
        assert isinstance(data, Dataset)
        assert data.gaps is not None
        note = gap_summary(data.names, data.gaps)
        conjugate = imputations[0].conjugate
        return FittedModel(
            self.problem.description, data.regimes, conjugate, tuple(imputations), note
        )


def _log_scores(target: CompletedWeights, draws: Draws) -> np.ndarray:
    used, places = np.unique(draws.first[:-1] + draws.choices, return_inverse=True)
    nodes = np.searchsorted(draws.first, used, "right") - 1
    weights = target.of_lists(0 * nodes, nodes, draws.families[used])
    return weights[places.reshape(draws.choices.shape)].sum(axis=1)
