"""Where a table of transitions holds the first slice of each series."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxdag._support.errors import InputError, listed


class FirstSlices(NamedTuple):
    """They are the earliest lags, in the transitions that begin a series.

    Attributes:
        rows: Those transitions.
        columns: For each variable its column in that slice, or -1 if it is a lagged one.
    """

    rows: Bool[np.ndarray, " rows"]
    columns: Int[np.ndarray, " nodes"]

    @classmethod
    def of(
        cls,
        tiers: tuple[tuple[str, ...], ...],
        names: tuple[str, ...],
        rows: Bool[np.ndarray, " rows"],
    ) -> "FirstSlices":
        """From the `tiers` of a `Lagged`, and the columns and rows that are kept of it."""
        earliest = dict(zip(tiers[0] + tiers[-1], tiers[0] + tiers[1], strict=True))
        if lost := [repr(x) for x in names if x in earliest and earliest[x] not in names]:
            raise InputError(
                f"The first slice of {listed(lost)} was left out. Leave out shared too."
            )
        if rows.sum() < 2:
            raise InputError(
                "shared needs two or more series that begin with no gap. Leave it out."
            )
        columns = [names.index(earliest[name]) if name in earliest else -1 for name in names]
        return cls(rows, np.array(columns))
