"""Mixed tables: the coverage of risk differences, and the answers on real tables."""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import jaxdag
from benchmarks.processes import alone
from benchmarks.report import print_machine, print_table

LEVELS = (0, 2, 0, 4, 2, 4)
"""Each simulated variable's number of levels, in some order. A continuous one has none."""

RATINGS = ["Medu", "Fedu", "traveltime", "studytime", "failures", "famrel", "freetime", "goout"]
RATINGS += ["Dalc", "Walc", "health"]


def simulate(weights: np.ndarray, rows: int, seed: int, **held: int) -> pd.DataFrame:
    """Linear, logistic and proportional-odds children, in the order of the columns."""
    rng, values = np.random.default_rng(seed), np.zeros((rows, len(LEVELS)))
    for node, size in enumerate(LEVELS):
        centred = values - np.maximum(np.subtract(LEVELS, 1), 0) / 2
        latent = centred @ weights[:, node] + (rng.logistic if size else rng.normal)(size=rows)
        cuts = special.logit(np.arange(1, size) / max(size, 1))
        values[:, node] = held.get(f"x{node}", np.digitize(latent, cuts) if size else latent)
    table = pd.DataFrame(values).add_prefix("x")
    kinds = {
        f"x{v}": pd.CategoricalDtype(range(k), ordered=True) for v, k in enumerate(LEVELS) if k
    }
    return table.astype(kinds)


def coverage(count: int, rows: int) -> dict[str, object]:
    """Of the non-zero risk differences between the highest levels of discrete variables."""
    warnings.simplefilter("ignore")
    discrete, found = np.flatnonzero(LEVELS), []
    for seed in range(count):
        rng = np.random.default_rng([seed, rows])
        weights = np.triu(rng.uniform(0.5, 1.5, (6, 6)) * rng.choice([-1, 0, 0, 1], (6, 6)), 1)
        data, tiers = simulate(weights, rows, seed), [[f"x{v}"] for v in range(6)]
        tops = {f"x{v}": f"x{v}={LEVELS[v] - 1}" for v in discrete}
        effects = [
            jaxdag.fit(data, tiers=t, progress=False).effects(tops, tops) for t in (tiers, None)
        ]
        for node in discrete:
            name, top = f"x{node}", LEVELS[node] - 1
            low, high = (simulate(weights, 200_000, 0, **{name: level}) for level in (0, top))
            for other in discrete[discrete > node]:
                shares = [(t[f"x{other}"] == LEVELS[other] - 1).mean() for t in (low, high)]
                place = (
                    effects[0].causes.index(tops[name]),
                    effects[0].outcomes.index(tops[f"x{other}"]),
                )
                ends = [
                    np.array(e.interval(nonzero=z))[:, *place]
                    for e in effects
                    for z in (True, False)
                ]
                if truth := shares[1] - shares[0]:
                    found.append([lower <= truth <= upper for lower, upper in ends])
    names = "tiers, nonzero", "tiers, plain", "no tiers, nonzero", "no tiers, plain"
    shares = {name: f"{x:.3f}" for name, x in zip(names, np.mean(found, axis=0), strict=True)}
    return {"data sets": count, "rows": rows, "effects": len(found)} | shares


def adult(folder: Path) -> dict[str, object]:
    """With income last, fitted to four fifths of the complete rows."""
    warnings.simplefilter("ignore")
    data = jaxdag.read_table(folder / "tables" / "adult.txt.gz").data.dropna()
    held_out = np.arange(len(data)) % 5 == 4
    post = jaxdag.fit(data[~held_out], tiers=[list(data)[:-1], ["Income"]], progress=False)
    start = time.perf_counter()
    post.effects().table()
    seconds = time.perf_counter() - start
    hours = post.do({"hrs-wk": 50}, "Income", versus={"hrs-wk": 40}).table().iloc[1]
    new = data[held_out & data["nat-count"].isin(data["nat-count"][~held_out])]
    risks, rich = post.predict_column(new, "Income").iloc[:, 1], new["Income"] == ">50K"
    pairs = stats.mannwhitneyu(risks[rich], risks[~rich]).statistic
    return {
        "converged": post.diagnostics.converged,
        "fit s": f"{post.diagnostics.seconds:.0f}",
        "all effects s": f"{seconds:.0f}",
        "50 against 40 hours": "{mean:.3f} [{lower:.3f}, {upper:.3f}]".format(**hours),
        "held-out AUC": f"{pairs / rich.sum() / (~rich).sum():.3f}",
    }


def adult_with_gaps(folder: Path) -> dict[str, object]:
    """All rows, in five tiers, without the sampling weight and the second column of education."""
    warnings.simplefilter("ignore")
    table = jaxdag.read_table(folder / "tables" / "adult.txt.gz", drop=["fnlwgt", "educ"])
    work = ["mar-stat", "relat", "workclass", "occup", "hrs-wk"]
    tiers = [["age", "sex", "race", "nat-count"], ["educ-num"], work, ["cap-gain", "cap-loss"]]
    post = jaxdag.fit(table, tiers=[*tiers, ["Income"]], progress=False)
    hours = post.do({"hrs-wk": 50}, "Income", versus={"hrs-wk": 40}).table().iloc[1]
    return {
        "converged": post.diagnostics.converged,
        "fit s": f"{post.diagnostics.seconds:.0f}",
        "50 against 40 hours": "{mean:.3f} [{lower:.3f}, {upper:.3f}]".format(**hours),
    }


def student(folder: Path) -> dict[str, object]:
    """With the ratings declared ordinal, and the grades last."""
    warnings.simplefilter("ignore")
    table = jaxdag.read_table(folder / "tables" / "student.txt.gz", ordinal=RATINGS)
    knowledge = jaxdag.read_knowledge(folder / "tables" / "student.knowledge.txt")
    post = jaxdag.fit(table, tolerance=0.02, progress=False, **knowledge)
    edges = post.edges().set_index(["parent", "child"])["probability"]
    return {
        "converged": post.diagnostics.converged,
        "fit s": f"{post.diagnostics.seconds:.0f}",
        "goout - Walc": f"{edges['goout', 'Walc'] + edges['Walc', 'goout']:.3f}",
    }


def main() -> None:
    """Print a table for each part."""
    parts = {"adult": adult, "adult-with-gaps": adult_with_gaps, "student": student}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reference", type=Path, help="the folder with tables/")
    parser.add_argument("--parts", nargs="+", default=["coverage", *parts])
    parser.add_argument("--count", type=int, default=100, help="how many simulations")
    options = parser.parse_args()
    print_machine()
    if "coverage" in options.parts:
        print_table([alone(coverage, options.count, 1000)])
    for name in (name for name in parts if name in options.parts):
        print_table([{"data": name} | alone(parts[name], options.reference)])


if __name__ == "__main__":
    main()
