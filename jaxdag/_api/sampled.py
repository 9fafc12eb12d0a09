"""From the outcome of a run to a `Posterior`, for `fit` and `study` alike."""

from jaxdag._api.problem import Problem
from jaxdag._inference.engine.rounds import Run
from jaxdag._inference.kernels.sampler import BaseSampler
from jaxdag._results.diagnostics import Diagnostics
from jaxdag._results.posterior import Posterior
from jaxdag._support.archive import Record


def sampled_posterior(
    problem: Problem,
    sampler: BaseSampler,
    run: Run,
    settings: Record,
    seconds: float,
    interrupted: bool = False,
) -> Posterior:
    """`run` holds NumPy arrays."""
    codebook, trace, (edges, log_score) = run.codebook, run.trace, run.trace.estimates()
    draws = run.draws()
    log_scores = trace.spaced(trace.scores).ravel() + run.offset
    diagnostics = Diagnostics(
        names=problem.scorer.names,
        method=type(sampler).__name__.lower(),
        bias=sampler._bias,
        tolerance=settings["tolerance"],
        mcse=codebook.matrix(edges.mcse),
        ess=codebook.matrix(edges.ess, elsewhere=len(draws)),
        rhat=codebook.matrix(edges.rhat, elsewhere=1),
        log_score_rhat=float(log_score.rhat),
        outside=run.outside,
        ladder=run.ladder,
        swap_rates=trace.mean_swap_rates(),
        sweeps=int(run.sweeps),
        seconds=seconds,
        interrupted=interrupted,
        unexplored=bool(run.unexplored),
        large_sets=bool(run.large_sets),
        shared_start=bool(run.plain),
        best_known_score=float(max(run.best_known, log_scores.max())),
        best_drawn_score=float(log_scores.max()),
    )
    return Posterior(
        _draws=draws,
        _log_scores=log_scores,
        _diagnostics=diagnostics,
        _chains=sampler.groups or 1,
        _model=problem.fitted_model(draws),
        _settings=settings,
    )
