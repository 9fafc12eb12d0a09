"""A file from which a run can go on."""

import time
from collections.abc import Callable
from typing import cast

import numpy as np

from jaxdag._support.archive import Record, read_archive, write_archive
from jaxdag._support.devices import Workers
from jaxdag._support.errors import CheckpointWarning, InputError, listed, warn
from jaxdag._support.files import PathLike, as_path, remove_partials

_LEAST_SECONDS = 5.0
_MOST_SHARE = 0.05
"""Writing takes at most this share of the time."""

_CURE = "Choose another path for the checkpoint."


class Checkpoint:
    """Keeps the state of the run that `identity` describes. With no path it keeps nothing.

    All the workers' processes read the file, and the leading one writes it.

    Attributes:
        state: What the file held at the start, if anything.
    """

    def __init__(self, path: PathLike | None, identity: Record, workers: Workers) -> None:
        self._path = None if path is None else as_path(path, "checkpoint")
        identity = {name: value for name, value in identity.items() if name != "version"}
        self._identity, self._due, self._failing = identity, 0.0, False
        self._writes, self.state = workers.leads, cast(Record | None, None)
        # This check also makes the other processes wait until the leader ends any earlier write.
        workers.check_same([identity, bool(self)], "their data or settings")
        if self._path and self._path.exists() and self._path.stat().st_size:
            self.state = read_archive(self._path, {"checkpoint": self._checked}, _CURE)
        elif self._path and self._writes:
            write_archive(self._path, "checkpoint", {"identity": identity, "state": None})
        if self._path and self._writes:
            remove_partials(self._path)
        workers.check_same(self.state, "their checkpoint")

    def __bool__(self) -> bool:
        return self._path is not None

    def save(self, state: Callable[[], Record | None], now: bool = False) -> None:
        """Write the state, if that is due. A full disk does not end the run."""
        if not (self._path and self._writes) or not (now or time.monotonic() >= self._due):
            return
        start = time.monotonic()
        try:
            write_archive(self._path, "checkpoint", {"identity": self._identity, "state": state()})
        except (OSError, InputError) as error:
            if not self._failing:
                message = f"The checkpoint is not up to date, but the run goes on: {error}"
                warn(CheckpointWarning(message))
            self._failing = True
        end = time.monotonic()
        self._due = end + max(_LEAST_SECONDS, (end - start) / _MOST_SHARE)

    def close(self, state: Callable[[], Record | None]) -> None:
        """Write this state, and no later one."""
        self.save(state, now=True)
        self._path = None

    def part(self, state: Record, name: str) -> "Checkpoint":
        """For a stage of the run, whose state is that entry of the whole run's."""
        return _Part(self, state, name)

    def mismatch(self, what: str) -> InputError:
        """The error for a file of another run."""
        return InputError(
            f"The checkpoint {self._path} is of a run that differs in: {what}. Restore that, "
            "choose another path, or delete the file to start again."
        )

    def _checked(self, record: Record) -> Record | None:
        stored, current = record["identity"], self._identity
        if changed := [key for key in current if not _same(current[key], stored.get(key))]:
            raise self.mismatch(listed(changed))
        return record["state"]


class _Part(Checkpoint):
    def __init__(self, whole: Checkpoint, state: Record, name: str) -> None:
        self._whole, self._outer, self._name, self.state = whole, state, name, state[name]

    def __bool__(self) -> bool:
        return bool(self._whole)

    def save(self, state: Callable[[], Record | None], now: bool = False) -> None:
        self._whole.save(lambda: self._outer | {self._name: state()}, now)

    def close(self, state: Callable[[], Record | None]) -> None:
        self._whole.close(lambda: self._outer | {self._name: state()})

    def mismatch(self, what: str) -> InputError:
        return self._whole.mismatch(what)


def stored_identity(path: PathLike | None) -> Record:
    """What a checkpoint says of its run. It is empty if there is no checkpoint yet."""
    file = None if path is None else as_path(path, "checkpoint")
    if not (file and file.exists() and file.stat().st_size):
        return {}
    return read_archive(file, {"checkpoint": lambda record: dict(record["identity"])}, _CURE)


def _same(first: object, second: object) -> bool:
    if isinstance(first, dict) and isinstance(second, dict):
        # A setting that an earlier release lacked is None by default.
        return all(_same(first.get(key), second.get(key)) for key in first | second)
    return np.array_equal(np.asarray(first), np.asarray(second))
