"""Log weights that are too large for one float32.

With many rows, turning an edge round moves millions of nats from one node to another, and the
remainder decides. Such a log weight is *split*: the imaginary part of a complex64 holds a multiple
of 4,096, and the real part the rest. The multiples add and cancel exactly, and an ordinary number
added to it lands in the rest. So a kernel only has to take differences before it rounds, and to
apply beta after that.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

SPLIT = jnp.complex64

LARGEST_SINGLE = 2.0**15
"""Below this, float32 rounds a log weight by at most 0.001."""

_UNIT = 2.0**12


def stored(logs: Float[Array, "*shape"], dtype: Any) -> Inexact[Array, "*shape"]:
    """In the type that a kernel reads. `SPLIT` needs them in float64."""
    if dtype != SPLIT:
        return logs.astype(dtype)
    coarse = jnp.where(jnp.isfinite(logs), jnp.round(logs / _UNIT) * _UNIT, 0)
    return lax.complex((logs - coarse).astype(jnp.float32), coarse.astype(jnp.float32))


def rounded(logs: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    """As ordinary numbers."""
    return logs.real + logs.imag if jnp.iscomplexobj(logs) else logs


def has_weight(logs: Inexact[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """Whether each is above -inf."""
    return logs.real > -jnp.inf


def relative(logs: Inexact[Array, "... options chains"]) -> Float[Array, "... options chains"]:
    """As ordinary numbers, less a constant for each chain that keeps the largest accurate."""
    if not jnp.iscomplexobj(logs):
        return logs
    top = jnp.where(has_weight(logs), logs.imag, -jnp.inf).max(axis=-2, keepdims=True)
    return logs.real + (logs.imag - top)
