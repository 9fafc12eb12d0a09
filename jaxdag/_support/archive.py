"""The one file format: a ZIP of a JSON manifest and NumPy arrays. Nothing in it is executed.

A *record* is a tree of dicts and lists, whose leaves are texts, numbers, `None` and arrays.
"""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jaxdag._support.errors import InputError
from jaxdag._support.files import PathLike, as_path, replacing

FORMAT = 2

Record = dict[str, Any]

T = TypeVar("T")

_MANIFEST = "jaxdag.json"

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)
_NONSENSE = (LookupError, TypeError, AttributeError, ValueError)


def write_archive(path: PathLike, kind: str, record: Record) -> None:
    """Write a record to `path`, replacing any file there atomically."""
    arrays: dict[str, np.ndarray] = {}
    content = _packed(record, kind, arrays)
    manifest = {"format": FORMAT, "version": version("jaxdag"), "kind": kind, "content": content}
    with (
        replacing(as_path(path), binary=True) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_MANIFEST, json.dumps(manifest, indent=1, allow_nan=False))
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(path: PathLike, builders: Mapping[str, Callable[[Record], T]], cure: str) -> T:
    """Read a file with the builder for its kind. `cure` is the advice if it has another kind."""
    try:
        file = Path(path).expanduser().open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    with file:
        if _MANIFEST.encode() not in file.read(256):
            raise InputError(f"{path} is damaged, or is not a file that jaxdag saved. {cure}")
        try:
            archive = zipfile.ZipFile(file)
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] > FORMAT:
                raise InputError(
                    f"{path} has format {manifest['format']}, from jaxdag {manifest['version']}, "
                    f"and this version reads up to format {FORMAT}. Upgrade jaxdag."
                )
            if manifest["kind"] not in builders:
                raise InputError(f"{path} holds a jaxdag {manifest['kind']}. {cure}")
            return builders[manifest["kind"]](_unpacked(manifest["content"], archive))
        except InputError:
            raise
        except (*_DAMAGE, *_NONSENSE) as error:
            raise InputError(
                f"{path} is damaged or cut short ({type(error).__name__}: {error}). "
                "Restore it from a copy, or fit again."
            ) from None


def check_shapes(arrays: Mapping[str, Any], *shape: int | None) -> None:
    """Refuse arrays of a record that do not have this shape, where `None` stands for any length."""
    for name, array in arrays.items():
        found = np.shape(array)
        if len(found) != len(shape) or any(
            x not in (None, y) for x, y in zip(shape, found, strict=True)
        ):
            raise ValueError(f"{name} has the shape {found}, which does not match the rest")


def _packed(tree: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(tree, Mapping):
        return {key: _packed(child, f"{name}/{key}", arrays) for key, child in tree.items()}
    if isinstance(tree, list | tuple):
        return [_packed(child, f"{name}/{place}", arrays) for place, child in enumerate(tree)]
    if isinstance(tree, np.ndarray | jax.Array):
        arrays[f"{name}.npy"] = np.asarray(tree)
        return {"$array": f"{name}.npy"}
    leaf = tree.item() if isinstance(tree, np.generic) else tree
    return {"$float": str(leaf)} if isinstance(leaf, float) and not math.isfinite(leaf) else leaf


def _unpacked(tree: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(tree, list):
        return [_unpacked(child, archive) for child in tree]
    if not isinstance(tree, dict):
        return tree
    if "$array" in tree:  # Reading it whole first checks its CRC.
        content = io.BytesIO(archive.read(tree["$array"]))
        return np.lib.format.read_array(content, allow_pickle=False)
    if "$float" in tree:
        return float(tree["$float"])
    return {key: _unpacked(child, archive) for key, child in tree.items()}
