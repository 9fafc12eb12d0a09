"""Empirical Bayes: the hyperparameters of the highest evidence.

For few variables, L-BFGS climbs the exact evidence. For many it is expectation maximisation: each
round draws DAGs, and L-BFGS climbs their mean log probability, whose gradient is the evidence's.
"""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike
from scipy import special

from jaxdag._api.fit import fit
from jaxdag._api.problem import Problem, in_closed_form, prepare
from jaxdag._data.dataset import Dataset
from jaxdag._data.interventions import Interventions
from jaxdag._data.series import Lagged
from jaxdag._data.table import Table, as_table
from jaxdag._graphs.draws import Draws
from jaxdag._inference.exact.evidence import traced_log_evidence
from jaxdag._inference.exact.prior_total import blocks_of, log_prior_total
from jaxdag._model.knowledge import Edges, Tiers
from jaxdag._model.priors import EdgePrior, Prior, prior_weights
from jaxdag._model.scores.base import BaseScore
from jaxdag._model.scores.shared_slices import bind_score
from jaxdag._model.weights import FamilyWeights
from jaxdag._spaces.scorer import MOST_CANDIDATES
from jaxdag._support.errors import ConvergenceWarning, InputError, as_list, check_choice, warn
from jaxdag._support.forms import map_jobs
from jaxdag._support.keys import Key, as_key
from jaxdag._support.progress import progress_bar
from jaxdag._support.runtime import float64, is_traced

Point = Float[Array, " hyperparameters"]
Objective = Callable[[Point, PyTree], Float[Array, ""]]

_EXACT_NODES, _EXACT_WORK = 14, 2**21

_BOUND, _SCALE_BOUND = 12.0, 60.0
"""The hyperparameters' logs stay within these. The evidence can rise without end in a count of
prior rows, whose gamma functions would lose their digits. A scale has to follow the data's."""

_MOST_STEPS, _MOST_ROUNDS = 100, 20

_SETTLED = 0.02
"""The rounds end when one gains less than this many nats."""

_DRAWS, _TOLERANCE = 512, 0.03


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Hyperparameters:
    """The result of `empirical_bayes`.

    Attributes:
        score: The fitted score, to give to `fit`.
        prior: The fitted prior, likewise.
        log_evidence: The log evidence with those, if it is exact, and else `None`.
        converged: Whether they have settled.
    """

    score: BaseScore
    prior: str | Prior
    log_evidence: float | None
    converged: bool


def empirical_bayes(
    data: Table | Lagged,
    *,
    key: Key = 0,
    score: str | BaseScore = "auto",
    prior: str | Prior | None = None,
    fixed: str | Iterable[str] = (),
    max_parents: int | None = None,
    forbidden: Edges | None = None,
    required: Edges | None = None,
    tiers: Tiers | None = None,
    weights: ArrayLike | None = None,
    interventions: Interventions | None = None,
    method: str = "auto",
    progress: bool | None = None,
) -> Hyperparameters:
    """Fit the hyperparameters of the score and the prior by the evidence. The rest is as in `fit`.

    Args:
        score: Where to start. Its single numbers are fitted, such as `alpha_w` or `ess`. It must
            have a closed form, so "auto" takes BGe, BDeu or the mixed score.
        prior: The same. By default an `EdgePrior`, whose one `probability` is fitted.
        fixed: The names of hyperparameters that stay as they are.
        method: "exact", "draws", or "auto", which takes the first where that is quick.

    Returns:
        The fitted score and prior, to pass to `fit`, and their evidence.

    Warns:
        ConvergenceWarning: If they have not settled.
    """
    check_choice("method", method, ["auto", "exact", "draws"])
    key, data = as_key(key), data if isinstance(data, Lagged) else as_table(data)
    given: dict[str, Any] = {"weights": weights, "interventions": interventions, "tiers": tiers}
    given |= {"max_parents": max_parents, "forbidden": forbidden, "required": required}
    problem = prepare(data, in_closed_form(score), prior or EdgePrior(0.1), **given)
    objectives, scorer = _Objectives(problem, as_list(fixed)), problem.scorer
    n, point = scorer.n, objectives.start
    quick = n <= _EXACT_NODES and n * 2 ** (n - 1) * scorer.cost <= _EXACT_WORK
    with progress_bar(progress) as report:
        if method == "exact" or (method == "auto" and quick):
            report("climbing the evidence", 0)
            point, (_, log_evidence), converged = _climber(objectives.log_evidence)(point, None)
        else:
            climb, log_evidence = _climber(objectives.mean_log_probability()), None
            for done in range(_MOST_ROUNDS):
                report(f"round {done + 1}", 0)
                with warnings.catch_warnings(action="ignore", category=UserWarning):
                    chosen = objectives.settings(point)
                    post = fit(
                        data, key=key, tolerance=_TOLERANCE, progress=False, **chosen, **given
                    )
                if post.diagnostics.interrupted:
                    raise KeyboardInterrupt
                point, (before, after), _ = climb(point, _families(post._draws))
                if settled := after - before < _SETTLED:
                    break
            converged = settled and post.diagnostics.converged
    if not converged:
        message = "The hyperparameters have not settled. Fix some of them, or give max_parents."
        warn(ConvergenceWarning(message))
    return Hyperparameters(
        **objectives.settings(point), log_evidence=log_evidence, converged=converged
    )


class _Objectives:
    """The models that differ from a problem's in its free hyperparameters.

    A point has the log of each one's distance from its floor, and the log odds of an edge.
    """

    def __init__(self, problem: Problem, fixed: list[str]) -> None:
        assert problem.score
        assert isinstance(problem.data, Dataset)
        self._problem, self._score, self._data = problem, problem.score, problem.data
        known = problem.score._hyperparameters(problem.scorer.n)
        self._floors = {name: floor for name, (_, floor) in known.items()}
        logs = {name: math.log(value - floor) for name, (value, floor) in known.items()}
        if isinstance(problem.prior, EdgePrior) and not np.iterable(p := problem.prior.probability):
            logs["probability"] = float(special.logit(np.asarray(p, float)))
        for name in fixed:
            check_choice("hyperparameter", name, logs)
        self._names = [name for name in logs if name not in fixed]
        if not (self._names and known):
            raise InputError(
                "There is no evidence to climb, or nothing to fit. Give a Bayesian score such as "
                "BGe or BDeu, and leave a hyperparameter out of fixed."
            )
        self._bounds = np.where(np.isin(self._names, ["U", "alpha_mu"]), _SCALE_BOUND, _BOUND)
        shares = np.clip([logs[name] for name in self._names] / self._bounds, -0.99, 0.99)
        self.start = self._bounds * np.arctanh(shares)

    def settings(self, point: Any) -> dict[str, Any]:
        """The score and the prior. They hold plain numbers, unless `point` is traced."""
        xp, plain = (jnp, jnp.asarray) if is_traced(point) else (np, float)
        values = dict(
            zip(self._names, xp.exp(self._bounds * xp.tanh(point / self._bounds)), strict=True)
        )
        odds = values.pop("probability", None)
        changes = {name: plain(self._floors[name] + excess) for name, excess in values.items()}
        prior = self._problem.prior if odds is None else EdgePrior(plain(odds / (1 + odds)))
        return {"score": dataclasses.replace(self._score, **changes), "prior": prior}

    def log_evidence(self, point: Point, _: None) -> Float[Array, ""]:
        """The exact objective."""
        return traced_log_evidence(self._model(point))

    def mean_log_probability(self) -> Objective:
        """That of the data and a drawn DAG, up to a constant."""
        scorer = self._problem.scorer
        blocks = blocks_of(scorer.possible, scorer.required) if "probability" in self._names else {}

        def objective(point: Point, families: tuple[Array, Array, Array]) -> Float[Array, ""]:
            model, (*jobs, shares) = self._model(point), families
            logs = map_jobs(lambda job: model.family(*job), jobs, model.score.cost)
            totals = (
                count * log_prior_total(model.edge_weights.max(), *shape, scorer.max_parents)
                for shape, count in blocks.items()
            )
            return (shares * logs).sum() - sum(totals)

        return objective

    def _model(self, point: Point) -> FamilyWeights:
        first, chosen = self._problem.scorer.model, self.settings(point)
        edges = prior_weights(chosen["prior"], self._data.names)[1]
        optional = self._problem.scorer.possible & ~self._problem.scorer.required
        score, tilted = (
            bind_score(chosen["score"], self._data, traceable=True),
            jnp.where(optional, edges, first.edge_weights),
        )
        return jax.tree.map(
            jnp.asarray, dataclasses.replace(first, score=score, edge_weights=tilted)
        )


def _families(draws: Draws) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The drawn nodes and parent sets, and their shares. They are padded to one of a few shapes."""
    some, n = draws[draws.spaced(_DRAWS)], draws.choices.shape[1]
    shares = np.concatenate([some.family_frequencies(node)[1] for node in range(n)])
    nodes, used = np.arange(n, dtype=np.int32).repeat(np.diff(draws.first)), np.flatnonzero(shares)
    places = np.resize(used, 4 ** math.ceil(math.log(len(used), 4)))
    width = max(min(n, MOST_CANDIDATES), draws.families.shape[1])
    parents = np.pad(draws.families[places], [(0, 0), (0, width)], constant_values=-1)[:, :width]
    return nodes[places], parents, shares[places] * (np.arange(len(places)) < len(used))


def _climber(
    objective: Objective,
) -> Callable[[Any, PyTree], tuple[Any, tuple[float, float], bool]]:
    """A function from a start to the maximum, the heights of both, and whether that is level."""
    import optax

    solver = optax.lbfgs()

    @jax.custom_jvp
    def depth(point: Point, given: PyTree) -> Float[Array, ""]:
        return -objective(point, given)

    @depth.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        """So few numbers are cheapest in forward mode, which keeps nothing of the scoring."""
        slopes, height = jax.jacfwd(lambda *both: (objective(*both),) * 2, has_aux=True)(*primals)
        return -height, -(slopes * tangents[0]).sum()

    @jax.jit
    def step(point: Point, state: Any, given: PyTree) -> tuple[Point, Any, Array, Point]:
        loss = functools.partial(depth, given=given)
        value, slopes = optax.value_and_grad_from_state(loss)(point, state=state)
        move, state = solver.update(slopes, state, point, value=value, grad=slopes, value_fn=loss)
        return point + move, state, -value, slopes

    def climb(point: Any, given: PyTree) -> tuple[Any, tuple[float, float], bool]:
        heights = []
        with float64():
            state = jax.device_get(solver.init(point))
            for _ in range(_MOST_STEPS):
                following, state, height, slopes = jax.device_get(step(point, state, given))
                heights.append(float(height))
                if (level := bool(abs(slopes).max() < 1e-3)) or len(heights) == _MOST_STEPS:
                    break
                point = following
        return point, (heights[0], heights[-1]), level

    return climb
