"""How long common work takes, with and without compiled programs, and beside an earlier version.

Each time counts from the call, in a new process. A *cached* run comes after one other process that
has done the same work on a table with one column fewer and other rows.
"""

import argparse
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxdag
from benchmarks.processes import numbers
from benchmarks.report import print_machine, print_table

_RUNNER = """
import pickle, resource, sys, time, warnings
import jaxdag
warnings.simplefilter("ignore")
with open("data", "rb") as file:
    data = pickle.load(file)
start = time.perf_counter()
converged = {call}
print(time.perf_counter() - start, float(converged), resource.getrusage(0).ru_maxrss)
"""

_FIT = "jaxdag.fit(data{}).diagnostics.converged"
_WITH_EFFECTS = "(post := jaxdag.fit(data)).effects().table().size and post.diagnostics.converged"
_STUDY = "jaxdag.study(data, tolerance=0.02)['converged'].mean()"


class Work(NamedTuple):
    """What makes the data from a number of variables and a key, and the expression to time."""

    make: Callable[[int, int], Any]
    n: int
    call: str


def gaussian(rows: int, degree: float = 2) -> Callable[[int, int], Any]:
    """Linear data. Another key gives a twentieth fewer rows."""

    def make(n: int, key: int) -> Any:
        dag = jaxdag.random_dag(n, degree=degree, key=key)
        return jaxdag.simulate_gaussian(dag, rows - key * rows // 20, key=key).data

    return make


def three_levels(rows: int) -> Callable[[int, int], Any]:
    """Likewise, for categories."""

    def make(n: int, key: int) -> Any:
        dag = jaxdag.random_dag(n, degree=2.5, max_parents=3, key=key)
        return jaxdag.simulate_categorical(dag, rows - key * rows // 20, levels=3, key=key).data

    return make


def many_tables(n: int, key: int) -> list[tuple[Any, np.ndarray]]:
    """The pairs of a study."""
    dags = [np.asarray(jaxdag.random_dag(n, degree=3, key=200 * key + i)) for i in range(200)]
    return [(jaxdag.simulate_gaussian(dag, 200, key=i).data, dag) for i, dag in enumerate(dags)]


WORK = {
    "8": Work(gaussian(500), 8, _WITH_EFFECTS),
    "12": Work(gaussian(500), 12, _WITH_EFFECTS),
    "12-categorical": Work(three_levels(500), 12, _WITH_EFFECTS),
    "40": Work(gaussian(1000), 40, _FIT.format("")),
    "500": Work(gaussian(1000, degree=3), 500, _FIT.format("")),
    "1000": Work(gaussian(1000), 1000, _FIT.format("")),
    "million-rows": Work(three_levels(10**6), 20, _FIT.format("")),
    "study": Work(many_tables, 20, _STUDY),
}
WORK |= {
    f"{name}-in-10-s": WORK[name]._replace(call=_FIT.format(", max_seconds=10"))
    for name in ("500", "1000", "million-rows")
}


def timed(work: Work, data: Any, checkout: Path, cache: str) -> str:
    """The seconds and the peak memory of a new process, which imports jaxdag from a checkout."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "data").write_bytes(pickle.dumps(data))
        command = [sys.executable, "-c", _RUNNER.format(call=work.call)]
        variables = {"PYTHONPATH": str(checkout.resolve()), "JAXDAG_CACHE": cache}
        seconds, converged, peak = numbers(command, folder, variables)
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
    verdict = "" if converged == 1 else f", {converged:.0%} converged"
    return f"{seconds:.{2 if seconds < 10 else 0}f} s, {megabytes:,.0f} MB{verdict}"


def rows(options: argparse.Namespace) -> Iterator[dict[str, str]]:
    """One for each kind of work."""
    here = Path(jaxdag.__file__).parents[1]
    for name in options.work:
        work, row = WORK[name], {"work": name}
        data = work.make(work.n, 0)
        if options.earlier:
            row["earlier"] = timed(work, data, options.earlier, "off")
        with tempfile.TemporaryDirectory() as empty, tempfile.TemporaryDirectory() as cache:
            row["empty cache"] = timed(work, data, here, empty)
            if not options.no_cached:
                timed(work, work.make(work.n - 1, 1), here, cache)
                row["cached"] = timed(work, data, here, cache)
        yield row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", nargs="+", choices=WORK, default=list(WORK))
    parser.add_argument("--earlier", type=Path, help="a checkout of another version")
    parser.add_argument("--no-cached", action="store_true", help="leave out the cached runs")
    print_machine()
    print_table(rows(parser.parse_args()))
