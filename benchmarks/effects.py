"""Causal effects on arth150, and graphs from experiments, mixed data and time series."""

import argparse
import re
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxdag
from benchmarks.cases import as_graph, load
from benchmarks.processes import alone, peak_megabytes
from benchmarks.report import print_machine, print_table

SACHS_TARGETS = {
    "aktinhib": "akt",
    "g0076": "pkc",
    "pma": "pkc",
    "psitect": "pip2",
    "u0126": "mek",
    "b2camp": "pka",
}


def arth150(folder: Path, seed: int) -> dict[str, object]:
    """The fit and the effects each get a new process, so both include their compilation."""
    truth = pd.read_csv(folder / "data" / "arth150.effects.csv", index_col=0)
    posterior = alone(jaxdag.fit, load(folder, "arth150").data, key=seed)
    mean, seconds, megabytes = alone(_all_effects, posterior, seed)
    errors = mean - truth.loc[list(posterior.names), list(posterior.names)].to_numpy()
    return {
        "seed": seed,
        "converged": posterior.diagnostics.converged,
        "MSE": f"{np.mean(errors[~np.eye(len(errors), dtype=bool)] ** 2):.4f}",
        "fit s": f"{posterior.diagnostics.seconds:.0f}",
        "effects s": f"{seconds[0]:.1f}",
        "table s": f"{seconds[1]:.1f}",
        "peak MB": f"{megabytes:,.0f}",
    }


def _all_effects(posterior: jaxdag.Posterior, seed: int) -> tuple[np.ndarray, np.ndarray, float]:
    start = time.perf_counter()
    effects = posterior.effects(key=seed)
    middle = time.perf_counter()
    effects.table()
    return (
        np.asarray(effects.mean()),
        np.diff([start, middle, time.perf_counter()]),
        peak_megabytes(),
    )


def orientation(replicates: int = 40, n: int = 10, rows: int = 1000) -> list[dict[str, object]]:
    """The mean probability of the true direction, by what can orient the edge."""
    found: dict[str, list[np.ndarray]] = {}
    for seed in range(replicates):
        rng, dag = np.random.default_rng(seed), np.asarray(jaxdag.random_dag(n, key=seed, degree=2))
        model = jaxdag.simulate_gaussian(dag, rows, key=seed)
        targets = rng.choice(n, 3, replace=False)
        mask = np.r_[np.repeat(targets, rows // 10), [-1] * (rows - 3 * (rows // 10))]
        mask, noise = mask[:, None] == np.arange(n), rng.normal(size=(rows, n))
        data = noise
        for _ in range(n):
            data = noise + np.where(mask, 1, data @ model.coefficients)
        fits = jaxdag.fit(model.data), jaxdag.fit(data, interventions=mask)
        both = np.stack([post.edge_probabilities() for post in fits], axis=-1)
        before = np.asarray(jaxdag.cpdag(dag)).T
        after = np.asarray(jaxdag.cpdag(dag, targets=[f"x{v}" for v in targets])).T
        kinds = {"observation": ~before, "the experiments": before & ~after, "neither": after}
        for name, kind in kinds.items():
            found.setdefault(name, []).append(both[dag & kind])
    return [
        {
            "oriented by": name,
            "edges": len(both := np.concatenate(each)),
            "observed only": f"{both[:, 0].mean():.2f}",
            "with experiments": f"{both[:, 1].mean():.2f}",
        }
        for name, each in found.items()
    ]


def recovery(folder: Path) -> list[dict[str, object]]:
    """Default fits against the known graphs."""
    sachs, mixed, dbn = (
        pd.read_csv(folder / "data" / f"{name}.csv") for name in ("sachs", "clgaussian", "dbn")
    )
    text = (folder / "as-found" / "sachs.2005.ground.truth.graph.txt").read_text()
    consensus = re.findall(r"(\w+) --> (\w+)", text)
    logs = sachs.drop(columns="condition")
    thirds = logs.apply(lambda column: pd.qcut(column, 3, labels=False))
    conditions = {"interventions": ("condition", SACHS_TARGETS)}
    pairs = pd.read_csv(folder / "data" / "dbn.truth.csv").to_numpy().tolist()
    transition = [
        (re.sub(r"^(v\d+)$", r"\1[t-1]", parent).removesuffix(".2"), child.removesuffix(".2"))
        for parent, child in pairs
        if child.endswith(".2")
    ]
    first = [(parent, child) for parent, child in pairs if not child.endswith(".2")]
    static = ["s1", "s2", "s3"]
    series, given = jaxdag.lagged(dbn, static=static, slices=5), dict.fromkeys(static, True)
    cases = {
        "sachs, cd3_cd28 alone": (load(folder, "sachs").data, {}, consensus),
        "sachs, all rows": (logs, {}, consensus),
        "sachs, all rows, with conditions": (sachs, conditions, consensus),
        "sachs in thirds": (thirds, {}, consensus),
        "sachs in thirds, with conditions": (
            thirds.join(sachs["condition"]),
            conditions,
            consensus,
        ),
        "clgaussian": (mixed, {}, ["AD", "HD", "BF", "CF", "BE", "DE", "AG", "DG", "EG", "FG"]),
        "dbn, first slice": (dbn.iloc[:, :15], {"interventions": given}, first),
        "dbn, transition": (series, {}, transition),
        "dbn, transition, `alpha_mu=1e-4`": (
            series,
            {"score": jaxdag.BGe(alpha_mu=1e-4)},
            transition,
        ),
    }
    return [
        {"data": name, **_against(jaxdag.fit(data, **settings), edges)}
        for name, (data, settings, edges) in cases.items()
    ]


def _against(posterior: jaxdag.Posterior, edges: list) -> dict[str, object]:
    truth = as_graph(edges, posterior.names)
    skeleton, directed = (jaxdag.compare(posterior, truth, by=by) for by in ("skeleton", "dag"))
    return {
        "true edges": truth.sum(),
        "links found": skeleton.true_positives,
        "with their direction": directed.true_positives,
        "false links": skeleton.false_positives,
        "SHD": jaxdag.compare(posterior, truth).shd,
        "AUROC": f"{directed.auroc:.2f}",
        "converged": posterior.diagnostics.converged,
        "s": f"{posterior.diagnostics.seconds:.0f}",
    }


def main() -> None:
    """Print the three tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reference", type=Path, help="the folder of reference data")
    parser.add_argument("--seeds", type=int, default=2, help="how many fits of arth150")
    options = parser.parse_args()
    print_machine()
    print_table([arth150(options.reference, seed) for seed in range(options.seeds)])
    print_table(orientation())
    with warnings.catch_warnings(
        action="ignore", category=UserWarning
    ):  # The table has their gist.
        print_table(recovery(options.reference))


if __name__ == "__main__":
    main()
