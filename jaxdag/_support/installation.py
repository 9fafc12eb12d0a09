"""Faults in the way JAX is installed or set up, which would otherwise show late or not at all."""

import functools
import os
from importlib import metadata
from pathlib import Path

import jax

from jaxdag._support.errors import InputError, warn
from jaxdag._support.runtime import host_device

_CUDA_EXTRAS = ("cuda12", "cuda13")

_DRIVER_FILE = Path("/dev/nvidiactl")
"""It exists where Linux has an NVIDIA GPU."""


def check_installation() -> None:
    """`warn_of_installation`, and refuse a TPU without the CPU."""
    warn_of_installation()
    if host_device().platform == "tpu":
        raise InputError(
            f"JAX_PLATFORMS={_platforms()} leaves JAX without the CPU, which jaxdag "
            f"needs for scores in float64. Set JAX_PLATFORMS=tpu,cpu before Python "
            "starts, or unset it."
        )


@functools.cache
def warn_of_installation() -> None:
    """Warn, once in a process, of a GPU that cannot be used as it should."""
    if message := _fault():
        warn(UserWarning(message))


def _fault() -> str | None:
    chosen = _platforms()
    if chosen == "cpu" or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return None
    plugins = {extra: _version(f"jax-{extra}-plugin") for extra in _CUDA_EXTRAS}
    extra, jaxlib = max(plugins, key=lambda extra: bool(plugins[extra])), _version("jaxlib")
    cure = f'Run pip install --upgrade "jax[{extra}]", and restart Python.'
    if plugins[extra] and jaxlib and _release(jaxlib) not in map(_release, plugins.values()):
        return (
            f"JAX's GPU plugin, jax-{extra}-plugin, has version {plugins[extra]}, but jaxlib has "
            f"{jaxlib}, so work on the GPU can fail. {cure}"
        )
    if jax.default_backend() == "cpu" and _DRIVER_FILE.exists():
        return (
            f"This machine has a GPU, but JAX is not using it. {cure} To stay on the "
            "CPU without this warning, set JAX_PLATFORMS=cpu."
        )
    if host_device().platform == "gpu":
        return (
            f"JAX_PLATFORMS={chosen} leaves JAX without the CPU, so searches run on the GPU, where "
            f"they are very slow. Set JAX_PLATFORMS={chosen},cpu, or unset it."
        )
    return None


def _platforms() -> str | None:
    return jax.config.values["jax_platforms"]


def _release(version: str) -> list[str]:
    """A plugin may have a fourth number, for a fix of its own."""
    return version.split(".")[:3]


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return ""
