"""Tests of the graph: dependence that it leaves unexplained, and knowledge that the data deny."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxdag._graphs.dag import adjacency, pad
from jaxdag._graphs.draws import ancestries
from jaxdag._graphs.matrices import Graph
from jaxdag._results.checking.findings import FEWEST_ROWS, LEAST_SIZE, Finding, Picture
from jaxdag._results.checking.residuals import (
    QuantileResiduals,
    added_terms_test,
    family_of,
    rank_polynomials,
)

_DEGREE = 3

_ROWS_TO_DENY, _NO_SIGN = 200, 0.1
"""A required edge is questioned if so many rows give it a p-value above this."""


def dependence_tests(
    residuals: QuantileResiduals, edges: Float[np.ndarray, "n n"], forbidden: Graph
) -> Iterator[Finding]:
    """For each pair with no link, whether polynomials of their residuals' ranks are correlated."""
    names, inputs = residuals.conjugate.encoding.names, residuals.conjugate.inputs
    table, n = residuals.table.copy(), len(names)
    table[:, inputs] = residuals.values[:, inputs]
    seen, features = ~np.isnan(table), np.zeros((len(table), n, _DEGREE))
    for node in np.flatnonzero(seen.any(axis=0)):
        features[seen[:, node], node] = rank_polynomials(table[seen[:, node], node], _DEGREE)
    # Ties leave the polynomials of a given variable correlated, and some of them redundant.
    variances, axes = np.linalg.eigh(np.einsum("rva,rvb->vab", features, features))
    scales = (variances > 1e-6) * np.sqrt(seen.sum(axis=0)[:, None] / variances.clip(1e-6))
    features = np.einsum("rva,vab->rvb", features, axes * scales[:, None]).reshape(len(table), -1)
    rows, freedoms = (1.0 * seen.T) @ seen, np.outer(*[(scales > 0).sum(axis=1)] * 2)
    sums = ((features.T @ features) ** 2).reshape(n, _DEGREE, n, _DEGREE).sum(axis=(1, 3))
    lists = pad(residuals.parents, max(1, *map(len, residuals.parents)))
    linked, reaches = adjacency(lists) | (edges + edges.T > 0.5), ancestries(lists[None])[0]
    blocked, known = forbidden | reaches.T, forbidden & ~inputs
    testable = ~(linked | linked.T) & (rows >= FEWEST_ROWS) & ~np.outer(inputs, inputs)
    for u, v in np.argwhere(np.triu(testable & (freedoms > 0), 1)).tolist():
        statistic, pair = sums[u, v] / rows[u, v], (names[u], names[v])
        kind, problem = "dependence", f"{names[u]} and {names[v]} depend on each other"
        if blocked[u, v] and blocked[v, u] and (known[u, v] or known[v, u]):
            kind, problem = "knowledge", f"{problem}, but the knowledge rules out their link."
            cure = "Allow the edge, unless a hidden cause or the study's design explains this."
        else:
            problem += " in a way that the graphs do not explain."
            curves = residuals.conjugate.normal and not residuals.conjugate.additive
            cure = 'Try score="additive". ' if curves else ""
            cure += "Look for a hidden cause with fit_ancestral, or lift max_parents if it is set."
        test = (
            (statistic - freedoms[u, v]) / (2 * rows[u, v]),
            special.chdtrc(freedoms[u, v], statistic),
        )
        labels = f"residual of {names[u]}", f"residual of {names[v]}"
        yield Finding(
            kind, pair, *test, problem, cure, Picture("trend", table[:, u], table[:, v], labels)
        )


def idle_required_edges(
    residuals: QuantileResiduals, required: Graph, rng: np.random.Generator
) -> Iterator[Finding]:
    """Those into continuous variables, of which many rows show no sign."""
    conjugate, encoding = residuals.conjugate, residuals.conjugate.encoding
    for node, parents, values, *_ in residuals.families:
        if encoding.discrete.sizes[node] or len(values) < _ROWS_TO_DENY:
            continue
        for parent in np.flatnonzero(required[:, node]).tolist():
            others = tuple(u for u in parents if u != parent)
            left = family_of(conjugate, node, others, values, rng).residuals
            known, terms = (encoding.design(values, encoding.terms(x)) for x in (others, [parent]))
            known = (known - known.mean(axis=0)) / known.std(axis=0).clip(1e-300)
            terms = terms if encoding.sizes[parent] else rank_polynomials(terms[:, 0], _DEGREE)
            if (p_value := added_terms_test(left, known, terms)[1]) > _NO_SIGN:
                cause, name = pair = encoding.names[parent], encoding.names[node]
                yield Finding(
                    "knowledge",
                    pair,
                    LEAST_SIZE,
                    p_value,
                    f"The data show no sign of the required edge {cause} -> {name}.",
                    "Drop it from required, unless its effect is known to be slight.",
                    Picture("trend", values[:, parent], left, (cause, f"residual of {name}")),
                )
