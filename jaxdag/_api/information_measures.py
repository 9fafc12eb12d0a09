"""The scores and information measures behind `fit_ancestral`, for use on their own."""

import numpy as np
from numpy.typing import ArrayLike

from jaxdag._data.columns import Names, as_names, indices_of
from jaxdag._data.dataset import as_dataset
from jaxdag._data.interventions import with_mask
from jaxdag._data.series import Lagged
from jaxdag._data.table import Table
from jaxdag._inference.ancestral import likelihood
from jaxdag._inference.ancestral.sample import as_sample
from jaxdag._model.scores.penalised import log_regrets
from jaxdag._results.mixed_graph import MixedLike, as_decided, as_marks
from jaxdag._support.errors import InputError, check_choice, check_count, listed


def ancestral_score(
    data: Table | Lagged,
    graph: MixedLike,
    *,
    correction: str = "auto",
    model: str = "auto",
    bins: int | None = None,
    weights: ArrayLike | None = None,
) -> float:
    """An ancestral graph's log likelihood, less its complexity. Equivalent graphs score alike.

    Args:
        data: As in `fit`.
        graph: A `MixedGraph`, or anything that makes one.
        correction: "none", "bic", "nml", or "auto": "nml" for categories, and else "bic".
        model: As in `fit_ancestral`, like `bins` and `weights`.
        bins: As in `fit_ancestral`.
        weights: As in `fit`.

    Returns:
        The score, in nats.
    """
    check_choice("correction", correction, ["auto", *likelihood.CORRECTIONS])
    dataset = as_dataset(data, weights)
    sample = as_sample(dataset, model, bins)
    if correction == "nml" and sample.gaussian:
        raise InputError("The NML correction is for categories. Give correction='bic', or bins.")
    marks = as_decided(as_marks(graph, "graph", dataset.names), "graph", dataset.names)
    chosen = sample.correction if correction == "auto" else correction
    if (score := likelihood.log_score(sample.information(), marks, chosen)) is None:
        raise InputError(
            f"The graph's likelihood has more than {likelihood.MOST_TERMS:,} terms, because "
            "bidirected edges join so many variables. Score a graph with fewer of them."
        )
    return score


def multivariate_information(
    data: Table | Lagged,
    variables: Names,
    given: Names = (),
    *,
    model: str = "auto",
    bins: int | None = None,
    weights: ArrayLike | None = None,
) -> float:
    """The information that all the `variables` share, `given` others, in nats.

    For one it is the entropy, and for two the mutual information. For more it can be negative,
    which for three is the sign of a collider. The keywords are those of `fit_ancestral`, and
    apply to the named columns alone.

    Args:
        variables: Their names.
        given: The names of the variables that are held fixed.

    Returns:
        The information of one row.
    """
    table = with_mask(data, None)[0]
    nodes = indices_of(variables, names := as_names(table.data), "variables")
    others = indices_of(given, names, "given")
    if shared := [repr(names[v]) for v in nodes if v in others]:
        raise InputError(f"{listed(shared)} may be in only one of variables and given.")
    if not 0 < len(nodes) <= (most := likelihood.MOST_TERMS.bit_length() - 1):
        raise InputError(f"Name 1 to {most} variables, not {len(nodes)}: each doubles the work.")
    dataset = as_dataset(table._select(nodes + others), weights)
    indices_of([names[v] for v in nodes + others], dataset.names, "variables")
    sample = as_sample(dataset, model, bins)
    first, every = 2 ** len(nodes) - 1, 2 ** len(nodes + others) - 1
    return float(likelihood.multivariate(sample.information(), first, every - first))


def nml_complexity(rows: int, levels: int) -> float:
    """The log of the sum of the largest likelihoods of all samples of one categorical variable.

    Args:
        rows: The size of a sample.
        levels: The variable's number of levels.

    Returns:
        The complexity, in nats.
    """
    check_count("rows", rows, least=0)
    check_count("levels", levels, least=1)
    return float(log_regrets([levels], np.array([rows], float))[0, 0])
