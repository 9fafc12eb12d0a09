"""One chain, in the shape of a BlackJAX sampling algorithm."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxdag._inference.kernels.levels import Levels
from jaxdag._inference.kernels.sampler import BaseSampler
from jaxdag._support.errors import InputError
from jaxdag.pure._model import as_adjacency
from jaxdag.pure._tables import Tables, packed


class State(NamedTuple):
    """A DAG, and what the sampler keeps beside it. Both the weights and the DAG may be replaced."""

    position: Bool[Array, "n n"]
    auxiliary: PyTree


class Info(NamedTuple):
    """The log score of the new DAG."""

    log_score: Float[Array, ""]


class Kernel(NamedTuple):
    """`init(position, rng_key)` gives a state, and `step(rng_key, state)` a state and an `Info`."""

    init: Callable[[Bool[Array, "n n"], PRNGKeyArray], State]
    step: Callable[[PRNGKeyArray, State], tuple[State, Info]]


def kernel(tables: Tables, sampler: BaseSampler | None = None) -> Kernel:
    """A Markov kernel that keeps the posterior of `tables`. A step is one sweep of one chain.

    The sampler is `Levels()` by default, and its groups and temperatures play no part. The first
    position must be a DAG of positive weight within the candidates.

    Args:
        tables: The result of `tables`.
        sampler: The kind of chain.

    Returns:
        Its `init` and `step`, in BlackJAX's form.
    """
    chosen, flat = as_sampler(sampler), packed(tables)
    space, codebook = flat.space(chosen._queries, flat.logs.dtype), flat.codebook

    def init(position: Bool[Array, "n n"], rng_key: PRNGKeyArray) -> State:
        dag = as_adjacency(position, space.n, "position")
        codes = codebook.encode(dag)
        return State(dag, (codes, chosen._init(rng_key, space, codes)))

    def step(rng_key: PRNGKeyArray, state: State) -> tuple[State, Info]:
        for_init, for_step = jax.random.split(rng_key)
        (codes, fresh), (last, kept) = init(state.position, for_init).auxiliary, state.auxiliary
        chain = jax.tree.map(lambda *both: jnp.where((codes == last).all(), *both), kept, fresh)
        chain, (codes, _) = chosen._step(for_step, chain, space, jnp.float32(1))
        log_score = jnp.asarray(tables.log_weights)[space.nodes, codes].sum()
        dag = codebook.dags(codes)
        return State(dag, (codes, chain)), Info(log_score)

    return Kernel(init, step)


def as_sampler(given: BaseSampler | None) -> BaseSampler:
    """A user's sampler object, or the default."""
    if given is not None and not isinstance(given, BaseSampler):
        raise InputError(f"sampler takes an object such as jaxdag.Levels(), not {given!r}.")
    return Levels() if given is None else given
