"""Draws of a discrete variable's mechanism: how its probabilities depend on its parents.

A mechanism is a probability table where the family has one. Otherwise it is K logits for K + 1
levels, linear in the parents' terms. An ordinal variable's are those of exceeding each level, and
any other's are those of each later level against the first.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxdag._data.encoding import Encoding
from jaxdag._model.conjugate import Conjugate
from jaxdag._model.contingency import log_gamma_variates
from jaxdag._model.logistic_posterior import Logits
from jaxdag._model.normal_wishart import NormalWishart

_TINY = 1e-300


class LinearLogits(NamedTuple):
    """`offsets[cell of the tabulated parents] + tied terms of all parents @ slopes`."""

    tabulated: Sequence[int]
    offsets: Float[np.ndarray, "draws cells K"]
    slopes: Float[np.ndarray, "draws terms K"]


def draw_table(
    conjugate: Conjugate, node: int, parents: Sequence[int], count: int, rng: np.random.Generator
) -> Float[np.ndarray, "count *cells"]:
    """With an axis for each parent, and the variable's own. A regression is tabulated too."""
    tables = _dirichlet(rng, conjugate.concentrations(node, parents), count)
    if conjugate.logistic and conjugate.is_logistic(node):
        regressed = rng.random(count) >= conjugate.logistic.table_share(node, parents)
        if regressed.any():
            encoding, cells = conjugate.encoding, np.indices(tables.shape[1:-1])
            values = np.zeros((cells[0].size, len(encoding.names)))
            values[:, parents] = cells.reshape(len(parents), -1).T
            values = encoding.origins + encoding.steps * values
            logits = draw_logits(conjugate, node, parents, int(regressed.sum()), rng)
            found = level_probabilities(encoding, node, parents, logits, values)
            tables[regressed] = found.reshape(-1, *tables.shape[1:])
    return tables


def draw_logits(
    conjugate: Conjugate, node: int, parents: Sequence[int], count: int, rng: np.random.Generator
) -> LinearLogits:
    """A logistic regression if the variable has them, and otherwise a discriminant."""
    if conjugate.logistic and conjugate.is_logistic(node):
        intercepts, slopes = conjugate.logistic.draw(conjugate.encoding, node, parents, count, rng)
        return LinearLogits((), intercepts[:, None], slopes)
    return _discriminant(conjugate, node, parents, count, rng)


def level_probabilities(
    encoding: Encoding,
    node: int,
    parents: Sequence[int],
    logits: LinearLogits,
    values: Float[np.ndarray, "rows n"],
) -> Float[np.ndarray, "draws rows levels"]:
    """Those of a logistic regression, in some rows."""
    found = (
        logits.offsets + encoding.tied.design(values, encoding.tied.terms(parents)) @ logits.slopes
    )
    padding = [(0, 0), (0, 0)]
    if not encoding.cumulative[node]:
        return special.softmax(np.pad(found, [*padding, (1, 0)]), axis=-1)
    return -np.diff(np.pad(special.expit(found), [*padding, (1, 1)], constant_values=(1, 0)))


def logits_of(
    probabilities: Float[np.ndarray, "*cells levels"], cumulative: bool
) -> Float[np.ndarray, "*cells levels-1"]:
    """The logits that give these probabilities."""
    if cumulative:
        above = probabilities[..., :0:-1].cumsum(axis=-1)[..., ::-1]
        against = probabilities[..., :-1].cumsum(axis=-1)
    else:
        above, against = probabilities[..., 1:], probabilities[..., :1]
    return np.log(above + _TINY) - np.log(against + _TINY)


def discriminant_terms(
    encoding: Encoding,
    normal: NormalWishart,
    node: int,
    parents: Sequence[int],
    count: int,
    rng: np.random.Generator,
) -> Logits:
    """What the numeric parents add to the logits of a table of the others, by Bayes' rule.

    Each has a regression. A level shifts its mean by g, which adds (g r - g^2 / 2) / variance to
    the level's logit, where r is the residual under the first level.
    """
    tabulated, numeric = ([u for u in parents if encoding.categorical[u] == k] for k in (1, 0))
    others, terms = encoding.sizes[node] - 1, encoding.terms(parents)
    offsets, slopes = np.zeros((count, others)), np.zeros((count, len(terms), others))
    for known in range(1, len(numeric) + 1):
        family = encoding.terms([node, *tabulated, *numeric[:known]])
        intercepts, coefficients, variances = normal.draw_regression(family, count, rng)
        shifts = coefficients[:, :others]
        weights = shifts / variances[:, None]
        offsets -= weights * (intercepts[:, None] + shifts / 2)
        residual = np.column_stack([-coefficients[:, others:], np.ones(count)])
        slopes[:, np.searchsorted(terms, family[others:])] += residual[..., None] * weights[:, None]
    return offsets, slopes


def _discriminant(
    conjugate: Conjugate, node: int, parents: Sequence[int], count: int, rng: np.random.Generator
) -> LinearLogits:
    encoding = conjugate.tied.encoding
    normal = conjugate.tied.regressions().of_regime(conjugate.regimes[node])
    tabulated = [u for u in parents if encoding.categorical[u]]
    tables = _dirichlet(rng, conjugate.concentrations(node, tabulated), count)
    offsets = logits_of(tables.reshape(count, -1, encoding.sizes[node]), cumulative=False)
    intercepts, slopes = discriminant_terms(encoding, normal, node, parents, count, rng)
    return LinearLogits(tabulated, offsets + intercepts[:, None], slopes)


def _dirichlet(
    rng: np.random.Generator, alpha: Float[np.ndarray, "*cells"], count: int
) -> Float[np.ndarray, "count *cells"]:
    """Dirichlet draws along the last axis."""
    logs = log_gamma_variates(rng, np.broadcast_to(alpha, (count, *alpha.shape)))
    return special.softmax(logs, axis=-1)
