"""How a result was made, as far as its report tells that. It holds no rows."""

import dataclasses
from typing import Self

from jaxdag._data.dataset import Dataset
from jaxdag._support.archive import Record


@dataclasses.dataclass(frozen=True)
class Provenance:
    """It is empty for a result of a study, and for one that an earlier release saved.

    Attributes:
        call: The Python call or the command that made the result.
        kinds: The kind of each variable's column.
        missing: Each variable's number of gaps, in the rows that were used.
        left_out: The columns that were not used.
    """

    call: str = ""
    kinds: tuple[str, ...] = ()
    missing: tuple[int, ...] = ()
    left_out: tuple[str, ...] = ()

    @classmethod
    def of(cls, call: str, data: object) -> Self:
        """For a dataset, or for scores that came with none."""
        if not isinstance(data, Dataset):
            return cls(call)
        missing = [0] * len(data.names) if data.gaps is None else data.gaps.sum(axis=0).tolist()
        return cls(call, data.kinds, tuple(missing), tuple(sorted(data.left_out)))

    @classmethod
    def restored(cls, record: Record | None) -> Self:
        """From its fields, as they are saved."""
        if not record:
            return cls()
        return cls(record["call"], *(tuple(record[x]) for x in ("kinds", "missing", "left_out")))
