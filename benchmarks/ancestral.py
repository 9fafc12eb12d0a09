"""Ancestral graphs: the reference cases, fresh simulations, toy models and the bootstrap."""

import argparse
import itertools
import time
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import jaxdag
from benchmarks.networks import read_bif
from benchmarks.processes import alone, peak_megabytes
from benchmarks.report import print_machine, print_table
from benchmarks.toys import TOYS, toy_data

Case = tuple[pd.DataFrame, jaxdag.MixedGraph]
"""Rows, and the true PAG."""

NETWORKS = ["alarm", "insurance", "barley", "mildew"]

METHODS: dict[str, dict] = {
    "MIIC alone": {"method": "miic"},
    "the paper's method": {"method": "search_score"},
    "the DAG start alone": {"method": "search_score", "start": "dag"},
    "both starts": {"method": "search_score", "start": ["miic", "dag"]},
    "the default": {},
}


def reference_cases(folder: Path) -> Iterator[Case]:
    """The cases of peers.csv."""
    folder = folder / "ancestral"
    for name, rows in pd.read_csv(folder / "peers.csv")[["case", "rows"]].to_numpy():
        truth = jaxdag.MixedGraph(pd.read_csv(folder / f"{name}.pag.csv", index_col=0))
        yield pd.read_csv(folder / f"{name}.csv.gz", nrows=rows), truth


def simulated_cases(folder: Path, seeds: range = range(2)) -> Iterator[Case]:
    """Cases of the same design, with new rows and new hidden variables."""
    for (place, name), percent, seed in itertools.product(enumerate(NETWORKS), (10, 20), seeds):
        network = read_bif(folder / "networks" / f"{name}.bif.gz")
        rng, names = np.random.default_rng([place, percent, seed]), network.dag.columns
        hidden = rng.choice(names, round(len(names) * percent / 100), replace=False).tolist()
        data = network.sample(10_000, rng).drop(columns=hidden)
        truth = jaxdag.MixedGraph.from_dag(network.dag, hidden).pag()
        yield from [(data[:1000], truth), (data, truth)]


def unordered(cases: Iterable[Case]) -> list[Case]:
    """With every column declared categorical, as in the paper, so that none is cut into bins."""
    return [(data.astype("category"), truth) for data, truth in cases]


def gaussian_cases(seeds: range = range(8)) -> Iterator[Case]:
    """Linear models on 30 variables, of which five are hidden."""
    for seed in seeds:
        dag, hidden = jaxdag.random_dag(30, key=seed, degree=3), [f"x{v}" for v in range(25, 30)]
        data = pd.DataFrame(
            np.asarray(jaxdag.simulate_gaussian(dag, 10_000, key=seed).data)[:, :25]
        )
        truth = jaxdag.MixedGraph.from_dag(dag, hidden).pag()
        yield from [(data[:rows].add_prefix("x"), truth) for rows in (1000, 10_000)]


def accuracy(cases: list[Case], method: str) -> dict[str, object]:
    """The means over the cases, and the time of all their fits."""
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=jaxdag.DataWarning):
        graphs = [jaxdag.fit_ancestral(data, **METHODS[method]) for data, _ in cases]
    seconds = time.perf_counter() - start
    found = pd.DataFrame(
        graph.precision_recall(case[1]) for graph, case in zip(graphs, cases, strict=True)
    )
    return {
        "method": method,
        **found[["precision", "recall", "f_score"]].mean().map("{:.3f}".format),
        "s": f"{seconds:.1f}",
        "peak MB": f"{peak_megabytes():,.0f}",
    }


def toys(replicates: int = 40) -> Iterator[dict[str, object]]:
    """How often a toy model's bidirected edges, and no others, are found from the data alone."""
    for (name, toy), bins in itertools.product(TOYS.items(), (3, None)):
        row: dict[str, object] = {"model": name, "data": "thirds" if bins else "Gaussian"}
        for rows, weakest in [(1000, 1), (5000, 1), (50_000, 1), (50_000, 0.5)]:
            tables = (toy_data(toy, rows, seed, weakest) for seed in range(replicates))
            found = [toy.found_in(jaxdag.fit_ancestral(table, bins=bins)) for table in tables]
            row[f"{rows:,} rows{', weak' * (weakest < 1)}"] = f"{np.mean(found):.0%}"
        yield row


def confidence(cases: list[Case], resamples: int = 20) -> list[dict[str, object]]:
    """The share of the edges found that are right, by their confidence."""
    tables = []
    for data, truth in cases:
        with warnings.catch_warnings(action="ignore", category=jaxdag.DataWarning):
            graph = jaxdag.fit_ancestral(data, bootstrap=resamples)
        edges = graph.edges()
        true = pd.DataFrame(np.asarray(truth.marks), truth.names, truth.names)
        pairs = zip(edges["source"], edges["target"], strict=True)
        ends = np.array([(true.loc[b, a], true.loc[a, b]) for a, b in pairs])
        arrows = np.array([(symbol[0] == "<", symbol[2] == ">") for symbol in edges["edge"]])
        right = ends.all(axis=1) & ((ends != 2).all(axis=1) | ((ends == 2) == arrows).all(axis=1))
        tables.append(edges.assign(linked=ends.all(axis=1), right=right))
    edges, limits = pd.concat(tables), [0, 0.5, 0.8, 0.95, 1]
    links, whole = (
        edges.groupby(pd.cut(edges[by], limits, include_lowest=True), observed=False)[of]
        for by, of in [("link", "linked"), ("both_marks", "right")]
    )
    columns = links.size(), links.mean().round(2), whole.size(), whole.mean().round(2)
    table = pd.concat(columns, axis=1, keys=["links", "true", "edges", "right"])
    return table.reset_index(names="confidence").to_dict("records")


def main() -> None:
    """Print the tables. Each method runs in a new process, so its time includes compilation."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reference", type=Path, help="the folder of reference data")
    parts = ["reference", "simulated", "gaussian", "toys", "confidence"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    print_machine()
    for part, source in [("reference", reference_cases), ("simulated", simulated_cases)]:
        if part in options.parts:
            cases = list(source(options.reference))
            rows = [alone(accuracy, unordered(cases), method) for method in METHODS]
            binned = alone(accuracy, cases, "the default") | {"method": "the default, on integers"}
            print_table([*rows, binned])
    if "gaussian" in options.parts:
        print_table([alone(accuracy, list(gaussian_cases()), method) for method in METHODS])
    if "toys" in options.parts:
        print_table(list(toys()))
    if "confidence" in options.parts:
        print_table(confidence(list(simulated_cases(options.reference, range(1)))[::2]))


if __name__ == "__main__":
    main()
