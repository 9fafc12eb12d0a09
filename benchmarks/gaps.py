"""Missing values: the error of the link probabilities, the time, and real tables."""

import argparse
import contextlib
import importlib.util
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, special

import jaxdag
from benchmarks.cases import load
from benchmarks.processes import alone, peak_megabytes
from benchmarks.report import print_machine, print_table

TABLES = {
    "gaps.csv": ("awkward/gaps.csv", {}),
    "hitters": ("as-found/hitters.txt", {}),
    "crx": ("as-found/crx.data.mixed.maximum.14.txt", {}),
    "cystic-fibrosis": ("as-found/cystic-fibrosis-20180726-simplified.continuous.txt", {}),
    "myocardial": ("tables/myocardial.txt.gz", {"tolerance": 0.03}),
}


def links(data: pd.DataFrame, **settings: object) -> tuple[np.ndarray, bool]:
    """The probability of each pair's link, and whether the fit converged."""
    post = jaxdag.fit(data, progress=False, **settings)  # type: ignore[arg-type]
    edges = np.asarray(post.edge_probabilities())
    return np.triu(edges + edges.T), post.diagnostics.converged


def by_chance(data: pd.DataFrame, share: float, seed: int = 0) -> pd.DataFrame:
    """The table with that share of its cells missing completely at random."""
    return data.mask(np.random.default_rng(seed).random(data.shape) < share)


def accuracy(count: int, slope: float) -> dict[str, object]:
    """300 rows of 10 variables. The log odds of a gap in any other have that slope on the first."""
    warnings.simplefilter("ignore")
    errors, shares = [], []
    grid = special.ndtri((np.arange(1000) + 0.5) / 1000)
    shift = optimize.brentq(lambda x: 0.9 * special.expit(slope * grid + x).mean() - 0.22, -9, 9)
    for seed in range(count):
        dag = np.asarray(jaxdag.random_dag(10, degree=2, key=1000 + seed))
        full = jaxdag.simulate_gaussian(dag, 300, key=seed).data
        chances = special.expit(slope * (full["x0"] / full["x0"].std()).to_numpy()[:, None] + shift)
        gaps = np.random.default_rng(seed).random(full.shape) < chances * (np.arange(10) > 0)
        data = full.mask(gaps)
        tables = full, data.dropna(), data.fillna(data.mean()), data
        found = [links(table, score="bge", tolerance=0.03, max_seconds=30) for table in tables]
        errors.append([((p - np.triu(dag | dag.T)) ** 2).sum() for p, _ in found])
        shares.append([gaps.mean(), len(tables[1]), found[-1][1]])
    names = "no gaps", "complete rows only", "means filled in", "gaps summed out"
    row = {name: f"{x:.2f}" for name, x in zip(names, np.mean(errors, axis=0), strict=True)}
    missing, complete, converged = np.mean(shares, axis=0)
    design = {"slope": slope, "missing": f"{missing:.0%}", "complete rows": f"{complete:.0f}"}
    return design | row | {"converged": f"{converged:.0%}"}


def timed(n: int, categorical: bool, share: float, seed: int) -> str:
    """Seconds of a default fit of 1,000 rows, with compilation."""
    warnings.simplefilter("ignore")
    simulate = jaxdag.simulate_categorical if categorical else jaxdag.simulate_gaussian
    data = by_chance(simulate(jaxdag.random_dag(n, degree=2, key=seed), 1000, key=seed).data, share)
    start = time.perf_counter()
    _, converged = links(data, max_parents=4 if categorical else None, max_seconds=240)
    return f"{time.perf_counter() - start:.0f}" + ", not converged" * (not converged)


def recovery(folder: Path, name: str) -> dict[str, object]:
    """With 10% missing: the links on which each way differs from the fit of the full table."""
    warnings.simplefilter("ignore")
    case = load(folder, name)
    data, settings = by_chance(case.data, 0.1), case.settings | {"tolerance": 0.03}
    filled = data.fillna(data.mode().iloc[0] if case.discrete else data.mean())
    full, row = links(case.data, **settings)[0] > 0.5, {"data": name}
    for way, table in ("filled in", filled), ("gaps summed out", data):
        start, (found, converged) = time.perf_counter(), links(table, max_seconds=300, **settings)
        seconds = f"{time.perf_counter() - start:.0f} s" + ", not converged" * (not converged)
        row[way] = f"{((found > 0.5) != full).sum()} ({seconds})"
    if importlib.util.find_spec("causallearn"):
        search = importlib.import_module("causallearn.search.ConstraintBased.PC")
        numbers = data.apply(lambda x: x.astype("category").cat.codes.where(x.notna()))
        values = (numbers if case.discrete else data).to_numpy(float)
        for way, corrects in ("missing-value PC", True), ("PC, test-wise deletion", False):
            start, outcome = time.perf_counter(), "fails"
            with contextlib.suppress(ValueError):  # Its correction can run out of complete rows.
                found = search.pc(values, 0.01, "mv_fisherz", mvpc=corrects, show_progress=False)
                outcome = str((np.triu(found.G.graph != 0) != full).sum())
            row[way] = f"{outcome} ({time.perf_counter() - start:.0f} s)"
    return {"links": full.sum(), **row}


def real(folder: Path, name: str) -> dict[str, object]:
    """A fit of all rows, and all of its effects."""
    warnings.simplefilter("ignore")
    file, settings = TABLES[name]
    post = jaxdag.fit(folder / file, progress=False, **settings)
    start, found = time.perf_counter(), post.diagnostics
    post.effects().table()
    return {
        "data": name,
        "converged": found.converged,
        "standard error": f"{found.max_mcse:.3f}",
        "R-hat": f"{found.max_rhat:.2f}",
        "fit s": f"{found.seconds:.0f}",
        "effects s": f"{time.perf_counter() - start:.0f}",
        "peak MB": f"{peak_megabytes():,.0f}",
    }


def main() -> None:
    """Print a table for each part."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reference", type=Path, help="the folder with data/ and tables/")
    parser.add_argument(
        "--parts", nargs="+", default=["accuracy", "time", "binary-time", "alarm", "gsim", *TABLES]
    )
    parser.add_argument("--count", type=int, default=20, help="how many simulations")
    parser.add_argument("--seeds", type=int, default=3, help="how many tables to time")
    options = parser.parse_args()
    print_machine()
    if "accuracy" in options.parts:
        print_table(alone(accuracy, options.count, slope) for slope in (0.25, 0.5, 1.0))
    for part in "time", "binary-time":
        if part in options.parts:
            print_table(
                {"variables": n, "seed": seed}
                | {
                    f"{x:.0%} missing, s": alone(timed, n, part != "time", x, seed)
                    for x in (0, 0.1)
                }
                for n in (20, 50)
                for seed in range(options.seeds)
            )
    for name in options.parts:
        if name in ("alarm", "gsim", *TABLES):
            print_table([alone(real if name in TABLES else recovery, options.reference, name)])


if __name__ == "__main__":
    main()
