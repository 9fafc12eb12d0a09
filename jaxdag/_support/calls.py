"""A call as Python text, so that a report can say how to repeat it."""

import ast
import dataclasses
import inspect
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxdag._support.keys import words_of

_WITH_ROWS = "data", "source", "weights", "interventions", "means"
"""These arguments can hold the user's rows, which must not be written out."""

_IMMATERIAL = "progress", "checkpoint", "devices"

_LONGEST, _LINE = 4000, 80


def call_text(function: Callable[..., Any], arguments: Mapping[str, Any]) -> str:
    """With the arguments that differ from their defaults. A large one appears as its name."""
    parts = []
    for name, parameter in inspect.signature(function).parameters.items():
        if name in arguments and name not in _IMMATERIAL:
            text = _argument_text(name, arguments[name])
            if parameter.default is parameter.empty:
                parts.append(text)
            elif text != _argument_text(name, parameter.default):
                parts.append(f"{name}={text}")
    inside = ", ".join(parts)
    if len(inside) > _LINE or "\n" in inside:
        inside = "".join(f"\n{part}," for part in parts).replace("\n", "\n    ") + "\n"
    return f"jaxdag.{function.__name__}({inside})"


def _argument_text(name: str, value: Any) -> str:
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if name == "key" and isinstance(value, jax.Array | np.ndarray | np.integer):
        high, low = words_of(value)  # type: ignore[arg-type]
        return f"np.array([{high}, {low}], np.uint32)" if high >> 31 else str(high << 32 | low)
    names_a_column = isinstance(value, tuple) and value and isinstance(value[0], str)
    if name in _WITH_ROWS and not (value is None or isinstance(value, str) or names_a_column):
        return vars(value).get("_call", name) if dataclasses.is_dataclass(value) else name
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jaxdag."):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return call_text(type(value), fields)
    return _literal(value) or name


def _literal(value: Any) -> str | None:
    try:
        ast.literal_eval(text := repr(value))
    except (ValueError, SyntaxError):
        return f'float("{value}")' if isinstance(value, float) else None
    return text if len(text) <= _LONGEST else None
