"""What a sampler must offer: a pure kernel for one chain.

Coupling, batching, warm-up and diagnostics wrap any such kernel. At inverse temperature beta a
kernel targets `exp(beta * energy(state))` times a factor that does not depend on beta, and at
beta = 1 the DAGs that it reports follow the posterior.
"""

import abc
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxdag._errors import check_count
from jaxdag._tables.space import Space


class Info(NamedTuple):
    """What one step reports: a DAG as bitmasks, and the energy of the new state."""

    parents: Int[Array, " n"]
    energy: Float[Array, ""]


class Sampler(eqx.Module):
    """A kernel, and how many chains of it to run."""

    groups: int = eqx.field(default=16, static=True, kw_only=True)
    temperatures: int = eqx.field(default=8, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_count("groups", self.groups, least=4)
        check_count("temperatures", self.temperatures, least=1)

    @abc.abstractmethod
    def _init(self, key: PRNGKeyArray, space: Space, parents: Int[Array, " n"]) -> PyTree:
        """A random state that agrees with a DAG of positive weight."""

    @abc.abstractmethod
    def _step(
        self, key: PRNGKeyArray, state: PyTree, space: Space, beta: Float[Array, ""]
    ) -> tuple[PyTree, Info]:
        """One sweep: about one move for every node."""
