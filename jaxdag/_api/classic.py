"""The classic searches, which give one graph and no probabilities: PC, IAMB and GES."""

import numpy as np
from jaxtyping import Array, Bool
from numpy.typing import ArrayLike

from jaxdag._api.problem import prepare
from jaxdag._data.dataset import as_dataset
from jaxdag._data.table import Table, as_table
from jaxdag._inference.search.constraints import iamb, stable_pc
from jaxdag._inference.search.ges import greedy_equivalence_search
from jaxdag._inference.search.independence import as_test, critical_value
from jaxdag._model.priors import Prior
from jaxdag._model.scores.base import BaseScore
from jaxdag._support.errors import InputError, check_count, check_positive
from jaxdag._support.runtime import to_device


def pc(
    data: Table,
    *,
    alpha: float = 0.05,
    test: str = "auto",
    max_given: int | None = None,
    weights: ArrayLike | None = None,
) -> Bool[Array, "n n"]:
    """The order-independent PC algorithm's graph. An undirected edge is marked both ways.

    Args:
        data: As in `fit`.
        alpha: The level of each test.
        test: "fisher-z", "g-squared", or "auto", which takes the first if a column is continuous.
        max_given: The largest conditioning set.
        weights: As in `fit`.

    Returns:
        Its `[parent, child]` matrix.
    """
    dataset = as_dataset(as_table(data), weights)
    n = len(dataset.names)
    check_count("max_given", most := n if max_given is None else max_given, least=0)
    return to_device(stable_pc(as_test(test, dataset), n, _critical(alpha), most))


def markov_blankets(
    data: Table, *, alpha: float = 0.05, test: str = "auto", weights: ArrayLike | None = None
) -> Bool[Array, "n n"]:
    """Each variable's Markov blanket by IAMB, `[member, variable]`. Arguments are as in `pc`.

    Returns:
        A boolean matrix.
    """
    dataset = as_dataset(as_table(data), weights)
    return to_device(iamb(as_test(test, dataset), len(dataset.names), _critical(alpha)))


def ges(
    data: Table,
    *,
    score: str | BaseScore = "bic",
    prior: str | Prior = "uniform",
    max_parents: int | None = None,
    weights: ArrayLike | None = None,
) -> Bool[Array, "n n"]:
    """The CPDAG that greedy equivalence search finds. An undirected edge is marked both ways.

    Arguments are as in `fit`. The score should treat equivalent DAGs alike, and the prior must.
    With few rows BIC gives far too many edges: raise its `penalty`, or give `max_parents`.

    Returns:
        Its `[parent, child]` matrix.
    """
    scorer = prepare(as_table(data), score, prior, weights, max_parents=max_parents).scorer
    edge_weights = np.asarray(scorer.model.edge_weights)
    if scorer.required.any() or (edge_weights != edge_weights.T).any():
        raise InputError(
            "GES needs a prior that requires no edge and weighs both directions alike. "
            "Give a symmetric EdgePrior, or use find_map."
        )
    return to_device(greedy_equivalence_search(scorer))


def _critical(alpha: float) -> float:
    check_positive("alpha", alpha)
    if alpha >= 1:
        raise InputError(f"alpha must be below 1, not {alpha!r}.")
    return critical_value(alpha)
