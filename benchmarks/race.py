"""How soon each program's edge probabilities are right, and stay so.

Programs run one after another, each seed in a new process. A peer runs if its path is given.
With the reference data it takes about two hours. Without, it runs simulations for ten minutes.
"""

import argparse
import dataclasses
import functools
import itertools
import os
import pickle
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks import racers
from benchmarks.cases import Case, load
from benchmarks.processes import alone
from benchmarks.racers import Curve, Point
from benchmarks.report import print_machine, print_table

_ERROR, _DISAGREEMENT = 0.03, 0.05
"""What counts as right: against a known answer, or between independent runs."""

_ALL, _GIBBY = ("Gibby", "sumu", "BiDAG"), ("Gibby",)

_RACES = {
    "boston": (_ALL, 180),
    "zoo": (_ALL, 180),
    "leukemia": (_ALL, 120),
    "dense": (_GIBBY, 60),
    "sachs": (_GIBBY, 60),
    "child": (_GIBBY, 60),
    "alarm": (_GIBBY, 90),
    "hailfinder": (_GIBBY, 60),
    "blocks": (_GIBBY, 60),
    "andes": (_GIBBY, 120),
    "pigs": (_GIBBY, 120),
    "gaussian500": ((), 0),
}
"""The peers on each problem, and the seconds that each run of theirs may take."""

_SHORT_RACES = dict.fromkeys(
    ["gaussian11", "categorical16", "dense", "categorical40", "blocks"], (_GIBBY, 30)
)

_RUNNERS = {"Gibby": racers.run_gibby, "sumu": racers.run_sumu, "BiDAG": racers.run_bidag}

_COLD, _CACHED = "jaxdag, cold", "jaxdag, cached"

_LARGEST_CACHED = 150
"""With more variables, compiling is too small a part to be worth more fits."""

_FLOOR = 0.004
"""Smaller errors are drawn at this height."""

Results = dict[str, list[Curve]]
Track = np.ndarray
"""Rows of wall time, CPU time and error."""


def race(
    name: str, case: Case, peers: tuple[str, ...], cap: float, options: argparse.Namespace
) -> Results:
    """The curves of every program and seed."""
    seeds, fit = range(options.seeds), functools.partial(alone, racers.run_jaxdag)
    with tempfile.TemporaryDirectory() as cache:
        results = {_COLD: [fit(case, seed, f"{cache}/{seed}", time.time()) for seed in seeds]}
        if case.data.shape[1] <= _LARGEST_CACHED:
            other_rows = case.data.sample(frac=0.95, replace=True, random_state=0)
            fit(dataclasses.replace(case, data=other_rows), 0, cache)
            results[_CACHED] = [fit(case, seed, cache) for seed in seeds]
    for peer in peers:
        if path := getattr(options, peer.lower()):
            run, enough = _RUNNERS[peer], functools.partial(_is_settled, case.edges)
            results[peer] = [run(path, name, case, seed, cap, enough) for seed in seeds]
    return results


def tracks(curves: list[Curve], exact: np.ndarray | None) -> Iterator[Track]:
    """Each seed's largest error. With no known answer, each pair's largest difference."""
    if exact is not None:
        yield from (_errors(curve.points, exact) for curve in curves)
        return
    for first, second in itertools.combinations((curve.points for curve in curves), 2):
        rows = []
        for wall in sorted(point.wall for point in first + second):
            a, b = ([point for point in run if point.wall <= wall] for run in (first, second))
            if a and b:
                gap = np.abs(a[-1].edges - b[-1].edges).max()
                rows.append((wall, max(a[-1].cpu, b[-1].cpu), gap))
        yield np.reshape(rows, (-1, 3))


def arrival(track: Track, limit: float) -> np.ndarray:
    """The wall and CPU time from which the error stays under the limit; infinite if it does not."""
    first = np.flatnonzero(track[:, 2] >= limit).max(initial=-1) + 1
    return track[first, :2] if first < len(track) else np.full(2, np.inf)


def summarise(name: str, case: Case, results: Results, cap: float) -> Iterator[dict[str, object]]:
    """A row for each program."""
    for program, curves in results.items():
        error_tracks = list(tracks(curves, case.edges))
        walls, cpus = np.transpose([arrival(track, _limit(case)) for track in error_tracks])
        errors = [track[-1, 2] for track in error_tracks if len(track)]
        ours = curves[0].converged is not None
        ends = [curve.points[-1].wall if ours else cap for curve in curves]
        seconds = functools.partial(_seconds, cap=min(ends))
        verdict = f"{sum(bool(curve.converged) for curve in curves)} of {len(curves)}"
        yield {
            "data": name,
            "program": program,
            "wall s": seconds(np.median(walls)),
            "each": ", ".join(map(seconds, sorted(walls))),
            "CPU s": seconds(np.median(cpus)),
            "last error": f"{min(errors):.3f}-{max(errors):.3f}" if errors else "no estimate",
            "peak MB": f"{max(curve.megabytes for curve in curves):,.0f}",
            "converged": f"{verdict}, in {seconds(np.median(ends))} s" if ours else "",
        }


def draw(races: dict[str, tuple[Case, Results]], path: Path) -> None:
    """Error against time, with a panel for each problem."""
    colours = dict(zip([_COLD, _CACHED, *_ALL], ["C0", "C9", "C1", "C2", "C4"], strict=True))
    columns, lines = min(4, len(races)), {}
    rows = -(-len(races) // columns)
    figure = Figure(figsize=(3 * columns, 2.4 * rows + 0.4), layout="constrained")
    for place, (name, (case, results)) in enumerate(races.items(), 1):
        axes = figure.add_subplot(rows, columns, place, xscale="log", yscale="log")
        for program, curves in results.items():
            for track in tracks(curves, case.edges):
                errors = np.maximum(track[:, 2], _FLOOR)
                style = {"lw": 1.2, "marker": "o", "markevery": [-1], "ms": 3} if len(track) else {}
                (lines[program],) = axes.plot(track[:, 0], errors, colours[program], **style)
        axes.axhline(_limit(case), color="0.5", ls=":")
        kind = "difference" if case.edges is None else "error"
        axes.set(xlim=(0.1, 600), ylim=(0.003, 1.2), xlabel="seconds", ylabel=f"largest {kind}")
        axes.set_title(f"{name}, {case.data.shape[1]} variables", fontsize=11)
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(path, dpi=100)


def _limit(case: Case) -> float:
    return _DISAGREEMENT if case.edges is None else _ERROR


def _errors(points: list[Point], exact: np.ndarray) -> Track:
    return np.reshape(
        [(*point[:2], np.abs(point.edges - exact).max()) for point in points], (-1, 3)
    )


def _is_settled(exact: np.ndarray | None, points: list[Point]) -> bool:
    """Whether a peer has stayed right until three times its arrival, and for 5 seconds."""
    if exact is None or not points:
        return False
    wall = arrival(_errors(points, exact), _ERROR)[0]
    return points[-1].wall >= max(3 * wall, wall + 5)


def _seconds(value: float, cap: float) -> str:
    return f"over {cap:.0f}" if value == np.inf else f"{value:.{1 if value < 20 else 0}f}"


def main() -> None:
    """Print the table, and draw the figure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reference", type=Path, nargs="?", help="the folder of reference data")
    parser.add_argument("--gibby", type=os.path.abspath, help="its executable")
    parser.add_argument("--sumu", type=os.path.abspath, help="a Python that has it")
    parser.add_argument("--bidag", type=os.path.abspath, help="an R library that has it")
    parser.add_argument("--data", nargs="+", choices=_RACES | _SHORT_RACES)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cap", type=float, help="seconds for a peer's run, on any problem")
    parser.add_argument("--keep", type=Path, help="a folder that keeps finished problems")
    parser.add_argument("--figure", type=Path, help="where to draw error against time")
    options = parser.parse_args()
    print_machine()
    races, rows, planned = {}, [], _RACES if options.reference else _SHORT_RACES
    for name in options.data or planned:
        peers, cap = (_RACES | _SHORT_RACES | planned)[name]
        case, kept = load(options.reference, name), options.keep and options.keep / name
        if kept and kept.exists():
            results = pickle.loads(kept.read_bytes())
        else:
            results = race(name, case, peers, options.cap or cap, options)
        if kept:
            options.keep.mkdir(parents=True, exist_ok=True)
            kept.write_bytes(pickle.dumps(results))
        races[name] = case, results
        rows += summarise(name, case, results, options.cap or cap)
    print_table(rows)
    if options.figure:
        draw(races, options.figure)


if __name__ == "__main__":
    main()
