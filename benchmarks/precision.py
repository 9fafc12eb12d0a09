"""How far the pure layer's float32 scores are from its float64 ones, on 8 variables.

The error is the largest over all parent sets, once each variable's mean error is taken off, since
only differences matter.
"""

import jax
import numpy as np

import jaxdag
from benchmarks.report import print_machine, print_table
from jaxdag import pure

ROWS = 100, 1000, 10_000, 100_000

_tables = jax.jit(lambda data: pure.tables(pure.model(data)).log_weights)


def error(kind: str, rows: int) -> float:
    """For one kind of data."""
    dag = jaxdag.random_dag(8, degree=3)
    if kind == "categorical":
        data = jaxdag.simulate_categorical(dag, rows, levels=3).data.to_numpy(np.int32)
    else:
        data = jaxdag.simulate_gaussian(dag, rows, coefficients=(0.3, 0.8)).data.to_numpy(
            np.float32
        )
    if kind == "with two columns that correlate at 0.9999":
        data = np.c_[
            data[:, :7], data[:, 0] + 0.014 * data[:, 0].std() * data[::-1, 7] / data[:, 7].std()
        ]
    single = np.asarray(_tables(data))
    with jax.enable_x64(True):
        errors = single - np.asarray(_tables(data))
    return abs(errors - errors.mean(axis=1, keepdims=True)).max()


if __name__ == "__main__":
    print_machine()
    kinds = "Gaussian", "with two columns that correlate at 0.9999", "categorical"
    print_table(
        [
            {"data": kind} | {f"{count:,} rows": f"{error(kind, count):.0e}" for count in ROWS}
            for kind in kinds
        ]
    )
