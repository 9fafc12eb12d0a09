"""Standard errors, effective sample sizes and R-hat, from the means of segments of each group."""

from typing import Any, NamedTuple

from jaxtyping import Float

from jaxdag._support.runtime import namespace

SEGMENTS = 4
"""Each group's draws are summarised in this many consecutive segments."""

LARGEST_RHAT = 1.05
"""Above this, the groups do not agree."""

MARGIN = 0.8
"""Sampling aims at this share of the tolerance. A standard error is itself an estimate, and the
first time that it dips under a limit is likely to be an underestimate."""

KEPT_DRAWS = 5
"""A run keeps at most this many draws, over the squared tolerance. That is twenty times as many as
independent draws would need."""

_NEGLIGIBLE_VARIANCE = 1e-9


class Estimate(NamedTuple):
    """How well the means of some quantities are known."""

    mcse: Float[Any, "*shape"]
    ess: Float[Any, "*shape"]
    rhat: Float[Any, "*shape"]


def estimate(
    means: Float[Any, "segments groups *shape"],
    variances: Float[Any, "segments groups *shape"],
    length: Any,
) -> Estimate:
    """Summarise segments of `length` draws each.

    The standard error is the largest of three. The spread of the independent groups is right
    however slowly they mix, but noisy. That of all segments is steadier, but too small if they
    are correlated. That of independent draws is a floor.
    """
    xp, (segments, groups) = namespace(means), means.shape[:2]
    draws = segments * groups * length
    variance = variances.mean(axis=(0, 1)) + means.var(axis=(0, 1))
    between_groups = means.mean(axis=0).var(axis=0, ddof=1) / groups
    between_segments = means.var(axis=(0, 1), ddof=1) / (segments * groups)
    error = xp.maximum(xp.maximum(between_groups, between_segments), variance / draws)

    # Split R-hat: the variance of all draws, against that within half a group's.
    halves = means.reshape(2, segments // 2, *means.shape[1:])
    within = variances.mean(axis=(0, 1)) + halves.var(axis=1).mean(axis=(0, 1))
    between = halves.mean(axis=1).var(axis=(0, 1), ddof=1)
    return Estimate(
        mcse=xp.sqrt(error),
        ess=xp.where(error > 0, variance / xp.where(error > 0, error, 1), draws),
        rhat=xp.sqrt(1 + between / (within + _NEGLIGIBLE_VARIANCE)),
    )


def is_accurate(error: Any, rhat: Any, tolerance: float) -> Any:
    """Whether sampling may stop, given the largest standard error and the largest R-hat."""
    return (error <= MARGIN * tolerance) & (rhat <= LARGEST_RHAT)


def share_done(error: float, tolerance: float) -> float:
    """How much of the sampling is over, to judge by the largest standard error."""
    return min(MARGIN * tolerance / max(error, 1e-9), 1) ** 2
