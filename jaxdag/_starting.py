"""Ctrl-C during the command's imports, which take seconds. The package imports this first."""

import os
import signal
import sys
import threading
from pathlib import Path


def _leave(*_: object) -> None:
    os.write(2, b"jaxdag: Interrupted.\n")
    os._exit(130)


def started() -> None:
    """From now on Ctrl-C raises as usual."""
    if signal.getsignal(signal.SIGINT) is _leave:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _is_command() -> bool:
    """Under `python -m`, the module's name is the last argument that Python takes for itself."""
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == "jaxdag"
    return Path(program).name.removesuffix(".exe") == "jaxdag"


if (
    _is_command()
    and threading.current_thread() is threading.main_thread()
    and signal.getsignal(signal.SIGINT) is signal.default_int_handler
):
    signal.signal(signal.SIGINT, _leave)
