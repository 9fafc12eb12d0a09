"""What every fit that is made of several smaller fits is given."""

import dataclasses

from jaxtyping import PRNGKeyArray

from jaxdag._api.problem import Problem
from jaxdag._inference.kernels.sampler import BaseSampler
from jaxdag._support.archive import Record
from jaxdag._support.checkpoint import Checkpoint
from jaxdag._support.clock import Clock
from jaxdag._support.devices import Workers
from jaxdag._support.progress import Progress


@dataclasses.dataclass
class CompositeRun:
    """The arguments of `posterior_of`, in its order. The sampler is `None` for exact sums."""

    problem: Problem
    sampler: BaseSampler | None
    key: PRNGKeyArray
    settings: Record
    workers: Workers
    clock: Clock
    checkpoint: Checkpoint
    report: Progress
