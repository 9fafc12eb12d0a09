"""Numbers that look like errors: codes for a missing value, and wild values."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special

_FEWEST_ROWS, _MOST_SHARE, _TAIL_ROWS = 30, 0.01, 20

_COINCIDENCE = 0.05

_TAIL, _GAP = 0.05, 4
"""A gap sets wild values apart if it is so many times the length of that share of the tail, and of
the quartiles' range. In a normal column that is about nine standard deviations from the mean."""

_NINES = [10**digits - less for digits in range(2, 11) for less in (1, 2, 3)]
_REPEATS = [77, 88, 777, 888, 7777, 8888, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99]
_CODES = [-9, -8, -7, -1, 9, *(sign * code for code in _NINES + _REPEATS for sign in (1, -1))]


def wild_values(column: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    """The few that lie far beyond the whole tail, at either end. NaN is ignored."""
    return _far_above(column) | _far_above(-column)


def stray_values(
    values: Float[np.ndarray, "rows n"],
    node: int,
    weights: Float[np.ndarray, " rows"],
    labelled: Bool[np.ndarray, " n"],
) -> Bool[np.ndarray, " rows"]:
    """A column's `wild_values`, unless they weigh much or their rows are rare in another column.

    Then they are likelier to be real, as the effect of a rare cause is.
    """
    wild = wild_values(values[:, node])
    if not wild.any() or weights[wild].mean() > 2 * weights.mean():
        return wild & False
    for other in np.delete(np.arange(len(labelled)), node):
        seen, own = np.sort(values[~np.isnan(values[:, other]), other]), values[wild, other]
        below, up_to = (
            np.searchsorted(seen, own[~np.isnan(own)], side) for side in ("left", "right")
        )
        alike = up_to - below if labelled[other] else 2 * np.minimum(up_to, len(seen) - below)
        # This is Fisher's combination of the rows' tail probabilities.
        statistic = -2 * np.log(np.minimum(alike / max(len(seen), 1), 1)).sum()
        if len(alike) and special.chdtrc(2 * len(alike), statistic) * len(labelled) < _COINCIDENCE:
            return wild & False
    return wild


def _far_above(column: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    ordered = np.sort(column[~np.isnan(column)]) / 2
    if (rows := len(ordered)) < _FEWEST_ROWS:
        return np.zeros(len(column), bool)
    top = ordered[-max(int(_MOST_SHARE * rows), 1) - 1 :]
    low, high, tail = ordered[
        [rows // 4, 3 * rows // 4, -max(int(_TAIL * rows), min(_TAIL_ROWS, rows // 4)) - 1]
    ]
    lengths = np.maximum(top[:-1] - tail, high - low)
    apart = (np.diff(top) / _GAP > lengths) & (lengths > 0)
    return column / 2 > top[:-1][apart].min(initial=np.inf)


def missing_codes(column: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " codes"]:
    """Values like -999 or 99 that lie further from the others than those are from each other."""
    values = pd.unique(column[~np.isnan(column)])
    is_code = np.isin(values, _CODES)
    if len(others := values[~is_code]) < 2:
        return values[:0]
    codes, low, high = np.sort(values[is_code]), others.min(), others.max()
    half_range = high / 2 - low / 2
    return codes[(low / 2 - codes / 2 > half_range) | (codes / 2 - high / 2 > half_range)]
