"""Each variable's candidates, and the weights of all their subsets."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdag._spaces import lattice
from jaxdag._spaces.codebook import Codebook
from jaxdag._spaces.greedy import greedy_steps
from jaxdag._spaces.outside import estimate_outside
from jaxdag._spaces.scorer import MOST_CANDIDATES, TracedScorer
from jaxdag._spaces.tables import WeightTables, all_others, even_tables, packed_tables
from jaxdag._support.errors import InputError, check_count
from jaxdag.pure._model import Model, weights_of

_REVERSE_SHARE = 0.02
"""How much the reverse of a likely edge counts. Another mode may need it."""

_MOST_ENTRIES = 2**26


class Tables(NamedTuple):
    """All that a sampler knows of a model. Tables of your own can take the same form.

    Attributes:
        candidates: Each variable's possible parents, with any padding of -1 last.
        log_weights: `[v, mask]` weighs the set of those `candidates[v, i]` whose bit `i` is set in
            `mask`. It is -inf for a set that is ruled out, or that holds padding.
    """

    candidates: Int[Array, "n k"]
    log_weights: Float[Array, "n 2**k"]


def candidates(
    model: Model, k: int, dags: Bool[Array, "draws n n"] | None = None
) -> Int[Array, "n k"]:
    """Each variable's `k` most promising parents, or all if there are fewer. `k` is static.

    By default they are chosen greedily. Given posterior `dags`, they are the parents that those
    have most often, or would gain most from.

    Args:
        model: The result of `model`.
        k: How many each variable gets.
        dags: Draws of the posterior, if there are any.

    Returns:
        Each variable's list, by position.
    """
    weights = lax.stop_gradient(weights_of(model))
    check_count("k", k, least=1)
    _check_size(n := len(weights.required), k := min(k, max(n - 1, 1)))

    def best(merit: Float[Array, "n n"], count: int) -> Int[Array, "n count"]:
        merit = jnp.where(weights.required, jnp.inf, jnp.where(weights.possible, merit, -jnp.inf))
        top, lists = lax.top_k(merit.T, count)
        return jnp.where(top > -jnp.inf, lists, -1)

    if dags is None:
        steps = (
            weights.required
            if k >= n - 1
            else greedy_steps(TracedScorer(weights, k, 0), weights.required, k)
        )
        return best(jnp.where(steps > 0, k + 2.0 - steps, 0), k)
    if jnp.ndim(dags) < 3 or jnp.shape(dags)[-2:] != (n, n):
        raise InputError(f"dags must have the shape (draws, {n}, {n}), not {jnp.shape(dags)}.")
    dags, width = jnp.asarray(dags, bool).reshape(-1, n, n), min(n, MOST_CANDIDATES)
    shares = dags.mean(axis=0)
    drawn = Codebook.plain(best(jnp.where(shares > 0, shares, -jnp.inf), width))
    outside = estimate_outside(TracedScorer(weights, width, 0), drawn, drawn.encode(dags))[0]
    wanted = shares + outside.steady
    return best(jnp.maximum(wanted, _REVERSE_SHARE * wanted.T), k)


def tables(model: Model, candidates: Int[Array, "n k"] | None = None) -> Tables:
    """Score every subset of each variable's `candidates`. By default all others are candidates.

    Args:
        model: The result of `model`.
        candidates: Each variable's list, as `candidates` gives it.

    Returns:
        The candidates, and the log weights of their subsets.
    """
    n = len((weights := weights_of(model)).required)
    lists = jnp.asarray(all_others(n) if candidates is None else candidates, jnp.int32)
    if lists.ndim != 2 or len(lists) != n or not lists.size:
        raise InputError(f"candidates must have the shape ({n}, k), as pure.candidates gives them.")
    _check_size(*lists.shape)
    return Tables(lists, even_tables(weights, lists))


def subset_sums(log_weights: Float[Array, "*batch 2**k"]) -> Float[Array, "*batch 2**k"]:
    """For each bitmask on the last axis, the log of the total weight of its subsets.

    Args:
        log_weights: Those of all subsets, by bitmask.

    Returns:
        An array of the same shape.
    """
    logs = jnp.asarray(log_weights)
    if not logs.ndim or logs.shape[-1].bit_count() != 1:
        raise InputError(f"The last axis must have 2^k entries, but the shape is {logs.shape}.")
    k = logs.shape[-1].bit_length() - 1
    return lattice.sum_transform(logs.ravel(), jnp.int8(k), k)[0].reshape(logs.shape)


def _check_size(n: int, k: int) -> None:
    """Refuse tables that would not fit."""
    if k > MOST_CANDIDATES or n * 2**k > _MOST_ENTRIES:
        raise InputError(
            f"Tables of {k} candidates for {n} variables are too large: the limits are "
            f"{MOST_CANDIDATES} and 2^26 entries. Choose fewer, as with pure.candidates(model, 12)."
        )


def packed(tables: Tables) -> WeightTables:
    """A user's tables. No gradient passes through them."""
    if not isinstance(tables, Tables):
        raise InputError(f"This takes the result of pure.tables, not a {type(tables).__name__}.")
    lists, logs = jnp.asarray(tables.candidates, jnp.int32), lax.stop_gradient(tables.log_weights)
    if lists.ndim != 2 or logs.shape != (len(lists), 2 ** lists.shape[1]):
        raise InputError(
            f"Tables need the shapes (n, k) and (n, 2^k), not {lists.shape} and {logs.shape}. "
            "For many, use vmap."
        )
    return packed_tables(lists, jnp.asarray(logs))
