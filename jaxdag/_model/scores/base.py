"""What a score must offer.

A `BaseScore` holds a user's hyperparameters. Bound to a dataset it gives a `LocalScore`, a pytree
of sufficient statistics with one job: to score a *lattice* of parent sets, made of a fixed base
plus every subset of a few free nodes. Single families, whole tables and one-parent extensions are
all lattices, and the sets of one lattice share most of their work.

Lists of nodes have a fixed length and are padded with -1.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdag._data.dataset import Dataset
from jaxdag._data.encoding import Encoding
from jaxdag._data.moments import Weights
from jaxdag._graphs.draws import Draws
from jaxdag._model.conjugate import Conjugate, Dirichlet
from jaxdag._model.gaps.scores import FamilyModels
from jaxdag._model.normal_wishart import NormalWishart
from jaxdag._support.compiling import on_device
from jaxdag._support.control import control_of
from jaxdag._support.forms import accelerated
from jaxdag._support.runtime import as_float, namespace

Node = Int[Array, ""]
NodeList = Int[Array, " _"]
Families = tuple[Int[np.ndarray, " m"], Int[np.ndarray, "m width"]]
"""Some nodes, and a list of parents for each."""

_JOBS_AT_ONCE = 1024


class LocalScore(eqx.Module):
    """The log marginal likelihood of a node given its parents."""

    equivalent: ClassVar[bool] = False
    """Whether Markov-equivalent DAGs get the same score."""

    always_finite: ClassVar[bool] = True
    """Whether every parent set is sure to get a finite score."""

    plain: ClassVar[bool] = False
    """Whether scoring is sure to take no sort, scatter or call to a library."""

    interacts: ClassVar[bool] = True
    """Whether parents can help only together in a way that `joint_evidence` does not show."""

    saturates: ClassVar[bool] = False
    """Whether further parents cost nothing once each row has a cell of its own."""

    takes_numpy: ClassVar[bool] = False
    """Whether `lattice` also runs on NumPy arrays, without JAX."""

    @abc.abstractmethod
    def lattice(self, node: Node, base: NodeList, free: NodeList) -> Float[Array, " 2**k"]:
        """Entry `mask` scores `base` plus each `free[i]` whose bit `i` is set in `mask`.

        Padding adds no parent. A node listed twice gives a meaningless entry.
        """

    def extensions(self, node: Node, base: NodeList, extras: NodeList) -> Float[Array, " m"]:
        """The score of `base` plus each one of `extras` in turn."""
        return jax.vmap(lambda extra: self.lattice(node, base, extra[None])[1])(extras)

    def deletions(self, node: Node, base: NodeList) -> Float[Array, " k"]:
        """The score of `base` less each of its members in turn. Its padding must come last."""

        def delete(place: Array, scores: Array) -> Array:
            lesser = jnp.where(jnp.arange(len(base)) == place, -1, base)
            return scores.at[place].set(self.lattice(node, lesser, base[:0])[0])

        return lax.fori_loop(0, (base >= 0).sum(), delete, jnp.zeros(len(base)))

    def toggles(self, node: Node, base: NodeList, others: NodeList) -> Float[Array, " m"]:
        """`extensions`, but a member of `base` is deleted. The base's padding must come last."""
        matches = (others[:, None] == base) & (base >= 0)
        present = matches.any(axis=1)
        lesser = jnp.where(matches, self.deletions(node, base), 0).sum(axis=1)
        greater = self.extensions(node, base, jnp.where(present, -1, others))
        return jnp.where(present, lesser, greater)

    def families(self, nodes: np.ndarray, parents: np.ndarray) -> Float[np.ndarray, " m"]:
        """The score of each node given its parents, called from the host."""
        return on_device(_families, self, nodes.astype(np.int32), parents)

    def joint_evidence(self, possible: Bool[Any, "n n"]) -> Float[Any, "n n"]:
        """Roughly the log score that each parent adds beside all the other possible ones.

        It points candidate selection to parents that help only together. Zero if it is not known.
        """
        return namespace(possible).zeros(possible.shape)

    @property
    def cost(self) -> int:
        """The time and memory of scoring one set, in units of about 30 ns and 64 bytes."""
        return 1

    @property
    def cost_of_large_sets(self) -> int:
        """The `cost` of a set with ten parents or more."""
        return self.cost

    @property
    def called_back(self) -> Bool[np.ndarray, " n"] | None:
        """The children that have a host part, if compiled code may call `add_host_part`.

        That must then use no JAX, and must not fail.
        """
        return None

    def padded(self, n: int) -> "LocalScore | None":
        """The same scores, with further variables up to so many, or None if it takes none."""
        return None

    def of_node(self, node: Node) -> "LocalScore":
        """The score with the statistics of the rows in which that node was not set."""
        return self

    def listed_sets(self) -> Families | None:
        """The only families that have a score, if it is a list of them."""
        return None

    def compiled_part(self) -> "LocalScore":
        """The part of the score that JAX computes. `add_host_part` adds the rest."""
        return self

    def add_host_part(self, log_weights: np.ndarray, families_at: Callable[..., Families]) -> None:
        """Add in place to a matrix of log weights. `families_at(rows, columns)` gives its sets."""

    @staticmethod
    def by_regime(scores: Sequence[Any], regimes: Int[np.ndarray, " n"]) -> "LocalScore":
        """One score of this kind for each regime, as one."""
        return _ByRegime(scores, regimes)


class FlatScore(LocalScore):
    """Zero for every family, which leaves the prior."""

    takes_numpy: ClassVar[bool] = True

    def padded(self, n: int) -> LocalScore:
        return self

    def lattice(self, node: Node, base: NodeList, free: NodeList) -> Float[Array, " 2**k"]:
        return namespace(node, free).zeros(2 ** len(free))


class ByChild(LocalScore):
    """`score`, except that the flagged `children` take `other`."""

    score: LocalScore
    other: LocalScore
    children: Bool[Any, " n"]

    @property
    def interacts(self) -> bool:  # type: ignore[override]
        return self.score.interacts or self.other.interacts

    @property
    def cost(self) -> int:
        return max(self.score.cost, self.other.cost)

    def lattice(self, node: Node, base: NodeList, free: NodeList) -> Float[Array, " 2**k"]:
        return self._either(node, lambda score: score.lattice(node, base, free))

    def extensions(self, node: Node, base: NodeList, extras: NodeList) -> Float[Array, " m"]:
        return self._either(node, lambda score: score.extensions(node, base, extras))

    def toggles(self, node: Node, base: NodeList, others: NodeList) -> Float[Array, " m"]:
        return self._either(node, lambda score: score.toggles(node, base, others))

    def joint_evidence(self, possible: Bool[Any, "n n"]) -> Float[Any, "n n"]:
        return self.score.joint_evidence(possible)

    def _either(self, node: Node, ask: Callable[[LocalScore], Array]) -> Array:
        if accelerated():  # A batched branch would copy the statistics for every job.
            return jnp.where(self.children[node], ask(self.other), ask(self.score))
        return lax.cond(self.children[node], lambda: ask(self.other), lambda: ask(self.score))


class HostScore(LocalScore):
    """A score that JAX cannot trace. It is asked only for the sets that the prior allows."""

    always_finite: ClassVar[bool] = False

    @abc.abstractmethod
    def families(self, nodes: np.ndarray, parents: np.ndarray) -> Float[np.ndarray, " m"]: ...

    def lattice(self, node: Node, base: NodeList, free: NodeList) -> Float[Array, " 2**k"]:
        raise TypeError("A score on the host cannot be traced.")

    def compiled_part(self) -> LocalScore:
        return FlatScore()

    def add_host_part(self, log_weights: np.ndarray, families_at: Callable[..., Families]) -> None:
        for start in range(0, len(log_weights), _JOBS_AT_ONCE):
            rows, columns = np.nonzero(np.isfinite(log_weights[start : start + _JOBS_AT_ONCE]))
            log_weights[start + rows, columns] += self.families(*families_at(start + rows, columns))

    @staticmethod
    def by_regime(scores: Sequence[Any], regimes: Int[np.ndarray, " n"]) -> LocalScore:
        return _HostByRegime(scores, regimes)


class _ByRegime(LocalScore):
    """Each node takes the score of its regime. An array that all of them share is held once."""

    shared: LocalScore
    stacked: LocalScore
    regimes: Int[Array, " n"]

    def __init__(self, scores: Sequence[LocalScore], regimes: Int[Any, " n"]) -> None:
        same = jax.tree.map(lambda first, *rest: all(first is other for other in rest), *scores)
        differing = [eqx.filter(score, same, inverse=True) for score in scores]
        self.shared, self.regimes = eqx.filter(scores[0], same), regimes
        self.stacked = jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *differing)

    @property
    def always_finite(self) -> bool:  # type: ignore[override]
        return self.shared.always_finite

    @property
    def plain(self) -> bool:  # type: ignore[override]
        return self.shared.plain

    @property
    def interacts(self) -> bool:  # type: ignore[override]
        return self.shared.interacts

    @property
    def saturates(self) -> bool:  # type: ignore[override]
        return self.shared.saturates

    @property
    def cost(self) -> int:
        return eqx.combine(self.shared, self.stacked).cost

    def of_node(self, node: Node) -> LocalScore:
        return self._of_regime(self.regimes[node])

    def lattice(self, node: Node, base: NodeList, free: NodeList) -> Float[Array, " 2**k"]:
        return self.of_node(node).lattice(node, base, free)

    def extensions(self, node: Node, base: NodeList, extras: NodeList) -> Float[Array, " m"]:
        return self.of_node(node).extensions(node, base, extras)

    def toggles(self, node: Node, base: NodeList, others: NodeList) -> Float[Array, " m"]:
        return self.of_node(node).toggles(node, base, others)

    def joint_evidence(self, possible: Bool[Any, "n n"]) -> Float[Any, "n n"]:
        def add(regime: Any, total: Any) -> Any:
            into_regime = possible & (self.regimes == regime)
            return total + self._of_regime(regime).joint_evidence(into_regime)

        zeros = super().joint_evidence(possible)
        return control_of(possible).fori_loop(self.regimes.max() + 1, add, zeros)

    def _of_regime(self, regime: Any) -> LocalScore:
        return eqx.combine(self.shared, jax.tree.map(lambda leaf: leaf[regime], self.stacked))


class _HostByRegime(HostScore):
    scores: Sequence[HostScore]
    regimes: Int[np.ndarray, " n"]

    @property
    def cost(self) -> int:
        return self.scores[0].cost

    def families(self, nodes: np.ndarray, parents: np.ndarray) -> Float[np.ndarray, " m"]:
        result = np.zeros(len(nodes))
        for regime, score in enumerate(self.scores):
            chosen = self.regimes[nodes] == regime
            result[chosen] = score.families(nodes[chosen], parents[chosen])
        return result


class BaseScore(eqx.Module):
    """A model of the data, with its hyperparameters."""

    _imputes: ClassVar[bool] = False
    """Whether it can draw missing values, for which it has `_family_models`."""

    def _usable(self, data: Dataset) -> Dataset:
        """The data without any rows that this score cannot use. It warns of those."""
        return data

    def _bind(self, data: Dataset) -> LocalScore:
        """Reduce the data, which may be traced, to this score's statistics."""
        scores = [self._bind_rows(data, weights) for weights in data.regime_weights()]
        return scores[0] if len(scores) == 1 else scores[0].by_regime(scores, data.regimes)

    def _bind_on_host(self, data: Dataset) -> LocalScore:
        """The same scores, in the quickest form. That need not be one that JAX can trace."""
        return self._bind(data)

    @abc.abstractmethod
    def _bind_rows(self, data: Dataset, weights: Weights) -> LocalScore:
        """The statistics of one regime's rows. Units and levels are those of all the data."""

    def _conjugate(self, data: Dataset) -> Conjugate | None:
        """The posterior of the parameters, if the score has a prior for them."""
        return None

    def _parameters(self, data: Dataset, dags: Draws) -> Conjugate | None:
        """`_conjugate`, with whatever else the families of these DAGs need."""
        return self._conjugate(data)

    def _family_models(self, data: Dataset) -> FamilyModels:
        """The same model, in the form that scores completed copies of a table with gaps."""
        raise NotImplementedError

    def _hyperparameters(self, n: int) -> dict[str, tuple[float, float]]:
        """Each hyperparameter that the evidence can fit: its value, and what it must exceed."""
        return {}

    def _warning(self, data: Dataset) -> str | None:
        """A warning, if the hyperparameters do not suit the data."""
        return None


def conjugate_of(
    data: Dataset,
    encoding: Encoding,
    normal: Callable[[Weights], NormalWishart] | None = None,
    ess: float = 1.0,
) -> Conjugate:
    """Collect each regime's posterior. `normal` gives that of the terms in some rows.

    Without it, all variables are categorical.
    """
    where = namespace(data.weights).where
    regimes = [where(weights.any(), weights, data.weights) for weights in data.regime_weights()]
    normals, dirichlet = None, None
    if normal:
        normals = NormalWishart.stack(list(map(normal, regimes)))
    discrete = encoding.discrete.categorical if normal else np.ones(len(data.names), bool)
    if discrete.any():
        codes, _, counts = zip(*(data.distinct_rows(discrete, w) for w in regimes), strict=True)
        dirichlet = Dirichlet(codes[0], namespace(counts).stack(counts), as_float(ess))
    return Conjugate(encoding, data.regimes, data.inputs(), normals, dirichlet)


def _families(score: LocalScore, nodes: Array, parents: Array) -> Float[Array, " m"]:
    return jax.vmap(lambda node, base: score.lattice(node, base, base[:0])[0])(nodes, parents)
