"""What the benchmarks share: a line on the machine, and Markdown tables."""

import platform
from collections.abc import Iterable, Mapping

import jax

from jaxdag._support.runtime import current_device, threads


def print_machine() -> None:
    """Say what the figures were measured on."""
    device = current_device()
    print(
        f"{device.device_kind} ({platform.machine()}), {threads(device)} in parallel, "
        f"Python {platform.python_version()}, JAX {jax.__version__}\n"
    )


def print_table(rows: Iterable[Mapping[str, object]]) -> None:
    """Print rows with the same keys, each as soon as it is known."""
    count = 0
    for count, row in enumerate(rows, start=1):
        for cells in [row, ["---"] * len(row)] * (count == 1) + [row.values()]:
            print(f"| {' | '.join(map(str, cells))} |", flush=True)
    if count:
        print(flush=True)
