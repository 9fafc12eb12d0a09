"""The five forms that a family can take, and the marginal likelihood of each.

    form      the child's side                          each continuous parent's side
    linear    its value                                 its value
    copula    its normal score                          its normal score
    curved    its value                                 a curve
    ranked    its normal score                          a curve
    bent      its normal score, with a slope a ramp     a curve

The first is BGe, and the second is BGe on normal scores. The coefficients are integrated out
exactly, and so is the one slope of the child in the first four. The bent form's slopes are found
by Newton's method, and integrated by Laplace's. Everything here runs in NumPy and in JAX, with the
families on the last axes.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxdag._model.additive.basis import RAMPS
from jaxdag._support.control import control_of
from jaxdag._support.runtime import namespace

FORM_PRIOR = np.array([0.5, 0.2, 0.1, 0.1, 0.1])
LINEAR, COPULA, CURVED, RANKED, BENT = range(len(FORM_PRIOR))

FREEDOM = 3.0
"""The prior's degrees of freedom, as in BGe. The bent form shares them among its ramps."""

_KNOT_PENALTY = 1.0
"""The normal scores are estimated from the same rows. As in AIC, each inner knot pays for that."""

_NEWTON_STEPS = 4

Slopes = Float[Any, "ramps *families"]
RampMatrices = Float[Any, "ramps ramps *families"]


class Remainder(NamedTuple):
    """What ridge regressions on some parents leave, in units of the prior's scale.

    Attributes:
        scatter: That of the responses.
        log_volume: The log determinant of the parents' scatter plus the identity.
        terms: How many columns the parents have.
    """

    scatter: Float[Any, "responses responses *families"]
    log_volume: Float[Any, "*families"]
    terms: Int[Any, "*families"]


class Child(NamedTuple):
    """The parts of a child's scores that do not depend on its parents.

    Attributes:
        counts: The rows on each ramp, and the prior's share of the degrees of freedom.
        offsets: For each form, its log prior, the log Jacobian and the normalising constants.
        gains: What each number of terms adds to those, in the two forms that follow BGe.
    """

    counts: Slopes
    offsets: Float[Any, "forms *families"]
    gains: Float[Any, "terms+1 *families"]

    @classmethod
    def of(
        cls, counts: Slopes, jacobians: Float[np.ndarray, "*families"], knots: int, terms: int
    ) -> "Child":
        """From the rows on each ramp and the normal score's log Jacobian, at a scale of one."""
        rows, share = counts.sum(axis=0), FREEDOM / RAMPS
        counts, freedoms = counts + share, np.add.outer(FREEDOM + np.arange(terms + 1), 0 * rows)
        gains = special.gammaln((rows + freedoms) / 2) - special.gammaln(freedoms / 2)
        # This makes Laplace's approximation exact where the ramps are uncorrelated.
        exact = special.gammaln(counts / 2) - special.gammaln(share / 2) - share * np.log(RAMPS) / 2
        bent = (exact + counts / 2 * (1 - np.log(counts)) + np.log(2 * counts) / 2).sum(axis=0)
        ranked = jacobians - _KNOT_PENALTY * (knots - 2)
        offsets = np.stack([gains[0], gains[0] + ranked] * 2 + [bent + ranked])
        return cls(counts, (offsets.T + np.log(FORM_PRIOR)).T, gains - gains[0])

    def at(self, *index: Any) -> "Child":
        """Some of the families."""
        return Child(*(field[:, *index] for field in self))


def log_evidence(
    child: Child, linear: Remainder, copula: Remainder, curved: Remainder
) -> Float[Any, "forms *families"]:
    """Of each form. The responses of `curved` are the child's value, and then its ramps."""
    xp, freedom, ramps = namespace(curved), child.counts.sum(axis=0), curved.scatter[1:, 1:]

    def of_bge(found: Remainder) -> Any:
        squares = xp.log1p(found.scatter.sum(axis=(0, 1)))
        gains = xp.take_along_axis(child.gains, found.terms[None], axis=0)[0]
        return gains - ((freedom + found.terms) * squares + found.log_volume) / 2

    slopes = best_slopes(ramps, child.counts)
    log_curvature = _solve(curvature(ramps, slopes, child.counts), slopes)[1]
    curves = [
        -freedom / 2 * xp.log1p(curved.scatter[0, 0]),
        -freedom / 2 * xp.log1p(ramps.sum(axis=(0, 1))),
        (child.counts * xp.log(slopes)).sum(axis=0) - (freedom + log_curvature) / 2,
    ]
    logs = [of_bge(linear), of_bge(copula), *(log - curved.log_volume / 2 for log in curves)]
    return child.offsets + xp.stack(logs)


def best_slopes(ramps: RampMatrices, counts: Slopes) -> Slopes:
    """The s that maximises `counts @ log(s) - s @ (ramps + prior) @ s / 2`, which is concave."""
    control = control_of(ramps)
    xp, matrices = control.xp, ramps + _identity(ramps) / RAMPS

    def rescaled(slopes: Slopes) -> Slopes:
        squares = (matrices * slopes * slopes[:, None]).sum(axis=(0, 1))
        return slopes * xp.sqrt(counts.sum(axis=0) / squares)

    def step(_: Any, slopes: Slopes) -> Slopes:
        hessians = matrices + _identity(ramps) * (counts / slopes**2)
        return rescaled(xp.maximum(_solve(hessians, 2 * counts / slopes)[0], slopes / 4))

    return control.fori_loop(_NEWTON_STEPS, step, rescaled(xp.ones(ramps.shape[1:])))


def curvature(ramps: RampMatrices, slopes: Slopes, counts: Slopes) -> RampMatrices:
    """The precision of the logs of the slopes, at their best."""
    return ramps * slopes * slopes[:, None] + _identity(ramps) * (counts + slopes**2 / RAMPS)


def _identity(like: RampMatrices) -> RampMatrices:
    return np.eye(RAMPS).reshape(like.shape[:2] + (1,) * (like.ndim - 2))


def _solve(matrices: RampMatrices, right: Slopes) -> tuple[Slopes, Float[Any, "*families"]]:
    """The solutions and the log determinants, by Gauss-Jordan elimination."""
    control = control_of(matrices)
    xp, places = control.xp, np.arange(RAMPS).reshape((-1,) + (1,) * (matrices.ndim - 1))

    def eliminate(place: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        system, product = carry
        row, pivot = system[place], system[place, place]
        factors = (system[:, place][:, None] - (places == place)) / pivot
        return system - factors * row, product * pivot

    start = xp.concatenate([matrices, right[:, None]], axis=1), xp.ones(matrices.shape[2:])
    system, product = control.fori_loop(RAMPS, eliminate, start)
    return system[:, -1], xp.log(product)
