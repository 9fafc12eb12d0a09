"""Compile jaxdag's programs for an A100 or a TPU v5e, and check their budgets.

Run it with `make accelerators` or `make tpu`, which install the compilers.
"""

import argparse
import sys
import time
from pathlib import Path
from typing import Any

import jax
from jax.experimental import topologies

from benchmarks.accelerators.counts import count
from benchmarks.accelerators.programs import MEMORY, PARTS, Program
from benchmarks.report import print_table
from jaxdag._support.compiling import memory_needed


def target_device(target: str) -> Any:
    """A device that can be compiled for, but cannot run anything."""
    if target == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    config = Path(__file__).with_name("a100.txtpb").read_text()
    return topologies.get_topology_desc("", "cuda", target_config=config, topology="1x1x1").devices[
        0
    ]


def measure(program: Program, device: Any) -> dict[str, object]:
    """No form is asked for, so the choice follows the platform as it does for a user of `pure`."""
    sharding = jax.sharding.make_single_device_sharding(device)
    with jax.enable_x64(program.double):
        shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding),
            jax.eval_shape(lambda *arguments: arguments, *program.arguments),
        )
        lowered, start = jax.jit(program.function).lower(*shapes), time.perf_counter()
        compiled = lowered.compile()
    seconds, needed = time.perf_counter() - start, memory_needed(compiled)
    row: dict[str, object] = {"program": program.name}
    faults = {"memory": needed > MEMORY}
    # A TPU runs a whole program without the host.
    if device.platform != "tpu" and program.launches:
        found = count(compiled.as_text(), program.one_trip)
        row |= {"launches": f"{found.launches:,}", "host syncs": f"{found.syncs:,}"}
        faults |= {
            "launches": found.launches > program.launches,
            "host syncs": found.syncs > program.syncs,
            "nested loops": found.nested and program.flat,
        }
    over = ", ".join(name for name, fault in faults.items() if fault)
    return row | {
        "MB": f"{needed / 1e6:,.0f}",
        "compiling s": f"{seconds:.0f}",
        "over budget": over,
    }


def main() -> None:
    """Print a table for each part, and fail if any program is over its budget."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=["a100", "tpu"])
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    options = parser.parse_args()
    device, over = target_device(options.target), []
    print(f"{device.device_kind}, JAX {jax.__version__}\n")
    for part in options.parts:
        programs = (p for p in PARTS[part]() if p.on_tpu or options.target != "tpu")
        rows = [measure(program, device) for program in programs]
        print_table(rows)
        over += [str(row["program"]) for row in rows if row["over budget"]]
    if over:
        sys.exit(f"Over budget: {'; '.join(over)}.")


if __name__ == "__main__":
    main()
