"""Simulation-based calibration: draw a DAG, parameters and data from the prior, and fit them.

The simulation is written out here, and shares no code with the draws that it checks.
"""

import argparse
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

import jaxdag
from benchmarks.report import print_machine, print_table

_EXTRA_FREEDOM = 6
"""How far `alpha_w` and `a` exceed the number of variables."""


class Trial(NamedTuple):
    """Each pair's edge and its probability; whether each interval covers a non-zero effect."""

    edges: np.ndarray
    probabilities: np.ndarray
    covered: np.ndarray
    covered_overall: np.ndarray


def fair_dag(rng: np.random.Generator, n: int) -> np.ndarray:
    """A DAG from the fair prior: independent parent sets, until they make no cycle."""
    while True:
        lots = rng.random((4096, n, n)) + np.eye(n)
        dags = lots.argsort(axis=1).argsort(axis=1) < rng.integers(n, size=(len(lots), 1, n))
        acyclic = ~np.linalg.matrix_power(dags.astype(float), n).any(axis=(1, 2))
        if acyclic.any():
            return dags[acyclic.argmax()]


def trial(
    rng: np.random.Generator,
    n: int,
    rows: int,
    *,
    zero_mean: bool = False,
    experiments: bool = False,
    gaps: bool = False,
    **settings: Any,
) -> Trial:
    """One fit. With `experiments`, a fifth of all values are set.

    With `gaps`, 30% are missing, and most of those in the rows where the first variable is large.
    """
    dag, rate = fair_dag(rng, n), (_EXTRA_FREEDOM - 1) / 2
    variances = rate / rng.chisquare(_EXTRA_FREEDOM + 1 + dag.sum(axis=0))
    weights = dag * rng.normal(size=(n, n)) * np.sqrt(variances / rate)
    noise = np.sqrt(variances) * (rng.normal(size=(rows, n)) + (not zero_mean) * rng.normal(size=n))
    mask, chosen = (rng.random((rows, n)) < 0.2) & experiments, rng.normal(size=(rows, n))
    data = chosen
    for _ in range(n):
        data = np.where(mask, chosen, data @ weights + noise)
    if gaps:
        chances = np.where(data[:, :1] > np.median(data[:, 0]), 0.5, 0.1) * n / (n - 1)
        data = np.where(rng.random((rows, n)) < chances * (np.arange(n) > 0), np.nan, data)
    score = (
        jaxdag.DAGWishart(a=n + _EXTRA_FREEDOM, U=rate)
        if zero_mean
        else jaxdag.BGe(alpha_w=n + _EXTRA_FREEDOM, standardize=False)
    )
    key = int(rng.integers(2**31))
    posterior = jaxdag.fit(data, score=score, interventions=mask, key=key, **settings)
    effects, pairs = posterior.effects(key=key), ~np.eye(n, dtype=bool)
    truth = sum(np.linalg.matrix_power(weights, length) for length in range(1, n))
    intervals = (np.array(effects.interval(0.9, nonzero=given)) for given in (True, False))
    covered = [((lower <= truth) & (truth <= upper))[truth != 0] for lower, upper in intervals]
    return Trial(dag[pairs], np.asarray(posterior.edge_probabilities())[pairs], *covered)


def main() -> None:
    """Print the coverage of each setting, and then the calibration of all their edges."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000, help="a tenth as many for a sampler")
    parser.add_argument("--only", default="", help="a part of the names of the settings to run")
    count = (options := parser.parse_args()).trials
    cases = {
        "BGe, exact": (count, {}),
        "DAG-Wishart, exact": (count, {"zero_mean": True}),
        "BGe with interventions, exact": (count, {"experiments": True}),
        "BGe, level sampler": (math.ceil(count / 10), {"method": "levels"}),
        "BGe with gaps": (math.ceil(count / 10), {"gaps": True, "tolerance": 0.05}),
    }
    cases = {name: case for name, case in cases.items() if options.only in name}
    print_machine()
    rng, trials, table = np.random.default_rng(0), [], []
    for name, (repeats, settings) in cases.items():
        found = [trial(rng, 6, 40, **settings) for _ in range(repeats)]
        whole = Trial(*map(np.concatenate, zip(*found, strict=True)))
        excess = [
            trial.covered.sum() - whole.covered.mean() * len(trial.covered) for trial in found
        ]
        error = np.linalg.norm(excess) / len(whole.covered)
        table.append(
            {
                "model": name,
                "data sets": f"{repeats:,}",
                "non-zero effects": f"{len(whole.covered):,}",
                "covered, given an effect": f"{whole.covered.mean():.3f} ± {error:.3f}",
                "covered, plain interval": f"{whole.covered_overall.mean():.3f}",
            }
        )
        trials.append(whole)
    print_table(table)
    edges, probabilities, *_ = map(np.concatenate, zip(*trials, strict=True))
    table = []
    for low, high in itertools.pairwise([0, 0.1, 0.3, 0.5, 0.7, 0.9, 1]):
        inside = (probabilities > low) & (probabilities <= high)
        table.append(
            {
                "probability": f"{low:g} to {high:g}",
                "pairs": f"{inside.sum():,}",
                "mean probability": f"{probabilities[inside].mean():.3f}",
                "share that are edges": f"{edges[inside].mean():.3f}",
            }
        )
    print_table(table)


if __name__ == "__main__":
    main()
