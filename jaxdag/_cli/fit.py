"""`jaxdag fit` and `jaxdag demo`."""

import argparse
import functools
import warnings
from pathlib import Path
from typing import Any

from jaxdag._api.fit import METHODS, fit
from jaxdag._cli import demo
from jaxdag._cli.common import EXIT_CODES, INTERRUPTED, NOT_CONVERGED, examples
from jaxdag._cli.learning import Learning
from jaxdag._cli.results import REPORT, SAVED, Destination, add_destination
from jaxdag._results.export.sheets import as_csv
from jaxdag._results.posterior import Posterior
from jaxdag._support.errors import InputError

_FILES = SAVED, "edges.csv", "summary.txt", "graph.dot", REPORT


def define_fit(command: argparse.ArgumentParser) -> None:
    """Add the arguments of `fit`."""
    usual = examples(
        "fit data.csv",
        "fit data.csv --out results --drop id --max-parents 4 --forbid income age",
        "fit data.csv --knowledge knowledge.toml --max-seconds 7200 --checkpoint run.jaxdag",
    )
    command.epilog = f"{usual}\n\n{EXIT_CODES}"
    add_destination(command)
    flags = Learning(command, fit)
    flags.add("--robust", "average over random halves of the rows", action="store_true")
    flags.section("the run")
    flags.add("--method", "exact inference, or a sampler", choices=list(METHODS))
    flags.add("--tolerance", "the largest standard error of an edge", type=float, metavar="E")
    flags.add("--max-seconds", "when to stop", type=float, metavar="S")
    flags.add("--checkpoint", "keep the run here, and go on from it", type=Path, metavar="FILE")
    flags.add_seed()
    command.set_defaults(run=functools.partial(_run, flags))


def define_demo(command: argparse.ArgumentParser) -> None:
    """Define `demo`, which has no arguments."""
    command.epilog = examples("demo")
    command.set_defaults(run=_run_demo)


def _run(flags: Learning, options: argparse.Namespace) -> int:
    destination = Destination(options, _FILES, ["graph", "heatmap", "convergence"])
    arguments = flags.arguments(options)
    if options.checkpoint and options.checkpoint.parent == options.out:
        destination.folder.mkdir(parents=True, exist_ok=True)
    posterior = fit(**arguments)
    texts = {
        "edges.csv": as_csv(posterior.edges(), ["parent", "child"]),
        "graph.dot": posterior.to_dot(),
    }
    report = functools.partial(_write_report, posterior, arguments)
    destination.write(posterior, texts, posterior.summary(), report)
    if options.checkpoint and not posterior.diagnostics.converged:
        print(f"To go on, repeat the command{' with --force' * bool(options.out)}.")
    return _exit_code(posterior)


def _write_report(posterior: Posterior, arguments: dict[str, Any], path: Path) -> None:
    """With the model's checks, unless there are no rows or parameters for them."""
    rows = {name: arguments.get(name) for name in ("data", "weights", "interventions")}
    with warnings.catch_warnings():  # The fit has given them already.
        warnings.simplefilter("ignore", UserWarning)
        try:
            check = posterior.check(**rows)  # type: ignore[arg-type]
        except InputError:
            check = None
        posterior.report(path, check=check)


def _run_demo(_: argparse.Namespace) -> int:
    print("Fitting simulated data from a farm whose causal graph is known.\n", flush=True)
    posterior = fit(demo.simulate(seed=0))
    print(f"{posterior.summary()}\n\n{demo.against_truth(posterior)}")
    return _exit_code(posterior)


def _exit_code(posterior: Posterior) -> int:
    if posterior.diagnostics.interrupted:
        return INTERRUPTED
    return 0 if posterior.diagnostics.converged else NOT_CONVERGED
