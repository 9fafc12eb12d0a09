"""Background knowledge in a file: TOML, JSON, or Tetrad's format."""

import itertools
import json
import re
import tomllib
from pathlib import Path
from typing import Any

from jaxdag._data.reading.text import read_text
from jaxdag._support.errors import InputError, suggest
from jaxdag._support.files import PathLike

_SHAPES = {
    "tiers": '[["age", "sex"], ["income"]]',
    "forbidden": '[["income", "age"]]',
    "required": '[["age", "income"]]',
    "max_parents": "4",
    "interventions": '{column = "condition", targets = {drug = ["x"]}}',
}

_SECTIONS = {"addtemporal": "tiers", "forbiddirect": "forbidden", "requiredirect": "required"}


def read_knowledge(path: PathLike) -> dict[str, Any]:
    """The keywords in a file, as for `fit(data, **read_knowledge(path))`.

    TOML and JSON can give `tiers`, `forbidden`, `required`, `max_parents` and `interventions`.
    A file that starts with `/knowledge` is in Tetrad's format.

    Args:
        path: The file.

    Returns:
        The keywords and their values.
    """
    text = read_text(Path(path))
    lines = [line.strip() for line in text.splitlines()]
    if next((line for line in lines if line and line[:2] != "//"), "").lower() == "/knowledge":
        return _from_tetrad(lines, path)
    form, parse = ("JSON", json.loads) if text.lstrip()[:1] == "{" else ("TOML", tomllib.loads)
    try:
        known = parse(text)
    except ValueError as error:
        raise InputError(
            f"{path} is not valid {form}: {error}. Names go in quotes, as in {_SHAPES['tiers']}."
        ) from None
    for name, value in known.items():
        if name not in _SHAPES:
            raise InputError(f"{path} has the unknown key {name!r}. {suggest(name, _SHAPES)}")
        if not _is_sound(name, value):
            raise InputError(f"In {path}, give {name} in this form: {_SHAPES[name]}.")
    if experiments := known.get("interventions"):
        known["interventions"] = str(experiments["column"]), experiments["targets"]
    return {name: value for name, value in known.items() if value != []}


def _is_sound(name: str, value: Any) -> bool:
    if name == "max_parents":
        return isinstance(value, int)
    if name == "interventions":
        whole = isinstance(value, dict) and value.keys() == {"column", "targets"}
        return whole and isinstance(value["targets"], dict)
    return isinstance(value, list) and (
        name == "tiers" or all(isinstance(pair, list) and len(pair) == 2 for pair in value)
    )


def _from_tetrad(lines: list[str], path: PathLike) -> dict[str, Any]:
    """A star after a tier's number forbids edges within it, and a dash those past the next tier."""
    edges: dict[str, list[tuple[str, ...]]] = {"forbidden": [], "required": []}
    tiers: dict[int, list[str]] = {}
    flags: dict[int, str] = {}
    section = None
    for number, line in enumerate(lines, 1):
        words = line.split()
        if not words or line[0] == "/":
            continue
        if line.lower() in _SECTIONS:
            section = _SECTIONS[line.lower()]
        elif section == "tiers" and (head := re.fullmatch(r"(\d+)([*-]*)", words[0])):
            tiers.setdefault(tier := int(head[1]), []).extend(words[1:])
            flags[tier] = flags.get(tier, "") + head[2]
        elif section in edges and len(words) == 2:
            edges[section].append(tuple(words))
        else:
            raise InputError(
                f"Cannot use line {number} of {path}: {line!r}. Under addtemporal give a number "
                "and names, and under forbiddirect or requiredirect two names."
            )
    for tier, names in tiers.items():
        if "*" in flags[tier]:
            edges["forbidden"] += itertools.permutations(names, 2)
        if "-" in flags[tier]:
            later = (name for other in tiers if other > tier + 1 for name in tiers[other])
            edges["forbidden"] += itertools.product(names, later)
    known = {"tiers": [tiers[tier] for tier in sorted(tiers)], **edges}
    return {name: value for name, value in known.items() if value}
