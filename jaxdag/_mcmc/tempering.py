"""Metropolis coupling of one group of chains, and the ladder of their temperatures.

Even and odd neighbours are offered a swap in turn, so a state that keeps being accepted travels
the whole ladder in one direction rather than diffusing (Syed et al., 2022).
"""

from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxdag._mcmc.sampler import Sampler
from jaxdag._tables.space import Space

_SWAP_RATE = 0.6
"""The ladder reaches as far as it can while neighbours swap this often."""

_HOTTEST = 1e-4
"""The smallest beta."""

_PACE = 0.6
"""The rungs move only this share of the way, since measured rates are noisy."""

Ladder = Float[np.ndarray, " temperatures"]


def coupled_step(
    sampler: Sampler,
    key: PRNGKeyArray,
    states: PyTree,
    space: Space,
    ladder: Float[Array, " temperatures"],
    parity: Int[Array, ""],
) -> tuple[PyTree, Int[Array, "temperatures n"], Float[Array, " temperatures-1"]]:
    """Step every chain, then swap. Returns the states, the DAGs and each pair's swap chance."""
    keys = jax.random.split(key, len(ladder) + 1)
    states, info = jax.vmap(sampler._step, (0, 0, None, 0))(keys[1:], states, space, ladder)
    chances = jnp.exp(jnp.minimum(-jnp.diff(ladder) * jnp.diff(info.energy), 0))
    rungs = jnp.arange(len(ladder), dtype=jnp.int32)
    accepted = jax.random.uniform(keys[0], chances.shape, jnp.float32) < chances
    swaps = (accepted & (rungs[:-1] % 2 == parity)).astype(jnp.int32)
    source = rungs + jnp.pad(swaps, (0, 1)) - jnp.pad(swaps, (1, 0))
    return jax.tree.map(lambda leaf: leaf[source], states), info.parents, chances


def first_ladder(sampler: Sampler) -> Ladder:
    """From beta = 1 down: the linear ladder, or a geometric one for `adapt_ladder` to improve."""
    count = sampler.temperatures
    if sampler.ladder == "linear":
        return np.arange(count, 0, -1) / count
    return np.geomspace(1, max(0.75 ** (count - 1), 0.01), count)


def adapt_ladder(ladder: Ladder, swap_rates: Float[np.ndarray, " temperatures-1"]) -> Ladder:
    """Move the ladder towards one on which all neighbours swap equally often.

    Each rate is turned into a distance, which adds up along the ladder if energies are normal.
    The hot end is extended at the last pair's pace, to a quarter of its beta at most.
    """
    if len(ladder) == 1:
        return ladder
    gaps = np.array([_distance(rate) for rate in swap_rates])
    heat = -np.log(ladder)
    extension = np.clip(-np.log(_HOTTEST) - heat[-1], 1e-6, np.log(4))
    distances = np.cumsum([0, *gaps, gaps[-1] * extension / (heat[-1] - heat[-2])])
    length = min(distances[-1], _distance(_SWAP_RATE) * len(gaps))
    rungs = np.linspace(0, length, len(ladder))
    even = np.interp(rungs, distances, [*heat, heat[-1] + extension])
    return np.exp(-(_PACE * even + (1 - _PACE) * heat))


def _distance(swap_rate: float) -> float:
    return -NormalDist().inv_cdf(float(np.clip(swap_rate, 1e-4, 0.999)) / 2)
