"""Relocations a second of the default sampler, on simulated data with K candidates a node.

The time is that of whole sweeps, with their DAG draws, fresh levels and swaps, and without
compilation. The figure for one core needs Linux.
"""

import functools
import itertools
import os
import statistics
import time
from collections.abc import Iterator

import jax
import numpy as np

import jaxdag
from benchmarks.processes import new_process
from benchmarks.report import print_machine, print_table
from jaxdag._api.problem import prepare
from jaxdag._graphs.dag import pad
from jaxdag._inference.engine.chains import CHUNK, Schedule, sized
from jaxdag._inference.engine.parallel import ParallelChains
from jaxdag._inference.engine.tempering import first_ladder
from jaxdag._inference.kernels.sampler import BaseSampler
from jaxdag._spaces.codebook import Codebook
from jaxdag._spaces.tables import WeightTables, build_tables
from jaxdag._support.devices import Workers
from jaxdag._support.runtime import Filtered

SIZES = ((20, 10), (50, 10), (500, 10), (50, 13), (50, 16))
"""Nodes, and candidates a node."""

CHUNKS, TURNS = 5, 30


def tables_of(n: int, k: int) -> WeightTables:
    """Each node's candidates are those that correlate with it most."""
    rng = np.random.default_rng(0)
    weights = np.triu(rng.uniform(0.3, 1, (n, n)) * (rng.random((n, n)) < 3 / n), 1)
    data = rng.normal(size=(1000, n)) @ np.linalg.inv(np.eye(n) - weights)
    closest = np.argsort(-np.abs(np.corrcoef(data.T)), axis=1)[:, 1 : k + 1]
    scorer = prepare(data, "auto", "fair", None).scorer
    return build_tables(scorer, Codebook.plain(pad(closest, scorer.width)))


def rate(n: int, k: int, chunks: int = CHUNKS) -> float:
    """Millions of relocations a second: the median over this process's next chunks."""
    return n * typical(_running(n, k), chunks) / 1e6


def typical(values: Iterator[float], chunks: int = CHUNKS) -> float:
    """The median of the next few `speeds`."""
    return statistics.median(itertools.islice(values, chunks))


@functools.cache
def _running(n: int, k: int) -> Iterator[float]:
    return speeds(jaxdag.Levels(), tables_of(n, k), thinning=500 // n or 1)


def speeds(sampler: BaseSampler, tables: WeightTables, thinning: int) -> Iterator[float]:
    """Sweeps a second, summed over chains, in each chunk after the one that compiles."""
    space, workers = tables.space(queries=sampler._queries), Workers.of(None)
    sampler = sized(sampler, space.n, workers.device)
    chains, ladder = ParallelChains(sampler, workers), np.float32(first_ladder(sampler))
    groups = chains.start(jax.random.key(0), 0, space, tables.required)
    for first in itertools.count(0, CHUNK * thinning):
        start = time.perf_counter()
        schedule = Schedule(Filtered(sampler), space, ladder, np.int32(first), np.int32(thinning))
        groups = groups._replace(states=chains.advance(schedule, groups)[0])
        if first:
            chain_sweeps = CHUNK * thinning * sampler.groups * sampler.temperatures
            yield chain_sweeps / (time.perf_counter() - start)


def row(n: int, k: int) -> dict[str, object]:
    """Two processes take turns, a chunk each, since a shared host is slower for seconds on end."""
    with new_process() as bound, new_process() as free:
        bound.submit(os.sched_setaffinity, 0, {min(os.sched_getaffinity(0))}).result()
        rates = [
            [pool.submit(rate, n, k, 1).result() for pool in (bound, free)] for _ in range(TURNS)
        ]
    one, every = np.median(rates, axis=0)
    low, ratio, high = np.quantile([second / first for first, second in rates], [0.25, 0.5, 0.75])
    space = tables_of(n, k).space()
    return {
        "nodes": n,
        "K": k,
        "one core": f"{one:.2f}",
        "all cores": f"{every:.2f}",
        "ratio": f"{ratio:.2f}",
        "its quartiles": f"{low:.2f}-{high:.2f}",
        "microseconds a sweep, one core": f"{n / one:.1f}",
        "tables, MB": f"{sum(leaf.nbytes for leaf in jax.tree.leaves(space)) / 1e6:.1f}",
    }


if __name__ == "__main__":
    print_machine()
    print_table([row(n, k) for n, k in SIZES])
