"""The front door: from a table to a posterior, with the default recipe."""

import math
import time

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray
from numpy.typing import ArrayLike

from jaxdag._data.interventions import Interventions
from jaxdag._errors import check_choice, check_positive, warn
from jaxdag._exact.families import is_quick
from jaxdag._exact.solution import Solution
from jaxdag._mcmc.driver import MARGIN, Driver, Progress
from jaxdag._mcmc.levels import Levels
from jaxdag._mcmc.order import Order
from jaxdag._mcmc.partition import Partition
from jaxdag._mcmc.sampler import Sampler
from jaxdag._mcmc.structure import Structure
from jaxdag._problem import Data, Problem, prepare
from jaxdag._progress import progress_bar
from jaxdag._random import Key, as_generator, as_key
from jaxdag._results.diagnostics import Diagnostics
from jaxdag._results.posterior import Exact, Posterior
from jaxdag._results.scored import ScoredDAG
from jaxdag._scores.knowledge import Edges, Tiers
from jaxdag._scores.priors import Prior
from jaxdag._scores.score import Score
from jaxdag._scores.search_space import SearchSpace
from jaxdag._tables.candidates import Candidates

_SAMPLERS: dict[str, Sampler] = {
    "levels": Levels(),
    "partition": Partition(),
    "order": Order(),
    "structure": Structure(),
}
METHODS = ("auto", "exact", *_SAMPLERS)

_QUICK_NODES = 17
"""Up to this many variables, exact inference is done sooner than sampling."""

_MOST_EXACT_DRAWS = 10**6


def fit(
    data: Data,
    *,
    key: Key = 0,
    score: str | Score = "auto",
    prior: str | Prior = "fair",
    max_parents: int | None = None,
    forbidden: Edges | None = None,
    required: Edges | None = None,
    tiers: Tiers | None = None,
    space: SearchSpace | None = None,
    weights: ArrayLike | None = None,
    interventions: Interventions | None = None,
    method: str | Sampler = "auto",
    tolerance: float = 0.01,
    max_seconds: float = 600.0,
    progress: bool | None = None,
) -> Posterior:
    """Learn the posterior over causal DAGs from a table.

    Args:
        data: A DataFrame, a dict of columns, an array of rows, or the path of a CSV file.
            Or the result of `lagged`. Or scores that were computed before: a `ScoreTable`, or the
            path of a .jkl file.
        key: A seed or a JAX random key. On one machine the same key gives the same result,
            unless `max_seconds` cuts the run short.
        score: "bge", "bdeu", "mixed", "dag_wishart", "bic", "fnml", or a score object. "auto" takes
            BDeu if every column holds labels or a few different whole numbers, BGe if none holds
            labels, and otherwise the mixed score.
        prior: "fair" (every number of parents has the same weight), "uniform", or an `EdgePrior`.
        max_parents: The most parents that a variable may have.
        forbidden: Edges to rule out: `(parent, child)` pairs of names, or a boolean matrix.
        required: Edges that every DAG has, in the same form.
        tiers: Lists of names, earliest first. No edge points to an earlier tier.
        space: The parent sets to consider. By default all, through automatic candidates.
        weights: How many observations each row counts as.
        interventions: Which variables were set in which rows: a boolean mask like the data, a dict
            from variables to boolean columns, or a condition column with each condition's targets,
            as in `("condition", {"drug": ["x"]})`.
        method: "exact", "levels", "partition", "order", "structure", or a sampler object. "auto"
            takes "exact" where that is quicker, and otherwise "levels". "order" is biased.
        tolerance: The largest Monte Carlo standard error of any edge's probability.
        max_seconds: When a sampler stops and returns what there is. It is checked between chunks
            of sweeps, so compiling, scoring and a first few chunks can overrun it.
        progress: Whether to show a progress bar. By default, in a terminal or a notebook.

    Raises:
        InputError: If the data or a setting cannot be used.

    Warns:
        DataWarning: If a column is constant, or others all but determine it.
        ConvergenceWarning: If time ran out first.
        CandidateWarning: If an edge that matters did not fit among the candidate parents.
    """
    start, key = time.monotonic(), as_key(key)
    check_positive("tolerance", tolerance)
    check_positive("max_seconds", max_seconds, finite=False)
    if not isinstance(method, Sampler):
        check_choice("method", method, METHODS)
    problem = prepare(
        data,
        score,
        prior,
        weights,
        interventions,
        max_parents=max_parents,
        forbidden=forbidden,
        required=required,
        tiers=tiers,
        space=space,
    )
    if method == "auto":
        method = "exact" if is_quick(problem.scorer, _QUICK_NODES) else "levels"
    with progress_bar(progress) as report:
        if method == "exact":
            return _solve(problem, key, float(tolerance), start, report)
        sampler = method if isinstance(method, Sampler) else _SAMPLERS[method]
        driver = Driver(sampler, float(tolerance), start + float(max_seconds), report)
        posterior = _sample(problem, key, driver, start)
    for warning in posterior.diagnostics._warnings():
        warn(warning)
    return posterior


def _sample(problem: Problem, key: PRNGKeyArray, driver: Driver, start: float) -> Posterior:
    run = driver.run(Candidates(problem.scorer, driver.tolerance), key)
    diagnostics = Diagnostics(
        names=problem.scorer.names,
        method=type(driver.sampler).__name__.lower(),
        bias=driver.sampler._bias,
        tolerance=driver.tolerance,
        mcse=run.tables.matrix(run.edges.mcse, outside=0.0),
        ess=run.tables.matrix(run.edges.ess, outside=len(run.draws)),
        rhat=run.tables.matrix(run.edges.rhat, outside=1.0),
        log_score_rhat=float(run.log_score.rhat),
        outside=run.outside,
        ladder=run.ladder,
        swap_rates=run.swap_rates,
        sweeps=run.sweeps,
        seconds=time.monotonic() - start,
    )
    return Posterior(
        _draws=run.draws,
        _log_scores=run.log_scores,
        _diagnostics=diagnostics,
        _chains=driver.sampler.groups,
        _subject=problem.subject(),
    )


def _solve(
    problem: Problem, key: PRNGKeyArray, tolerance: float, start: float, report: Progress
) -> Posterior:
    names, solution = problem.scorer.names, Solution(problem.scorer)
    report("summing over all DAGs", 0.1)
    log_evidence = solution.log_evidence()
    report("weighing the parent sets", 0.4)
    dag, log_score = solution.optimum()
    exact = Exact(
        edges=solution.edges(),
        ancestors=solution.ancestors(),
        parent_sets=Exact.likely(solution.parent_sets),
        best=ScoredDAG(names=names, adjacency=jnp.asarray(dag), log_score=log_score),
        log_evidence=log_evidence,
    )
    report("drawing DAGs", 0.8)
    count = math.ceil(min(0.5 / (MARGIN * tolerance), _MOST_EXACT_DRAWS**0.5) ** 2)
    codes = solution.draw(count, as_generator(key, "exact"))
    return Posterior(
        _draws=solution.tables.decode(codes),
        _log_scores=solution.tables.log_scores(codes),
        _diagnostics=Diagnostics._of_exact(names, tolerance, time.monotonic() - start),
        _chains=1,
        _subject=problem.subject(),
        _exact=exact,
    )
