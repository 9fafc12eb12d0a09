"""Writes api.md from the signatures and docstrings: `python docs/api.py`."""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxdag

PAGE = Path(__file__).with_suffix(".md")

_OPENING = """# API reference

Every public name. `help(name)` describes the arguments and fields, and [usage.md](usage.md)
leads to each topic's page. A class without brackets is a result, which only jaxdag makes.
`python docs/api.py` writes this page."""


def page() -> str:
    """The whole text."""
    parts = [_OPENING]
    for module in jaxdag, jaxdag.pure, jaxdag.extend, jaxdag.plot:
        named = {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
        classes = [thing for thing in named.values() if inspect.isclass(thing)]
        functions = {name: thing for name, thing in named.items() if callable(thing)}
        lines = [_line(name, thing) for name, thing in functions.items() if thing not in classes]
        parts += [f"## {module.__name__}", "\n".join(lines)]
        if classes:
            lines = [line for kind in classes for line in _class(kind, classes)]
            parts += [f"## {module.__name__}: classes", "\n".join(lines)]
    return "\n\n".join(parts) + "\n"


def _class(kind: type, public: list[type]) -> Iterator[str]:
    yield _line(kind.__name__, kind, call=_is_made_by_users(kind))
    parent = next((base for base in kind.__mro__[1:] if base in public), object)
    if parent is not object:
        yield f"  - All of `{parent.__name__}`."
    fields = _fields(kind)
    if new_fields := [field for field in fields if field not in _fields(parent)]:
        yield f"  - Fields: {', '.join(f'`{field}`' for field in new_fields)}."
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxdag")]
    for name in dict.fromkeys(member for base in ours for member in vars(base)):
        if not (name.startswith("_") or name in fields or hasattr(parent, name)):
            member = getattr(kind, name)
            yield f"  {_line(name, member, call=callable(member))}"


def _is_made_by_users(kind: type) -> bool:
    return "Args:" in inspect.getdoc(kind) or kind in (
        jaxdag.FNML,
        jaxdag.pure.Tables,
        jaxdag.extend.Score,
        jaxdag.extend.Prior,
    )


def _fields(kind: type) -> list[str]:
    declared = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    described = inspect.getdoc(kind).partition("Attributes:")[2]
    names = [*getattr(kind, "_fields", ()), *(field.name for field in declared)]
    names += re.findall(r"^    (\w+):", described, re.MULTILINE)
    return [field for field in dict.fromkeys(names) if not field.startswith("_")]


def _line(name: str, thing: Any, call: bool = True) -> str:
    if call:
        given = [
            parameter
            for parameter in inspect.signature(thing).parameters.values()
            if parameter.name != "self"
        ]
        name += str(
            inspect.Signature(
                [parameter.replace(annotation=parameter.empty) for parameter in given]
            )
        )
    summary = inspect.getdoc(thing).split("\n\n")[0]
    return f"- `{name}`: {' '.join(summary.split())}"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
