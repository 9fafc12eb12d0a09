"""What the processes of test_devices.py run, with the arguments `JOB FOLDER [PORT RANK]`."""

import functools
import os
import signal
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxdag
from jaxdag._support import checkpoint
from tests.extend.examples import PairMoves
from tests.helpers import before_chunks, gaussian


def fit(**settings):
    """Six groups do not divide among four devices."""
    method = jaxdag.Levels(groups=6, temperatures=3)
    return jaxdag.fit(gaussian(4, 60, seed=0), method=method, tolerance=0.015, **settings)


def study(**settings):
    cases = [(gaussian(4, 60, seed), np.eye(4, k=1)) for seed in range(5)]
    method = PairMoves(groups=4, temperatures=2)
    return jaxdag.study(cases, method=method, tolerance=0.03, **settings)


def join(port, rank):
    """Gloo would listen on the address of the host's name, so it is told to keep to loopback."""
    from jaxlib import _jax

    collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    _jax.make_gloo_tcp_collectives = collectives
    address = f"127.0.0.1:{port}"
    limits = {"heartbeat_timeout_seconds": 20, "shutdown_timeout_seconds": 10}
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address, **limits)


def main(job, folder, port=None, rank="0"):
    folder, chunks = Path(folder), []
    jax.config.update("jax_num_cpu_devices", 2 if port else 4)
    if port:
        join(port, int(rank))
    assert jax.device_count() == 4
    checkpoint._LEAST_SECONDS, checkpoint._MOST_SHARE = 0, np.inf

    def count(state):
        chunks.extend([state.sweeps] if state.warm else [])
        if job == "killed" and rank == "1" and len(chunks) == 4:
            os.kill(os.getpid(), signal.SIGKILL)

    if not port:
        fit().save(folder / "fit")
        study().to_pickle(folder / "study")
    before_chunks(pytest.MonkeyPatch(), count)
    devices = jax.devices() if port else jax.make_mesh((2, 2), ("a", "b"))
    fit(devices=devices, checkpoint=folder / "checkpoint").save(folder / f"fit{rank}")
    (folder / f"first{rank}").write_text(str(chunks[0]))
    study(devices=devices, checkpoint=folder / "rows").to_pickle(folder / f"study{rank}")


if __name__ == "__main__":
    main(*sys.argv[1:])
