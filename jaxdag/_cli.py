"""The `jaxdag` command."""

import argparse
import inspect
import io
import sys
import tempfile
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jaxdag import _demo
from jaxdag._errors import InputError
from jaxdag._files import replacing
from jaxdag._fit import METHODS, fit
from jaxdag._results.posterior import Posterior
from jaxdag._scores.model import SCORES
from jaxdag._scores.priors import PRIORS

_FAILED, _BAD_INPUT, _NOT_CONVERGED, _INTERRUPTED = 1, 2, 3, 130
_EDGES, _SUMMARY = "edges.csv", "summary.txt"
_FIT_PARAMETERS = inspect.signature(fit).parameters


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            posterior: Posterior = options.run(options)
    except (InputError, OSError) as error:
        print(f"jaxdag: {error}", file=sys.stderr)
        return _BAD_INPUT if isinstance(error, InputError) else _FAILED
    except KeyboardInterrupt:
        return _INTERRUPTED
    return 0 if posterior.diagnostics.converged else _NOT_CONVERGED


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"jaxdag: warning: {message}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxdag", description="Bayesian learning of causal graphs."
    )
    parser.add_argument("--version", action="version", version=f"jaxdag {version('jaxdag')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    demo = commands.add_parser("demo", help="fit simulated data, and compare with its true graph")
    demo.set_defaults(run=_run_demo)

    command = commands.add_parser(
        "fit",
        help="learn each edge's probability from a table",
        epilog="Example: jaxdag fit data.csv --out results --max-parents 4 --forbid income age. "
        f"Exit codes: 0 converged, {_NOT_CONVERGED} written but not converged, "
        f"{_BAD_INPUT} bad input.",
    )
    command.set_defaults(run=_run_fit)

    def option(flag: str, parameter: str, text: str, **settings: Any) -> None:
        default = _FIT_PARAMETERS[parameter].default
        shown = "" if default is None else f" (default: {default})"
        command.add_argument(flag, dest=parameter, default=default, help=text + shown, **settings)

    command.add_argument(
        "file",
        type=Path,
        help="a CSV or TSV file; its first line names the columns. Or a .jkl file",
    )
    command.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help=f"where {_EDGES} and {_SUMMARY} go"
    )
    command.add_argument("--force", action="store_true", help="replace earlier results in DIR")
    pairs = {"action": "append", "nargs": 2, "metavar": ("PARENT", "CHILD")}
    names = {"action": "append", "nargs": "+", "metavar": "NAME"}
    option("--score", "score", "the model of the data", choices=["auto", *SCORES])
    option("--prior", "prior", "the prior over DAGs", choices=list(PRIORS))
    option("--max-parents", "max_parents", "the most parents of a variable", type=int, metavar="K")
    option("--forbid", "forbidden", "rule out an edge; can be repeated", **pairs)
    option("--require", "required", "insist on an edge; can be repeated", **pairs)
    option("--tier", "tiers", "the variables of one tier; repeat, earliest first", **names)
    option("--method", "method", "exact inference, or a sampler", choices=list(METHODS))
    option("--tolerance", "tolerance", "the largest standard error of an edge", type=float)
    option("--max-seconds", "max_seconds", "when to stop", type=float, metavar="S")
    option("--seed", "key", "the random seed", type=int, metavar="N")
    return parser


def _run_demo(_: argparse.Namespace) -> Posterior:
    print("Fitting simulated data from a farm whose causal graph is known.\n", flush=True)
    posterior = fit(_demo.simulate(seed=0))
    print(f"{posterior.summary()}\n\n{_demo.compare(posterior)}")
    return posterior


def _run_fit(options: argparse.Namespace) -> Posterior:
    _check_destination(options.out, options.force)
    settings = {name: value for name, value in vars(options).items() if name in _FIT_PARAMETERS}
    posterior = fit(options.file, **settings)
    options.out.mkdir(parents=True, exist_ok=True)
    _write(options.out / _EDGES, posterior.edges().to_csv(index=False, float_format="%.6f"))
    _write(options.out / _SUMMARY, posterior.summary() + "\n")
    print(f"{posterior.summary()}\n\nWrote {options.out / _EDGES} and {options.out / _SUMMARY}.")
    return posterior


def _check_destination(folder: Path, force: bool) -> None:
    """Refuse before the fit, rather than lose it afterwards."""
    for name in (_EDGES, _SUMMARY):
        if (folder / name).exists() and not force:
            raise InputError(f"{folder / name} exists. Choose another --out, or add --force.")
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another --out."
        ) from None


def _write(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text)
