"""The `jaxdag` command. Each subcommand's `run` returns its exit code."""

import argparse
import functools
import io
import os
import shlex
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any, NoReturn

from jaxdag._cli import ancestral, effects, fit, search, tables
from jaxdag._cli.common import BAD_INPUT, EXIT_CODES, FAILED, INTERRUPTED, examples
from jaxdag._starting import started
from jaxdag._support.errors import DataWarning, InputError, suggest

_COMMANDS = {
    "demo": ("fit simulated data, and compare with its true graph", fit.define_demo),
    "inspect": ("show how a table's columns are read", tables.define_inspect),
    "fit": ("learn each edge's probability from a table", fit.define_fit),
    "effects": ("give causal effects from the result of a fit", effects.define_effects),
    "query": ("give outcomes' probabilities or means, given evidence", effects.define_query),
    "predict": ("predict one column of new rows from the others", effects.define_predict),
    "map": ("find the single most probable DAG", search.define_map),
    "ancestral": ("learn one graph that allows hidden common causes", ancestral.define_ancestral),
}


def program() -> NoReturn:
    """Run the command in a process of its own."""
    started()
    sys.exit(main())


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        options = _parse(sys.argv[1:] if arguments is None else arguments)
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = functools.partial(_show_warning, options.log)
            code = options.run(options)
        sys.stdout.flush()
    except BrokenPipeError:  # Python would try to flush again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except InputError as error:
        return _fail(str(error), BAD_INPUT)
    except OSError as error:
        place = f"Cannot write to {error.filename}: " if error.filename else ""
        return _fail(f"{place}{error.strerror or error}.", FAILED)
    except MemoryError:
        return _fail("Out of memory. Use fewer columns, or a lower --max-parents.", FAILED)
    except KeyboardInterrupt:
        return _fail("Interrupted.", INTERRUPTED)
    return code


class _Parser(argparse.ArgumentParser):
    """A parser that takes no abbreviations, because a later flag could make them ambiguous."""

    def __init__(self, **settings: Any) -> None:
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=layout, **settings)

    def error(self, message: str) -> NoReturn:
        message += ", before any flag that takes names" * message.endswith(("FILE", "RESULT"))
        raise InputError(f"{message[0].upper()}{message[1:]}. See {self.prog} --help.")


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    usage = examples("inspect data.csv", "fit data.csv --out results", "effects results")
    parser = _Parser(
        prog="jaxdag",
        description="Bayesian learning of causal graphs.",
        epilog=f"{usage}\n\n{EXIT_CODES}",
    )
    parser.add_argument("--version", action="version", version=f"jaxdag {version('jaxdag')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")
    for name, (text, define) in _COMMANDS.items():
        define(commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}."))
    options, unknown = parser.parse_known_args(arguments)
    if unknown:
        command = commands.choices[options.command]
        hint = f"See {command.prog} --help."
        if unknown[0].startswith("-"):
            flags = (word for word in command.format_help().split() if word.startswith("--"))
            hint = suggest(unknown[0], flags, otherwise=hint)
        raise InputError(f"Unknown argument {unknown[0]!r}. {hint}")
    options.line = f"jaxdag {shlex.join(arguments)}"
    options.log = [f"Command: {options.line}"]
    return options


def _fail(message: str, code: int) -> int:
    print("jaxdag:", *message.splitlines(), file=sys.stderr)
    return code


def _show_warning(log: list[str], message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"jaxdag: warning: {message}", file=sys.stderr)
    log += [f"Warning: {message}"] * isinstance(message, DataWarning)
