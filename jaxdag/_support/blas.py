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
        _LIMITS.append(_LIMITS[0] if _LIMITS else _libraries().limit(limits=1))
    try:
        yield
    finally:
        with _LOCK:
            limit = _LIMITS.pop()
            if not _LIMITS:
                limit.restore_original_limits()


@functools.cache
def _libraries() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")
