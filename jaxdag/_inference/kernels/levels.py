"""The level sampler: a partition chain with slack.

Each node has an integer level: that of its latest parent, or 0, plus a random gap. Given the
levels the parent sets are independent and sum out, so a node can move past others without any
DAG being fixed. With `Z_v(x)` the weight of v's parent sets that lie below level x, and gaps drawn
from a mixture of uniforms on `1..W_r` with weights `a_r`, the chain targets

    prod_v  Z_v(t_v)^beta  sum_r (a_r / W_r) (1 - Z_v(t_v - W_r) / Z_v(t_v)).

docs/sampler.md proves that at beta = 1 the DAGs follow the posterior exactly.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxdag._inference.kernels import dag_moves, moves
from jaxdag._inference.kernels.covered import reverse_covered
from jaxdag._inference.kernels.sampler import (
    BaseSampler,
    Betas,
    ChainState,
    Noise,
    Shapes,
    SweepResult,
    Uniforms,
)
from jaxdag._spaces.precision import has_weight, relative, rounded
from jaxdag._spaces.space import LogSums, Parents, Ranks, Space
from jaxdag._support.forms import by_platform, materialise
from jaxdag._support.runtime import take

_WIDTHS = (3, 12)
"""W: the gap is uniform on 1..W_r. Short gaps keep the levels close; long ones give room."""

_SHARES = (0.7, 0.3)
"""a: the probability of each width."""

_WINDOW = 24
"""A relocation chooses among this many consecutive levels."""

_NODES_PER_REDRAW, _MOST_REDRAWS = 16, 30
"""A sweep redraws the parents of one node in so many. A run's nodes are the bits of an int32."""

_LAGS = np.array((0, *_WIDTHS), np.int32)


class Levels(BaseSampler):
    """The default sampler: groups of Metropolis-coupled level chains.

    Args:
        groups: How many independent groups run. Their spread gives the standard errors. By
            default 16 on a CPU, and up to 512 on an accelerator.
        temperatures: How many coupled chains a group has. More of them cross deeper valleys
            between modes; 1 turns coupling off.
        ladder: "adaptive" spaces the temperatures during warm-up. "linear" is Gadget's fixed
            ladder, on which chain k of M has beta = k / M.
    """

    _takes_padding: ClassVar[bool] = True

    def _is_plain(self, space: Space) -> bool:
        return space.is_simple

    def _place(self, space: Space, parents: Parents, uniform: Uniforms) -> Ranks:
        """Draw the gaps, and add them up along the DAG's paths."""
        probabilities = [
            sum(
                share / width for share, width in zip(_SHARES, _WIDTHS, strict=True) if gap <= width
            )
            for gap in range(1, _WIDTHS[-1] + 1)
        ]
        return space.longest_paths(parents, 1 + _choose(probabilities, uniform))

    def _refined(self, space: Space, draws: Parents, guides: Parents, key: PRNGKeyArray) -> Parents:
        if space.has_blocks:
            return draws
        return by_platform(lambda: reverse_covered(space, draws, guides, key))

    def _noise(self, space: Space) -> Shapes:
        n = space.n
        redraws = int(np.clip(n // _NODES_PER_REDRAW, 1, _MOST_REDRAWS))
        shapes = {"nodes": (5, n), "redraws": (redraws, dag_moves.UNIFORMS), "accept": ()}
        return moves.block_noise(space) | shapes

    def _sweep(
        self, space: Space, state: ChainState, beta: Betas, noise: Noise
    ) -> tuple[ChainState, SweepResult]:
        """Relocate every node, draw a DAG, and propose fresh levels for a neighbour of it."""
        for_window, for_level, for_width, for_parents, for_gap = noise["nodes"]
        levels, blocks = state

        def lagged_sums(space: Space, levels: Ranks) -> list[Array]:
            sums = space.log_sums(space.nodes, levels, levels[:, None] - _LAGS[:, None])
            return list(sums.swapaxes(0, 1))

        def log_factors(space: Space) -> Array:
            return _log_factor(lagged_sums(space, state.position), beta)

        blocks = moves.change_blocks(space, log_factors, blocks, beta, noise["blocks"])
        held = space.at(blocks)
        relocated = functools.partial(_relocated, held, beta)
        levels = held.update_nodes(relocated, levels, for_window, for_level)
        sums = lagged_sums(held, levels)
        width = take(jnp.asarray(_LAGS[1:]), _choose(_slack_terms(sums), for_width))
        parents = held.draw_between(levels, levels - width, levels, for_parents)
        old = (
            ChainState(levels, blocks),
            SweepResult(held.codes(parents), moves.energy(space, blocks, sums[0])),
        )

        # A redraw reaches parents that lie too many levels away for a relocation. It draws from
        # the cold target, so the hotter a chain, the fewer it could accept at once.
        lengths = (1 / jnp.maximum(1 - beta, 1 / len(parents))).astype(jnp.int32)
        moved, blocks = dag_moves.redraw_run(space, parents, blocks, lengths, noise["redraws"])
        held = space.at(blocks)
        fresh = self._place(held, moved, for_gap)
        energy = moves.energy(space, blocks, moves.log_sums_below(held, fresh))
        new = ChainState(fresh, blocks), SweepResult(held.codes(moved), energy)
        return moves.accept(noise["accept"], moves.reheating(beta, energy, old[1].energy), new, old)


def _relocated(
    space: Space,
    beta: Betas,
    levels: Ranks,
    node: Int[Array, "*nodes"],
    for_window: Float[Array, "*nodes chains"],
    for_level: Float[Array, "*nodes chains"],
) -> Int[Array, "*nodes chains"]:
    """Gibbs: a node's new level, from a window placed at random around it."""
    current, reach = take(levels, node), _WIDTHS[-1]
    lowest = current - (for_window * _WINDOW).astype(jnp.int32)
    span = lowest[..., None, :] + jnp.arange(-reach, _WINDOW, dtype=jnp.int32)[:, None]
    sums = space.log_sums(node, levels, span)
    lagged = [sums[..., reach - lag : reach - lag + _WINDOW, :] for lag in _LAGS]
    # A slack is 0 or above 1e-9, so that of this node can multiply the weights and needs no log.
    slack = materialise(lambda: _slack(lagged), node)
    its_sums = jnp.where(slack > 0, lagged[0], -jnp.inf)

    def of_child(window: Array, child: Array, without: LogSums, with_: LogSums) -> Array:
        # The child's factor depends only on how many of its bounds the node lies below.
        def factors() -> list[Array]:
            cases = range(len(_LAGS) + 1)
            return [_log_factor([*with_[:below], *without[below:]], beta) for below in cases]

        factor, *lower_factors = materialise(factors, child)
        for lag, lower in zip(_LAGS, lower_factors, strict=True):
            factor = jnp.where(window < take(levels, child) - lag, lower, factor)
        return factor

    window, lags = span[..., reach:, :], jnp.asarray(_LAGS)
    logs = relative(space.add_children(node, levels, lags, window, of_child, its_sums))
    top = materialise(lambda: functools.reduce(jnp.maximum, jnp.unstack(logs, axis=-2)), node)
    weights = materialise(lambda: slack * jnp.exp(beta * (logs - top[..., None, :])), node)
    chosen = lowest + _choose(jnp.unstack(weights, axis=-2), for_level)
    # Rounding can leave a level of tiny weight with none, and the window with nothing to choose.
    return jnp.where(top > -jnp.inf, chosen, current)


def _slack_terms(sums: Sequence[Array]) -> list[Array]:
    """The terms `(a_r / W_r) (1 - Z(t - W_r) / Z(t))`, from `log Z` at each lag."""
    return [
        share / width * jnp.maximum(1 - jnp.exp(rounded(lagged - sums[0])), 0)
        for share, width, lagged in zip(_SHARES, _WIDTHS, sums[1:], strict=True)
    ]


def _slack(sums: Sequence[Array]) -> Array:
    """The sum of those terms, or 0 where the node has no parent set."""
    return jnp.where(has_weight(sums[0]), functools.reduce(jnp.add, _slack_terms(sums)), 0)


def _log_factor(sums: Sequence[Array], beta: Betas) -> Array:
    """The log of one node's part of the target, over beta."""
    return sums[0] + jnp.log(_slack(sums)) * (1 / beta)


def _choose(weights: Sequence[Array | float], uniform: Array) -> Array:
    """An index in proportion to its weight. Unrolled, this is quicker than a `cumsum`."""
    *partial, total = itertools.accumulate(weights)
    passed = [(sum_ <= uniform * total).astype(jnp.int32) for sum_ in partial]
    return functools.reduce(jnp.add, passed, jnp.zeros(uniform.shape, jnp.int32))
