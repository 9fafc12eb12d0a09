"""What `fit`, `map` and `ancestral` share: from their flags to the library's arguments."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxdag._api.problem import INCOMPLETE
from jaxdag._cli.common import NAMES, Keywords
from jaxdag._cli.tables import Reader
from jaxdag._data.columns import as_names, index_of
from jaxdag._data.table import rows_of
from jaxdag._model.knowledge_files import read_knowledge
from jaxdag._model.priors import PRIORS
from jaxdag._model.weights import SCORES
from jaxdag._support.errors import InputError, listed

_PAIRS: dict[str, Any] = {"action": "append", "nargs": 2, "metavar": ("PARENT", "CHILD")}


class Learning(Keywords):
    """The flags for data, a model and knowledge, as far as the function takes them."""

    def __init__(self, command: argparse.ArgumentParser, function: Callable[..., object]) -> None:
        super().__init__(command, function)
        self._reader = Reader(command)
        self.section("the model")
        self.add("--score", "the model of the data", choices=["auto", *SCORES])
        self.add("--prior", "the prior over DAGs", choices=list(PRIORS))
        self.add("--max-parents", "the most parents of a variable", type=int, metavar="K")
        self.add("--forbid", "rule out an edge; can be repeated", "forbidden", **_PAIRS)
        self.add("--require", "insist on an edge; can be repeated", "required", **_PAIRS)
        text = "the variables of one tier; repeat, earliest first"
        self.add("--tier", text, "tiers", **NAMES | {"action": "append"})
        text = "tiers, edges and interventions, in TOML, JSON or Tetrad's format"
        self.group.add_argument("--knowledge", type=Path, metavar="FILE", help=text)
        self.add("--weights", "the column that says how often each row counts", metavar="NAME")
        self.add("--incomplete", "use the rows with gaps, or drop them", choices=INCOMPLETE)

    def arguments(self, options: argparse.Namespace) -> dict[str, Any]:
        """The function's keyword arguments, including the `data` read from the file."""
        given = self._with_knowledge(self.given(options), options)
        if options.file.lower().endswith(".jkl") and "score" in self.parameters:
            self._reader.refuse(options, None, "A file of scores")
            return given | {"data": options.file}
        roles = [given.get("weights"), given.get("interventions", [None])[0]]
        table = self._reader.read(options, also=filter(None, roles))
        if "weights" in given:
            names = as_names(rows := rows_of(table, "Weighting"))
            place = index_of(given["weights"], names, "--weights")
            given["weights"] = rows.iloc[:, place]
            table = table._select([v for v in range(len(names)) if v != place])
        return given | {"data": table}

    def _with_knowledge(self, given: dict[str, Any], options: argparse.Namespace) -> dict[str, Any]:
        known = read_knowledge(options.knowledge) if options.knowledge else {}
        if extra := [name for name in known if name not in self.parameters]:
            raise InputError(
                f"{options.command} cannot use {listed(extra)}. Remove it from {options.knowledge}."
            )
        if "tiers" in known and "tiers" in given:
            raise InputError(f"Both --tier and {options.knowledge} give tiers. Keep one.")
        both = known.keys() & given.keys() & {"forbidden", "required"}
        return known | given | {name: known[name] + given[name] for name in both}
