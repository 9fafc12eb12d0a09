"""The entry point for graphs with hidden common causes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxdag._api.completion import completed_once
from jaxdag._api.problem import dataset_for, warn_of_constants
from jaxdag._api.settings import settings_of
from jaxdag._data.series import Lagged
from jaxdag._data.table import Table
from jaxdag._inference.ancestral.recipe import METHODS, STARTS, Search, Start
from jaxdag._inference.ancestral.sample import as_sample
from jaxdag._model.knowledge import Edges, Tiers, against_tiers, resolve_knowledge
from jaxdag._results.ancestral_result import AncestralResult
from jaxdag._results.mixed_graph import MixedLike, as_marks
from jaxdag._results.report.provenance import Provenance
from jaxdag._support.calls import call_text
from jaxdag._support.clock import Clock
from jaxdag._support.compiling import make_room_for
from jaxdag._support.errors import (
    ConvergenceWarning,
    DataWarning,
    InputError,
    check_choice,
    check_count,
    listed,
    warn,
)
from jaxdag._support.installation import check_installation
from jaxdag._support.keys import Key, as_generator, as_key
from jaxdag._support.progress import progress_bar


def fit_ancestral(
    data: Table | Lagged,
    *,
    key: Key = 0,
    method: str = "auto",
    start: str | MixedLike | Sequence[str | MixedLike] | None = None,
    model: str = "auto",
    bins: int | None = None,
    forbidden: Edges | None = None,
    tiers: Tiers | None = None,
    weights: ArrayLike | None = None,
    incomplete: str = "auto",
    bootstrap: int = 0,
    progress: bool | None = None,
) -> AncestralResult:
    """Learn one graph in which unmeasured variables may drive measured ones.

    This is the search-and-score of Lagrange and Isambert (2024), from more than one start.

    Args:
        data: As in `fit`.
        key: A seed or a JAX random key, for the restarts and the resamples.
        method: "search_score" is the paper's: MIIC's graph, improved by node and edge scores.
            "miic" stops before those. "auto" also tries the "dag" start. It then searches on by the
            score of the whole graph if the model is Gaussian, and otherwise adds weak links.
        start: In place of the method's own: "miic", "dag", a graph or a `Posterior`, or a list of
            these, whose best result is kept.
        model: "categorical", "gaussian", or "auto", which takes the second for measurements.
        bins: Into how many bins of equal weight the categorical model cuts a continuous column. By
            default a few, and more with more rows.
        forbidden: `(cause, effect)` pairs or a boolean matrix. The two can still share a hidden
            cause, unless both directions are forbidden, which rules out any edge.
        tiers: Lists of names, earliest first. No directed edge points to an earlier tier.
        weights: How many observations each row counts as; whole numbers in the categorical model.
        incomplete: "auto" fills gaps with draws from the DAGs of structural EM, under the default
            score of `fit`. "drop" leaves such rows out.
        bootstrap: On how many random halves of the rows to search again, for confidence.
        progress: Whether to show a progress bar. By default, in a terminal or a notebook.

    Returns:
        The graph, with the confidence of its edges if there are resamples.

    Examples:
        >>> data = jaxdag.simulate_gaussian(jaxdag.random_dag(5, degree=2), 300).data
        >>> jaxdag.fit_ancestral(data).is_ancestral()
        True
    """
    call = call_text(fit_ancestral, locals())
    check_choice("method", method, METHODS)
    check_count("bootstrap", bootstrap, least=0)
    check_installation()
    rng, dataset = as_generator(key, "ancestral"), dataset_for(data, weights, None, incomplete)
    try:
        rows = dataset if dataset.gaps is None else completed_once(dataset, as_key(key))
    except InputError:  # The default score cannot take these columns.
        rows = dataset = dataset_for(data, weights, None, "drop")
    names, sample = dataset.names, as_sample(rows, model, bins, keep_codes=method != "auto")
    if bootstrap:
        dataset.check_rows("Resampling")
    make_room_for(dataset.values)
    constant = dataset.constant()
    impossible = {
        "touch a constant": constant | constant[:, None],
        "point to the past": against_tiers(data.tiers if isinstance(data, Lagged) else None, names),
    }
    knowledge = resolve_knowledge(
        names,
        impossible,
        np.zeros((len(names),) * 2),
        forbidden=forbidden,
        tiers=tiers,
        left_out=dataset.left_out,
    )
    starts = _as_starts(start, method, names)
    search = Search(starts, method, knowledge.forbidden, names, sample.canonical_order(names))
    warn_of_constants(dataset)
    if copies := [" = ".join(repr(names[v]) for v in group) for group in sample.copies()]:
        message = f"Copies hide each other's edges, so keep one column of {listed(copies, 4)}."
        warn(DataWarning(message))
    with progress_bar(progress) as report, Clock(math.inf) as clock:
        report("searching", 0)
        best, resamples = search(sample, rng, explained=True), []
        clock.has_result = True
        for done in range(bootstrap):
            if clock.should_stop():
                warn(ConvergenceWarning(f"Interrupted after {done} of the {bootstrap} resamples."))
                break
            report("resampling", (done + 1) / (bootstrap + 1))
            resamples.append(search(sample.resampled(rng), rng).marks)
    return AncestralResult(
        _found=best,
        _names=names,
        _resamples=np.array(resamples, np.int8),
        _description=sample.description,
        _provenance=Provenance.of(call, dataset),
        _settings=settings_of(
            dataset,
            key,
            method=method,
            start=[item if isinstance(item, str) else "graph" for item in starts],
            model=model,
            bins=bins,
            forbidden=knowledge.forbidden,
            bootstrap=bootstrap,
        ),
    )


def _as_starts(given: Any, method: str, names: tuple[str, ...]) -> list[Start]:
    if given is None:
        return list(STARTS) if method == "auto" else ["miic"]
    if method == "miic":
        raise InputError("MIIC takes no start. Leave it out, or give method='search_score'.")
    several = isinstance(given, list | tuple) and not all(map(_is_row, given or [None]))
    starts = list(given) if several else [given]
    if not starts:
        raise InputError("start is empty. Give 'miic', 'dag', a graph, or a list of these.")
    for item in starts:
        if isinstance(item, str):
            check_choice("start", item, STARTS)
    return [item if isinstance(item, str) else as_marks(item, "start", names) for item in starts]


def _is_row(item: object) -> bool:
    return isinstance(item, list | tuple | np.ndarray) and all(map(np.isscalar, item))
