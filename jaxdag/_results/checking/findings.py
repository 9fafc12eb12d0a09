"""One misfit, and the rule that says which are worth a reader's time."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

FEWEST_ROWS = 20
"""No test is made with fewer."""

LEAST_SIZE = 0.015
"""In nats a row. With many rows every model is rejected, so a smaller misfit goes unreported."""

_ODDS_SHARE = 1 / 30
"""Curved log odds count from this share of that size. A discrete variable's residuals are mostly
noise, so a curve that halves a risk difference explains next to nothing of them."""


class Picture(NamedTuple):
    """What a figure shows of a finding.

    Attributes:
        style: "trend" is `y` against `x`, and "line" is the same where they should be equal.
            "margin" has the observed values in `x`, and the simulated ones in `y`.
    """

    style: str
    x: Float[np.ndarray, " _"]
    y: Float[np.ndarray, " _"]
    labels: tuple[str, str]


class Finding(NamedTuple):
    """The outcome of one test.

    Attributes:
        size: Roughly the log density that a row would gain if the misfit were mended.
    """

    kind: str
    variables: tuple[str, ...]
    size: float
    p_value: float
    problem: str
    cure: str
    picture: Picture | None = None


def notable(tests: Iterable[Finding], level: float, least: float = LEAST_SIZE) -> list[Finding]:
    """Those that are large, and significant at that level in all. The largest come first.

    A variable, or a pair, is reported once for each kind of misfit.
    """
    tests, found = list(tests), dict[tuple[str, ...], Finding]()
    for test in sorted(tests, key=lambda test: -test.size):
        large = test.size >= least * (_ODDS_SHARE if test.kind == "curved odds" else 1)
        if large and test.p_value * len(tests) < level:
            paired = test.kind in ("dependence", "knowledge", "curved odds")
            found.setdefault((test.kind, *test.variables[: 1 + paired]), test)
    return list(found.values())
