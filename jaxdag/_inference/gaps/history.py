"""What the chains of a table with gaps have drawn, in bounded memory."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxdag._graphs.dag import listed_members, pad
from jaxdag._graphs.draws import Draws, compact
from jaxdag._inference.engine.convergence import SEGMENTS, Estimate, estimate
from jaxdag._inference.engine.trace import PARTS
from jaxdag._inference.gaps.flips import Graphs
from jaxdag._model.copies import family_keys
from jaxdag._support.archive import Record

FamilyNumbers = Int[np.ndarray, "*draws n"]
"""Each variable's family, by its place among all that were seen."""

_BY_STEP = "dags", "scores", "evidence"


class Snapshot(NamedTuple):
    """The gaps of each chain at one step, and the DAGs that it drew given them."""

    step: int
    fills: Float[np.ndarray, "chains gaps"]
    dags: Int[np.ndarray, "moves chains n"]


@dataclasses.dataclass
class History:
    """When it is full, every second entry is dropped. The first fifth never counts.

    Attributes:
        room: The most steps to keep.
        wanted: How many snapshots the result needs.
        scores: The log weights of the DAGs in their completed tables.
        evidence: What `GapChains.redraw` gave at each step.
    """

    room: int
    wanted: int
    steps: int = 0
    thinning: int = 1
    spacing: int = 1
    dags: list[Int[np.ndarray, "moves chains n"]] = dataclasses.field(default_factory=list)
    scores: list[Float[np.ndarray, "moves chains"]] = dataclasses.field(default_factory=list)
    evidence: list[Float[np.ndarray, " chains"]] = dataclasses.field(default_factory=list)
    snapshots: list[Snapshot] = dataclasses.field(default_factory=list)
    _numbers: dict[bytes, int] = dataclasses.field(default_factory=dict)
    _families: list[list[int]] = dataclasses.field(default_factory=list)

    @property
    def is_even(self) -> bool:
        """Whether it has just come to split evenly into its parts."""
        return self.steps > 0 and self.steps % (PARTS * self.thinning) == 0

    @property
    def wants_snapshot(self) -> bool:
        """Whether the next step should bring its fills."""
        return (self.steps + 1) % self.spacing == 0

    def numbered(self, dags: Graphs) -> FamilyNumbers:
        """Some DAGs in the form in which they are kept."""
        count, n, _ = dags.shape
        nodes, parents = np.tile(np.arange(n), count), listed_members(dags.reshape(-1, n))
        return self._numbered(np.column_stack([nodes, parents])).reshape(count, n)

    def add(
        self,
        dags: FamilyNumbers,
        scores: np.ndarray,
        evidence: np.ndarray,
        fills: np.ndarray | None,
    ) -> None:
        """One step's draws."""
        self.steps += 1
        if self.steps % self.thinning == 0:
            self.dags.append(dags)
            self.scores.append(scores)
            self.evidence.append(evidence)
        if len(self.dags) == self.room:
            for entries in self.dags, self.scores, self.evidence:
                del entries[::2]
            self.thinning *= 2
        if fills is not None:
            self.snapshots.append(Snapshot(self.steps, fills, dags))
        if len(self.snapshots) == 2 * (self.wanted + -(-self.wanted // SEGMENTS)):
            self.snapshots, self.spacing = self.snapshots[1::2], 2 * self.spacing

    def counted(self) -> Int[np.ndarray, "chains draws n"]:
        """The draws after the burn-in."""
        return np.concatenate(self.dags[self._first :]).swapaxes(0, 1)

    def counted_evidence(self) -> Float[np.ndarray, "steps chains"]:
        """Likewise."""
        return np.array(self.evidence[self._first :])

    def counted_snapshots(self) -> list[Snapshot]:
        """Those that the result needs."""
        kept = [found for found in self.snapshots if PARTS * found.step > self.steps]
        count = min(self.wanted, len(kept))
        return [kept[-1 - place * len(kept) // count] for place in range(count)]

    def draws(self, numbers: Int[np.ndarray, "draws n"]) -> Draws:
        """In the usual store, with just the families that occur."""
        used, choices = np.unique(numbers, return_inverse=True)
        families = self._lists(used)
        order = np.argsort(families[:, 0], kind="stable")
        first = np.searchsorted(families[order, 0], np.arange(numbers.shape[1] + 1))
        choices = order.argsort()[choices.reshape(numbers.shape)] - first[:-1]
        return Draws(
            compact(families[order, 1:]), first, choices.astype(np.min_scalar_type(choices.max()))
        )

    def estimates(self, groups: int) -> tuple[Float[np.ndarray, "n n"], Estimate, float]:
        """Each edge's probability and its errors, `[parent, child]`, and the log score's R-hat.

        Chains that share donors share their errors, so each of the `groups` counts as one.
        """
        count, length, n = (numbers := self.counted()).shape
        families, length = self._lists(np.arange(len(self._families))), length // SEGMENTS
        family, place = np.nonzero(families[:, 1:] >= 0)
        edges, which = np.unique(n * families[family, 1 + place] + families[family, 0], False, True)
        members = sparse.csr_array(
            (np.ones(len(which)), (family, which)), (len(families), len(edges))
        )
        starts = np.arange(count * SEGMENTS + 1) * length * n
        drawn = sparse.csr_array(
            (np.ones(numbers.size), numbers.ravel(), starts), (len(starts) - 1, len(families))
        )
        means = (drawn @ members).toarray().reshape(count, SEGMENTS, -1).swapaxes(0, 1) / length
        shared = means.reshape(SEGMENTS, count // groups, groups, -1).mean(axis=1)
        together = estimate(shared, shared * (1 - shared), length * count // groups)

        def matrix(values: np.ndarray, elsewhere: float) -> np.ndarray:
            full = np.full(n * n, float(elsewhere))
            full[edges] = values
            return full.reshape(n, n)

        errors = Estimate(
            matrix(together.mcse, 0),
            matrix(together.ess, numbers.size // n),
            matrix(together.rhat, 1),
        )
        scores = np.concatenate(self.scores[self._first :]).reshape(SEGMENTS, length, count)
        of_scores = estimate(scores.mean(axis=1), scores.var(axis=1), length)
        return matrix(means.mean(axis=(0, 1)), 0), errors, float(of_scores.rhat)

    def record(self) -> Record:
        """As a checkpoint keeps it."""
        return {
            "counts": {name: getattr(self, name) for name in ("steps", "thinning", "spacing")},
            **{name: np.array(getattr(self, name)) for name in _BY_STEP},
            "snapshots": self.snapshots,
            "families": self._lists(np.arange(len(self._families))),
        }

    def restored(self, record: Record) -> Self:
        """An empty one, with what its `record` holds. There is room for more."""
        self._numbered(record["families"])
        room, snapshots = self.room, [Snapshot(*fields) for fields in record["snapshots"]]
        while room <= len(record["dags"]):
            room *= 2
        lists: Record = {name: list(record[name]) for name in _BY_STEP}
        return dataclasses.replace(
            self, room=room, snapshots=snapshots, **lists, **record["counts"]
        )

    @property
    def _first(self) -> int:
        return len(self.dags) - len(self.dags) // PARTS * SEGMENTS

    def _numbered(self, families: Int[np.ndarray, "families 1+width"]) -> Int[np.ndarray, " _"]:
        keys, known = family_keys(families[:, 0], families[:, 1:]), self._numbers
        for key, place in {
            key: place for place, key in enumerate(keys) if key not in known
        }.items():
            known[key] = len(self._families)
            self._families.append([u for u in families[place].tolist() if u >= 0])
        return np.array([known[key] for key in keys], np.int32)

    def _lists(self, numbers: Int[np.ndarray, " m"]) -> Int[np.ndarray, "m 1+width"]:
        """Each child, and then its parents."""
        families = [self._families[number] for number in numbers.tolist()]
        return pad(families, max([2, *map(len, families)]))
