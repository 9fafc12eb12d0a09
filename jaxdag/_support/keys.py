"""Seeds and keys."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxdag._support.errors import InputError
from jaxdag._support.runtime import refuse_if_forked

Key = int | PRNGKeyArray

THREEFRY = "threefry2x32"
"""The generator whose numbers do not depend on how keys are batched."""


def as_key(key: Key, device: Any = None) -> PRNGKeyArray:
    """The JAX key that a user's seed or key stands for, on a device if one is given."""
    refuse_if_forked()
    if device is not None:
        return jax.device_put(as_key(key), device)
    if isinstance(key, numbers.Integral) and 0 <= int(key) < 2**63:
        key = np.array(divmod(int(key), 2**32), np.uint32)
    if isinstance(key, jax.Array | np.ndarray):
        if key.shape == () and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
            return as_threefry(jnp.asarray(key))
        if key.shape == (2,) and key.dtype == np.uint32:
            return jax.random.wrap_key_data(jax.device_put(key), impl=THREEFRY)
    raise InputError(f"key must be a whole number from 0 on, or one JAX random key, not {key!r}.")


def as_threefry(key: PRNGKeyArray) -> PRNGKeyArray:
    """The key, or one drawn from it if it is another generator's. It may be traced."""
    if jax.random.key_impl(key) == THREEFRY:
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl=THREEFRY)


def subkey(key: PRNGKeyArray, number: int) -> PRNGKeyArray:
    """`jax.random.fold_in`, with the number put on the device by an explicit transfer."""
    return jax.random.fold_in(key, jax.device_put(np.uint32(number)))


def words_of(key: Key) -> list[int]:
    """A key as plain numbers."""
    return jax.device_get(jax.random.key_data(as_key(key))).tolist()


def as_generator(key: Key, purpose: str) -> np.random.Generator:
    """A NumPy generator. One key gives independent streams for different purposes."""
    return np.random.default_rng([*words_of(key), *purpose.encode()])
