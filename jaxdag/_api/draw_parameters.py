"""Parameters for DAGs that the user gives, from the prior or from the posterior."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxdag._data.dataset import as_dataset
from jaxdag._data.encoding import Encoding
from jaxdag._data.interventions import Interventions
from jaxdag._data.series import Lagged
from jaxdag._data.table import Table
from jaxdag._graphs.draws import Draws
from jaxdag._model.conjugate import Conjugate
from jaxdag._model.normal_wishart import NormalWishart
from jaxdag._model.pooled import Imputation, PooledDraws
from jaxdag._model.scores.base import BaseScore
from jaxdag._model.scores.wishart import WishartScore
from jaxdag._model.weights import as_score
from jaxdag._results.effects.network import Networks
from jaxdag._results.effects.parameters import Parameters
from jaxdag._results.effects.summaries import Reliability
from jaxdag._results.given_graphs import GraphLike, as_dag, names_or_numbers
from jaxdag._results.scored import ScoredDAG
from jaxdag._support.errors import InputError, check_count
from jaxdag._support.keys import Key, as_key


def draw_parameters(
    dag: GraphLike | Sequence[GraphLike],
    data: Table | Lagged | None = None,
    *,
    score: str | BaseScore = "auto",
    weights: ArrayLike | None = None,
    interventions: Interventions | None = None,
    count: int = 1000,
    key: Key = 0,
) -> Parameters:
    """Draw the parameters of a known DAG. The other arguments are as in `fit`.

    Args:
        dag: A `[parent, child]` matrix, or the result of `find_map`. Or a stack of matrices, over
            which the draws are spread evenly.
        data: Without data the draws are from the prior, which must be BGe's or a DAG-Wishart.
        count: How many draws to make.

    Returns:
        The draws, which also answer questions about effects.
    """
    check_count("count", count, least=1)
    dataset = None if data is None else as_dataset(data, weights, interventions)
    several = isinstance(dag, list | tuple) and all(
        isinstance(graph, ScoredDAG) or getattr(graph, "ndim", 0) == 2 for graph in dag
    )
    stack: Any = dag if several else np.asarray(dag) if getattr(dag, "ndim", 0) == 3 else [dag]
    dags = [as_dag(graph, "dag", dataset.names if dataset else None) for graph in stack]
    if not dags:
        raise InputError("dag is an empty stack. Give at least one DAG.")
    names = dataset.names if dataset else names_or_numbers(stack[0], len(dags[0]))
    if len(dags[0]) != len(names):
        raise InputError(
            f"The DAG has {len(dags[0])} variables and the data {len(names)}. Give the same ones."
        )
    score, chosen = as_score(score, dataset), Draws.of(np.array(dags)).spread(count)
    if dataset:
        if (unknowable := dataset.inputs() & np.any(dags, axis=(0, 1))).any():
            raise InputError(
                f"{names[unknowable.argmax()]!r} is lagged, static or set in every row, so the "
                "data say nothing of its parents. Take the edges into it out of the DAG."
            )
        conjugate = score._parameters(score._usable(dataset), chosen)
    elif isinstance(score, WishartScore) and weights is interventions is None:
        n, prior = len(names), NormalWishart.stack([score._prior(names)])
        conjugate = Conjugate(
            Encoding(names, (None,) * n), np.zeros(n, int), np.zeros(n, bool), prior
        )
    else:
        raise InputError(
            "Without data, give a BGe or DAGWishart score, and no weights or interventions."
        )
    if conjugate is None:
        raise InputError(
            f"The {type(score).__name__} score has no prior for parameters. Leave score out."
        )
    networks = Networks(PooledDraws.of([Imputation(conjugate, chosen)]), as_key(key))
    return Parameters(_networks=networks, _reliability=Reliability())
