"""The front door: from a table to a posterior, with the default recipe."""

import numpy as np
from numpy.typing import ArrayLike

from jaxdag._api.problem import Data, Problem, gap_handling, gap_handling_record, prepare, resuming
from jaxdag._api.robust import RobustRun, resample_count
from jaxdag._api.single import posterior_of
from jaxdag._data.interventions import Interventions
from jaxdag._graphs.draws import Draws
from jaxdag._inference.engine.chains import lighter, sized
from jaxdag._inference.exact.families import check_exact_time, exact_seconds, is_quick
from jaxdag._inference.kernels.levels import Levels
from jaxdag._inference.kernels.order import Order
from jaxdag._inference.kernels.partition import Partition
from jaxdag._inference.kernels.sampler import BaseSampler
from jaxdag._inference.kernels.structure import Structure
from jaxdag._model.knowledge import Edges, Tiers
from jaxdag._model.priors import Prior
from jaxdag._model.scores.base import BaseScore
from jaxdag._model.search_space import SearchSpace
from jaxdag._results.given_graphs import GraphLike, as_dag
from jaxdag._results.posterior import Posterior
from jaxdag._results.report.provenance import Provenance
from jaxdag._support.archive import Record
from jaxdag._support.calls import call_text
from jaxdag._support.checkpoint import Checkpoint
from jaxdag._support.clock import Clock
from jaxdag._support.devices import Devices, Workers
from jaxdag._support.errors import InputError, check_choice, check_count, check_positive, warn
from jaxdag._support.files import PathLike
from jaxdag._support.keys import Key, as_key
from jaxdag._support.progress import progress_bar
from jaxdag._support.runtime import running_on

SAMPLERS: dict[str, BaseSampler] = {
    "levels": Levels(),
    "partition": Partition(),
    "order": Order(),
    "structure": Structure(),
}
METHODS = ("auto", "exact", *SAMPLERS)

_USUAL_SECONDS = 600.0

_QUICK_NODES, _QUICK_RESAMPLED_NODES = 17, 14
"""Up to this many variables, exact inference is done sooner than sampling. Resamples need fewer
draws each, and share one compilation."""

_QUICK_SECONDS = 8
"""Sampling would overrun any limit by about so much."""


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
    robust: bool | int = False,
    method: str | BaseSampler = "auto",
    start: GraphLike | None = None,
    sweeps: int | None = None,
    tolerance: float = 0.01,
    max_seconds: float = _USUAL_SECONDS,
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
        score: "bge", "bdeu", "glm", "additive", "mixed", "dag_wishart", "bic", "fnml", or a score
            object. "auto" takes BDeu if every column holds unordered labels or a few different
            whole numbers, BGe if none holds labels or just two values, and otherwise "glm".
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
        robust: Whether to average the posterior over 16 random halves of the rows, or else how many
            halves. That guards against a model that does not quite fit. It also keeps the shape of
            the data from settling a direction alone.
        method: "exact", "levels", "partition", "order", "structure", or a sampler object. "auto"
            takes "exact" where that is quicker, and otherwise "levels". "order" is biased.
        start: A DAG, or the result of `find_map`, at which a quarter of the chains begin. With
            `sweeps`, all do and there is no warm-up, as in the papers' comparisons of chains. Such
            a run never counts as converged.
        sweeps: Sampling ends after this many sweeps, and not at the tolerance. It is rounded up to
            whole chunks of 32 or more, and to at least 160. The first fifth is the burn-in.
        tolerance: The largest Monte Carlo standard error of any edge's probability.
        max_seconds: When a sampler stops and returns what there is. It is checked between chunks
            of sweeps, so compiling, scoring and a first few chunks can overrun it. It also bounds
            how large the tables may grow. "exact" cannot stop early, so it refuses to start if it
            would overrun any limit but the default.
        checkpoint: A file that keeps the state of the run. The same call then goes on from there,
            to the draws of an unbroken run. With a lower `tolerance` it extends a finished one.
        devices: JAX devices or a `Mesh`, over which the groups of chains are spread. If they span
            processes, each must make the same call. By default JAX's default device.
        progress: Whether to show a progress bar. By default, in a terminal or a notebook.

    Returns:
        The posterior. Look at its `diagnostics.converged`, or print it, before you use it.

    Raises:
        InputError: If the data or a setting cannot be used.

    Warns:
        DataWarning: If rows or columns are left out, or the data ill suit the score.
        ConvergenceWarning: If time ran out first, or Ctrl-C ended the run.
        CheckpointWarning: If the checkpoint could not be brought up to date.
        CandidateWarning: If an edge that matters did not fit among the candidate parents.

    Examples:
        >>> data = jaxdag.simulate_gaussian(jaxdag.random_dag(5, degree=2), 300).data
        >>> post = jaxdag.fit(data, tiers=[["x0"], ["x1", "x2", "x3", "x4"]])
        >>> post.diagnostics.converged
        True
        >>> post.edge_probabilities().shape
        (5, 5)
    """
    call = call_text(fit, locals())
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
    problem.make_room()
    resamples = resample_count(robust, problem)
    chain = _chain_settings(problem, start, sweeps, method, resamples)
    if method == "auto":
        quick = is_quick(problem.scorer, _QUICK_RESAMPLED_NODES if resamples else _QUICK_NODES)
        quick = quick and exact_seconds(problem.scorer) < max(max_seconds, _QUICK_SECONDS)
        method = "exact" if quick and not chain else "levels"
    elif method == "exact" and max_seconds != _USUAL_SECONDS:
        check_exact_time(problem.scorer, max_seconds)
    sampler = method if isinstance(method, BaseSampler) else SAMPLERS.get(method)
    if sampler and resamples and isinstance(method, str):
        sampler = lighter(sampler)
    sampler = sampler and sized(sampler, problem.scorer.n, workers.device)
    identity = problem.settings(key, method=sampler or method)
    settings = identity | chain | ({"robust": resamples} if resamples else {})
    identity |= {"robust": resamples or None, "start": chain.get("start")}
    # The sweeps themselves are left out, so that a checkpoint can be extended with more.
    identity["shared_start"] = (start is not None and sweeps is not None) or None
    settings |= {"tolerance": tolerance, "max_seconds": float(max_seconds)}
    store = Checkpoint(checkpoint, identity | gap_handling_record(incomplete), workers)
    workers.check_same(tolerance, "their tolerance")
    with progress_bar(progress) as report, clock, running_on(workers.device):
        given = problem, sampler, key, settings, workers, clock, store, report
        posterior = RobustRun(*given).posterior() if resamples else posterior_of(*given)
    posterior._provenance = Provenance.of(call, problem.data)
    for warning in posterior.diagnostics._warnings():
        warn(warning)
    return posterior


def _chain_settings(
    problem: Problem,
    start: GraphLike | None,
    sweeps: int | None,
    method: str | BaseSampler,
    resamples: int,
) -> Record:
    """Those of `start` and `sweeps` that are given, once they are checked."""
    chain: Record = {}
    if sweeps is not None:
        check_count("sweeps", sweeps, least=1)
        chain["sweeps"] = int(sweeps)
    if start is not None:
        chain["start"] = dag = as_dag(start, "start", problem.scorer.names)
        if len(dag) != problem.scorer.n:
            raise InputError(
                f"start has {len(dag)} variables and the data {problem.scorer.n}. "
                "Give the same ones."
            )
        if problem.scorer.of_dags(Draws.of(dag[None]))[0] == -np.inf:
            raise InputError(
                "start is a DAG that the knowledge, max_parents or the space rules out. "
                "Give one that they allow, such as the result of find_map."
            )
    cures = {
        'Give a sampler as the method, and not "exact"': method == "exact",
        "Leave out robust": resamples,
        'The table has gaps, so add incomplete="drop"': problem.has_gaps,
    }
    for cure, applies in cures.items():
        if chain and applies:
            raise InputError(f"start and sweeps are for the chains of one sampler. {cure}.")
    return chain
