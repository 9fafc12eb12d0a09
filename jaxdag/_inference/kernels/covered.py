"""Reversing the covered edges of drawn DAGs.

An edge is *covered* if its ends have the same other parents. Reversing it makes no cycle, and such
reversals reach the whole Markov equivalence class (Chickering, 1995). The directions within a class
are what a level chain changes most slowly, so its draws are nearly independent after these moves.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray

from jaxdag._spaces.precision import rounded
from jaxdag._spaces.space import Parents, Space
from jaxdag._support.forms import materialise
from jaxdag._support.runtime import take

_EAGERNESS = 0.85
"""Only this share of the reversals that would pass are made, or a lone edge would alternate."""

_STEPS, _STEP_NODES = (32, 64), 4096
"""The fewest and the most steps. Between those, steps times nodes come to about this."""

_MOST_GUIDES = 16


def reverse_covered(
    space: Space, parents: Parents, guides: Int[Array, "n guides"], key: PRNGKeyArray
) -> Parents:
    """Metropolis's rule, for random pairs of nodes that all the draws take together.

    A pair is likelier the more of the `guides` link it. They must not depend on the draws. Parent
    sets are compared by hashes of 64 bits.
    """
    steps = int(np.clip(_STEP_NODES // space.n, *_STEPS))
    noise = jax.random.uniform(key, (steps, space.n, parents.shape[1] + 1), jnp.float32)
    words = np.random.default_rng(0).integers(-(2**31), 2**31, (space.n, 2, 1), np.int32)
    by_draw = jnp.repeat(words[..., 0], parents.shape[1], axis=1)
    hashes = space.inherit(jnp.tile(parents, 2), by_draw, jnp.bitwise_xor).reshape(space.n, 2, -1)
    others, bits, counts = space.links(guides[:, :_MOST_GUIDES])
    slots, nodes = jnp.arange(others.shape[1], dtype=jnp.int32), space.nodes
    favour = counts**2 + (bits > 0)

    def step(carry: tuple[Parents, Array], uniforms: Array) -> tuple[tuple[Parents, Array], None]:
        (parents, hashes), for_pairs = carry, uniforms[:, -1]

        def pairs() -> tuple[Array, Array]:
            luck = (1024 * (for_pairs[:, None] + take(for_pairs, others))).astype(jnp.int32) & 1023
            slot = (favour * (1 + luck) * len(slots) + slots).max(axis=1) % len(slots)
            return take(others, (nodes, slot)), take(bits, (nodes, slot))

        partner, bit = materialise(pairs, nodes[0])
        bit = jnp.where(take(partner, partner) == nodes, bit, 0)[:, None]
        word, is_head = take(jnp.asarray(words), partner), parents & bit > 0

        def sides() -> tuple[Array, Array]:
            new, old = (space.weight(nodes[:, None], masks) for masks in (parents ^ bit, parents))
            return new - old, jnp.where(is_head[:, None], hashes ^ word, hashes)

        gain, rest = materialise(sides, nodes[0])
        same = rest == take(rest, partner)
        covered = (is_head != take(is_head, partner)) & same[:, 0] & same[:, 1] & (bit > 0)
        chance = _EAGERNESS * jnp.exp(jnp.minimum(rounded(gain + take(gain, partner)), 0))
        passed = materialise(lambda: covered & (uniforms[:, :-1] < chance), nodes[0])
        turned = take(passed, jnp.minimum(nodes, partner)) & (bit > 0)  # One end decides for both.
        hashes = jnp.where(turned[:, None], hashes ^ word, hashes)
        return (jnp.where(turned, parents ^ bit, parents), hashes), None

    return lax.scan(step, (parents, hashes), noise)[0][0]
