"""Rows from a categorical network in the BIF format."""

import dataclasses
import gzip
import re
from pathlib import Path

import numpy as np
import pandas as pd

from jaxdag._graphs.matrices import layers


@dataclasses.dataclass(frozen=True)
class Network:
    """A labelled DAG. Each variable has its parents, and a table with an axis for each."""

    dag: pd.DataFrame
    families: dict[str, tuple[list[str], np.ndarray]]

    def sample(self, rows: int, rng: np.random.Generator) -> pd.DataFrame:
        """Independent rows of codes."""
        codes: dict[str, np.ndarray] = {}
        for name in self.dag.columns[layers(self.dag.to_numpy()).argsort()]:
            parents, table = self.families[name]
            limits = table.cumsum(axis=-1)[..., :-1][tuple(codes[parent] for parent in parents)]
            codes[name] = (limits <= rng.random((rows, 1))).sum(axis=1)
        return pd.DataFrame(codes, columns=self.dag.columns)


def read_bif(path: Path) -> Network:
    """A gzipped file, as pgmpy ships them."""
    text = gzip.decompress(path.read_bytes()).decode()
    found = re.findall(r"variable (\S+) \{\s*type discrete \[.*?\] \{(.*?)\}", text)
    levels = {name: _items(text) for name, text in found}
    dag, families = pd.DataFrame(False, list(levels), list(levels)), {}
    for name, given, body in re.findall(
        r"probability \( (\S+) (?:\|(.*?))?\) \{(.*?)\}", text, re.S
    ):
        parents = _items(given) if given else []
        table = np.zeros([len(levels[variable]) for variable in [*parents, name]])
        for cell, numbers in re.findall(r"(?:table|\((.*?)\)) (.*?);", body):
            pairs = zip(parents, _items(cell), strict=False)
            table[tuple(levels[parent].index(label) for parent, label in pairs)] = _items(numbers)
        dag.loc[parents, name], families[name] = True, (parents, table)
    return Network(dag, families)


def _items(text: str) -> list[str]:
    return [item.strip() for item in text.split(",")]
