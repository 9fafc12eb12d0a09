"""The likelihood of a whole ancestral graph: Theorem 1 of Lagrange and Isambert (2024).

It is a signed sum of multivariate information over the ac-connected subsets. Those that share a
head H and its tail T sum to the information of H given T, which takes 2^|H| entropies.
"""

import collections
import math
from collections.abc import Callable, Iterable

from jaxdag._graphs.heads import heads, submasks
from jaxdag._graphs.mixed import Marks
from jaxdag._inference.ancestral.information import Information

MOST_TERMS = 2**17


def _regret(parameters: float, rows: float) -> float:
    """The NML complexity of any number of cells, as approximated by Szpankowski and Weinberger."""
    if parameters == 0:
        return 0.0
    ratio = min(parameters + 1, 1e300) / rows
    excess = 2 / (ratio + math.sqrt(ratio) * math.sqrt(ratio + 4))
    bulk = math.log(ratio) + (ratio + 2) * math.log1p(excess) - 1 / (1 + excess)
    return rows * bulk - math.log(1 + excess + 2 / ratio) / 2


CORRECTIONS: dict[str, Callable[[float, float], float]] = {
    "nml": _regret,
    "bic": lambda parameters, rows: parameters * math.log(rows) / 2,
    "none": lambda parameters, rows: 0.0,
}
"""The complexity of a set's joint distribution, from its free parameters and the rows."""


def log_score(information: Information, marks: Marks, correction: str) -> float | None:
    """The corrected log likelihood of a graph with no undecided edge; `None` past `MOST_TERMS`."""
    signs = signed_sets(heads(marks), MOST_TERMS)
    return None if signs is None else signed_total(information, correction, signs)


def signed_sets(heads: Iterable[tuple[int, int]], most_terms: int) -> dict[int, int] | None:
    """How often each set's entropy counts for some heads, or `None` if the terms are too many."""
    signs: collections.Counter[int] = collections.Counter()
    terms = 0
    for head, tail in heads:
        if (terms := terms + 2 ** head.bit_count()) > most_terms:
            return None
        for part in submasks(head):
            signs[part | tail] += (-1) ** (head ^ part).bit_count()
    return {subset: sign for subset, sign in signs.items() if sign}


def signed_total(information: Information, correction: str, signs: dict[int, int]) -> float:
    """The corrected log likelihood that those sets add up to."""
    sets, complexity = list(signs), CORRECTIONS[correction]
    return -math.fsum(
        signs[subset] * (entropy + complexity(information.parameters(subset), information.rows))
        for subset, entropy in zip(sets, information.entropies(sets), strict=True)
    )


def multivariate(information: Information, variables: int, given: int) -> float:
    """The information that all of some variables share, given others, in nats for each row."""
    parts = list(submasks(variables))
    entropies = information.entropies([part | given for part in parts])
    signed = ((-1) ** part.bit_count() * h for part, h in zip(parts, entropies, strict=True))
    return -math.fsum(signed) / information.rows
