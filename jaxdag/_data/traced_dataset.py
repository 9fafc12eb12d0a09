"""A dataset whose rows are JAX arrays, so that scores can be bound to it inside a trace."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxdag._data.dataset import Dataset
from jaxdag._data.encoding import Encoding
from jaxdag._data.interventions import regimes_of
from jaxdag._data.models import ColumnTypes, Flags
from jaxdag._support.errors import InputError
from jaxdag._support.runtime import is_traced


class TracedDataset(Dataset):
    """Nothing that it gives has a shape that depends on a value, and no value is checked."""

    @classmethod
    def of(
        cls, values: Shaped[Array, "rows n"], weights: Float[Array, " rows"], mask: Bool[Any, "..."]
    ) -> Self:
        """Floats are continuous, and other types are codes. A row of weight 0 may hold anything."""
        n, continuous = values.shape[1], jnp.issubdtype(values.dtype, jnp.floating)
        kinds: Any = ("continuous" if continuous else "coded",) * n
        values = jnp.where(weights[:, None] > 0, values, values[weights.argmax()])
        return cls(tuple(map(str, range(n))), kinds, (None,) * n, values, weights, mask)  # type: ignore[arg-type]

    def check_values(self, user: str) -> None:
        raise InputError(
            f"{user} cannot be traced. Use BGe, DAGWishart, BDeu, BIC or a subclass of "
            "jaxdag.extend.Score."
        )

    @functools.cached_property
    def types(self) -> ColumnTypes:
        return ColumnTypes(self.names, self.kinds, np.zeros(len(self.names), int))

    def whole_numbers(self) -> Flags:
        return np.ones(len(self.names), bool)

    def inputs(self) -> Flags:
        if not is_traced(self.intervened) and not self.intervened.any():
            return super().inputs()
        return (self.intervened | (self.weights[:, None] == 0)).all(axis=0)

    @functools.cached_property
    def regimes(self) -> Int[np.ndarray, " nodes"]:
        """Under a traced mask, each variable is a regime of its own."""
        nodes = np.arange(len(self.names), dtype=np.int32)
        return nodes if is_traced(self.intervened) else regimes_of(self.intervened)

    def encoding(self, categorical: Flags) -> Encoding:
        return Encoding(self.names, self.labels)

    def distinct_rows(self, categorical: Flags, weights: Any) -> tuple[Any, Any, Any]:
        return self._codes, self._codes.max(axis=1) + 1, weights

    @functools.cached_property
    def _codes(self) -> Int[Array, "nodes rows"]:
        """Each value's rank among the different values of its column."""

        def ranks(column: Array) -> Int[Array, " rows"]:
            ordered = jnp.sort(column)
            rises = jnp.cumsum(ordered != jnp.append(ordered[0], ordered[:-1]), dtype=jnp.int32)
            return rises[jnp.searchsorted(ordered, column)]

        return jax.vmap(ranks)(self.values.T)
