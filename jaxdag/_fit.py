"""The front door: from a table to a posterior, with the default recipe."""

import time
import warnings
from collections.abc import Hashable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxdag._data.dataset import as_dataset, index_of
from jaxdag._data.read import Table
from jaxdag._errors import InputError, check_positive, suggest
from jaxdag._mcmc.driver import Driver, Run
from jaxdag._mcmc.levels import Levels
from jaxdag._mcmc.order import Order
from jaxdag._mcmc.partition import Partition
from jaxdag._mcmc.sampler import Sampler
from jaxdag._mcmc.structure import Structure
from jaxdag._problem import prepare
from jaxdag._progress import progress_bar
from jaxdag._random import as_key
from jaxdag._results.diagnostics import Diagnostics
from jaxdag._results.posterior import Posterior
from jaxdag._runtime import float64
from jaxdag._scores.knowledge import Edges, Tiers
from jaxdag._scores.model import as_score
from jaxdag._scores.priors import Prior
from jaxdag._scores.score import LocalScore, Score
from jaxdag._tables.candidates import Candidates

METHODS: dict[str, Sampler] = {
    "auto": Levels(),
    "levels": Levels(),
    "order": Order(),
    "partition": Partition(),
    "structure": Structure(),
}


def fit(
    data: Table,
    *,
    key: int | PRNGKeyArray = 0,
    score: str | Score = "auto",
    prior: str | Prior = "fair",
    max_parents: int | None = None,
    forbidden: Edges | None = None,
    required: Edges | None = None,
    tiers: Tiers | None = None,
    space=None,
    weights: ArrayLike | None = None,
    method: str | Sampler = "auto",
    tolerance: float = 0.01,
    max_seconds: float = 600.0,
    progress: bool | None = None,
) -> Posterior:
    """Learn the posterior over causal DAGs from a table.

    Args:
        data: A DataFrame, a dict of columns, an array of rows, or the path of a CSV file.
        key: A seed or a JAX random key. On one machine the same key gives the same result,
            unless `max_seconds` cuts the run short.
        score: "bge", "bdeu", or a `BGe` or `BDeu` object. "auto" takes BDeu if every column holds
            labels or a few different whole numbers, and otherwise BGe.
        prior: "fair" (every number of parents has the same weight), "uniform", or an `EdgePrior`.
        max_parents: The most parents that a variable may have.
        forbidden: Edges to rule out: `(parent, child)` pairs of names, or a boolean matrix.
        required: Edges that every DAG has, in the same form.
        tiers: Lists of names, earliest first. No edge points to an earlier tier.
        weights: How many observations each row counts as.
        method: "auto", "levels", or a `Levels` object.
        tolerance: The largest Monte Carlo standard error of any edge's probability.
        max_seconds: When to stop and return what there is. It is checked between chunks of
            sweeps, so compiling, scoring and a first few chunks can overrun it.
        progress: Whether to show a progress bar. By default, in a terminal or a notebook.

    Raises:
        InputError: If the data or a setting cannot be used.

    Warns:
        DataWarning: If a column is constant.
        ConvergenceWarning: If time ran out first.
        CandidateWarning: If an edge that matters did not fit among the candidate parents.
    """
    start = time.monotonic()
    check_positive("tolerance", tolerance)
    check_positive("max_seconds", max_seconds, finite=False)
    sampler, key = _as_sampler(method), as_key(key)
    problem = prepare(
        data,
        score,
        prior,
        weights,
        max_parents=max_parents,
        forbidden=forbidden,
        required=required,
        tiers=tiers,
        space=space,
    )
    scorer = problem.scorer
    with progress_bar(progress) as report:
        driver = Driver(sampler, float(tolerance), start + float(max_seconds), report)
        run = driver.run(Candidates(scorer, float(tolerance)), key)

    posterior = Posterior(
        _draws=run.draws,
        _log_scores=run.log_scores,
        _diagnostics=_diagnose(run, scorer.names, float(tolerance), time.monotonic() - start),
        _description=problem.description,
    )
    for warning in posterior.diagnostics._warnings():
        warnings.warn(warning, stacklevel=2)
    return posterior


def local_score(
    data: Table,
    node: Hashable,
    parents: Iterable[Hashable] = (),
    *,
    score: str | Score = "auto",
    weights: ArrayLike | None = None,
) -> float:
    """The log marginal likelihood of one variable given its parents, with no structure prior.

    `data`, `score` and `weights` are as in `fit`.
    """
    dataset = as_dataset(data, weights)
    child = index_of(node, dataset.names, "node")
    names = [parents] if isinstance(parents, str) or not np.iterable(parents) else parents
    base = sorted({index_of(name, dataset.names, "parents") for name in names})
    if child in base:
        raise InputError(f"{node!r} cannot be its own parent. Leave it out of parents.")
    with float64():
        local = as_score(score, dataset)._bind(dataset)
        return float(_family(local, np.int32(child), np.array([*base, -1], np.int32)))


@jax.jit
def _family(local: LocalScore, node: Int[Array, ""], parents: Int[Array, " k"]) -> Float[Array, ""]:
    return local.lattice(node, parents, jnp.zeros(0, jnp.int32))[0]


def _as_sampler(method: str | Sampler) -> Sampler:
    if isinstance(method, Sampler):
        return method
    if isinstance(method, str) and method in METHODS:
        return METHODS[method]
    raise InputError(f"Unknown method {method!r}. {suggest(method, METHODS)}")


def _diagnose(run: Run, names: tuple[str, ...], tolerance: float, seconds: float) -> Diagnostics:
    return Diagnostics(
        names=names,
        tolerance=tolerance,
        mcse=run.tables.matrix(run.edges.mcse, outside=0.0),
        ess=run.tables.matrix(run.edges.ess, outside=len(run.draws)),
        rhat=run.tables.matrix(run.edges.rhat, outside=1.0),
        log_score_rhat=float(run.log_score.rhat),
        outside=run.outside,
        ladder=run.ladder,
        swap_rates=run.swap_rates,
        sweeps=run.sweeps,
        seconds=seconds,
    )
