"""Score tables with further blocks of parent sets: the host's side of a `WideSpace`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxdag._graphs.dag import ancestry, compacted, pad
from jaxdag._graphs.draws import Draws
from jaxdag._graphs.matrices import Graph
from jaxdag._spaces.candidates import LEAST_CANDIDATES, check_fit, codebook_of
from jaxdag._spaces.codebook import Codebook, Codes
from jaxdag._spaces.scorer import Scorer
from jaxdag._spaces.tables import Queries, WeightTables, build_tables, lay_out
from jaxdag._spaces.wide_space import WideSpace
from jaxdag._support.errors import InputError

_MOST_PLUS_ONE = 2**24
_MOST_SMALL_SETS = 2**25

_LEAST_ACYCLIC = 1e-3


class WideCodebook(Codebook):
    """A node's codes go on past its bitmasks, through its further blocks. Every edge has a slot.

    Attributes:
        anchors: The members of every block's anchor, and a last row of padding.
        first_anchor: Where each node's anchors begin.
        block_bits: How many bits the tables of each node's further blocks have.
    """

    anchors: Int[np.ndarray, "blocks+1 size"]
    first_anchor: Int[np.ndarray, " n+1"]
    block_bits: Int[np.ndarray, " n"]

    @property
    def slots(self) -> Int[Any, "n slots"]:
        return np.indices((len(self.candidates),) * 2)[1]

    def blocks(self, nodes: Int[Any, "*#shape"], codes: Int[Any, "*shape"]) -> Int[Any, "*shape"]:
        """Each code's row of `anchors`, or -1 for a subset of the candidates."""
        beyond = codes - 2 ** self.widths[nodes]
        return np.where(
            beyond < 0, -1, self.first_anchor[nodes] + (beyond >> self.block_bits[nodes])
        )

    def members(
        self, nodes: Int[Any, "*#shape"], codes: Int[Any, "*shape"]
    ) -> Int[Any, "*shape _"]:
        beyond = codes - 2 ** self.widths[nodes]
        mask, anchors = (
            beyond % 2 ** self.block_bits[nodes],
            self.anchors[self.blocks(nodes, codes)],
        )
        inside = super().members(nodes, np.where(beyond >= 0, mask, codes))
        return np.concatenate([inside, anchors], axis=-1)

    def edge_counts(self, codes: Int[Any, "draws groups n"]) -> Int[Any, "groups n slots"]:
        (_, groups, n), plain = codes.shape, Codebook(self.candidates, self.bits)
        nodes, beyond = np.arange(n), codes - 2**self.widths
        masks = np.where(beyond < 0, codes, beyond % 2**self.block_bits)
        counts = np.zeros((groups, n, n + 1), np.uint8)  # Padding lands last.
        counts[:, nodes[:, None], self.candidates] = plain.edge_counts(masks)
        _, group, node = further = np.nonzero(beyond >= 0)
        anchors = self.anchors[self.blocks(node, codes[further])]
        np.add.at(counts, (group[:, None], node[:, None], anchors), 1)
        return counts[..., :n]


class WideTables(WeightTables):
    """Tables with further blocks, which begin at each node's `block_starts`.

    Attributes:
        boosts: What has been added to the log weights of each block, as in `Anchors`.
    """

    codebook: WideCodebook
    block_starts: Int[np.ndarray, " n"]
    boosts: Float[np.ndarray, " blocks+1"]

    def relative_scores(self, codes: Codes) -> Float[Any, "*draws"]:
        beyond = codes - 2**self.codebook.widths
        places = np.where(beyond < 0, self.starts + codes, self.block_starts + beyond)
        return (
            self.logs[places]
            - self.boosts[self.codebook.blocks(np.arange(len(self.starts)), codes)]
        ).sum(axis=-1)

    def space(self, queries: Queries = "sums", dtype: Any = None) -> WideSpace:
        book = self.codebook
        has_blocks = np.diff(book.first_anchor) > 0
        owners = np.flatnonzero(has_blocks).astype(np.int32)
        rows = np.where(has_blocks, has_blocks.cumsum() - 1, len(owners)).astype(np.int32)
        blocks = book.anchors.T, book.first_anchor, self.block_starts, book.block_bits, owners, rows
        fields = self._space_fields(max(int(book.widths.max()), 1), queries, dtype)
        return WideSpace(*fields, *jax.device_put(blocks))


class Anchors(NamedTuple):
    """A sample of one node's sets of further parents, with padding last.

    A set that was sampled with probability p stands for 1 / p sets, so its `boosts` is -log p.
    """

    sets: Int[np.ndarray, "blocks size"]
    boosts: Float[np.ndarray, " blocks"]


class _FurtherBlocks(NamedTuple):
    """One node's further blocks."""

    anchors: Int[np.ndarray, "blocks size"]
    weights: Float[np.ndarray, "blocks 2**bits"]
    boosts: Float[np.ndarray, " blocks"]


def build_wide_tables(
    scorer: Scorer,
    inside: Graph,
    core: Graph,
    pilot: Draws,
    bundled: Graph | None = None,
    anchors_of: Sequence[Anchors] = (),
) -> WideTables:
    """Tables of the `inside` candidates, and blocks for the model's other sets.

    A block adds an anchor to the subsets of the `core` candidates, which are among those inside.
    By default each possible parent is an anchor. Early blocks are proposed most often, so they are
    sorted by promise: `pilot` draws say which parents would probably make a cycle.
    """
    n, bundled = scorer.n, np.zeros_like(inside) if bundled is None else bundled
    plain = build_tables(scorer, codebook_of(scorer, inside * (2 - core), bundled))
    tables, further = list(map(plain.table, range(n))), []
    typical = plain.codebook.encode(pilot[-1:].edge_frequencies() > 0)
    acyclic = np.log(1 + _LEAST_ACYCLIC - pilot.frequencies(ancestry))
    core_bits = (
        plain.codebook.bits * (core | bundled)[plain.codebook.candidates, np.arange(n)[:, None]]
    )
    block_bits = Codebook(plain.codebook.candidates, core_bits).widths * (not scorer.any_up_to)
    for node in range(n):
        if scorer.any_up_to:
            blocks = _whole(scorer, node)
        else:
            singles = np.flatnonzero(scorer.possible[:, node]).astype(np.int32)[:, None]
            anchors = anchors_of[node] if anchors_of else Anchors(singles, np.zeros(len(singles)))
            blocks = _anchored(scorer, plain.codebook, node, block_bits[node], anchors)
        gains = blocks.weights.max(axis=1) - tables[node][typical[node]]
        promise = np.minimum(gains, 0) + np.append(acyclic[node], 0)[blocks.anchors].sum(axis=1)
        promise[np.append((inside & ~bundled)[:, node], True)[blocks.anchors].all(axis=1)] = -np.inf
        order = np.argsort(-promise, kind="stable")[: np.isfinite(promise).sum()]
        further.append(
            _FurtherBlocks(
                blocks.anchors[order], blocks.weights[order].ravel(), blocks.boosts[order]
            )
        )
    members, weights, boosts = zip(*further, strict=True)
    codebook = WideCodebook(
        candidates=plain.codebook.candidates,
        bits=plain.codebook.bits,
        anchors=np.vstack([*members, pad([()], members[0].shape[1])]),
        first_anchor=np.cumsum([0, *map(len, members)], dtype=np.int32),
        block_bits=block_bits,
    )
    maxima = np.maximum(plain.maxima, [run.max(initial=-np.inf) for run in weights])
    runs = list(map(np.subtract, [*tables, *weights], np.tile(maxima, 2)))
    starts, logs, widths = lay_out(runs, np.r_[codebook.widths, codebook.block_bits])
    single_sets = np.diff(codebook.first_anchor)[codebook.block_bits == 0].sum()
    widths = widths[: len(logs) - single_sets]
    return WideTables(
        codebook,
        starts[:n],
        logs,
        widths,
        maxima,
        plain.required,
        starts[n:],
        np.concatenate([*boosts, [0]]),
    )


def pinned_edges(scorer: Scorer) -> Graph:
    """The edges that must be candidates: any that the user gave, and the required ones."""
    return scorer.required if (scorer.core == scorer.possible).all() else scorer.core


def core_of(scorer: Scorer, inside: Graph, pilot: Draws) -> Graph:
    """The candidates that plus-one blocks extend: those given, or else those most often drawn."""
    if (scorer.core != scorer.possible).any():
        return scorer.core
    order = np.argsort(-np.where(inside, pilot.edge_frequencies(), -1), axis=0, kind="stable")
    return scorer.required | (inside & (order.argsort(axis=0) < LEAST_CANDIDATES))


def check_wide_size(scorer: Scorer) -> None:
    """Refuse a space with more parent sets than can be held."""
    check_fit(scorer, pinned := pinned_edges(scorer), "candidates")
    possible, chosen = scorer.possible.sum(axis=0), (scorer.core == scorer.possible).all()
    counts = np.maximum(pinned.sum(axis=0), np.minimum(possible, LEAST_CANDIDATES * chosen))
    if scorer.extra_parents:
        sets = int(((possible - counts) << counts).sum())
        most, cure = _MOST_PLUS_ONE, "Give the variables with the most candidates fewer"
    else:
        sets = scorer.count_sets(scorer.any_up_to)
        most, cure = _MOST_SMALL_SETS, "Lower any_up_to or max_parents"
    if sets > most:
        raise InputError(
            f"The search space has {sets:,} parent sets beyond the candidates, and the limit is "
            f"{most:,}. {cure}, or rule out edges with tiers."
        )


def _anchored(
    scorer: Scorer, codebook: Codebook, node: int, bits: int, anchors: Anchors
) -> _FurtherBlocks:
    """Single parents are scored together, and larger anchors as lattices."""
    masks, (sets, boosts), low = np.arange(2**bits), anchors, min(scorer.low_bits, bits)
    subsets, real = codebook.members(np.array(node), masks), masks & ~codebook.full[node] == 0
    if sets.shape[1] == 1 or not len(sets):
        weights = scorer.extend(np.where(real & bool(len(sets)), node, -1), subsets).T[sets[:, 0]]
    else:
        highs = compacted(subsets[:: 2**low], (subsets >= 0).sum(axis=1).max())
        bases = np.hstack([np.tile(highs, (len(sets), 1)), sets.repeat(len(highs), axis=0)])
        repeats = ((ordered := np.sort(bases))[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] >= 0)
        free = np.broadcast_to(subsets[2 ** np.arange(low)].max(axis=1), (len(bases), low))
        weights = scorer.lattices(
            np.where(repeats.any(axis=1), -1, node).astype(np.int32), bases, free
        )
        weights = np.where(real, weights.reshape(len(sets), -1), -np.inf)
    return _FurtherBlocks(sets, weights + boosts[:, None], boosts)


def _whole(scorer: Scorer, node: int) -> _FurtherBlocks:
    sets, weights = scorer.small_sets(node, scorer.any_up_to)
    return _FurtherBlocks(sets, weights[:, None], np.zeros(len(sets)))
