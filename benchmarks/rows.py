"""Time, memory and the accuracy of scores against the number of rows, at 20 columns.

Each default fit reads a CSV file, in a new process. The scores of ten of its DAGs are compared
with the closed forms here, from sums in extended precision.
"""

import math
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import gammaln, multigammaln

import jaxdag
from benchmarks.processes import alone, peak_megabytes
from benchmarks.report import print_machine, print_table

COLUMNS, ROWS = 20, (100_000, 1_000_000)


def write(path: Path, kind: str, rows: int) -> None:
    """Rows of one network. The first column of measurements has an offset of 1e9."""
    dag = jaxdag.random_dag(COLUMNS, degree=2.5, max_parents=3)
    if kind == "categorical":
        table = jaxdag.simulate_categorical(dag, rows).data
    else:
        table = jaxdag.simulate_gaussian(dag, rows).data.round(5)
        table["x0"] += 1e9
    table.to_csv(path, index=False)


def bge(table: pd.DataFrame, dags: np.ndarray) -> list[float]:
    """Each DAG's log marginal likelihood, with the default prior."""
    x, rows = table.to_numpy(np.longdouble), len(table)
    x = x - x.mean(axis=0)
    x /= x.std(axis=0, ddof=1)
    scatter = (x.T @ x).astype(float) + np.eye(COLUMNS) / 2

    def marginal(columns: list[int]) -> float:
        if not (k := len(columns)):
            return 0.0
        before, after = (k + 2) / 2, (k + 2 + rows) / 2
        gammas = multigammaln(after, k) - multigammaln(before, k)
        constant = gammas - k / 2 * (np.log(1 + rows) + rows * np.log(np.pi))
        log_det = np.linalg.slogdet(scatter[np.ix_(columns, columns)])[1]
        return constant + before * k * np.log(0.5) - after * log_det

    return [sum(marginal([*u, v]) - marginal(u) for v, u in _families(dag)) for dag in dags]


def bdeu(table: pd.DataFrame, dags: np.ndarray) -> list[float]:
    """The same for categories."""
    levels = table.nunique().to_numpy()

    def marginal(columns: list[int]) -> float:
        counts = table.iloc[:, columns].value_counts().to_numpy() if columns else len(table)
        prior = 1 / levels[columns].prod()
        return np.sum(gammaln(prior + counts) - gammaln(prior))

    return [sum(marginal([*u, v]) - marginal(u) for v, u in _families(dag)) for dag in dags]


def _families(dag: np.ndarray) -> list[tuple[int, list[int]]]:
    return [(v, np.flatnonzero(column).tolist()) for v, column in enumerate(dag.T)]


def measure(path: Path, kind: str) -> dict[str, object]:
    """One row of the table."""
    start = time.perf_counter()
    table = jaxdag.read_table(path)
    read = time.perf_counter()
    post = jaxdag.fit(table)
    end, peak = time.perf_counter(), peak_megabytes()
    dags = np.asarray(post.dags(10))
    priors = [
        -sum(math.log(math.comb(COLUMNS - 1, k)) for k in graph.sum(axis=0)) for graph in dags
    ]
    expected = np.add((bdeu if kind == "categorical" else bge)(pd.read_csv(path), dags), priors)
    return {
        "data": kind,
        "rows": f"{len(table.data):,}",
        "reading s": f"{read - start:.1f}",
        "in all s": f"{end - start:.0f}",
        "peak MB": f"{peak:,.0f}",
        "converged": post.diagnostics.converged,
        "largest error of a log score": f"{abs(post.log_scores(10) - expected).max():.0e}",
    }


if __name__ == "__main__":
    print_machine()
    with tempfile.TemporaryDirectory() as folder:
        for kind in "continuous", "categorical":
            found = []
            for rows in ROWS:
                alone(write, Path(folder, "data.csv"), kind, rows)
                found.append(alone(measure, Path(folder, "data.csv"), kind))
            print_table(found)
