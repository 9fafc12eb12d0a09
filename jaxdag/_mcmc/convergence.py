"""Standard errors, effective sample sizes and R-hat, from the means of stretches of each group."""

import dataclasses

import numpy as np
from jaxtyping import Float

STRETCHES = 4
"""Each group's draws are summarised in this many consecutive stretches."""

LARGEST_RHAT = 1.05
"""Above this, the groups do not agree."""

_NEGLIGIBLE_VARIANCE = 1e-9


@dataclasses.dataclass(frozen=True)
class Estimate:
    """How well the means of some quantities are known."""

    mcse: Float[np.ndarray, "*shape"]
    ess: Float[np.ndarray, "*shape"]
    rhat: Float[np.ndarray, "*shape"]


def estimate(
    means: Float[np.ndarray, "stretches groups *shape"],
    variances: Float[np.ndarray, "stretches groups *shape"],
    length: int,
) -> Estimate:
    """Summarise stretches of `length` draws each.

    The standard error is the largest of three. The spread of the independent groups is right
    however slowly they mix, but noisy. That of all stretches is steadier, but too small if they
    are correlated. That of independent draws is a floor.
    """
    stretches, groups = means.shape[:2]
    draws = stretches * groups * length
    variance = variances.mean(axis=(0, 1)) + means.var(axis=(0, 1))
    between_groups = means.mean(axis=0).var(axis=0, ddof=1) / groups
    between_stretches = means.var(axis=(0, 1), ddof=1) / (stretches * groups)
    error = np.maximum(np.maximum(between_groups, between_stretches), variance / draws)

    # Split R-hat: the variance of all draws, against that within half a group's.
    halves = means.reshape(2, stretches // 2, *means.shape[1:])
    within = variances.mean(axis=(0, 1)) + halves.var(axis=1).mean(axis=(0, 1))
    between = halves.mean(axis=1).var(axis=(0, 1), ddof=1)
    return Estimate(
        mcse=np.sqrt(error),
        ess=np.divide(variance, error, out=np.full(np.shape(error), float(draws)), where=error > 0),
        rhat=np.sqrt(1 + between / (within + _NEGLIGIBLE_VARIANCE)),
    )
