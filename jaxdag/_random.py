"""Seeds and keys."""

import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxdag._errors import InputError

Key = int | PRNGKeyArray


def as_key(key: Key) -> PRNGKeyArray:
    """The JAX key that a user's seed or key stands for."""
    if isinstance(key, numbers.Integral) and 0 <= int(key) < 2**63:
        with jax.enable_x64(True):  # Keeps the high bits of a seed.
            return jax.random.key(int(key))
    if isinstance(key, jax.Array | np.ndarray):
        if key.shape == () and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
            return jnp.asarray(key)
        if key.shape == (2,) and key.dtype == np.uint32:
            return jax.random.wrap_key_data(key, impl="threefry2x32")
    raise InputError(f"key must be a whole number from 0 on, or one JAX random key, not {key!r}.")


def as_generator(key: Key, purpose: str) -> np.random.Generator:
    """Random numbers on the host. One key gives independent ones for different purposes."""
    words = np.asarray(jax.random.key_data(as_key(key))).tolist()
    return np.random.default_rng([*words, *purpose.encode()])
