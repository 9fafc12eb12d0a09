"""The posterior of one problem, by whichever route its table and its method call for."""

import math

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxdag._api.incomplete import IncompleteRun
from jaxdag._api.problem import Problem
from jaxdag._api.sampled import sampled_posterior
from jaxdag._inference.engine.convergence import MARGIN
from jaxdag._inference.engine.host import HostDriver
from jaxdag._inference.exact.solution import Solution
from jaxdag._inference.kernels.sampler import BaseSampler
from jaxdag._results.diagnostics import Diagnostics
from jaxdag._results.exact import Exact
from jaxdag._results.posterior import Posterior
from jaxdag._results.scored import ScoredDAG
from jaxdag._support.archive import Record
from jaxdag._support.checkpoint import Checkpoint
from jaxdag._support.clock import Clock
from jaxdag._support.devices import Workers
from jaxdag._support.keys import as_generator
from jaxdag._support.progress import Progress
from jaxdag._support.runtime import to_device

_MOST_EXACT_DRAWS = 10**6


def posterior_of(
    problem: Problem,
    sampler: BaseSampler | None,
    key: PRNGKeyArray,
    settings: Record,
    workers: Workers,
    clock: Clock,
    checkpoint: Checkpoint,
    report: Progress,
    max_sweeps: float = np.inf,
) -> Posterior:
    """Without a sampler, it sums over all DAGs."""
    shared = workers, clock, checkpoint, report, max_sweeps
    if problem.has_gaps:
        return IncompleteRun(problem, sampler, key, settings, *shared).posterior()
    if sampler is None:
        return _solve(problem, key, settings, clock, report)
    chain = settings.get("start"), settings.get("sweeps")
    run = HostDriver(sampler, problem.scorer, key, settings["tolerance"], *shared, *chain).run()
    return sampled_posterior(problem, sampler, run, settings, clock.seconds, clock.interrupted)


def _solve(
    problem: Problem, key: PRNGKeyArray, settings: Record, clock: Clock, report: Progress
) -> Posterior:
    names, solution = problem.scorer.names, Solution(problem.scorer)
    tolerance = settings["tolerance"]
    report("summing over all DAGs", 0.1)
    log_evidence = solution.log_evidence()
    report("weighing the parent sets", 0.4)
    dag, log_score = solution.optimum()
    exact = Exact(
        edges=solution.edges(),
        ancestors=solution.ancestors(),
        parent_sets=Exact.likely(solution.parent_sets),
        best=ScoredDAG(names=names, adjacency=to_device(dag), log_score=log_score),
        log_evidence=log_evidence,
    )
    report("drawing DAGs", 0.8)
    count = math.ceil(min(0.5 / (MARGIN * tolerance), _MOST_EXACT_DRAWS**0.5) ** 2)
    codes = solution.draw(count, as_generator(key, "exact"))
    draws = solution.tables.codebook.decode(codes)
    return Posterior(
        _draws=draws,
        _log_scores=solution.tables.log_scores(codes),
        _diagnostics=Diagnostics._of_exact(names, tolerance, clock.seconds),
        _chains=1,
        _model=problem.fitted_model(draws),
        _settings=settings,
        _exact=exact,
    )
