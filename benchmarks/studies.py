"""`study` against a loop over `fit`, on 200 data sets of 20 variables and 200 rows.

Each runs in a new process, so compilation is included. The loop can be limited to the first data
sets; its time for all is then its first fit plus the mean of the others.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import jaxdag
from benchmarks.processes import alone, peak_megabytes
from benchmarks.report import print_machine, print_table

SETS, TOLERANCE = 200, 0.02


def cases(count: int) -> Iterator[tuple[pd.DataFrame, Any]]:
    """Linear Gaussian data, from DAGs with three neighbours a variable."""
    for key in range(count):
        dag = jaxdag.random_dag(20, key=key, degree=3)
        yield jaxdag.simulate_gaussian(dag, 200, key=key).data, dag


def measure(batched: bool, count: int) -> dict[str, Any]:
    """The times, the memory, and each data set's answers."""
    warnings.simplefilter("ignore", UserWarning)
    found: list[tuple[Any, ...]] = []
    start, work = time.perf_counter(), time.process_time()

    def note(post: jaxdag.Posterior, truth: Any) -> dict[str, float]:
        answers = np.asarray(post.edge_probabilities()), post.diagnostics.converged
        found.append((*answers, time.perf_counter() - start, peak_megabytes()))
        return {}

    if batched:
        scores = jaxdag.study(cases(count), tolerance=TOLERANCE, metrics=note)
    else:
        rows = []
        for data, truth in cases(count):
            post = jaxdag.fit(data, tolerance=TOLERANCE)
            rows.append(vars(jaxdag.compare(post, truth)) | note(post, truth))
        scores = pd.DataFrame(rows)
    seconds = time.perf_counter() - start
    names = "edges", "converged", "times", "peaks"
    each = dict(zip(names, map(np.array, zip(*found, strict=True)), strict=True))
    return each | {
        "scores": scores,
        "seconds": seconds,
        "cores": (time.process_time() - work) / seconds,
    }


def row(name: str, run: dict[str, Any], shared: int) -> dict[str, object]:
    """Accuracy is that on the data sets that both have fitted."""
    count, first = len(run["edges"]), run["times"][0]
    total = run["seconds"] + (SETS - count) * (run["seconds"] - first) / max(count - 1, 1)
    return {
        "method": name,
        "data sets": count,
        "s": f"{run['seconds']:.0f}",
        f"s for {SETS}": f"{total:.0f}",
        "cores busy": f"{run['cores']:.2f}",
        "converged": run["converged"].sum(),
        "mean SHD": f"{run['scores']['shd'][:shared].mean():.2f}",
        "mean AUROC": f"{run['scores']['auroc'][:shared].mean():.4f}",
        "peak MB: a third, all": f"{run['peaks'][count // 3]:,.0f}, {run['peaks'][-1]:,.0f}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loop", type=int, default=SETS, help="how many data sets the loop fits")
    shared = parser.parse_args().loop
    print_machine()
    batch, loop = alone(measure, True, SETS), alone(measure, False, shared)
    print_table([row("study", batch, shared), row("a loop over fit", loop, shared)])
    gaps = abs(batch["edges"][:shared] - loop["edges"]).max(axis=(1, 2))
    print(f"The largest edge difference: median {np.median(gaps):.3f}, at most {gaps.max():.3f}.")
