"""`jaxdag effects`, `query` and `predict`, which answer from a saved result."""

import argparse
import functools
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

from jaxdag._cli.common import NAMES, NOT_CONVERGED, Keywords, examples
from jaxdag._cli.results import SAVED, Destination, add_destination
from jaxdag._cli.tables import Reader
from jaxdag._results.effects.summaries import Estimates, tails
from jaxdag._results.export.sheets import as_csv
from jaxdag._results.posterior import Posterior
from jaxdag._support.archive import read_archive
from jaxdag._support.errors import InputError

_SHOWN = 40

_VALUES: dict[str, Any] = {"action": "append", "nargs": 2, "metavar": ("NAME", "VALUE")}


def define_effects(command: argparse.ArgumentParser) -> None:
    """Add the arguments of `effects`."""
    command.epilog = examples(
        "effects results --outcome harvest",
        "effects results --cause rain sun --joint --out results",
        "effects results --do rain 2 --versus rain 0 --outcome harvest",
    )
    _add_result(command)
    flags = Keywords(command, Posterior.effects)
    flags.section("which effects")
    flags.add("--cause", "by default all", "causes", **NAMES)
    flags.add("--outcome", "by default all", "outcomes", **NAMES)
    flags.add("--joint", "set the causes together", action="store_true")
    flags.add("--adjusted", "adjust for the cause's parents alone", action="store_true")
    text = "give the outcomes with this variable set; can be repeated"
    flags.group.add_argument("--do", help=text, **_VALUES)
    flags.group.add_argument("--versus", help="less the outcomes with this one", **_VALUES)
    _add_summaries(flags)
    add_destination(command, default="only print")
    command.set_defaults(run=functools.partial(_run, _effects, flags, "effects.csv"))


def define_query(command: argparse.ArgumentParser) -> None:
    """Add the arguments of `query`."""
    command.epilog = examples(
        "query results --outcome rain --given wet 2",
        "query results --outcome harvest --given sun 1 --do sprinkler 0",
    )
    _add_result(command)
    flags = Keywords(command, Posterior.query)
    flags.section("the question")
    flags.add("--outcome", "by default all the others", "outcomes", **NAMES)
    flags.group.add_argument("--given", help="this was observed; can be repeated", **_VALUES)
    flags.group.add_argument("--do", help="this is set; can be repeated", **_VALUES)
    _add_summaries(flags)
    add_destination(command, default="only print", figures=False)
    command.set_defaults(run=functools.partial(_run, _query, flags, "query.csv"))


def define_predict(command: argparse.ArgumentParser) -> None:
    """Add the arguments of `predict`."""
    command.epilog = examples("predict results new.csv --column harvest --out predicted")
    _add_result(command, "result")
    reader, flags = Reader(command), Keywords(command, Posterior.predict_column)
    flags.section("the prediction")
    flags.group.add_argument("--column", required=True, metavar="NAME", help="the one to predict")
    _add_summaries(flags)
    add_destination(command, default="print them as CSV", figures=False)

    def run(options: argparse.Namespace) -> int:
        destination = options.out and Destination(options, ["predictions.csv"], [])
        post, rows = _loaded(options.result), reader.read(options)
        table = post.predict_column(
            rows, options.column, level=options.level, **flags.given(options)
        )
        text = as_csv(table.rename(columns=str), [])
        if destination:
            report = f"Predicted {options.column} in {len(table):,} rows."
            destination.write(table, {"predictions.csv": text}, report)
        else:
            print(text, end="")
        return 0 if post.diagnostics.converged else NOT_CONVERGED

    command.set_defaults(run=run)


def _add_result(command: argparse.ArgumentParser, name: str = "file") -> None:
    text = "the folder that jaxdag fit wrote, or a saved posterior"
    command.add_argument(name, metavar="RESULT", help=text)


def _add_summaries(flags: Keywords) -> None:
    flags.section("the summaries")
    text = "the probability of the intervals (default: 0.9)"
    flags.group.add_argument("--level", type=float, default=0.9, metavar="P", help=text)
    flags.add("--count", "how many draws to make", type=int, metavar="N")
    flags.add_seed()


def _loaded(name: str) -> Posterior:
    path, cure = Path(name), "Run jaxdag fit first, and give the folder that it writes."
    builders = {"posterior": Posterior._restored}
    return read_archive(path / SAVED if path.is_dir() else path, builders, cure)


def _run(
    answer: Callable[..., Estimates], flags: Keywords, name: str, options: argparse.Namespace
) -> int:
    tails(options.level)
    destination = options.out and Destination(options, [name], ["effects"])
    estimates = answer(_loaded(options.file), options, flags.given(options))
    table = estimates.table(options.level)
    if table.empty:
        raise InputError("There is no effect to give. Name a cause and an outcome that differ.")
    report = estimates._report(table, _SHOWN, f"{name}, which --out writes").text()
    report += f"\n\nFrom lower to upper is the {100 * options.level:g}% credible interval."
    if destination:
        labels = [column for column in table if column in ("cause", "outcome")]
        destination.write(estimates, {name: as_csv(table, labels)}, report, level=options.level)
    else:
        print(report)
    return 0 if estimates.converged else NOT_CONVERGED


def _effects(post: Posterior, options: argparse.Namespace, given: dict[str, Any]) -> Estimates:
    if not (options.do or options.versus):
        return post.effects(**given)
    if not options.do or given.keys() & {"causes", "joint", "adjusted"}:
        raise InputError(
            "Give either --do, with any --versus, or --cause, with any --joint or --adjusted."
        )
    versus = options.versus and _setting(options.versus)
    return post.do(_setting(options.do), versus=versus, **given)


def _query(post: Posterior, options: argparse.Namespace, given: dict[str, Any]) -> Estimates:
    return post.query(given=_setting(options.given or []), do=_setting(options.do or []), **given)


def _setting(pairs: list[tuple[str, str]]) -> dict[Hashable, str]:
    if len(dict(pairs)) < len(pairs):
        raise InputError("A variable is set twice. To compare two values, use --do and --versus.")
    return dict(pairs)
