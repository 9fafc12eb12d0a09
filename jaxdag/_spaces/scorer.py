"""Scoring parent sets in bulk, from the host or inside a trace.

All work is cut into jobs of one shape, a node and a base set, which are run in batches that fit
a memory budget. One compilation then serves every node and every number of candidates. A job
whose node is -1 is skipped, and its sets get -inf.
"""

import abc
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxdag._graphs.dag import compacted, pad, parent_lists, selected
from jaxdag._graphs.draws import Draws
from jaxdag._model.copies import family_keys
from jaxdag._model.scores.base import Families
from jaxdag._model.weights import FamilyWeights
from jaxdag._support.compiling import compile_ahead, on_device
from jaxdag._support.control import EAGER, TRACED, Control
from jaxdag._support.errors import InputError
from jaxdag._support.forms import accelerated, batch_cost, by_platform, map_jobs
from jaxdag._support.runtime import (
    current_device,
    float64,
    namespace,
    parallel_map,
    running_on,
    threads,
)

MOST_CANDIDATES = 20
"""No table has more bits than this."""

SLOTS = 32
"""Lists of candidates have room for this many. On the host they grow if they must."""

SECONDS_PER_COST = 1.5e-8
"""About what a unit of `LocalScore.cost` takes on two cores."""

_LATTICE_COST = 2**15

Family = tuple[int, tuple[int, ...]]
"""A node, and some of its possible parents."""

JobNodes = Int[Any, " jobs"]
JobLists = Int[Any, "jobs _"]
Maxima = tuple[Int[Any, " jobs"], Float[Any, " jobs"]]


class BulkScorer(abc.ABC):
    """What tables and the choice of candidates ask of a model.

    Attributes:
        possible: The edges that have any weight.
        width: The most bits that a table can have.
        low_bits: How many bits of a table one lattice covers. No table has fewer.
    """

    control: Control

    def __init__(self, model: FamilyWeights, width: int, low_bits: int) -> None:
        self.model, self.required, self.cost = model, model.required, model.score.cost
        self.n, self.possible, self.width = len(model.required), model.possible, width
        self.low_bits = min(_lattice_bits(self.cost), width, low_bits)

    @abc.abstractmethod
    def lattices(self, nodes: JobNodes, bases: JobLists, free: JobLists) -> Float[Any, "jobs 2**k"]:
        """`FamilyWeights.lattice` of each job."""

    @abc.abstractmethod
    def extensions(self, nodes: JobNodes, bases: JobLists) -> Float[Any, "jobs n"]:
        """`FamilyWeights.extensions` of each job."""

    def lattice_maxima(self, nodes: JobNodes, bases: JobLists, free: JobLists) -> Maxima:
        """The bitmask of the best set in each job's lattice, and its log weight."""
        lattices = self.lattices(nodes, bases, free)
        return lattices.argmax(axis=1), lattices.max(axis=1)

    def joint_evidence(self) -> Float[Any, "n n"]:
        """`LocalScore.joint_evidence` of the possible edges."""
        return self.model.score.joint_evidence(self.possible)


class TracedScorer(BulkScorer):
    """Scores inside a trace, at its precision."""

    control = TRACED

    @classmethod
    def within(cls, model: FamilyWeights, entries: int) -> "TracedScorer":
        """For tables of that static size in all."""
        n = len(model.required)
        width = min(max(n - 1, 1), entries.bit_length() - 1, MOST_CANDIDATES)
        return cls(model, width, low_bits=int(np.clip((entries // n).bit_length() - 2, 1, 7)))

    def lattices(self, nodes: JobNodes, bases: JobLists, free: JobLists) -> Float[Any, "jobs 2**k"]:
        bases, sets = bases if bases.shape[1] > free.shape[1] else bases[:, :0], 2 ** free.shape[1]
        return _map_live(self.model.lattice, (nodes, bases, free), sets, sets * self.cost)

    def extensions(self, nodes: JobNodes, bases: JobLists) -> Float[Any, "jobs n"]:
        """Most jobs are padding, so the loop ends after the last real one."""
        order, bases = jnp.argsort(nodes < 0), compacted(bases, min(bases.shape[1], SLOTS))

        def in_batches() -> Array:
            size = min(_batch_size(self.n * self.cost, 32), len(nodes))

            def score(batch: Array, weights: Array) -> Array:
                jobs = lax.dynamic_slice_in_dim(order, batch * size, size)
                return weights.at[jobs].set(_extensions(self.model, nodes[jobs], bases[jobs]))

            skipped = jnp.full((len(nodes), self.n), -jnp.inf, float)
            return TRACED.fori_loop(-(-(nodes >= 0).sum() // size), score, skipped)

        return by_platform(in_batches)


class Scorer(BulkScorer):
    """Scores from the host, in float64 and on all cores.

    Attributes:
        core: The candidates of the user's search space.
        any_up_to: Every possible set of at most this size is in the space, candidate or not.
    """

    control = EAGER

    def __init__(self, model: FamilyWeights, names: tuple[str, ...]) -> None:
        self.names, self.max_parents = names, int(np.isfinite(model.size_weights).sum()) - 1
        width = int(np.clip(model.possible.sum(axis=0).max(), 1, MOST_CANDIDATES))
        # A wider lattice is slower to compile, and holds more sets that are too large.
        super().__init__(model, width, low_bits=int(np.clip(self.max_parents - 1, 2, 6)))
        self.low_bits = min(self.low_bits, _lattice_bits(self.compiled_model.score.cost))
        self.core, self.extra_parents = model.core & self.possible, int(model.extra_parents)
        self.listed = model.score.listed_sets()
        # A list can skip the steps that lead to a good set, so none of it is left to candidates.
        most = width if self.listed and not self.extra_parents else int(model.any_up_to)
        self.any_up_to = min(most, self.max_parents, width)
        self._extensions, self._maxima = _Answers(self.n), _Answers(2)

    def lattices(self, nodes: JobNodes, bases: JobLists, free: JobLists) -> Float[Any, "jobs 2**k"]:
        sets = 2 ** free.shape[1]
        return self._run(
            _lattices,
            sets,
            lambda j, mask: np.hstack([bases[j], selected(free[j], mask)]),
            nodes,
            bases,
            free,
        )

    def extensions(self, nodes: JobNodes, bases: JobLists) -> Float[Any, "jobs n"]:
        """`extend`, with each answer remembered."""
        return self._extensions(self.extend, nodes, compacted(bases, bases.shape[1]))

    def lattice_maxima(self, nodes: JobNodes, bases: JobLists, free: JobLists) -> Maxima:
        """Each answer is remembered, since the draws of a posterior share most families."""
        bits, maxima = free.shape[1], super().lattice_maxima

        def compute(children: JobNodes, lists: JobLists) -> Float[np.ndarray, "jobs 2"]:
            return np.column_stack(maxima(children, lists[:, bits:], lists[:, :bits]))

        masks, weights = self._maxima(compute, nodes, np.hstack([free, bases])).T
        return masks.clip(0).astype(int), weights

    def extensions_of(self, families: Sequence[Family]) -> Float[np.ndarray, "families n"]:
        """`extensions`, for Python lists."""
        nodes = np.array([node for node, _ in families], np.int32)
        return self.extensions(
            nodes,
            pad(
                [base for _, base in families], max((len(base) for _, base in families), default=1)
            ),
        )

    def extend(self, nodes: int | JobNodes, bases: JobLists) -> Float[np.ndarray, "jobs n"]:
        """`FamilyWeights.extensions` of each base set."""
        children = np.broadcast_to(np.asarray(nodes, np.int32), len(bases))

        def members(jobs: np.ndarray, added: np.ndarray) -> np.ndarray:
            return np.column_stack([bases[jobs], np.where(added == children[jobs], -1, added)])

        return self._run(_extensions, self.n, members, children, bases)

    def of_dags(self, dags: Draws) -> Float[np.ndarray, " draws"]:
        """The log weights of whole DAGs."""
        nodes, parents, places = dags.distinct()
        weights = self.lattices(nodes.astype(np.int32), parents, parents[:, :0])[:, 0]
        return weights[places].sum(axis=1)

    def toggles(self, node: int, base: Int[np.ndarray, " k"]) -> Float[np.ndarray, " n"]:
        """`FamilyWeights.toggles` of one family."""
        members = functools.partial(toggled_sets, node, base)
        nodes = np.array([node], np.int32)
        return self._run(_toggles, self.n, lambda _, u: members(u), nodes, base[None], most=1)[0]

    def joint_evidence(self) -> Float[Any, "n n"]:
        with float64():
            return super().joint_evidence()

    def small_sets(
        self, node: int, most: int
    ) -> tuple[Int[np.ndarray, "sets _"], Float[np.ndarray, " sets"]]:
        """A node's allowed sets of at most `most` parents, and their log weights."""
        if self.listed:
            children, sets = self.listed
            sets = sets[children == node]
            sets = sets[(sets >= 0).sum(axis=1) <= most, : max(most, 1)]
            weights = self.lattices(np.full(len(sets), node, np.int32), sets, sets[:, :0])[:, 0]
            return sets[weights > -np.inf], weights[weights > -np.inf]
        # Each set is a smaller one plus its last member, and the empty set is its own base.
        others, most = np.flatnonzero(self.possible[:, node]).tolist(), max(most, 1)
        combinations = (itertools.combinations(others, size) for size in range(most))
        bases = pad(list(itertools.chain(*combinations)), most)
        weights, nodes = self.extend(node, bases), np.arange(self.n, dtype=np.int32)
        later = (nodes > bases.max(axis=1, keepdims=True)) & (nodes != node)
        later[0, node] = True
        base, last = np.nonzero(later & np.isfinite(weights))
        sets = bases[base]
        sets[np.arange(len(sets)), (sets >= 0).sum(axis=1)] = np.where(last == node, -1, last)
        return sets, weights[base, last]

    def count_sets(self, most: int) -> int:
        """How many sets of at most `most` possible parents there are to score."""
        if self.listed:
            return len(self.listed[0])
        counts = self.possible.sum(axis=0).tolist()
        return sum(math.comb(count, size) for count in counts for size in range(most + 1))

    @functools.cached_property
    def compiled_model(self) -> FamilyWeights:
        """The model with the `compiled_part` of its score, padded and on the device."""
        with float64():
            part = self.model.score.compiled_part()
            return jax.device_put(dataclasses.replace(self.model, score=part).padded())

    def compile_ahead(self) -> None:
        """Begin to compile the lattices on another core, unless a user wrote the score."""
        model, device = self.compiled_model, current_device()
        if threads(device) == 1 or not model.score.always_finite:
            return
        with float64(), running_on(device):
            size = _batch_size(2**self.low_bits * model.score.cost)
            shapes = (size,), (size, self._base_width(1)), (size, self.low_bits)
            compile_ahead(_lattices, device, model, *(np.zeros(s, np.int32) for s in shapes))

    def _base_width(self, largest: int) -> int:
        """Nearly all bases fit one width, for which one compilation then serves."""
        return 16 * -(-largest // 16) if self.max_parents > 6 else max(self.max_parents, 1)

    def _run(
        self,
        batched: Callable[..., Array],
        sets: int,
        members: Callable[[np.ndarray, np.ndarray], np.ndarray],
        *jobs: np.ndarray,
        most: int = 2**12,
    ) -> Float[np.ndarray, "jobs sets"]:
        """Run jobs of a node and a base. `members(jobs, sets)` lists the parents of some sets."""
        nodes, bases, *rest = jobs
        sizes = (bases >= 0).sum(axis=1)
        live = np.flatnonzero((nodes >= 0) & (sizes <= self.max_parents))
        bases = compacted(bases, self._base_width(int(sizes[live].max(initial=1))))
        weights = np.full((len(nodes), sets), -np.inf)
        self._compute(batched, weights, live, (nodes, bases, *rest), most)

        def families_at(rows: np.ndarray, columns: np.ndarray) -> Families:
            return nodes[rows], members(rows, columns)

        self.model.score.add_host_part(weights, families_at)
        if not self.model.score.always_finite and not (sound := weights < np.inf).all():
            name = self.names[nodes[sound.all(axis=1).argmin()]]
            raise InputError(
                f"The score is NaN or +inf for a parent set of {name!r}. "
                "Return a number, or -inf to rule the set out."
            )
        return weights

    def _compute(
        self,
        batched: Callable[..., Array],
        weights: Float[np.ndarray, "jobs sets"],
        live: Int[np.ndarray, " live"],
        jobs: Sequence[np.ndarray],
        most: int,
    ) -> None:
        """Write the compiled part of the `live` jobs' weights, for at most so many in a call."""
        model, sets = self.compiled_model, weights.shape[1]

        def run_batch(start: int) -> None:
            rows = live[start : start + size]
            batch = [array[np.resize(rows, size)] for array in jobs]
            batch[0][len(rows) :] = -1
            weights[rows] = on_device(batched, model, *batch)[: len(rows), :sets]

        with float64(), running_on(current_device()):
            padded_sets = sets if batched is _lattices else len(model.required)
            size = min(_batch_size(padded_sets * model.score.cost), most)
            parallel_map(run_batch, range(0, len(live), size))


class NumPyScorer(Scorer):
    """For small tables of a score that `takes_numpy`. Each is one lattice, and none is compiled."""

    def __init__(self, model: FamilyWeights, names: tuple[str, ...]) -> None:
        super().__init__(model, names)
        self.low_bits = self.width

    def _compute(
        self,
        batched: Callable[..., Array],
        weights: Float[np.ndarray, "jobs sets"],
        live: Int[np.ndarray, " live"],
        jobs: Sequence[np.ndarray],
        most: int,
    ) -> None:
        assert batched is _lattices
        part = self.model.score.compiled_part()
        model = jax.device_get(dataclasses.replace(self.model, score=part))
        with np.errstate(all="ignore"):  # The sets that are ruled out may have no score.
            for row in live:
                weights[row] = model.lattice(*(array[row] for array in jobs))


class _Answers:
    """Remembers a row of so many numbers for each job."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._known: dict[bytes, Float[np.ndarray, " width"]] = {}

    def __call__(
        self, compute: Callable[[JobNodes, JobLists], Any], nodes: JobNodes, lists: JobLists
    ) -> Float[np.ndarray, "jobs width"]:
        live, answers = np.flatnonzero(nodes >= 0), np.full((len(nodes), self._width), -np.inf)
        keys = family_keys(nodes[live], lists[live])
        if new := {key: row for row, key in zip(live, keys, strict=True) if key not in self._known}:
            unknown = (array[list(new.values())].astype(np.int32) for array in (nodes, lists))
            self._known |= zip(new, compute(*unknown), strict=True)
        for row, key in zip(live, keys, strict=True):
            answers[row] = self._known[key]
        return answers


def _lattice_bits(cost: int) -> int:
    return int(np.log2(max(_LATTICE_COST / cost, 4)))


def _batch_size(cost: int, most_on_cpu: int = 2**12) -> int:
    """How many jobs of that cost make a call worth its overhead, within the memory."""
    if accelerated():
        return int(np.clip(batch_cost() // cost, 1, 2**12))
    # A CPU runs them in turn, in the room of one.
    return int(np.clip(_LATTICE_COST // 2 // cost, 8, most_on_cpu))


def families_of(dags: Bool[Any, "*dags n n"]) -> Int[Any, "*dags n _"]:
    """`parent_lists`, as wide as they need be on the host, and with `SLOTS` in a trace."""
    on_host = namespace(dags) is np
    width = int(dags.sum(axis=-2).max(initial=1)) if on_host else min(dags.shape[-1], SLOTS)
    return parent_lists(dags, width)


def toggled_sets(
    node: int, base: Int[np.ndarray, " k"], toggled: Int[np.ndarray, " sets"]
) -> Int[np.ndarray, "sets k+1"]:
    """The parent sets that some entries of `FamilyWeights.toggles` weigh."""
    same = toggled[:, None] == base
    added = np.where(same.any(axis=1) | (toggled == node), -1, toggled)
    return np.column_stack([np.where(same, -1, base), added])


def _lattices(model: FamilyWeights, *jobs: Int[Array, "jobs ..."]) -> Float[Array, "jobs sets"]:
    return _map_live(model.lattice, jobs, 2 ** jobs[2].shape[1])


def _extensions(model: FamilyWeights, *jobs: Int[Array, "jobs ..."]) -> Float[Array, "jobs n"]:
    return _map_live(model.extensions, jobs, len(model.required))


def _toggles(model: FamilyWeights, *jobs: Int[Array, "jobs ..."]) -> Float[Array, "jobs n"]:
    return _map_live(model.toggles, jobs, len(model.required))


def _map_live(
    score: Callable[..., Array], jobs: tuple[Array, ...], sets: int, cost: int = 1
) -> Float[Array, "jobs sets"]:
    """A job whose node is -1 gets -inf, and takes a CPU no time."""
    skipped = jnp.full(sets, -jnp.inf, float)

    def one(job: tuple[Array, ...]) -> Array:
        if accelerated():  # A batched branch would copy the statistics for every job.
            return jnp.where(job[0] >= 0, score(*job), skipped)
        return lax.cond(job[0] >= 0, lambda: score(*job).astype(skipped.dtype), lambda: skipped)

    return map_jobs(one, jobs, cost)
