"""How far a result can be trusted, and what to do when it cannot."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float

from jaxdag._inference.engine.convergence import LARGEST_RHAT
from jaxdag._spaces.candidates import OUTSIDE_TOLERANCES
from jaxdag._support.errors import CandidateWarning, ConvergenceWarning

_BIASES = {
    "order-modular": "each DAG is weighed by the orders that it fits",
    "neighbourhood": "the fast proposal is approximate, and weighs each DAG by its neighbours",
}


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Diagnostics:
    """The quality of a posterior. Matrices are indexed `[parent, child]`.

    Attributes:
        names: The variables.
        method: "exact", "levels", "partition", "order", "structure", or a user's sampler by name.
            It is "augmentation" if gaps were summed out.
        bias: `None`; "order-modular" if each DAG is also weighed by the orders that it fits;
            "neighbourhood" if by the DAGs that are one edge away; or a user's `Sampler.bias`.
        tolerance: The largest standard error that was asked for.
        mcse: The Monte Carlo standard error of each edge's probability.
        ess: Each edge's effective sample size.
        rhat: Each edge's split R-hat across the independent groups.
        log_score_rhat: The same for the DAGs' log scores.
        outside: For each edge that is not among the candidate parents, and so has probability 0
            in the result, an estimate of its true probability. Where `fit` has sampled blocks of
            further parents, it is twice the standard error that this adds.
        ladder: The inverse temperatures of a group's chains.
        swap_rates: How often each pair of neighbours on the ladder accepted a swap.
        sweeps: How many sweeps each chain made in the last round.
        seconds: The wall time of the call to `fit`, compilation included.
        interrupted: Whether Ctrl-C ended the run.
        unexplored: Whether the searches found likely DAGs that the draws lack, were cut short, or
            did not reach the best score independently.
        large_sets: Whether the score favours very large parent sets that the draws lack.
        shared_start: Whether all chains began at the user's `start`, with no warm-up.
        best_known_score: The best log score that a search or a draw has reached.
        best_drawn_score: The best log score among the draws. Where the posterior is spread over
            many DAGs it is well below the best known, and that alone is no fault.
        resamples: How many resamples of the rows a robust fit averages over, or else 0. `mcse` then
            includes their spread, which `tolerance` does not bound. R-hat is their largest.
        unsettled_resamples: How many of those did not converge, or were never reached.
    """

    names: tuple[str, ...]
    method: str
    bias: str | None
    tolerance: float
    mcse: Float[np.ndarray, "n n"]
    ess: Float[np.ndarray, "n n"]
    rhat: Float[np.ndarray, "n n"]
    log_score_rhat: float
    outside: Float[np.ndarray, "n n"]
    ladder: Float[np.ndarray, " temperatures"]
    swap_rates: Float[np.ndarray, " temperatures-1"]
    sweeps: int
    seconds: float
    interrupted: bool = False
    unexplored: bool = False
    large_sets: bool = False
    shared_start: bool = False
    best_known_score: float | None = None
    best_drawn_score: float | None = None
    resamples: int = 0
    unsettled_resamples: int = 0

    @property
    def converged(self) -> bool:
        """Whether the errors are small, the groups agree, and no weight is known to be left out."""
        return not self._warnings()

    @property
    def max_mcse(self) -> float:
        """The largest standard error of any edge."""
        return float(self.mcse.max())

    @property
    def max_rhat(self) -> float:
        """The largest R-hat of any edge, or of the log score."""
        return max(float(self.rhat.max()), self.log_score_rhat)

    @property
    def min_ess(self) -> float:
        """The smallest effective sample size of any edge."""
        return float(self.ess.min())

    @property
    def outside_weight(self) -> Float[np.ndarray, " n"]:
        """For each variable, the estimated probability that it has a parent that was left out."""
        odds = (self.outside / (1 - self.outside)).sum(axis=0)
        return odds / (1 + odds)

    def __repr__(self) -> str:
        if self.resamples:
            verdict = "Converged" if self.converged else "NOT CONVERGED"
            lines = [
                f"{verdict} after {self.resamples} resamples and {self.seconds:.0f} s.",
                *(f"  {warning}" for warning in self._warnings()),
                f"  largest standard error   {self.max_mcse:.4f}, with that of the resampling",
            ]
            return "\n".join(lines + self._bias_lines())
        if self.method == "exact":
            return f"Exact, after {self.seconds:.0f} s."
        lines = [
            f"{'Converged' if self.converged else 'NOT CONVERGED'} "
            f"after {self.sweeps:,} sweeps and {self.seconds:.0f} s.",
            *(f"  {warning}" for warning in self._warnings()),
            f"  largest standard error   {self.max_mcse:.4f} (tolerance {self.tolerance:g})",
            f"  largest R-hat            {self.max_rhat:.3f}",
            f"  least effective draws    {self.min_ess:,.0f}",
        ]
        lines[1:1] = self._bias_lines()
        if len(rates := self.swap_rates):
            lines.append(f"  swap rates               {rates.min():.2f} to {rates.max():.2f}")
        if self.best_known_score is not None:
            lines.append(
                f"  best log score           {self.best_drawn_score:.1f} drawn, "
                f"{self.best_known_score:.1f} known"
            )
        if self.outside.any():
            lines.append(
                f"  outside the candidates   {self.outside.max():.4f} at most for an edge, "
                f"{self.outside_weight.max():.3f} for a variable"
            )
        return "\n".join(lines)

    def _bias_lines(self) -> list[str]:
        meaning = _BIASES.get(self.bias or "", "the sampler does not target the posterior exactly")
        return [f"  {self.bias.capitalize()} bias: {meaning}."] if self.bias else []

    @classmethod
    def _of_exact(cls, names: tuple[str, ...], tolerance: float, seconds: float) -> "Diagnostics":
        shape = len(names), len(names)
        return cls(
            names=names,
            method="exact",
            bias=None,
            tolerance=tolerance,
            mcse=np.zeros(shape),
            ess=np.full(shape, np.inf),
            rhat=np.ones(shape),
            log_score_rhat=1.0,
            outside=np.zeros(shape),
            ladder=np.ones(1),
            swap_rates=np.zeros(0),
            sweeps=0,
            seconds=seconds,
        )

    def _warnings(self) -> list[UserWarning]:
        found: list[UserWarning] = []
        if self.interrupted:
            message = (
                "The run was interrupted, so this is only what it had by then. Do not rely on it. "
                "With a checkpoint, the same call goes on from there."
            )
            return [ConvergenceWarning(message)]
        if self.resamples:
            message = (
                f"{self.unsettled_resamples} of the {self.resamples} resamples did not converge, "
                "or found no time. That can move any probability by up to "
                f"{self.unsettled_resamples / self.resamples:.2f}. Raise max_seconds, or narrow "
                "the problem with max_parents or tiers."
            )
            return [ConvergenceWarning(message)] if self.unsettled_resamples else []
        if self.shared_start:
            message = (
                "All chains began at one DAG and had no warm-up, so their agreement cannot rule "
                "out other modes. For a result to rely on, leave out start or sweeps."
            )
            return [ConvergenceWarning(message)]
        if not self.max_rhat <= LARGEST_RHAT:
            more = max(2 * len(self.ladder), 8)
            about = self._worst(self.rhat) if self.rhat.max() > LARGEST_RHAT else "the log score"
            cure = f"add heated chains with fit(method={self.method.title()}(temperatures={more}))"
            if self.method == "augmentation":
                cure = (
                    "leave out the columns that have the most gaps, or a few incomplete rows with "
                    'incomplete="drop"'
                )
            found.append(
                ConvergenceWarning(
                    f"The independent groups of chains disagree about {about} (R-hat "
                    f"{self.max_rhat:.3g}), so they may be stuck in different modes. Do not rely "
                    "on this result. Raise max_seconds; if that does not help, "
                    f"{cure}, or narrow the problem with max_parents or tiers."
                )
            )
        elif not self.max_mcse <= self.tolerance:
            found.append(
                ConvergenceWarning(
                    f"Time ran out, or the sweeps did, at a standard error of {self.max_mcse:.3g} "
                    f"on {self._worst(self.mcse)}, above the tolerance of {self.tolerance:g}. It "
                    f"needs about {(self.max_mcse / self.tolerance) ** 2:.1f} times the sweeps: "
                    "raise max_seconds or sweeps, or accept a larger tolerance."
                )
            )
        if self.unexplored:
            scores = self.best_known_score is not None and (
                f"The best log score known is {self.best_known_score:.1f}, and the best drawn "
                f"{self.best_drawn_score:.1f}. "
            )
            found.append(
                ConvergenceWarning(
                    "A search found likely DAGs that the draws lack, or could not rule them "
                    f"out. {scores or ''}Do not rely on this result. Raise "
                    "max_seconds if time ran out, or narrow the problem with max_parents or tiers."
                )
            )
        if self.large_sets:
            found.append(
                ConvergenceWarning(
                    "The score favours very large parent sets, which the draws lack. With few rows "
                    "of categorical data such sets fit by chance, and more time does not help. "
                    "Rule them out with a limit such as max_parents=4."
                )
            )
        if self.outside.max() > OUTSIDE_TOLERANCES * self.tolerance:
            # The estimate varies between runs, so the advice leaves half as much again.
            percent = math.ceil(1.5 * 100 * self.outside.max() / OUTSIDE_TOLERANCES)
            found.append(
                CandidateWarning(
                    f"The edge {self._worst(self.outside)} is not among the candidate parents, so "
                    f"it gets probability 0 where it may have {self.outside.max():.2g}; see "
                    "diagnostics.outside. Raise max_seconds if time ran out. Otherwise the "
                    "variable has more plausible parents than can be held: rule out some with "
                    "forbidden, tiers or max_parents, or accept a larger tolerance, such as "
                    f"{percent / 100:g}."
                )
            )
        return found

    def _worst(self, values: Float[np.ndarray, "n n"]) -> str:
        parent, child = np.unravel_index(values.argmax(), values.shape)
        return f"{self.names[parent]} -> {self.names[child]}"
