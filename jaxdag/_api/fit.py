"""The front door: from a table to a posterior, with the default recipe."""

import math

from jaxtyping import PRNGKeyArray
from numpy.typing import ArrayLike

from jaxdag._api.incomplete import IncompleteRun
from jaxdag._api.problem import Data, Problem, gap_handling, gap_handling_record, prepare, resuming
from jaxdag._api.sampled import sampled_posterior
from jaxdag._data.interventions import Interventions
from jaxdag._inference.engine.chains import sized
from jaxdag._inference.engine.convergence import MARGIN
from jaxdag._inference.engine.host import HostDriver
from jaxdag._inference.exact.families import is_quick
from jaxdag._inference.exact.solution import Solution
from jaxdag._inference.kernels.levels import Levels
from jaxdag._inference.kernels.order import Order
from jaxdag._inference.kernels.partition import Partition
from jaxdag._inference.kernels.sampler import BaseSampler
from jaxdag._inference.kernels.structure import Structure
from jaxdag._model.knowledge import Edges, Tiers
from jaxdag._model.priors import Prior
from jaxdag._model.scores.base import BaseScore
from jaxdag._model.search_space import SearchSpace
from jaxdag._results.diagnostics import Diagnostics
from jaxdag._results.exact import Exact
from jaxdag._results.posterior import Posterior
from jaxdag._results.scored import ScoredDAG
from jaxdag._support.archive import Record
from jaxdag._support.checkpoint import Checkpoint
from jaxdag._support.clock import Clock
from jaxdag._support.devices import Devices, Workers
from jaxdag._support.errors import check_choice, check_positive, warn
from jaxdag._support.files import PathLike
from jaxdag._support.keys import Key, as_generator, as_key
from jaxdag._support.progress import Progress, progress_bar
from jaxdag._support.runtime import running_on, to_device

SAMPLERS: dict[str, BaseSampler] = {
    "levels": Levels(),
    "partition": Partition(),
    "order": Order(),
    "structure": Structure(),
}
METHODS = ("auto", "exact", *SAMPLERS)

_QUICK_NODES = 17
"""Up to this many variables, exact inference is done sooner than sampling."""

_MOST_EXACT_DRAWS = 10**6


def fit(
    data: Data,
    *,
    key: Key = 0,
    score: str | BaseScore = "auto",
    prior: str | Prior = "fair",
    max_parents: int | None = None,
    forbidden: Edges | None = None,
    required: Edges | None = None,
    tiers: Tiers | None = None,
    space: SearchSpace | None = None,
    weights: ArrayLike | None = None,
    interventions: Interventions | None = None,
    incomplete: str = "auto",
    method: str | BaseSampler = "auto",
    tolerance: float = 0.01,
    max_seconds: float = 600.0,
    checkpoint: PathLike | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Posterior:
    """Learn the posterior over causal DAGs from a table.

    Args:
        data: A pandas or polars frame, a dict of columns, an array of rows, or a file's path.
            Or the result of `read_table`, `read_covariance` or `lagged`. Or scores that were
            computed before: a `ScoreTable`, or the path of a .jkl file.
        key: A seed or a JAX random key. On one machine the same key gives the same result,
            unless `max_seconds` cuts the run short.
        score: "bge", "bdeu", "glm", "mixed", "dag_wishart", "bic", "fnml", or a score object.
            "auto" takes BDeu if every column holds unordered labels or a few different whole
            numbers, BGe if none holds labels or just two values, and otherwise "glm".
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
        incomplete: What happens to rows with missing values. "auto" sums the gaps out, taking them
            to be missing at random. "drop" leaves the rows out, as do "exact", biased samplers,
            and scores with no prior for their parameters.
        method: "exact", "levels", "partition", "order", "structure", or a sampler object. "auto"
            takes "exact" where that is quicker, and otherwise "levels". "order" is biased.
        tolerance: The largest Monte Carlo standard error of any edge's probability.
        max_seconds: When a sampler stops and returns what there is. It is checked between chunks
            of sweeps, so compiling, scoring and a first few chunks can overrun it. It also bounds
            how large the tables may grow.
        checkpoint: A file that keeps the state of the run. The same call then goes on from there,
            to the draws of an unbroken run. With a lower `tolerance` it extends a finished one.
        devices: JAX devices or a `Mesh`, over which the groups of chains are spread. If they span
            processes, each must make the same call. By default JAX's default device.
        progress: Whether to show a progress bar. By default, in a terminal or a notebook.

    Raises:
        InputError: If the data or a setting cannot be used.

    Warns:
        DataWarning: If rows or columns are left out, or the data ill suit the score.
        ConvergenceWarning: If time ran out first, or Ctrl-C ended the run.
        CheckpointWarning: If the checkpoint could not be brought up to date.
        CandidateWarning: If an edge that matters did not fit among the candidate parents.
    """
    check_positive("tolerance", tolerance)
    check_positive("max_seconds", max_seconds, finite=False)
    workers = Workers.of(devices)
    key = as_key(key, workers.device)
    tolerance, clock = float(tolerance), Clock(max_seconds, workers)
    if not isinstance(method, BaseSampler):
        check_choice("method", method, METHODS)
    knowledge = {"forbidden": forbidden, "required": required, "tiers": tiers, "space": space}
    with running_on(workers.device):
        score = resuming(score, checkpoint)
        incomplete = gap_handling(incomplete, method, checkpoint)
        problem = prepare(
            data,
            score,
            prior,
            weights,
            interventions,
            incomplete,
            max_parents=max_parents,
            **knowledge,
        )
    if method == "auto":
        method = "exact" if is_quick(problem.scorer, _QUICK_NODES) else "levels"
    sampler = method if isinstance(method, BaseSampler) else SAMPLERS.get(method)
    sampler = sampler and sized(sampler, problem.scorer.n, workers.device)
    identity = problem.settings(key, method=sampler or method)
    settings = identity | {"tolerance": tolerance, "max_seconds": float(max_seconds)}
    store = Checkpoint(checkpoint, identity | gap_handling_record(incomplete), workers)
    workers.check_same(tolerance, "their tolerance")
    with progress_bar(progress) as report, clock, running_on(workers.device):
        shared = workers, clock, store, report
        if problem.has_gaps:
            posterior = IncompleteRun(problem, sampler, key, settings, *shared).posterior()
        elif sampler is None:
            return _solve(problem, key, settings, clock, report)
        else:
            run = HostDriver(sampler, problem.scorer, key, tolerance, *shared).run()
            posterior = sampled_posterior(
                problem, sampler, run, settings, clock.seconds, clock.interrupted
            )
    for warning in posterior.diagnostics._warnings():
        warn(warning)
    return posterior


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
