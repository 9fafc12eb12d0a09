"""Whether `converged` can be trusted: on fresh simulations, and on dense tables with known scores.

Each simulation is fitted twice. The second fit, the *witness*, has another key and knows the truth:
half of its first searches start from the true DAG, and its candidates hold every true link in both
directions, as far as the tables have room. Every pair of fits gets a new process.
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import jaxdag
from benchmarks.processes import alone
from benchmarks.report import print_machine, print_table
from jaxdag._inference.engine import modes
from jaxdag._inference.search.restarts import origins_at
from jaxdag._spaces.candidates import Demand, Selector

DENSE = {
    "a24": -16136.0,
    "b30": -29614.8,
    "c30": -30184.9,
    "d40": -34302.6,
    "e40": -36476.9,
    "f50": -30378.3,
}
"""The best log score known for each table in the reference folder's dense/."""


def simulation(seed: int) -> tuple[dict[str, object], pd.DataFrame, np.ndarray]:
    """A description, the data and the true DAG. One graph in three has a hub."""
    rng = np.random.default_rng(seed)
    n, degree = int(rng.integers(20, 61)), int(rng.integers(2, 9))
    rows, categorical, hub = round(10 ** rng.uniform(2, 4)), seed % 4 == 3, seed % 3 == 2
    order = rng.permutation(n)
    dag = (order[:, None] < order) & (rng.random((n, n)) < degree / (n - 1))
    if hub:
        centre = order == rng.integers(n // 2)
        dag |= centre[:, None] & (order[:, None] < order) & (rng.random(n) < 0.5)
    if categorical:  # A table for more than five parents would be mostly unobserved.
        dag &= np.where(dag, rng.random((n, n)), 1).argsort(axis=0).argsort(axis=0) < 5
        made: Any = jaxdag.simulate_categorical(dag, rows, key=seed, levels=int(rng.integers(2, 4)))
    else:
        made = jaxdag.simulate_gaussian(
            dag, rows, key=seed, coefficients=(0.25, 1), variances=(0.5, 2)
        )
    kind = ("categorical" if categorical else "Gaussian") + ", hub" * hub
    return {"seed": seed, "kind": kind, "n": n, "degree": degree, "rows": rows}, made.data, dag


def witness(data: pd.DataFrame, truth: np.ndarray) -> jaxdag.Posterior:
    """A fit that knows the true DAG."""
    fresh_origins, revise = modes.fresh_origins, Selector.revise

    def from_truth(scorer: Any, hints: np.ndarray, uniforms: np.ndarray) -> Any:
        origins = fresh_origins(scorer, hints, uniforms)
        known = origins_at(np.stack([truth & scorer.possible] * len(uniforms)), uniforms)
        return type(origins)(
            *(np.concatenate([a[::2], b[1::2]]) for a, b in zip(origins, known, strict=True))
        )

    def with_links(self: Selector, selection: Any, demand: Demand, exploring: Any) -> Any:
        wanted = np.maximum(demand.wanted, 1.9 * self.tolerance * (truth | truth.T))
        return revise(self, selection, demand._replace(wanted=wanted), exploring)

    with (
        mock.patch.object(modes, "fresh_origins", from_truth),
        mock.patch.object(Selector, "revise", with_links),
    ):
        return jaxdag.fit(data, key=1, progress=False)


def compared(seed: int) -> dict[str, Any]:
    """One simulation's row. A run that has not converged claims nothing, and needs no witness."""
    warnings.simplefilter("ignore")
    row, data, truth = simulation(seed)
    post = jaxdag.fit(data, progress=False)
    row |= {"converged": post.diagnostics.converged, "s": round(post.diagnostics.seconds)}
    if not post.diagnostics.converged:
        return row | {"witness converged": "", "largest difference": ""}
    other = witness(data, truth)
    difference = float(abs(post.edge_probabilities() - other.edge_probabilities()).max())
    return row | {
        "witness converged": other.diagnostics.converged,
        "largest difference": round(difference, 3),
    }


def dense(path: Path, known: float, seed: int) -> dict[str, object]:
    """A default fit and a default search, each against the known score."""
    warnings.simplefilter("ignore")
    data = pd.read_csv(path)
    post = jaxdag.fit(data, key=seed, progress=False)
    start, best = time.perf_counter(), jaxdag.find_map(data, key=seed, progress=False)
    return {
        "data": path.name.split(".")[0],
        "seed": seed,
        "converged": post.diagnostics.converged,
        "best draw less known": f"{post.best_dag().log_score - known:.1f}",
        "s": f"{post.diagnostics.seconds:.0f}",
        "find_map less known": f"{best.log_score - known:.1f}",
        "its s": f"{time.perf_counter() - start:.1f}",
    }


def main() -> None:
    """Print a row for each run as it ends, and then the totals."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=60, help="how many simulations")
    parser.add_argument(
        "--reference", type=Path, help="run the dense tables of this folder instead"
    )
    options = parser.parse_args()
    print_machine()
    if options.reference:
        paths = {
            options.reference / "dense" / f"{name}.csv.gz": known for name, known in DENSE.items()
        }
        return print_table(
            [alone(dense, *case, seed) for case in paths.items() for seed in range(3)]
        )
    rows = []
    for seed in range(options.first, options.first + options.count):
        rows.append(alone(compared, seed))
        print(rows[-1], flush=True)
    print_table(rows)
    differences = [row["largest difference"] for row in rows if row["converged"]]
    print(f"{len(differences)} of {len(rows)} converged, at most {max(differences)} off.")
    return None


if __name__ == "__main__":
    main()
