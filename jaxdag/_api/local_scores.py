"""Local scores on their own: of one family, or of many in a file."""

from collections.abc import Hashable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from jaxdag._api.problem import Data, prepare
from jaxdag._data.columns import index_of, indices_of
from jaxdag._data.dataset import as_dataset
from jaxdag._data.interventions import Interventions
from jaxdag._data.series import Lagged
from jaxdag._data.table import Table
from jaxdag._graphs.dag import pad
from jaxdag._model.knowledge import Edges, Tiers
from jaxdag._model.priors import Prior
from jaxdag._model.scores.base import BaseScore
from jaxdag._model.scores.jkl import write_block
from jaxdag._model.scores.shared_slices import bind_score
from jaxdag._model.search_space import SearchSpace
from jaxdag._model.weights import as_score
from jaxdag._spaces.scorer import MOST_CANDIDATES
from jaxdag._support.errors import InputError
from jaxdag._support.files import PathLike, as_path, replacing
from jaxdag._support.runtime import float64

_MOST_LINES = 10**8


def local_score(
    data: Table | Lagged,
    node: Hashable,
    parents: Iterable[Hashable] = (),
    *,
    score: str | BaseScore = "auto",
    weights: ArrayLike | None = None,
    interventions: Interventions | None = None,
) -> float:
    """The log marginal likelihood of one variable given its parents, with no structure prior.

    The other arguments are as in `fit`.

    Args:
        node: The variable's name.
        parents: The names of its parents.

    Returns:
        The score, in nats.
    """
    dataset = as_dataset(data, weights, interventions)
    child = index_of(node, dataset.names, "node")
    base = sorted(indices_of(parents, dataset.names, "parents"))
    if child in base:
        raise InputError(f"{node!r} cannot be its own parent. Leave it out of parents.")
    with float64():
        local = bind_score(as_score(score, dataset), dataset)
        return float(local.families(np.array([child]), pad([base], 8 * (len(base) // 8 + 1)))[0])


def write_jkl(
    data: Data,
    path: PathLike,
    *,
    max_parents: int | None,
    score: str | BaseScore = "auto",
    prior: str | Prior = "uniform",
    forbidden: Edges | None = None,
    required: Edges | None = None,
    tiers: Tiers | None = None,
    space: SearchSpace | None = None,
    weights: ArrayLike | None = None,
    interventions: Interventions | None = None,
    numbered: bool = False,
) -> None:
    """Write the score of every allowed parent set in GOBNILP's .jkl format, replacing `path`.

    The other arguments are as in `fit`, but by default the scores include no prior.

    Args:
        path: The file.
        max_parents: The size of the largest sets.
        numbered: Whether to call the variables 0, 1, ..., as some programs need.
    """
    knowledge = {"forbidden": forbidden, "required": required, "tiers": tiers, "space": space}
    scorer = prepare(
        data, score, prior, weights, interventions, "drop", max_parents=max_parents, **knowledge
    ).scorer
    n, most = len(scorer.names), min(scorer.max_parents, int(scorer.possible.sum(axis=0).max()))
    names = tuple(map(str, range(n))) if numbered else scorer.names
    if spaced := [name for name in names if name.split() != [name]]:
        raise InputError(f"A .jkl file cannot hold the name {spaced[0]!r}. Give numbered=True.")
    if (lines := scorer.count_sets(most)) > _MOST_LINES or most > MOST_CANDIDATES:
        raise InputError(
            f"That would score over {min(lines, 10**18):,} parent sets, and the limit is "
            f"{_MOST_LINES:,}. Lower max_parents."
        )
    with replacing(as_path(path)) as file:
        file.write(f"{n}\n")
        for node in range(n):
            write_block(file, names, node, *scorer.small_sets(node, most))
