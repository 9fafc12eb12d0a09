"""Questions about rows that were observed: one column given the rest, and counterfactuals."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32
from scipy import special

from jaxdag._data.moments import Values
from jaxdag._results.effects.monte_carlo import Answer, inverse_cdf
from jaxdag._results.effects.network import Networks
from jaxdag._results.effects.structural import Link, OfRows, RowValues, StructuralModel
from jaxdag._support.keys import THREEFRY, as_generator

_MOST_ROWS, _MOST_NUMBERS = 1024, 2**22

_GRID = np.linspace(-6, 6, 25)
"""In standard deviations. The trapezoid rule is very accurate on a smooth density."""

_BISECTIONS = 20

_CURVE_GRID, _NEGLIGIBLE, _QUANTILES = 48, 10, 16


def level_predictions(
    networks: Networks, node: int, values: Values
) -> Float[np.ndarray, "rows levels"]:
    """The probability of each level of a discrete variable given all the others."""
    size = networks.encoding.discrete.sizes[node]
    batches = _conditionals(networks, _level_probabilities, node, values, np.arange(size))
    return np.concatenate([found.mean(axis=0).T for found in batches])[: len(values)]


def numeric_predictions(
    networks: Networks, node: int, values: Values, tails: tuple[float, float]
) -> Float[np.ndarray, "rows 3"]:
    """The mean and two quantiles of a numeric variable given all the others.

    Each draw of a linear model counts as the Gaussian with its conditional mean and variance.
    """
    parts = []
    if networks.conjugate.additive:
        for found in _conditionals(networks, _quantiles, node, values, columns=_QUANTILES):
            parts.append(np.vstack([found.mean(axis=(0, 1)), np.quantile(found, tails, (0, 1))]).T)
        return np.concatenate(parts)[: len(values)]
    for found in _conditionals(networks, _moments, node, values):
        means, spreads, shares = found[:, :1], found[:, 1:], np.reshape(tails, (2, 1))
        quantiles = means + spreads * special.ndtri(shares)
        low, high = quantiles.min(axis=0), quantiles.max(axis=0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            below = special.ndtr((middle - means) / spreads).mean(axis=0) < shares
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        parts.append(np.vstack([means.mean(axis=0), (low + high) / 2]).T)
    return np.concatenate(parts)[: len(values)]


def counterfactuals(
    networks: Networks,
    outcomes: Sequence[int],
    values: Values,
    setting: Mapping[int, Float[np.ndarray, " #rows"]],
) -> Iterator[Answer]:
    """The outcomes' values or level indicators, `[draw, row, column]`, in blocks of rows."""
    held, changed = np.isin(range(values.shape[1]), list(setting)), values.copy()
    for node, column in setting.items():
        changed[:, node] = column
    simulator, columns = networks.simulator, networks.encoding.columns(outcomes)
    rng, size = (
        as_generator(networks.key, "counterfactual"),
        _batch_size(networks, values, len(columns[0])),
    )
    for start, rows in zip(
        range(0, len(values), size), _batches(np.hstack([values, changed]), size), strict=True
    ):
        seeds = rng.integers(2**32, size=(simulator.draws, 2), dtype=np.uint32)
        found = simulator.map(_counterfactual, seeds, *np.split(rows, 2), held, columns)
        yield Answer.exact(found.mT[:, : len(values) - start])


def _conditionals(
    networks: Networks,
    program: Callable[..., Array],
    node: int,
    values: Values,
    *shared: Any,
    columns: int = 2,
) -> Iterator[Float[np.ndarray, "draws _ batch"]]:
    children = (networks.dags.parent_lists() == node).any(axis=2)
    size = _batch_size(networks, values, max(networks.encoding.discrete.sizes[node], columns))
    for rows in _batches(values, size):
        yield networks.simulator.map(program, children, rows, np.int32(node), *shared)


def _batch_size(networks: Networks, values: Values, columns: int) -> int:
    """A power of two, so that few sizes are compiled."""
    most = np.clip(_MOST_NUMBERS // (len(networks.dags) * columns), 16, _MOST_ROWS)
    return 1 << int(min(most, 2 * len(values) + 15)).bit_length() - 1


def _batches(values: Values, size: int) -> Iterator[Float[np.ndarray, "n size"]]:
    """The last is filled up with copies of the last row."""
    for start in range(0, len(values), size):
        yield values[np.minimum(np.arange(start, start + size), len(values) - 1)].T


def _log_joint(
    model: StructuralModel, node: Array, among: Bool[Array, " n"], values: RowValues
) -> Callable[[Array], Float[Array, " rows"]]:
    """From values of the node to the log density of the variables `among` which to count."""
    nodes = jnp.argsort(~among).astype(jnp.int32)

    def log_joint(candidates: Array) -> Array:
        trial = values.at[node].set(candidates)

        def add(place: Array, total: Array) -> Array:
            return total + model.log_density(nodes[place], trial)

        return lax.fori_loop(0, among.sum(), add, jnp.zeros(values.shape[1]))

    return log_joint


def _level_probabilities(
    models: StructuralModel,
    children: Bool[Array, "draws n"],
    values: RowValues,
    node: Array,
    levels: Int[Array, " levels"],
) -> Float[Array, "draws levels rows"]:
    def one(model: StructuralModel, children: Array) -> Array:
        log_joint = _log_joint(model, node, children.at[node].set(True), values)
        return jax.nn.softmax(lax.map(log_joint, model.value(node, levels)), axis=0)

    return models.map(one, children, values.size)


def _moments(
    models: StructuralModel, children: Bool[Array, "draws n"], values: RowValues, node: Array
) -> Float[Array, "draws 2 rows"]:
    """The mean and standard deviation.

    The node's own equation and its linear children give a parabola, which three points determine.
    Discrete children are then weighed on a grid, and again on one that follows the result.
    """

    def one(model: StructuralModel, children: Array) -> Array:
        linear, spread = model.sizes == 0, model.families.spreads[node]
        mean = model.by_link(node, lambda means, _: means(values), lambda *_: values[node])
        gaussian = _log_joint(model, node, (children & linear).at[node].set(True), values)
        left, middle, right = lax.map(gaussian, mean + spread * jnp.arange(-1, 2)[:, None])
        curvature = jnp.maximum(2 * middle - left - right, 1)
        prior = mean + spread * (right - left) / (2 * curvature), spread / jnp.sqrt(curvature)
        discrete = _log_joint(model, node, children & ~linear, values)

        def regrid(_: Array, moments: Array) -> Array:
            grid = moments[0] + moments[1] * _GRID[:, None]
            logs = lax.map(discrete, grid) - ((grid - prior[0]) / prior[1]) ** 2 / 2
            weights = jax.nn.softmax(logs, axis=0)
            mean = (weights * grid).sum(axis=0)
            spread = jnp.sqrt((weights * (grid - mean) ** 2).sum(axis=0))
            return jnp.stack([mean, jnp.maximum(spread, moments[1] / 4)])

        return lax.fori_loop(0, 2 * (children & ~linear).any(), regrid, jnp.stack(prior))

    return models.map(one, children, values.size)


def _quantiles(
    models: StructuralModel, children: Bool[Array, "draws n"], values: RowValues, node: Array
) -> Float[Array, "draws quantiles rows"]:
    """Evenly spaced quantiles in an additive model, which each draw shifts a little.

    A child's curve can leave two separate ranges, so no shape is assumed. The node's noise is
    weighed on a grid, and again on one that spans only the part with any weight.
    """
    places = (jnp.arange(_CURVE_GRID)[:, None] + 0.5) / _CURVE_GRID

    def one(model: StructuralModel, inputs: tuple[Array, Array]) -> Array:
        mean = model.by_link(node, lambda means, _: means(values), lambda *_: values[node])
        of_children = _log_joint(model, node, inputs[0], values)

        def weigh(ends: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            grid, step = ends[0] + (ends[1] - ends[0]) * places, (ends[1] - ends[0]) / _CURVE_GRID
            logs = lax.map(of_children, model.observed(node, mean + grid)) - grid**2 / 2
            kept = logs >= logs.max(axis=0) - _NEGLIGIBLE
            low, high = grid.min(0, where=kept, initial=9), grid.max(0, where=kept, initial=-9)
            return jnp.stack([low - step, high + step]), (ends, jax.nn.softmax(logs, axis=0))

        start = jnp.zeros_like(mean) + _GRID[[0, -1], None]
        (low, high), weights = (found[-1] for found in lax.scan(weigh, start, length=2)[1])
        shares = (jnp.arange(_QUANTILES)[:, None, None] + inputs[1]) / _QUANTILES
        passed = (shares - weights.cumsum(axis=0) + weights) / jnp.maximum(weights, 1e-300)
        return model.observed(node, mean + low + (high - low) * passed.clip(0, 1).mean(axis=1))

    shifts = (jnp.arange(len(children)) + 0.5) / len(children)
    return models.map(one, (children, shifts), _QUANTILES * values.size)


def _counterfactual(
    models: StructuralModel,
    seeds: UInt32[Array, "draws 2"],
    observed: RowValues,
    changed: RowValues,
    held: Bool[Array, " n"],
    columns: tuple[Int[Array, " columns"], Int[Array, " columns"]],
) -> Float[Array, "draws columns rows"]:
    """Draw each variable's noise given what was observed, and run its mechanism again with it."""

    def one(model: StructuralModel, seed: Array) -> Array:
        key = jax.random.wrap_key_data(seed, impl=THREEFRY)

        def visit(carry: tuple[RowValues, Array], node: Array) -> tuple[Any, None]:
            values, moved = carry

            def numeric(means: OfRows, _: Array) -> Array:
                old = model.latent(node, observed[node])
                new = old + (means(values) - means(observed))
                return jnp.where(new == old, observed[node], model.observed(node, new))

            def discrete(probabilities: OfRows, link: Link) -> Array:
                old, new = probabilities(observed), probabilities(values)
                level = model.position(node, observed[node])
                noise = jax.random.uniform(jax.random.fold_in(key, node), old.shape, minval=1e-300)
                redrawn = (_same_quantile if link.cumulative else _same_race)(
                    old, new, level, noise
                )
                return jnp.where(
                    (old == new).all(axis=0), observed[node], model.value(node, redrawn)
                )

            due = ~held[node] & model.any_parent(node, moved)
            new = lax.cond(
                due, lambda: model.by_link(node, numeric, discrete), lambda: values[node]
            )
            return (values.at[node].set(new), moved.at[node].set(due | held[node])), None

        values = lax.scan(visit, (changed, held), model.order())[0][0][columns[0]]
        return jnp.where(columns[1][:, None] < 0, values, values == columns[1][:, None])

    return models.map(one, seeds, observed.size)


Probabilities = Float[Array, "levels rows"]


def _same_quantile(
    old: Probabilities, new: Probabilities, level: Int[Array, " rows"], noise: Probabilities
) -> Int[Array, " rows"]:
    """An ordinal variable's noise is its quantile, uniform within the observed level."""
    covered = jnp.clip(level + noise[0] - jnp.arange(len(old))[:, None], 0, 1)
    return inverse_cdf(new, (old * covered).sum(axis=0))


def _same_race(
    old: Probabilities, new: Probabilities, level: Int[Array, " rows"], noise: Probabilities
) -> Int[Array, " rows"]:
    """Gumbel-max: each level has an exponential clock with its probability as the rate.

    The observed level rang first, and the other clocks had a fresh wait still to go.
    """
    waits, won = -jnp.log(noise), jnp.arange(len(old))[:, None] == level
    clocks = old * (waits * won).sum(axis=0) + waits * ~won
    return (clocks / jnp.maximum(new, 1e-300)).argmin(axis=0).astype(jnp.int32)
