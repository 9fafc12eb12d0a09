"""The largest edge error against time, from fits with ever smaller tolerances."""

import argparse
import time
from pathlib import Path

import jax
import numpy as np

import jaxdag
from benchmarks.cases import EXACT, Case, load
from benchmarks.report import print_machine, print_table

TOLERANCES = (0.04, 0.02, 0.01, 0.005)


def point(case: Case, tolerance: float, seed: int) -> str:
    """The error, and the seconds with and without compilation."""
    jax.clear_caches()
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        posterior = jaxdag.fit(
            case.data, key=seed, tolerance=tolerance, progress=False, **case.settings
        )
        error = np.abs(np.asarray(posterior.edge_probabilities()) - case.edges).max()
        seconds.append(time.perf_counter() - start)
    return f"{error:.3f} in {seconds[0]:.0f} / {seconds[1]:.1f} s"


def main() -> None:
    """Print a row for each problem."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reference", type=Path, help="the folder with data/ and edges/")
    parser.add_argument("--data", nargs="+", choices=EXACT, default=EXACT)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print_machine()
    rows = []
    for name in options.data:
        case = load(options.reference, name)
        points = {f"tolerance {each}": point(case, each, options.seed) for each in TOLERANCES}
        rows.append({"data": name} | points)
    print_table(rows)


if __name__ == "__main__":
    main()
