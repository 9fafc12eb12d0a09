"""Simulating rows in each drawn network, where there is no closed form.

All settings share their noise, so a contrast has little error. The noise is a Sobol sequence under
two independent random shifts for each draw. Half the gap between their results is the error.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxdag._results.effects.structural import Link, OfRows, RowValues, StructuralModel
from jaxdag._support.compiling import on_device
from jaxdag._support.forms import map_jobs
from jaxdag._support.runtime import current_device, float64, parallel_map, running_on

ROWS = 128
"""One pass simulates this many rows under each of the two shifts."""

_DRAWS_AT_ONCE = 50

_MOST_PASSES, _MOST_WORK = 64, 2**29
"""The work is counted in values of one variable in one row."""

_GOOD_ERROR = 0.2
"""An error of this share of the posterior's standard deviation widens an interval by 2%."""

SobolPoints = UInt32[Any, "n rows"]
Halves = Float[np.ndarray, "2 draws ..."]


class Scenarios(NamedTuple):
    """In each, a `fixed` variable becomes `amounts`, plus its natural value if it is `shifted`."""

    fixed: Bool[Any, "*scenarios n"]
    shifted: Bool[Any, "*scenarios n"]
    amounts: Float[Any, "*scenarios n"]


class Answer(NamedTuple):
    """Draws of some quantities, and the standard error that simulation adds to each draw."""

    draws: Float[np.ndarray, "draws *shape"]
    error: Float[np.ndarray, "*shape"]

    @classmethod
    def exact(cls, draws: Float[np.ndarray, "draws *shape"]) -> "Answer":
        """One with no error."""
        return cls(draws, np.zeros(draws.shape[1:]))


class Simulator:
    """Runs programs on a stack of drawn networks. The same pass always has the same noise."""

    def __init__(self, model: StructuralModel, rng: np.random.Generator) -> None:
        from scipy.stats import qmc  # It takes half a second to import.

        self.draws, self.n = model.families.starts.shape
        self._shifts = rng.integers(2**32, size=(self.draws, self.n, 2), dtype=np.uint32)
        self._sobol, self._points = qmc.Sobol(self.n, scramble=False), list[SobolPoints]()
        with float64():
            self._families, self._model = model.families, jax.device_put(model)

    def map(self, program: Callable[..., Any], each: Any, *shared: Any) -> Any:
        """`program(some draws, their part of each, *shared)` for all draws, on all cores."""

        def run(start: int) -> Any:
            draws = np.arange(start, start + _DRAWS_AT_ONCE) % self.draws
            families, inputs = jax.tree.map(lambda leaf: leaf[draws], (self._families, each))
            model = dataclasses.replace(self._model, families=families)
            return on_device(program, model, inputs, *shared)

        with float64(), running_on(current_device()):
            first = run(0)  # The cores would each compile it.
            rest = parallel_map(run, range(_DRAWS_AT_ONCE, self.draws, _DRAWS_AT_ONCE))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: self.draws], first, *rest)

    def simulate(self, program: Callable[..., Any], number: int, each: Any, *shared: Any) -> Any:
        """`map` with the noise of one pass: each draw's shifts, and the points that they share."""
        while len(self._points) <= number:
            self._points.append((self._sobol.random(ROWS).T * 2**32).astype(np.uint32))
        return self.map(program, (self._shifts, each), self._points[number], *shared)

    def refined(
        self, more_passes: Callable[[range], tuple[Halves, bool]], scenarios: int
    ) -> Answer:
        """Double the passes until the error is small beside the posterior's spread, or work is up.

        `more_passes` gives the results of all passes so far, and whether they can be used.
        """
        work = 2 * ROWS * self.draws * self.n * scenarios
        passes = range(1)
        while True:
            halves, usable = more_passes(passes)
            draws = halves.mean(axis=0)
            error = np.sqrt(((halves[0] - draws) ** 2).mean(axis=0))
            good = usable and (error <= _GOOD_ERROR * draws.std(axis=0) + 1e-12).all()
            if good or 2 * passes.stop > min(_MOST_PASSES, _MOST_WORK // work):
                return Answer(draws, error)
            passes = range(passes.stop, 2 * passes.stop)


def level_shares(
    models: StructuralModel,
    each: tuple[UInt32[Array, "draws n 2"], tuple[Bool[Array, "draws n"], Bool[Array, "draws s"]]],
    points: SobolPoints,
    scenarios: Scenarios,
    levels: tuple[Int[Array, " levels"], Int[Array, " levels"]],
) -> Float[Array, "draws s levels 2"]:
    """The probability of some variables' levels in each scenario, under each shift.

    It is the mean of the rows' probabilities, which has less error than a count. A numeric variable
    gives its own mean. `each` also says which variables are needed in a draw, and which scenarios.
    Only what changes is computed again.
    """

    def one(model: StructuralModel, inputs: Any) -> Array:
        shifts, (needed, wanted) = inputs
        noise, order = _noise(points, shifts), model.order()

        def walk(values: RowValues, shares: Array, changed: Array, fixed: Array) -> Any:
            def visit(carry: Any, node: Array) -> tuple[Any, None]:
                values, shares, changed = carry
                due = (
                    needed[node] & ~fixed[node] & (changed[node] | model.any_parent(node, changed))
                )
                new = lax.cond(
                    due,
                    lambda: _drawn(model, node, values, noise),
                    lambda: (values[node], shares[node]),
                )
                changed = changed.at[node].set(changed[node] | due)
                return (values.at[node].set(new[0]), shares.at[node].set(new[1]), changed), None

            return lax.scan(visit, (values, shares, changed), order)[0][:2]

        n, everything = len(needed), jnp.ones_like(needed)
        empty = jnp.zeros_like(noise[0]), jnp.zeros((n, model.most_levels, 2))
        natural, shares = walk(*empty, everything, ~everything)

        def scenario(job: tuple[Scenarios, Array]) -> Array:
            (fixed, shifted, amounts), is_wanted = job
            values = jnp.where(
                fixed[:, None], shifted[:, None] * natural + amounts[:, None], natural
            )
            changed = fixed & ~(shifted & (amounts == 0))
            return lax.cond(
                is_wanted,
                lambda: walk(values, shares, changed, fixed)[1][levels],
                lambda: shares[levels],
            )

        return map_jobs(scenario, (scenarios, wanted), _cost(model) * len(models.families.starts))

    return models.map(one, each, _cost(models))


def weighted_sums(
    models: StructuralModel,
    each: tuple[UInt32[Array, "draws n 2"], Bool[Array, "draws n"]],
    points: SobolPoints,
    setting: tuple[Bool[Array, " n"], Bool[Array, " n"], Float[Array, " n"]],
    columns: tuple[Int[Array, " columns"], Int[Array, " columns"]],
) -> tuple[Float[Array, "draws 2"], Float[Array, "draws 2+columns 2"]]:
    """Likelihood weighting. The setting says which variables are set and seen, and their values.

    For each shift it gives the log of the largest weight, and in units of that the sums of the
    weights, of their squares, and of the weighted `columns`. A column is a variable and a level,
    which is -1 for its value.
    """
    (held, seen, amounts), (nodes, levels) = setting, columns

    def one(model: StructuralModel, inputs: Any) -> tuple[Array, Array]:
        shifts, needed = inputs
        noise = _noise(points, shifts)

        def visit(carry: tuple[RowValues, Array], node: Array) -> tuple[Any, None]:
            values, logs = carry
            steps = [
                lambda: (values[node], logs),
                lambda: (_drawn(model, node, values, noise)[0], logs),
                lambda: (values[node], logs + model.log_density(node, values)),
            ]
            new, logs = lax.switch((needed[node] & ~held[node]) * (1 + seen[node]), steps)
            return (values.at[node].set(new), logs), None

        start = amounts[:, None] + jnp.zeros_like(noise[0]), jnp.zeros(2 * ROWS)
        values, logs = lax.scan(visit, start, model.order())[0]
        found = jnp.where(levels[:, None] < 0, values[nodes], values[nodes] == levels[:, None])
        peak = (logs := logs.reshape(2, ROWS)).max(axis=1)
        weights = jnp.exp(logs - peak[:, None])
        terms = jnp.concatenate(
            [jnp.stack([jnp.ones_like(weights), weights]), found.reshape(-1, 2, ROWS)]
        )
        return peak, (terms * weights).sum(axis=2)

    return models.map(one, each, _cost(models))


def _noise(points: SobolPoints, shifts: UInt32[Array, "n 2"]) -> tuple[RowValues, RowValues]:
    """Uniform numbers, and their normal quantiles."""
    uniforms = ((points[:, None] ^ shifts[..., None]).reshape(len(points), -1) + 0.5) / 2**32
    return uniforms, jax.scipy.special.ndtri(uniforms)


def _drawn(
    model: StructuralModel, node: Array, values: RowValues, noise: tuple[RowValues, RowValues]
) -> tuple[Float[Array, " rows"], Float[Array, "most_levels 2"]]:
    """A variable's values, and under each shift their mean, or that of its levels' chances."""

    def numeric(means: OfRows, spread: Array) -> tuple[Array, Array]:
        found = model.observed(node, means(values) + spread * noise[1][node])
        return found, jnp.broadcast_to(found.reshape(2, -1).mean(axis=1), (model.most_levels, 2))

    def discrete(probabilities: OfRows, link: Link) -> tuple[Array, Array]:
        found = probabilities(values)
        shares = found.reshape(link.levels, 2, -1).mean(axis=2)
        shares = jnp.pad(shares, [(0, model.most_levels - link.levels), (0, 0)])
        return model.value(node, inverse_cdf(found, noise[0][node])), shares

    return model.by_link(node, numeric, discrete)


def inverse_cdf(
    probabilities: Float[Array, "levels rows"], uniforms: Float[Array, " rows"]
) -> Int[Array, " rows"]:
    """The level in whose share of the unit interval each number lies."""
    levels = jnp.zeros(len(uniforms), jnp.int32)
    for row in probabilities[:-1]:
        uniforms = uniforms - row
        levels += uniforms > 0
    return levels


def _cost(models: StructuralModel) -> int:
    return (len(models.sizes) + models.most_levels * len(models.links)) * ROWS
