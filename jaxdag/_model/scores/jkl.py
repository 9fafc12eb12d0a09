"""GOBNILP's .jkl format of local scores.

The first line has the number of variables. Each variable then has a line with its name and its
number of parent sets, and a line for each set: the log score, the number of parents, their names.
"""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
from jaxtyping import Float, Int

from jaxdag._data.reading.text import read_text
from jaxdag._data.survey import check_variables
from jaxdag._graphs.dag import pad
from jaxdag._model.scores.listed import ScoreTable
from jaxdag._support.errors import InputError

_Sets = dict[frozenset[str], float]


def read_jkl(path: str | os.PathLike[str]) -> ScoreTable:
    """Read local scores in GOBNILP's format. `fit` and `find_map` take them in place of data.

    Variables keep the file's order, but those named 0 to n - 1 are put in that order.

    Args:
        path: The file.

    Returns:
        The scores.

    Raises:
        InputError: If the file cannot be read, or does not follow the format.
    """
    blocks = _JklParser(str(path), read_text(Path(path))).blocks()
    check_variables(len(blocks))
    numbered = tuple(map(str, range(len(blocks))))
    index = {name: v for v, name in enumerate(numbered if {*numbered} == {*blocks} else blocks)}
    for name, sets in blocks.items():
        if unknown := frozenset().union(*sets) - index.keys():
            raise InputError(
                f"{path} gives {name!r} the parent {min(unknown)!r}, which is not one of its "
                "variables. Correct that name."
            )
    rows = [(index[v], sorted(index[u] for u in s), x) for v in index for s, x in blocks[v].items()]
    nodes, parents, scores = zip(*rows, strict=True)
    width = max(1, *map(len, parents))
    return ScoreTable(tuple(index), np.array(nodes), pad(parents, width), np.array(scores))


def write_block(
    file: IO[str],
    names: tuple[str, ...],
    node: int,
    sets: Int[np.ndarray, "sets width"],
    scores: Float[np.ndarray, " sets"],
) -> None:
    """Write one variable's scores, best first and with all their digits."""
    order = np.argsort(-scores, kind="stable")
    file.write(f"{names[node]} {len(order)}\n")
    for members, score in zip(sets[order].tolist(), scores[order].tolist(), strict=True):
        parents = [names[u] for u in members if u >= 0]
        file.write(" ".join([repr(score), str(len(parents)), *parents]) + "\n")


class _JklParser:
    def __init__(self, path: str, text: str) -> None:
        numbered = enumerate(map(str.split, text.splitlines()), 1)
        self._lines: Iterator[tuple[int, list[str]]] = (line for line in numbered if line[1])
        self._path, self._place = path, ""

    def blocks(self) -> dict[str, _Sets]:
        blocks: dict[str, _Sets] = {}
        for _ in range(self._header(0, "the number of variables")[1]):
            (name,), count = self._header(1, "a new variable's name and its number of parent sets")
            if name in blocks:
                raise self._error("a variable that it has not had before")
            blocks[name] = {}
            for _ in range(count):
                self._add_set(name, blocks[name])
        if self._next():
            raise self._error("nothing more, after the variables that its first line counts")
        return blocks

    def _header(self, names: int, expected: str) -> tuple[list[str], int]:
        words = self._next()
        if len(words) != names + 1 or not words[-1].isdecimal() or not int(words[-1]):
            raise self._error(expected)
        return words[:-1], int(words[-1])

    def _add_set(self, name: str, sets: _Sets) -> None:
        words = self._next()
        parents = frozenset(words[2:])
        try:
            valid = float(words[0]) < math.inf and int(words[1]) == len(words) - 2 == len(parents)
        except (IndexError, ValueError):
            valid = False
        if not valid or name in parents:
            raise self._error(f"a score of {name!r}, a count, and that many other variables")
        if parents in sets:
            raise self._error(f"a parent set that {name!r} has not had before")
        sets[parents] = float(words[0])

    def _next(self) -> list[str]:
        number, words = next(self._lines, (0, []))
        self._place = f"line {number}" if words else "its end"
        return words

    def _error(self, expected: str) -> InputError:
        return InputError(
            f"At {self._place}, {self._path} should have {expected}. Correct the file."
        )
