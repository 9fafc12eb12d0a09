"""How well other scores predict held-out rows, with the same DAGs.

Each half of the rows is predicted by parameters from the other. The DAGs were learnt under the
fitted score from all the rows, which if anything favours that score.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxdag._data.dataset import Dataset
from jaxdag._data.interventions import Mask
from jaxdag._data.kinds import Kind
from jaxdag._data.moments import Values
from jaxdag._graphs.draws import Draws
from jaxdag._model.conjugate import Conjugate
from jaxdag._model.pooled import Imputation, PooledDraws
from jaxdag._model.weights import SCORES
from jaxdag._results.checking.findings import FEWEST_ROWS, Finding
from jaxdag._results.effects.predictive import log_density
from jaxdag._support.errors import DataWarning, InputError

_MOST_ROWS, _DAGS = 4000, 20


def held_out_comparison(
    pooled: PooledDraws, values: Values, was_set: Mask, rng: np.random.Generator
) -> pd.DataFrame:
    """The mean log density of a complete row under each score. The fitted one comes first."""
    conjugate, rows = pooled.first, np.flatnonzero(~np.isnan(values).any(axis=1))
    rows, found = rng.permutation(rows)[:_MOST_ROWS], {}
    if len(rows) >= FEWEST_ROWS:
        data = _as_dataset(conjugate, values[rows], was_set[rows] | conjugate.inputs)
        halves, dags = data.halves(rng), pooled.dags.spread(_DAGS)
        for name in _rivals(conjugate):
            try:
                found[name] = _held_out(name, halves, dags)
            except InputError:  # The score does not take this table.
                if not found:
                    break
    gains = [logs - next(iter(found.values())) for logs in found.values()]
    columns = {
        "score": list(found),
        "log_density": [logs.mean() for logs in found.values()],
        "gain": [gain.mean() for gain in gains],
        "standard_error": [gain.std() / np.sqrt(len(gain)) for gain in gains],
    }
    return pd.DataFrame(columns)


def better_scores(comparison: pd.DataFrame) -> Iterator[Finding]:
    """A test of each rival against the fitted score."""
    for name, _, gain, error in comparison[1:].itertuples(index=False):
        problem = f"The score {name!r} predicts held-out rows better, by {gain:.2g} nats a row."
        p_value = special.ndtr(-gain / max(error, 1e-12))
        yield Finding("score", (), gain, p_value, problem, f'Fit with score="{name}".')


def _rivals(conjugate: Conjugate) -> list[str]:
    """The scores that take the same variables to be discrete, so that their densities compare."""
    discrete = conjugate.encoding.discrete.categorical
    if discrete.all():
        return ["glm", "bdeu"] if conjugate.logistic else ["bdeu", "glm"]
    linear = "glm" if discrete.any() else "bge"
    if conjugate.additive:
        return ["additive", linear]
    return ["mixed"] * bool(discrete.any() and not conjugate.logistic) + [linear, "additive"]


def _as_dataset(conjugate: Conjugate, values: Values, was_set: Mask) -> Dataset:
    """Every discrete variable gets the positions of its levels."""
    encoding, values = conjugate.encoding, values.copy()
    discrete = np.flatnonzero(encoding.discrete.sizes)
    values[:, discrete] = encoding.positions(discrete, values[:, discrete])
    kinds: list[Kind] = [
        "ordinal" if ordinal else "labelled" if size else "continuous"
        for ordinal, size in zip(encoding.cumulative, encoding.discrete.sizes, strict=True)
    ]
    labels = [
        levels and tuple(range(len(levels) if kind == "ordinal" else len(np.unique(column))))
        for levels, kind, column in zip(encoding.discrete.levels, kinds, values.T, strict=True)
    ]
    return Dataset(
        encoding.names, tuple(kinds), tuple(labels), values, np.ones(len(values)), was_set
    )


def _held_out(
    name: str, halves: tuple[Dataset, Dataset], dags: Draws
) -> Float[np.ndarray, " rows"]:
    logs = np.zeros(len(halves[0].weights))
    for half in halves:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            conjugate = SCORES[name]._parameters(half, dags)
        assert conjugate
        rows, pooled = half.weights == 0, PooledDraws.of([Imputation(conjugate, dags)])
        values = half.encoded(conjugate.encoding.categorical)
        logs[rows] = log_density(pooled, values[rows], half.intervened[rows])
    return logs
