"""Laying out the drawn mechanisms of many DAGs as one `StructuralModel`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxdag._graphs.draws import Places
from jaxdag._model.additive.basis import Basis
from jaxdag._model.additive.equations import AdditiveEquations
from jaxdag._model.mechanisms import LinearLogits, draw_logits, logits_of
from jaxdag._model.pooled import PooledDraws
from jaxdag._results.effects.categorical import ProbabilityTables
from jaxdag._results.effects.linear import Equations
from jaxdag._results.effects.structural import DrawnFamilies, Knots, Link, StructuralModel


def structural_model(
    pooled: PooledDraws,
    tables: ProbabilityTables,
    equations: Equations | None,
    rng: np.random.Generator,
) -> StructuralModel:
    """Gather the drawn tables and equations on the host, and draw the other mechanisms."""
    encoding, dags = pooled.first.encoding, pooled.dags
    (draws, n), width = dags.choices.shape, dags.families.shape[1]
    sizes, tied = encoding.discrete.sizes, encoding.tied
    starts, spreads = np.zeros((draws, n), np.int32), np.zeros((draws, n))
    lists = np.full((3, draws, n, max(width, 1)), np.reshape([-1, 0, -1], (3, 1, 1, 1)), np.int32)
    blocks, total = [], 0
    basis = pooled.first.basis
    for node in range(n):
        counts = (tied.blocks >= 0).sum(axis=1)
        if basis and not sizes[node]:
            curved = pooled.draw_additive(node, rng)
            counts, spreads[:, node] = np.where(sizes, counts[:n], basis.knots.shape[1]), 1
        for parents, chosen in dags.by_family(node):
            if basis and not sizes[node]:
                mechanism = _of_curves(basis, curved.at(chosen), node, parents)
            elif not sizes[node]:
                assert equations
                term = tied.blocks[node, 0]
                mechanism = _of_equations(equations, term, chosen)
                spreads[chosen, node] = np.sqrt(equations.variances[chosen, term])
            elif (table := tables.tables.get((node, parents))) is None:
                mechanism = _pooled_logits(pooled, chosen, node, parents, rng)
            else:
                table = table.reshape(len(chosen), -1, sizes[node])
                offsets = logits_of(table, encoding.cumulative[node])
                mechanism = LinearLogits(parents, offsets, offsets[:, :0])
            levels = np.array([sizes[u] if u in mechanism.tabulated else 0 for u in parents], int)
            strides = (levels > 0) * (np.cumprod(np.r_[1, np.maximum(levels, 1)[:0:-1]])[::-1])
            terms = counts[list(parents)] * bool(mechanism.slopes.shape[1])
            rows = np.where(terms, mechanism.offsets.shape[1] + terms.cumsum() - terms, -1)
            lists[:, chosen, node, : len(parents)] = np.array([parents, strides, rows])[:, None]
            block = np.concatenate([mechanism.offsets, mechanism.slopes], axis=1)
            starts[chosen, node] = total + block[0].size * np.arange(len(chosen))
            blocks.append(block.ravel())
            total += block.size
    # The length is rounded up, so that one compilation serves most draws of one posterior.
    parameters = np.concatenate([*blocks, np.zeros((1 << total.bit_length()) - total)])
    link_of = [
        Link(*pair) for pair in zip(sizes.tolist(), encoding.cumulative.tolist(), strict=True)
    ]
    links = tuple(sorted(set(link_of)))
    return StructuralModel(
        families=DrawnFamilies(starts, lists[0], lists[1], lists[2], spreads),
        parameters=parameters,
        link_of=np.array(list(map(links.index, link_of)), np.int32),
        contrasted=tied.categorical,
        sizes=sizes.astype(np.int32),
        origins=encoding.origins,
        steps=encoding.steps,
        curves=Knots(*(getattr(basis, name) for name in Knots._fields)) if basis else None,
        links=links,
    )


def _pooled_logits(
    pooled: PooledDraws, draws: Places, node: int, parents: Sequence[int], rng: np.random.Generator
) -> LinearLogits:
    parts = [
        draw_logits(source, node, parents, len(some), rng)
        for source, some in pooled.by_source(draws)
    ]
    tabulated, offsets, slopes = zip(*parts, strict=True)
    return LinearLogits(tabulated[0], np.concatenate(offsets), np.concatenate(slopes))


def _of_equations(equations: Any, term: int, draws: Int[np.ndarray, " some"]) -> LinearLogits:
    """The equations of draws that share a family, with their terms in rising order."""
    parents = equations.parents[draws[0], term]
    places = np.argsort(parents)[(parents < 0).sum() :]
    slopes = equations.coefficients[draws, term][:, places, None]
    return LinearLogits((), equations.intercepts[draws, term, None, None], slopes)


def _of_curves(
    basis: Basis, equations: AdditiveEquations, node: int, parents: Sequence[int]
) -> LinearLogits:
    """The heights of the child's transformation are held as further offsets."""
    intercepts, parts = equations.in_data_units(basis, parents)
    offsets = np.column_stack([intercepts, equations.heights(basis, node)])
    return LinearLogits((), offsets[..., None], np.hstack([offsets[:, :0], *parts])[..., None])
