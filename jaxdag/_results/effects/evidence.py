"""The distribution of some outcomes given evidence, in each drawn network.

It is exact in the draws where all that matters is linear, or has tables. In the others it comes
from likelihood weighting.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxdag._results.effects.linear import covariances
from jaxdag._results.effects.monte_carlo import ROWS, Answer, Halves, weighted_sums
from jaxdag._results.effects.network import Assignment, Networks
from jaxdag._support.compiling import on_device
from jaxdag._support.errors import DataWarning, listed, warn
from jaxdag._support.runtime import float64

Means = Float[np.ndarray, "draws columns"]
LogEvidence = Float[np.ndarray, " draws"]

_FEWEST_ROWS, _ENOUGH_ROWS = 50, 400
"""The effective number of weighted rows in a typical draw that is needed, and that is sought."""

_MOST_DOUBT = 2.0
"""If the log probability of the evidence varies more between draws, the data say little of it."""

_FAR_OUT = 6
"""In standard deviations."""


def conditional_means(
    networks: Networks, outcomes: Sequence[int], held: Assignment, given: Assignment
) -> Answer:
    """Each outcome's mean, or its levels' probabilities. It is NaN if it cannot be estimated."""
    needed = networks.dags.upstream([*outcomes, *given], held)
    is_linear = ~networks.encoding.discrete.categorical & bool(networks.equations)
    if is_linear[[*outcomes, *given]].all():
        means, logs = _gaussian(networks, outcomes, held, given)
        logs[(needed & ~is_linear & ~networks.as_arrays(held)[0]).any(axis=1)] = np.nan
    elif networks.encoding.categorical[outcomes].all():
        found = [networks.tables.distribution(v, held, given) for v in outcomes]
        means, logs = np.hstack([shares for shares, _ in found]), np.mean([x for _, x in found], 0)
    else:
        means, logs = np.zeros((len(needed), 1)), np.full(len(needed), np.nan)
    estimate, rows = Answer.exact(means), np.inf
    if (unknown := ~np.isfinite(logs)).any():
        estimate, simulated, rows = _weighted(
            networks, outcomes, held, given, needed & unknown[:, None], means
        )
        logs = np.where(unknown, simulated, logs)
    names = listed(repr(networks.encoding.names[v]) for v in given)
    if rows < _FEWEST_ROWS:
        message = (
            f"The evidence on {names} is too unlikely to simulate: it leaves about {rows:.0f} "
            "useful rows in a draw, so the answer is NaN. Give less evidence, or likelier values."
        )
        warn(DataWarning(message))
        return Answer(estimate.draws * np.nan, estimate.error * np.nan)
    if logs.std() > _MOST_DOUBT or _is_far_out(networks, given):
        message = (
            f"The evidence on {names} is very unlikely, and the data have few rows like it. The "
            "answer rests on the form of the model and on its prior. Check the values."
        )
        warn(DataWarning(message))
    return estimate


def _gaussian(
    networks: Networks, outcomes: Sequence[int], held: Assignment, given: Assignment
) -> tuple[Means, LogEvidence]:
    """Conditioning in the joint Gaussian. Only draws with no free discrete ancestor are right."""
    encoding, tied = networks.encoding, networks.encoding.tied
    sources = np.nan_to_num(networks.sources([], held))[..., None]
    means = networks.propagate(sources, held)[..., 0]
    seen, cut = tied.terms(given), np.isin(tied.owners, list(held))
    with float64():
        columns = on_device(covariances, networks.equations, seen, cut)
    surprise = (np.array([*given.values()]) - means[:, encoding.terms(given)])[..., None]
    weights = np.linalg.solve(columns[:, seen], surprise)
    logs = np.linalg.slogdet(2 * np.pi * columns[:, seen])[1] + (surprise * weights).sum(
        axis=(1, 2)
    )
    changes = (columns[:, tied.terms(outcomes)] @ weights)[..., 0]
    return means[:, encoding.terms(outcomes)] + changes, -logs / 2


def _weighted(
    networks: Networks,
    outcomes: Sequence[int],
    held: Assignment,
    given: Assignment,
    needed: Bool[np.ndarray, "draws n"],
    exact: Means,
) -> tuple[Answer, LogEvidence, float]:
    """Draws in which nothing is `needed` keep their `exact` means. Also the typical useful rows."""
    simulator, columns = networks.simulator, networks.encoding.columns(outcomes)
    setting = networks.as_arrays(held)[0], networks.as_arrays(given)[0]
    arguments = needed, (*setting, networks.as_arrays({**held, **given})[1]), columns
    simulated, results = needed.sum(axis=1) > 0, list[tuple[np.ndarray, np.ndarray]]()

    def totals() -> tuple[LogEvidence, Float[np.ndarray, "2+columns 2 draws"], float]:
        peaks, sums = map(np.array, zip(*results, strict=True))
        peak = peaks.max(axis=0)
        scales = np.exp(peaks - peak)[:, :, None] ** np.r_[1, 2, [1] * len(columns[0])][:, None]
        sums = (sums * scales).sum(axis=0).transpose(1, 2, 0)
        logs = (peak.T + np.log(sums[0] / (ROWS * len(results)))).mean(axis=0)
        return logs, sums, float(np.median((sums[0] ** 2 / sums[1]).sum(axis=0)[simulated]))

    def more_passes(passes: range) -> tuple[Halves, bool]:
        results.extend(simulator.simulate(weighted_sums, number, *arguments) for number in passes)
        _, sums, rows = totals()
        halves = (sums[2:] / sums[0]).transpose(1, 2, 0)
        return np.where(simulated[:, None], halves, exact), rows >= _ENOUGH_ROWS

    estimate = simulator.refined(more_passes, scenarios=1)
    logs, _, rows = totals()
    return estimate, logs, rows


def _is_far_out(networks: Networks, given: Assignment) -> bool:
    conjugate, discrete = networks.conjugate, networks.encoding.discrete.categorical
    if not (numeric := {v: value for v, value in given.items() if not discrete[v]}):
        return False
    terms = networks.encoding.terms(numeric)
    distances = abs(np.array([*numeric.values()]) - conjugate.regressions().centre[:, terms])
    return bool((distances.min(axis=0) > _FAR_OUT * conjugate.spreads()[terms]).any())
