"""The model behind a posterior, as far as its effects and predictions need it."""

import dataclasses
from collections.abc import Hashable

import numpy as np
from jaxtyping import Int

from jaxdag._data.dataset import Dataset
from jaxdag._data.encoding import Encoding
from jaxdag._data.models import model_lines, model_names
from jaxdag._graphs.draws import Draws
from jaxdag._model.additive.basis import Basis
from jaxdag._model.additive.regressions import AdditiveRegressions
from jaxdag._model.conjugate import Conjugate, Dirichlet
from jaxdag._model.logistic_posterior import LogisticPosterior
from jaxdag._model.normal_wishart import NormalWishart
from jaxdag._model.pooled import Imputation, PooledDraws
from jaxdag._results.checking.regressions import gross_misfit
from jaxdag._results.checking.residuals import sampled_rows
from jaxdag._support.archive import Record, check_shapes
from jaxdag._support.errors import InputError

_CHECKED_ROWS = 2000


@dataclasses.dataclass(frozen=True)
class FittedModel:
    """The model's description, each variable's regime, and any posterior of the parameters.

    Attributes:
        imputations: If the table had gaps, the posteriors given some completed ones. `conjugate`
            is then the first.
        gaps: What was missing, in words.
        misfit: A gross misfit of the model, in words.
    """

    description: str
    regimes: Int[np.ndarray, " n"]
    conjugate: Conjugate | None
    imputations: tuple[Imputation, ...] = ()
    gaps: str | None = None
    misfit: str | None = None

    def pooled(self, dags: Draws) -> PooledDraws:
        """Its posterior's DAGs with their parameters. It must have some."""
        assert self.conjugate
        return PooledDraws.of(self.imputations or [Imputation(self.conjugate, dags)])

    def checked(self, data: Dataset, dags: Draws) -> "FittedModel":
        """With any gross misfit of the data."""
        if not (self.conjugate and self.conjugate.normal) or data.covariance:
            return self
        rows = sampled_rows(data.weights, np.random.default_rng(0), _CHECKED_ROWS)
        data = data.with_declared_levels() if self.conjugate.logistic else data
        values = data.encoded(self.conjugate.encoding.categorical)[rows]
        values = values if data.gaps is None else np.where(data.gaps[rows], np.nan, values)
        try:
            misfit = gross_misfit(self.pooled(dags), values, data.intervened[rows])
        except InputError:  # The units are too extreme for the parameters, though not for the DAGs.
            return self
        return dataclasses.replace(self, misfit=misfit)

    def models(self) -> list[str]:
        """The kind of each variable's model. It must have parameters."""
        assert self.conjugate
        encoding, score = self.conjugate.encoding, "glm" if self.conjugate.logistic else "conjugate"
        models = model_names(score, encoding.discrete.sizes, encoding.cumulative)
        curved = self.conjugate.additive
        return ["additive" if curved and model == "linear" else model for model in models]

    def lines(self) -> list[str]:
        """How each variable is modelled, in words."""
        if not self.conjugate:
            return []
        lines = model_lines(self.conjugate.encoding.names, self.models())
        return lines + list(filter(None, [self.gaps, self.misfit]))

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
                "basis": conjugate.basis and conjugate.basis.record(),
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
            "misfit": self.misfit,
        }

    @classmethod
    def restored(cls, record: Record, names: tuple[str, ...]) -> "FittedModel":
        """Rebuild it from its `record`."""
        check_shapes({"regimes": record["regimes"]}, len(names))
        if not (stored := record["parameters"]):
            return cls(record["description"], record["regimes"], None)
        stored = {"ordinal": (), "binary": (), "logistic": None} | stored  # Format 1 has none.
        levels, binary = (
            tuple(labels and tuple(labels) for labels in stored[field])
            for field in ("levels", "binary")
        )
        encoding = Encoding(names, levels, tuple(stored["ordinal"]), binary)
        basis = Basis.restored(stored["basis"], encoding) if stored.get("basis") else None

        check_shapes({"inputs": stored["inputs"], "levels": encoding.sizes}, len(names))
        regimes, terms = record["regimes"].max() + 1, len(encoding.owners)

        def conjugate(statistics: Record) -> Conjugate:
            if normal := statistics["normal"]:
                check_shapes({"scale": normal["scale"]}, regimes, terms, terms)
                check_shapes({"centre": normal["centre"]}, regimes, terms)
            if counts := statistics["dirichlet"]:
                check_shapes({"codes": counts["codes"]}, len(names), None)
                check_shapes({"weights": counts["weights"]}, regimes, counts["codes"].shape[1])
            return Conjugate(
                encoding,
                record["regimes"],
                stored["inputs"],
                statistics["normal"] and NormalWishart(**statistics["normal"]),
                statistics["dirichlet"] and Dirichlet(**statistics["dirichlet"]),
                statistics["logistic"] and LogisticPosterior(**statistics["logistic"]),
                AdditiveRegressions.restored(basis, statistics["additive"]) if basis else None,
            )

        imputations = tuple(
            Imputation(conjugate(found), Draws.restored(found["dags"], len(names)))
            for found in record.get("imputations", ())
        )
        described = record["description"], record["regimes"]
        return cls(
            *described, conjugate(stored), imputations, record.get("gaps"), record.get("misfit")
        )


def _statistics(conjugate: Conjugate) -> Record:
    return {
        "normal": conjugate.normal and conjugate.normal._asdict(),
        "dirichlet": conjugate.dirichlet and vars(conjugate.dirichlet),
        "logistic": conjugate.logistic and conjugate.logistic.record(),
        "additive": conjugate.additive and conjugate.additive.record(),
    }


def _plain(level: Hashable) -> Hashable:
    """A level as text or a number. Others, such as intervals, become text that still matches."""
    return level if isinstance(level, str | int | float) else str(level)
