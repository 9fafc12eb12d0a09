"""Tests of each variable's observed values against those that the model simulates."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from jaxdag._data.interventions import Mask
from jaxdag._data.moments import Values
from jaxdag._model.pooled import PooledDraws
from jaxdag._results.checking.findings import FEWEST_ROWS, Finding, Picture
from jaxdag._results.checking.regressions import shape_cure
from jaxdag._results.checking.residuals import ByRow
from jaxdag._results.effects.predictive import draw_rows

_SIMULATED = 10_000

_MOST_MISSING = 0.1
"""With more gaps than this share, the observed values need not resemble the whole column."""

_QUANTILES = [0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98]

_LEAST_PILE, _PILE_RATIO, _NEAR = 0.02, 2, 0.125
"""A pile has this share of the rows, and most of those near it: within so many standard deviations,
or half the way to the next value. The model expects too few there, by that ratio."""


def margin_tests(
    pooled: PooledDraws, values: Values, was_set: Mask, rng: np.random.Generator
) -> Iterator[Finding]:
    """Only the rows with no experiment count. Variables that are always given keep their values."""
    conjugate, inputs = pooled.first, pooled.first.inputs
    values = values[~(was_set[:, ~inputs].any(axis=1) | np.isnan(values[:, inputs]).any(axis=1))]
    if len(values) < FEWEST_ROWS:
        return
    given = values[rng.integers(len(values), size=_SIMULATED)]
    fixed = {node: given[:, node] for node in np.flatnonzero(inputs).tolist()}
    simulated = draw_rows(pooled, _SIMULATED, fixed, rng)
    for node in np.flatnonzero(~inputs).tolist():
        name, observed = conjugate.encoding.names[node], values[~np.isnan(values[:, node]), node]
        if len(observed) < FEWEST_ROWS or not np.ptp(observed):
            continue
        picture = Picture("margin", observed, simulated[:, node], (name, "density"))
        continuous = not conjugate.encoding.discrete.sizes[node]
        cure = shape_cure(conjugate, node, observed)
        if continuous and (pile := _pile(observed, simulated[:, node])):
            value, share, expected, *test = pile
            problem = (
                f"{name} has a pile at {value:g}: {share:.0%} of its values, where the model "
                f"expects {expected:.1%} near it."
            )
            cure = f"If that value means missing, say so to read_table. {cure}"
            yield Finding("pile", (name,), test[0], test[1], problem, cure, picture)
        elif len(observed) >= (1 - _MOST_MISSING) * len(values):
            problem = f"Values of {name} that the model simulates are unlike the observed ones."
            test = _binned_test(observed, simulated[:, node])
            yield Finding("margin", (name,), test[0], test[1], problem, cure, picture)


def _pile(observed: ByRow, simulated: ByRow) -> tuple[float, ...] | None:
    """The worst pile's value, its observed and expected shares, its size and its p-value."""
    values, counts = np.unique(observed, return_counts=True)
    gaps, rows = np.diff(values, prepend=-np.inf, append=np.inf), len(observed)
    halves = np.maximum(np.minimum(gaps[1:], gaps[:-1]) / 2, _NEAR * observed.std())
    near, simulated_near = (
        np.searchsorted(found, values + halves) - np.searchsorted(found, values - halves)
        for found in (np.sort(observed), np.sort(simulated))
    )
    expected = (simulated_near + 1) / len(simulated)
    piled = (counts >= max(_LEAST_PILE * rows, 5)) & (2 * counts > near)
    if not (piled := piled & (near > _PILE_RATIO * rows * expected)).any():
        return None
    sizes = np.where(piled, special.kl_div(near / rows, expected), 0)
    worst = sizes.argmax()
    p_value = len(values) * special.bdtrc(near[worst] - 1, rows, expected[worst])
    return values[worst], counts[worst] / rows, expected[worst], sizes[worst], p_value


def _binned_test(observed: ByRow, simulated: ByRow) -> list[float]:
    """The size and the p-value of Pearson's test. Bins end midway between observed values."""
    values = np.unique(observed)
    places = np.searchsorted(values, np.quantile(observed, _QUANTILES)).clip(max=len(values) - 2)
    ends = np.unique(values[places] / 2 + values[places + 1] / 2)
    first, second = (
        np.bincount(np.searchsorted(ends, x), minlength=len(ends) + 1)
        for x in (observed, simulated)
    )
    pooled = (first + second) / (len(observed) + len(simulated))
    differences = ((first / len(observed) - second / len(simulated)) ** 2 / pooled).sum()
    rows = 1 / (1 / len(observed) + 1 / len(simulated))
    return [(differences - len(ends) / rows) / 2, special.chdtrc(len(ends), rows * differences)]
