"""The flags that say how to read a table, and `jaxdag inspect`."""

import argparse
import sys
from collections.abc import Iterable
from typing import Any

from jaxdag._cli.common import BAD_INPUT, NAMES, Keywords, examples
from jaxdag._data.table import DataTable, read_covariance, read_table
from jaxdag._support.errors import InputError, listed

_ONLY_FOR_ROWS = "categorical", "continuous", "ordinal", "missing", "not_missing"


class Reader:
    """The argument `file`, and the flags that overrule the reader."""

    def __init__(self, command: argparse.ArgumentParser) -> None:
        text = "a table: CSV, a workbook, Parquet, Stata, SPSS, R and more; - for standard input"
        command.add_argument("file", metavar="FILE", help=text)
        self._flags = flags = Keywords(command, read_table)
        texts = NAMES | {"metavar": "TEXT"}
        flags.section("columns")
        flags.add("--columns", "keep only these", **NAMES)
        flags.add("--drop", "leave these out", **NAMES)
        flags.add("--categorical", "take these as levels", **NAMES)
        flags.add("--continuous", "take these as measurements", **NAMES)
        text = "take these as levels in an order; for text, give it as NAME=LOW,MIDDLE,HIGH"
        flags.add("--ordinal", text, **NAMES)
        flags.add("--missing", "further texts for a missing value, such as -999", **texts)
        flags.add("--not-missing", "texts that are values here, such as NA", **texts)
        flags.section("the file; these are found if not given")
        flags.add("--encoding", "such as cp1250", metavar="NAME")
        flags.add("--separator", "one character, or tab", type=_character, metavar="CHAR")
        flags.add("--decimal", "a point or a comma", metavar="CHAR")
        switch = argparse.BooleanOptionalAction
        flags.add("--header", "whether the first row names the columns", action=switch)
        flags.add("--skip-rows", "the lines before the table", type=int, metavar="N")
        flags.add("--skip-footer", "the lines after it", type=int, metavar="N")
        flags.add("--sheet", "a workbook's sheet, by name or by its place from 0")
        text = "the file is the covariance matrix of so many rows"
        flags.group.add_argument("--sample-size", type=int, metavar="N", help=text)

    def refuse(self, options: argparse.Namespace, keywords: Iterable[str] | None, of: str) -> None:
        """Refuse the flags for `keywords` (all if `None`), which this kind of file cannot use."""
        given = self._flags.given(options)
        if extra := [f"--{name}".replace("_", "-") for name in keywords or given if name in given]:
            raise InputError(f"{of} takes no {listed(extra)}. Leave that out.")

    def read(self, options: argparse.Namespace, also: Iterable[str] = ()) -> DataTable:
        """Read the table. It keeps the columns `also`, even if `--columns` does not name them."""
        settings: dict[str, Any] = self._flags.given(options)
        if "columns" in settings:
            settings["columns"] = [*settings["columns"], *also]
        if "ordinal" in settings:
            pairs = (given.partition("=") for given in settings["ordinal"])
            settings["ordinal"] = {
                name: text.split(",") if text else None for name, _, text in pairs
            }
        source = sys.stdin.buffer if options.file == "-" else options.file
        if options.sample_size is None:
            return read_table(source, **settings)
        self.refuse(options, _ONLY_FOR_ROWS, "A covariance matrix")
        return read_covariance(source, options.sample_size, **settings)


def define_inspect(command: argparse.ArgumentParser) -> None:
    """Add the arguments of `inspect`."""
    command.epilog = examples(
        "inspect data.csv", "inspect survey.xlsx --sheet 2024 --missing -999 --categorical region"
    )
    reader = Reader(command)

    def run(options: argparse.Namespace) -> int:
        print((table := reader.read(options)).summary())
        return BAD_INPUT if table.sample_size is None and table._survey.faults() else 0

    command.set_defaults(run=run)


def _character(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
