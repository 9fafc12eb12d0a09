"""What every entry point starts from: a user's arguments, checked and made ready to score."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxdag._api.settings import settings_of
from jaxdag._data.dataset import Dataset, as_dataset
from jaxdag._data.interventions import Interventions
from jaxdag._data.series import Lagged
from jaxdag._data.table import Table
from jaxdag._graphs.draws import Draws
from jaxdag._graphs.matrices import parent_tuples
from jaxdag._inference.engine.rounds import FEW_NODES
from jaxdag._inference.kernels.sampler import BaseSampler
from jaxdag._model.priors import Prior
from jaxdag._model.scores.base import BaseScore
from jaxdag._model.scores.cells import with_rows
from jaxdag._model.scores.glm import GLM
from jaxdag._model.scores.jkl import read_jkl
from jaxdag._model.scores.listed import ListedScore, ScoreTable
from jaxdag._model.scores.shared_slices import bind_score
from jaxdag._model.weights import as_score, build_weights, combine
from jaxdag._results.fitted_model import FittedModel
from jaxdag._spaces.scorer import MOST_CANDIDATES, Scorer
from jaxdag._support.archive import Record
from jaxdag._support.checkpoint import stored_identity
from jaxdag._support.compiling import make_room_for
from jaxdag._support.errors import DataWarning, InputError, check_choice, listed, warn
from jaxdag._support.files import PathLike
from jaxdag._support.installation import check_installation
from jaxdag._support.keys import Key
from jaxdag._support.runtime import float64

Data = Table | Lagged | ScoreTable

INCOMPLETE = ("auto", "drop")

_MOST_INCOMPLETE_CELLS = 2**22
"""Every chain holds a copy of them, and a step over so many takes seconds."""


class _ClosedForm(str):
    """The name of a score. As "auto", it stands for BGe, BDeu or the mixed score."""


@dataclasses.dataclass(frozen=True)
class Problem:
    """The weights of a model's parent sets, what they are of, and any data and their score."""

    scorer: Scorer
    description: str
    data: Dataset | ScoreTable
    prior: str | Prior
    score: BaseScore | None = None
    keeps_parameters: bool = True

    @property
    def has_gaps(self) -> bool:
        """Whether the data have gaps to sum out. The scorer then sees only their stand-ins."""
        return isinstance(self.data, Dataset) and self.data.gaps is not None

    def fitted_model(self, dags: Draws) -> FittedModel:
        """What a posterior with these draws keeps of the problem."""
        if not (isinstance(self.data, Dataset) and self.score and self.keeps_parameters):
            return FittedModel(self.description, np.zeros(self.scorer.n, np.int32), None)
        parameters = self.score._parameters(self.data, dags)
        return FittedModel(self.description, self.data.regimes, parameters).checked(self.data, dags)

    def make_room(self) -> None:
        """Bound the memory of compiled programs, before those for this problem are made."""
        make_room_for(self.scorer.model, weight=3 if self.scorer.n > FEW_NODES else 1)

    def on(self, data: Dataset) -> "Problem":
        """The same prior and knowledge, for other rows. It keeps no parameters.

        Distinct rows are padded, so one compilation serves all such problems.
        """
        assert self.score
        with float64():
            local = with_rows(bind_score(self.score, data), None, self.scorer.n)
        scorer = Scorer(dataclasses.replace(self.scorer.model, score=local), self.scorer.names)
        return dataclasses.replace(self, scorer=scorer, data=data, keeps_parameters=False)

    def settings(self, key: Key, **method: Any) -> Record:
        """All that decides a result. Knowledge is resolved: `forbidden` includes the tiers."""
        scorer = self.scorer
        space = {
            "candidates": scorer.core,
            "plus_one": bool(scorer.extra_parents),
            "any_up_to": scorer.any_up_to,
        }
        if isinstance(self.score, GLM) and isinstance(self.data, Dataset):
            declared = self.data.declared.items()
            method["ordinal"] = {scorer.names[v]: list(map(str, found)) for v, found in declared}
        if self.has_gaps:
            method["incomplete"] = "auto"
        return settings_of(
            self.data,
            key,
            score=self.score,
            prior=self.prior,
            max_parents=scorer.max_parents,
            forbidden=~scorer.possible,
            required=scorer.required,
            space=space if scorer.extra_parents or scorer.any_up_to else None,
            **method,
        )


def prepare(
    data: Data,
    score: str | BaseScore,
    prior: str | Prior,
    weights: ArrayLike | None,
    interventions: Interventions | None = None,
    incomplete: str = "drop",
    **knowledge: Any,
) -> Problem:
    """Check the arguments that `fit` shares with the other entry points."""
    check_installation()
    if isinstance(data, str | os.PathLike) and Path(data).suffix.lower() == ".jkl":
        data = read_jkl(data)
    if isinstance(data, ScoreTable):
        if not (isinstance(score, str) and score == "auto" and weights is interventions is None):
            raise InputError(
                "Scores from a file are used as they are. Give no score, weights or interventions."
            )
        local = ListedScore(data)
        absent = {"are in no listed parent set": local.best_with() == -np.inf}
        model = combine(local, data.names, absent, prior, **knowledge)
        problem = Problem(Scorer(model, data.names), repr(data), data, prior)
        if problem.scorer.max_parents > MOST_CANDIDATES:
            raise InputError(
                f"The scores have a set of {problem.scorer.max_parents} parents. "
                f"Give max_parents={MOST_CANDIDATES} or less to leave such sets out."
            )
    else:
        incomplete = incomplete if as_score(score, None)._imputes else "drop"
        dataset = dataset_for(data, weights, interventions, incomplete)
        if isinstance(score, str) and score == "auto":
            for remark in dataset.types.remarks(dataset.weights.sum()):
                warn(DataWarning(remark))
            score = dataset.types.conjugate_score if isinstance(score, _ClosedForm) else score
        problem = _from_table(dataset, score, prior, knowledge)
    if not problem.scorer.model.score.always_finite:
        _check_start(problem.scorer)
    return problem


def dataset_for(
    data: Table | Lagged,
    weights: ArrayLike | None,
    interventions: Interventions | None,
    incomplete: str,
) -> Dataset:
    """`as_dataset`, which keeps the gaps if they are wanted and are not too many."""
    check_choice("incomplete", incomplete, INCOMPLETE)
    dataset = as_dataset(data, weights, interventions, keep_gaps=incomplete == "auto")
    if dataset.incomplete_cells <= _MOST_INCOMPLETE_CELLS:
        return dataset
    message = (
        f"The rows with gaps count as {dataset.incomplete_cells:,} cells, and gaps are summed out "
        f"of {_MOST_INCOMPLETE_CELLS:,} at most. To use such rows, give a random part of the table."
    )
    warn(DataWarning(message))
    return as_dataset(data, weights, interventions)


def _from_table(
    dataset: Dataset, score: str | BaseScore, prior: str | Prior, knowledge: dict[str, Any]
) -> Problem:
    score = as_score(score, dataset)
    dataset = score._usable(dataset)
    with float64():
        scorer = Scorer(build_weights(dataset, score, prior, **knowledge), dataset.names)
    warn_of_constants(dataset)
    if dataset.gaps is None and (warning := score._warning(dataset)):
        warn(DataWarning(warning))
    rows, columns = np.count_nonzero(dataset.weights), len(dataset.names)
    if dataset.covariance:
        rows = round(dataset.weights.sum())
    kind = type(score).__name__.removesuffix("Score")
    description = f"{kind} score on {rows:,} rows of {columns} variables"
    if dataset.covariance:
        description += ", known by their covariance"
    if inputs := dataset.inputs().sum():
        description += f", {inputs} of them given"
    if experimental := dataset.intervened[:, ~dataset.inputs()].any(axis=1).sum():
        description += f", with interventions in {experimental:,} rows"
    if dataset.first_slices:
        description += f", and on {dataset.first_slices.rows.sum():,} first slices"
    return Problem(scorer, description, dataset, prior, score)


def in_closed_form(score: str | BaseScore) -> str | BaseScore:
    """The same score, but "auto" chooses among those that have a closed form."""
    return _ClosedForm(score) if isinstance(score, str) else score


def resuming(score: str | BaseScore, checkpoint: PathLike | None) -> str | BaseScore:
    """The same score, but "auto" keeps to a closed form if the checkpoint's run has one."""
    stored = stored_identity(checkpoint).get("score")
    closed = isinstance(stored, dict) and stored.get("name") in ("BGe", "BDeu", "Mixed")
    return in_closed_form(score) if closed else score


def gap_handling(
    incomplete: str, method: str | BaseSampler, checkpoint: PathLike | None = None
) -> str:
    """The same choice, but "drop" for a method that cannot sum gaps out.

    A checkpoint of a run that drops incomplete rows also goes on as it began.
    """
    check_choice("incomplete", incomplete, INCOMPLETE)
    unable = method._bias if isinstance(method, BaseSampler) else method in ("exact", "order")
    stored = stored_identity(checkpoint)
    return "drop" if unable or (stored and "incomplete" not in stored) else incomplete


def gap_handling_record(incomplete: str) -> Record:
    """What a checkpoint says of `gap_handling`. One that says nothing has dropped rows."""
    return {"incomplete": incomplete} if incomplete == "auto" else {}


def warn_of_constants(dataset: Dataset) -> None:
    """Say which columns get no edges."""
    if constant := [repr(dataset.names[v]) for v in np.flatnonzero(dataset.constant())]:
        message = f"These columns hold one value only, and so get no edges: {listed(constant)}."
        warn(DataWarning(message))


def _check_start(scorer: Scorer) -> None:
    """Chains and searches start from the required edges alone, which therefore need a score."""
    least = list(enumerate(parent_tuples(scorer.required)))
    for (node, parents), weight in zip(least, np.diag(scorer.extensions_of(least)), strict=True):
        if weight == -np.inf:
            given = f"just {listed(scorer.names[u] for u in parents)}" if parents else "no parents"
            raise InputError(
                f"{scorer.names[node]!r} has no finite score with {given}. "
                "Give it one, or change required."
            )
