"""Choosing candidate parents for a `SearchSpace`, and how much of the posterior they cover."""

import dataclasses

import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from jaxdag._api.problem import Data, prepare
from jaxdag._data.interventions import Interventions
from jaxdag._inference.exact.solution import Solution
from jaxdag._inference.search import selection
from jaxdag._model.knowledge import Edges, Tiers
from jaxdag._model.priors import Prior
from jaxdag._model.scores.base import BaseScore
from jaxdag._model.scores.listed import ScoreTable
from jaxdag._model.search_space import CandidateEdges, SearchSpace, resolve_space
from jaxdag._spaces.scorer import MOST_CANDIDATES
from jaxdag._support.errors import InputError, check_choice, check_count
from jaxdag._support.keys import Key, as_generator
from jaxdag._support.runtime import to_device

METHODS = ("greedy", "back-and-forth", "top", "optimal", *selection.SEARCHES)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Coverage:
    """How much of the posterior lies within some candidates.

    Attributes:
        joint: The probability that every variable's parents are among its candidates.
        mean: The mean of `by_variable`.
        by_variable: That probability for each variable alone.
    """

    joint: float
    mean: float
    by_variable: Float[np.ndarray, " n"]


def select_candidates(
    data: Data,
    k: int,
    *,
    method: str = "greedy",
    key: Key = 0,
    score: str | BaseScore = "auto",
    prior: str | Prior = "fair",
    max_parents: int | None = None,
    forbidden: Edges | None = None,
    required: Edges | None = None,
    tiers: Tiers | None = None,
    weights: ArrayLike | None = None,
    interventions: Interventions | None = None,
) -> Bool[Array, "n n"]:
    """Choose k candidate parents for each variable, `[parent, child]`, or all if there are fewer.

    The other arguments are as in `fit`.

    Args:
        k: How many each variable gets, at most 20. Required parents count among them.
        method: "greedy", "back-and-forth" or "top", from the scores; "optimal", from the exact
            posterior; or "pc", "mb" or "ges", from a search on 20 resamples of the rows.

    The other arguments are as in `fit`.

    Returns:
        A boolean matrix, which `SearchSpace` takes.
    """
    check_choice("method", method, METHODS)
    check_count("k", k, least=1)
    rng, knowledge = as_generator(key, "select"), {"forbidden": forbidden, "required": required}
    problem = prepare(
        data,
        score,
        prior,
        weights,
        interventions,
        "drop",
        max_parents=max_parents,
        tiers=tiers,
        **knowledge,
    )
    scorer, least = problem.scorer, problem.scorer.required.sum(axis=0).max()
    if not least <= k <= MOST_CANDIDATES:
        raise InputError(
            f"k must be from {max(least, 1)} to {MOST_CANDIDATES}, not {k}. "
            "It counts the required parents too."
        )
    if method == "greedy":
        chosen = selection.greedy(scorer, k)
    elif method == "back-and-forth":
        chosen = selection.back_and_forth(scorer, k, rng)
    elif method == "optimal":
        chosen = selection.optimal(scorer, k, Solution(scorer).parent_sets)
    elif method == "top":
        chosen = selection.top(scorer, k)
    elif isinstance(problem.data, ScoreTable):
        raise InputError(f"method={method!r} needs data, not scores. Use method='greedy'.")
    else:
        problem.data.check_rows("Resampling")
        chosen = selection.top(scorer, k, selection.bootstrapped(method, problem.data, rng))
    return to_device(chosen)


def coverage(
    data: Data,
    candidates: CandidateEdges | SearchSpace,
    *,
    score: str | BaseScore = "auto",
    prior: str | Prior = "fair",
    max_parents: int | None = None,
    forbidden: Edges | None = None,
    required: Edges | None = None,
    tiers: Tiers | None = None,
    weights: ArrayLike | None = None,
    interventions: Interventions | None = None,
) -> Coverage:
    """The exact posterior probability that the parents are among the candidates.

    The other arguments are as in `fit`. The limit on variables is that of `fit(method="exact")`.

    Args:
        candidates: A `SearchSpace`, or its first argument.

    Returns:
        That probability for all variables together, and for each.
    """
    knowledge = {"forbidden": forbidden, "required": required, "tiers": tiers}
    scorer = prepare(
        data, score, prior, weights, interventions, "drop", max_parents=max_parents, **knowledge
    ).scorer
    space = candidates if isinstance(candidates, SearchSpace) else SearchSpace(candidates)
    if space.candidates is None and space.skeleton is None:
        raise InputError("coverage needs candidates or a skeleton. Give the SearchSpace one.")
    joint, by_variable = Solution(scorer).coverage(
        *resolve_space(space, scorer.names, scorer.required)
    )
    return Coverage(joint=joint, mean=float(by_variable.mean()), by_variable=by_variable)
