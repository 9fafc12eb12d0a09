"""A dynamic network whose first slice has the same edges within it as all later ones."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdag._data.dataset import Dataset
from jaxdag._model.scores.base import BaseScore, LocalScore, Node, NodeList
from jaxdag._support.errors import InputError


class _WithFirstSlices(LocalScore):
    """A family's score in the transitions, plus that in the first slices without lagged parents."""

    transitions: LocalScore
    first: LocalScore
    unlagged: Bool[Any, " n"]

    @property
    def always_finite(self) -> bool:  # type: ignore[override]
        return self.transitions.always_finite

    @property
    def interacts(self) -> bool:  # type: ignore[override]
        return self.transitions.interacts

    @property
    def cost(self) -> int:
        return self.transitions.cost + self.first.cost

    def lattice(self, node: Node, base: NodeList, free: NodeList) -> Float[Array, " 2**k"]:
        first = self.first.lattice(node, self._in_first(base), self._in_first(free))
        return self.transitions.lattice(node, base, free) + first

    def extensions(self, node: Node, base: NodeList, extras: NodeList) -> Float[Array, " m"]:
        first = self.first.extensions(node, self._in_first(base), self._in_first(extras))
        return self.transitions.extensions(node, base, extras) + first

    def joint_evidence(self, possible: Bool[Any, "n n"]) -> Float[Any, "n n"]:
        return self.transitions.joint_evidence(possible)

    def _in_first(self, nodes: NodeList) -> NodeList:
        return jnp.where(jnp.asarray(self.unlagged)[nodes], nodes, -1)


def bind_score(score: BaseScore, data: Dataset, traceable: bool = False) -> LocalScore:
    """A score bound to a dataset, and to any first slices that share its DAG."""
    if not data.first_slices:
        return score._bind(data) if traceable else score._bind_on_host(data)
    local = score._bind(data)
    if local.compiled_part() is not local:
        raise InputError(
            "Logistic regressions and custom scores cannot share a structure with the first "
            'slice. Give score="mixed", or leave out shared.'
        )
    first = score._bind(_first_slices_of(data))
    return _WithFirstSlices(local, first, data.first_slices.columns >= 0)


def _first_slices_of(data: Dataset) -> Dataset:
    """The first slices, in the places of the present variables. Other columns are unchanged."""
    assert data.first_slices
    rows, columns = data.first_slices
    sources = np.where(columns < 0, range(len(columns)), columns).tolist()
    return Dataset(
        data.names,
        tuple(data.kinds[v] for v in sources),
        tuple(data.labels[v] for v in sources),
        data.values[rows][:, sources],
        data.weights[rows],
        np.tile(data.inputs(), (rows.sum(), 1)),
        declared={v: data.declared[u] for v, u in enumerate(sources) if u in data.declared},
    )
