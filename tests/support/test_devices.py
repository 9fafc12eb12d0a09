import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxdag
from jaxdag._inference.engine.chains import Schedule
from jaxdag._inference.engine.parallel import ParallelChains
from jaxdag._inference.engine.tempering import first_ladder
from jaxdag._support.devices import Workers
from jaxdag._support.runtime import Filtered
from tests.helpers import gaussian, scorer_of, tables_within


def run(job, folder, processes):
    """Their exit codes."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "tests.support.workers", job, folder]
    ranks = [[str(port), str(rank)] for rank in range(processes)] if processes > 1 else [[]]
    direct = {
        name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")
    }
    direct["XLA_FLAGS"] = "--xla_backend_optimization_level=0"  # The runs are tiny.
    started = [
        subprocess.Popen(command + rank, cwd=Path(__file__).parents[2], env=direct)
        for rank in ranks
    ]
    try:
        return [process.wait(timeout=600) for process in started]
    finally:
        for process in started:
            process.kill()


def assert_same(single, folder, rank):
    post, alone = jaxdag.load(folder / f"fit{rank}"), jaxdag.load(single / "fit")
    np.testing.assert_array_equal(post.dags(post.num_draws), alone.dags(alone.num_draws))
    np.testing.assert_array_equal(post.diagnostics.ladder, alone.diagnostics.ladder)
    tables = map(pd.read_pickle, [folder / f"study{rank}", single / "study"])
    pd.testing.assert_frame_equal(*tables, check_exact=True)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_four_devices_give_the_result_of_one_also_in_two_processes_after_a_kill(tmp_path_factory):
    single, shared = (tmp_path_factory.mktemp(name) for name in ("single", "shared"))
    assert run("whole", single, processes=1) == [0]
    assert_same(single, single, 0)
    survivor, killed = run("killed", shared, processes=2)
    assert (survivor != 0, killed) == (True, -signal.SIGKILL)
    assert os.listdir(shared) == ["checkpoint"]
    assert run("whole", shared, processes=2) == [0, 0]
    for rank in 0, 1:
        assert int((shared / f"first{rank}").read_text()) == 32 * (18 + 3)
        assert_same(single, shared, rank)


def test_a_groups_draws_do_not_depend_on_its_batch(monkeypatch):
    """XLA's own sums change their order from about 4,000 terms."""
    n, sampler, chunks = 40, jaxdag.Levels(groups=16), []
    near = [tuple((v + step) % n for step in (-2, -1, 1)) for v in range(n)]
    tables = tables_within(scorer_of(gaussian(n, 100, seed=0, density=0.1)), near)
    space, ladder = tables.space(), np.float32(first_ladder(sampler))
    schedule = Schedule(Filtered(sampler), space, ladder, first=np.int32(0), thinning=np.int32(3))
    for count in 1, 3:
        monkeypatch.setattr("jaxdag._support.devices.threads", lambda _, count=count: count)
        chains = ParallelChains(sampler, Workers.of(None))
        chunks.append(
            chains.advance(schedule, chains.start(jax.random.key(0), 0, space, tables.required))
        )
    np.testing.assert_equal(*chunks)


@pytest.mark.parametrize("devices", [4, "gpu", [], jax.devices() * 2])
def test_other_things_than_devices_are_refused(devices):
    with pytest.raises(jaxdag.InputError, match=r"jax\.devices\(\)"):
        jaxdag.fit(gaussian(4, 60, seed=0), devices=devices)
