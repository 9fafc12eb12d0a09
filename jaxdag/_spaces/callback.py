"""Scoring from compiled code, when a part of the score runs on the host.

A search makes millions of small steps, of which few need a new score. So it is compiled, and calls
back for those. The score is found by a number, which lets one compilation serve every table.
"""

import itertools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, UInt32

from jaxdag._data.counting import padded
from jaxdag._model.scores.base import Families, Node, NodeList
from jaxdag._model.weights import FamilyWeights
from jaxdag._spaces.scorer import Scorer, toggled_sets
from jaxdag._support.runtime import serially

_SCORERS: weakref.WeakValueDictionary[int, Scorer] = weakref.WeakValueDictionary()
_NUMBERS = itertools.count()


def compiled_toggles(scorer: Scorer) -> Callable[[Node, NodeList], Float[Array, " n"]] | None:
    """`FamilyWeights.toggles` of the padded model, if it can be traced. Keep the scorer alive."""
    score = scorer.model.score
    if score.compiled_part() is score:
        return Partial(FamilyWeights.toggles, scorer.compiled_model)
    if score.called_back is None:
        return None
    _SCORERS[number := next(_NUMBERS)] = scorer
    model = scorer.compiled_model
    children = padded(score.called_back, len(model.required))
    return Partial(_calling_back, model, children, np.int32(number))


def _calling_back(
    model: FamilyWeights, children: Bool[Array, " n"], number: Array, node: Node, base: NodeList
) -> Float[Array, " n"]:
    weights = model.toggles(node, base)

    def with_host_part() -> Float[Array, " n"]:
        # A callback's thread need not have float64 enabled, so the numbers travel as words.
        words = jax.ShapeDtypeStruct((len(weights), 2), jnp.uint32)
        found = jax.pure_callback(_host_part, words, number, node, base, weights > -jnp.inf)
        return weights + lax.bitcast_convert_type(found, jnp.float64)

    return lax.cond(children[node], with_host_part, lambda: weights)


def _host_part(*arguments: Any) -> UInt32[np.ndarray, "n 2"]:
    number, node, base, allowed = jax.device_get(arguments)

    def families_at(rows: np.ndarray, columns: np.ndarray) -> Families:
        return np.full(len(rows), node), toggled_sets(node, base, columns)

    weights = np.where(allowed, 0.0, -np.inf)[None]
    serially(_SCORERS[int(number)].model.score.add_host_part, weights, families_at)
    return weights[0, :, None].view(np.uint32)
