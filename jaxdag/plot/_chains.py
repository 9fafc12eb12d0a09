"""Whether the chains mix and agree."""

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdag._results.posterior import Posterior
from jaxdag.plot._canvas import BLUE, GREY, INK, RED, check_kind, new_figure, plain_text, shortened

_POINTS, _FOLLOWED, _NAMED = 300, 100, 5


@plain_text()
def convergence(posterior: Posterior) -> Figure:
    """Each chain's log scores and sizes, the running edge probabilities, and their agreement.

    Args:
        posterior: The result of `fit`.

    Returns:
        The figure.
    """
    check_kind(posterior, Posterior, "the result of fit")
    figure, diagnostics, traces = new_figure(11, 7.5), posterior.diagnostics, posterior.traces()
    (scores, sizes), (running, agreement) = figure.subplots(2, 2, height_ratios=[2, 3])
    verdict = repr(diagnostics).split("\n")[0] + (
        " The draws are independent."
        if diagnostics.method == "exact"
        else f" Largest standard error {diagnostics.max_mcse:.3f}, "
        f"largest R-hat {diagnostics.max_rhat:.3f}."
    )
    figure.suptitle(verdict, color=INK if diagnostics.converged else RED, weight="bold")
    chains, length = traces.sizes.shape
    times = np.unique(np.linspace(0, length - 1, _POINTS).astype(int))
    panels = [(scores, traces.log_scores, "Log score"), (sizes, traces.sizes, "Edges")]
    for ax, values, name in panels:
        ax.plot(times + 1, values[:, times].T, lw=0.6, alpha=0.6)
        ax.set(title=f"{name} in each chain", xlabel="draw")
    sizes.yaxis.get_major_locator().set_params(integer=True)
    _running(running, posterior, times)
    draws = posterior._draws
    by_chain = (draws[c * length : (c + 1) * length].edge_frequencies() for c in range(chains))
    possible = draws.edge_frequencies() > 0.001
    _agreement(agreement, posterior._edges[possible], np.array([p[possible] for p in by_chain]))
    return figure


def _running(ax: Axes, posterior: Posterior, times: Int[np.ndarray, " points"]) -> None:
    """Plot running probabilities of the least accurate edges, or if exact, the least certain."""
    edges, names = posterior._edges, shortened(posterior.names, 24)
    error = (posterior.diagnostics.mcse + 1e-9 * edges * (1 - edges)).ravel()
    chosen = np.argsort(-error, kind="stable")[: min(_FOLLOWED, np.count_nonzero(error))]
    parents, children = np.unravel_index(chosen, edges.shape)
    present, chains = posterior._draws.has_edges(parents, children).T, posterior._chains
    lines = []
    for rank, indicator in enumerate(present):
        shares = indicator.reshape(chains, -1).mean(axis=0).cumsum()[times] / (times + 1)
        look = {"lw": 1.5, "zorder": 3} if rank < _NAMED else {"lw": 0.5, "color": GREY}
        lines += ax.plot(times + 1, shares, **look)
    labels = [
        f"{names[u]} \N{RIGHTWARDS ARROW} {names[v]}"
        for u, v in zip(parents, children, strict=True)
    ]
    if lines:
        named = lines[:_NAMED], labels[:_NAMED]
        ax.legend(*named, loc="upper left", bbox_to_anchor=(0, -0.17), frameon=False, fontsize=8)
    ax.set(title="Running probabilities of the least accurate edges", xlabel="draw", ylim=(0, 1))


def _agreement(
    ax: Axes, overall: Float[np.ndarray, " edges"], by_chain: Float[np.ndarray, "chains edges"]
) -> None:
    ax.plot([0, 1], [0, 1], color=GREY, lw=0.8)
    x, y = np.tile(overall, len(by_chain)), by_chain.ravel()
    ax.plot(x, y, ".", color=BLUE, ms=4, alpha=0.4, mew=0)
    ax.set(title="Agreement of the chains", xlabel="an edge's probability", ylabel="in one chain")
