"""Many data sets of one shape, each compared with its true DAG."""

import hashlib
import itertools
import math
import operator
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxdag._api.batches import Batches, OneAtATime, is_batched
from jaxdag._api.fit import SAMPLERS
from jaxdag._api.problem import Data, Problem, gap_handling, gap_handling_record, prepare, resuming
from jaxdag._api.settings import digest
from jaxdag._data.interventions import Interventions
from jaxdag._inference.engine.chains import lighter
from jaxdag._inference.kernels.sampler import BaseSampler
from jaxdag._model.knowledge import Edges, Tiers
from jaxdag._model.priors import Prior
from jaxdag._model.scores.base import BaseScore
from jaxdag._results.given_graphs import GraphLike, as_dag
from jaxdag._results.metrics import BY, compare
from jaxdag._results.posterior import Posterior
from jaxdag._support.archive import Record
from jaxdag._support.checkpoint import Checkpoint
from jaxdag._support.devices import Devices, Workers
from jaxdag._support.errors import (
    ConvergenceWarning,
    DataWarning,
    InputError,
    check_choice,
    check_count,
    check_positive,
    listed,
    warn,
)
from jaxdag._support.files import PathLike
from jaxdag._support.installation import check_installation
from jaxdag._support.keys import Key, as_key, subkey
from jaxdag._support.progress import progress_bar

Metrics = Callable[[Posterior, Any], Mapping[str, Any]]


class _Case(NamedTuple):
    place: int
    problem: Problem
    truth: GraphLike | None
    key: PRNGKeyArray


def study(
    cases: Iterable[tuple[Data, GraphLike | None]],
    *,
    key: Key = 0,
    score: str | BaseScore = "auto",
    prior: str | Prior = "fair",
    max_parents: int | None = None,
    forbidden: Edges | None = None,
    required: Edges | None = None,
    tiers: Tiers | None = None,
    interventions: Interventions | None = None,
    incomplete: str = "auto",
    by: str = "cpdag",
    metrics: Metrics | None = None,
    method: str | BaseSampler = "levels",
    tolerance: float = 0.01,
    max_sweeps: int = 20_000,
    checkpoint: PathLike | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit many data sets of one shape, and compare each with its true DAG. The rest is as in `fit`.

    Args:
        cases: Pairs of data and a true DAG, or `None`. A generator keeps only a batch in memory.
        interventions: As in `fit`, and the same for every case.
        incomplete: As in `fit`. A case with gaps is fitted on its own, and not in a batch.
        by: As in `compare`.
        metrics: `metrics(posterior, truth)` gives further columns, as a dict of numbers or texts.
        method: A sampler object, or a name, which stands for 8 groups of 4 temperatures.
        max_sweeps: When a case's chains stop regardless.
        checkpoint: A file that keeps the rows. The same call then fits only the cases after them.

    Returns:
        A row for each case: its place, the fields of `Comparison`, and its diagnostics.

    Warns:
        ConvergenceWarning: If some cases have not converged.
    """
    check_installation()
    check_choice("comparison", by, BY)
    check_positive("tolerance", tolerance)
    check_count("max_sweeps", max_sweeps, least=0)
    if not isinstance(method, BaseSampler):
        check_choice("method", method, SAMPLERS)
        method = lighter(SAMPLERS[method])
    knowledge = {
        "max_parents": max_parents,
        "forbidden": forbidden,
        "required": required,
        "tiers": tiers,
        "interventions": interventions,
        "incomplete": (incomplete := gap_handling(incomplete, method, checkpoint)),
    }
    prepared = _prepared(cases, as_key(key), resuming(score, checkpoint), prior, knowledge)
    if (first := next(prepared, None)) is None:
        raise InputError("cases is empty. Give pairs of data and their true DAGs.")
    workers = Workers.of(devices)
    given = method, float(tolerance), max_sweeps, workers
    together = is_batched(first.problem, workers.device)
    batches = Batches(first.problem, *given) if together else OneAtATime(*given)
    identity = first.problem.settings(key, by=by, **batches.settings)
    store = Checkpoint(checkpoint, identity | gap_handling_record(incomplete), workers)
    state = store.state or {"rows": [], "cases": []}
    rows, fingerprints, count = state["rows"], state["cases"], 0
    total, remaining = operator.length_hint(cases) or math.inf, itertools.chain([first], prepared)
    with progress_bar(progress) as report:
        try:
            while True:
                chunk = list(itertools.islice(remaining, batches.chunk))
                count, found = count + len(chunk), list(map(_fingerprint, chunk))
                workers.check_same(found, "their cases")
                if not chunk:
                    break
                for case, fingerprint, known in zip(
                    chunk, found, fingerprints[chunk[0].place :], strict=False
                ):
                    if fingerprint != known:
                        raise store.mismatch(f"case {case.place}")
                new = [case for case in chunk if case.place >= len(rows)]
                posteriors = batches.fit([case.problem for case in new], [case.key for case in new])
                for case, post in zip(new, posteriors, strict=True):
                    rows.append(_row(case, post, by, metrics))
                    fingerprints.append(found[case.place - chunk[0].place])
                store.save(lambda: state)
                report(f"{count:,} data sets", min(count / total, 1))
        finally:
            store.close(lambda: state)
    table = pd.DataFrame(rows[:count])
    if len(unsettled := table["case"][~table["converged"]]):
        message = (
            f"{len(unsettled):,} of the {len(table):,} cases have not converged: "
            f"{listed(map(str, unsettled))}. Raise max_sweeps, or give those to fit."
        )
        warn(ConvergenceWarning(message))
    return table


def _prepared(
    cases: Iterable[Any],
    key: PRNGKeyArray,
    score: str | BaseScore,
    prior: str | Prior,
    knowledge: Record,
) -> Iterator[_Case]:
    warned: dict[int, Warning | str] = {}
    for place, pair in enumerate(cases if np.iterable(cases) else [cases]):
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise InputError("cases takes pairs of data and a true DAG, as from zip(tables, dags).")
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                problem = prepare(pair[0], score, prior, None, **knowledge)
        except InputError as error:
            raise InputError(f"In case {place}: {error}") from None
        if caught:
            warned[place] = caught[0].message
        yield _Case(place, problem, pair[1], subkey(key, place))
    if warned:
        places, (first, warning) = listed(map(str, warned)), next(iter(warned.items()))
        warn(
            DataWarning(f"The data of these cases got warnings: {places}. Case {first}: {warning}")
        )


def _row(case: _Case, post: Posterior, by: str, metrics: Metrics | None) -> Record:
    row = {"case": case.place} | (
        {} if case.truth is None else vars(compare(post, case.truth, by=by))
    )
    row |= {
        name: getattr(post.diagnostics, name)
        for name in ("converged", "max_mcse", "max_rhat", "sweeps")
    }
    more = metrics(post, case.truth) if metrics else {}
    if (
        not isinstance(more, Mapping)
        or any(map(np.ndim, more.values()))
        or row.keys() & more.keys()
    ):
        raise InputError("metrics must give a dict of new columns, each with one number or text.")
    return row | {str(name): np.asarray(value).item() for name, value in more.items()}


def _fingerprint(case: _Case) -> str:
    """A digest of the data and the true edges."""
    names = case.problem.scorer.names
    truth = (
        [] if case.truth is None else np.flatnonzero(as_dag(case.truth, "truth", names)).tolist()
    )
    return hashlib.sha256(f"{digest(case.problem.data)}{truth}".encode()).hexdigest()
