"""Each program's edge probabilities as time goes on, from a process of its own.

A peer appends to a file, after every so many draws, the mean of all its DAGs so far. This process
notes when each such snapshot arrives. As in jaxdag, an estimate leaves out the first fifth.
"""

import contextlib
import dataclasses
import os
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
import psutil

import jaxdag
from benchmarks.cases import Case
from benchmarks.processes import peak_megabytes
from jaxdag._inference.engine.round import Round, RoundState

_SPACING = 1.05
"""An estimate is kept only if it comes this many times later than the last."""

_GIBBY = {
    "boston": "-P 0",
    "zoo": "-P 0 -REV 2 -MBR 1",
    "leukemia": "-P 0 -REV 2 -MBR 1",
    "sachs": "-P 0 -REV 20 -MBR 10",
    "gaussian11": "-P 0 -REV 20 -MBR 10",
    "dense": "-P 0 -REV 2 -MBR 1",
    "child": "-REV 20 -MBR 10",
    "alarm": "-REV 20 -MBR 10",
    "blocks": "-K 11 -d 11 1",
    "andes": "-K 16 -d 4 1",
    "pigs": "-K 16 -d 4 1",
}
"""Where other settings beat its defaults in trial runs, on that problem or on a like one."""

_SUMU = """
import sys, numpy, sumu
seed, discrete = map(int, sys.argv[1:])
numpy.random.seed(seed)
data = numpy.loadtxt("data.txt", numpy.int32 if discrete else float)
n = data.shape[1]
gadget = sumu.Gadget(
    data=data,
    run_mode={"name": "normal"},
    score={"name": "bdeu", "params": {"ess": 1}} if discrete else {"name": "bge"},
    constraints={"K": min(13, n - 1), "d": 3 if n > 14 else 0},
    logging={"silent": True},
)
gadget.precompute()
gadget._mcmc_init()
total, count = numpy.zeros((n, n)), 0
with open("snapshots", "w") as file:
    while True:
        partition = gadget.mcmc[0].sample()[0][0]
        for child, parents in gadget.score.sample_DAG(partition)[0]:
            total[list(parents), child] += 1
        for _ in range(9):
            gadget.mcmc[0].sample()
        count += 1
        if count % 20 == 0:
            numpy.savetxt(file, total / count, "%.6f", footer="\\n", comments="")
            file.flush()
"""

_BIDAG = """
suppressMessages(library(BiDAG))
given <- as.integer(commandArgs(TRUE))
set.seed(given[1])
data <- read.table("data.txt")
n <- ncol(data)
score <- if (given[2]) {
  scoreparameters("bdecat", data, bdecatpar = list(chi = 1, edgepf = 1))
} else {
  scoreparameters("bge", data)
}
score$scoreconstvec <- score$scoreconstvec - lchoose(n - 1, seq_along(score$scoreconstvec) - 1)
found <- iterativeMCMC(score, scoreout = TRUE, verbose = FALSE)
dag <- found$DAG
total <- 0
for (count in 1:1e6) {
  run <- partitionMCMC(
    score, scoretable = getSpace(found), startDAG = dag, iterations = 50000, stepsave = 50
  )
  dags <- lapply(run$traceadd$incidence, as.matrix)
  dag <- dags[[length(dags)]]
  total <- total + Reduce(`+`, dags) / length(dags)
  cat(t(total / count), "\\n\\n", file = "snapshots", append = TRUE)
}
"""


class Point(NamedTuple):
    """An estimate, and the seconds of wall and CPU time that it took."""

    wall: float
    cpu: float
    edges: np.ndarray


@dataclasses.dataclass(frozen=True)
class Curve:
    """One run. `converged` is jaxdag's own verdict; the peers give none."""

    points: list[Point]
    megabytes: float
    converged: bool | None = None


Enough = Callable[[list[Point]], bool]


def run_jaxdag(case: Case, seed: int, cache: str, started: float | None = None) -> Curve:
    """A default fit with that cache. Its time counts from the call, unless it `started` earlier."""
    os.environ["JAXDAG_CACHE"] = cache
    warnings.simplefilter("ignore", UserWarning)
    wall, cpu = (started, 0.0) if started else (time.time(), time.process_time())
    points, step = [], Round.step

    def note(edges: np.ndarray) -> None:
        points.append(Point(time.time() - wall, time.process_time() - cpu, edges))

    def watched(round_: Round, state: RoundState) -> RoundState:
        state = step(round_, state)
        if state.has_result and _is_due(points, time.time() - wall):
            note(round_.tables.codebook.matrix(state.trace.shares()))
        return state

    with mock.patch.object(Round, "step", watched):
        post = jaxdag.fit(case.data, key=seed, progress=False, **case.settings | {"method": "auto"})
    note(np.asarray(post.edge_probabilities()))
    return Curve(points, peak_megabytes(), post.diagnostics.converged)


def run_gibby(path: str, name: str, case: Case, seed: int, cap: float, enough: Enough) -> Curve:
    """It has no Gaussian score, so it reads jaxdag's from a file. Writing that is not timed."""
    n, most = case.data.shape[1], case.settings.get("max_parents")
    flags = f"-iter 1000000000 -burnin 0 -iPPE {max(10, n // 4)} -R {seed + 1} -M 8"
    flags += f" -d {most}" * (most is not None) + " " + _GIBBY.get(name, "")
    with _folder() as folder:
        if case.discrete:
            source, codes = "data.dat", _values(case)
            np.savetxt(folder / source, np.vstack([range(n), codes.max(axis=0) + 1, codes]), "%d")
        else:
            source, flags = "data.jkl", flags + " -p 0"
            known = {"max_parents": most, "forbidden": case.settings.get("forbidden")}
            jaxdag.write_jkl(case.data, folder / source, prior="fair", numbered=True, **known)
        return _watch([path, source, *flags.split()], folder, "results/*iPPE*", n, cap, enough)


def run_sumu(python: str, name: str, case: Case, seed: int, cap: float, enough: Enough) -> Curve:
    """Gadget, with adaptive coupling, 13 candidates and any 3 parents. More take it longer."""
    command = [python, "-c", _SUMU, str(seed), str(int(case.discrete))]
    with _folder() as folder:
        np.savetxt(folder / "data.txt", _values(case), "%.17g")
        return _watch(command, folder, "snapshots", case.data.shape[1], cap, enough)


def run_bidag(library: str, name: str, case: Case, seed: int, cap: float, enough: Enough) -> Curve:
    """Partition MCMC in the space of its iterative search, plus one parent, with the fair prior."""
    command = ["env", f"R_LIBS={library}", "Rscript", "run.R", str(seed), str(int(case.discrete))]
    with _folder() as folder:
        np.savetxt(folder / "data.txt", _values(case), "%.17g")
        (folder / "run.R").write_text(_BIDAG)
        return _watch(command, folder, "snapshots", case.data.shape[1], cap, enough)


def _values(case: Case) -> np.ndarray:
    """Codes from 0, or standardised columns."""
    if case.discrete:
        return case.data.apply(lambda column: pd.factorize(column)[0]).to_numpy()
    return ((case.data - case.data.mean()) / case.data.std()).to_numpy()


@contextlib.contextmanager
def _folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as name:
        yield Path(name)


def _is_due(points: list[Point], wall: float) -> bool:
    return not points or wall >= _SPACING * points[-1].wall


def _watch(
    command: list[str], folder: Path, pattern: str, n: int, cap: float, enough: Enough
) -> Curve:
    points: list[Point] = []
    snapshots, unread, place, peak, start = [], b"", 0, 0, time.time()
    with open(folder / "log", "w") as log:
        process = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=log)
    try:
        while (wall := time.time() - start) < cap and not enough(points):
            if process.poll() is not None:
                raise RuntimeError(f"{command[0]} ended:\n{(folder / 'log').read_text()[-2000:]}")
            peak, cpu = max(peak, process.memory_info().rss), sum(process.cpu_times()[:2])
            for path in folder.glob(pattern):
                with open(path, "rb") as file:
                    file.seek(place)
                    *new, unread = (unread + file.read()).split(b"\n\n")
                    snapshots, place = snapshots + new, file.tell()
                if new and _is_due(points, wall):
                    points.append(Point(wall, cpu, _estimate(snapshots).reshape(n, n)))
            time.sleep(min(0.01 + wall / 100, 0.5))
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()
        process.wait()
    return Curve(points, peak / 1e6)


def _estimate(snapshots: list[bytes]) -> np.ndarray:
    count, burnt = len(snapshots), len(snapshots) // 5
    last, early = (np.array(snapshots[number - 1].split(), float) for number in (count, burnt))
    return (count * last - burnt * early) / (count - burnt)
