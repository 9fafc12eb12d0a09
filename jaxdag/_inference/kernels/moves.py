"""The building blocks of moves, for many chains at once.

Every chain makes the same kind of move at the same time, so no chain pays for another's branch.
A node's *factor* is the log of its part of the target over beta, which is applied to differences.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxdag._inference.kernels.sampler import Betas, Shapes
from jaxdag._inference.kernels.turns import Turns
from jaxdag._spaces.precision import rounded
from jaxdag._spaces.space import Blocks, Ranks, Space, at_node
from jaxdag._support.forms import accelerated, materialise

T = TypeVar("T")
PerChain = Int[Array, " chains"]
LogRatio = Float[Array, " chains"]
Factors = Inexact[Array, "n chains"]
Energy = Inexact[Array, " chains"]
MoveUniforms = Float[Array, "k chains"]
Proposal = Callable[[Int[Array, "n chains"], MoveUniforms], tuple[Int[Array, "n chains"], LogRatio]]
"""A new position, and the log of the chance of the way back over that of the way there."""

_BLOCK_TRIES = 4


def pick(uniform: Float[Array, " chains"], count: int | Array) -> PerChain:
    """One of 0 to `count - 1`, uniformly."""
    return (uniform * count).astype(jnp.int32)


def choose(logs: Float[Array, "options chains"], uniform: Float[Array, " chains"]) -> PerChain:
    """An index in proportion to its weight. On a CPU a loop is quicker than a `cumsum`."""
    logs = materialise(lambda: logs, jnp.abs(pick(uniform[0], 2)))
    weights = jnp.exp(logs - logs.max(axis=0))
    if accelerated():  # Sums that are taken in parallel can rise at an option of no weight.
        sums = jnp.where(weights > 0, weights.cumsum(axis=0), 0)
        return lax.argmax(sums > uniform * sums.max(axis=0), 0, jnp.int32)
    whole, sums = lax.scan(lambda sum_, row: (sum_ + row,) * 2, jnp.zeros_like(logs[0]), weights)
    return (sums[:-1] <= uniform * whole).sum(axis=0, dtype=jnp.int32)


def total(terms: Factors) -> Energy:
    """The sum over nodes, in pairs. The order of XLA's sum depends on the number of chains."""
    while (half := len(terms) // 2) > 0:
        terms = jnp.concatenate([terms[:half] + terms[half : 2 * half], terms[2 * half :]])
    return terms[0]


def is_node(node: Int[Array, "*#chains"], n: int) -> Bool[Array, "n *#chains"]:
    """Each chain's node, as a flag."""
    return jnp.arange(n, dtype=jnp.int32)[:, None] == node


def accept(uniform: Array, log_ratio: Array, new: T, old: T) -> T:
    """The Metropolis choice between two trees of arrays."""
    accepted = jnp.log(1 - uniform) <= log_ratio  # It can be 0, which would accept anything.
    return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old)


def metropolis(
    proposals: Sequence[Proposal],
    turns: Turns,
    log_factors: Callable[[Array], Factors],
    position: Int[Array, "n chains"],
    beta: Betas,
    noise: Float[Array, "steps 1+k chains"],
) -> Int[Array, "n chains"]:
    """Metropolis-Hastings steps for a product of one factor a node."""

    def step(
        carry: tuple[Array, Factors], inputs: tuple[Array, MoveUniforms]
    ) -> tuple[tuple, None]:
        turn, uniforms = inputs
        proposed, log_ratio = lax.switch(turn, proposals, carry[0], uniforms[1:])
        factors = log_factors(proposed)
        log_ratio += beta * rounded(total(factors - carry[1]))
        return accept(uniforms[0], log_ratio, (proposed, factors), carry), None

    if not proposals:
        return position
    return lax.scan(step, (position, log_factors(position)), (jnp.asarray(turns), noise))[0][0]


def symmetric(position: Int[Array, "n chains"]) -> tuple[Int[Array, "n chains"], LogRatio]:
    """A proposal that is as likely as its way back."""
    return position, jnp.zeros(position.shape[1], jnp.float32)


def exchange(ranks: Ranks, first: PerChain, second: PerChain) -> Ranks:
    """Two nodes swap ranks."""
    swapped = jnp.where(is_node(first, len(ranks)), at_node(ranks, second), ranks)
    return jnp.where(is_node(second, len(ranks)), at_node(ranks, first), swapped)


def global_swap(ranks: Ranks, uniforms: MoveUniforms) -> tuple[Ranks, LogRatio]:
    """Propose that any two nodes swap ranks."""
    return symmetric(exchange(ranks, pick(uniforms[0], len(ranks)), pick(uniforms[1], len(ranks))))


def log_sums_below(space: Space, ranks: Ranks) -> Factors:
    """For every node, the log of the total weight of its parent sets that rank below it."""
    return space.log_sums(space.nodes, ranks, ranks[:, None])[:, 0]


def block_noise(space: Space) -> Shapes:
    """What `change_blocks` takes."""
    return {"blocks": (_BLOCK_TRIES if space.has_blocks else 0, 3, space.n)}


def change_blocks(
    space: Space,
    log_factors: Callable[[Space], Factors],
    blocks: Blocks,
    beta: Betas,
    noise: Float[Array, "tries 3 n chains"],
) -> Blocks:
    """Offer each node other blocks. Given the ranks the nodes are independent, so all move at once.

    A heated chain weighs a block by `reference ** (1 - beta)` too. Otherwise the sheer number of
    poor blocks would take over.
    """
    if not space.has_blocks:
        return blocks

    def weigh(blocks: Blocks) -> tuple[Blocks, Factors]:
        return blocks, log_factors(space.at(blocks)) - space.log_reference(blocks)

    def step(carry: tuple[Blocks, Factors], uniforms: Array) -> tuple[tuple[Blocks, Factors], None]:
        new = weigh(space.propose(uniforms[1:]))
        return accept(uniforms[0], beta * rounded(new[1] - carry[1]), new, carry), None

    return lax.scan(step, weigh(blocks), noise)[0][0]


def reheating(beta: Betas, new: Energy, old: Energy) -> LogRatio:
    """The log ratio with which a chain accepts a move that keeps the cold target."""
    return (beta - 1) * rounded(new - old)


def energy(space: Space, blocks: Blocks, logs: Factors) -> Energy:
    """What beta multiplies: each node's log weight, against its block's reference weight."""
    return total(logs - space.log_reference(blocks))
