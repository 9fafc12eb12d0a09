"""Relocations a second of the default sampler, on simulated data with K candidates a node.

The time is that of whole sweeps, with their DAG draws, fresh levels and swaps, and without
compilation. Run it under `taskset -c 0` for the figure of one core.
"""

import time

import jax
import numpy as np

import jaxdag
from benchmarks.report import print_machine, print_table
from jaxdag._data.dataset import as_dataset
from jaxdag._mcmc.chains import CHUNK, Chains
from jaxdag._mcmc.tempering import first_ladder
from jaxdag._runtime import float64
from jaxdag._scores.model import build_model
from jaxdag._tables.scorer import Scorer
from jaxdag._tables.tables import Tables

SIZES = ((40, 10), (100, 10), (40, 13), (40, 16))
"""Nodes, and candidates a node."""


def rate(n: int, k: int) -> float:
    """Millions of relocations a second, summed over chains: the median of five timings."""
    rng = np.random.default_rng(0)
    weights = np.triu(rng.uniform(0.3, 1, (n, n)) * (rng.random((n, n)) < 3 / n), 1)
    data = rng.normal(size=(500, n)) @ np.linalg.inv(np.eye(n) - weights)
    closest = np.argsort(-np.abs(np.corrcoef(data.T)), axis=1)[:, 1 : k + 1]
    with float64():
        scorer = Scorer(build_model(as_dataset(data)))
    tables = Tables(scorer, [tuple(own) for own in closest.tolist()])
    sampler, thinning = jaxdag.Levels(), 10
    chains = Chains(sampler, jax.random.key(0), tables.space(), tables.required)
    ladder, seconds = first_ladder(sampler.temperatures), []
    for _ in range(6):
        start = time.perf_counter()
        chains.advance(ladder, thinning)
        seconds.append(time.perf_counter() - start)
    relocations = CHUNK * thinning * n * sampler.groups * sampler.temperatures
    return relocations / float(np.median(seconds[1:])) / 1e6


if __name__ == "__main__":
    print_machine()
    print_table([{"nodes": n, "K": k, "million a second": f"{rate(n, k):.1f}"} for n, k in SIZES])
