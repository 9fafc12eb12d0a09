"""Many problems of one shape, fitted together: the traced driver, mapped over their models.

As in `fit`, scores are in float64 and chains in float32. A problem whose log weights turn out to be
too large for that is fitted again, with split ones.
"""

import dataclasses
import operator
import time
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray, UInt32

from jaxdag._api.problem import Problem
from jaxdag._api.sampled import sampled_posterior
from jaxdag._api.single import posterior_of
from jaxdag._data.dataset import Dataset
from jaxdag._inference.engine.chains import sized
from jaxdag._inference.engine.rounds import Run
from jaxdag._inference.engine.traced import TracedDriver, needs_search
from jaxdag._inference.kernels.sampler import BaseSampler
from jaxdag._model.scores.cells import with_rows
from jaxdag._model.weights import FamilyWeights
from jaxdag._results.posterior import Posterior
from jaxdag._spaces.candidates import default_entries
from jaxdag._spaces.precision import LARGEST_SINGLE, SPLIT
from jaxdag._support.checkpoint import Checkpoint
from jaxdag._support.clock import Clock
from jaxdag._support.compiling import executable, memory_needed
from jaxdag._support.devices import Workers
from jaxdag._support.errors import InputError
from jaxdag._support.forms import map_jobs
from jaxdag._support.keys import THREEFRY, as_key, words_of
from jaxdag._support.runtime import Filtered, is_accelerator, memory, running_on

_CPU_BATCH, _CPU_TURNS = 2, 8
"""A core runs a batch's problems in turn. Several small batches keep all cores busy."""

_MOST_BATCH = 256

_PROBLEM_BYTES, _ENTRY_BYTES = 2**29, 200
"""A first guess at what a problem takes on an accelerator, and each entry of its tables."""

_USABLE = 0.85
"""The share of a device's memory that a batch may take."""

Item = tuple[FamilyWeights, UInt32[Any, "*problems 2"]]


class _Shared(eqx.Module):
    """What all problems share."""

    sampler: Filtered[BaseSampler]
    entries: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    max_sweeps: int = eqx.field(static=True)
    split: bool = eqx.field(default=False, static=True)


class Batches:
    """One compiled computation, for problems that are like the `first`.

    Attributes:
        settings: What decides the results, besides the problems and keys.
    """

    def __init__(
        self,
        first: Problem,
        sampler: BaseSampler,
        tolerance: float,
        max_sweeps: int,
        workers: Workers,
    ) -> None:
        self._first, self._workers, scorer, device = first, workers, first.scorer, workers.device
        self._shapes = jax.tree.map(np.shape, _model(first))
        sampler, entries = sized(sampler, scorer.n, device), _entries(first)
        self._shared = _Shared(Filtered(sampler), entries, tolerance, max_sweeps)
        self.settings = {"method": sampler, "tolerance": tolerance, "max_sweeps": max_sweeps}
        self._size, self._compiled = batch_size(entries, device), False
        self._alone = OneAtATime(sampler, tolerance, max_sweeps, workers)

    @property
    def chunk(self) -> int:
        """How many problems keep the workers busy, within their memory."""
        turns = 1 if is_accelerator(self._workers.device) else _CPU_TURNS
        return self._workers.count * self._size * turns

    def fit(self, problems: Sequence[Problem], keys: Sequence[PRNGKeyArray]) -> Iterator[Posterior]:
        """Each one's result depends on its key alone, and not on the others."""
        cases = list(zip(problems, keys, strict=True))
        complete = [(problem, key) for problem, key in cases if not problem.has_gaps]
        together = self._fit([problem for problem, _ in complete], [key for _, key in complete])
        for problem, key in cases:
            yield next(self._alone.fit([problem], [key]) if problem.has_gaps else together)

    def _fit(
        self, problems: Sequence[Problem], keys: Sequence[PRNGKeyArray]
    ) -> Iterator[Posterior]:
        start, words = time.monotonic(), (np.array(words_of(key), np.uint32) for key in keys)
        items = list(zip(map(self._checked, problems), words, strict=True))
        runs = self._run(self._shared, items)
        large = [item for item, run in zip(items, runs, strict=True) if run.spread > LARGEST_SINGLE]
        again = iter(self._run(dataclasses.replace(self._shared, split=True), large))
        seconds = (time.monotonic() - start) / max(len(problems), 1)
        for problem, key, run in zip(problems, keys, runs, strict=True):
            final = next(again) if run.spread > LARGEST_SINGLE else run
            settings = problem.settings(key, **self.settings)
            yield sampled_posterior(problem, self._shared.sampler.value, final, settings, seconds)

    def _run(self, shared: _Shared, items: list[Item]) -> list[Run]:
        if not items:
            return []
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *items)
        with jax.enable_x64(True), running_on(self._workers.device):
            if not self._compiled:
                self._size = min(self._size, self._workers.batch_size(len(items)))
            runs = self._mapped(shared, stacked)
        return [jax.tree.map(operator.itemgetter(index), runs) for index in range(len(items))]

    def _mapped(self, shared: _Shared, stacked: Item) -> Run:
        """The batch shrinks to what the compiler says will fit, and halves if memory runs out."""
        while True:
            try:
                if not self._compiled and (share := self._share_that_fits(shared, stacked)) < 1:
                    self._size = max(int(share * self._size), 1)
                    continue
                self._workers.check_same(self._size, "their devices' memory")
                self._compiled = True
                return self._workers.map(_fit_all, shared, stacked, self._size)
            except jax.errors.JaxRuntimeError as error:
                # Other processes would not know, and would go on with the old size.
                if "RESOURCE_EXHAUSTED" not in str(error) or not self._workers.alone:
                    raise
                if self._size == 1:
                    raise InputError(
                        "Even one data set does not fit the device's memory. Give a sampler with "
                        'fewer groups, or devices=jax.devices("cpu"), or call fit for each case.'
                    ) from error
                self._size //= 2

    def _share_that_fits(self, shared: _Shared, stacked: Item) -> float:
        """A CPU runs a batch's problems in turn, so a smaller one would save it nothing."""
        device = self._workers.device
        if self._size == 1 or not is_accelerator(device):
            return 1
        batch = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((self._size, *leaf.shape[1:]), leaf.dtype), stacked
        )
        return _USABLE * memory(device) / memory_needed(executable(_fit_all, device, shared, batch))

    def _checked(self, problem: Problem) -> FamilyWeights:
        model = _model(problem) if _compiles(problem) else None
        if model is None or not eqx.tree_equal(jax.tree.map(np.shape, model), self._shapes):
            raise InputError(
                f"The data sets differ in shape or in score: {self._first.description}, and "
                f"{problem.description}. Name the score, and run one study for each shape."
            )
        return model


@dataclasses.dataclass
class OneAtATime:
    """`Batches`, for scores and gaps that need the host. Each problem is driven as in `fit`."""

    sampler: BaseSampler
    tolerance: float
    max_sweeps: int
    workers: Workers

    chunk = 1

    @property
    def settings(self) -> dict[str, Any]:
        """As in `Batches`."""
        return {"method": self.sampler, "tolerance": self.tolerance, "max_sweeps": self.max_sweeps}

    def fit(self, problems: Sequence[Problem], keys: Sequence[PRNGKeyArray]) -> Iterator[Posterior]:
        """As in `Batches`."""
        workers = self.workers
        for problem, key in zip(problems, keys, strict=True):
            sampler, clock = (
                sized(self.sampler, problem.scorer.n, workers.device),
                Clock(np.inf, workers),
            )
            settings = problem.settings(key, **self.settings)
            key, store = as_key(key, workers.device), Checkpoint(None, settings, workers)
            shared = workers, clock, store, lambda *_: None, self.max_sweeps
            with running_on(workers.device):
                posterior = posterior_of(problem, sampler, key, settings, *shared)
            yield posterior


def is_batched(problem: Problem, device: Any) -> bool:
    """Whether such problems are fitted together. On a TPU those that need a search are not.

    Its compiler has to emulate the search's float64, and had not finished that after 17 minutes.
    """
    on_tpu = device.platform == "tpu"
    return _compiles(problem) and not (on_tpu and needs_search(problem.scorer.n, _entries(problem)))


def _entries(problem: Problem) -> int:
    return default_entries(problem.scorer.n, _model(problem).score.cost, share=0.5)


def _compiles(problem: Problem) -> bool:
    """Whether JAX can compute all of the score."""
    score = problem.scorer.model.score
    return score.compiled_part() is score and isinstance(problem.data, Dataset)


def batch_size(entries: int, device: Any) -> int:
    """How many problems a worker is given at first."""
    if not is_accelerator(device):
        return _CPU_BATCH
    return int(np.clip(memory(device) // (_PROBLEM_BYTES + _ENTRY_BYTES * entries), 1, _MOST_BATCH))


def _fit_all(shared: _Shared, items: Item) -> Run:
    precision = (SPLIT, np.inf) if shared.split else (np.float32, LARGEST_SINGLE)

    def one(item: Item) -> Run:
        key = jax.random.wrap_key_data(item[1], impl=THREEFRY)
        driver = TracedDriver(
            shared.sampler.value, key, shared.tolerance, shared.max_sweeps, *precision
        )
        return driver.run(item[0], shared.entries)

    return map_jobs(one, items, cost=1)


def _model(problem: Problem) -> FamilyWeights:
    """On the host. The distinct rows of categories are padded, since their number varies."""
    model, data = problem.scorer.model, problem.data
    assert isinstance(data, Dataset)
    return with_rows(jax.device_get(model), *data.values.shape)
