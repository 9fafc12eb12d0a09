"""The recovery study of Kuipers, Suter and Moffa (2018), at a smaller size.

Random DAGs with two parents a node on average and coefficients from 0.4 to 2 give linear Gaussian
data. Each cell is the median over the replicates.
"""

import argparse
import warnings
from collections import defaultdict

import jax
import numpy as np
import pandas as pd

import jaxdag
from benchmarks.report import print_machine, print_table

_SAMPLING = {"tolerance": 0.03, "max_seconds": 40}


def estimates(data: pd.DataFrame, key: int) -> dict[str, object]:
    """Every method's result on one table."""
    model = {"score": jaxdag.BGe(standardize=False), "key": key}
    graph = jaxdag.pc(data, alpha=0.05)
    skeleton = graph | graph.T
    best = jaxdag.find_map(data, method="order", start=skeleton, **model)

    def sample(candidates: jax.Array) -> jaxdag.Posterior:
        space = jaxdag.SearchSpace(candidates, plus_one=True)
        return jaxdag.fit(data, method="order", space=space, **model, **_SAMPLING)

    return {
        "PC": graph,
        "GES": jaxdag.ges(data, score=jaxdag.BIC(penalty=4)),
        "order MCMC, PC's space": sample(skeleton),
        "find_map": best,
        "order MCMC, widened space": sample(skeleton | jaxdag.cpdag(best.adjacency)),
        "fit": jaxdag.fit(data, **model, **_SAMPLING),
    }


def study(n: int, rows: int, replicates: int) -> list[dict[str, object]]:
    """One line for each method."""
    figures, settled = defaultdict(list), defaultdict(int)
    for key in range(replicates):
        dag = jaxdag.random_dag(n, key=key, degree=4)
        made = jaxdag.simulate_gaussian(dag, rows, key=key, coefficients=(0.4, 2), signed=False)
        for method, estimate in estimates(made.data, key).items():
            skeleton, shd = (
                jaxdag.compare(estimate, dag, by="skeleton"),
                jaxdag.compare(estimate, dag).shd,
            )
            figures[method].append([skeleton.tpr, skeleton.false_positives / int(dag.sum()), shd])
            if isinstance(estimate, jaxdag.Posterior):
                settled[method] += estimate.diagnostics.converged
        jax.clear_caches()  # Each table has its own shapes, and their programs would pile up.
    medians = {method: np.median(values, axis=0) for method, values in figures.items()}
    return [
        {
            "variables, rows": f"{n}, {rows}",
            "method": method,
            "TPR": f"{tpr:.2f}",
            "FP / P": f"{false:.2f}",
            "SHD": f"{shd:g}",
            "converged": settled.get(method, ""),
        }
        for method, (tpr, false, shd) in medians.items()
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variables", type=int, nargs="+", default=[20, 40])
    parser.add_argument("--replicates", type=int, default=5)
    options = parser.parse_args()
    warnings.simplefilter("ignore", jaxdag.ConvergenceWarning)  # The table counts them.
    warnings.simplefilter("ignore", jaxdag.CandidateWarning)
    print_machine()
    for n in options.variables:
        for rows in (2 * n, 10 * n):
            print_table(study(n, rows, options.replicates))
