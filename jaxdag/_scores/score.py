"""What a score must offer.

A `Score` holds a user's hyperparameters. Bound to a dataset it gives a `LocalScore`, a
pytree of sufficient statistics with one job: to score a *lattice* of parent sets, made of a
fixed base plus every subset of a few free nodes. Single families, whole tables and one-parent
extensions are all lattices, and the sets of one lattice share most of their work.

Node lists have a fixed length and are padded with -1.
"""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdag._data.dataset import Dataset

BATCH_COST = 2**18
"""The memory budget of one batch of sets, in units of `LocalScore.cost`: about 16 MB."""


class LocalScore(eqx.Module):
    """The log marginal likelihood of a node given its parents."""

    equivalent: ClassVar[bool] = False
    """Whether Markov-equivalent DAGs get the same score."""

    @abc.abstractmethod
    def lattice(
        self, node: Int[Array, ""], base: Int[Array, " b"], free: Int[Array, " k"]
    ) -> Float[Array, " 2**k"]:
        """Entry `mask` scores `base` plus each `free[i]` whose bit `i` is set in `mask`.

        Padding adds no parent. A node listed twice gives a meaningless entry.
        """

    def extensions(
        self, node: Int[Array, ""], base: Int[Array, " b"], extras: Int[Array, " m"]
    ) -> Float[Array, " m"]:
        """The score of `base` plus each one of `extras` in turn."""
        return jax.vmap(lambda extra: self.lattice(node, base, extra[None])[1])(extras)

    def joint_evidence(self, possible: Bool[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
        """Roughly the log score that each parent adds beside all the other possible ones.

        It points candidate selection to parents that help only together. Zero if it is not known.
        """
        return np.zeros(possible.shape)

    @property
    @abc.abstractmethod
    def cost(self) -> int:
        """The time and memory of scoring one set, in units of about 30 ns and 64 bytes."""


class FlatScore(LocalScore):
    """Zero for every family, which leaves the prior."""

    @property
    def cost(self) -> int:
        return 1

    def lattice(
        self, node: Int[Array, ""], base: Int[Array, " b"], free: Int[Array, " k"]
    ) -> Float[Array, " 2**k"]:
        return jnp.zeros(2 ** len(free))


class HostScore(FlatScore):
    """A score that JAX cannot trace. `Scorer` adds it to the prior of each set that is allowed."""

    @abc.abstractmethod
    def families(
        self, nodes: Int[np.ndarray, " m"], parents: Int[np.ndarray, "m width"]
    ) -> Float[np.ndarray, " m"]:
        """The score of each node given its parents."""


class Score(eqx.Module):
    """A model of the data, with its hyperparameters."""

    @abc.abstractmethod
    def _bind(self, data: Dataset) -> LocalScore:
        """Reduce the data to this score's statistics. Call with float64 enabled."""
