"""Whole runs inside one trace: from tables, or from a model with automatic candidates."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxdag._graphs.dag import adjacency
from jaxdag._inference.engine.chains import CHUNK, sized
from jaxdag._inference.engine.convergence import LARGEST_RHAT, SEGMENTS
from jaxdag._inference.engine.round import Outset
from jaxdag._inference.engine.rounds import Run, sample_within
from jaxdag._inference.engine.traced import TracedDriver
from jaxdag._inference.kernels.sampler import BaseSampler
from jaxdag._spaces.candidates import OUTSIDE_TOLERANCES, default_entries
from jaxdag._support.errors import InputError, check_count, check_positive
from jaxdag._support.runtime import current_device, is_traced
from jaxdag.pure._kernel import as_sampler
from jaxdag.pure._model import Model, weights_of
from jaxdag.pure._tables import Tables, packed

_LEAST_DRAWS, _MOST_DRAWS = SEGMENTS * CHUNK, 2**14
"""The result has between so many draws of each group."""


class Samples(eqx.Module):
    """Draws of independent groups of chains, and their quality. Matrices are `[parent, child]`.

    Attributes:
        edge_probabilities: Each edge's share of the draws.
        mcse: Its Monte Carlo standard error.
        rhat: Its split R-hat across the groups.
        outside: The estimated probability of each edge that is not among the candidates. Only `fit`
            estimates it, and `sample` gives NaN.
        converged: As in `Diagnostics`.
        log_scores: The log scores of evenly spaced draws, from which `dags` takes its own.
        candidates: Each variable's possible parents, with any padding of -1 last.
        sweeps: How many each chain made in the last round.
    """

    edge_probabilities: Float[Array, "*batch n n"]
    mcse: Float[Array, "*batch n n"]
    rhat: Float[Array, "*batch n n"]
    outside: Float[Array, "*batch n n"]
    converged: Bool[Array, "*batch"]
    log_scores: Float[Array, "*batch groups draws"]
    candidates: Int[Array, "*batch n k"]
    sweeps: Int[Array, "*batch"]
    _bits: Int[Array, "*batch n k"]
    _codes: Int[Array, "*batch groups*draws n"]

    def dags(self, count: int = 1000) -> Bool[Array, "*batch count n n"]:
        """Up to `count` evenly spaced draws. `count` is static.

        Args:
            count: How many are wanted.

        Returns:
            A `[parent, child]` matrix for each draw.
        """
        check_count("count", count, least=1)
        count = min(count, total := self._codes.shape[-2])
        codes = self._codes[..., np.arange(count) * total // count, :]
        held = codes[..., None] & self._bits[..., None, :, :] > 0
        return adjacency(jnp.where(held, self.candidates[..., None, :, :], -1))


def sample(
    key: PRNGKeyArray,
    tables: Tables,
    *,
    sampler: BaseSampler | None = None,
    tolerance: float = 0.01,
    max_sweeps: int = 20_000,
) -> Samples:
    """Warm up groups of coupled chains, and run them until they agree and are accurate.

    Args:
        key: A JAX random key.
        tables: The result of `tables`.
        sampler: By default `Levels()`.
        tolerance: The largest standard error of any edge. It is static, since the result has about
            `2 / tolerance^2` evenly spaced draws. After a short run some of those are repeats.
        max_sweeps: When to stop regardless. The first 736 are always made.

    Returns:
        The draws and their diagnostics. Check `converged`, since traced code cannot warn.
    """
    n = len((flat := packed(tables)).starts)
    driver = _driver(key, n, sampler, tolerance, max_sweeps)
    run = sample_within(driver, flat, Outset.annealing(driver.sampler, n))
    unknown = ~(adjacency(flat.codebook.candidates) | np.eye(n, dtype=bool))
    return _samples(run._replace(outside=jnp.where(unknown, jnp.nan, run.outside)), driver)


def fit(
    key: PRNGKeyArray,
    model: Model,
    *,
    entries: int | None = None,
    sampler: BaseSampler | None = None,
    tolerance: float = 0.01,
    max_sweeps: int = 20_000,
) -> Samples:
    """Choose candidates, `sample`, and do both again while an edge that matters is left out.

    The other arguments are as in `sample`.

    Args:
        model: The result of `model`.
        entries: The static size of all tables together, which each variable shares in by its need.
            By default it is up to 2^21, or about 200 MB.

    Returns:
        The draws and their diagnostics. Check `converged`, since traced code cannot warn.
    """
    weights = weights_of(model)
    n = len(weights.required)
    entries = default_entries(n, weights.score.cost, share=0.5) if entries is None else entries
    check_count("entries", entries, least=2 * n)
    driver = _driver(key, n, sampler, tolerance, max_sweeps)
    return _samples(driver.run(weights, int(entries)), driver)


def _driver(
    key: PRNGKeyArray, n: int, sampler: BaseSampler | None, tolerance: float, max_sweeps: Any
) -> TracedDriver:
    if is_traced(tolerance):
        raise InputError("tolerance sets the number of draws, so it must be static. Give a float.")
    check_positive("tolerance", tolerance)
    sampler = sized(as_sampler(sampler), n, current_device())
    if _draws(driver := TracedDriver(sampler, key, float(tolerance), max_sweeps)) > 2 * _MOST_DRAWS:
        raise InputError(
            f"A tolerance of {tolerance:g} needs more draws than {sampler.groups} groups keep. "
            "Raise it, or give the sampler more groups."
        )
    return driver


def _draws(driver: TracedDriver) -> int:
    return CHUNK * math.ceil(2 / driver.tolerance**2 / (driver.sampler.groups or 1) / CHUNK)


def _samples(run: Run, driver: TracedDriver) -> Samples:
    codebook, trace, (edges, log_score) = run.codebook, run.trace, run.trace.estimates()
    each = min(max(_draws(driver), _LEAST_DRAWS), _MOST_DRAWS)
    agreed = jnp.maximum(edges.rhat.max(), log_score.rhat) <= LARGEST_RHAT
    left_out = (run.outside > OUTSIDE_TOLERANCES * driver.tolerance).any()
    covered = ~(left_out | run.unexplored | run.large_sets)
    return Samples(
        edge_probabilities=codebook.matrix(trace.shares()),
        mcse=codebook.matrix(edges.mcse),
        rhat=codebook.matrix(edges.rhat, elsewhere=1),
        outside=run.outside,
        converged=agreed & covered & (edges.mcse.max() <= driver.tolerance),
        log_scores=trace.spaced(trace.scores, each) + run.offset,
        candidates=codebook.candidates,
        sweeps=run.sweeps,
        _bits=codebook.bits,
        _codes=trace.spaced(trace.draws, each).reshape(-1, len(run.outside)),
    )
