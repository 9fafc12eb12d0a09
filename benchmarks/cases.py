"""The reference problems: each one's data, settings and known answer."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

import jaxdag
from jaxdag._model.priors import FairPrior

EXACT = ("asia", "sachs", "boston", "zoo", "leukemia", "child", "alarm")
"""These have known edge probabilities."""

LARGE = ("gsim", "arth150")
"""These have a known true graph."""

_CATEGORICAL = ("asia", "zoo", "child", "alarm", "hailfinder", "andes", "pigs")

_FOUR_PARENTS = ("alarm", "hailfinder", "andes", "pigs")


@dataclasses.dataclass(frozen=True)
class Case:
    """The arguments of `fit`, with either the posterior's edges or the true DAG."""

    data: pd.DataFrame
    settings: dict[str, Any]
    edges: np.ndarray | None = None
    truth: np.ndarray | None = None

    @property
    def discrete(self) -> bool:
        """Whether the data are categorical."""
        return self.settings.get("score") == "bdeu"


def load(folder: Path | None, name: str) -> Case:
    """Read one problem from the reference folder, or simulate it."""
    if name in SIMULATED:
        return SIMULATED[name]()
    if folder is None:
        raise SystemExit(f"{name} needs the folder of reference data.")
    data = pd.read_csv(folder / "data" / f"{name}.csv")
    if name == "sachs":
        data = data.query("condition == 'cd3_cd28'").drop(columns="condition")
    settings = {"method": "levels"} | ({"max_parents": 4} if name in _FOUR_PARENTS else {})
    settings["score"] = "bdeu" if name in _CATEGORICAL else "bge"
    if name in EXACT:
        edges = pd.read_csv(folder / "edges" / f"{name}.csv", index_col=0)
        return Case(data, settings, edges=edges.loc[data.columns, data.columns].to_numpy())
    if name not in LARGE:
        return Case(data, settings)
    pairs = pd.read_csv(folder / "data" / f"{name}.truth.csv")
    return Case(data, settings, truth=as_graph(pairs.to_numpy(), tuple(data.columns)))


def _simulated(n: int, rows: int, key: int, degree: int = 3) -> pd.DataFrame:
    dag = jaxdag.random_dag(n, degree=degree, key=key)
    return jaxdag.simulate_gaussian(dag, rows, key=key).data


def _categories(n: int, rows: int) -> pd.DataFrame:
    dag = jaxdag.random_dag(n, degree=3, max_parents=4, key=0)
    return jaxdag.simulate_categorical(dag, rows, levels=3, key=0).data


def _solved(data: pd.DataFrame, score: str) -> Case:
    exact = jaxdag.fit(data, score=score, method="exact", progress=False).edge_probabilities()
    return Case(data, {"method": "levels", "score": score}, edges=np.asarray(exact))


def _blocks(count: int, size: int) -> Case:
    """With no edges between blocks, each block's exact posterior is its part of the whole one."""
    parts = [_simulated(size, 200, key).add_prefix(f"b{key}") for key in range(count)]
    prior = _FairAmong(count * size)
    exact = [jaxdag.fit(part, prior=prior, method="exact").edge_probabilities() for part in parts]
    block = np.repeat(range(count), size)
    settings = {"method": "levels", "forbidden": block[:, None] != block}
    return Case(pd.concat(parts, axis=1), settings, edges=block_diag(*exact))


class _FairAmong(FairPrior):
    """For some variables, the fair prior that they have among `n`."""

    n: int

    def log_weights(self, names: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        sizes, edges = super().log_weights(("",) * self.n)
        return sizes[: len(names) + 1], edges[: len(names), : len(names)]


SIMULATED: dict[str, Callable[[], Case]] = {
    "gaussian11": lambda: _solved(_simulated(11, rows=500, key=0), "bge"),
    "categorical16": lambda: _solved(_categories(16, rows=300), "bdeu"),
    "dense": lambda: _solved(_simulated(18, rows=1000, key=0, degree=8), "bge"),
    "categorical40": lambda: Case(
        _categories(40, rows=1000), {"method": "levels", "score": "bdeu", "max_parents": 4}
    ),
    "blocks": lambda: _blocks(count=10, size=12),
    "gaussian500": lambda: Case(_simulated(500, rows=1000, key=0), {"method": "levels"}),
}
"""These need no reference data."""


def as_graph(pairs: Iterable[Sequence[str]], names: tuple[str, ...]) -> np.ndarray:
    """The `[parent, child]` matrix of some edges."""
    graph = np.zeros((len(names),) * 2, bool)
    for parent, child in pairs:
        graph[names.index(parent), names.index(child)] = True
    return graph
