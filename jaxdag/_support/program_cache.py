"""Compiled programs, kept between processes in the user's cache folder.

JAX's own cache is a global setting, and finds a program only after it has been traced. This one
finds it by its function and the shapes of its arguments. That is sound only for jaxdag's own code,
so a program that involves a user's class or function is never kept.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import sys
import types
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib
import numpy as np
import platformdirs
import scipy
from jax.experimental import serialize_executable

from jaxdag._support.files import replacing

_MOST_BYTES = 2**28

_SUFFIX, _CHECKSUM_BYTES = ".program", 32

_KNOWN_PACKAGES = "builtins", "equinox", "functools", "jax", "jaxdag", "jaxlib", "numpy"


def cache_folder() -> Path | None:
    """The folder in use. A user who has set up JAX's cache, or has turned it off, gets none."""
    config: Any = jax.config
    chosen = os.environ.get("JAXDAG_CACHE", "")
    left_to_jax = config.jax_compilation_cache_dir or not config.jax_enable_compilation_cache
    return None if chosen == "off" or (left_to_jax and not chosen) else _private_folder(chosen)


def entry_for(folder: Path, device: Any, program: Any) -> Path | None:
    """The file of a program, which is described by anything that can be pickled."""
    try:
        with io.BytesIO() as description:
            _KnownCodePickler(description).dump(program)
            digest = hashlib.sha256(description.getvalue())
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    where = device.id, device.device_kind, device.client.platform_version, jax.process_count()
    settings = sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS")
    digest.update(_installation() + repr((where, settings)).encode())
    return folder / (digest.hexdigest() + _SUFFIX)


def load_program(entry: Path, device: Any, arguments: tuple[Any, ...]) -> Any:
    """The program for such arguments, or None if its file is absent or cannot be used."""
    try:
        content = entry.read_bytes()
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum != _checksum(entry, payload):
            return None
        code, results = pickle.loads(payload)
        trees = jax.tree.structure((arguments, {})), jax.tree.structure(results)
        program = serialize_executable.deserialize_and_load(
            code, *trees, backend=device.client, execution_devices=[device]
        )
    except Exception:  # Whatever the fault is, compiling cures it.
        return None
    with contextlib.suppress(OSError):
        os.utime(entry)
    return program


def keep_program(entry: Path, program: Any) -> None:
    """Write it if that is possible, and delete the files that were used longest ago."""
    with contextlib.suppress(Exception):  # A program that calls back to Python cannot be pickled.
        code, _, results = serialize_executable.serialize(program)
        # The structure of an Equinox module does not survive pickling, but the module does.
        payload = pickle.dumps((code, results.unflatten(range(results.num_leaves))))
        if jax.tree.structure(pickle.loads(payload)[1]) == results:
            with replacing(entry, binary=True) as file:
                file.write(_checksum(entry, payload) + payload)
            _trim(entry.parent)


def _trim(folder: Path) -> None:
    files, total = [(path.stat(), path) for path in folder.glob(f"*{_SUFFIX}*")], 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        if (total := total + status.st_size) > _MOST_BYTES:
            path.unlink(missing_ok=True)


def _checksum(entry: Path, payload: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + payload).digest()


@functools.cache
def _private_folder(chosen: str) -> Path | None:
    """Loading a program runs its code, so nobody else may be able to write there."""
    try:
        root = Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("jaxdag")
        (folder := root / "programs").mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    shared = sys.platform != "win32" and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if shared else folder.resolve()


@functools.cache
def _installation() -> bytes:
    """A digest of jaxdag's source, of the versions beneath it, and of the processor."""
    versions = [module.__version__ for module in (eqx, jax, jaxlib, np, scipy)]
    digest = hashlib.sha256(repr((sys.version, versions, _processor())).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py*")):
        if path.parent.name != "__pycache__":
            digest.update(path.read_bytes())
    return digest.digest()


def _processor() -> str:
    """Machines that share a home folder may differ in their instructions."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return repr(platform.uname())


class _KnownCodePickler(pickle.Pickler):
    """It refuses code that `_installation` does not cover, and gives equal values equal bytes."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True

    def reducer_override(self, value: Any) -> Any:
        is_code = isinstance(value, type | types.FunctionType)
        if is_code and value.__module__.partition(".")[0] not in _KNOWN_PACKAGES:
            raise pickle.PicklingError(value)
        return NotImplemented
