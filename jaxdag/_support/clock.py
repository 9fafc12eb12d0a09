"""When to stop: at a time limit, or at Ctrl-C."""

import contextlib
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Self

from jaxdag._support.devices import Workers


class Clock:
    """A time limit. In its `with` block, once `has_result` is set, Ctrl-C only makes it `late`.

    The work then ends at its next check, in a sound state. A second Ctrl-C raises as usual.
    """

    def __init__(self, max_seconds: float, workers: Workers | None = None) -> None:
        self._agreed = workers.any if workers else list
        self._start, self.limit = time.monotonic(), float(max_seconds)
        self.interrupted = self.has_result = self._listening = False

    @property
    def seconds(self) -> float:
        """The time since it was made."""
        return time.monotonic() - self._start

    def is_past(self, share: float = 1.0) -> bool:
        """Whether that share of the time is over, in this process."""
        return self.seconds >= share * self.limit

    @contextlib.contextmanager
    def within(self, share: float) -> Iterator[None]:
        """In the block, the limit is that share of the whole."""
        whole, self.limit = self.limit, share * self.limit
        try:
            yield
        finally:
            self.limit = whole

    @contextlib.contextmanager
    def lap(self, limit: float) -> Iterator[None]:
        """In the block, the time counts afresh towards that limit."""
        whole, (self._start, self.limit) = (self._start, self.limit), (time.monotonic(), limit)
        try:
            yield
        finally:
            self._start, self.limit = whole

    def should_stop(self, late: bool | None = None) -> bool:
        """Whether Ctrl-C was pressed or it is `late`, which by default it is at the limit.

        All the workers' processes get one answer.
        """
        late = self.is_past() if late is None else late
        interrupted, over = self._agreed([self.interrupted, late])
        if interrupted:
            self.interrupted = True
        return interrupted or over

    def __enter__(self) -> Self:
        usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        self._listening = usual and threading.current_thread() is threading.main_thread()
        if self._listening:
            signal.signal(signal.SIGINT, self._interrupt)
        return self

    def __exit__(self, *_: object) -> None:
        if self._listening:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _interrupt(self, *_: object) -> None:
        if self.interrupted or not self.has_result:
            raise KeyboardInterrupt
        self.interrupted = True
        # Standard error may be in the middle of a write, which cannot be entered twice.
        notice = "\nStopping, to return what there is. Interrupt again to give it up."
        threading.Thread(target=print, args=[notice], kwargs={"file": sys.stderr}).start()
