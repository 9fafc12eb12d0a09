"""Accuracy and time on JAX's default device, beside this machine's CPU. It needs no reference data.

Each task runs twice in a new process: cold, with its compilation, and warm. Errors are against
exact inference on the CPU. The command fails if any is too large, or if a fit has not converged.
"""

import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxdag
from benchmarks.cases import Case, load
from benchmarks.processes import alone
from benchmarks.report import print_machine, print_table

LARGEST_ERROR = 0.04

Outcome = tuple[np.ndarray, bool]
"""The edges' probabilities, and whether they have converged."""


def simulated(n: int, method: str, categorical: bool = False, key: int = 0) -> Case:
    """A table of 500 rows, with its exact answer."""
    simulate: Any = jaxdag.simulate_categorical if categorical else jaxdag.simulate_gaussian
    data = simulate(jaxdag.random_dag(n, degree=2, key=key), 500, key=key).data
    edges = jaxdag.fit(data, method="exact", progress=False).edge_probabilities()
    return Case(data, {"method": method}, edges=np.asarray(edges))


def fit(cases: list[Case]) -> list[Outcome]:
    """One after another."""
    posts = [jaxdag.fit(case.data, progress=False, **case.settings) for case in cases]
    return [(np.asarray(post.edge_probabilities()), post.diagnostics.converged) for post in posts]


def study(cases: list[Case]) -> list[Outcome]:
    """In batches."""
    outcomes: list[Outcome] = []

    def keep(post: jaxdag.Posterior, _: None) -> dict[str, float]:
        outcomes.append((np.asarray(post.edge_probabilities()), post.diagnostics.converged))
        return {}

    jaxdag.study([(case.data, None) for case in cases], metrics=keep, progress=False)
    return outcomes


def tasks() -> dict[str, tuple[Callable[[list[Case]], list[Outcome]], list[Case]]]:
    """Each task's function and problems. The 120 variables are ten blocks with no edge between."""
    with jax.default_device("cpu"):
        return {
            "exact inference, 16 variables": (fit, [simulated(16, "exact")]),
            "sampling, 16 variables": (fit, [simulated(16, "levels")]),
            "sampling, 12 categorical variables": (fit, [simulated(12, "levels", True)]),
            "sampling, 120 variables": (fit, [load(Path(), "blocks")]),
            "a study of 16 data sets of 12 variables": (
                study,
                [simulated(12, "levels", key=key) for key in range(16)],
            ),
        }


def measure(
    platform: str, task: Callable[[list[Case]], list[Outcome]], cases: list[Case]
) -> dict[str, Any]:
    """The largest error, and both times."""
    warnings.simplefilter("ignore", jaxdag.ConvergenceWarning)
    seconds = {}
    with jax.default_device(jax.local_devices(backend=platform)[0]):
        for name in "cold s", "warm s":
            start = time.perf_counter()
            edges, converged = zip(*task(cases), strict=True)
            seconds[name] = f"{time.perf_counter() - start:.1f}"
    error = np.abs(np.subtract(edges, [case.edges for case in cases])).max()
    right = all(converged) and bool(error < LARGEST_ERROR)
    return {"device": platform, "largest error": f"{error:.3f}", **seconds, "right": right}


def _default_platform() -> str:
    print_machine()
    return jax.default_backend()


if __name__ == "__main__":
    platforms = dict.fromkeys([alone(_default_platform), "cpu"])  # This process holds no device.
    rows = [
        {"task": name} | alone(measure, platform, *task)
        for name, task in alone(tasks).items()
        for platform in platforms
    ]
    print_table(rows)
    sys.exit(None if all(row["right"] for row in rows) else "Some answers are not right.")
