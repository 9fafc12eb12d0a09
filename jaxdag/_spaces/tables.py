"""The log weights of all subsets of each node's candidates, from which a `Space` is made."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdag._graphs.dag import parent_lists
from jaxdag._model.weights import FamilyWeights
from jaxdag._spaces import lattice
from jaxdag._spaces.candidates import LEAST_CANDIDATES
from jaxdag._spaces.codebook import Codebook, Codes
from jaxdag._spaces.colouring import colouring, colouring_shape
from jaxdag._spaces.precision import LARGEST_SINGLE, SPLIT, stored
from jaxdag._spaces.pruning import prunable, pruned_table
from jaxdag._spaces.scorer import MOST_CANDIDATES, SLOTS, BulkScorer, TracedScorer
from jaxdag._spaces.space import Space, uses_of
from jaxdag._support.compiling import compiled
from jaxdag._support.control import control_of
from jaxdag._support.runtime import Filtered, float64, is_traced, namespace

Queries = Literal["sums", "shares"]
"""What a `Space` is to answer: sums and draws, or `Space.share` as well."""


class WeightTables(eqx.Module):
    """All nodes' tables in one NumPy or JAX array, laid out as `lattice` describes.

    Attributes:
        starts: Where each node's table begins.
        logs: The log weights, less the maximum of their node's.
        widths: For each entry, the number of bits of its table.
        maxima: Each node's maximum.
        required: The codes of the sparsest DAG that has any weight.
    """

    codebook: Codebook
    starts: Int[Any, " n"]
    logs: Float[Any, " entries"]
    widths: lattice.Widths
    maxima: Float[Any, " n"]
    required: Codes

    @property
    def spread(self) -> Float[Any, ""]:
        """The most log weight that any node gains from its optional parents."""
        return -self.logs[self.starts + self.required].min()

    def table(self, node: int) -> Float[np.ndarray, " sets"]:
        """One node's log weights by bitmask, on the host."""
        size = 2 ** int(self.codebook.bits[node].max()).bit_length()
        return self.logs[self.starts[node] :][:size] + self.maxima[node]

    def relative_scores(self, codes: Codes) -> Float[Any, "*draws"]:
        """Each DAG's log score, less the sum of the `maxima`."""
        return self.logs[self.starts + codes].sum(axis=-1)

    def log_scores(self, codes: Codes) -> Float[Any, "*draws"]:
        """The unnormalised log posterior of each DAG."""
        return self.relative_scores(codes) + self.maxima.sum()

    def start_from(self, dags: Bool[Any, "*draws n n"]) -> Codes:
        """The codes of some DAGs, less what the tables give no weight."""
        codes = self.codebook.encode(dags)
        return namespace(codes).where(
            self.logs[self.starts + codes] > -np.inf, codes, self.required
        )

    def padded(self, n: int) -> "WeightTables":
        """With further nodes that have no candidates, for a `space` of that size on the host."""
        book, more = self.codebook, (0, n - len(self.starts))
        shape = more, (0, max(min(SLOTS, n - 1) - book.bits.shape[1], 0))
        book = Codebook(
            np.pad(book.candidates, shape, constant_values=-1), np.pad(book.bits, shape)
        )
        # Their only set is one that has a weight. That adds a constant to every energy.
        starts = np.pad(self.starts, more, constant_values=self.starts[0] + self.table(0).argmax())
        return dataclasses.replace(
            self, codebook=book, starts=starts, required=np.pad(self.required, more)
        )

    def space(self, queries: Queries = "sums", dtype: Any = None) -> Space:
        """The form that kernels query. By default it is in float32, and split if need be."""
        bits = min(self.codebook.bits.shape[1], MOST_CANDIDATES)
        return Space(*self._space_fields(bits, queries, dtype))

    def _space_fields(self, bits: int, queries: Queries, dtype: Any) -> list[Array]:
        book, dtype = self.codebook, dtype or chain_dtype(self.spread)
        logs = self.logs if dtype == SPLIT else self.logs.astype(dtype)
        with jax.enable_x64(False) if logs.dtype == np.float32 else float64():
            transform: Any = _transform if is_traced(logs) else compiled(_transform)
            options = Filtered((bits, queries, np.dtype(dtype).name))
            transforms = transform(*jax.device_put((logs, self.widths, options)))
        fields = book.candidates, book.bits, book.counts, book.full, book.singles, self.starts
        children = *uses_of(book.candidates), colouring(book.candidates)
        return jax.device_put([*fields, *transforms, *children])


def chain_dtype(spread: float) -> Any:
    """The type in which chains can work on tables of that `WeightTables.spread`."""
    return SPLIT if spread > LARGEST_SINGLE else jnp.float32


def build_tables(
    scorer: BulkScorer,
    codebook: Codebook,
    entries: int = 0,
    previous: WeightTables | None = None,
    pruned: bool = False,
) -> WeightTables:
    """Score every subset, but reuse each `previous` table whose candidates are the same.

    The array is padded to `entries`. In a trace it cannot grow, and is NaN if the tables need more.
    On the host, large tables of dear scores can be `pruned`.
    """
    control, low = scorer.control, scorer.low_bits
    xp, widths = control.xp, control.xp.maximum(codebook.widths, low)
    lengths = 1 << widths - low
    firsts, order = _starts(lengths, widths)
    blocks = np.arange(lengths.sum() if xp is np else entries >> low, dtype=np.int32)
    ends, padding = xp.cumsum(lengths[order]), (0, max(entries - (len(blocks) << low), 0))
    nodes = xp.append(order, np.int32(-1))[xp.searchsorted(ends, blocks, "right")]
    highs = blocks - firsts[nodes]
    known = previous is not None and _same_rows(codebook, previous.codebook)[nodes]
    dear = pruned and (prunable(scorer) & (widths > LEAST_CANDIDATES))[nodes] & ~np.bool_(known)
    logs = _score_blocks(scorer, codebook, xp.where(known | dear, -1, nodes), highs)
    for node in np.unique(nodes[dear]) if pruned else []:
        logs[nodes == node] = pruned_table(scorer, codebook, node).reshape(-1, 2**low)
    if previous is not None:
        rows = (previous.starts[nodes[known]] >> low) + highs[known]
        logs[known] = previous.logs.reshape(-1, 2**low)[rows] + previous.maxima[nodes[known], None]
    maxima = control.group_max(logs.max(axis=1), nodes, scorer.n)
    maxima = xp.where(ends[-1] <= len(blocks), maxima, np.nan)
    widths = xp.where(nodes < 0, 0, widths[nodes]).astype(np.int8).repeat(2**low)
    logs, widths = (xp.pad(flat.ravel(), padding) for flat in (logs - maxima[nodes, None], widths))
    required = codebook.encode(scorer.required)
    return WeightTables(codebook, firsts << low, logs, widths, maxima, required)


def _same_rows(first: Codebook, second: Codebook) -> Bool[np.ndarray, " n"]:
    if first.bits.shape != second.bits.shape:
        return np.zeros(len(first.bits), bool)
    return ((first.candidates == second.candidates) & (first.bits == second.bits)).all(axis=1)


def packed_tables(candidates: Int[Any, "n k"], logs: Float[Any, "n 2**k"]) -> WeightTables:
    """From a row of log weights for each node."""
    xp, (n, k), maxima = namespace(logs), candidates.shape, logs.max(axis=1)
    starts, sparsest = xp.arange(n, dtype=np.int32) << k, (logs > -np.inf).argmax(axis=1)
    flat, widths = (logs - maxima[:, None]).ravel(), xp.full((), k, np.int8)
    return WeightTables(
        Codebook.plain(candidates), starts, flat, widths, maxima, sparsest.astype(np.int32)
    )


def even_tables(
    model: FamilyWeights, lists: Int[Any, "n k"] | None = None
) -> Float[Array, "n 2**k"]:
    """Tables of one size, inside a trace. By default every other node is a candidate."""
    lists = all_others(len(model.required)) if lists is None else lists
    scorer, (n, k) = TracedScorer(model, lists.shape[1], low_bits=10), lists.shape
    blocks = 2 ** (k - scorer.low_bits)
    nodes, highs = jnp.divmod(jnp.arange(n * blocks, dtype=jnp.int32), blocks)
    return _score_blocks(scorer, Codebook.plain(jnp.asarray(lists)), nodes, highs).reshape(n, 2**k)


def all_others(n: int) -> Int[np.ndarray, "n k"]:
    """Complete lists of candidates."""
    return parent_lists(~np.eye(n, dtype=bool), max(n - 1, 1))


def _score_blocks(
    scorer: BulkScorer, codebook: Codebook, nodes: Int[Any, " m"], highs: Int[Any, " m"]
) -> Float[Any, "m 2**low"]:
    """For each node, the lattice within its table whose masks have the given high bits."""
    xp, low = scorer.control.xp, scorer.low_bits
    free = xp.where(codebook.bits[:, :low] == 1 << np.arange(low), codebook.candidates[:, :low], -1)
    bases = codebook.members(nodes, highs << low)
    masks = highs[:, None] << low | np.arange(2**low, dtype=np.int32)
    logs = scorer.lattices(nodes, bases, free[nodes])
    return xp.where(masks & ~codebook.full[nodes, None] == 0, logs, -np.inf)


def lay_out(
    runs: Sequence[Float[np.ndarray, " _"]], bits: Int[np.ndarray, " runs"]
) -> tuple[Int[np.ndarray, " runs"], Float[np.ndarray, " entries"], Int[np.ndarray, " entries"]]:
    """Finished runs of tables in one array: each run's start, the array, and its widths."""
    lengths = np.array(list(map(len, runs)))
    starts, order = _starts(lengths, bits)
    logs, widths = np.concatenate([runs[i] for i in order]), bits[order].repeat(lengths[order])
    return starts, logs, widths.astype(np.int8)


def _starts(lengths: Int[Any, " runs"], bits: Int[Any, " runs"]) -> tuple[Any, Any]:
    """Where each run begins if the widest come first, and that order."""
    xp = namespace(lengths)
    order = xp.argsort(-bits, stable=True).astype(np.int32)
    starts = xp.cumsum(lengths[order]) - lengths[order]
    return control_of(lengths).put(xp.zeros_like(order), order, starts), order


def outline(n: int, slots: int, entries: int, queries: Queries) -> Space:
    """The shapes of `WeightTables.space`, unless its log weights turn out to need splitting."""
    shaped: Any = jax.ShapeDtypeStruct
    logs, bits = shaped((entries,), np.float32), min(slots, MOST_CANDIDATES)
    stages = [shaped((k, entries), np.float32) for k in (bits, bits * (queries == "shares"))]
    codebook = [shaped(shape, np.int32) for shape in [(n, slots)] * 2 + [(n,)] * 4]
    uses = [shaped(shape, np.int32) for shape in [(n * slots, 2), (n + 1,), colouring_shape(n)]]
    return Space(*[*codebook, logs, logs, *stages, *uses])


def _transform(
    flat: Float[Array, " entries"],
    widths: lattice.Widths,
    options: Filtered[tuple[int, Queries, str]],
) -> tuple[Array, Array, Array, Array]:
    """The four tables of a `Space`, with no rows in those that the queries do not need.

    Any entries past the end of `widths` are tables of one set.
    """
    bits, queries, name = options.value
    dtype = np.dtype(name)
    logs, single = jnp.split(flat, [len(widths) if widths.ndim else len(flat)])
    containing = logs[None][:0]
    sums, keep = lattice.sum_transform_with_draws(logs, widths, bits, jnp.finfo(dtype).dtype)
    if queries == "shares":
        containing = lattice.sums_containing(lattice.sum_transform(logs, widths, bits)[1], widths)
    sums = jnp.concatenate([sums, single])
    return stored(flat, dtype), stored(sums, dtype), keep, stored(containing, dtype)
