"""What a user can say about a file, and how a message names it."""

import dataclasses
import shlex

MISSING = (
    "", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "*", "?",
    "#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!",
)  # fmt: skip


@dataclasses.dataclass(frozen=True)
class Options:
    """The keywords of `read_table` that concern a file. `None` leaves the choice to the reader."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    skip_footer: int | None = None
    sheet: str | int | None = None
    missing: tuple[str, ...] = MISSING
    categorical: tuple[str, ...] = ()
    continuous: tuple[str, ...] = ()
    ordinal: tuple[str, ...] = ()


def option(keyword: str, value: object) -> str:
    """A setting in the words of Python, and of the command line."""
    flag = keyword.replace("_", "-")
    if isinstance(value, bool):
        words = [f"--{flag}" if value else f"--no-{flag}"]
    else:
        words = [f"--{flag}", *map(str, value if isinstance(value, list) else [value])]
    return f"read_table(..., {keyword}={value!r}) or {shlex.join(words)}"
