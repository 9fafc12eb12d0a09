"""One DAG with its mean parameters, for pgmpy and in the Bayesian Interchange Format."""

import importlib
import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxdag._model.conjugate import MOST_CELLS, Conjugate
from jaxdag._results.effects.predictive import level_log_probabilities
from jaxdag._support.display import made_distinct
from jaxdag._support.errors import InputError, listed

ParentSets = Sequence[Sequence[int]]


def pgmpy_network(conjugate: Conjugate, dag: ParentSets) -> Any:
    """A discrete or a linear Gaussian network."""
    try:
        models, discrete, continuous = (
            importlib.import_module(f"pgmpy.{name}")
            for name in ("models", "factors.discrete", "factors.continuous")
        )
    except ImportError:
        raise ImportError("to_pgmpy needs pgmpy 1.1 or later: pip install pgmpy") from None
    names, levels = conjugate.encoding.names, conjugate.encoding.discrete.levels
    linear = not (any(levels) or conjugate.additive)
    network = models.LinearGaussianBayesianNetwork() if linear else models.DiscreteBayesianNetwork()
    if not linear:
        _check_discrete(conjugate, "pgmpy takes linear or discrete networks")
    network.add_nodes_from(names)
    for node, parents in enumerate(dag):
        evidence = [names[u] for u in parents]
        network.add_edges_from((name, names[node]) for name in evidence)
        if linear:
            regression = _regression(conjugate, node, parents)
            network.add_cpds(continuous.LinearGaussianCPD(names[node], *regression, evidence))
            continue
        table = _table(conjugate, node, parents)
        *sizes, size = table.shape
        states = {names[v]: list(levels[v] or ()) for v in [*parents, node]}
        values = table.reshape(-1, size).T
        network.add_cpds(discrete.TabularCPD(names[node], size, values, evidence, sizes, states))
    return network


def bif_lines(conjugate: Conjugate, dag: ParentSets) -> list[str]:
    """The text of a BIF file."""
    _check_discrete(conjugate, "BIF holds only discrete variables")
    names = _words(conjugate.encoding.names)
    levels = [_words(labels or ()) for labels in conjugate.encoding.discrete.levels]
    lines = ["network jaxdag {", "}"]
    for name, labels in zip(names, levels, strict=True):
        kind = f"  type discrete [ {len(labels)} ] {{ {', '.join(labels)} }};"
        lines += [f"variable {name} {{", kind, "}"]
    for node, parents in enumerate(dag):
        given = f" | {', '.join(names[u] for u in parents)}" if parents else ""
        lines.append(f"probability ( {names[node]}{given} ) {{")
        table = _table(conjugate, node, parents)
        for cell in np.ndindex(table.shape[:-1]):
            states = ", ".join(levels[u][level] for u, level in zip(parents, cell, strict=True))
            numbers = ", ".join(map(repr, table[cell].tolist()))
            lines.append(f"  ({states}) {numbers};" if parents else f"  table {numbers};")
        lines.append("}")
    return lines


def _check_discrete(conjugate: Conjugate, limit: str) -> None:
    names, levels = conjugate.encoding.names, conjugate.encoding.discrete.levels
    if numeric := [repr(name) for name, found in zip(names, levels, strict=True) if not found]:
        raise InputError(
            f"{limit}, but this one has the continuous {listed(numeric, 4)}. Cut those into "
            "bins, or export the graph alone with to_networkx."
        )


def _table(conjugate: Conjugate, node: int, parents: Sequence[int]) -> Float[np.ndarray, "*cells"]:
    """The posterior mean, with an axis for each parent and the variable's own."""
    encoding = conjugate.encoding
    shape = encoding.discrete.sizes[[*parents, node]]
    if np.prod(shape, dtype=float) * len(encoding.names) > MOST_CELLS:
        raise InputError(
            f"The table of {encoding.names[node]!r} is too large to write out. Give a DAG in "
            "which it has fewer parents."
        )
    cells = np.zeros((np.prod(shape[:-1]), len(encoding.names)))
    cells[:, list(parents)] = list(np.ndindex(*shape[:-1]))
    values, rng = encoding.origins + encoding.steps * cells, np.random.default_rng(node)
    return np.exp(level_log_probabilities(conjugate, node, parents, values, rng)).reshape(shape)


def _regression(
    conjugate: Conjugate, node: int, parents: Sequence[int]
) -> tuple[list[float], float]:
    """The mean intercept and slopes, and the standard deviation at the mean precision."""
    scale, centre, freedom, _ = conjugate.regressions().of_regime(conjugate.regimes[node])
    given = np.array(parents, int)
    slopes = np.linalg.solve(scale[np.ix_(given, given)], scale[given, node])
    variance = (scale[node, node] - slopes @ scale[given, node]) / (freedom + len(given))
    return [centre[node] - slopes @ centre[given], *slopes], float(np.sqrt(variance))


def _words(labels: Iterable[Hashable]) -> list[str]:
    """BIF has no quoting, so any character that its readers would split at becomes "_"."""
    return made_distinct(list(map(str, labels)), lambda x: re.sub(r"[^\w.-]|^$", "_", x), "_{}")
