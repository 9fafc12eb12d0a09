"""The model behind a posterior, as far as its effects and predictions need it."""

import dataclasses
from collections.abc import Hashable

import numpy as np
from jaxtyping import Int

from jaxdag._data.encoding import Encoding
from jaxdag._data.models import model_lines, model_names
from jaxdag._model.conjugate import Conjugate, Dirichlet, NormalWishart
from jaxdag._model.logistic_posterior import LogisticPosterior
from jaxdag._support.archive import Record


@dataclasses.dataclass(frozen=True)
class FittedModel:
    """The model's description, each variable's regime, and any posterior of the parameters."""

    description: str
    regimes: Int[np.ndarray, " n"]
    conjugate: Conjugate | None

    def lines(self) -> list[str]:
        """How each variable is modelled, in words."""
        if not self.conjugate:
            return []
        encoding, score = self.conjugate.encoding, "glm" if self.conjugate.logistic else "conjugate"
        models = model_names(score, encoding.discrete.sizes, encoding.cumulative)
        return model_lines(encoding.names, models)

    def record(self) -> Record:
        """The record in which it is saved."""
        parameters = None
        if conjugate := self.conjugate:
            encoding = conjugate.encoding
            parameters = {
                "levels": [labels and list(map(_plain, labels)) for labels in encoding.levels],
                "ordinal": encoding.ordinal,
                "binary": encoding.binary,
                "inputs": conjugate.inputs,
                "normal": conjugate.normal and conjugate.normal._asdict(),
                "dirichlet": conjugate.dirichlet and vars(conjugate.dirichlet),
                "logistic": conjugate.logistic and conjugate.logistic.record(),
            }
        return {"description": self.description, "regimes": self.regimes, "parameters": parameters}

    @classmethod
    def restored(cls, record: Record, names: tuple[str, ...]) -> "FittedModel":
        """Rebuild it from its `record`."""
        conjugate = None
        if stored := record["parameters"]:
            stored = {"ordinal": (), "binary": (), "logistic": None} | stored  # Format 1 has none.
            levels, binary = (
                tuple(labels and tuple(labels) for labels in stored[field])
                for field in ("levels", "binary")
            )
            conjugate = Conjugate(
                Encoding(names, levels, tuple(stored["ordinal"]), binary),
                record["regimes"],
                stored["inputs"],
                stored["normal"] and NormalWishart(**stored["normal"]),
                stored["dirichlet"] and Dirichlet(**stored["dirichlet"]),
                stored["logistic"] and LogisticPosterior(**stored["logistic"]),
            )
        return cls(record["description"], record["regimes"], conjugate)


def _plain(level: Hashable) -> Hashable:
    """A level as text or a number. Others, such as intervals, become text that still matches."""
    return level if isinstance(level, str | int | float) else str(level)
