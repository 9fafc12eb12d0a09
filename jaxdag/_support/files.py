"""Writing files."""

import contextlib
import glob
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from jaxdag._support.errors import InputError

PathLike = str | os.PathLike[str]


def as_path(path: PathLike, role: str = "path") -> Path:
    """The path of a file to be written. It is checked now, so that no work is lost later."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{role} must be the path of a file, not {path!r}.")
    target = Path(path).expanduser()
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"Cannot write to {path}. Give a file's path in a folder that exists.")
    check_writable(target.parent, str(path))
    return target


def check_writable(folder: Path, name: str) -> None:
    """Refuse a folder in which no file can be made. On Windows, `tempfile` would try for ever."""
    try:
        (probe := _partial(folder / "jaxdag")).touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise InputError(
            f"Cannot write to {name}: {error.strerror}. Choose another place."
        ) from None


@contextlib.contextmanager
def replacing(path: Path, binary: bool = False) -> Iterator[IO[Any]]:
    """Write a file that replaces `path` whole or not at all, even if the power fails."""
    path = path.resolve()
    partial = _partial(path)
    text: dict[str, Any] = {} if binary else {"encoding": "utf-8", "newline": ""}
    try:
        with partial.open("wb" if binary else "w", **text) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def _partial(path: Path) -> Path:
    """A name that no other thread or process has."""
    return path.with_name(f".{path.name}.{secrets.randbits(60)}.partial")


def remove_partials(path: Path) -> None:
    """Delete the partial files that `replacing` left in a process that was killed."""
    path = path.resolve()
    for partial in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
        if partial.name.removeprefix(f".{path.name}.").removesuffix(".partial").isdecimal():
            partial.unlink(missing_ok=True)
