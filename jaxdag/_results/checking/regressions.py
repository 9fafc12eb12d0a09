"""Tests of each variable's regression: its curvature, its noise's shape, and its outliers."""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxdag._data.interventions import Mask
from jaxdag._data.moments import Values
from jaxdag._model.conjugate import Conjugate
from jaxdag._model.pooled import PooledDraws
from jaxdag._results.checking.findings import LEAST_SIZE, Finding, Picture, notable
from jaxdag._results.checking.residuals import (
    ByRow,
    FittedFamily,
    QuantileResiduals,
    added_terms_test,
    rank_polynomials,
)

ADDITIVE = 'Fit with score="additive".'
ROBUST = "No score can mend this, but with robust=True fewer edges and directions look sure."

_GROSS_SIZE, _GROSS_LEVEL, _GROSS_VARIABLES = 0.08, 1e-3, 200

_CLIPPED, _OUTLYING, _MOST_OUTLIERS = 4, 5, 0.01
"""Residuals are clipped at, and outliers lie beyond, so many standard deviations."""

_CENTRAL_SPREAD = 0.789
"""The standard deviation of the middle nine tenths of a standard normal."""

_NORMAL_L_KURTOSIS = 0.1226

_MOST_INTERACTING, _FEW_VALUES = 8, 7


def gross_misfit(pooled: PooledDraws, values: Values, was_set: Mask) -> str | None:
    """A line for a summary, from quick tests of some of the continuous variables."""
    skipped, rng = pooled.first.encoding.discrete.categorical.copy(), np.random.default_rng(0)
    skipped[rng.permutation(np.flatnonzero(~skipped))[_GROSS_VARIABLES:]] = True
    residuals = QuantileResiduals.of(pooled, values, was_set | skipped, rng)
    found = notable(regression_tests(residuals, interactions=False), _GROSS_LEVEL, _GROSS_SIZE)
    return f"POOR FIT: {found[0].problem} See check(data) for the cures." if found else None


def regression_tests(residuals: QuantileResiduals, interactions: bool = True) -> Iterator[Finding]:
    """All the tests, whether they find anything or not."""
    conjugate = residuals.conjugate
    for family in residuals.families:
        low, high = np.quantile(found := family.residuals, [0.05, 0.95])
        spread = found[(low <= found) & (found <= high)].std() / _CENTRAL_SPREAD
        standard = (found - np.median(found)) / max(spread, found.std() / 1000, 1e-300)
        clipped = family._replace(residuals=standard.clip(-_CLIPPED, _CLIPPED))
        yield from _curvature(conjugate, clipped)
        if interactions and len(family.parents) <= _MOST_INTERACTING:
            yield from _interactions(conjugate, clipped)
        if not conjugate.encoding.discrete.sizes[family.node]:
            yield from _variance(conjugate, clipped)
            yield from _noise(conjugate, family._replace(residuals=standard))


def shape_cure(conjugate: Conjugate, node: int, column: ByRow) -> str:
    """What to do about a variable whose distribution has the wrong shape."""
    if conjugate.encoding.discrete.sizes[node]:
        return ROBUST
    if len(np.unique(column)) <= _FEW_VALUES:
        return f"Give {conjugate.encoding.names[node]} as ordinal, or as categorical."
    return ROBUST if conjugate.additive else ADDITIVE


def _linear_terms(conjugate: Conjugate, family: FittedFamily) -> Float[np.ndarray, "rows terms"]:
    tied = conjugate.encoding.tied
    terms = tied.design(family.values, tied.terms(family.parents))
    terms = terms - terms.mean(axis=0)
    return terms / np.maximum(abs(terms).max(axis=0), 1e-300)


def _trend(name: str, family: FittedFamily, x: ByRow, label: str) -> Picture:
    return Picture("trend", x, family.residuals, (label, f"residual of {name}"))


def _curvature(conjugate: Conjugate, family: FittedFamily) -> Iterator[Finding]:
    encoding, known = conjugate.encoding, _linear_terms(conjugate, family)
    for parent in family.parents:
        if encoding.tied.categorical[parent] or encoding.discrete.sizes[parent] == 2:
            continue
        name, other = names = encoding.names[family.node], encoding.names[parent]
        curves = not encoding.discrete.sizes[[family.node, parent]].any()
        cure = ADDITIVE if curves else f"Give {other} as categorical, cut into a few ranges."
        column, discrete = family.values[:, parent], encoding.discrete.sizes[family.node]
        subject = f"The log odds of {name} follow" if discrete else f"{name} follows"
        yield Finding(
            "curved odds" if discrete else "curvature",
            names,
            *added_terms_test(family.residuals, known, rank_polynomials(column, 4)),
            f"{subject} {other} along a curve that the model lacks.",
            ROBUST if curves and conjugate.additive else cure,
            _trend(name, family, column, other),
        )


def _interactions(conjugate: Conjugate, family: FittedFamily) -> Iterator[Finding]:
    names, known = conjugate.encoding.names, _linear_terms(conjugate, family)
    shapes = {u: rank_polynomials(family.values[:, u], 4) for u in family.parents}
    for u, v in itertools.combinations(family.parents, 2):
        products = (shapes[u][:, :2, None] * shapes[v][:, None, :2]).reshape(len(known), -1)
        yield Finding(
            "interaction",
            (names[family.node], names[u], names[v]),
            *added_terms_test(family.residuals, np.hstack([known, shapes[u], shapes[v]]), products),
            f"The effect of {names[u]} on {names[family.node]} depends on {names[v]}.",
            ROBUST if conjugate.additive else f"{ADDITIVE} Its transformations can remove this.",
            _trend(names[family.node], family, products[:, 0], f"{names[u]} times {names[v]}"),
        )


def _variance(conjugate: Conjugate, family: FittedFamily) -> Iterator[Finding]:
    """The sizes of the residuals are taken about their own trend, so curvature does not count."""
    names = conjugate.encoding.names
    name, columns = names[family.node], {names[u]: family.values[:, u] for u in family.parents}
    columns |= {"its fitted value": family.fitted} if len(columns) > 1 else {}
    for label, column in columns.items():
        terms = rank_polynomials(column, 4)
        left = family.residuals - terms @ np.linalg.lstsq(terms, family.residuals, 1e-8)[0]
        yield Finding(
            "unequal variance",
            (name,),
            *added_terms_test(abs(left - left.mean()), terms[:, :0], terms[:, :2]),
            f"The noise of {name} grows or shrinks with {label}.",
            shape_cure(conjugate, family.node, family.values[:, family.node]),
            _trend(name, family, column, label),
        )


def _noise(conjugate: Conjugate, family: FittedFamily) -> Iterator[Finding]:
    """A few far residuals are outliers. The rest are judged by their L-moments, whose variances
    under a normal are Harri and Coble's (2011)."""
    name, found = conjugate.encoding.names[family.node], np.sort(family.residuals)
    normals = special.ndtri((np.arange(rows := len(found)) + 0.5) / rows)
    picture = Picture("line", normals, found, ("normal quantile", f"residual of {name}"))
    far = abs(found) > _OUTLYING
    if 0 < far.sum() <= max(_MOST_OUTLIERS * rows, 3):
        worst = family.values[abs(family.residuals).argmax(), family.node]
        yield Finding(
            "outliers",
            (name,),
            max(np.log(found.std() / max(found[~far].std(), 1e-3)), LEAST_SIZE),
            2 * rows * special.stdtr(rows / 3, -abs(found).max()),
            f"{name} is far from its fitted value in {far.sum():,} of the rows, as at {worst:g}.",
            "Look at those rows for errors, and for codes that mean missing.",
            picture,
        )
        found, rows = found[~far], int((~far).sum())
    skewness, kurtosis = _l_moment_ratios(found)
    kurtosis -= _NORMAL_L_KURTOSIS
    shapes = [
        (
            "skew",
            skewness,
            0.1866 + 0.8 / rows,
            ("is skewed to the left", "is skewed to the right"),
        ),
        (
            "tails",
            kurtosis,
            0.0883 + 0.68 / rows + 4.9 / rows**2,
            ("has light tails", "has heavy tails"),
        ),
    ]
    for kind, ratio, variance, texts in shapes:
        size, p_value = (
            ratio**2 / variance / 2,
            float(special.chdtrc(1, rows * ratio**2 / variance)),
        )
        problem = f"The noise of {name} {texts[int(ratio > 0)]}."
        cure = shape_cure(conjugate, family.node, family.values[:, family.node])
        # Noise that is merely flat harms no edge, so it must be far larger to count.
        size /= 4 if kind == "tails" and ratio < 0 else 1
        yield Finding(kind, (name,), size, p_value, problem, cure, picture)


def _l_moment_ratios(ordered: ByRow) -> tuple[float, float]:
    ranks, powers = np.arange(rows := len(ordered)), np.arange(3)[:, None]
    b0, (b1, b2, b3) = (
        ordered.mean(),
        ((ranks - powers) / (rows - 1 - powers)).cumprod(axis=0) @ ordered / rows,
    )
    spread = max(2 * b1 - b0, 1e-300)
    return (6 * b2 - 6 * b1 + b0) / spread, (20 * b3 - 30 * b2 + 12 * b1 - b0) / spread
