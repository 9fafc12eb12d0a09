"""New rows that have gaps: completing them, and summing the gaps out of a question.

Each drawn network runs its own chain over a row's gaps. The row does not reweigh the networks.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from jaxdag._data.interventions import Interventions, Mask
from jaxdag._data.moments import Values
from jaxdag._data.series import Lagged
from jaxdag._data.table import Table
from jaxdag._model.copies import Copies
from jaxdag._model.gaps.additive import CurvedCopies
from jaxdag._model.gaps.gibbs import GapPattern, GapSampler
from jaxdag._model.gaps.stacked import StackedNetworks
from jaxdag._model.pooled import PooledDraws
from jaxdag._results.effects.predictive import log_density
from jaxdag._support.blas import one_blas_thread

_BURN_IN, _KEPT_SWEEPS, _ESTIMATES = 12, 16, 4

_MOST_NUMBERS = 2**21
"""The copies of a block of rows have about so many terms, and so do their networks' slopes."""


def imputations(
    pooled: PooledDraws, values: Values, was_set: Mask, rng: np.random.Generator
) -> Float[np.ndarray, "draws rows n"]:
    """A completed copy of the rows for each draw. NaN marks the gaps."""
    result = np.tile(values, (len(pooled), 1, 1))
    for draws, rows, _, copies in _chains(pooled, values, was_set, rng):
        nodes, places = np.nonzero((gaps := np.isnan(values[rows])).T)
        result[draws[:, None], rows[places], nodes] = copies.read(gaps)
    return result


def log_densities(
    pooled: PooledDraws, data: Table | Lagged, interventions: Interventions | None
) -> Float[np.ndarray, " rows"]:
    """The log predictive density of each row of a user's table, with or without gaps."""
    values, mask, _ = pooled.first.encoding.rows(data, interventions)
    mask, partial = mask | pooled.first.inputs, np.isnan(values).any(axis=1)
    logs, rng = np.empty(len(values)), np.random.default_rng(0)
    logs[~partial] = log_density(pooled, values[~partial], mask[~partial])
    if partial.any():
        logs[partial] = _incomplete_log_density(pooled, values[partial], mask[partial], rng)
    return logs


def _incomplete_log_density(
    pooled: PooledDraws, values: Values, was_set: Mask, rng: np.random.Generator
) -> Float[np.ndarray, " rows"]:
    """That of each row's observed cells, given those that were set."""
    totals = np.full(len(values), -np.inf)
    for _, rows, sampler, copies in _chains(pooled, values, was_set, rng):
        logs = [sampler.log_evidence(copies.modelled) for _ in range(_ESTIMATES)]
        totals[rows] = np.logaddexp(
            totals[rows], special.logsumexp(logs, axis=(0, 1), b=1 / _ESTIMATES)
        )
    encoding = pooled.first.encoding
    others = (values != encoding.origins) & (values != encoding.origins + encoding.steps)
    binary = encoding.discrete.categorical & ~encoding.categorical & ~np.isnan(values) & ~was_set
    return np.where((binary & others).any(axis=1), -np.inf, totals - np.log(len(pooled)))


def incomplete_predictions(
    pooled: PooledDraws,
    node: int,
    values: Values,
    tails: tuple[float, float],
    rng: np.random.Generator,
) -> Float[np.ndarray, "rows columns"]:
    """The probability of each level of a variable, or its mean and two quantiles."""
    size, own = pooled.first.encoding.discrete.sizes[node], np.arange(values.shape[1]) == node
    values, inputs = np.where(own, np.nan, values), np.tile(pooled.first.inputs, (len(values), 1))
    found = np.zeros((len(values), size or len(pooled), 1 if size else _KEPT_SWEEPS), np.float64)
    for draws, rows, sampler, copies in _chains(pooled, values, inputs, rng):
        for sweep in range(_KEPT_SWEEPS):
            sampler.relink()
            sampler.sweep()
            if size:
                found[rows, :, 0] += sampler.shares[node].sum(axis=0).T
            else:
                found[rows[:, None], draws, sweep] = copies.read(np.tile(own, (len(rows), 1))).T
    if size:
        return found[..., 0] / (len(pooled) * _KEPT_SWEEPS)
    return np.column_stack([found.mean(axis=(1, 2)), *np.quantile(found, tails, axis=(1, 2))])


def _chains(
    pooled: PooledDraws, values: Values, was_set: Mask, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray, GapSampler, Copies]]:
    """Blocks of draws and of incomplete rows, with their chains after the burn-in."""
    encoding, gaps = pooled.first.encoding, np.isnan(values)
    terms, incomplete = len(encoding.owners) + len(encoding.names), np.flatnonzero(gaps.any(axis=1))
    basis = pooled.first.basis
    terms = max(terms, basis.width // 4 if basis else 0)
    # Linear equations alone are solved exactly by one sweep.
    sweeps = _BURN_IN if encoding.discrete.sizes.any() or basis else 0
    for draws in _blocks(np.arange(len(pooled)), _MOST_NUMBERS // terms**2):
        networks = StackedNetworks.drawn(pooled[draws], rng)
        for rows in _blocks(incomplete, _MOST_NUMBERS // (terms * len(draws))):
            modelled: Bool[np.ndarray, "rows n"] = gaps[rows] | ~was_set[rows]
            start = np.where(gaps[rows], encoding.origins, values[rows])
            copies = Copies(networks.scaling, start, np.ones(len(rows)), modelled)
            copies = copies.of_rows(slice(None), len(draws))
            copies = CurvedCopies(copies, basis) if basis else copies
            with one_blas_thread():
                sampler = GapSampler(networks, copies, GapPattern(copies, gaps[rows]), rng)
                sampler.restart()
                for _ in range(sweeps):
                    sampler.sweep()
                    sampler.relink()
                sampler.sweep()
                yield draws, rows, sampler, copies


def _blocks(places: np.ndarray, size: int) -> list[np.ndarray]:
    return [places[start : start + max(size, 1)] for start in range(0, len(places), max(size, 1))]
