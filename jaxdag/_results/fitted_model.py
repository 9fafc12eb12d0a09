"""The model behind a posterior, as far as its effects and predictions need it."""

import dataclasses
from collections.abc import Hashable

import numpy as np
from jaxtyping import Int

from jaxdag._data.encoding import Encoding
from jaxdag._data.models import model_lines, model_names
from jaxdag._graphs.draws import Draws
from jaxdag._model.conjugate import Conjugate, Dirichlet, NormalWishart
from jaxdag._model.logistic_posterior import LogisticPosterior
from jaxdag._model.pooled import Imputation
from jaxdag._support.archive import Record


@dataclasses.dataclass(frozen=True)
class FittedModel:
    """The model's description, each variable's regime, and any posterior of the parameters.

    Attributes:
        imputations: If the table had gaps, the posteriors given some completed ones. `conjugate`
            is then the first.
        gaps: What was missing, in words.
    """

    description: str
    regimes: Int[np.ndarray, " n"]
    conjugate: Conjugate | None
    imputations: tuple[Imputation, ...] = ()
    gaps: str | None = None

    def lines(self) -> list[str]:
        """How each variable is modelled, in words."""
        if not self.conjugate:
            return []
        encoding, score = self.conjugate.encoding, "glm" if self.conjugate.logistic else "conjugate"
        models = model_names(score, encoding.discrete.sizes, encoding.cumulative)
        return model_lines(encoding.names, models) + ([self.gaps] if self.gaps else [])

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
                **_statistics(conjugate),
            }
        return {
            "description": self.description,
            "regimes": self.regimes,
            "parameters": parameters,
            "imputations": [
                _statistics(found) | {"dags": vars(x)} for found, x in self.imputations
            ],
            "gaps": self.gaps,
        }

    @classmethod
    def restored(cls, record: Record, names: tuple[str, ...]) -> "FittedModel":
        """Rebuild it from its `record`."""
        if not (stored := record["parameters"]):
            return cls(record["description"], record["regimes"], None)
        stored = {"ordinal": (), "binary": (), "logistic": None} | stored  # Format 1 has none.
        levels, binary = (
            tuple(labels and tuple(labels) for labels in stored[field])
            for field in ("levels", "binary")
        )
        encoding = Encoding(names, levels, tuple(stored["ordinal"]), binary)

        def conjugate(statistics: Record) -> Conjugate:
            return Conjugate(
                encoding,
                record["regimes"],
                stored["inputs"],
                statistics["normal"] and NormalWishart(**statistics["normal"]),
                statistics["dirichlet"] and Dirichlet(**statistics["dirichlet"]),
                statistics["logistic"] and LogisticPosterior(**statistics["logistic"]),
            )

        imputations = tuple(
            Imputation(conjugate(found), Draws(**found["dags"]))
            for found in record.get("imputations", ())
        )
        described = record["description"], record["regimes"]
        return cls(*described, conjugate(stored), imputations, record.get("gaps"))


def _statistics(conjugate: Conjugate) -> Record:
    return {
        "normal": conjugate.normal and conjugate.normal._asdict(),
        "dirichlet": conjugate.dirichlet and vars(conjugate.dirichlet),
        "logistic": conjugate.logistic and conjugate.logistic.record(),
    }


def _plain(level: Hashable) -> Hashable:
    """A level as text or a number. Others, such as intervals, become text that still matches."""
    return level if isinstance(level, str | int | float) else str(level)
