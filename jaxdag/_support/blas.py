"""Keeping BLAS to one thread. Its own threads slow many small products severalfold."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import threadpoolctl  # type: ignore[import-untyped]

_LOCK = threading.Lock()
_LIMITS: list[Any] = []
"""The setting holds for the whole process, so the last thread to leave restores it."""


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Within the block, no call to BLAS starts threads."""
    with _LOCK:
        _LIMITS.append(_LIMITS[0] if _LIMITS else _limit())
    try:
        yield
    finally:
        with _LOCK:
            limit = _LIMITS.pop()
            if not _LIMITS:
                with limit:  # Leaving it restores the earlier setting.
                    pass


def _limit() -> Any:
    """Once a thread has set a limit, threadpoolctl 3.8 ignores all others until that one has left
    a `with` block. So a second limit is entered and left, which keeps the first."""
    limit = _libraries().limit(limits=1)
    with _libraries().limit(limits=1):
        return limit


@functools.cache
def _libraries() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")
