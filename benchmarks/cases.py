"""The reference problems: each one's data, settings and known answer."""

import dataclasses
from collections.abc import Iterable, Sequence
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


def load(folder: Path, name: str) -> Case:
    """Read one problem from the reference folder, or simulate it."""
    if name == "blocks":
        return _blocks(count=10, size=12)
    if name == "gaussian500":
        return Case(_simulated(500, rows=1000, key=0), {"method": "levels"})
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


def _simulated(n: int, rows: int, key: int) -> pd.DataFrame:
    return jaxdag.simulate_gaussian(jaxdag.random_dag(n, degree=3, key=key), rows, key=key).data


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


def as_graph(pairs: Iterable[Sequence[str]], names: tuple[str, ...]) -> np.ndarray:
    """The `[parent, child]` matrix of some edges."""
    graph = np.zeros((len(names),) * 2, bool)
    for parent, child in pairs:
        graph[names.index(parent), names.index(child)] = True
    return graph
