"""The main figures on JAX's default device, whatever it is. It needs no reference data.

Each task runs twice in a new process: cold, with its compilation, and warm.
"""

import time
import warnings
from collections.abc import Callable

import jax

import jaxdag
from benchmarks import kernel, studies
from benchmarks.processes import alone
from benchmarks.report import print_machine, print_table


def sampled(n: int, method: str) -> str:
    """One default fit of simulated data."""
    dag = jaxdag.random_dag(n, degree=2)
    data = jaxdag.simulate_gaussian(dag, 500, coefficients=(0.3, 0.8)).data
    post = jaxdag.fit(data, method=method, devices=jax.local_devices(), progress=False)
    shd = jaxdag.compare(post, dag).shd
    return f"{'converged' if post.diagnostics.converged else 'NOT CONVERGED'}, SHD {shd}"


def study(count: int) -> str:
    """The first data sets of the study benchmark."""
    table = jaxdag.study(
        studies.cases(count),
        tolerance=studies.TOLERANCE,
        devices=jax.local_devices(),
        progress=False,
    )
    return f"{table['converged'].sum()} converged, mean SHD {table['shd'].mean():.1f}"


def twice(task: Callable[..., str], *arguments: object) -> dict[str, str]:
    """The result, and both times."""
    warnings.simplefilter("ignore", UserWarning)
    seconds = {}
    for name in "cold s", "warm s":
        start = time.perf_counter()
        result = task(*arguments)
        seconds[name] = f"{time.perf_counter() - start:.1f}"
    return {"result": result} | seconds


TASKS = {
    "exact inference, 16 variables": (sampled, 16, "exact"),
    "sampling, 20 variables": (sampled, 20, "levels"),
    "sampling, 50 variables": (sampled, 50, "levels"),
    "a study of 8 data sets of 20 variables": (study, 8),
}

if __name__ == "__main__":
    alone(print_machine)  # This process leaves the accelerator's memory to the others.
    print_table([{"task": name} | alone(twice, *task) for name, task in TASKS.items()])
    print(f"The kernel at K = 10: {alone(kernel.rate, 40, 10):.1f} million relocations a second.")
