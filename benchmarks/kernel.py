"""Relocations a second of the default sampler, on simulated data with K candidates a node.

The time is that of whole sweeps, with their DAG draws, fresh levels and swaps, and without
compilation. Run it under `taskset -c 0` for the figure of one core.
"""

import time

import jax
import numpy as np

import jaxdag
from benchmarks.report import print_machine, print_table
from jaxdag._devices import Workers
from jaxdag._mcmc.chains import CHUNK, Chains, sized
from jaxdag._mcmc.sampler import Sampler
from jaxdag._mcmc.tempering import first_ladder
from jaxdag._problem import prepare
from jaxdag._tables.tables import Tables

SIZES = ((40, 10), (100, 10), (40, 13), (40, 16))
"""Nodes, and candidates a node."""


def rate(n: int, k: int) -> float:
    """Millions of relocations a second."""
    rng = np.random.default_rng(0)
    weights = np.triu(rng.uniform(0.3, 1, (n, n)) * (rng.random((n, n)) < 3 / n), 1)
    data = rng.normal(size=(500, n)) @ np.linalg.inv(np.eye(n) - weights)
    closest = np.argsort(-np.abs(np.corrcoef(data.T)), axis=1)[:, 1 : k + 1]
    scorer = prepare(data, "auto", "fair", None).scorer
    tables = Tables(scorer, [tuple(own) for own in closest.tolist()])
    return n * sweeps_per_second(jaxdag.Levels(), tables, thinning=10) / 1e6


def sweeps_per_second(sampler: Sampler, tables: Tables, thinning: int) -> float:
    """Summed over chains: the median of five timings, after one that compiles."""
    space = tables.space(queries=sampler._queries)
    workers, seconds = Workers.of(None), []
    sampler = sized(sampler, len(tables.counts), workers.device)
    chains = Chains(sampler, jax.random.key(0), space, tables.required, workers)
    for _ in range(6):
        start = time.perf_counter()
        chains.advance(first_ladder(sampler), thinning)
        seconds.append(time.perf_counter() - start)
    return CHUNK * thinning * sampler.groups * sampler.temperatures / float(np.median(seconds[1:]))


if __name__ == "__main__":
    print_machine()
    print_table([{"nodes": n, "K": k, "million a second": f"{rate(n, k):.1f}"} for n, k in SIZES])
