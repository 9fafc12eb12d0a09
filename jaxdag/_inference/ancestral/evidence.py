"""What the data say of each pair of a graph, in the terms of MIIC's summary."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdag._graphs.draws import compact
from jaxdag._graphs.heads import as_flags
from jaxdag._graphs.matrices import Graph
from jaxdag._graphs.mixed import NONE, Marks
from jaxdag._inference.ancestral.information import NOISE, Information
from jaxdag._inference.ancestral.miic import Contributors, arrow_probabilities


class PairEvidence(NamedTuple):
    """The pairs that have an edge, or that depend on each other when nothing is given.

    Attributes:
        given: Each pair's contributors, padded with -1.
        information: The rows times its mutual information.
        conditional_information: The same, given the contributors.
        gain: That less its complexity.
        arrows: The probability of an arrow at each end, or NaN if there is no edge.
    """

    pairs: Int[np.ndarray, "pairs 2"]
    given: Int[np.ndarray, "pairs width"]
    information: Float[np.ndarray, " pairs"]
    conditional_information: Float[np.ndarray, " pairs"]
    gain: Float[np.ndarray, " pairs"]
    arrows: Float[np.ndarray, "pairs 2"]

    def renumbered(self, nodes: Int[np.ndarray, " n"]) -> "PairEvidence":
        """With `nodes[v]` in the place of each node v."""
        return self._replace(pairs=nodes[self.pairs], given=np.append(nodes, -1)[self.given])


def pair_evidence(
    information: Information, marks: Marks, contributors: Contributors, forbidden: Graph
) -> PairEvidence:
    """The evidence on a graph's pairs, given the contributors that MIIC's rule finds for them."""
    linked, n = marks != NONE, information.n
    gains = information.gains([(*pair, 0) for pair in contributors])
    kept = [pair for pair, x in zip(contributors, gains, strict=True) if x > NOISE or linked[pair]]
    triples = [(*pair, contributors[pair]) for pair in kept]
    pairs, given = np.array(kept, int).reshape(-1, 2), as_flags([x[2] for x in triples], n)
    arrows = arrow_probabilities(information, linked, contributors, forbidden.T & linked)
    return PairEvidence(
        pairs,
        compact(np.where(given, np.arange(n), -1)),
        np.array(information.mutual([(*pair, 0) for pair in kept])),
        np.array(information.mutual(triples)),
        np.array(information.gains(triples)),
        np.where(linked, arrows, np.nan)[pairs[:, ::-1], pairs],
    )
