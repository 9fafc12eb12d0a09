"""What compiling adds to a default fit, and what the command's cache takes off again."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jaxdag
from benchmarks.processes import alone
from benchmarks.report import print_machine, print_table

SIZES = (10, 20, 40)
REPEATS = 3


def fit_twice(data: pd.DataFrame) -> list[float]:
    """The seconds of a first fit, and of the same again."""
    times = [time.perf_counter()]
    for _ in range(2):
        jaxdag.fit(data, progress=False).edge_probabilities().block_until_ready()
        times.append(time.perf_counter())
    return np.diff(times).tolist()


def run_twice(data: pd.DataFrame) -> list[float]:
    """The seconds of `jaxdag fit` with an empty cache, and then with what it left there."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False)
        command = [sys.executable, "-m", "jaxdag", "fit", "data.csv", "--figures", "none"]
        home = os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME"], folder)
        times = [time.perf_counter()]
        for _ in range(2):
            subprocess.run(command, cwd=folder, env=home, check=True, capture_output=True)
            times.append(time.perf_counter())
    return np.diff(times).tolist()


def row(n: int, categorical: bool) -> dict[str, object]:
    """The medians for one simulated table of 500 rows."""
    dag = jaxdag.random_dag(n, degree=2)
    data = (
        jaxdag.simulate_categorical(dag, 500)
        if categorical
        else jaxdag.simulate_gaussian(dag, 500, coefficients=(0.3, 0.8))
    ).data
    times = np.array([alone(fit_twice, data) + run_twice(data) for _ in range(REPEATS)])
    seconds = np.median(np.insert(times, 2, times[:, 0] - times[:, 1], axis=1), axis=0)
    names = "cold s", "warm s", "compiling s", "command s", "command again s"
    table = {"data": "binary" if categorical else "Gaussian", "variables": n}
    return table | {name: f"{median:.1f}" for name, median in zip(names, seconds, strict=True)}


if __name__ == "__main__":
    print_machine()
    print_table([row(n, categorical) for categorical in (False, True) for n in SIZES])
