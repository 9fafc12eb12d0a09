"""How well a result recovers a known DAG."""

import dataclasses
import math
from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float

from jaxdag._data.columns import Names
from jaxdag._graphs.matrices import Graph, cpdag_of, is_acyclic
from jaxdag._results.given_graphs import (
    GraphLike,
    as_dag,
    as_regimes,
    as_square,
    names_of,
    names_or_numbers,
)
from jaxdag._results.posterior import Posterior
from jaxdag._support.errors import InputError, check_choice, check_positive

BY = ("cpdag", "dag", "skeleton")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Comparison:
    """A result against the truth. A rate with nothing to count is NaN.

    Attributes:
        shd: The structural Hamming distance: the pairs of variables whose edge differs.
        true_positives: The true edges that were found.
        false_positives: The edges found that are not true.
        tpr: The true positives, as a share of the true edges.
        fpr: The false positives, as a share of the absent edges.
        auroc: The area under the ROC curve, over all thresholds.
        auprc: The area under the precision-recall curve, as average precision.
    """

    shd: int
    true_positives: int
    false_positives: int
    tpr: float
    fpr: float
    auroc: float
    auprc: float

    @property
    def fdr(self) -> float:
        """The false discovery rate: the false positives, as a share of the edges found."""
        return rate(self.false_positives, self.true_positives + self.false_positives)


def compare(
    estimate: Posterior | GraphLike,
    truth: GraphLike,
    *,
    by: str = "cpdag",
    threshold: float = 0.5,
    targets: Iterable[Names] | None = None,
) -> Comparison:
    """Compare a posterior or a graph with the true DAG.

    Variables are matched by name where both sides have names, and otherwise by position.

    Args:
        estimate: A result, a boolean graph, or a matrix of probabilities.
        truth: The `[parent, child]` matrix of a DAG.
        by: "cpdag" compares equivalence classes, in which an undirected edge counts as two. A
            matrix is converted if it is a DAG, and otherwise taken as a class's. "dag"
            compares directed edges, such as `edge_probabilities()`. "skeleton" ignores directions.
        threshold: An edge is found if its probability is above this.
        targets: The experiments that narrow the classes, as in `cpdag`. A posterior has its own.

    Returns:
        The structural Hamming distance, the rates of true and false edges, and the areas under the
        curves.

    Examples:
        >>> truth = jaxdag.random_dag(5)
        >>> jaxdag.compare(truth, truth).shd
        0
    """
    _, scores, true = aligned_with_truth(estimate, truth, by, threshold, targets)
    counted = ~np.eye(len(true), dtype=bool)
    counted = np.triu(counted) if by == "skeleton" else counted
    wrong = ((scores > threshold) != true) & counted
    labels, scores = true[counted], scores[counted]
    hits, false_hits = (int((scores[mask] > threshold).sum()) for mask in (labels, ~labels))
    auroc, auprc = _areas(labels, scores)
    return Comparison(
        shd=int(np.triu(wrong | wrong.T).sum()),
        true_positives=hits,
        false_positives=false_hits,
        tpr=rate(hits, labels.sum()),
        fpr=rate(false_hits, (~labels).sum()),
        auroc=auroc,
        auprc=auprc,
    )


def aligned_with_truth(
    estimate: Posterior | GraphLike,
    truth: GraphLike,
    by: str,
    threshold: float,
    targets: Iterable[Names] | None,
) -> tuple[tuple[str, ...], Float[np.ndarray, "n n"], Graph]:
    """From the arguments of `compare`: the names, each edge's score, and whether it is true."""
    check_choice("by", by, BY)
    check_positive("threshold", threshold)
    true = as_dag(truth, "truth", names_of(estimate))
    names = names_of(estimate) or names_or_numbers(truth, len(true))
    regimes = as_regimes(targets, names)
    if isinstance(estimate, Posterior):
        if targets is not None:
            raise InputError("A posterior knows its own experiments. Leave targets out.")
        regimes = estimate._model.regimes
        estimate = (
            estimate.cpdag_probabilities() if by == "cpdag" else estimate.edge_probabilities()
        )
    scores = as_square(estimate, "estimate")
    if scores.min() < 0 or scores.max() > 1 + 1e-6:
        raise InputError("estimate must hold probabilities. For coefficients, give estimate != 0.")
    if scores.shape != true.shape:
        raise InputError(
            f"The estimate has {len(scores)} variables and the truth {len(true)}. "
            "Give the same ones."
        )
    if by == "skeleton":
        true, scores = true | true.T, np.minimum(scores + scores.T, 1)
    elif by == "cpdag":
        true = cpdag_of(true, regimes)
        if np.isin(scores, [0, 1]).all() and is_acyclic(scores > 0):
            scores = cpdag_of(scores > 0, regimes).astype(float)
    return names, scores * ~np.eye(len(true), dtype=bool), true


def _areas(labels: Bool[np.ndarray, " m"], scores: Float[np.ndarray, " m"]) -> tuple[float, float]:
    """The areas under the ROC and precision-recall curves. Ties pass a threshold together."""
    steps = np.unique(-scores, return_inverse=True)[1]
    hits, misses = np.bincount(steps, labels), np.bincount(steps, ~labels)
    ranked_right = misses @ (hits.cumsum() - hits / 2)
    precise = hits @ (hits.cumsum() / (hits + misses).cumsum())
    return rate(float(ranked_right), hits.sum() * misses.sum()), rate(float(precise), hits.sum())


def rate(part: float, whole: float) -> float:
    """A share, or NaN if there is nothing to count."""
    return float(part / whole) if whole else math.nan
