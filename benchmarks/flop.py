"""The search for the best DAG, beside flopsearch with 20 restarts, on tables with known graphs.

Each run has a new process, and counts from the call. That of jaxdag follows a search of other rows,
which leaves its compiled programs in a cache.
"""

import argparse
import os
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jaxdag
from benchmarks.cases import as_graph
from benchmarks.processes import alone, numbers
from benchmarks.report import print_machine, print_table
from benchmarks.trust import DENSE

_FLOP = """
import time, flopsearch, numpy
data = numpy.load("data.npy")
start = time.perf_counter()
marks = flopsearch.flop(data, 2.0, restarts=20)
print(time.perf_counter() - start, *marks.ravel())
"""

Outcome = tuple[float, np.ndarray]
"""The seconds, and the CPDAG with each undirected edge in both directions."""


def ours(data: pd.DataFrame, seed: int, cache: str) -> Outcome:
    """Of `find_map` with its defaults."""
    os.environ["JAXDAG_CACHE"] = cache
    start, best = time.perf_counter(), jaxdag.find_map(data, key=seed, progress=False)
    return time.perf_counter() - start, np.asarray(jaxdag.cpdag(best.adjacency))


def theirs(data: pd.DataFrame, python: str) -> Outcome:
    """Of flopsearch with the penalty that it recommends."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "data"), data.to_numpy())
        seconds, *marks = numbers([python, "-c", _FLOP], folder, {})
    return seconds, np.reshape(marks, (data.shape[1], -1)) > 0


def compared(path: Path, python: str) -> dict[str, object]:
    """Three runs of each. SHD is from the true graph's CPDAG."""
    name, data = path.name.split(".")[0], pd.read_csv(path)
    pairs = pd.read_csv(path.with_name(f"{name}.truth.csv"))[["parent", "child"]].to_numpy()
    truth = np.asarray(jaxdag.cpdag(as_graph(pairs, tuple(data.columns))))
    with tempfile.TemporaryDirectory() as cache:
        alone(ours, data.sample(frac=0.95, replace=True, random_state=0), 0, cache)
        runs = {"find_map": [alone(ours, data, seed, cache) for seed in range(3)]}
    runs["flopsearch"], row = [theirs(data, python) for _ in range(3)], {"data": name}
    for program, outcomes in runs.items():
        wrong = [graph != truth for _, graph in outcomes]
        row[f"{program} SHD"] = ", ".join(str(np.triu(x | x.T).sum()) for x in wrong)
        row[f"{program} s"] = f"{np.median([seconds for seconds, _ in outcomes]):.2f}"
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reference", type=Path, help="the folder of reference data")
    parser.add_argument("python", type=os.path.abspath, help="a Python that has flopsearch")
    options = parser.parse_args()
    files = [*(f"dense/{name}.csv.gz" for name in DENSE), "data/gsim.csv"]
    print_machine()
    print_table(compared(options.reference / file, options.python) for file in files)
