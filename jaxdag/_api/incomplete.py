"""The posterior given the observed cells of a table with gaps, for `fit` and `study` alike."""

import copy
import dataclasses
import functools

import numpy as np

from jaxdag._api.completion import Completion
from jaxdag._api.composite import CompositeRun
from jaxdag._inference.engine.host import HostDriver
from jaxdag._inference.gaps.augmentation import Accuracy, Augmentation
from jaxdag._inference.gaps.donors import exact_donors, rough_tolerance, sampled_donors
from jaxdag._inference.gaps.weights import CompletedWeights
from jaxdag._results.diagnostics import Diagnostics
from jaxdag._results.fitted_model import FittedModel
from jaxdag._results.posterior import Posterior
from jaxdag._support.archive import Record
from jaxdag._support.blas import one_blas_thread

_EM_SHARE, _DONOR_SHARE = 0.3, 0.65
"""The shares of the time by which the first two stages end."""


@dataclasses.dataclass
class IncompleteRun(CompositeRun):
    """Structural EM, then the posterior of its table as donors, and then the chains.

    Attributes:
        sampler: The donors' sampler, or `None` if they are exact.
    """

    max_sweeps: float = np.inf

    def posterior(self) -> Posterior:
        """Run it, from its start or from the checkpoint's state."""
        self._completion = completion = Completion(self.problem)
        state, tolerance = self.checkpoint.state or self._first_state(), self.settings["tolerance"]
        completion.chains.tables.set_reference(state["pooled"])
        completion.chains.restore(state["start"])
        scorer, theirs = completion.for_donors(state["pooled"])
        pools, driver = exact_donors(scorer, self.key, tolerance), None
        confined = bool(self.sampler) and completion.has_few_gaps
        if self.sampler:
            shared = self.workers, self.clock, self.checkpoint.part(state, "donors"), self.report
            driver = HostDriver(self.sampler, scorer, self.key, tolerance, *shared, self.max_sweeps)
            driver.candidate_tolerance = tolerance if confined else rough_tolerance(tolerance)
            pools = sampled_donors(driver)
        with self.clock.within(_DONOR_SHARE):
            given = completion.chains, theirs, pools, self.key, tolerance
            sampling = Augmentation(*given, completion.imputations, confined)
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
        state = {"pooled": fills, "settled": settled, "start": self._completion.chains.record()}
        return state | {"donors": None, "sampling": None}

    def _is_past(self, share: float, state: Record | None = None) -> bool:
        """A stage that the clock cuts short ends the checkpoint, so a later run does it in full."""
        if late := self.clock.should_stop(self.clock.is_past(share)):
            self.checkpoint.close(lambda: state)
        return late

    def _result(self, sampling: Augmentation, found: Accuracy, settled: bool) -> Posterior:
        history, donors, scorer = sampling.history, sampling.donors, self.problem.scorer
        draws, run = history.draws(np.concatenate(history.counted())), donors.run
        held = np.isfinite(sampling.theirs.of_dags(donors.draws.spread(1000))).mean()
        diagnostics = Diagnostics(
            names=scorer.names,
            method="augmentation",
            bias=None,
            tolerance=sampling.tolerance,
            **found.edges._asdict(),
            log_score_rhat=found.log_score_rhat,
            outside=run.outside if run and sampling.confined else np.zeros(found.shares.shape),
            ladder=run.ladder if run else np.ones(1),
            swap_rates=run.trace.mean_swap_rates() if run else np.zeros(0),
            sweeps=history.steps,
            seconds=self.clock.seconds,
            interrupted=self.clock.interrupted,
            unexplored=not settled or donors.may_lack_weight(),
            large_sets=bool((run and run.large_sets) or held < 1 - sampling.tolerance),
        )
        return Posterior(
            _draws=draws,
            _log_scores=CompletedWeights(scorer.model, sampling.theirs.tables).of_dags(draws),
            _diagnostics=diagnostics,
            _chains=len(sampling.chains.into),
            _model=self._model(sampling),
            _settings=self.settings,
        )

    def _model(self, sampling: Augmentation) -> FittedModel:
        history = sampling.history
        if not self.problem.keeps_parameters:
            return FittedModel(self.problem.description, self._completion.data.regimes, None)
        imputations = tuple(
            self._completion.imputation(fills[chain], history.draws(dags[:, chain]))
            for _, fills, dags in history.counted_snapshots()
            for chain in range(min(len(fills), sampling.imputations))
        )
        return self._completion.fitted_model(imputations)
