"""What every entry point starts from: a user's arguments, checked and made ready to score."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxdag._data.dataset import as_dataset
from jaxdag._data.read import Table
from jaxdag._errors import DataWarning, listed
from jaxdag._runtime import float64
from jaxdag._scores.model import as_score, build_model
from jaxdag._scores.priors import Prior
from jaxdag._scores.score import Score
from jaxdag._tables.candidates import check_fit
from jaxdag._tables.scorer import Scorer


@dataclasses.dataclass(frozen=True)
class Problem:
    """The weights of a model's parent sets, and a line that says what they are of."""

    scorer: Scorer
    description: str


def prepare(
    data: Table, score: str | Score, prior: str | Prior, weights: ArrayLike | None, **knowledge: Any
) -> Problem:
    """Check the arguments that `fit` shares with the other entry points."""
    dataset = as_dataset(data, weights)
    score = as_score(score, dataset)
    with float64():
        scorer = Scorer(build_model(dataset, score, prior, **knowledge), dataset.names)
    check_fit(scorer, scorer.required, "required parents")
    if constant := [repr(dataset.names[v]) for v in np.flatnonzero(dataset.constant())]:
        message = f"These columns hold one value only, and so get no edges: {listed(constant)}."
        warnings.warn(DataWarning(message), stacklevel=3)
    rows, columns = dataset.values.shape
    return Problem(scorer, f"{type(score).__name__} score on {rows:,} rows of {columns} variables")
