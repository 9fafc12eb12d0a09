"""jaxdag beside BiDAG and sumu, one after the other on the same problems.

Both peers must be installed already. Every timing but the step rates runs in a new process.
"""

import argparse
import io
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import jaxdag
from benchmarks.cases import load
from benchmarks.kernel import speeds, typical
from benchmarks.processes import alone, numbers, peak_megabytes, run_r
from benchmarks.report import print_machine, print_table
from jaxdag._api.problem import prepare
from jaxdag._graphs.draws import Draws
from jaxdag._spaces.complete import complete_tables
from jaxdag._spaces.wide_tables import build_wide_tables

_BIDAG = """
suppressMessages(library(BiDAG))
set.seed(1)
score <- scoreparameters("bge", as.data.frame(scale(read.csv("data.csv"))))
"""

_BIDAG_STEPS = """
space <- as.matrix(read.csv("skeleton.csv", header = FALSE))
run <- function(steps) system.time({call}, startspace = space, iterations = steps))[3]
short <- run(20000)
cat(200000 / (run(220000) - short))
"""

_BIDAG_SEARCH = """
seconds <- system.time(found <- iterativeMCMC(score, verbose = FALSE))[3]
cat(seconds, sprintf("%.4f", found$score))
"""

_APS = """
import time, numpy, sumu
weights = numpy.load("weights.npy")
start = time.perf_counter()
sumu.aps(weights, as_dict=False)
print(time.perf_counter() - start)
"""


def steps(options: argparse.Namespace, name: str, method: str) -> dict[str, object]:
    """Steps a second in PC's skeleton plus one parent, without tables and compilation."""
    data = load(options.reference, name).data
    skeleton = np.asarray(jaxdag.pc(data))
    skeleton = skeleton | skeleton.T
    call = {"partition": "partitionMCMC(score", "order": "orderMCMC(score, MAP = FALSE"}[method]
    files = {"data.csv": data.to_csv(index=False), "skeleton.csv": _as_text(skeleton)}
    (theirs,) = run_r(options.r_library, _BIDAG + _BIDAG_STEPS.format(call=call), files)

    space = jaxdag.SearchSpace(skeleton, plus_one=True)
    scorer = prepare(data, "bge", "uniform", None, space=space).scorer
    tables = build_wide_tables(scorer, scorer.core, scorer.core, Draws.of(scorer.required[None]))
    sampler = {"partition": jaxdag.Partition(), "order": jaxdag.Order()}[method]
    # A sweep has n proposals and n relocations. Its other moves take time, but are not counted.
    ours = 2 * len(skeleton) * typical(speeds(sampler, tables, thinning=2))
    return {
        "data": name,
        "chain": method,
        "BiDAG": f"{theirs:,.0f}",
        "jaxdag": f"{ours:,.0f}",
        "ratio": f"{ours / theirs:.0f}",
    }


def search(options: argparse.Namespace, name: str) -> dict[str, object]:
    """The best DAG under the uniform prior: BiDAG once, and three seeds of `find_map`."""
    data = load(options.reference, name).data
    seconds, log_score = run_r(
        options.r_library, _BIDAG + _BIDAG_SEARCH, {"data.csv": data.to_csv(index=False)}
    )
    runs = [alone(_time, jaxdag.find_map, data, prior="uniform", key=seed) for seed in range(3)]
    cold, warm, _, scores = np.array(runs).T
    return {
        "data": name,
        "BiDAG log score": f"{log_score:.2f}",
        "BiDAG s": f"{seconds:.0f}",
        "log score": f"{scores.min():.2f} to {scores.max():.2f}",
        "cold s": f"{cold.min():.1f}-{cold.max():.1f}",
        "warm s": f"{warm.min():.1f}-{warm.max():.1f}",
    }


def exact(options: argparse.Namespace, name: str) -> dict[str, object]:
    """A whole exact fit, against APS on scores that are ready. APS stops at 18 variables."""
    case, theirs = load(options.reference, name), "not run"
    data, score = case.data, case.settings["score"]
    if data.shape[1] <= 18:
        tables = complete_tables(prepare(data, score, "fair", None).scorer)
        weights = [tables.table(node) for node in range(data.shape[1])]
        with tempfile.TemporaryDirectory() as folder:
            np.save(Path(folder, "weights.npy"), weights)
            theirs = f"{numbers([options.sumu_python, '-c', _APS], folder, {})[0]:.1f}"
    cold, warm, peak, _ = alone(_time, jaxdag.fit, data, score=score, method="exact")
    return {
        "data": name,
        "variables": data.shape[1],
        "APS s": theirs,
        "cold s": f"{cold:.1f}",
        "warm s": f"{warm:.1f}",
        "peak MB": f"{peak:,.0f}",
    }


def _time(function: Callable[..., Any], *arguments: Any, **settings: Any) -> tuple[float, ...]:
    """Cold and warm seconds, peak megabytes, and the log score of a search."""
    times = [time.perf_counter()]
    for _ in range(2):
        result = function(*arguments, **settings)
        times.append(time.perf_counter())
    return *np.diff(times), peak_megabytes(), getattr(result, "log_score", np.nan)


def _as_text(matrix: np.ndarray) -> str:
    np.savetxt(text := io.StringIO(), matrix, "%d", ",")
    return text.getvalue()


def main() -> None:
    """Print a table for each comparison whose peer is given."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reference", type=Path, help="the folder of reference data")
    parser.add_argument("--r-library", type=os.path.abspath, help="an R library that has BiDAG")
    parser.add_argument("--sumu-python", type=os.path.abspath, help="a Python that has sumu")
    options = parser.parse_args()
    print_machine()
    if options.sumu_python:
        print_table([exact(options, name) for name in ("boston", "zoo", "leukemia", "child")])
    if options.r_library:
        print_table([search(options, name) for name in ("gsim", "arth150")])
        pairs = [(name, method) for name in ("boston", "gsim") for method in ("partition", "order")]
        print_table([steps(options, *pair) for pair in pairs])


if __name__ == "__main__":
    main()
