"""The front door to the single best DAG."""

from numpy.typing import ArrayLike

from jaxdag._api.completion import Completion
from jaxdag._api.problem import Data, gap_handling, prepare
from jaxdag._data.interventions import Interventions
from jaxdag._inference.exact.families import is_quick
from jaxdag._inference.exact.solution import Solution
from jaxdag._inference.search.best_dag import best_dags
from jaxdag._model.knowledge import Edges, Tiers
from jaxdag._model.priors import Prior
from jaxdag._model.scores.base import BaseScore
from jaxdag._model.search_space import CandidateEdges, SearchSpace, as_candidates
from jaxdag._results.scored import SearchResult, SearchRound
from jaxdag._support.clock import Clock
from jaxdag._support.errors import ConvergenceWarning, check_choice, check_positive, warn
from jaxdag._support.keys import Key, as_generator, as_key
from jaxdag._support.progress import progress_bar
from jaxdag._support.runtime import to_device

METHODS = ("auto", "exact", "order")

_QUICK_NODES = 19
"""Up to this many variables, the exact optimum is found about as soon as a search ends."""


def find_map(
    data: Data,
    *,
    key: Key = 0,
    score: str | BaseScore = "auto",
    prior: str | Prior = "fair",
    max_parents: int | None = None,
    forbidden: Edges | None = None,
    required: Edges | None = None,
    tiers: Tiers | None = None,
    space: SearchSpace | None = None,
    weights: ArrayLike | None = None,
    interventions: Interventions | None = None,
    incomplete: str = "auto",
    method: str = "auto",
    start: CandidateEdges | None = None,
    max_seconds: float = 600.0,
    progress: bool | None = None,
) -> SearchResult:
    """Find the DAG of the highest posterior probability. Other arguments are as in `fit`.

    Args:
        incomplete: "auto" fills gaps by structural EM, and the DAG is then the best for the
            completed rows. "drop" leaves such rows out, and so does "exact".
        method: "exact" proves its DAG the best, for up to 21 variables. "order" is a local search
            over orders, with restarts and no limit on the parents. "auto" takes "exact" where that
            is quick.
        start: Candidate parents for the first round of the order search, such as a skeleton from
            `pc`. Unlike `space` they do not limit the later rounds.
        max_seconds: When the order search stops.

    Returns:
        The DAG, its log score, and whether it is proved to be the best.

    Raises:
        InputError: If the data or a setting cannot be used.

    Warns:
        DataWarning: If rows or columns are left out, or the data ill suit the score.
        ConvergenceWarning: If time ran out first, or Ctrl-C ended the search.

    Examples:
        >>> data = jaxdag.simulate_gaussian(jaxdag.random_dag(5, degree=2), 300).data
        >>> jaxdag.find_map(data).optimal
        True
    """
    check_choice("method", method, METHODS)
    check_positive("max_seconds", max_seconds, finite=False)
    clock, rng = Clock(max_seconds), as_generator(key, "search")
    knowledge = {"forbidden": forbidden, "required": required, "tiers": tiers, "space": space}
    incomplete = gap_handling(incomplete, "exact" if method == "exact" else "auto")
    problem = prepare(
        data, score, prior, weights, interventions, incomplete, max_parents=max_parents, **knowledge
    )
    problem.make_room()
    scorer, names, settled = problem.scorer, problem.scorer.names, True
    if problem.has_gaps:
        completion = Completion(problem)
        fills, settled = completion.settle(as_key(key), lambda: clock.is_past(0.5))
        scorer = completion.scorer(fills)
    first = None if start is None else as_candidates(start, names, "start") & scorer.possible

    history = []
    exact = method == "exact" or (method == "auto" and is_quick(scorer, _QUICK_NODES))
    if exact:
        (dag, log_score), converged = Solution(scorer).optimum(), True
    else:
        with progress_bar(progress) as report, clock:
            for found in best_dags(scorer, first, rng, clock):
                dag, log_score, converged = found.dag, found.log_score, found.last
                history.append(
                    SearchRound(
                        names=names,
                        adjacency=to_device(dag),
                        log_score=log_score,
                        candidates=to_device(found.candidates),
                    )
                )
                report(f"round {len(history)}, log score {log_score:.2f}", 0)
                clock.has_result = True
                if clock.should_stop():
                    break
    if not (converged := converged and settled):
        message = "Time ran out before the search settled. Raise max_seconds for a better DAG."
        if clock.interrupted:
            message = "The search was interrupted before it settled. A better DAG may exist."
        warn(ConvergenceWarning(message))
    return SearchResult(
        names=names,
        adjacency=to_device(dag),
        log_score=log_score,
        optimal=exact and not problem.has_gaps,
        converged=converged,
        rounds=tuple(history),
        settings=problem.settings(
            key, method="exact" if exact else "order", start=first, max_seconds=max_seconds
        ),
    )
