"""A model: the local score, the prior and the knowledge, as one weight for each parent set."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdag._data.counting import rounded_up
from jaxdag._data.dataset import Dataset
from jaxdag._graphs.dag import selected
from jaxdag._model.knowledge import resolve_knowledge
from jaxdag._model.priors import Prior, prior_weights
from jaxdag._model.scores.additive import Additive
from jaxdag._model.scores.base import BaseScore, FlatScore, LocalScore, Node, NodeList
from jaxdag._model.scores.bdeu import BDeu
from jaxdag._model.scores.bge import BGe
from jaxdag._model.scores.dag_wishart import DAGWishart
from jaxdag._model.scores.glm import GLM
from jaxdag._model.scores.mixed_score import Mixed
from jaxdag._model.scores.penalised import BIC, FNML
from jaxdag._model.scores.shared_slices import bind_score
from jaxdag._model.search_space import SearchSpace, resolve_space
from jaxdag._support.errors import InputError, check_choice
from jaxdag._support.runtime import namespace

SCORES: dict[str, BaseScore] = {
    "bge": BGe(),
    "bdeu": BDeu(),
    "glm": GLM(),
    "additive": Additive(),
    "mixed": Mixed(),
    "dag_wishart": DAGWishart(),
    "bic": BIC(),
    "fnml": FNML(),
}


class FamilyWeights(eqx.Module):
    """The unnormalised log posterior of a DAG is the sum of its families' log weights.

    A parent set is in the search space if it has at most `extra_parents` members that are not
    `core`, or at most `any_up_to` members in all. Until it is scored, its arrays may be NumPy's.
    """

    score: LocalScore
    size_weights: Float[Any, " n+1"]
    edge_weights: Float[Any, "n n"]
    required: Bool[Any, "n n"]
    core: Bool[Any, "n n"]
    extra_parents: Int[Any, ""]
    any_up_to: Int[Any, ""]

    @property
    def possible(self) -> Bool[Any, "n n"]:
        """The edges that have any weight."""
        return (self.edge_weights > -np.inf) & (self.size_weights[1] > -np.inf)

    def prior(self) -> "FamilyWeights":
        """The same weights without the data."""
        return dataclasses.replace(self, score=FlatScore())

    def likelihood(self) -> "FamilyWeights":
        """The score alone, of all sets that are no larger than this model's."""
        n = len(self.core)
        return dataclasses.replace(
            self,
            size_weights=np.where(self.size_weights > -np.inf, 0, -np.inf),
            edge_weights=np.where(np.eye(n), -np.inf, 0),
            required=np.zeros((n, n), bool),
            core=np.ones((n, n), bool),
        )

    def padded(self) -> "FamilyWeights":
        """With variables that have no edges, up to one of a few sizes, if the score can take them.

        One compiled program then serves many tables.
        """
        n = len(self.core)
        extra = padded_nodes(n) - n
        if (score := self.score.padded(n + extra)) is None:
            return self
        sizes, edges = (
            np.pad(weights, (0, extra), constant_values=-np.inf)
            for weights in jax.device_get((self.size_weights, self.edge_weights))
        )
        required, core = (np.pad(x, (0, extra)) for x in jax.device_get((self.required, self.core)))
        limits = self.extra_parents, self.any_up_to
        return FamilyWeights(score, sizes, edges, required, core, *limits)

    def lattice(self, node: Node, base: NodeList, free: NodeList) -> Float[Array, " 2**k"]:
        """`LocalScore.lattice` with the prior. A set that is ruled out gets -inf."""
        xp = namespace(self, node, base, free)
        base = base if len(base) else xp.full(1, -1, np.int32)
        added = selected(free, xp.arange(2 ** len(free), dtype=np.int32))
        return self._with_prior(self.score.lattice(node, base, free), node, base, added)

    def family(self, node: Node, parents: NodeList) -> Float[Array, ""]:
        """The log weight of one parent set."""
        return self.lattice(node, parents, parents[:0])[0]

    def extensions(self, node: Node, base: NodeList) -> Float[Array, " n"]:
        """Entry u weighs `base` plus u, or is -inf if u is in it. Entry `node` weighs `base`."""
        nodes = jnp.arange(len(self.required), dtype=jnp.int32)
        present = (nodes[:, None] == base).any(axis=1)
        extras = jnp.where(present | (nodes == node), -1, nodes)
        scores = self.score.extensions(node, base, extras)
        return jnp.where(present, -jnp.inf, self._with_prior(scores, node, base, extras[:, None]))

    def toggles(self, node: Node, base: NodeList) -> Float[Array, " n"]:
        """As `extensions`, but entry u weighs `base` less u if u is in it. Padding must be last."""
        nodes = jnp.arange(len(self.required), dtype=jnp.int32)
        present, others = (nodes[:, None] == base).any(axis=1), jnp.where(nodes == node, -1, nodes)
        scores = self.score.toggles(node, base, others)
        return self._with_prior(scores, node, base, others[:, None], jnp.where(present, -1, 1))

    def log_priors(
        self, nodes: Int[np.ndarray, " sets"], parents: Int[np.ndarray, "sets width"]
    ) -> Float[np.ndarray, " sets"]:
        """What the prior and the knowledge add to the scores of some families, on the host."""

        def total(of_edges: np.ndarray) -> np.ndarray:
            return np.where(parents >= 0, of_edges[parents, nodes[:, None]], 0).sum(axis=1)

        sizes, complete = (parents >= 0).sum(axis=1), self.required.sum(axis=0)[nodes]
        in_space = (total(~self.core) <= self.extra_parents) | (sizes <= self.any_up_to)
        prior = self.size_weights[sizes] + total(self.edge_weights)
        return np.where(in_space & (total(self.required) == complete), prior, -np.inf)

    def _with_prior(
        self,
        scores: Float[Array, " sets"],
        node: Node,
        base: NodeList,
        added: Int[Array, "sets k"],
        signs: Int[Array, " sets"] | int = 1,
    ) -> Float[Array, " sets"]:
        xp = namespace(scores, base)

        def total(of_parent: Array) -> Array:
            padded = xp.append(of_parent, np.zeros(1, of_parent.dtype))
            return padded[base].sum() + signs * padded[added].sum(axis=1)

        required = self.required[:, node].astype(jnp.int32)
        sizes = total(xp.ones_like(required))
        prior = self.size_weights[sizes] + total(self.edge_weights[:, node])
        outside = total((~self.core[:, node]).astype(jnp.int32))
        in_space = (outside <= self.extra_parents) | (sizes <= self.any_up_to)
        return xp.where(in_space & (total(required) == required.sum()), scores + prior, -jnp.inf)


def padded_nodes(n: int) -> int:
    """The number of nodes that programs are compiled for."""
    return max(rounded_up(n, 16), 8 * -(-n // 8))


def as_score(score: str | BaseScore, data: Dataset | None) -> BaseScore:
    """The score that a name stands for. "auto" follows the kinds of the columns."""
    if isinstance(score, BaseScore):
        return score
    if callable(score) and not isinstance(score, type):
        raise InputError("score is a function. Give it as jaxdag.CustomScore(function).")
    check_choice("score", score, ["auto", *SCORES])
    if score != "auto":
        return SCORES[score]
    return SCORES[data.types.default_score if data else "bge"]


def build_weights(
    data: Dataset, score: str | BaseScore = "auto", prior: str | Prior = "fair", **knowledge: Any
) -> FamilyWeights:
    """Check the settings against the data, and combine them. Call with float64 enabled."""
    local = bind_score(as_score(score, data), data)
    return combine(
        local, data.names, impossible_edges(data), prior, left_out=data.left_out, **knowledge
    )


def impossible_edges(data: Dataset) -> dict[str, Bool[Any, "n n"]]:
    """The edges that the data rule out, under the reason."""
    constant = data.constant()
    into_inputs = np.ones((len(constant), 1), bool) & data.inputs()
    return {
        "join a constant column": constant[:, None] | constant,
        "lead into a variable that is lagged, static or set in every row": into_inputs,
    }


def combine(
    local: LocalScore,
    names: tuple[str, ...],
    impossible: dict[str, Bool[np.ndarray, "n n"]],
    prior: str | Prior,
    space: SearchSpace | None = None,
    **knowledge: Any,
) -> FamilyWeights:
    """A bound score with its prior, search space and `resolve_knowledge`."""
    sizes, edges = prior_weights(prior, names)
    known = resolve_knowledge(names, impossible, edges, **knowledge)
    core, extra_parents, any_up_to = resolve_space(space, names, known.required)
    most = min(known.max_parents, max(core.sum(axis=0).max() + extra_parents, any_up_to))
    if listed := local.listed_sets():
        most = min(most, listed[1].shape[1])
    ruled_out = known.forbidden | (~core & (extra_parents == any_up_to == 0))
    sizes = np.where(np.arange(len(sizes)) > most, -np.inf, sizes)
    edges = np.where(ruled_out, -np.inf, np.where(known.required, 0, edges))
    fields = sizes, edges, known.required, core, np.int32(extra_parents), np.int32(any_up_to)
    return FamilyWeights(local, *fields)
