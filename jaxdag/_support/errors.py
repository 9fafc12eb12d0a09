"""The errors and warnings that jaxdag raises, and the checks that many parts share."""

import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxdag._support.runtime import is_traced


class InputError(ValueError):
    """The data or a setting cannot be used. The message names the cause and the cure."""


class DataWarning(UserWarning):
    """Part of the data could not be used as it was given."""


class ConvergenceWarning(UserWarning):
    """The sampler stopped before its answer reached the requested accuracy."""


class CandidateWarning(UserWarning):
    """An edge that matters did not fit among the candidate parents."""


class CheckpointWarning(UserWarning):
    """A checkpoint could not be written. The run goes on, and the last one stays as it was."""


def warn(warning: Warning) -> None:
    """Warn, at the line of the user's code that called jaxdag."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxdag."):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def suggest(name: object, choices: Iterable[str], otherwise: str = "") -> str:
    """A sentence that points from a wrong name to the likeliest right one."""
    choices = list(choices)
    folded = {choice.casefold(): choice for choice in choices}
    if close := difflib.get_close_matches(str(name).casefold(), folded, n=1):
        return f"Did you mean {folded[close[0]]!r}?"
    return otherwise or f"Choose from {listed(map(repr, choices))}."


def listed(items: Iterable[str], most: int = 8) -> str:
    """The first few items, separated by commas."""
    items = list(items)
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def as_list(given: Any) -> list[Any]:
    """The items of a collection, or a single name or other value as the one item."""
    return [given] if isinstance(given, str) or not np.iterable(given) else list(given)


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse anything but one of a few names."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {name} {value!r}. {suggest(value, choices)}")


def check_count(name: str, value: object, least: int) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_positive(name: str, value: object, *, finite: bool = True) -> None:
    """Refuse anything but a number above zero. One that is traced cannot be checked."""
    if is_traced(value):
        return
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = math.nan
    if not number > 0 or (finite and math.isinf(number)):
        raise InputError(f"{name} must be a positive number, not {value!r}.")
