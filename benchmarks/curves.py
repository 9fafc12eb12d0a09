"""Curved and skewed data: the additive score, robust fits and model checks, beside two peers."""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxdag
from benchmarks.processes import alone, numbers, peak_megabytes
from benchmarks.report import print_machine, print_table

Row = dict[str, object]
Method = Callable[[pd.DataFrame], tuple[np.ndarray, bool]]

SETTINGS: dict[str, dict[str, Any]] = {
    "bge": {"score": "bge"},
    "bge-robust": {"score": "bge", "robust": True},
    "additive": {"score": "additive"},
    "additive-robust": {"score": "additive", "robust": True},
}

GROUPS = {
    "chamber": ["chamber"],
    "sachs853": ["sachs853"],
    "gp": [f"gp{number}" for number in range(1, 9)],
    "syntren": [f"syntren{number}" for number in range(1, 6)],
}

FAULTS = "none", "interactions", "unequal variances", "heavy tails", "measurement error"

_PEER_CALLS = {
    "lingam": """
import lingam
edges = lingam.DirectLiNGAM().fit(x).adjacency_matrix_.T != 0
""",
    "dibs": """
import jax
from dibs.inference import JointDiBS
from dibs.models import DenseNonlinearGaussian, ErdosReniDAGDistribution
n = x.shape[1]
graphs = ErdosReniDAGDistribution(n_vars=n, n_edges_per_node=1)
networks = DenseNonlinearGaussian(n_vars=n, hidden_layers=(5,))
dibs = JointDiBS(x=x, graph_model=graphs, likelihood_model=networks, n_grad_mc_samples=16)
edges = np.mean(dibs.sample(key=jax.random.PRNGKey(0), n_particles=8, steps=1000)[0], axis=0)
""",
}


def ours(name: str) -> Method:
    """The edge probabilities under one of the `SETTINGS`, and whether the fit converged."""

    def method(data: pd.DataFrame) -> tuple[np.ndarray, bool]:
        table = jaxdag.read_table(data, continuous=list(data))
        post = jaxdag.fit(table, progress=False, **SETTINGS[name])
        return np.asarray(post.edge_probabilities()), post.diagnostics.converged

    return method


def peer(name: str, python: str) -> Method:
    """The same from a peer, on standardised columns, in the Python where it is installed."""
    script = (
        f"import numpy as np\nx = np.load('x.npy'){_PEER_CALLS[name]}print(*1.0 * edges.ravel())"
    )

    def method(data: pd.DataFrame) -> tuple[np.ndarray, bool]:
        with tempfile.TemporaryDirectory() as folder:
            np.save(Path(folder, "x.npy"), ((data - data.mean()) / data.std()).to_numpy())
            found = numbers([python, "-c", script], folder, {})
        return np.reshape(found, (data.shape[1], -1)), True

    return method


def judged(method: Method, cases: Iterable[tuple[pd.DataFrame, np.ndarray]]) -> Row:
    """Means over the cases. The edges above 0.9, and the true ones among them, are totals."""
    found = []
    for data, truth in cases:
        start, (edges, converged) = time.perf_counter(), method(data)
        seconds, comparison = time.perf_counter() - start, jaxdag.compare(edges, truth, by="dag")
        sure, error = edges > 0.9, ((edges - truth) ** 2).sum()
        found.append([comparison.auroc, comparison.shd, error, seconds])
        found[-1] += [(sure & truth).sum(), sure.sum(), converged]
    means, (right, stated, converged) = np.mean(found, axis=0), np.sum(found, axis=0)[4:]
    return {
        "AUROC": f"{means[0]:.3f}",
        "SHD": f"{means[1]:.1f}",
        "squared error": f"{means[2]:.1f}",
        "sure edges right": f"{right:.0f}/{stated:.0f}",
        "converged": f"{converged:.0f}/{len(found)}",
        "s each": f"{means[3]:.0f}",
    }


def known_graph(folder: Path, name: str) -> tuple[pd.DataFrame, np.ndarray]:
    """A table of truth/, and its DAG."""
    data, edges = (pd.read_csv(folder / f"{name}.{end}") for end in ("csv.gz", "truth.csv"))
    truth = np.zeros((data.shape[1],) * 2, bool)
    truth[*(data.columns.get_indexer(edges[end]) for end in ("parent", "child"))] = True
    return data.astype(float), truth


def broken(fault: str, seed: int, n: int = 10, rows: int = 1000) -> tuple[pd.DataFrame, np.ndarray]:
    """Smooth curves, some of them straight, with one fault that the additive model lacks."""
    rng, dag = np.random.default_rng(seed), np.asarray(jaxdag.random_dag(n, degree=2.5, key=seed))
    values, waiting = np.zeros((rows, n)), np.ones(n, bool)
    while waiting.any():
        node = np.flatnonzero(waiting & ~dag[waiting].any(axis=0))[0]
        parents, noise = values[:, dag[:, node]], rng.normal(size=rows) * rng.uniform(0.4, 1)
        slopes, bends, phases = rng.uniform([0.3, -1, 0], [1, 1, 6], (parents.shape[1], 3)).T
        bends *= rng.random(len(bends)) < 0.6
        parts = rng.choice([-1, 1], len(slopes)) * slopes * parents + bends * np.sin(
            1.3 * parents + phases
        )
        mean = parts.sum(axis=1)
        if fault == "interactions" and len(slopes) > 1:
            mean += np.tanh(parents[:, 0]) * parents[:, 1] * rng.uniform(0.5, 1)
        if fault == "unequal variances" and len(slopes):
            noise *= np.exp(np.tanh(parents[:, 0]) * rng.uniform(-0.8, 0.8))
        if fault == "heavy tails":
            noise /= np.sqrt(rng.chisquare(3, rows))
        values[:, node], waiting[node] = (mean + noise) / (mean + noise).std(), False
        values[:, node] -= values[:, node].mean()
    values += 0.3 * rng.normal(size=values.shape) * (fault == "measurement error")
    return pd.DataFrame(np.where(rng.random(n) < 0.3, np.exp(values.clip(max=5) / 2), values)), dag


def pairs(method: Method, folder: Path) -> Row:
    """The weighted accuracy on the cause-effect pairs, where a tie counts as half right."""
    found = []
    for _, pair in pd.read_csv(folder / "pairs.csv.gz").groupby("pair"):
        edges = method(pair[["cause", "effect"]])[0]
        found.append([pair["weight"].iloc[0], edges[0, 1], edges[1, 0]])
    weights, right, wrong = np.transpose(found)
    calls = (right > 0.9).sum() + (wrong > 0.9).sum()
    accuracy = np.average(np.sign((right - wrong).round(6)) / 2 + 0.5, weights=weights)
    return {
        "accuracy": f"{accuracy:.2f}",
        "calls above 0.9 right": f"{(right > 0.9).sum()}/{calls}",
    }


def experiments(setting: str, folder: Path) -> Row:
    """The error of the predicted shifts of the means in chamber's experiments, in its spreads."""
    data, moved = (
        known_graph(folder, "chamber")[0],
        pd.read_csv(folder / "chamber.experiments.csv.gz"),
    )
    post, errors = jaxdag.fit(data, progress=False, **SETTINGS[setting]), []
    for target, rows in moved.groupby("target"):
        predicted = post.predict(do=pd.concat([rows[[target]]] * 4, ignore_index=True))
        errors += [((predicted.mean() - rows[data.columns].mean()) / data.std()).drop(target)]
    return {"root mean square error": f"{np.sqrt((pd.concat(errors) ** 2).mean()):.3f}"}


def linear(setting: str, count: int) -> Row:
    """Linear Gaussian data of 20 variables and 500 rows: the SHD, and any false alarms."""
    found = []
    for seed in range(count):
        data = jaxdag.simulate_gaussian(dag := jaxdag.random_dag(20, key=seed), 500, key=seed).data
        post = jaxdag.fit(data, progress=False, **SETTINGS[setting])
        found.append([jaxdag.compare(post, dag).shd, len(post.check(data).table()) > 0])
    shd, alarms = np.mean(found, axis=0)
    return {"SHD between CPDAGs": f"{shd:.1f}", "checks that raise anything": f"{alarms:.0%}"}


def timed(setting: str, n: int, rows: int) -> Row:
    """A cold fit of sparse linear Gaussian data."""
    warnings.simplefilter("ignore")
    data = jaxdag.simulate_gaussian(jaxdag.random_dag(n), rows).data
    found = jaxdag.fit(data, progress=False, **SETTINGS[setting]).diagnostics
    return {
        "s": f"{found.seconds:.0f}",
        "peak MB": round(peak_megabytes()),
        "converged": found.converged,
    }


def main() -> None:
    """Print a table for each part that is asked for."""
    parts = "truth", "faults", "pairs", "experiments", "linear", "times"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reference", type=Path, help="the folder of reference data")
    parser.add_argument("--parts", nargs="*", default=parts, choices=parts)
    parser.add_argument("--settings", nargs="*", default=list(SETTINGS), choices=list(SETTINGS))
    parser.add_argument(
        "--data", nargs="*", default=list(GROUPS), help="groups or tables of truth/"
    )
    parser.add_argument("--count", type=int, default=6, help="how many simulations of each kind")
    parser.add_argument("--shapes", nargs="*", default=["1000x20", "10000x20", "1000x100"])
    for name in _PEER_CALLS:
        parser.add_argument(f"--{name}-python", help="a Python in which that peer is installed")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print_machine()
    folder, settings, seeds = options.reference / "truth", options.settings, range(options.count)
    pythons = {name: getattr(options, f"{name}_python") for name in _PEER_CALLS}
    methods = {name: ours(name) for name in settings}
    methods |= {name: peer(name, python) for name, python in pythons.items() if python}
    tables: dict[str, Iterable[Row]] = {
        "truth": (
            {"data": group, "method": name}
            | judged(method, (known_graph(folder, x) for x in GROUPS.get(group, [group])))
            for name, method in methods.items()
            for group in options.data
        ),
        "faults": (
            {"fault": fault, "method": name}
            | judged(method, (broken(fault, 100 * place + seed) for seed in seeds))
            for place, fault in enumerate(FAULTS)
            for name, method in methods.items()
        ),
        "pairs": ({"method": name} | pairs(method, folder) for name, method in methods.items()),
        "experiments": ({"method": name} | experiments(name, folder) for name in settings),
        "linear": ({"method": name} | linear(name, options.count) for name in settings),
        "times": (
            {"rows x variables": shape, "method": name}
            | alone(timed, name, *map(int, shape.split("x")[::-1]))
            for shape in options.shapes
            for name in settings
        ),
    }
    for part in options.parts:
        print_table(tables[part])


if __name__ == "__main__":
    main()
