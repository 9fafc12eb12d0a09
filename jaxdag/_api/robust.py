"""The posterior averaged over random halves of the rows.

A half is drawn without replacement, since repeated rows would look like evidence for edges. Halves
vary about the whole table as much as new tables of its size would, and each has half its evidence.
They come in complementary pairs, whose errors partly cancel (Shah and Samworth, 2013).
"""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxdag._api.completion import Completion
from jaxdag._api.composite import CompositeRun
from jaxdag._api.problem import Problem
from jaxdag._api.single import posterior_of
from jaxdag._data.dataset import Dataset
from jaxdag._graphs.draws import Draws
from jaxdag._inference.equivalent import within_classes
from jaxdag._results.diagnostics import Diagnostics
from jaxdag._results.fitted_model import FittedModel
from jaxdag._results.posterior import Posterior
from jaxdag._spaces.scorer import Scorer
from jaxdag._support.archive import Record
from jaxdag._support.checkpoint import Checkpoint
from jaxdag._support.errors import DataWarning, InputError
from jaxdag._support.keys import as_generator, subkey

RESAMPLES = 16

SHAPELESS_SHARE = 0.25
"""This share of the draws ignores what the shape of the data says of directions."""

_FEWEST_ROWS = 10

_LOOSEST = 0.05
"""The more resamples there are, the looser the tolerance of each may be, up to this."""

_MOST_DRAWS = 10**5

_LAP_SHARE = 0.25
"""One resample may take this share of the time."""


def resample_count(robust: Any, problem: Problem) -> int:
    """The number of resamples that the argument stands for, if the problem can have them."""
    if isinstance(robust, bool | np.bool_):
        robust = RESAMPLES * int(robust)
    elif not (isinstance(robust, int | np.integer) and robust >= 4 and robust % 2 == 0):
        raise InputError(
            f"robust must be True, False, or an even number from 4 on, not {robust!r}."
        )
    if not robust:
        return 0
    if not isinstance(problem.data, Dataset):
        raise InputError("robust resamples the rows, and a table of scores has none. Leave it out.")
    problem.data.check_rows("A robust fit")
    if (rows := problem.data.weights.sum()) < _FEWEST_ROWS:
        raise InputError(
            f"robust halves the rows, and {rows:g} are too few. Give {_FEWEST_ROWS} or more."
        )
    return int(robust)


class RobustRun(CompositeRun):
    """Fits the resamples in turn, with one compilation. A checkpoint keeps those that converged."""

    def posterior(self) -> Posterior:
        """Run it, from its start or from the checkpoint's state."""
        count, tolerance = self.settings["robust"], self.settings["tolerance"]
        each = math.ceil(min(0.5 / tolerance**2, _MOST_DRAWS) / count)
        state, parts = self.checkpoint.state or {}, list[Record]()
        for number in range(count):
            part = state.get(str(number))
            if not (part and part["diagnostics"]["tolerance"] <= self._tolerance):
                if parts and self.clock.should_stop():
                    break
                self.report(f"resample {number + 1} of {count}", number / count)
                post = self._resample(number)
                draws = post._draws.spread(each).pruned()
                part = {"draws": vars(draws), "diagnostics": vars(post.diagnostics)}
                if post.diagnostics.converged:
                    state[str(number)] = part
                self.checkpoint.save(lambda: state)
            parts.append(part)
            self.clock.has_result = True
        self.checkpoint.save(lambda: state, now=True)
        draws = self._capped(Draws.joined([Draws(**p["draws"]).spread(each) for p in parts]))
        model, scorer = self._on_all_rows(draws)
        found = [Diagnostics(**part["diagnostics"]) for part in parts]
        return Posterior(
            _draws=draws,
            _log_scores=scorer.of_dags(draws),
            _diagnostics=self._pooled(found, draws),
            _chains=len(parts),
            _model=model,
            _settings=self.settings,
        )

    @property
    def _tolerance(self) -> float:
        """That of one resample, at which their mean has the one that was asked for."""
        tolerance = self.settings["tolerance"]
        return max(min(tolerance * math.sqrt(self.settings["robust"]), _LOOSEST), tolerance)

    def _resample(self, number: int) -> Posterior:
        data, workers = self.problem.data, self.workers
        assert isinstance(data, Dataset)
        half = data.halves(as_generator(self.key, f"halves {number // 2}"))[number % 2]
        given = (
            self.sampler,
            subkey(self.key, number),
            self.settings | {"tolerance": self._tolerance},
        )
        unkept = Checkpoint(None, {}, workers)
        with (
            self.clock.lap(_LAP_SHARE * self.clock.limit),
            warnings.catch_warnings(action="ignore", category=DataWarning),
        ):
            return posterior_of(
                self.problem.on(half), *given, workers, self.clock, unkept, lambda *_: None
            )

    def _capped(self, draws: Draws) -> Draws:
        """Shape decides a direction only if the model is right, and more rows do not make it so."""
        model, data = self.problem.scorer.model, self.problem.data
        assert isinstance(data, Dataset)
        places = np.arange(len(draws))
        moved = np.diff(np.floor(SHAPELESS_SHARE * np.arange(len(draws) + 1))) > 0
        if not (model.score.always_finite and moved.any()):
            return draws
        rng = as_generator(self.key, "classes")
        others = within_classes(draws[places[moved]], model, data.regimes, rng)
        order = np.argsort(np.r_[places[~moved], places[moved]])
        return Draws.joined([draws[places[~moved]], others])[order]

    def _on_all_rows(self, draws: Draws) -> tuple[FittedModel, Scorer]:
        """The DAGs get their parameters and their scores from the whole table."""
        if not self.problem.has_gaps:
            return self.problem.fitted_model(draws), self.problem.scorer
        completion = Completion(self.problem)
        with self.clock.lap(_LAP_SHARE * self.clock.limit):
            pooled = completion.settle(self.key, self.clock.should_stop)[0]
        fills = completion.chains.tables.fills()[: min(completion.imputations, len(draws))]
        imputations = (
            completion.imputation(fill, draws[place :: len(fills)])
            for place, fill in enumerate(fills)
        )
        return completion.fitted_model(tuple(imputations)), completion.scorer(pooled)

    def _pooled(self, found: list[Diagnostics], draws: Draws) -> Diagnostics:
        count, first = self.settings["robust"], found[0]
        pairs = np.split(np.arange(len(draws)), len(found))
        pairs = [np.concatenate(pairs[start : start + 2]) for start in range(0, len(found), 2)]
        return dataclasses.replace(
            first,
            names=self.problem.scorer.names,
            tolerance=self.settings["tolerance"],
            mcse=_standard_errors(np.array([draws[pair].edge_frequencies() for pair in pairs])),
            ess=np.sum([np.minimum(x.ess, len(draws) / len(found)) for x in found], axis=0),
            rhat=np.max([x.rhat for x in found], axis=0),
            log_score_rhat=max(x.log_score_rhat for x in found),
            outside=np.mean([x.outside for x in found], axis=0),
            sweeps=max(x.sweeps for x in found),
            seconds=self.clock.seconds,
            interrupted=self.clock.interrupted,
            unexplored=any(x.unexplored for x in found),
            large_sets=any(x.large_sets for x in found),
            best_known_score=None,
            best_drawn_score=None,
            resamples=count,
            unsettled_resamples=count - sum(x.converged for x in found),
        )


def _standard_errors(shares: Float[np.ndarray, "pairs n n"]) -> Float[np.ndarray, "n n"]:
    """The pairs are independent, so their spread covers both the resampling and the chains."""
    if len(shares) < 2:
        return np.full(shares.shape[1:], 0.5)
    return shares.std(axis=0, ddof=1) / math.sqrt(len(shares))
